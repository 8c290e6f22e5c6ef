"""The CPU back end: loops that Numba compiles when they are first needed.

This module turns tensors into arrays, ``pairs`` shares the rows among threads, and ``loops`` does
the work. ``algebra`` holds the likelihood's linear algebra, for a fit that stays in compiled code.
``caching`` compiles both, and keeps the result on disk.
"""

import warnings
from collections.abc import Iterator
from functools import cache

import numpy as np
from torch import Tensor

from torchgpd.kernels.backends.compiled.pairs import (
    ALL,
    AMPLITUDE,
    LOWER,
    MIRRORED,
    SHAPE,
    Pairs,
    as_contiguous,
    load,
)
from torchgpd.kernels.backends.interface import (
    GAUSSIAN,
    MATERN,
    ORDERS,
    RATIONAL,
    Family,
    Gradients,
    RadialTerm,
    Request,
)
from torchgpd.runtime import as_array, is_symmetric, large_empty
from torchgpd.runtime.lapack import SWITCH, is_host_readable, is_switched_off


def can_read(*tensors: Tensor) -> bool:
    """Whether the loops may take these tensors' memory, unseen by PyTorch."""
    return is_host_readable(*tensors) and _numba_works()


@cache
def _numba_works() -> bool:
    try:
        load("loops").check()
        load("algebra")
    except Exception as error:  # Whatever is wrong with Numba, the torch path still works.
        message = (
            f"torchgpd's compiled loops cannot be loaded ({type(error).__name__}: {error}), so it "
            f"will be slower. Reinstall numba, or set {SWITCH}=0 to do without."
        )
        warnings.warn(message, stacklevel=1)
        return False
    return True


def build(term: RadialTerm, request: Request) -> Tensor:
    rows = term.x1.shape[:-1]
    out = large_empty(term.x1, *rows, request.height, term.x2.shape[-2], request.width)
    matrices = out.numpy()
    visited = MIRRORED if _can_mirror(request) else ALL
    for index, pairs, theta in _batch_members(term, request):
        write = pairs.write_task(theta, matrices[index], visited)
        write()
    return out


def pullback(term: RadialTerm, request: Request, gradient: Tensor, need_points: bool) -> Gradients:
    grads = Gradients(term)
    matrices = gradient.numpy(force=True)
    visited = MIRRORED if _can_mirror(request) and not need_points else ALL
    for index, pairs, theta in _batch_members(term, request):
        matrix = as_contiguous(matrices[index])
        totals = pairs.totals(len(theta), matrix, visited)[:, : len(theta)]
        if need_points:
            grad_x1, grad_x2 = pairs.pull_back_to_points(theta, matrix, totals)
            grads.x1.numpy()[index] = grad_x1
            grads.x2.numpy()[index] = grad_x2
        else:
            pull_back = pairs.pullback_task(theta, matrix, visited, totals)
            pull_back()
        grad_theta = totals.sum(0)
        grads.weights.numpy()[index] = grad_theta[:AMPLITUDE]
        grads.amplitude.numpy()[index] = grad_theta[AMPLITUDE]
        if term.shape:
            grads.shape[0].numpy()[index] = grad_theta[SHAPE]
    return grads


def matmul(term: RadialTerm, request: Request, vectors: Tensor) -> Tensor:
    out = vectors.new_empty(*term.x1.shape[:-1], request.height, vectors.shape[-1])
    products = out.numpy()
    arrays = as_array(vectors.resolve_neg())
    for index, pairs, theta in _batch_members(term, request):
        products[index] = pairs.matmul(theta, arrays[index], request.height)
    return out


def _can_mirror(request: Request) -> bool:
    """Whether to visit one triangle alone. With partials, there is no gain in that."""
    z1, z2, _ = request.inputs
    return request.values_only and is_symmetric(z1, z2)


def _batch_members(term: RadialTerm, request: Request) -> Iterator[tuple[tuple, Pairs, np.ndarray]]:
    """Each member of the batch: its index, its points and its ``theta``."""
    assert request.family is not None
    x1 = as_array(term.x1)
    x2 = as_array(term.x2)
    *batch, _, d = x1.shape
    theta = np.ones((*batch, 1, d + 2))
    theta[..., :AMPLITUDE] = as_array(term.weights)
    if term.amplitude is not None:
        theta[..., AMPLITUDE] = as_array(term.amplitude)[..., 0]
    if term.shape:
        theta[..., SHAPE] = as_array(term.shape[0])[..., 0]
    for index in np.ndindex(*batch):
        yield index, Pairs(request.family, x1[index], x2[index]), theta[index][0]
