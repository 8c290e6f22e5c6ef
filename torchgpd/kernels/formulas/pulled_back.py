"""The part ``Σ Jᵀ diag(c) J'`` of a mapped kernel's cross block, in factors."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgpd.kernels.formulas.columns import Columns, rearrange


@dataclass(frozen=True)
class PulledBack:
    """A diagonal in ``p`` features, seen from ``d`` inputs through the points' Jacobians.

    ``diagonal`` is ``(..., n, m, s, p)``, ``left`` is ``(..., n, p, d)`` and ``right`` is
    ``(..., m, s, p, d)``. The ``s`` terms share ``left``, so they are summed before it is applied.
    """

    diagonal: Tensor
    left: Tensor
    right: Tensor

    def times(self, factor: Tensor) -> "PulledBack":
        """``factor`` is ``(..., n, m, 1)``."""
        return replace(self, diagonal=self.diagonal * factor.unsqueeze(-1))

    def relabelled(self, have: Columns, want: Columns) -> "PulledBack":
        left, right = rearrange(self.left, have, want), rearrange(self.right, have, want)
        return PulledBack(self.diagonal, left, right)

    def through(self, left: Tensor, right: Tensor) -> "PulledBack":
        """The same, seen through a further pair of ``(..., n or m, d, inputs)`` Jacobians."""
        return PulledBack(self.diagonal, self.left @ left, self.right @ right.unsqueeze(-3))

    def _right_factor(self) -> Tensor:
        """``Σ diag(c) J'``, as ``(..., n, p, m, d)``."""
        if self.right.shape[-3] == 1:
            # The product inherits its factors' memory order, and would have to be copied.
            diagonal, right = self.diagonal[..., 0, :].mT, self.right.movedim(-4, -2)
            return diagonal.contiguous().unsqueeze(-1) * right.contiguous()
        return torch.einsum("...nmsq,...msqb->...nqmb", self.diagonal, self.right)

    def dense(self) -> Tensor:
        """``(..., n, d, m, d)``."""
        factor = self._right_factor()
        return (self.left.mT @ factor.flatten(-2)).unflatten(-1, factor.shape[-2:])

    def block_diagonals(self) -> Tensor:
        """``(..., n, m, d)``."""
        return (self.left.unsqueeze(-2) * self._right_factor()).sum(-3)

    def contract(self, blocks: Tensor) -> Tensor:
        """``Σ blocks ∘ self.dense()``."""
        seen = (self.left @ blocks.flatten(-2)).unflatten(-1, blocks.shape[-2:])
        if self.right.shape[-3] == 1:
            weights = seen.mul(self.right.movedim(-4, -2).contiguous()).sum(-1).mT.unsqueeze(-2)
        else:
            weights = torch.einsum("...nqmb,...msqb->...nmsq", seen, self.right)
        return (self.diagonal * weights).sum()

    def matmul(self, partials: Tensor) -> Tensor:
        """The product with ``(..., m, d, t)`` vectors, as ``(..., n, d, t)``."""
        pushed = self.right @ partials.unsqueeze(-3)
        return self.left.mT @ torch.einsum("...nmsq,...msqt->...nqt", self.diagonal, pushed)
