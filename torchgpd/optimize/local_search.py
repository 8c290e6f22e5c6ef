"""The trust-region search: its next step, or the reason why there is none."""

from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
from numpy import ndarray as Array

from torchgpd.optimize.local_model import LocalModels
from torchgpd.optimize.runs import UnitRuns
from torchgpd.optimize.trust_region import NEAR, Subproblem, TrustRegion, failure_cuts
from torchgpd.runtime import as_array, sobol

# Finding a step.
_MAX_RECENTRINGS = 4  # Raising the penalties may make another run the best.
_TOLERANCES = 1e-8, 1e-13, 1e-13, 1e-13, 1e-13  # The subproblem's, and then each refinement's.
_REFINE_BELOW = 1e-3  # Of the radius. A shorter step is found again at its own scale, for digits.
_REFINED_RADIUS = 10  # Times that step, which leaves it room to move.
_MIN_REFINED = 100  # In least steps. Within a smaller radius there are no more digits to find.
_MAX_BACKTRACKS = 4  # A bound on the subproblems that a step may cost.
_BACKTRACK = 0.65  # The share of a doubtful step's length that is tried next.
_SURE_STEP = 0.05  # Of the radius. So short a step is taken without doubt.
_PENALTY_TRIGGER = 1.5  # A fall in the penalty term must outweigh the objective's rise by this, ...
_PENALTY_TARGET = 2  # ... or the penalties are raised until it does by this.
_NEGLIGIBLE_VIOLATION = 1e-3  # Of the tolerance. It is no reason to raise them.
_ROUNDINGS = 4  # A gain within this many roundings of the merit cannot be seen.

# Choosing points to learn by.
_POISED_RADII = 4  # Runs this near must outnumber the missing partials, to settle them.
_STALLED_STEP = 0.02  # Of the radius. With missing partials, it suggests a poor model.
_ON_BOUNDARY = 0.9  # Of the radius. A longer step was ended by the trust region.
_BATCH_RADII = 1.9, 0.5  # So a batch also tries a longer one, still NEAR, and a shorter one.
_CLEAR_OF_PENDING = 0.25  # Of a step's length. A nearer end would repeat a pending run.
_DIRECTIONS = 32  # Quasi-random ones, among which the emptiest is sought.
_RESTART_RADIUS = 0.1  # Of the diagonal: how far to look, while no run has succeeded.
_RESTART_GROWTH = 1.5  # Its factor for each failure, ...
_RESTART_GROWTHS = 8  # ... until it spans the cube.
_PLATEAU_RUNS = 3, 20  # Fewer equal values may be chance, and more show a constant function.

# Stopping.
_COARSER_ON_VALUES = 100  # From values alone, rounding leaves a point fewer digits.
_ACTIVE_STEPS = 1e3  # A limit this many least steps away is as good as reached.
_ACTIVE_ROUNDING = 1e-13  # So is one within this share of the number's size.
_NNLS_ITERATIONS = 1000  # A bound on the cost of finding the multipliers.
_FLAT = 1e5  # A KKT residual below this many roundings of the merit needs no probe.
_PROBE = 100  # A probe is this many least steps long, and should gain this many roundings.
_PROBE_GROWTH = 10  # After a probe that gained, the next is this much longer, ...
_MAX_PROBE = 1e-3  # ... unless the last step was too long to be one, ...
_PROBE_COSINE = 0.99  # ... or in another direction.
_VIOLATION_ROUNDING = 1e-10  # A violation below this share of its output is rounding.
_RECENT_RUNS = 4  # A failure among these is what stopped the search.
_TYPICAL_QUANTILE = 0.8  # A typical slope is not the very greatest, which may be a wild run's.
_FEW_RUNS = 6  # With fewer, that quantile is rounded up.
# The most KKT residual and noise, as shares of a typical slope, that count as converged.
_CONVERGED = 1e-5, 1e-6
_CONVERGED_IN_LAST_DIGITS = 1e-3, 1e-8


class Termination(NamedTuple):
    converged: bool
    message: str


class LocalSearch:
    """What finished runs say about the best of them. At least one must be ``eligible``.

    Attributes:
        step, gain: The step that the models favour, and the fall in merit that they predict.
        termination: Why no step is worth taking, or None.
    """

    step: Array
    gain: float

    def __init__(self, runs: UnitRuns) -> None:
        self.runs = runs
        self.penalties = runs.initial_penalties()
        for _ in range(_MAX_RECENTRINGS):
            self.region = TrustRegion.of(runs, self.penalties)
            self.models = LocalModels(runs, self.region)
            self._cuts = failure_cuts(runs, self.region)
            self._limits = runs.limits.relative_to(self.models.levels[1:])
            self._find_step()
            if TrustRegion.of(runs, self.penalties).best == self.region.best:
                break
        self._missing_partials = np.isnan(runs.jacobians[self.region.best]).any(0)
        self._on_plateau = _is_plateau(runs)
        self.termination = None if self._on_plateau or self._goes_on() else self._termination()

    def is_near(self, x: Array) -> Array:
        """Which of ``(q, d)`` points the local models can speak for."""
        return np.linalg.norm(x - self.models.centre, axis=1) <= NEAR * self.region.radius

    def predict(self, point: Array) -> tuple[Array, Array]:
        """The ``(1 + m,)`` means and standard deviations."""
        step = point - self.models.centre
        mean = self.models.levels + self.models.changes(step)[0]
        if self.runs.succeeded.sum() == 1:  # One run says nothing of curvature.
            return mean, np.full_like(mean, np.nan)
        return mean, self.models.deviations(step)

    def propose(self, pending: Array, seed: int) -> Array:
        """The step's end; if that is taken, or the models know too little, a point to learn by."""
        runs = self.runs
        if self._on_plateau:
            return near_the_start(runs, seed)
        centre = self.models.centre
        radius = self.region.radius
        length = float(np.linalg.norm(self.step))
        taken = np.vstack([runs.x, pending])
        if self._missing_partials.any():
            distances = np.linalg.norm(runs.x[runs.succeeded] - centre, axis=1)
            is_poised = (distances < _POISED_RADII * radius).sum() > self._missing_partials.sum()
            if not is_poised or length < _STALLED_STEP * radius:
                axes = np.eye(len(centre))[self._missing_partials]
                return _emptiest_point(centre, radius, taken, seed, np.vstack([axes, -axes]))

        def is_clear(end: Array) -> bool:
            return (np.linalg.norm(pending - end, axis=1) > _CLEAR_OF_PENDING * length).all()

        target = (centre + self.step).clip(0, 1)
        if is_clear(target):
            return target
        if length > _ON_BOUNDARY * radius:
            for factor in _BATCH_RADII:
                end = (centre + self._best_step(factor * radius)).clip(0, 1)
                if is_clear(end):
                    return end
        return _emptiest_point(target, length, taken, seed)

    # Finding a step.

    def _find_step(self) -> None:
        """It is shortened until the models are sure of a gain, and may raise the penalties."""
        radius = self.region.radius
        for _ in range(_MAX_BACKTRACKS):
            self.step = self._best_step(radius)
            changes = self.models.changes(self.step)[0]
            self.gain = self._penalty_fall(changes) - changes[0]
            length = np.linalg.norm(self.step)
            if length < _SURE_STEP * self.region.radius or self.gain <= self._merit_rounding:
                break
            deviation = self.models.deviations(self.step)[0]
            # A fall far below the tangent plane is more often the kernel's than the function's.
            below_tangent = self.models.jacobian[0] @ self.step - changes[0]
            if max(deviation, 2 * below_tangent) <= self.gain:
                break
            radius = _BACKTRACK * length

    def _best_step(self, radius: float) -> Array:
        """The subproblem's solution, refined if it is far shorter than the radius."""
        centre = self.models.centre
        for tolerance in _TOLERANCES:
            step = Subproblem(
                self.models.changes,
                self._limits,
                -centre,
                1 - centre,
                radius,
                self._cuts,
                tolerance,
            ).solve()
            length = np.linalg.norm(step)
            if length > _REFINE_BELOW * radius or radius < _MIN_REFINED * self.region.min_step:
                break
            radius = max(_REFINED_RADIUS * length, _REFINE_BELOW * radius)
        return step

    def _penalty_fall(self, changes: Array) -> float:
        """The fall in the merit's penalty term, once the penalties make that step worth taking."""
        before = np.abs(self._limits.excess(np.zeros(len(self._limits))))
        after = np.abs(self._limits.excess(changes[1:]))
        fall = (before - after) @ self.penalties
        rise = changes[0]
        negligible = _NEGLIGIBLE_VIOLATION * self._limits.tolerance
        if 0 < fall < _PENALTY_TRIGGER * rise and (before > negligible).any():
            factor = _PENALTY_TARGET * rise / fall
            self.penalties = factor * self.penalties
            return factor * fall
        return fall

    @property
    def _merit_rounding(self) -> float:
        roundings = _ROUNDINGS * np.finfo(float).eps * np.abs(self.models.outputs)
        return roundings @ np.append(1, self.penalties)

    # Stopping. The runs themselves must bear out that a search has converged.

    def _goes_on(self) -> bool:
        """Whether a step is worth a run. If the models offer none, a probe becomes the step."""
        min_step = self.region.min_step
        if self._missing_partials.any():
            return self.region.radius >= min_step * _COARSER_ON_VALUES
        if self.region.radius < min_step:
            return False
        is_settled = np.linalg.norm(self.step) < min_step or abs(self.gain) <= self._merit_rounding
        if not is_settled:
            return True
        probe = self._probe()
        if probe is not None:
            self.step = probe
            self.gain = -self.models.jacobian[0] @ probe
        return probe is not None

    def _kkt_residual(self) -> Array:
        """The part of the objective's gradient that the active limits and bounds do not balance."""
        models = self.models
        limits = self.runs.limits
        d = len(models.centre)
        # The constraints, and then the inputs.
        values = np.append(models.levels[1:], models.centre)
        lower = np.append(limits.lower, np.zeros(d))
        upper = np.append(limits.upper, np.ones(d))
        normals = np.vstack([models.jacobian[1:], np.eye(d)])
        norms = np.linalg.norm(normals, axis=1)
        margins = _ACTIVE_STEPS * self.region.min_step * norms + _ACTIVE_ROUNDING * np.abs(values)
        at_lower = (values - lower <= margins) | (lower == upper)
        at_upper = (upper - values <= margins) | (lower == upper)
        normals = normals / np.where(norms > 0, norms, 1)[:, None]
        inward = np.vstack([normals[at_lower], -normals[at_upper]])
        gradient = models.jacobian[0]
        if not len(inward):
            return gradient
        multipliers = scipy.optimize.nnls(inward.T, gradient, maxiter=_NNLS_ITERATIONS)[0]
        return gradient - multipliers @ inward

    def _probe(self) -> Array | None:
        """A short step down the KKT residual, unless a run has shown that it does not gain."""
        residual = self._kkt_residual()
        slope = np.linalg.norm(residual)
        if slope <= _FLAT * self._merit_rounding:
            return None
        centre = self.models.centre
        offsets = self.runs.x - centre
        shortest = max(_PROBE * self.region.min_step, _PROBE * self._merit_rounding / slope)
        lengths = [shortest]
        latest_is_best = len(offsets) > 1 and not offsets[-1].any()
        if latest_is_best:
            last_length = np.linalg.norm(offsets[-2])
            was_downhill = offsets[-2] @ residual > _PROBE_COSINE * last_length * slope
            if was_downhill and shortest / 2 < last_length < _MAX_PROBE:
                lengths = [_PROBE_GROWTH * last_length, shortest]
        for length in lengths:
            step = (centre - length * residual / slope).clip(0, 1) - centre
            is_untried = (np.linalg.norm(offsets - step, axis=1) > np.linalg.norm(step) / 2).all()
            if is_untried:
                return step
        return None

    def _termination(self) -> Termination:
        limits = self.runs.limits
        constrained = self.models.outputs[1:]
        violations = np.abs(limits.excess(constrained))
        missed = violations > limits.tolerance
        if missed.any():
            advice = 'and no nearby step would mend that. Try another start, or strategy="auto".'
            if (violations[missed] <= _VIOLATION_ROUNDING * np.abs(constrained[missed])).all():
                advice = (
                    "which is rounding for a number of its size. Raise feasibility, or rescale it."
                )
            stopped = f"Stopped where a constraint is missed by {violations[missed].max():.3g}"
            return Termination(False, f"{stopped}, {advice}")
        errors = self._relative_errors()
        if (errors <= _CONVERGED).all():
            return Termination(True, "Converged: no step promises a gain beyond rounding.")
        if not self.runs.succeeded[-_RECENT_RUNS:].all():
            return Termination(False, "Stopped at the edge of a region in which the runs fail.")
        if (errors <= _CONVERGED_IN_LAST_DIGITS).all():
            message = "Converged: what is left to gain is lost in the values' last digits."
            return Termination(True, message)
        return Termination(
            False,
            "Stalled: no step can be trusted to gain. The values are noisy or have a kink here, "
            "the gradients are not theirs, or the inputs are badly scaled.",
        )

    def _relative_errors(self) -> Array:
        """The KKT residual and the objective's noise, as shares of a typical slope."""
        runs = self.runs.rows(self.runs.succeeded)
        rises = np.abs(runs.outputs[:, 0] - self.models.outputs[0])
        slopes = np.nan_to_num(np.abs(runs.jacobians[:, 0])).max(1)
        method: Any = "higher" if len(rises) < _FEW_RUNS else "lower"
        quantile = np.quantile(np.maximum(slopes, rises), _TYPICAL_QUANTILE, method=method)
        typical = max(slopes[0], quantile)
        if not typical:
            return np.zeros(2)
        # What the model smooths out of the best run's gradient may be real, so it counts too.
        observed = self.runs.jacobians[self.region.best, 0]
        smoothed_out = np.nan_to_num(observed - self.models.jacobian[0])
        residual = np.abs([self._kkt_residual(), smoothed_out]).max()
        return np.array([residual, self.models.noise]) / typical


def _is_plateau(runs: UnitRuns) -> bool:
    """Whether the runs are all alike and flat, as they are where a function gives a penalty."""
    runs = runs.rows(runs.succeeded)
    least, most = _PLATEAU_RUNS
    has_evidence = len(runs.x) >= least or not np.isnan(runs.jacobians).any()
    is_flat = (runs.outputs == runs.outputs[0]).all() and not np.nan_to_num(runs.jacobians).any()
    return bool(is_flat and has_evidence and len(runs.x) <= most)


def near_the_start(runs: UnitRuns, seed: int) -> Array:
    """While no run within the box shows a way down: ever farther from the first point."""
    if not len(runs.taken):
        return np.full(runs.x.shape[1], 0.5)
    start = runs.taken[0]
    if runs.succeeded.any():
        outside = runs.rows(runs.succeeded)
        start = outside.x[outside.outputs[:, 0].argmin()]
    fruitless = (~runs.succeeded | runs.eligible).sum()
    growth = _RESTART_GROWTH ** min(_RESTART_GROWTHS, fruitless)
    radius = _RESTART_RADIUS * growth * len(start) ** 0.5
    return _emptiest_point(start.clip(0, 1), radius, runs.taken, seed)


def _emptiest_point(
    centre: Array, radius: float, taken: Array, seed: int, axes: Array | None = None
) -> Array:
    """Of the points half a radius away, along any ``axes`` or at random, the farthest from all."""
    directions = as_array(sobol(_DIRECTIONS, len(centre), seed)) - 0.5
    steps = radius / 2 * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    if axes is not None:
        steps = np.vstack([radius / 2 * axes, steps])
    ends = (centre + steps).clip(0, 1)
    return ends[np.linalg.norm(ends[:, None] - taken, axis=-1).min(1).argmax()]
