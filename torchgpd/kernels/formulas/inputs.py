"""The tensors that a formula reads, and the layout of the blocks that it gives.

Columns are selected by slices: an index tensor would cost a host-to-device copy at each call.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchgpd.runtime import tensors

Columns = tuple[int, ...]


class Inputs(NamedTuple):
    """Two sets of points and a row of parameters; or the gradients in those three.

    A point's columns are its inputs, and then any features that were computed from them.
    """

    z1: Tensor  # (..., n, columns)
    z2: Tensor  # (..., m, columns)
    theta: Tensor  # (..., 1, size)

    def tile(self, rows: slice, columns: slice | None = None) -> "Inputs":
        """Views of the points behind these rows and columns of the kernel matrix."""
        z1 = self.z1[..., rows, :]
        z2 = self.z2 if columns is None else self.z2[..., columns, :]
        return Inputs(z1, z2, self.theta)

    def points(self, columns: Columns) -> tuple[Tensor, Tensor]:
        """These coordinates of both sets of points."""
        return take(self.z1, columns), take(self.z2, columns)

    def differences(self, columns: Columns) -> Tensor:
        """All pairwise differences in these coordinates, ``(..., n, m, d)``."""
        return differences(*self.points(columns))

    def zeros(self) -> Tensor:
        """A kernel matrix of zeros, ``(..., n, m)``."""
        if torch.jit.is_tracing():  # A trace would keep its example's batch shape.
            return torch.zeros_like(self.z1[..., :1] + self.z2[..., :1].mT + self.theta[..., :1])
        return self.z1.new_zeros(*tensors.batch_shape(*self), self.z1.shape[-2], self.z2.shape[-2])

    def zero_gradients(self) -> "Inputs":
        return Inputs(*map(torch.zeros_like, self))


@dataclass(frozen=True)
class Layout:
    """The ``height × width`` block of covariances that each pair of points has.

    Its first row and column are the value's. The partials in the inputs ``dims`` follow in the
    rows if ``left``, and in the columns if ``right``.
    """

    dims: Columns = ()
    left: bool = False
    right: bool = False

    @classmethod
    def of(cls, row_dims: Columns, column_dims: Columns) -> "Layout":
        """The two sides have the same dimensions, or one of them has none."""
        return cls(row_dims or column_dims, left=bool(row_dims), right=bool(column_dims))

    @property
    def cross(self) -> bool:
        """Whether the block has covariances between two partials."""
        return self.left and self.right

    @property
    def height(self) -> int:
        return 1 + len(self.dims) if self.left else 1

    @property
    def width(self) -> int:
        return 1 + len(self.dims) if self.right else 1


def take(x: Tensor, columns: Columns) -> Tensor:
    """``x[..., columns]``; a view, if they are consecutive."""
    start = columns[0] if columns else 0
    stop = start + len(columns)
    if columns != tuple(range(start, stop)):
        return torch.stack([x[..., column] for column in columns], -1)
    return x if len(columns) == x.shape[-1] else x[..., start:stop]


def take_slot(theta: Tensor, slot: slice) -> Tensor:
    """``theta[..., slot]``; the tensor itself, if that is all of it."""
    return take(theta, tuple(range(slot.start, slot.stop)))


def rearrange(x: Tensor, have: Columns, want: Columns) -> Tensor:
    """Reorder a last axis labelled ``have`` as ``want``, with zeros for the labels it lacks."""
    if have == want:
        return x
    if not want:
        return x[..., :0]
    zero = torch.zeros_like(x[..., 0])
    parts = [x[..., have.index(label)] if label in have else zero for label in want]
    return torch.stack(parts, -1)


def differences(x1: Tensor, x2: Tensor) -> Tensor:
    """All pairwise differences, ``(..., n, m, d)``."""
    return x1.unsqueeze(-2) - x2.unsqueeze(-3)
