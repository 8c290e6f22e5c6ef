"""A kernel's value and first derivatives at each pair of points, and their algebra."""

from dataclasses import dataclass, replace
from functools import reduce

import torch
from torch import Tensor

from torchgpd.kernels.formulas.columns import Columns, rearrange
from torchgpd.kernels.formulas.pulled_back import PulledBack


@dataclass(frozen=True)
class Layout:
    """Which partials follow the value in the rows and in the columns of each pair's block."""

    dims: Columns = ()
    left: bool = False
    right: bool = False

    @classmethod
    def of(cls, row_dims: Columns, column_dims: Columns) -> "Layout":
        """The two sides have the same dimensions, or one of them has none."""
        return cls(row_dims or column_dims, left=bool(row_dims), right=bool(column_dims))

    @property
    def cross(self) -> bool:
        return self.left and self.right

    @property
    def height(self) -> int:
        return 1 + len(self.dims) * self.left

    @property
    def width(self) -> int:
        return 1 + len(self.dims) * self.right


@dataclass(frozen=True)
class Jet:
    """``k``, ``∂k/∂x``, ``∂k/∂x'`` and ``∂²k/∂x∂x'ᵀ = diag(diagonal) + Σ u vᵀ + Σ pulled``.

    The value is ``(..., n, m)``; the others broadcast to ``(..., n, m, d)``, and None means zero.
    Sums and products keep this form, so no step but :meth:`dense` costs ``d²`` a pair.
    """

    value: Tensor
    left: Tensor | None = None
    right: Tensor | None = None
    diagonal: Tensor | None = None
    outer: tuple[tuple[Tensor, Tensor], ...] = ()
    pulled: tuple[PulledBack, ...] = ()

    @property
    def _parts(self) -> tuple[Tensor | None, ...]:
        return self.left, self.right, self.diagonal

    def __add__(self, other: "Jet") -> "Jet":
        value = self.value + other.value
        left, right, diagonal = map(_add, self._parts, other._parts)
        return Jet(
            value, left, right, diagonal, self.outer + other.outer, self.pulled + other.pulled
        )

    def __mul__(self, other: "Jet") -> "Jet":
        total = self._times(other.value) + other._times(self.value)
        crossed = (self.left, other.right), (other.left, self.right)
        mixed = tuple((u, v) for u, v in crossed if u is not None and v is not None)
        return replace(total, value=self.value * other.value, outer=total.outer + mixed)

    def _times(self, factor: Tensor) -> "Jet":
        """The derivatives multiplied by a factor that is held constant."""
        factor = factor.unsqueeze(-1)
        left, right, diagonal = (None if part is None else part * factor for part in self._parts)
        outer = tuple((u * factor, v) for u, v in self.outer)
        pulled = tuple(term.times(factor) for term in self.pulled)
        return Jet(self.value, left, right, diagonal, outer, pulled)

    def relabelled(self, have: Columns, want: Columns) -> "Jet":
        """Turn derivatives in the inputs ``have`` into derivatives in the inputs ``want``."""
        diagonal, outer, pulled = self.diagonal, self.outer, self.pulled
        if len(have) == 1:  # Nothing is off the diagonal, which keeps a product's rank low.
            diagonal, outer, pulled = self._cross_diagonal(), (), ()
        parts = self.left, self.right, diagonal
        left, right, diagonal = (None if p is None else rearrange(p, have, want) for p in parts)
        outer = tuple((rearrange(u, have, want), rearrange(v, have, want)) for u, v in outer)
        pulled = tuple(term.relabelled(have, want) for term in pulled)
        return Jet(self.value, left, right, diagonal, outer, pulled)

    def _cross_diagonal(self) -> Tensor | None:
        terms = [u * v for u, v in self.outer] + [term.block_diagonals() for term in self.pulled]
        return reduce(_add, terms, self.diagonal)

    def _full(self, part: Tensor | None, d: int) -> Tensor:
        shape = (*self.value.shape, d)
        return self.value.new_zeros(shape) if part is None else part.expand(shape)

    def block_diagonals(self, d: int) -> Tensor:
        """The diagonal of each pair's block, ``(..., n, m, d + 1)``."""
        return torch.cat([self.value.unsqueeze(-1), self._full(self._cross_diagonal(), d)], -1)

    def dense(self, layout: Layout) -> Tensor:
        """The blocks in their final order, ``(..., n, height, m, width)``."""
        d = len(layout.dims)
        top = self.value.unsqueeze(-1)
        if layout.right:
            top = torch.cat([top, self._full(self.right, d)], -1)
        if not layout.left:
            return top.unsqueeze(-3)
        lower = self._full(self.left, d).mT.unsqueeze(-1)
        if layout.right:
            lower = torch.cat([lower, self._cross_blocks(d)], -1)
        return torch.cat([top.unsqueeze(-3), lower], -3)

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

    def _cross_blocks(self, d: int) -> Tensor:
        terms = [term.dense() for term in self.pulled]
        if self.diagonal is not None or not terms:
            identity = torch.eye(d, dtype=self.value.dtype, device=self.value.device).unsqueeze(-2)
            terms.append(self._full(self.diagonal, d).unsqueeze(-3) * identity)
        blocks = reduce(torch.add, terms)
        if len(self.outer) == 1:
            ((u, v),) = self.outer
            return torch.addcmul(blocks, u.mT.unsqueeze(-1), v.unsqueeze(-3))
        if self.outer:
            u, v = self._stacked_outer(d)
            blocks = blocks + (u @ v.mT).transpose(-2, -3)
        return blocks

    def _stacked_outer(self, d: int) -> list[Tensor]:
        return [torch.stack([self._full(p, d) for p in side], -1) for side in zip(*self.outer)]

    def contract(self, blocks: Tensor, layout: Layout) -> Tensor:
        """``Σ blocks ∘ self.dense(layout)``, without forming the latter."""
        pairs = blocks.transpose(-2, -3)
        total = (pairs[..., 0, 0] * self.value).sum()
        if self.left is not None:
            total = total + (pairs[..., 1:, 0] * self.left).sum()
        if self.right is not None:
            total = total + (pairs[..., 0, 1:] * self.right).sum()
        if layout.cross and self.diagonal is not None:
            total = total + (pairs[..., 1:, 1:].diagonal(0, -2, -1) * self.diagonal).sum()
        if layout.cross and len(self.outer) == 1:  # Tiny matrix products would be slower.
            u, v = (self._full(side, len(layout.dims)) for side in self.outer[0])
            total = total + (u.mT * (blocks[..., 1:, :, 1:] * v.unsqueeze(-3)).sum(-1)).sum()
        elif layout.cross and self.outer:
            u, v = self._stacked_outer(len(layout.dims))
            total = total + (u * (pairs[..., 1:, 1:] @ v)).sum()
        for term in self.pulled:
            total = total + term.contract(blocks[..., 1:, :, 1:])
        return total

    def matmul(self, vectors: Tensor, layout: Layout) -> Tensor:
        """The product with ``(..., m, width, t)`` vectors, as ``(..., n, height, t)``."""
        d = len(layout.dims)
        values, partials = vectors[..., 0, :], vectors[..., 1:, :]
        top = self.value @ values
        if layout.right:
            top = top + self._full(self.right, d).flatten(-2) @ partials.flatten(-3, -2)
        if not layout.left:
            return top.unsqueeze(-2)
        lower = torch.einsum("...nma,...mt->...nat", self._full(self.left, d), values)
        if layout.right:
            diagonal = self._full(self.diagonal, d)
            lower = lower + torch.einsum("...nma,...mat->...nat", diagonal, partials)
            for u, v in self.outer:
                inner = torch.einsum("...nmb,...mbt->...nmt", self._full(v, d), partials)
                lower = lower + self._full(u, d).mT @ inner
            for term in self.pulled:
                lower = lower + term.matmul(partials)
        return torch.cat([top.unsqueeze(-2), lower], -2)


def _add(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    if first is None or second is None:
        return second if first is None else first
    return first + second
