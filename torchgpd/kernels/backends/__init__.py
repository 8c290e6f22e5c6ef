"""The fast ways to evaluate a radial kernel, and the choice among them.

A back end is a module with the three functions of :class:`Backend`: ``compiled`` runs Numba's loops
on a CPU, and ``tiled`` runs PyTorch on any device. Where the choice is None, the formula falls back
on the general code that all kernels share. Each back end is tested equal to that code.
"""

from torch import Tensor

from torchgpd.kernels.backends import compiled, tiled
from torchgpd.kernels.backends.interface import Backend, Request, needs_plain_operations
from torchgpd.runtime import is_tracked

# With fewer entries in each matrix, calling the compiled loops costs more than they save.
MIN_COMPILED_ENTRIES = 2**10
# With more vectors, matrix products beat the compiled loop.
MAX_COMPILED_VECTORS = 16


def is_compiled(request: Request) -> bool:
    """Whether the compiled loops can build this matrix, and it is large enough for them."""
    if request.family is None or request.entries < MIN_COMPILED_ENTRIES:
        return False
    return compiled.can_read(*request.inputs)


def for_build(request: Request) -> Backend | None:
    if is_compiled(request):
        return compiled
    if request.values_only or request.all_partials:
        return tiled
    return None


def for_pullback(request: Request) -> Backend | None:
    if request.height == request.width and is_compiled(request):
        return compiled
    if request.values_only or request.all_partials:
        return tiled
    return None


def for_matmul(request: Request, vectors: Tensor) -> Backend | None:
    few_vectors = vectors.shape[-1] <= MAX_COMPILED_VECTORS
    if few_vectors and not is_tracked(*request.inputs, vectors) and is_compiled(request):
        return compiled
    if request.all_partials and not needs_plain_operations():
        return tiled
    return None
