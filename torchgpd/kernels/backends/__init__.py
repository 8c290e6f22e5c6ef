"""The fast ways to evaluate a radial kernel, and the choice among them.

A back end is a module with the three functions of :class:`Backend`: ``fused`` runs Triton's kernels
on a GPU, ``compiled`` runs Numba's loops on a CPU, and ``tiled`` runs PyTorch on any device. Where
the choice is None, the formula falls back on the general code that all kernels share. Each back end
is tested equal to that code.
"""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

from torch import Tensor

from torchgpd.kernels.backends import compiled, fused, tiled
from torchgpd.kernels.backends.interface import (
    Backend,
    BackendError,
    Request,
    needs_plain_operations,
)
from torchgpd.runtime import is_tracked

# With fewer entries in each matrix, calling the compiled loops costs more than they save.
MIN_COMPILED_ENTRIES = 2**10
# With more vectors, matrix products beat the compiled loop.
MAX_COMPILED_VECTORS = 16

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def with_fallback(work: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For work that chooses a back end: if that one fails, it chooses again."""

    @wraps(work)
    def attempt(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        try:
            return work(*args, **kwargs)
        except BackendError:
            return work(*args, **kwargs)

    return attempt


def is_fused(request: Request, *others: Tensor) -> bool:
    """Whether Triton's kernels take this matrix. At any size, they spare a GPU many launches."""
    return request.family is not None and fused.can_run(*request.inputs, *others)


def is_compiled(request: Request) -> bool:
    """Whether compiled code builds this matrix, and takes any backward pass that may follow."""
    return is_fused(request) or _suits_loops(request)


def prefers_arrays(x: Tensor) -> bool:
    """Whether a whole job on these points may run in the compiled loops, outside PyTorch."""
    return not fused.can_run(x) and compiled.can_read(x)


def _suits_loops(request: Request) -> bool:
    """Whether the compiled loops can build this matrix, and it is large enough for them."""
    if request.family is None or request.entries < MIN_COMPILED_ENTRIES:
        return False
    return compiled.can_read(*request.inputs)


def for_matrix(request: Request) -> Backend | None:
    """The back end that builds this matrix, and takes its backward pass."""
    if is_fused(request):
        return fused
    if _suits_loops(request):
        return compiled
    if request.values_only or request.all_partials:
        return tiled
    return None


def for_matmul(request: Request, vectors: Tensor) -> Backend | None:
    few_vectors = vectors.shape[-1] <= MAX_COMPILED_VECTORS
    if few_vectors and not is_tracked(*request.inputs, vectors):
        if is_fused(request, vectors):
            return fused
        if _suits_loops(request):
            return compiled
    if request.all_partials and not needs_plain_operations():
        return tiled
    return None
