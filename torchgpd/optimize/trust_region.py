"""Which run is best, how far from it a model is trusted, and the best step within that distance.

The region is read from the runs alone, so a search can go on from any table of them.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
from numpy import ndarray as Array

from torchgpd.optimize.runs import Limits, UnitRuns
from torchgpd.runtime import lapack

NEAR = 2  # In radii. A run beyond this was not a step of the local search.
_FIRST_RADIUS = 0.07  # Of the unit cube's diagonal.
_MIN_RADIUS = 2e-16  # The spacing of numbers in the cube.
_GROWTH = 2  # After a gain, the radius is at least this many times the step, ...
_MAX_RADIUS_PER_STEP = 20  # ... and at most this many, so that it follows converging steps.
_SHRINKAGE = 0.25, 0.5  # The limits on the radius's factor after a miss.
_FAILURE_AS_MISS = 1 / 3  # A run that fails says little of the model.
_TINY_STEP = 1e-3  # Of the radius: a step to the models' own minimum, far inside the region.
_WOLFE = 0.9  # The usual share of its slope that a step of a fair length must get below.
_MIN_STEP = 1e-10  # Of the cube. A shorter step is not worth a run.
_SHORT_PATH = 10  # If the search has crossed under one part in this, the box may be far too wide.
_UNMOVED = 1e3  # Until it moves, its scale is unknown, so the least step is this much shorter.
_MIN_STEP_RADII = 5  # The least step stays above the least radius, so that a search can end.

_MAX_DESIGN_RADIUS = 2  # In first radii. A sparse design is no reason to trust a model far.
_DESIGN_NEIGHBOURS = 3  # With one more for each missing partial. The radius is ...
_DESIGN_SHARE = 0.7  # ... this share of the distance that holds them, so that misses shrink it.

_BORDER_RUNS = 8  # Times 1 + d: the nearest runs, in which a border of failures is sought.
_BORDER_FAILURES = 3  # Fewer could be chance.
_BORDER_RADII = 4  # A failure must be this near, for a border to matter.
_SUM_WEIGHT = 1e4  # Heavy enough that least squares meets an equation.

_ITERATIONS = 100  # A bound on the cost of one SLSQP solve.
_NEARLY_FEASIBLE = 1e-6  # So small a violation is mended on the way down.
_NORMAL_RADIUS = 0.8  # Byrd and Omojokun's: the normal step leaves room to descend.
_RESTORED = 1e-3  # A violation that is cut to this share was within reach.
_SLACK = 1e-3  # Of a step's length: the violation that it may add, as SLSQP is inexact.
_DEPENDENT = 1e-7  # A unit normal that is this near the others' span repeats them.


@dataclass(frozen=True)
class TrustRegion:
    """A ball about the run ``best``.

    Attributes:
        far_runs: For each run that lay far outside the ball of its time, whether it gained.
        min_step: A shorter step is not worth a run.
    """

    best: int
    radius: float
    far_runs: dict[int, bool]
    min_step: float

    @classmethod
    def of(cls, runs: UnitRuns, penalties: Array) -> "TrustRegion":
        """The runs are replayed: the radius grows with each gain, and shrinks with each miss.

        A design has no order to replay, so its spacing gives the radius that later runs start from.
        """
        eligible = runs.eligible
        merits = runs.merits(penalties)
        # A run says less for each partial that it lacks, so the radius changes more slowly.
        missing_partials = np.isnan(runs.jacobians).any(1).sum(1)
        rates = 1 / (1 + np.where(eligible, missing_partials, 0))

        diagonal = runs.x.shape[1] ** 0.5
        radius = first_radius = _FIRST_RADIUS * diagonal
        best = first = int(eligible.argmax())
        replayed = range(first + 1, len(merits))
        if first < runs.design_size:
            best = int(merits[: runs.design_size].argmin())
            radius = _radius_in_design(runs, best, penalties, first_radius)
            replayed = range(runs.design_size, len(merits))
        far_runs = {}
        misses = 0.0
        for run in replayed:
            length = float(np.linalg.norm(runs.x[run] - runs.x[best]))
            gained = bool(merits[run] < merits[best])
            if length > NEAR * radius:
                far_runs[run] = gained
                if gained:
                    radius = min(first_radius, length / 2)
            elif gained:
                is_short = length < _TINY_STEP * radius and _is_still_steep(runs, best, run)
                radius = _radius_after_gain(radius, length, rates[run], is_short)
            else:
                misses += 1 if eligible[run] else _FAILURE_AS_MISS
                if misses >= runs.batch_size:  # In a batch, most runs cannot gain.
                    radius *= np.clip(length / radius / 2, *_SHRINKAGE) ** rates[run]
                    misses = 0.0
            if gained:
                best = run
                misses = 0.0
            radius = max(radius, _MIN_RADIUS)

        travelled = float(np.linalg.norm(runs.x[best] - runs.x[first]))
        min_step = _MIN_STEP * min(1, _SHORT_PATH * travelled) or _MIN_STEP / _UNMOVED
        min_step = max(min_step, _MIN_STEP_RADII * _MIN_RADIUS)
        return cls(best, min(radius, diagonal), far_runs, min_step)


def _radius_in_design(runs: UnitRuns, best: int, penalties: Array, first_radius: float) -> float:
    """It shrinks as runs gather about the best one, and grows as the best one leaves them."""
    steps = runs.x[: runs.design_size] - runs.x[best]
    steps = steps[steps.any(1)]
    if not len(steps):
        return first_radius
    distances = np.linalg.norm(steps, axis=1)
    radius = _MAX_DESIGN_RADIUS * first_radius
    missing_partials = np.isnan(runs.jacobians[best]).any(0).sum()
    neighbours = _DESIGN_NEIGHBOURS + missing_partials
    if len(distances) >= neighbours:
        radius = min(radius, _DESIGN_SHARE * np.sort(distances)[neighbours - 1])
    if not missing_partials:  # A run that the best one's tangent planes favour is a miss.
        tangents = runs.outputs[best] + steps @ runs.jacobians[best].T
        missed = runs.merit(tangents, penalties) < runs.merit(runs.outputs[best], penalties)
        radius = min(radius, _SHRINKAGE[1] * distances[missed].min(initial=np.inf))
    return max(radius, _MIN_RADIUS)


def _is_still_steep(runs: UnitRuns, start: int, end: int) -> bool:
    """Whether a step ended on about as steep a slope as it began, and so was too short."""
    before, after = runs.jacobians[[start, end], 0] @ (runs.x[end] - runs.x[start])
    return after < _WOLFE * before < 0


def _radius_after_gain(radius: float, length: float, rate: float, is_short: bool) -> float:
    if is_short:  # Its length says nothing of the distance to the minimum.
        floor = radius / 2
    elif rate == 1:
        floor = min(radius, _MAX_RADIUS_PER_STEP * length)
    else:
        floor = 0.5**rate * radius
    return max(_GROWTH ** (rate**0.5) * length, floor)


class Cuts(NamedTuple):
    """Half-spaces ``normals @ step ≤ offsets``, with ``(k, d)`` unit normals."""

    normals: Array
    offsets: Array


def failure_cuts(runs: UnitRuns, region: TrustRegion) -> Cuts:
    """The cuts that keep a step away from where runs fail.

    If a plane parts the nearby failures from the successes, it is that plane. Otherwise they strike
    at random, and a step goes at most halfway to each one since the best run.
    """
    steps = runs.x - runs.x[region.best]
    distances = np.linalg.norm(steps, axis=1)
    failed = ~runs.succeeded
    near = np.argsort(distances, kind="stable")[: _BORDER_RUNS * (1 + steps.shape[1])]
    is_close = (distances[failed] < _BORDER_RADII * region.radius).any()
    if is_close and failed[near].sum() >= _BORDER_FAILURES:
        plane = _separating_plane(steps[near] / region.radius, failed[near])
        if plane is not None:
            normal, offset = plane
            return Cuts(normal[None], np.array([max(0, offset * region.radius)]))
    order = np.arange(len(steps))
    may_be_later = (order > region.best) | (region.best < runs.design_size)
    recent = failed & may_be_later & (distances > 0)
    return Cuts(steps[recent] / distances[recent, None], distances[recent] / 2)


def _separating_plane(z: Array, failed: Array) -> tuple[Array, float] | None:
    """The unit normal and offset of the plane midway between the two sets' convex hulls."""
    signed = np.where(failed[:, None], z, -z)
    # The nearest points of the hulls. Each set's weights must sum to 1, which two rows enforce.
    heavy = _SUM_WEIGHT * (1 + np.abs(z).max())
    system = np.vstack([signed.T, np.where(failed, heavy, 0), np.where(failed, 0, heavy)])
    wanted = np.append(np.zeros(z.shape[1]), [heavy, heavy])
    weights = scipy.optimize.nnls(system, wanted, maxiter=_ITERATIONS * len(z))[0]
    gap = weights @ signed
    heights = z @ gap
    lowest_failure = heights[failed].min()
    highest_success = heights[~failed].max()
    if not lowest_failure > highest_success:
        return None
    length = np.linalg.norm(gap)
    return gap / length, (lowest_failure + highest_success) / 2 / length


class Subproblem:
    """The step that minimises a model's objective, within its limits, a box, a ball and any cuts.

    Inside, steps are in radii, and each output is in units of what such a step can do to it.

    Args:
        changes: From a step to the ``(1 + m,)`` outputs' changes, and their Jacobian.
        limits: On those changes.
        lower, upper: The ``(d,)`` bounds on the step, which allow 0.
        tolerance: SLSQP's.
    """

    def __init__(
        self,
        changes: Callable[[Array], tuple[Array, Array]],
        limits: Limits,
        lower: Array,
        upper: Array,
        radius: float,
        cuts: Cuts | None = None,
        tolerance: float = 1e-8,
    ) -> None:
        self._changes = changes
        self._radius = radius
        self._tolerance = tolerance
        self._lower = lower / radius
        self._upper = upper / radius
        self._origin = np.zeros_like(lower)
        normals, offsets = cuts or Cuts(np.zeros((0, len(lower))), np.zeros(0))
        offsets = offsets / radius
        self._cuts = Cuts(normals[offsets < 1], offsets[offsets < 1])
        norms = np.linalg.norm(radius * changes(self._origin)[1], axis=1)
        if not norms.all():  # At a stationary point, the curvature sets the unit.
            across = np.full_like(lower, radius / len(lower) ** 0.5)
            norms = np.where(norms > 0, norms, np.abs(changes(across)[0]))
        self._units = np.where(norms > 0, norms, 1)
        self._limits = Limits(limits.lower / self._units[1:], limits.upper / self._units[1:], 0)
        self._last_point = b""

    def solve(self) -> Array:
        """If the limits are out of reach, it gets as near as it can and then descends."""
        start, limits = self._normal_step()
        found = self._minimum(self._objective, start, 1, self._slsqp_constraints(limits))
        allowed = limits.violation(self._constrained(start)) + _SLACK * np.linalg.norm(found)
        is_acceptable = limits.violation(self._constrained(found)) <= allowed
        return self._radius * (found if is_acceptable else start)

    def _normal_step(self) -> tuple[Array, Limits]:
        """The step that is nearest to feasible, and the limits, relaxed if it cannot meet them."""
        limits = self._limits
        violation = float(np.linalg.norm(limits.excess(np.zeros(len(limits)))))
        if not violation > _NEARLY_FEASIBLE:
            return self._origin, limits

        def squared_violation(z: Array) -> tuple[float, Array]:
            outputs, jacobian = self._outputs(z)
            excess = limits.excess(outputs[1:]) / violation
            return excess @ excess / 2, excess @ jacobian[1:] / violation

        step = self._minimum(squared_violation, self._origin, _NORMAL_RADIUS, [])
        reached = self._constrained(step)
        if np.linalg.norm(limits.excess(reached)) > _RESTORED * violation:
            return step, Limits(
                np.minimum(limits.lower, reached), np.maximum(limits.upper, reached), 0
            )
        return step, limits

    def _outputs(self, z: Array) -> tuple[Array, Array]:
        if z.tobytes() != self._last_point:  # SLSQP asks for each part in turn.
            outputs, jacobian = self._changes(self._radius * z)
            self._last = outputs / self._units, self._radius * jacobian / self._units[:, None]
            self._last_point = z.tobytes()
        return self._last

    def _objective(self, z: Array) -> tuple[float, Array]:
        outputs, jacobian = self._outputs(z)
        return outputs[0], jacobian[0]

    def _constrained(self, z: Array) -> Array:
        return self._outputs(z)[0][1:]

    def _slsqp_constraints(self, limits: Limits) -> list[dict[str, Any]]:
        def constraint(kind: str, which: Array, ends: Array, sign: int) -> dict[str, Any]:
            return {
                "type": kind,
                "fun": lambda z: sign * (self._constrained(z)[which] - ends[which]),
                "jac": lambda z: sign * self._outputs(z)[1][1:][which],
            }

        equal = limits.lower == limits.upper
        sides = (
            ("eq", self._independent(equal), limits.lower, 1),
            ("ineq", ~equal & np.isfinite(limits.lower), limits.lower, 1),
            ("ineq", ~equal & np.isfinite(limits.upper), limits.upper, -1),
        )
        return [
            constraint(kind, which, ends, sign) for kind, which, ends, sign in sides if which.any()
        ]

    def _independent(self, equal: Array) -> Array:
        """Without the equalities that repeat others, at which SLSQP gives up."""
        independent = np.zeros_like(equal)
        if equal.any():
            normals = self._outputs(self._origin)[1][1:][equal]
            triangle, order = scipy.linalg.qr(normals.T, mode="r", pivoting=True)
            rank = (np.abs(triangle.diagonal()) > _DEPENDENT).sum()
            independent[np.flatnonzero(equal)[order[:rank]]] = True
        return independent

    def _minimum(self, function: Callable, start: Array, radius: float, others: list) -> Array:
        normals, offsets = self._cuts
        cuts_and_ball = {
            "type": "ineq",
            "fun": lambda z: np.append(offsets - normals @ z, radius**2 - z @ z),
            "jac": lambda z: np.vstack([-normals, -2 * z]),
        }
        lower = self._lower.clip(-radius, 0)
        upper = self._upper.clip(0, radius)
        with lapack.BlasThreads(1), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            found = scipy.optimize.minimize(
                function,
                start,
                jac=True,
                method="SLSQP",
                bounds=scipy.optimize.Bounds(lower, upper),
                constraints=[cuts_and_ball, *others],
                options={"maxiter": _ITERATIONS, "ftol": self._tolerance},
            ).x
        if not np.isfinite(found).all():
            return start
        return found.clip(lower, upper) / max(1, np.linalg.norm(found) / radius)
