"""Kernels ``k = f(t)`` of the weighted dot product ``t = offset + Σ w x x'``."""

import itertools
import math
from dataclasses import dataclass, replace

from torch import Tensor

from torchgpd.kernels.formulas.columns import Columns, Inputs, take
from torchgpd.kernels.formulas.elementwise import Profile
from torchgpd.kernels.formulas.formula import Formula, Orders
from torchgpd.kernels.formulas.jet import Jet, Layout


@dataclass(frozen=True)
class DotProduct(Formula):
    profile: Profile
    columns: Columns
    weights: slice
    offset: slice | None = None
    shape: tuple[slice, ...] = ()
    smoothness = math.inf

    def _weighted(self, z: Tensor, theta: Tensor) -> Tensor:
        return take(z, self.columns) * theta[..., self.weights]

    def _slopes(self, inputs: Inputs) -> tuple[Tensor, Tensor]:
        """``∂t/∂x`` and ``∂t/∂x'``, which broadcast to ``(..., n, m, d)``."""
        z1, z2, theta = inputs
        return self._weighted(z2, theta).unsqueeze(-3), self._weighted(z1, theta).unsqueeze(-2)

    def _f(self, inputs: Inputs, order: int) -> Tensor:
        z1, z2, theta = inputs
        t = self._weighted(z1, theta) @ take(z2, self.columns).mT
        if self.offset is not None:
            t = t + theta[..., self.offset]
        return self.profile(t, order, *(theta[..., slot] for slot in self.shape))

    def values(self, inputs: Inputs) -> Tensor:
        return self._f(inputs, 0)

    def jet(self, inputs: Inputs, layout: Layout) -> Jet:
        u, v = self._slopes(inputs)
        slope = self._f(inputs, 1).unsqueeze(-1)
        left, right = slope * u if layout.left else None, slope * v if layout.right else None
        jet = Jet(self.values(inputs), left, right)
        if layout.cross:
            outer = (self._f(inputs, 2).unsqueeze(-1) * u, v)
            diagonal = slope * inputs.theta[..., None, self.weights]
            jet = replace(jet, diagonal=diagonal, outer=(outer,))
        return jet.relabelled(self.columns, layout.dims)

    def derivative(self, inputs: Inputs, a: Orders, b: Orders) -> Tensor:
        total = inputs.zeros()
        orders = [(a[column], b[column]) for column in self.columns]
        if sum(map(sum, orders)) < sum(a + b):
            return total
        u, v = self._slopes(inputs)
        weights = inputs.theta[..., self.weights]
        # Each summand pairs j[i] derivatives in x[i] with as many in x'[i].
        for pairs in itertools.product(*(range(min(both) + 1) for both in orders)):
            summand = self._f(inputs, sum(a + b) - sum(pairs))
            for i, ((first, second), j) in enumerate(zip(orders, pairs)):
                if first or second:
                    paired = math.comb(first, j) * math.perm(second, j) * weights[..., i, None] ** j
                    summand = summand * paired * u[..., i] ** (first - j)
                    summand = summand * v[..., i] ** (second - j)
            total = total + summand
        return total


class Linear(DotProduct):
    """The case ``f(t) = t`` without an offset, whose matrix has low rank."""

    @property
    def rank(self) -> float:
        return len(self.columns)

    def root(self, z: Tensor, theta: Tensor) -> Tensor:
        weights = take(theta, tuple(range(self.weights.start, self.weights.stop)))
        return take(z, self.columns) * weights.sqrt()
