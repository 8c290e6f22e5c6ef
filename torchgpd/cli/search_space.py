"""The inputs that ``suggest`` lets the optimiser see, and the way back to all of them."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
import scipy.optimize
from numpy import ndarray as Array

from torchgpd.cli.relations import Relation

Interval = tuple[float, float]

_ROUNDING = 1e-9  # Of an input's range.
_ROOM = 1e-13  # Of the same. It keeps rounding from closing the gap between equal bounds.
_NNLS_ITERATIONS = 100  # For each limit; a bound on the cost of finding the nearest point.


class SearchSpace:
    """``p`` of the ``d`` inputs, from which the rest follow. Bounds default to the runs' range.

    Each relation determines one input, whose bounds become a linear constraint on the others. A
    fixed input is left out, unless the runs differ from its value. Then it stays in the models, and
    a linear constraint holds it.

    Attributes:
        modelled: The places of the ``p`` inputs.
        x, box: The ``(n, p)`` runs, and ``(2, p)`` bounds that span them in the fixed inputs.
        slopes, offsets: A point ``z`` stands for the inputs ``slopes @ z + offsets``.
        constrained: The places of the inputs whose bounds the box does not ensure.
        lower, upper: The ``(d,)`` bounds.
    """

    def __init__(
        self,
        x: Array,
        names: Sequence[str],
        bounds: dict[str, Interval],
        relations: Sequence[Relation],
    ) -> None:
        ranges = zip(names, x.min(0), x.max(0))
        given = np.array([bounds.get(name, (low, high)) for name, low, high in ranges]).T
        lower, upper = _reachable(given, relations, names)
        self.lower, self.upper = lower, upper
        is_free = lower != upper
        if not is_free.any():
            raise ValueError(
                "No input is free to change. Give their --bounds, as NAME=LOWER:UPPER."
            )
        span = np.stack([np.minimum(x.min(0), lower), np.maximum(x.max(0), upper)])
        widths = span[1] - span[0]
        determined = _determined(relations, np.where(is_free, upper - lower, _ROUNDING * widths))
        self.modelled = np.setdiff1d(np.flatnonzero(widths > 0), determined)
        self.box = np.where(is_free, [lower, upper], span)[:, self.modelled]

        self.slopes = np.eye(len(names))[:, self.modelled]
        self.offsets = np.where(widths > 0, 0, lower)
        if relations:
            coefficients, totals = _equations(relations)
            inverse = np.linalg.inv(coefficients[:, determined])
            self.slopes[determined] = -inverse @ coefficients[:, self.modelled]
            self.offsets[determined] = inverse @ totals
        corners = self.slopes * self.box[:, None]
        can_fall_below = self.offsets + corners.min(0).sum(1) < lower - _ROUNDING * widths
        can_rise_above = self.offsets + corners.max(0).sum(1) > upper + _ROUNDING * widths
        self.constrained = np.flatnonzero(can_fall_below | can_rise_above)

        self.x = x[:, self.modelled]
        if relations:  # Rounding must not put a run outside the bounds that it kept.
            for row in np.flatnonzero(((given[0] <= x) & (x <= given[1])).all(1)):
                self.x[row] = self.nearest(self.x[row])

    def with_all_inputs(self, z: Array) -> Array:
        """From ``(m, p)`` points within the bounds to ``(m, d)``, with none a rounding outside."""
        return (z @ self.slopes.T + self.offsets).clip(self.lower, self.upper)

    def outputs(self, table: Array, power: int = 1) -> Array:
        """From ``(..., 1 + d)`` values and partials to ``(..., 1 + p)``, by the chain rule.

        A ``power`` of 2 takes their variances. What needs a NaN is NaN.
        """
        partials = table[..., 1:]
        is_known = np.isfinite(partials)
        chained = np.where(is_known, partials, 0) @ self.slopes**power
        chained[~is_known @ (self.slopes != 0)] = np.nan
        return np.concatenate([table[..., :1], chained], -1)

    def constraints(self) -> tuple[Array, list[Interval]]:
        """The ``constrained`` inputs as ``(n, k, 1 + p)`` values and partials, and their limits."""
        places = self.constrained
        values = self.x @ self.slopes[places].T + self.offsets[places]
        partials = np.broadcast_to(self.slopes[places], (*values.shape, len(self.modelled)))
        limits = list(zip(self.lower[places].tolist(), self.upper[places].tolist()))
        return np.concatenate([values[..., None], partials], -1), limits

    def distances(self, points: Array, z: Array) -> Array:
        """From each of ``(m, p)`` points to ``z``, with the box as a unit cube."""
        return np.linalg.norm((points - z) / (self.box[1] - self.box[0]), axis=-1)

    def nearest(self, z: Array) -> Array:
        """The nearest point at which all inputs keep their bounds, by Lawson and Hanson's LDP."""
        inputs = self.slopes @ z + self.offsets
        widths = self.box[1] - self.box[0]
        normals = self.slopes * widths
        lengths = np.linalg.norm(normals, axis=1)
        moves = lengths > 0
        # The shortest step, in the unit cube, with normals @ step ≥ shortfalls.
        shortfalls = np.stack([self.lower - inputs, inputs - self.upper])[:, moves] / lengths[moves]
        shortfalls = shortfalls.flatten() - _ROOM
        if shortfalls.max() <= 0:
            return z
        normals = normals[moves] / lengths[moves, None]
        system = np.vstack([np.vstack([normals, -normals]).T, shortfalls])
        wanted = np.append(np.zeros_like(z), 1)
        weights = scipy.optimize.nnls(system, wanted, maxiter=_NNLS_ITERATIONS * len(shortfalls))[0]
        residual = system @ weights - wanted
        return (z - widths * residual[:-1] / residual[-1]).clip(*self.box)


def _equations(relations: Sequence[Relation]) -> tuple[Array, Array]:
    """``(r, d)`` coefficients, and ``(r,)`` totals."""
    coefficients = np.array([relation.coefficients for relation in relations])
    return coefficients, np.array([relation.total for relation in relations], dtype=float)


def _determined(relations: Sequence[Relation], widths: Array) -> Array:
    """An input for each relation: those with the most room, whose bounds bind least."""
    if not relations:
        return np.zeros(0, dtype=int)
    effects = _equations(relations)[0] * widths
    effects /= np.abs(effects).max(1, keepdims=True)
    return scipy.linalg.qr(effects, mode="r", pivoting=True)[1][: len(relations)]


def _reachable(bounds: Array, relations: Sequence[Relation], names: Sequence[str]) -> Array:
    """The ``(2, d)`` bounds, narrowed to what the relations allow."""
    if not relations:
        return bounds
    coefficients, totals = _equations(relations)
    lower, widths = bounds[0], bounds[1] - bounds[0]
    # In the unit cube, and with rows of size 1, as the solver's tolerances are absolute.
    sizes = np.abs(coefficients * widths).max(1)
    sizes = np.where(sizes > 0, sizes, np.abs(coefficients) @ np.abs(lower) + np.finfo(float).tiny)
    equations = {
        "A_eq": coefficients * widths / sizes[:, None],
        "b_eq": (totals - coefficients @ lower) / sizes,
    }
    reachable = bounds.copy()
    for j in np.flatnonzero(coefficients.any(0)):
        axis = np.eye(len(lower))[j]
        ends = [scipy.optimize.linprog(s * axis, bounds=(0, 1), **equations) for s in (1, -1)]
        if not all(end.success for end in ends):
            kept = " and ".join(relation.describe(names) for relation in relations)
            raise ValueError(
                f"Every run has {kept}, which no point within the bounds can keep. Widen the "
                "--bounds, or pass --independent."
            )
        least, most = (end.x[j] for end in ends)
        if least > _ROUNDING:
            reachable[0, j] = lower[j] + widths[j] * least
        if most < 1 - _ROUNDING:
            reachable[1, j] = lower[j] + widths[j] * most
        if most - least < _ROUNDING:
            reachable[:, j] = reachable[0, j].clip(*bounds[:, j])
    return reachable
