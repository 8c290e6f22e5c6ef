"""Kernels ``k = f(t)`` of the weighted dot product ``t = offset + Σ w x x'``."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import partial

from torch import Tensor

from torchgpd.kernels.formulas.autodiff import Profile
from torchgpd.kernels.formulas.directions import (
    Directions,
    along_left,
    along_right,
    chain_rule,
    inner_across,
)
from torchgpd.kernels.formulas.formula import Formula, Orders
from torchgpd.kernels.formulas.inputs import Columns, Inputs, Layout, take, take_slot
from torchgpd.kernels.formulas.jet import Jet


@dataclass(frozen=True)
class DotProduct(Formula):
    """A profile ``f`` of the dot product in ``columns``. ``shape`` holds its own parameters."""

    profile: Profile
    columns: Columns
    weights: slice
    offset: slice | None = None
    shape: tuple[slice, ...] = ()
    smoothness = math.inf
    takes_directions = True

    def _weighted(self, z: Tensor, theta: Tensor) -> Tensor:
        return take(z, self.columns) * theta[..., self.weights]

    def _slopes(self, inputs: Inputs) -> tuple[Tensor, Tensor]:
        """``∂t/∂x`` and ``∂t/∂x'``, which broadcast to ``(..., n, m, d)``."""
        z1, z2, theta = inputs
        return self._weighted(z2, theta).unsqueeze(-3), self._weighted(z1, theta).unsqueeze(-2)

    def _f(self, inputs: Inputs, order: int) -> Tensor:
        """The ``order``-th derivative of the profile, at each pair's ``t``."""
        z1, z2, theta = inputs
        t = self._weighted(z1, theta) @ take(z2, self.columns).mT
        if self.offset is not None:
            t = t + theta[..., self.offset]
        shape = [theta[..., slot] for slot in self.shape]
        return self.profile(t, order, *shape)

    def values(self, inputs: Inputs) -> Tensor:
        return self._f(inputs, 0)

    def jet(self, inputs: Inputs, layout: Layout) -> Jet:
        u, v = self._slopes(inputs)
        slope = self._f(inputs, 1).unsqueeze(-1)
        left = slope * u if layout.left else None
        right = slope * v if layout.right else None
        jet = Jet(self.values(inputs), left, right)
        if layout.cross:
            outer = (self._f(inputs, 2).unsqueeze(-1) * u, v)
            diagonal = slope * inputs.theta[..., None, self.weights]
            jet = replace(jet, diagonal=diagonal, outer=(outer,))
        return jet.relabelled(self.columns, layout.dims)

    def along(self, inputs: Inputs, left: Directions, right: Directions) -> Tensor:
        u, v = self._slopes(inputs)
        weights = inputs.theta[..., None, self.weights]
        firsts = [take(direction, self.columns) for direction in left]
        seconds = [take(direction, self.columns) for direction in right]
        singles = [along_left(u, step) for step in firsts]
        singles += [along_right(v, step) for step in seconds]
        across = itertools.product(enumerate(firsts), enumerate(seconds, len(firsts)))
        pairs = {(i, j): inner_across(weights * a, b) for (i, a), (j, b) in across}
        return chain_rule(partial(self._f, inputs), singles, pairs)

    def derivative(self, inputs: Inputs, a: Orders, b: Orders) -> Tensor:
        total = inputs.zeros()
        order = sum(a + b)
        first = [a[column] for column in self.columns]
        second = [b[column] for column in self.columns]
        if sum(first + second) < order:  # It is differentiated in an input that it does not read.
            return total
        u, v = self._slopes(inputs)
        weights = inputs.theta[..., self.weights]
        # Faà di Bruno's formula. As t is bilinear, derivatives act on it singly, or in pairs of one
        # in x[i] and one in x'[i]. There is a summand for each choice of how many pairs.
        most_pairs = map(min, first, second)
        for pair_counts in itertools.product(*(range(most + 1) for most in most_pairs)):
            summand = self._f(inputs, order - sum(pair_counts))
            for i, pairs in enumerate(pair_counts):
                if first[i] or second[i]:
                    ways = math.comb(first[i], pairs) * math.perm(second[i], pairs)
                    summand = summand * (ways * weights[..., i, None] ** pairs)
                    summand = summand * u[..., i] ** (first[i] - pairs)
                    summand = summand * v[..., i] ** (second[i] - pairs)
            total = total + summand
        return total


class Linear(DotProduct):
    """The case ``f(t) = t`` without an offset, whose matrix has low rank."""

    @property
    def rank(self) -> float:
        return len(self.columns)

    def root(self, z: Tensor, theta: Tensor) -> Tensor:
        weights = take_slot(theta, self.weights)
        return take(z, self.columns) * weights.sqrt()
