"""Covering a kernel matrix with tiles, and only half of it if it is symmetric."""

import itertools
from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Tensor

from torchgpd.functions.memory import Scratch, large_empty
from torchgpd.functions.runtime import has_values, row_tiles, square_tiles


def is_symmetric(x1: Tensor, x2: Tensor) -> bool:
    """Whether both sets of points are the same memory."""
    alike = has_values(x1) and x1.shape == x2.shape and x1.stride() == x2.stride()
    return alike and x1.data_ptr() == x2.data_ptr()


def _patches(matrix: Tensor, mirrored: bool, depth: int) -> Iterable[tuple[slice, slice]]:
    """Tiles that suit work on ``depth`` numbers for each entry."""
    (n, m), batch = matrix.shape[-2:], matrix.shape[:-2].numel() * depth
    if mirrored:
        return itertools.combinations_with_replacement(square_tiles(n, batch, matrix.device), 2)
    return ((rows, slice(None)) for rows in row_tiles(n, batch * m, matrix.device))


def assemble(
    x1: Tensor, x2: Tensor, mirrored: bool, tile: Callable[[slice, slice], Tensor], depth: int = 1
) -> Tensor:
    """The matrix whose entries at some rows and columns are ``tile(rows, columns)``."""
    out = large_empty(x1, *x1.shape[:-1], x2.shape[-2])
    for rows, columns in _patches(out, mirrored, depth):
        out[..., rows, columns] = values = tile(rows, columns)
        if mirrored and rows != columns:
            out[..., columns, rows].mT.copy_(values)
    return out


def folded(
    gradient: Tensor, mirrored: bool, depth: int = 1
) -> Iterator[tuple[slice, slice, Tensor]]:
    """The gradient in tiles; if ``mirrored``, its lower triangle is added onto the upper.

    Hyperparameters cannot tell a pair from its mirror image, though the points can.
    """
    scratch = Scratch(gradient)
    for rows, columns in _patches(gradient, mirrored, depth):
        tile = gradient[..., rows, columns]
        if mirrored and rows != columns:
            tile = torch.add(tile, gradient[..., columns, rows].mT, out=scratch.take(*tile.shape))
        yield rows, columns, tile
