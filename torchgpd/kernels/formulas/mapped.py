"""A formula of features ``φ(x)``, with derivatives in ``x``: its blocks are ``Jᵀ K J'``.

The features and their Jacobians arrive as extra columns. The base formula's jet is in factors, and
each factor meets the Jacobians on its own, so no ``p × p`` block is ever formed.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgpd.kernels.formulas.columns import Columns, Inputs, rearrange
from torchgpd.kernels.formulas.formula import Formula, Needs, Orders
from torchgpd.kernels.formulas.jet import Jet, Layout
from torchgpd.kernels.formulas.pulled_back import PulledBack


@dataclass(frozen=True)
class Mapped(Formula):
    """``base`` reads the columns ``inner``, of which the first ``count`` are the features.

    ``jacobian`` holds the ``count × d`` partials in the inputs ``columns``.
    ``reorder(tensor, axis)`` gives each of ``s`` reorderings of the features, and the formula is
    then the mean over those of the second point.
    """

    base: Formula
    columns: Columns
    count: int
    inner: Columns
    jacobian: Columns
    reorder: Callable[[Tensor, int], Tensor] | None = None

    @property
    def self_contained(self) -> bool:  # type: ignore[override]
        return self.base.self_contained

    @property
    def smoothness(self) -> float:
        return self.base.smoothness

    def check_orders(self, orders: Orders) -> None:
        order = sum(orders[column] for column in self.columns)
        if order > self.base.smoothness:  # The base says which feature is too rough, if any is.
            for feature in range(self.count):
                self.base.check_orders(tuple(order * (i == feature) for i in range(self.count)))

    def _inner(self, inputs: Inputs) -> Inputs:
        """The base's inputs. The second points' reorderings follow them, as points of their own."""
        z1, z2 = inputs.points(self.inner)
        return Inputs(
            z1, self.reorder(z2, -1).flatten(-3, -2) if self.reorder else z2, inputs.theta
        )

    def _jacobians(self, inputs: Inputs, dims: Columns) -> tuple[Tensor, Tensor]:
        """``(..., n, p, dims)``, and ``(..., m, s, p, dims)`` for the reordered features."""
        left, right = (z.unflatten(-1, (self.count, -1)) for z in inputs.points(self.jacobian))
        left, right = rearrange(left, self.columns, dims), rearrange(right, self.columns, dims)
        return left, self.reorder(right, -2) if self.reorder else right.unsqueeze(-3)

    def values(self, inputs: Inputs) -> Tensor:
        values = self.base.values(self._inner(inputs))
        if self.reorder is None:
            return values
        return values.unflatten(-1, (inputs.z2.shape[-2], -1)).mean(-1)

    def jet(self, inputs: Inputs, layout: Layout) -> Jet:
        if set(self.columns).isdisjoint(layout.dims):
            return Jet(self.values(inputs))
        features = replace(layout, dims=tuple(range(self.count)))
        inner = self.base.jet(self._inner(inputs), features)
        first, second = self._jacobians(inputs, layout.dims)
        copies, shape = second.shape[-3], (*inner.value.shape, self.count)
        second = second / copies  # So that a sum over the copies is their mean.

        def by_copy(part: Tensor) -> Tensor:
            return part.expand(shape).unflatten(-2, (-1, copies))

        def in_x1(part: Tensor) -> Tensor:
            return (part.expand(shape) @ first).unflatten(-2, (-1, copies))

        def in_x2(part: Tensor) -> Tensor:
            return torch.einsum("...nmsq,...msqb->...nmsb", by_copy(part), second)

        outer = [zip(in_x1(u).unbind(-2), in_x2(v).unbind(-2)) for u, v in inner.outer]
        pulled = [term.through(first, second.squeeze(-3)) for term in inner.pulled]
        if inner.diagonal is not None:
            pulled.append(PulledBack(by_copy(inner.diagonal), first, second))
        return Jet(
            inner.value.unflatten(-1, (-1, copies)).mean(-1),
            left=None if inner.left is None else by_copy(inner.left).mean(-2) @ first,
            right=None if inner.right is None else in_x2(inner.right).sum(-2),
            outer=tuple(itertools.chain.from_iterable(outer)),
            pulled=tuple(pulled),
        )

    def derivative(self, inputs: Inputs, a: Orders, b: Orders) -> Tensor:
        return self.derivative_from_blocks(inputs, a, b)

    def build(self, inputs: Inputs, layout: Layout) -> Tensor:
        if layout.dims or self.reorder:
            return super().build(inputs, layout)
        return self.base.build(self._inner(inputs), layout)

    def pullback(self, gradient: Tensor, inputs: Inputs, layout: Layout, needs: Needs) -> Inputs:
        if layout.dims or self.reorder:
            return super().pullback(gradient, inputs, layout, needs)
        found = self.base.pullback(gradient, self._inner(inputs), layout, needs)
        totals = Inputs(torch.zeros_like(inputs.z1), torch.zeros_like(inputs.z2), found.theta)
        for target, part in zip(totals.points(self.inner), found):
            target += part
        return totals

    def matmul(self, inputs: Inputs, layout: Layout, vectors: Tensor) -> Tensor:
        """``Jᵀ (K (J' v))``, on the base's own fast path."""
        if not (layout.dims or self.reorder):
            return self.base.matmul(self._inner(inputs), layout, vectors)
        if set(self.columns).isdisjoint(layout.dims):
            return super().matmul(inputs, layout, vectors)
        first, second = self._jacobians(inputs, layout.dims)
        each, copies = vectors.unsqueeze(-3), second.shape[-3]
        pushed = each[..., :1, :].expand(*second.shape[:-2], -1, -1)
        if layout.right:
            pushed = torch.cat([pushed, second @ each[..., 1:, :]], -2)
        features = replace(layout, dims=tuple(range(self.count)))
        product = self.base.matmul(self._inner(inputs), features, pushed.flatten(-4, -3)) / copies
        if not layout.left:
            return product
        return torch.cat([product[..., :1, :], first.mT @ product[..., 1:, :]], -2)

    def scaled(self, slot: slice) -> Formula:
        return replace(self, base=self.base.scaled(slot))
