"""A weighted sum of a kernel's columns, prepared so that one new point costs one compiled call."""

import math
from collections.abc import Iterator

import numpy as np
from numpy import ndarray as Array
from torch import Tensor

from torchgpd.kernels.backends import compiled
from torchgpd.kernels.bound import BoundKernel, append_features
from torchgpd.kernels.formulas import Columns, Formula, Mapped, Radial, Sum
from torchgpd.runtime import as_array


class Expansion:
    """``x ↦ K(x, points) coefficients``, which is ``BoundKernel.times`` on arrays.

    It is for sums of radial kernels, each on some of the inputs or on a linear map of them.
    """

    def __init__(self, terms: list["_Term"]) -> None:
        self._terms = terms

    @classmethod
    def of(
        cls, kernel: BoundKernel, points: Tensor, dims: Columns, coefficients: Tensor
    ) -> "Expansion | None":
        """None if the compiled loops cannot evaluate it.

        The ``(n, 1 + len(dims))`` coefficients are those of each point's value and partials.
        """
        if kernel.theta.ndim != 2 or not compiled.can_read(kernel.theta, points, coefficients):
            return None
        d = points.shape[1]
        maps = [np.eye(d)]
        for feature in kernel.features:
            matrix = feature.as_matrix(d) if hasattr(feature, "as_matrix") else None
            if matrix is None:
                return None
            maps.append(as_array(matrix))
        whole_map = np.concatenate(maps)
        # As the kernel itself rounds them, since large coefficients cancel only at those points.
        mapped = as_array(append_features(points, kernel.features))
        terms = []
        for part, readable in _summands(kernel.formula, np.arange(len(whole_map))):
            if not isinstance(part, Radial) or part.family is None:
                return None
            own = readable[list(part.columns)]
            arrays = as_array(kernel.theta[0]), as_array(coefficients)
            terms.append(_Term(part, whole_map[own], mapped[:, own], dims, *arrays))
        return cls(terms)

    def __add__(self, other: "Expansion") -> "Expansion":
        return Expansion(self._terms + other._terms)  # noqa: SLF001

    def __call__(self, x: Array, gradient: bool) -> Array:
        """``(m, 1)`` values at ``(m, d)`` float64 points, or ``(m, 1 + d)`` with their partials."""
        first, *others = self._terms
        total = first(x, gradient)
        for term in others:
            total += term(x, gradient)
        return total


def _summands(formula: Formula, columns: Array) -> Iterator[tuple[Formula, Array]]:
    """Each term of the sum, with the columns of the inputs and features that it can read."""
    if isinstance(formula, Sum):
        for part in formula.parts:
            yield from _summands(part, columns)
    elif isinstance(formula, Mapped) and formula.reorder is None:
        yield from _summands(formula.base, columns[list(formula.inner)])
    else:
        yield formula, columns


class _Term:
    """One radial kernel, on the coordinates ``linear_map @ x``. Its own points come ``mapped``."""

    def __init__(
        self,
        formula: Radial,
        linear_map: Array,
        mapped: Array,
        dims: Columns,
        theta: Array,
        coefficients: Array,
    ) -> None:
        assert formula.family is not None
        self.linear_map = linear_map
        amplitude = math.prod(theta[slot][0] for slot in formula.amplitudes)
        shape = theta[formula.shape[0]][0] if formula.shape else 1.0
        self.theta = np.array([*theta[formula.weights], amplitude, shape])

        columns = coefficients[:, :1]
        chain_rule = self.linear_map[:, list(dims)]
        if chain_rule.any():
            columns = np.hstack([columns, coefficients[:, 1:] @ chain_rule.T])
        self.vectors = np.array(columns.T[None], order="C")
        self.pairs = compiled.Pairs(formula.family, mapped[:0], mapped)

    def __call__(self, x: Array, gradient: bool) -> Array:
        pairs = self.pairs
        mapped = x.dot(self.linear_map.T)
        m, p = mapped.shape
        out = np.zeros((m, 1 + p if gradient else 1, 1))
        pairs.loops.matmul(pairs.table, self.theta, mapped, pairs.x2, self.vectors, out, 0, m)
        table = out[..., 0]
        if not gradient:
            return table
        return np.concatenate([table[:, :1], table[:, 1:].dot(self.linear_map)], 1)
