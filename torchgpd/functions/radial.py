"""Kernels ``k = f(s)`` of the squared scaled distance ``s = Σ w (x - x')²``."""

import itertools
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgpd.backend import transforms_active
from torchgpd.functions import radial_fused
from torchgpd.functions.columns import Columns, Inputs, differences, rearrange, take
from torchgpd.functions.distance import squared_distance
from torchgpd.functions.elementwise import Profile
from torchgpd.functions.formula import Formula, Needs, Orders
from torchgpd.functions.jet import Jet, Layout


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

    def _term(self, inputs: Inputs) -> radial_fused.RadialTerm:
        x1, x2 = inputs.points(self.columns)
        weights = take(inputs.theta, tuple(range(self.weights.start, self.weights.stop)))
        shape = [inputs.theta[..., slot] for slot in self.shape]
        amplitude = None if self.amplitude is None else inputs.theta[..., self.amplitude]
        return radial_fused.RadialTerm(x1, x2, weights, self.profile, shape, amplitude)

    @property
    def smoothness(self) -> float:
        return self.profile.smoothness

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

    def values(self, inputs: Inputs) -> Tensor:
        term = self._term(inputs)
        by_product = self.profile.smoothness >= 2 and not _plain_operations_only()
        return term.f(squared_distance(term.x1, term.x2, term.weights, by_product=by_product), 0)

    def jet(self, inputs: Inputs, layout: Layout) -> Jet:
        if set(self.columns).isdisjoint(layout.dims):
            return Jet(self.values(inputs))
        term = self._term(inputs)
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

    def derivative(self, inputs: Inputs, a: Orders, b: Orders) -> Tensor:
        total = inputs.zeros()
        orders = [a[column] + b[column] for column in self.columns]
        if sum(orders) < sum(a + b):
            return total
        term = self._term(inputs)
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

    def build(self, inputs: Inputs, layout: Layout) -> Tensor:
        if not self._is_fused(layout):
            return super().build(inputs, layout)
        term = self._term(inputs)
        return radial_fused.joint(term) if layout.dims else radial_fused.plain(term)

    def pullback(self, gradient: Tensor, inputs: Inputs, layout: Layout, needs: Needs) -> Inputs:
        if not self._is_fused(layout):
            return super().pullback(gradient, inputs, layout, needs)
        fused = radial_fused.joint_pullback if layout.dims else radial_fused.plain_pullback
        found = fused(self._term(inputs), gradient, need_points=needs[0] or needs[1])
        in_theta = torch.zeros_like(inputs.theta)
        in_theta[..., self.weights] = found.weights
        for slot, part in zip(self.shape, found.shape):
            in_theta[..., slot] = part
        if self.amplitude is not None:
            in_theta[..., self.amplitude] = found.amplitude
        every = tuple(range(inputs.z1.shape[-1]))
        in_z1, in_z2 = (rearrange(x, self.columns, every) for x in (found.x1, found.x2))
        return Inputs(in_z1, in_z2, in_theta)

    def matmul(self, inputs: Inputs, layout: Layout, vectors: Tensor) -> Tensor:
        if not (layout.cross and layout.dims == self.columns) or _plain_operations_only():
            return super().matmul(inputs, layout, vectors)
        return radial_fused.joint_matmul(self._term(inputs), vectors)


def _plain_operations_only() -> bool:
    return transforms_active() or torch.jit.is_tracing()
