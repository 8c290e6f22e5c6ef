"""Kernels ``k = f(t)`` of the weighted dot product ``t = offset + Σ w x x'``."""

import itertools
import math
from dataclasses import dataclass, replace

from torch import Tensor

from torchgpd.functions.columns import Columns, take
from torchgpd.functions.elementwise import Profile
from torchgpd.functions.formula import Formula, Orders, zeros
from torchgpd.functions.jet import Jet, Layout


@dataclass(frozen=True)
class DotProduct(Formula):
    profile: Profile
    columns: Columns
    weights: slice
    offset: slice | None = None
    shape: tuple[slice, ...] = ()

    def _weighted(self, z: Tensor, theta: Tensor) -> Tensor:
        return take(z, self.columns) * theta[..., self.weights]

    def _f(self, z1: Tensor, z2: Tensor, theta: Tensor, order: int) -> Tensor:
        t = self._weighted(z1, theta) @ take(z2, self.columns).mT
        if self.offset is not None:
            t = t + theta[..., self.offset]
        return self.profile(t, order, *(theta[..., slot] for slot in self.shape))

    def values(self, z1: Tensor, z2: Tensor, theta: Tensor) -> Tensor:
        return self._f(z1, z2, theta, 0)

    def jet(self, z1: Tensor, z2: Tensor, theta: Tensor, layout: Layout) -> Jet:
        u, v = self._weighted(z2, theta).unsqueeze(-3), self._weighted(z1, theta).unsqueeze(-2)
        slope = self._f(z1, z2, theta, 1).unsqueeze(-1)
        left, right = slope * u if layout.left else None, slope * v if layout.right else None
        jet = Jet(self.values(z1, z2, theta), left, right)
        if layout.cross:
            outer = (self._f(z1, z2, theta, 2).unsqueeze(-1) * u, v)
            jet = replace(jet, diagonal=slope * theta[..., None, self.weights], outer=(outer,))
        return jet.relabelled(self.columns, layout.dims)

    def derivative(self, z1: Tensor, z2: Tensor, theta: Tensor, a: Orders, b: Orders) -> Tensor:
        total = zeros(z1, z2, theta)
        orders = [(a[column], b[column]) for column in self.columns]
        if sum(map(sum, orders)) < sum(a + b):
            return total
        u, v = self._weighted(z2, theta).unsqueeze(-3), self._weighted(z1, theta).unsqueeze(-2)
        weights = theta[..., self.weights]
        # Each summand pairs j[i] derivatives in x[i] with as many in x'[i].
        for pairs in itertools.product(*(range(min(both) + 1) for both in orders)):
            summand = self._f(z1, z2, theta, sum(a + b) - sum(pairs))
            for i, ((first, second), j) in enumerate(zip(orders, pairs)):
                if first or second:
                    paired = math.comb(first, j) * math.perm(second, j) * weights[..., i, None] ** j
                    summand = (
                        summand * paired * u[..., i] ** (first - j) * v[..., i] ** (second - j)
                    )
            total = total + summand
        return total
