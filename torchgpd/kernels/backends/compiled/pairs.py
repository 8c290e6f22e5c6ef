"""The compiled loops on whole arrays, with the rows shared among threads in stripes.

The loops release the GIL. The threads sleep when idle, so they take no time from PyTorch's own.
"""

import importlib
import itertools
import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cache, partial
from types import ModuleType

import numpy as np
import torch
from numpy import ndarray as Array

from torchgpd.kernels.backends.interface import Family

Task = Callable[[], None]

# Which pairs a loop visits.
ALL = 0
LOWER = 1  # The lower triangle alone.
MIRRORED = 2  # The lower triangle, which also stands for its mirror image.

# A loop's theta holds the d weights, and then these two.
AMPLITUDE = -2
SHAPE = -1

# Points are padded to a multiple of this, as a vectorised loop is slow to end anywhere else.
LANES = 16
# A smaller stripe is not worth handing to another thread.
_MIN_STRIPE_ENTRIES = 2**16
# Each stripe has totals of its own. Their number ignores the threads', so a sum never varies.
_MAX_STRIPES = 64
# It stands for an array that is not wanted; None would make Numba compile a second loop.
_EMPTY = np.zeros((0, 0))


@cache
def load(name: str) -> ModuleType:
    """A module of loops. It is imported late, as Numba takes a moment to load, and may fail to."""
    return importlib.import_module(f"torchgpd.kernels.backends.compiled.{name}")


def as_contiguous(array: Array) -> Array:
    """C-contiguous and writeable, as Numba would compile a loop anew for any other kind."""
    return np.require(array, requirements=["C", "W"])


class Pairs:
    """A radial profile on two sets of float64 points, ``(n, d)`` and ``(m, d)``.

    A matrix is C-contiguous ``(n, height, m, width)``, and ``pairs`` is ALL, LOWER or MIRRORED.
    Work that is returned as a function can be done again, after the arrays' contents have changed.
    """

    def __init__(self, family: Family, x1: Array, x2: Array) -> None:
        self.table = family.table
        self.loops = load("loops")
        self.x1 = as_contiguous(x1)
        self.m, d = x2.shape
        # Transposed, and padded with copies of the last point.
        self.x2 = np.empty((d, math.ceil(self.m / LANES) * LANES))
        self.x2[:, : self.m] = x2.T
        self.x2[:, self.m :] = x2[-1:].T
        self.slopes = _EMPTY

    def keep_slopes(self) -> None:
        """On values alone, let each write store ``f'`` for the next pullback.

        That pullback then gives the gradient in the weights only.
        """
        self.slopes = np.empty((len(self.x1), self.m))

    def write_task(self, theta: Array, out: Array, pairs: int) -> Task:
        """A function that writes the covariance into ``out``."""
        loop = self._bind(self.loops.values, self.loops.joint, theta, out, pairs)
        stripes = self._stripes(_block_size(out), pairs)
        return _in_parallel([partial(loop, *stripe) for stripe in stripes])

    def totals(self, size: int, matrix: Array, pairs: int) -> Array:
        """A row of zeros for each stripe, padded so that no two threads share a cache line."""
        stripes = self._stripes(_block_size(matrix), pairs)
        return np.zeros((len(stripes), size + LANES))

    def pullback_task(self, theta: Array, gradient: Array, pairs: int, totals: Array) -> Task:
        """A function that adds the gradient in ``theta`` to the rows of ``totals``."""
        loop = self._bind_pullback(theta, gradient, pairs)
        stripes = self._stripes(_block_size(gradient), pairs)
        tasks = [
            partial(loop, total, _EMPTY, _EMPTY, *stripe) for total, stripe in zip(totals, stripes)
        ]
        return _in_parallel(tasks)

    def pull_back_to_points(
        self, theta: Array, gradient: Array, totals: Array
    ) -> tuple[Array, Array]:
        """Add to ``totals`` now, from all pairs, and return the gradients in ``x1`` and ``x2``."""
        loop = self._bind_pullback(theta, gradient, ALL)
        stripes = self._stripes(_block_size(gradient), ALL)
        grad_x1 = np.zeros_like(self.x1)
        grad_x2_by_stripe = np.zeros((len(stripes), *self.x2.shape))
        tasks = [
            partial(loop, total, grad_x1, grad_x2, *stripe)
            for total, grad_x2, stripe in zip(totals, grad_x2_by_stripe, stripes)
        ]
        _in_parallel(tasks)()
        return grad_x1, grad_x2_by_stripe.sum(0)[:, : self.m].T

    def matmul(self, theta: Array, vectors: Array, height: int) -> Array:
        """The ``(n, height, t)`` product with ``(m, width, t)`` vectors."""
        t = vectors.shape[2]
        transposed = as_contiguous(vectors.T)
        out = np.zeros((len(self.x1), height, t))
        loop = partial(self.loops.matmul, self.table, theta, self.x1, self.x2, transposed, out)
        _in_parallel([partial(loop, *stripe) for stripe in self._stripes(t, ALL)])()
        return out

    def _stripes(self, per_pair: int, pairs: int) -> list[tuple[int, int]]:
        """The start and stop of runs of rows with about equal work."""
        n = len(self.x1)
        entries = n * self.m * per_pair
        exponent = 1.0
        if pairs != ALL:  # In a triangle, the work up to a row grows as its square.
            entries //= 2
            exponent = 0.5
        count = min(n, _MAX_STRIPES, entries // _MIN_STRIPE_ENTRIES)
        starts = {round(n * (stripe / count) ** exponent) for stripe in range(count)}
        return list(itertools.pairwise(sorted(starts | {0, n})))

    def _bind(
        self, on_values: Callable, on_blocks: Callable, theta: Array, matrix: Array, pairs: int
    ) -> Callable:
        """Whichever of the two loops suits the matrix, with its first arguments filled in."""
        kernel = self.table, theta, self.x1, self.x2
        if _block_size(matrix) > 1:
            return partial(on_blocks, *kernel, matrix, pairs)
        return partial(on_values, *kernel, matrix[:, 0, :, 0], pairs, self.slopes)

    def _bind_pullback(self, theta: Array, gradient: Array, pairs: int) -> Callable:
        loops = self.loops
        _, height, _, width = gradient.shape
        on_blocks = loops.joint_pullback if height == width else loops.one_sided_pullback
        return self._bind(loops.values_pullback, on_blocks, theta, gradient, pairs)


def _block_size(matrix: Array) -> int:
    return matrix.shape[1] * matrix.shape[3]


def _in_parallel(tasks: Sequence[Task]) -> Task:
    """A function that does all the tasks, on as many threads as PyTorch may use."""
    return tasks[0] if len(tasks) == 1 else partial(_run_on_threads, tasks)


def _run_on_threads(tasks: Sequence[Task]) -> None:
    """Each thread, the caller's too, takes the next task until none is left."""
    waiting = list(tasks)

    def work() -> None:
        while True:
            try:
                task = waiting.pop()
            except IndexError:
                return
            task()

    futures = []
    try:
        with suppress(RuntimeError):  # No thread can start while the interpreter shuts down.
            for _ in range(min(torch.get_num_threads(), len(tasks)) - 1):
                futures.append(_thread_pool(os.getpid()).submit(work))
        work()
    finally:  # After an interrupt too, no thread may go on writing.
        waiting.clear()
        started = [future for future in futures if not future.cancel()]
        wait(started)
    for future in started:
        future.result()


@cache
def _thread_pool(process: int) -> ThreadPoolExecutor:
    """One for each ``process``, as a fork has none of its parent's threads."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchgpd")
