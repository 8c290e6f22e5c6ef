"""Kernels ``k = f(s)`` of the squared scaled distance ``s = Σ w (x - x')²``."""

import itertools
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgpd.functions import radial_fused
from torchgpd.functions.columns import Columns, differences, rearrange, take
from torchgpd.functions.distance import squared_distance
from torchgpd.functions.elementwise import Profile
from torchgpd.functions.formula import Formula, Needs, Orders, zeros
from torchgpd.functions.jet import Jet, Layout
from torchgpd.functions.radial_fused import RadialTerm
from torchgpd.functions.runtime import transforms_active


@dataclass(frozen=True)
class Radial(Formula):
    """A Matérn profile, ``P(u) exp(-u)``, gives its ``polynomial``, highest power first."""

    name: str
    profile: Profile
    columns: Columns
    weights: slice
    shape: tuple[slice, ...] = ()
    amplitude: slice | None = None
    polynomial: tuple[float, ...] = ()

    def _term(self, z1: Tensor, z2: Tensor, theta: Tensor) -> RadialTerm:
        return RadialTerm(
            take(z1, self.columns),
            take(z2, self.columns),
            take(theta, tuple(range(self.weights.start, self.weights.stop))),
            self.profile,
            [theta[..., slot] for slot in self.shape],
            None if self.amplitude is None else theta[..., self.amplitude],
        )

    def check_orders(self, orders: Orders) -> None:
        order, limit = sum(orders[column] for column in self.columns), self.profile.smoothness
        if order > limit:
            has = f"derivatives up to order {limit:g} only" if limit else "no derivatives"
            raise ValueError(
                f"{self.name} is too rough for a derivative of order {order}: its process has "
                f"{has}. Use a smoother kernel, such as MaternKernel(nu={order + 1.5:g})."
            )

    def scaled(self, slot: slice) -> Formula:
        return replace(self, amplitude=slot) if self.amplitude is None else super().scaled(slot)

    def values(self, z1: Tensor, z2: Tensor, theta: Tensor) -> Tensor:
        term = self._term(z1, z2, theta)
        by_product = self.profile.smoothness >= 2 and not transforms_active()
        return term.f(squared_distance(term.x1, term.x2, term.weights, by_product), 0)

    def jet(self, z1: Tensor, z2: Tensor, theta: Tensor, layout: Layout) -> Jet:
        if set(self.columns).isdisjoint(layout.dims):
            return Jet(self.values(z1, z2, theta))
        term = self._term(z1, z2, theta)
        weights, delta = term.weights.unsqueeze(-2), differences(term.x1, term.x2)
        v = weights * delta
        s = (v * delta).sum(-1)
        slope = -2 * term.f(s, 1).unsqueeze(-1)
        right = slope * v
        jet = Jet(term.f(s, 0), -right if layout.left else None, right if layout.right else None)
        if layout.cross:
            outer = (-4 * term.f(s, 2).unsqueeze(-1) * v, v)
            jet = replace(jet, diagonal=slope * weights, outer=(outer,))
        return jet.relabelled(self.columns, layout.dims)

    def derivative(self, z1: Tensor, z2: Tensor, theta: Tensor, a: Orders, b: Orders) -> Tensor:
        total = zeros(z1, z2, theta)
        orders = [a[column] + b[column] for column in self.columns]
        if sum(orders) < sum(a + b):
            return total
        term = self._term(z1, z2, theta)
        s = squared_distance(term.x1, term.x2, term.weights, by_product=False)
        delta = differences(term.x1, term.x2)
        # Each summand pairs up j[i] of the derivatives in input i; the rest act on s singly.
        for pairs in itertools.product(*(range(order // 2 + 1) for order in orders)):
            summand = term.f(s, sum(orders) - sum(pairs))
            for i, (order, j) in enumerate(zip(orders, pairs)):
                if order:
                    weight, single = term.weights[..., i : i + 1], order - 2 * j
                    count = math.perm(order, 2 * j) // math.factorial(j)
                    summand = summand * count * weight**j * (2 * weight * delta[..., i]) ** single
            total = total + summand
        return (-1) ** sum(b) * total

    def _is_fused(self, layout: Layout) -> bool:
        return not layout.dims or (layout.cross and layout.dims == self.columns)

    def build(self, z1: Tensor, z2: Tensor, theta: Tensor, layout: Layout) -> Tensor:
        if not self._is_fused(layout):
            return super().build(z1, z2, theta, layout)
        term = self._term(z1, z2, theta)
        return radial_fused.joint(term) if layout.dims else radial_fused.plain(term)

    def pullback(
        self, gradient: Tensor, z1: Tensor, z2: Tensor, theta: Tensor, layout: Layout, needs: Needs
    ) -> list[Tensor]:
        if not self._is_fused(layout):
            return super().pullback(gradient, z1, z2, theta, layout, needs)
        fused = radial_fused.joint_pullback if layout.dims else radial_fused.plain_pullback
        found = fused(self._term(z1, z2, theta), gradient, needs[0] or needs[1])
        in_theta = torch.zeros_like(theta)
        in_theta[..., self.weights] = found.weights
        for slot, part in zip(self.shape, found.shape):
            in_theta[..., slot] = part
        if self.amplitude is not None:
            in_theta[..., self.amplitude] = found.amplitude
        every = tuple(range(z1.shape[-1]))
        return [*(rearrange(x, self.columns, every) for x in (found.x1, found.x2)), in_theta]

    def matmul(
        self, z1: Tensor, z2: Tensor, theta: Tensor, layout: Layout, vectors: Tensor
    ) -> Tensor:
        if not (layout.cross and layout.dims == self.columns) or transforms_active():
            return super().matmul(z1, z2, theta, layout, vectors)
        return radial_fused.joint_matmul(self._term(z1, z2, theta), vectors)
