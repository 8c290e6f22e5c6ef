"""Turns a radial term into the arguments of ``programs``, and adds up their partial sums."""

from contextlib import nullcontext
from typing import Any

import torch
import triton
from torch import Tensor

from torchgpd.kernels.backends.fused import programs
from torchgpd.kernels.backends.fused.profiles import profile_table
from torchgpd.kernels.backends.interface import BackendError, Gradients, RadialTerm, Request

# A tile gives each thread few enough entries for its registers in float64: four, or two in the
# backward pass, which holds more for each.
_ROWS = 16
_COLUMNS = 64
_PULLBACK_COLUMNS = 32
_OPTIONS = {"num_warps": 8, "enable_fp_fusion": True}
if torch.version.hip is None:  # Or NVIDIA's assembler spills, to fit more programs at once.
    _OPTIONS["maxnreg"] = 255
# Sums are split among up to this many programs, several for each processor of a large GPU.
_PROGRAMS = 4096
_GROUPS = 64  # Along each side of a matrix, which makes as many.
# Each point set's partial sums may take this share of the gradient matrix's entries. A small matrix
# may have the fixed number instead, or a few programs would do all its work.
_SCRATCH_SHARE = 1 / 16
_SMALL_SCRATCH = 2**20
_MIN_SLOTS = 128  # So that one compilation serves up to 126 inputs.


def is_interpreted() -> bool:
    """Whether Triton's interpreter runs the programs, which it does on any device."""
    return not isinstance(programs.build, triton.JITFunction)


def build(term: RadialTerm, request: Request, onto: Tensor | None = None) -> Tensor:
    *batch, n, _ = term.x1.shape
    m = term.x2.shape[-2]
    shape = *batch, n, request.height, m, request.width
    matrix = _as_matrices(term.x1.new_empty(shape) if onto is None else onto)
    groups = _tiles(n, m * request.width)
    arguments = matrix, *matrix.stride(), *groups, int(onto is not None)
    _launch(programs.build, len(matrix) * groups[0] * groups[1], term, request, *arguments)
    return matrix.view(shape)


def pullback(term: RadialTerm, request: Request, gradient: Tensor, need_points: bool) -> Gradients:
    matrix = _as_matrices(gradient)
    members, _, columns = matrix.shape
    n, d = term.x1.shape[-2:]
    tiles = _tiles(n, columns, _PULLBACK_COLUMNS)
    row_groups, column_groups = (min(count, _GROUPS) for count in tiles)
    if need_points:
        scratch = max(_SMALL_SCRATCH, int(_SCRATCH_SHARE * matrix.numel()))
        row_groups = max(1, min(row_groups, scratch // (members * d * columns)))
        column_groups = max(1, min(column_groups, scratch // (members * d * n)))
    in_theta = matrix.new_empty(members, row_groups * column_groups, d + 2)
    in_x1 = matrix.new_zeros(members, column_groups, d, n) if need_points else in_theta
    in_x2 = matrix.new_zeros(members, row_groups, d, columns) if need_points else in_theta
    arguments = matrix, *matrix.stride(), row_groups, column_groups, in_theta, in_x1, in_x2
    count = members * row_groups * column_groups
    slots = max(_MIN_SLOTS, triton.next_power_of_2(d + 2))
    constants = {"COLUMNS": _PULLBACK_COLUMNS, "POINTS": need_points, "SLOTS": slots}
    _launch(programs.pullback, count, term, request, *arguments, **constants)

    grads = Gradients(term)
    grad_theta = in_theta.sum(1).view(*term.weights.shape[:-1], d + 2)
    grads.weights, grads.amplitude, grad_shape = grad_theta.split([d, 1, 1], -1)
    if term.shape:
        grads.shape = [grad_shape]
    if need_points:
        grads.x1 = in_x1.sum(1).mT.reshape(term.x1.shape)
        by_point = in_x2.unflatten(-1, (-1, request.width))
        grads.x2 = by_point.sum((1, -1)).mT.reshape(term.x2.shape)
    return grads


def matmul(term: RadialTerm, request: Request, vectors: Tensor) -> Tensor:
    *batch, n, _ = term.x1.shape
    m, _, count = vectors.shape[-3:]
    total = term.x1.shape[:-2].numel() * count
    row_groups, column_tiles = _tiles(n, m)
    column_groups = max(1, min(column_tiles, _PROGRAMS // (total * row_groups)))
    products = vectors.new_zeros(*batch, count, column_groups, request.height, n)
    arguments = _dense(vectors.transpose(-3, -1)), count, products, row_groups, column_groups
    _launch(programs.matmul, total * row_groups * column_groups, term, request, *arguments)
    return products.sum(-3).transpose(-3, -1).contiguous()


def _tiles(points: int, columns: int, tile_columns: int = _COLUMNS) -> tuple[int, int]:
    return triton.cdiv(points, _ROWS), triton.cdiv(columns, tile_columns)


def _as_matrices(blocks: Tensor) -> Tensor:
    """``(batch, rows, columns)``, with any strides: a transposed or expanded one is not copied."""
    n, height, m, width = blocks.shape[-4:]
    return blocks.resolve_neg().reshape(-1, n * height, m * width)


def _dense(tensor: Tensor) -> Tensor:
    return tensor.resolve_neg().contiguous()


def _launch(
    kernel: Any, count: int, term: RadialTerm, request: Request, *own: Any, **constants: Any
) -> None:
    """Run ``count`` programs on the arguments that all kernels share, and then their ``own``."""
    assert request.family is not None
    x1, x2 = term.x1, term.x2
    one = torch.ones_like(term.weights[..., :1])
    amplitude = one if term.amplitude is None else term.amplitude
    theta = torch.cat([term.weights, amplitude, *(term.shape or [one])], -1)
    table = profile_table(request.family, x1.device, x1.dtype)
    tensors = _dense(x1.mT), _dense(x2.mT), _dense(theta), table
    sizes = x1.shape[-2], *x2.shape[-2:], request.height, request.width
    constants |= {"KIND": request.family.kind, "SIDES": request.sides}
    constants = {"ROWS": _ROWS, "COLUMNS": _COLUMNS} | _OPTIONS | constants
    # Triton launches on the current device, wherever the tensors are.
    with torch.cuda.device(x1.device) if x1.is_cuda else nullcontext():
        try:
            run(kernel, count, *tensors, *sizes, *own, **constants)
        except Exception as error:  # Its compiler, its assembler and the driver each have theirs.
            raise BackendError(f"{type(error).__name__}: {error}") from error


def run(kernel: Any, count: int, *arguments: Any, **constants: Any) -> None:
    """The one call into Triton."""
    kernel[(count,)](*arguments, **constants)
