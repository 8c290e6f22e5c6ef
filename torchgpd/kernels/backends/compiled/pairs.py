"""The compiled loops on whole arrays, split among threads."""

import importlib
import itertools
from collections.abc import Callable
from functools import cache, partial
from types import ModuleType

import numpy as np
from numpy import ndarray as Array

from torchgpd.kernels.backends.compiled.family import ALL, LANES, Family
from torchgpd.kernels.backends.compiled.threads import together

# The stripes depend on the sizes alone, so a sum is the same on any number of threads.
_ENTRIES_IN_A_STRIPE, _MOST_STRIPES = 2**16, 64
_NOTHING = np.zeros((0, 0))


@cache
def load(name: str) -> ModuleType:
    """A module of loops. It is imported late, as Numba takes a moment to load, and may fail to."""
    return importlib.import_module(f"torchgpd.kernels.backends.compiled.{name}")


class Pairs:
    """A radial profile on two sets of float64 points, ``(n, d)`` and ``(m, d)``.

    ``theta`` is as in ``loops``. A matrix is C-contiguous ``(n, height, m, width)``. Work that is
    returned as a function can be done again, after the arrays' contents have changed.
    """

    def __init__(self, family: Family, x1: Array, x2: Array) -> None:
        self.table, self.loops = family.table, load("loops")
        self.x1, self.m = np.require(x1, requirements=["C", "W"]), len(x2)
        self.x2 = np.empty((x2.shape[1], -(-self.m // LANES) * LANES))
        self.x2[:, : self.m], self.x2[:, self.m :] = x2.T, x2[-1:].T
        self.slopes = _NOTHING

    def keep_slopes(self) -> None:
        """On values alone, let a pullback use the last write's, and give the weights' part only."""
        self.slopes = np.empty((len(self.x1), self.m))

    def _stripes(self, per_pair: int, pairs: int) -> list[tuple[int, int]]:
        """Runs of rows with about equal work."""
        n, power = len(self.x1), 1 if pairs == ALL else 2
        count = min(n, _MOST_STRIPES, n * self.m * per_pair // power // _ENTRIES_IN_A_STRIPE)
        ends = {round(n * (part / count) ** (1 / power)) for part in range(count)}
        return list(itertools.pairwise(sorted(ends | {0, n})))

    def _bound(self, loop: str, theta: Array, matrix: Array, pairs: int) -> tuple[Callable, list]:
        """The loop of this name for the matrix, with its first arguments, and the stripes."""
        per_pair, given = matrix.shape[1] * matrix.shape[3], (self.table, theta, self.x1, self.x2)
        if per_pair > 1:
            bound = partial(getattr(self.loops, f"joint{loop}"), *given, matrix, pairs)
        else:
            plain = getattr(self.loops, f"plain{loop}")
            bound = partial(plain, *given, matrix[:, 0, :, 0], pairs, self.slopes)
        return bound, self._stripes(per_pair, pairs)

    def writer(self, theta: Array, out: Array, pairs: int) -> Callable[[], None]:
        loop, stripes = self._bound("", theta, out, pairs)
        return together([partial(loop, *stripe) for stripe in stripes])

    def totals(self, size: int, matrix: Array, pairs: int) -> Array:
        """A row of zeros for each stripe, padded so that no two threads share a cache line."""
        return np.zeros(
            (len(self._stripes(matrix.shape[1] * matrix.shape[3], pairs)), size + LANES)
        )

    def puller(
        self, theta: Array, gradient: Array, pairs: int, totals: Array
    ) -> Callable[[], None]:
        """It adds the gradient in ``theta`` to the rows of ``totals``."""
        loop, stripes = self._bound("_pullback", theta, gradient, pairs)
        each = zip(totals, stripes)
        return together([partial(loop, row, _NOTHING, _NOTHING, *stripe) for row, stripe in each])

    def pull_to_points(self, theta: Array, gradient: Array, totals: Array) -> tuple[Array, Array]:
        """The same at once, on all pairs, with the gradients in both sets of points."""
        loop, stripes = self._bound("_pullback", theta, gradient, ALL)
        in_x1, in_x2 = np.zeros_like(self.x1), np.zeros((len(stripes), *self.x2.shape))
        each = zip(totals, in_x2, stripes)
        together([partial(loop, row, in_x1, own, *stripe) for row, own, stripe in each])()
        return in_x1, in_x2.sum(0)[:, : self.m].T

    def times(self, theta: Array, vectors: Array, height: int) -> Array:
        """The ``(n, height, t)`` product with ``(m, width, t)`` vectors."""
        by = np.require(vectors.T, requirements=["C", "W"])
        out = np.zeros((len(self.x1), height, vectors.shape[2]))
        loop = partial(self.loops.product, self.table, theta, self.x1, self.x2, by, out)
        together([partial(loop, *stripe) for stripe in self._stripes(len(by), ALL)])()
        return out
