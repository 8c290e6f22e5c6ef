"""A kernel's jet: its value and first derivatives at each pair of points, held in factors.

In ``einsum``, ``n`` and ``m`` count the points, ``a`` and ``b`` their inputs, ``q`` the features,
``s`` the reorderings of the features, and ``t`` the vectors.
"""

from dataclasses import dataclass, replace
from functools import reduce

import torch
from torch import Tensor

from torchgpd.kernels.formulas.inputs import Columns, Layout, rearrange


@dataclass(frozen=True)
class Jet:
    """``k``, ``∂k/∂x``, ``∂k/∂x'``, and the cross block ``∂²k/∂x∂x'ᵀ`` as a sum of three parts.

    The value is ``(..., n, m)``; the others broadcast to ``(..., n, m, d)``, and None means zero.
    Sums and products keep this form, so no step but :meth:`dense` costs ``d²`` a pair.
    """

    value: Tensor
    left: Tensor | None = None  # ∂k/∂x
    right: Tensor | None = None  # ∂k/∂x'
    diagonal: Tensor | None = None  # The cross block has this diagonal matrix,
    outer: tuple[tuple[Tensor, Tensor], ...] = ()  # plus u vᵀ for each (u, v),
    mapped: tuple["MappedDiagonal", ...] = ()  # plus each of these.

    def __add__(self, other: "Jet") -> "Jet":
        return Jet(
            self.value + other.value,
            _add(self.left, other.left),
            _add(self.right, other.right),
            _add(self.diagonal, other.diagonal),
            self.outer + other.outer,
            self.mapped + other.mapped,
        )

    def __mul__(self, other: "Jet") -> "Jet":
        """The product rule."""
        total = self._derivatives_times(other.value) + other._derivatives_times(self.value)
        crossed = (self.left, other.right), (other.left, self.right)
        outer = tuple((u, v) for u, v in crossed if u is not None and v is not None)
        return replace(total, value=self.value * other.value, outer=total.outer + outer)

    def _derivatives_times(self, factor: Tensor) -> "Jet":
        factor = factor.unsqueeze(-1)

        def scaled(part: Tensor | None) -> Tensor | None:
            return None if part is None else part * factor

        return Jet(
            self.value,
            scaled(self.left),
            scaled(self.right),
            scaled(self.diagonal),
            tuple((u * factor, v) for u, v in self.outer),
            tuple(term.times(factor) for term in self.mapped),
        )

    def relabelled(self, have: Columns, want: Columns) -> "Jet":
        """Turn derivatives in the inputs ``have`` into derivatives in the inputs ``want``."""
        jet = self
        if len(have) == 1:  # Nothing is off the diagonal, which keeps a product's rank low.
            jet = Jet(self.value, self.left, self.right, self._cross_diagonal())

        def moved(part: Tensor | None) -> Tensor | None:
            return None if part is None else rearrange(part, have, want)

        return Jet(
            jet.value,
            moved(jet.left),
            moved(jet.right),
            moved(jet.diagonal),
            tuple((rearrange(u, have, want), rearrange(v, have, want)) for u, v in jet.outer),
            tuple(term.relabelled(have, want) for term in jet.mapped),
        )

    def block_diagonals(self, d: int) -> Tensor:
        """The diagonal of each pair's block, ``(..., n, m, d + 1)``."""
        return torch.cat([self.value.unsqueeze(-1), self._full(self._cross_diagonal(), d)], -1)

    def dense(self, layout: Layout) -> Tensor:
        """The blocks in their final order, ``(..., n, height, m, width)``."""
        d = len(layout.dims)
        value_row = self.value.unsqueeze(-1)
        if layout.right:
            value_row = torch.cat([value_row, self._full(self.right, d)], -1)
        if not layout.left:
            return value_row.unsqueeze(-3)
        partial_rows = self._full(self.left, d).mT.unsqueeze(-1)
        if layout.right:
            partial_rows = torch.cat([partial_rows, self._cross_blocks(d)], -1)
        return torch.cat([value_row.unsqueeze(-3), partial_rows], -3)

    def write(self, out: Tensor, layout: Layout) -> None:
        """:meth:`dense`, outside autograd and without joining the parts first."""
        d = len(layout.dims)
        if layout.cross:  # First, so that all the threads share the cost of touching new memory.
            out[..., 1:, :, 1:] = self._cross_blocks(d)
        out[..., 0, :, 0] = self.value
        if layout.right:
            out[..., 0, :, 1:] = self._full(self.right, d)
        if layout.left:
            out[..., 1:, :, 0] = self._full(self.left, d).mT

    def contract(self, blocks: Tensor, layout: Layout) -> Tensor:
        """``Σ blocks ∘ self.dense(layout)``, without forming the latter."""
        d = len(layout.dims)
        by_pair = blocks.transpose(-2, -3)  # (..., n, m, height, width)
        total = (by_pair[..., 0, 0] * self.value).sum()
        if self.left is not None:
            total = total + (by_pair[..., 1:, 0] * self.left).sum()
        if self.right is not None:
            total = total + (by_pair[..., 0, 1:] * self.right).sum()
        if layout.cross and self.diagonal is not None:
            total = total + (by_pair[..., 1:, 1:].diagonal(0, -2, -1) * self.diagonal).sum()
        if layout.cross and len(self.outer) == 1:  # Tiny matrix products would be slower.
            u, v = (self._full(side, d) for side in self.outer[0])
            times_v = (blocks[..., 1:, :, 1:] * v.unsqueeze(-3)).sum(-1)
            total = total + (u.mT * times_v).sum()
        elif layout.cross and self.outer:
            u, v = self._stacked_outer(d)
            total = total + (u * (by_pair[..., 1:, 1:] @ v)).sum()
        for term in self.mapped:
            total = total + term.contract(blocks[..., 1:, :, 1:])
        return total

    def matmul(self, vectors: Tensor, layout: Layout) -> Tensor:
        """The product with ``(..., m, width, t)`` vectors, as ``(..., n, height, t)``."""
        d = len(layout.dims)
        values = vectors[..., 0, :]
        partials = vectors[..., 1:, :]
        value_row = self.value @ values
        if layout.right:
            value_row = value_row + self._full(self.right, d).flatten(-2) @ partials.flatten(-3, -2)
        if not layout.left:
            return value_row.unsqueeze(-2)
        partial_rows = torch.einsum("...nma,...mt->...nat", self._full(self.left, d), values)
        if layout.right:
            diagonal = self._full(self.diagonal, d)
            partial_rows = partial_rows + torch.einsum("...nma,...mat->...nat", diagonal, partials)
            for u, v in self.outer:
                along_v = torch.einsum("...nmb,...mbt->...nmt", self._full(v, d), partials)
                partial_rows = partial_rows + self._full(u, d).mT @ along_v
            for term in self.mapped:
                partial_rows = partial_rows + term.matmul(partials)
        return torch.cat([value_row.unsqueeze(-2), partial_rows], -2)

    def _full(self, part: Tensor | None, d: int) -> Tensor:
        """A part at its full shape, ``(..., n, m, d)``."""
        shape = (*self.value.shape, d)
        return self.value.new_zeros(shape) if part is None else part.expand(shape)

    def _cross_diagonal(self) -> Tensor | None:
        """The diagonal of the whole cross block."""
        terms = [u * v for u, v in self.outer]
        terms += [term.block_diagonals() for term in self.mapped]
        return reduce(_add, terms, self.diagonal)

    def _cross_blocks(self, d: int) -> Tensor:
        """``(..., n, d, m, d)``."""
        terms = [term.dense() for term in self.mapped]
        if self.diagonal is not None or not terms:
            identity = torch.eye(d, dtype=self.value.dtype, device=self.value.device).unsqueeze(-2)
            terms.append(self._full(self.diagonal, d).unsqueeze(-3) * identity)
        blocks = reduce(torch.add, terms)
        if len(self.outer) == 1:
            u, v = self.outer[0]
            return torch.addcmul(blocks, u.mT.unsqueeze(-1), v.unsqueeze(-3))
        if self.outer:
            u, v = self._stacked_outer(d)
            blocks = blocks + (u @ v.mT).transpose(-2, -3)
        return blocks

    def _stacked_outer(self, d: int) -> tuple[Tensor, Tensor]:
        """Every ``u`` and every ``v``, as ``(..., n, m, d, terms)``."""
        all_u = torch.stack([self._full(u, d) for u, _ in self.outer], -1)
        all_v = torch.stack([self._full(v, d) for _, v in self.outer], -1)
        return all_u, all_v


def _add(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    if first is None:
        return second
    if second is None:
        return first
    return first + second


@dataclass(frozen=True)
class MappedDiagonal:
    """``Σ Jᵀ diag(c) J'``: a diagonal in ``p`` features, seen through the points' Jacobians.

    The sum is over ``s`` reorderings of the second point's features. They share ``J``, so they are
    summed before it is applied.
    """

    diagonal: Tensor  # c, (..., n, m, s, p)
    left: Tensor  # J, (..., n, p, d)
    right: Tensor  # J', (..., m, s, p, d)

    def times(self, factor: Tensor) -> "MappedDiagonal":
        """``factor`` is ``(..., n, m, 1)``."""
        return replace(self, diagonal=self.diagonal * factor.unsqueeze(-1))

    def relabelled(self, have: Columns, want: Columns) -> "MappedDiagonal":
        left = rearrange(self.left, have, want)
        right = rearrange(self.right, have, want)
        return MappedDiagonal(self.diagonal, left, right)

    def through(self, left: Tensor, right: Tensor) -> "MappedDiagonal":
        """The same, seen through a further pair of ``(..., n or m, d, inputs)`` Jacobians."""
        return MappedDiagonal(self.diagonal, self.left @ left, self.right @ right.unsqueeze(-3))

    def dense(self) -> Tensor:
        """``(..., n, d, m, d)``."""
        factor = self._right_factor()
        return (self.left.mT @ factor.flatten(-2)).unflatten(-1, factor.shape[-2:])

    def block_diagonals(self) -> Tensor:
        """``(..., n, m, d)``."""
        return (self.left.unsqueeze(-2) * self._right_factor()).sum(-3)

    def contract(self, blocks: Tensor) -> Tensor:
        """``Σ blocks ∘ self.dense()``."""
        by_feature = (self.left @ blocks.flatten(-2)).unflatten(-1, blocks.shape[-2:])
        if self.right.shape[-3] == 1:
            right = self.right.movedim(-4, -2).contiguous()
            weights = (by_feature * right).sum(-1).mT.unsqueeze(-2)
        else:
            weights = torch.einsum("...nqmb,...msqb->...nmsq", by_feature, self.right)
        return (self.diagonal * weights).sum()

    def matmul(self, partials: Tensor) -> Tensor:
        """The product with ``(..., m, d, t)`` vectors, as ``(..., n, d, t)``."""
        by_feature = self.right @ partials.unsqueeze(-3)
        return self.left.mT @ torch.einsum("...nmsq,...msqt->...nqt", self.diagonal, by_feature)

    def _right_factor(self) -> Tensor:
        """``Σ diag(c) J'``, as ``(..., n, p, m, d)``."""
        if self.right.shape[-3] == 1:
            # The product inherits its factors' memory order, and would have to be copied.
            diagonal = self.diagonal[..., 0, :].mT.contiguous()
            right = self.right.movedim(-4, -2).contiguous()
            return diagonal.unsqueeze(-1) * right
        return torch.einsum("...nmsq,...msqb->...nqmb", self.diagonal, self.right)
