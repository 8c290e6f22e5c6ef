"""A radial profile as a table of numbers, so that one compiled loop serves every kernel."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

GAUSSIAN, MATERN, RATIONAL = 0, 1, 2
# Which pairs a loop visits: all; or the lower triangle, alone or with its mirror image.
ALL, LOWER, MIRRORED = 0, 1, 2
LANES = 16
ORDERS = 4  # The backward pass of a joint covariance needs the third derivative.


@dataclass(frozen=True)
class Family:
    """A Matérn profile of ``smoothness`` p gives the polynomial of each order, highest power first.

    With ``u = sqrt((2 p + 1) s)``, its derivative of order ``m`` is ``polynomial(u) exp(-u)``, over
    ``u^(2 (m - p) - 1)`` if ``m > p``.
    """

    kind: int
    smoothness: float = math.inf
    polynomials: Sequence[Sequence[float]] = ()

    @cached_property
    def table(self) -> np.ndarray:
        """A row for each order: the polynomial's length, then its coefficients. Then the rest."""
        table = np.zeros((ORDERS + 1, 1 + max(map(len, self.polynomials), default=1)))
        for row, polynomial in zip(table, self.polynomials):
            row[: 1 + len(polynomial)] = len(polynomial), *polynomial
        table[ORDERS, :2] = self.kind, self.smoothness
        return table
