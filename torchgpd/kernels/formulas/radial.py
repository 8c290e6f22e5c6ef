"""Kernels ``k = f(s)`` of the squared scaled distance ``s = Σ w (x - x')²``."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchgpd.kernels import backends
from torchgpd.kernels.backends.distance import squared_distance
from torchgpd.kernels.backends.interface import Family, RadialTerm, Request
from torchgpd.kernels.formulas.autodiff import Profile
from torchgpd.kernels.formulas.directions import (
    Directions,
    along_left,
    along_right,
    chain_rule,
    inner_across,
)
from torchgpd.kernels.formulas.formula import Formula, Needs, Orders, needs_points
from torchgpd.kernels.formulas.inputs import (
    Columns,
    Inputs,
    Layout,
    differences,
    rearrange,
    take,
    take_slot,
)
from torchgpd.kernels.formulas.jet import Jet


@dataclass(frozen=True)
class Radial(Formula):
    """A profile ``f`` of the distance in ``columns``, times any amplitudes."""

    name: str  # The kernel's, for messages.
    profile: Profile
    columns: Columns
    weights: slice  # The slot of w, the inverse squared lengthscales.
    shape: tuple[slice, ...] = ()  # The slots of the profile's own parameters.
    amplitudes: tuple[slice, ...] = ()
    family: Family | None = None  # The profile again, for the compiled loops, if they know it.
    takes_directions = True

    @property
    def polynomial(self) -> Sequence[float]:
        """For a Matérn profile, ``P(u) exp(-u)``, the coefficients from the highest power."""
        return self.family.polynomials[0] if self.family and self.family.polynomials else ()

    @property
    def smoothness(self) -> float:
        return self.profile.smoothness

    def check_orders(self, orders: Orders) -> None:
        order = sum(orders[column] for column in self.columns)
        limit = self.profile.smoothness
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

    def _term(self, inputs: Inputs, columns: Columns) -> RadialTerm:
        """The kernel on these columns, with no weight on any that it does not read."""
        x1, x2 = inputs.points(columns)
        weights = rearrange(take_slot(inputs.theta, self.weights), self.columns, columns)
        shape = [inputs.theta[..., slot] for slot in self.shape]
        amplitude = _product(inputs.theta, self.amplitudes) if self.amplitudes else None
        return RadialTerm(x1, x2, weights, self.profile, shape, amplitude)

    def values(self, inputs: Inputs) -> Tensor:
        term = self._term(inputs, self.columns)
        by_product = self.profile.smoothness >= 2  # An infinite f'' would magnify its error.
        s = squared_distance(term.x1, term.x2, term.weights, by_product=by_product)
        return term.f(s, 0)

    def jet(self, inputs: Inputs, layout: Layout) -> Jet:
        if set(self.columns).isdisjoint(layout.dims):
            return Jet(self.values(inputs))
        term = self._term(inputs, self.columns)
        weights = term.weights.unsqueeze(-2)
        delta = differences(term.x1, term.x2)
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
        if sum(orders) < sum(a + b):  # It is differentiated in an input that it does not read.
            return total
        term = self._term(inputs, self.columns)
        s = squared_distance(term.x1, term.x2, term.weights, by_product=False)
        delta = differences(term.x1, term.x2)
        # Faà di Bruno's formula. As s is quadratic, an input's derivatives act on it singly or in
        # pairs, and there is a summand for each choice of how many pairs.
        for pair_counts in itertools.product(*(range(order // 2 + 1) for order in orders)):
            summand = term.f(s, sum(orders) - sum(pair_counts))
            for i, (order, pairs) in enumerate(zip(orders, pair_counts)):
                if order:
                    weight = term.weights[..., i : i + 1]
                    singles = order - 2 * pairs
                    ways = math.perm(order, 2 * pairs) // math.factorial(pairs)
                    summand = summand * ways * weight**pairs
                    summand = summand * (2 * weight * delta[..., i]) ** singles
            total = total + summand
        return (-1) ** sum(b) * total

    def along(self, inputs: Inputs, left: Directions, right: Directions) -> Tensor:
        term = self._term(inputs, self.columns)
        weights = term.weights.unsqueeze(-2)
        delta = differences(term.x1, term.x2)
        v = weights * delta
        s = (v * delta).sum(-1)
        # The steps in δ = x - x', which a step in the second argument shortens.
        firsts = [take(direction, self.columns) for direction in left]
        seconds = [-take(direction, self.columns) for direction in right]
        singles = [2 * along_left(v, step) for step in firsts]
        singles += [2 * along_right(v, step) for step in seconds]
        pairs = {}
        for (i, a), (j, b) in itertools.combinations(enumerate(firsts + seconds), 2):
            if j < len(firsts):
                pairs[i, j] = (2 * weights * a * b).sum(-1)[..., None, None]
            elif i < len(firsts):
                pairs[i, j] = inner_across(2 * weights * a, b)
            else:
                pairs[i, j] = (2 * weights * a * b).sum(-1).unsqueeze(-3).unsqueeze(-3)
        return chain_rule(partial(term.f, s), singles, pairs)

    # The rest go to a back end, where there is one.

    def partials_first(self, dims: Columns) -> Columns:
        """The order in which a back end takes the columns."""
        return (*dims, *(column for column in self.columns if column not in dims))

    def _request(self, inputs: Inputs, layout: Layout) -> Request:
        all_partials = layout.cross and layout.dims == self.columns
        return Request(inputs, self.family, layout.height, layout.width, all_partials)

    def is_compiled(self, inputs: Inputs, layout: Layout) -> bool:
        return backends.is_compiled(self._request(inputs, layout))

    @backends.with_fallback
    def build(self, inputs: Inputs, layout: Layout) -> Tensor:
        request = self._request(inputs, layout)
        backend = backends.for_matrix(request)
        if backend is None:
            return super().build(inputs, layout)
        term = self._term(inputs, self.partials_first(layout.dims))
        return backend.build(term, request)

    @backends.with_fallback
    def build_onto(self, blocks: Tensor, inputs: Inputs, layout: Layout) -> Tensor:
        request = self._request(inputs, layout)
        if not backends.is_fused(request, blocks):
            return super().build_onto(blocks, inputs, layout)
        term = self._term(inputs, self.partials_first(layout.dims))
        return backends.fused.build(term, request, onto=blocks)

    @backends.with_fallback
    def pullback(self, gradient: Tensor, inputs: Inputs, layout: Layout, needs: Needs) -> Inputs:
        request = self._request(inputs, layout)
        backend = backends.for_matrix(request)
        if backend is None:
            return super().pullback(gradient, inputs, layout, needs)
        columns = self.partials_first(layout.dims)
        term = self._term(inputs, columns)
        grads = backend.pullback(term, request, gradient, needs_points(needs))

        grad_theta = torch.zeros_like(inputs.theta)
        grad_theta[..., self.weights] = rearrange(grads.weights, columns, self.columns)
        for slot, grad in zip(self.shape, grads.shape):
            grad_theta[..., slot] = grad
        for slot in self.amplitudes:
            others = [other for other in self.amplitudes if other != slot]
            grad_theta[..., slot] = grads.amplitude * _product(inputs.theta, others)
        all_columns = tuple(range(inputs.z1.shape[-1]))
        grad_z1 = rearrange(grads.x1, columns, all_columns)
        grad_z2 = rearrange(grads.x2, columns, all_columns)
        return Inputs(grad_z1, grad_z2, grad_theta)

    @backends.with_fallback
    def matmul(self, inputs: Inputs, layout: Layout, vectors: Tensor) -> Tensor:
        request = self._request(inputs, layout)
        backend = backends.for_matmul(request, vectors)
        if backend is None:
            return super().matmul(inputs, layout, vectors)
        term = self._term(inputs, self.partials_first(layout.dims))
        return backend.matmul(term, request, vectors)


def _product(theta: Tensor, slots: Sequence[slice]) -> Any:
    """The product of the parameters in these slots; the number 1, if there are none."""
    return math.prod(theta[..., slot] for slot in slots)
