"""Kernels ``k = f(s)`` of the squared scaled distance ``s = Σ w (x - x')²``."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchgpd.kernels.backends import compiled
from torchgpd.kernels.formulas import radial_compiled, radial_fused
from torchgpd.kernels.formulas.columns import Columns, Inputs, differences, rearrange, take
from torchgpd.kernels.formulas.distance import squared_distance
from torchgpd.kernels.formulas.elementwise import Profile
from torchgpd.kernels.formulas.formula import Formula, Needs, Orders
from torchgpd.kernels.formulas.jet import Jet, Layout
from torchgpd.runtime import is_symmetric, is_tracked, transforms_active

# With fewer entries in each matrix, calling the compiled loops costs more than they save.
FEW_ENTRIES = 2**10
# With more vectors, matrix products beat the loop.
_FEW_VECTORS = 16


@dataclass(frozen=True)
class Radial(Formula):
    """``family`` states the profile again, for the compiled loops, if they know it."""

    name: str
    profile: Profile
    columns: Columns
    weights: slice
    shape: tuple[slice, ...] = ()
    amplitudes: tuple[slice, ...] = ()
    family: compiled.Family | None = None

    @property
    def polynomial(self) -> Sequence[float]:
        """For a Matérn profile, ``P(u) exp(-u)``, the coefficients from the highest power."""
        return self.family.polynomials[0] if self.family and self.family.polynomials else ()

    def _term(self, inputs: Inputs, columns: Columns | None = None) -> radial_fused.RadialTerm:
        """On its own columns, or on these, with no weight on any that it does not read."""
        x1, x2 = inputs.points(columns or self.columns)
        weights = take(inputs.theta, tuple(range(self.weights.start, self.weights.stop)))
        weights = rearrange(weights, self.columns, columns or self.columns)
        shape = [inputs.theta[..., slot] for slot in self.shape]
        amplitude = _product(inputs.theta, self.amplitudes) if self.amplitudes else None
        return radial_fused.RadialTerm(x1, x2, weights, self.profile, shape, amplitude)

    def partials_first(self, dims: Columns) -> Columns:
        """The order in which the compiled loops take the columns."""
        return (*dims, *(column for column in self.columns if column not in dims))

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
        return replace(self, amplitudes=(*self.amplitudes, slot))

    def with_profile(self, profile: Profile) -> "Radial":
        return replace(self, profile=profile, family=None)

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

    def is_compiled(self, inputs: Inputs, layout: Layout) -> bool:
        entries = inputs.z1.shape[-2] * inputs.z2.shape[-2] * layout.height * layout.width
        return self.family is not None and entries >= FEW_ENTRIES and compiled.can_read(*inputs)

    def build(self, inputs: Inputs, layout: Layout) -> Tensor:
        if self.family and self.is_compiled(inputs, layout):
            term = self._term(inputs, self.partials_first(layout.dims))
            return radial_compiled.build(term, self.family, layout, is_symmetric(*inputs[:2]))
        if not self._is_fused(layout):
            return super().build(inputs, layout)
        term = self._term(inputs)
        return radial_fused.joint(term) if layout.dims else radial_fused.plain(term)

    def pullback(self, gradient: Tensor, inputs: Inputs, layout: Layout, needs: Needs) -> Inputs:
        need_points, columns = needs[0] or needs[1], self.columns
        if self.family and layout.left == layout.right and self.is_compiled(inputs, layout):
            columns, symmetric = self.partials_first(layout.dims), is_symmetric(*inputs[:2])
            term = self._term(inputs, columns)
            found = radial_compiled.pullback(term, self.family, gradient, symmetric, need_points)
        elif self._is_fused(layout):
            fused = radial_fused.joint_pullback if layout.dims else radial_fused.plain_pullback
            found = fused(self._term(inputs), gradient, need_points)
        else:
            return super().pullback(gradient, inputs, layout, needs)
        in_theta = torch.zeros_like(inputs.theta)
        in_theta[..., self.weights] = rearrange(found.weights, columns, self.columns)
        for slot, part in zip(self.shape, found.shape):
            in_theta[..., slot] = part
        for slot in self.amplitudes:
            others = [other for other in self.amplitudes if other != slot]
            in_theta[..., slot] = found.amplitude * _product(inputs.theta, others)
        every = tuple(range(inputs.z1.shape[-1]))
        in_z1, in_z2 = (rearrange(x, columns, every) for x in (found.x1, found.x2))
        return Inputs(in_z1, in_z2, in_theta)

    def matmul(self, inputs: Inputs, layout: Layout, vectors: Tensor) -> Tensor:
        suits = vectors.shape[-1] <= _FEW_VECTORS and not is_tracked(*inputs, vectors)
        if self.family and suits and self.is_compiled(inputs, layout):
            term = self._term(inputs, self.partials_first(layout.dims))
            return radial_compiled.matmul(term, self.family, layout, vectors)
        if not (layout.cross and layout.dims == self.columns) or _plain_operations_only():
            return super().matmul(inputs, layout, vectors)
        return radial_fused.joint_matmul(self._term(inputs), vectors)


def _product(theta: Tensor, slots: Sequence[slice]) -> Any:
    return math.prod(theta[..., slot] for slot in slots)


def _plain_operations_only() -> bool:
    return transforms_active() or torch.jit.is_tracing()
