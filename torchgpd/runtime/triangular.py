"""Factorising, solving with and inverting positive definite matrices."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

from torchgpd.runtime import lapack
from torchgpd.runtime.memory import large_empty
from torchgpd.runtime.messages import InfeasibleError
from torchgpd.runtime.precision import full_precision
from torchgpd.runtime.tensors import is_tracked
from torchgpd.runtime.torch_private import has_values

# The rows that the inverse takes at a time: enough for its matrix products to run at full speed.
_BLOCK = 192
# On fewer rows, going through SciPy is not worth the call.
_MIN_SCIPY_ROWS = 192
# The nugget is rows × eps^0.8, so the condition number stays below about eps^-0.8.
_NUGGET_EXPONENT = 0.8
# Every matrix up to this size has the same nugget.
_MIN_NUGGET_ROWS = 32

_NOT_DEFINITE = (
    "The covariance matrix is not positive definite. Allow noise, or set a larger nugget."
)
_DEFERRED_FAILURES: ContextVar[list[Tensor] | None] = ContextVar("failures", default=None)


def safe_nugget(rows: int, dtype: torch.dtype) -> float:
    """A relative nugget that bounds the condition number whatever the spacing of the points.

    The bound leaves the likelihood enough digits to be optimised. The size is rounded up to a power
    of two, so that a few more rows seldom change the nugget.
    """
    rounded_rows = max(_MIN_NUGGET_ROWS, 2 ** (rows - 1).bit_length())
    return rounded_rows * torch.finfo(dtype).eps ** _NUGGET_EXPONENT


def cholesky(matrix: Tensor, added: Tensor) -> Tensor:
    """The lower factor of ``matrix + diag(added)``.

    Its rounding errors do not depend on a diagonal scaling, so none is applied.
    """
    if is_tracked(matrix, added):
        root, info = torch.linalg.cholesky_ex(matrix + added.diag_embed())
    else:
        # One copy, in Fortran's order, is factorised in place.
        root = large_empty(matrix, *added.shape, added.shape[-1]).copy_(matrix).mT
        root.diagonal(0, -2, -1).add_(added)
        info = matrix.new_empty(added.shape[:-1], dtype=torch.int32)
        members = root.view(-1, *root.shape[-2:]) if root.numel() else [root]
        if _scipy_is_faster(members[0]):
            info.fill_(not all(lapack.factorise(each.detach().numpy()) for each in members))
        else:
            torch.linalg.cholesky_ex(root, out=(root, info))
    deferred = _DEFERRED_FAILURES.get()
    if deferred is not None and not info.is_cpu:
        deferred.append(info.any())
    elif has_values(info) and info.any():
        raise InfeasibleError(failure(matrix.diagonal(0, -2, -1) + added))
    return root


@contextmanager
def failures_deferred() -> Iterator[None]:
    """Inside, :func:`cholesky` does not wait for a GPU. One wait at the end checks them all."""
    failures: list[Tensor] = []
    token = _DEFERRED_FAILURES.set(failures)
    try:
        yield
    finally:
        _DEFERRED_FAILURES.reset(token)
    if failures and torch.stack(failures).any():
        raise InfeasibleError(_NOT_DEFINITE)


def _scipy_is_faster(matrix: Tensor) -> bool:
    """With more threads, its pool and PyTorch's would take the cores from each other."""
    large = matrix.ndim == 2 and len(matrix) >= _MIN_SCIPY_ROWS and matrix.dtype == torch.float64
    return large and torch.get_num_threads() == 1 and lapack.is_host_readable(matrix)


def failure(diagonal: Tensor) -> str:
    """Why a matrix with this diagonal could not be factorised."""
    if not diagonal.isfinite().all():
        return "The covariance matrix is not finite at these hyperparameters."
    if (diagonal == 0).any():
        return (
            "The kernel gives an observation no variance, as for a partial in an input that it "
            "ignores. Leave that observation out (NaN), or allow noise."
        )
    return _NOT_DEFINITE


def whiten(root: Tensor, rows: Tensor) -> Tensor:
    """``rows L⁻ᵀ``. Batch dimensions that ``L`` lacks become rows, so that it is not copied."""
    extra = rows.ndim - root.ndim
    if extra <= 0:
        return torch.linalg.solve_triangular(root.mT, rows, upper=True, left=False)
    stacked = rows.flatten(0, extra - 1).movedim(0, -3)  # (..., extra members, rows, n)
    solved = whiten(root, stacked.flatten(-3, -2)).unflatten(-2, stacked.shape[-3:-1])
    return solved.movedim(-3, 0).unflatten(0, rows.shape[:extra])


@full_precision
def inverse(root: Tensor, overwrite: bool = False) -> Tensor:
    """``(L Lᵀ)⁻¹``, in the memory of ``L`` if ``overwrite`` allows."""
    size = root.shape[-1]
    if is_tracked(root):
        return torch.cholesky_solve(torch.eye(size, dtype=root.dtype, device=root.device), root)
    if _scipy_is_faster(root):
        out = root.mT
        if not (overwrite and out.is_contiguous()):
            out = out.clone(memory_format=torch.contiguous_format)
        lapack.invert(out.detach().numpy().T)
        return out
    if root.ndim > 2 or size <= 2 * _BLOCK:
        return _small_inverse(root)
    out = root.mT if overwrite else large_empty(root, size, size).copy_(root.mT)
    _invert_by_blocks(out)
    return out


def _invert_by_blocks(out: Tensor) -> None:
    """``Lᵀ`` becomes ``(L Lᵀ)⁻¹``, from the last block of rows to the first.

    Takahashi's recurrence needs no second matrix, and on a CPU is twice as fast as MKL's
    routine: nearly all of it is one large matrix product for each block of rows.
    """
    size = len(out)
    for start in reversed(range(0, size, _BLOCK)):
        block = slice(start, start + _BLOCK)
        rest = slice(start + _BLOCK, size)
        corner = _small_inverse(out[block, block].mT)
        if rest.start < size:
            step = torch.linalg.solve_triangular(out[block, block], out[block, rest], upper=True)
            edge = out[block, rest].addmm_(step, out[rest, rest], beta=0, alpha=-1)
            out[rest, block] = edge.mT
            corner.addmm_(edge, step.mT, alpha=-1)
        out[block, block] = (corner + corner.mT) / 2


def _small_inverse(root: Tensor) -> Tensor:
    if root.is_cpu:
        return torch.cholesky_inverse(root).mT
    # That routine would make the host wait for its error code.
    identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
    inverse_root = torch.linalg.solve_triangular(root, identity, upper=False)
    return inverse_root.mT @ inverse_root
