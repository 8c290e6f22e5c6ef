"""A formula of features ``φ(x)``, with derivatives in ``x``: its blocks are ``Jᵀ K J'``.

The ``p`` features and their Jacobians arrive as extra columns. The base formula's jet is in
factors, and each factor meets the Jacobians on its own, so no ``p × p`` block is ever formed.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgpd.kernels.formulas.formula import Formula, Needs, Orders
from torchgpd.kernels.formulas.inputs import Columns, Inputs, Layout, rearrange
from torchgpd.kernels.formulas.jet import Jet, MappedDiagonal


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
                in_feature = tuple(order if i == feature else 0 for i in range(self.count))
                self.base.check_orders(in_feature)

    def scaled(self, slot: slice) -> Formula:
        return replace(self, base=self.base.scaled(slot))

    def _base_inputs(self, inputs: Inputs) -> Inputs:
        """Each reordering of a second point is a point of its own to the base."""
        z1, z2 = inputs.points(self.inner)
        if self.reorder:
            z2 = self.reorder(z2, -1).flatten(-3, -2)
        return Inputs(z1, z2, inputs.theta)

    def _base_layout(self, layout: Layout) -> Layout:
        """A partial in any input needs the base's partials in every feature."""
        return replace(layout, dims=tuple(range(self.count)))

    def _jacobians(self, inputs: Inputs, dims: Columns) -> tuple[Tensor, Tensor]:
        """``(..., n, p, dims)``, and ``(..., m, s, p, dims)`` for the reordered features."""
        left, right = (z.unflatten(-1, (self.count, -1)) for z in inputs.points(self.jacobian))
        left = rearrange(left, self.columns, dims)
        right = rearrange(right, self.columns, dims)
        right = self.reorder(right, -2) if self.reorder else right.unsqueeze(-3)
        return left, right

    def _equals_base(self, layout: Layout) -> bool:
        """Whether the matrix is just the base's, on the features."""
        return not layout.dims and self.reorder is None

    def values(self, inputs: Inputs) -> Tensor:
        values = self.base.values(self._base_inputs(inputs))
        if self.reorder is None:
            return values
        return values.unflatten(-1, (inputs.z2.shape[-2], -1)).mean(-1)

    def jet(self, inputs: Inputs, layout: Layout) -> Jet:
        if set(self.columns).isdisjoint(layout.dims):
            return Jet(self.values(inputs))
        base = self.base.jet(self._base_inputs(inputs), self._base_layout(layout))
        jacobian1, jacobian2 = self._jacobians(inputs, layout.dims)
        reorderings = jacobian2.shape[-3]
        jacobian2 = jacobian2 / reorderings  # So that a sum over the reorderings is their mean.
        shape = (*base.value.shape, self.count)

        def by_reordering(part: Tensor) -> Tensor:
            """``(..., n, m, s, p)``."""
            return part.expand(shape).unflatten(-2, (-1, reorderings))

        def through_jacobian1(part: Tensor) -> Tensor:
            """``(..., n, m, s, dims)``."""
            return (part.expand(shape) @ jacobian1).unflatten(-2, (-1, reorderings))

        def through_jacobian2(part: Tensor) -> Tensor:
            """``(..., n, m, s, dims)``."""
            return torch.einsum("...nmsq,...msqb->...nmsb", by_reordering(part), jacobian2)

        outer: list[tuple[Tensor, Tensor]] = []
        for u, v in base.outer:  # Each gives a term for every reordering.
            outer += zip(through_jacobian1(u).unbind(-2), through_jacobian2(v).unbind(-2))
        mapped = [term.through(jacobian1, jacobian2.squeeze(-3)) for term in base.mapped]
        if base.diagonal is not None:
            mapped.append(MappedDiagonal(by_reordering(base.diagonal), jacobian1, jacobian2))
        return Jet(
            base.value.unflatten(-1, (-1, reorderings)).mean(-1),
            left=None if base.left is None else by_reordering(base.left).mean(-2) @ jacobian1,
            right=None if base.right is None else through_jacobian2(base.right).sum(-2),
            outer=tuple(outer),
            mapped=tuple(mapped),
        )

    def derivative(self, inputs: Inputs, a: Orders, b: Orders) -> Tensor:
        return self.derivative_from_blocks(inputs, a, b)

    def build(self, inputs: Inputs, layout: Layout) -> Tensor:
        if not self._equals_base(layout):
            return super().build(inputs, layout)
        return self.base.build(self._base_inputs(inputs), layout)

    def pullback(self, gradient: Tensor, inputs: Inputs, layout: Layout, needs: Needs) -> Inputs:
        if not self._equals_base(layout):
            return super().pullback(gradient, inputs, layout, needs)
        grads = self.base.pullback(gradient, self._base_inputs(inputs), layout, needs)
        totals = Inputs(torch.zeros_like(inputs.z1), torch.zeros_like(inputs.z2), grads.theta)
        inner1, inner2 = totals.points(self.inner)  # Views, as those columns are consecutive.
        inner1 += grads.z1
        inner2 += grads.z2
        return totals

    def matmul(self, inputs: Inputs, layout: Layout, vectors: Tensor) -> Tensor:
        """``Jᵀ (K (J' v))``, on the base's own fast path."""
        if self._equals_base(layout):
            return self.base.matmul(self._base_inputs(inputs), layout, vectors)
        if set(self.columns).isdisjoint(layout.dims):
            return super().matmul(inputs, layout, vectors)
        jacobian1, jacobian2 = self._jacobians(inputs, layout.dims)
        reorderings = jacobian2.shape[-3]
        vectors = vectors.unsqueeze(-3)  # (..., m, 1, width, t), to broadcast over the reorderings.
        base_vectors = vectors[..., :1, :].expand(*jacobian2.shape[:-2], -1, -1)
        if layout.right:
            base_vectors = torch.cat([base_vectors, jacobian2 @ vectors[..., 1:, :]], -2)
        product = self.base.matmul(
            self._base_inputs(inputs), self._base_layout(layout), base_vectors.flatten(-4, -3)
        )
        product = product / reorderings
        if not layout.left:
            return product
        return torch.cat([product[..., :1, :], jacobian1.mT @ product[..., 1:, :]], -2)
