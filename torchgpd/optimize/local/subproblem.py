"""The least of a cheap objective within a ball, a box and cheap constraints."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.optimize
from numpy import ndarray as Array

from torchgpd.optimize.limits import Limits
from torchgpd.runtime import lapack

# From a point to the (1 + m,) outputs' changes from the origin, and their (1 + m, d) Jacobian.
Outputs = Callable[[Array], tuple[Array, Array]]
_ITERATIONS = 100
_NEARLY_MET = 1e-6  # So small a miss is mended on the way down.


@dataclass
class Subproblem:
    """The origin lies in the box from ``lower`` to ``upper``, and the ball about it has radius 1.

    A step also keeps ``normals @ step ≤ reaches``.
    """

    outputs: Outputs
    limits: Limits
    lower: Array
    upper: Array
    normals: Array
    reaches: Array
    tolerance: float = 1e-8

    def __post_init__(self) -> None:
        self._last: tuple[bytes, tuple[Array, Array]] | None = None
        self.origin = np.zeros_like(self.lower)
        slopes = self.outputs(self.origin)[1]
        # Each output is measured by what a step can do to it.
        units = np.linalg.norm(slopes, axis=1)
        self.units = np.where(units > 0, units, 1)

    def _scaled(self, z: Array) -> tuple[Array, Array]:
        if self._last is None or self._last[0] != z.tobytes():
            outputs, slopes = self.outputs(z)
            self._last = z.tobytes(), (outputs / self.units, slopes / self.units[:, None])
        return self._last[1]

    def solve(self) -> Array:
        """If the limits are out of reach, it gets as near as it can and then descends."""
        lower, upper = self.limits.lower / self.units[1:], self.limits.upper / self.units[1:]
        limits, start = Limits(lower, upper, tolerance=0), self.origin

        def shortfall(z: Array) -> tuple[float, Array]:
            outputs, slopes = self._scaled(z)
            excess = limits.excess(outputs[1:]) / missed
            return excess @ excess / 2, excess @ slopes[1:] / missed

        if (missed := float(np.linalg.norm(limits.excess(np.zeros(len(limits)))))) > _NEARLY_MET:
            start = self._minimum(shortfall, start, 0.8, [])
            reached = self._scaled(start)[0][1:]
            if np.linalg.norm(limits.excess(reached)) > 1e-3 * missed:
                limits = Limits(
                    np.minimum(limits.lower, reached), np.maximum(limits.upper, reached), 0
                )
        found = self._minimum(
            lambda z: tuple(part[0] for part in self._scaled(z)), start, 1, self._within(limits)
        )
        slack = limits.violation(self._scaled(start)[0][1:]) + 1e-3 * np.linalg.norm(found)
        return found if limits.violation(self._scaled(found)[0][1:]) <= slack else start

    def _within(self, limits: Limits) -> list[dict]:
        equal = limits.lower == limits.upper
        sides = (
            ("eq", self._independent(equal), limits.lower, 1),
            ("ineq", ~equal & np.isfinite(limits.lower), limits.lower, 1),
            ("ineq", ~equal & np.isfinite(limits.upper), limits.upper, -1),
        )
        return [self._side(*side) for side in sides if side[1].any()]

    def _independent(self, equal: Array) -> Array:
        """Without the equalities that repeat others, at which SLSQP gives up."""
        kept = np.zeros_like(equal)
        if equal.any():
            slopes = self._scaled(self.origin)[1][1:][equal]
            triangle, order = scipy.linalg.qr(slopes.T, mode="r", pivoting=True)
            rank = (np.abs(triangle.diagonal()) > 1e-7).sum()
            kept[np.flatnonzero(equal)[order[:rank]]] = True
        return kept

    def _side(self, kind: str, which: Array, ends: Array, sign: int) -> dict:
        return {
            "type": kind,
            "fun": lambda z: sign * (self._scaled(z)[0][1:][which] - ends[which]),
            "jac": lambda z: sign * self._scaled(z)[1][1:][which],
        }

    def _minimum(self, function: Callable, start: Array, radius: float, others: list) -> Array:
        normals, reaches = self.normals[self.reaches < 1], self.reaches[self.reaches < 1]
        region = {
            "type": "ineq",
            "fun": lambda z: np.append(reaches - normals @ z, radius**2 - z @ z),
            "jac": lambda z: np.vstack([-normals, -2 * z]),
        }
        lower, upper = self.lower.clip(-radius, 0), self.upper.clip(0, radius)
        with lapack.BlasThreads(1), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            found = scipy.optimize.minimize(
                function,
                start,
                jac=True,
                method="SLSQP",
                bounds=scipy.optimize.Bounds(lower, upper),
                constraints=[region, *others],
                options={"maxiter": _ITERATIONS, "ftol": self.tolerance},
            ).x
        if not np.isfinite(found).all():
            return start
        return found.clip(lower, upper) / max(1, np.linalg.norm(found) / radius)
