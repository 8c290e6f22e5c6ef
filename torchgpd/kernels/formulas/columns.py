"""The tensors that a formula reads, and the selection of their columns.

Columns are selected by slices: an index tensor would cost a host-to-device copy at each call.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchgpd.runtime import tensors

Columns = tuple[int, ...]


class Inputs(NamedTuple):
    """Two sets of points ``(..., n, columns)`` and a row ``(..., 1, size)`` of parameters.

    The gradients in these three travel in the same form.
    """

    z1: Tensor
    z2: Tensor
    theta: Tensor

    def tile(self, rows: slice, columns: slice | None = None) -> "Inputs":
        """Views of the points behind these rows and columns of the kernel matrix."""
        z1 = self.z1[..., rows, :]
        return Inputs(z1, self.z2 if columns is None else self.z2[..., columns, :], self.theta)

    def points(self, columns: Columns) -> tuple[Tensor, Tensor]:
        """These coordinates of both sets of points."""
        return take(self.z1, columns), take(self.z2, columns)

    def zeros(self) -> Tensor:
        """A kernel matrix of zeros."""
        if torch.jit.is_tracing():  # A trace would keep its example's batch shape.
            return torch.zeros_like(self.z1[..., :1] + self.z2[..., :1].mT + self.theta[..., :1])
        return self.z1.new_zeros(*tensors.batch_shape(*self), self.z1.shape[-2], self.z2.shape[-2])


def take(x: Tensor, columns: Columns) -> Tensor:
    """``x[..., columns]``."""
    start = columns[0] if columns else 0
    if columns == tuple(range(start, start + len(columns))):
        return x if len(columns) == x.shape[-1] else x[..., start : start + len(columns)]
    return torch.stack([x[..., column] for column in columns], -1)


def rearrange(x: Tensor, have: Columns, want: Columns) -> Tensor:
    """Reorder a last axis labelled ``have`` as ``want``, with zeros for the labels it lacks."""
    if have == want:
        return x
    if not want:
        return x[..., :0]
    zero = torch.zeros_like(x[..., 0])
    return torch.stack([x[..., have.index(c)] if c in have else zero for c in want], -1)


def differences(x1: Tensor, x2: Tensor) -> Tensor:
    """All pairwise differences, ``(..., n, m, d)``."""
    return x1.unsqueeze(-2) - x2.unsqueeze(-3)
