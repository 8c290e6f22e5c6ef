"""Covering a kernel matrix with tiles, and only half of it if it is symmetric."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Tensor

from torchgpd.runtime.memory import Scratch, large_empty
from torchgpd.runtime.torch_private import has_values

# The entries of a CPU tile, which should stay in cache with its temporaries.
CPU_TILE = 2**17
# The most entries of a GPU tile, which bounds the memory of its temporaries.
ACCELERATOR_TILE = 2**24
# The fewest, as a GPU needs enough work for each launch.
LEAST_ACCELERATOR_TILE = 2**19
# A tile has a dozen temporaries, which together should weigh less than the whole result.
_LEAST_TILES = 16
# A square tile's side is a multiple of this, so that its rows fill whole vector registers.
_SIDE_MULTIPLE = 8


def _accelerator_tile(total: int) -> int:
    return min(ACCELERATOR_TILE, max(LEAST_ACCELERATOR_TILE, total // _LEAST_TILES))


def row_tiles(rows: int, row_size: int, device: torch.device, stretch: int = 1) -> Iterator[slice]:
    """Split ``rows`` rows of ``row_size`` elements into tiles that suit the device.

    On a CPU, the tiles are ``stretch`` times the usual size.
    """
    budget = CPU_TILE * stretch if device.type == "cpu" else _accelerator_tile(rows * row_size)
    step = max(1, math.ceil(budget / max(1, row_size)))
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


def square_tiles(size: int, batch: int, device: torch.device) -> list[slice]:
    """The sides of square tiles that suit the device, on a batch of ``size × size`` matrices."""
    budget = 2 * CPU_TILE if device.type == "cpu" else _accelerator_tile(batch * size**2)
    side = math.isqrt(budget // max(1, batch))
    side = max(_SIDE_MULTIPLE, side - side % _SIDE_MULTIPLE)
    return [slice(start, start + side) for start in range(0, size, side)]


def is_symmetric(x1: Tensor, x2: Tensor) -> bool:
    """Whether both sets of points are the same memory."""
    alike = has_values(x1) and x1.shape == x2.shape and x1.stride() == x2.stride()
    return alike and x1.data_ptr() == x2.data_ptr()


def _cover(matrix: Tensor, symmetric: bool, depth: int) -> Iterable[tuple[slice, slice]]:
    """Tiles that suit work on ``depth`` numbers an entry; if ``symmetric``, the upper ones only."""
    n, m = matrix.shape[-2:]
    batch = matrix.shape[:-2].numel() * depth
    if symmetric:
        return itertools.combinations_with_replacement(square_tiles(n, batch, matrix.device), 2)
    return ((rows, slice(None)) for rows in row_tiles(n, batch * m, matrix.device))


def assemble(
    x1: Tensor, x2: Tensor, symmetric: bool, tile: Callable[[slice, slice], Tensor], depth: int = 1
) -> Tensor:
    """The ``(..., n, m)`` matrix for these points, from its pieces ``tile(rows, columns)``."""
    out = large_empty(x1, *x1.shape[:-1], x2.shape[-2])
    for rows, columns in _cover(out, symmetric, depth):
        values = tile(rows, columns)
        out[..., rows, columns] = values
        if symmetric and rows != columns:
            out[..., columns, rows].mT.copy_(values)
    return out


def folded(
    gradient: Tensor, symmetric: bool, depth: int = 1
) -> Iterator[tuple[slice, slice, Tensor]]:
    """The gradient in tiles; if ``symmetric``, its lower triangle is added onto the upper.

    Hyperparameters cannot tell a pair from its mirror image, though the points can.
    """
    scratch = Scratch(gradient)
    for rows, columns in _cover(gradient, symmetric, depth):
        tile = gradient[..., rows, columns]
        if symmetric and rows != columns:
            tile = torch.add(tile, gradient[..., columns, rows].mT, out=scratch.take(*tile.shape))
        yield rows, columns, tile
