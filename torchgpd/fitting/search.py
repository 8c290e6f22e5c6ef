"""The search for the hyperparameters: screen candidates, then climb from the best.

:func:`quick_search` does each once. :func:`thorough_search` does both at each of its stages, mostly
on a subset of the data. Both are deterministic.
"""

import contextlib
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from numpy import ndarray as Array
from torch import Tensor

from torchgpd.fitting.local_maximum import Maximum, climb, climb_on_host
from torchgpd.fitting.objective import Objective
from torchgpd.fitting.starts import (
    alternative_starts,
    graded_starts,
    likely_periods,
    noisier_starts,
    scattered_starts,
    with_each,
)
from torchgpd.gp import Problem, spread_out
from torchgpd.runtime import InfeasibleError, as_arrays, progress_bar, warn

SUBSET_ROWS = 200  # The early stages use about this many observations, which factorise quickly.
MIN_SUBSET_POINTS = 16  # Or this many points, as with many partials those would be too few.
ROWS_PER_INPUT = 8  # A search from one start makes do with this many for each input,
MIN_ROWS_FOR_ONE_START = 64  # and with at least this many in all.
ROWS_PER_TREND_TERM = 4  # A subset must have observations to spare beyond the trend's.
MIN_ROWS_TO_HALVE = 600  # From here it pays to climb on half the data first, at an eighth the cost,
MIN_SUBSETS_TO_HALVE = 3  # if the data are this many subsets, so that half is more than one.
MAX_HESSIAN_SIZE = 128  # With more hyperparameters, a Hessian is too dear to start a climb with.

MIN_SEPARATION = 0.4  # In prior widths: closer starts would climb to the same maximum.
QUIET_NOISE = 1.0  # A noise level less than this above its prior's centre, in τ, is not detected.
MAX_ALTERNATIVE_ROUNDS = 3  # Each new best maximum has alternatives of its own to try.

# These are differences in the log posterior.
ROUGH_TOLERANCE = 0.05  # Enough to rank maxima.
HALF_DATA_TOLERANCE = 6 * ROUGH_TOLERANCE  # That climb only leads to the start of the final one.
PROMISING_GAP = 3  # An alternative is climbed if it is this close to the best maximum,
PROMISING_GAP_PER_ROW = 0.25  # give or take this much for each observation.
MIN_ROUND_GAIN = 1  # A round of alternatives that gains less has found nothing new.
TIE_PER_ROW = 0.03  # Within this for each observation, a subset cannot tell explanations apart.


@dataclass(frozen=True)
class FitReport:
    """How a fit went. ``slope`` is the largest derivative left, bounds aside.

    >>> X = torch.linspace(0, 1, 9)
    >>> Kriging(X, (6 * X).sin()).fit().report.converged
    True
    """

    converged: bool
    log_posterior: float
    slope: float
    nugget: float
    points: int
    starts: int
    evaluations: int
    seconds: float

    def __str__(self) -> str:
        return (
            f"{'Converged' if self.converged else 'Did not converge'} on {self.points} points in "
            f"{self.seconds:.1f} s ({self.starts} starts, {self.evaluations} evaluations): log "
            f"posterior {self.log_posterior:.6g}, slope {self.slope:.1e}, nugget {self.nugget:.1e}."
        )


class Scorer(Protocol):
    """All that screening needs of an objective."""

    def values(self, taus: Tensor, /) -> Tensor:
        """A score for each row of ``taus``. Higher is better, and -inf is infeasible."""


def screen(objective: Objective, candidates: Array) -> tuple[Array, Array]:
    """The ``(k, p)`` candidates and their ``(k,)`` values, best first. Ties keep their order."""
    values = objective.values_on_host(candidates)
    order = (-values).argsort(kind="stable")
    return candidates[order], values[order]


def quick_search(objective: Scorer, candidates: Tensor, tolerance: float | None = None) -> Maximum:
    """The best of the candidates or, given a ``tolerance``, the maximum above it."""
    value, place = objective.values(candidates).max(0)
    best = candidates.index_select(0, place.view(1))[0]
    if tolerance is None:
        return Maximum(best, float(value), 0.0, True, evaluations=len(candidates))
    assert isinstance(objective, Objective), "A climb needs gradients and a search space."
    return climb(objective, best, tolerance)


def search_near(
    objective: Objective, offset: Array | None, tolerance: float
) -> tuple[float, Array]:
    """The value of a maximum, and its offset from the space's centre.

    It tries the ``offset`` of a like problem's maximum too, which carries over between units.
    """
    assert objective.problem is not None
    space = objective.space.on_host
    n, d = objective.problem.data.x.shape
    candidates = graded_starts(space, space.centre, spacing=n ** (-1 / d))
    if offset is not None:
        candidates = np.vstack([space.clamp(space.centre + offset), candidates])
    ranked, _ = screen(objective, candidates)
    best = climb_on_host(objective, ranked[0], tolerance)
    return best.value, best.tau - space.centre


def maximise_posterior(
    problem: Problem, starts: int, warm: bool, progress: bool | None
) -> FitReport:
    """:func:`thorough_search` with the problem's exact likelihood."""
    return thorough_search(Objective.of(problem), starts, warm, progress)


def thorough_search(
    objective: Objective,
    starts: int,
    warm: bool,
    progress: bool | None,
    tolerance: float | None = None,
) -> FitReport:
    """Set the hyperparameters of the objective's problem to the best maximum found.

    Their current values are one more start if ``warm``, which says that they come from a fit, and
    otherwise as far as the user set them. ``tolerance`` is that of the last climb.
    """
    began = time.perf_counter()
    problem = objective.problem
    assert problem is not None
    entries = objective.free.entries
    like = objective.free.like
    is_flat = problem.spread <= problem.criterion.floor
    # A kernel's raw parameters start at 0.
    were_set = (entry.raw.any().to(like.device) for entry in entries)
    current, is_exact, *is_set = as_arrays(objective.free.get(), is_flat, *were_set)
    is_given = np.full(len(current), warm)
    for entry, flag in zip(entries, is_set):
        if entry.owners[0][0] is not problem.levels:
            is_given[entry.place] |= bool(flag)

    if problem.criterion.profiled and is_exact:
        warn("The trend fits the data exactly (is y constant?), so nothing sizes the error bars.")
        space = objective.space.on_host
        typical = np.where(is_given | ~space.has_centre, current, space.centre)
        value = float(objective.values_on_host(typical[None])[0])
        best = Maximum(typical, value, slope=0.0, converged=True, evaluations=1)
    else:
        with progress_bar("Fitting", progress) as bar:
            stages = _Stages(problem, objective, current, starts, bar.update, tolerance)
            best, starts = stages.run(is_given)

    objective.free.set(like.new_tensor(best.tau))
    return report_of(problem, best, starts, best.evaluations, began)


def report_of(
    problem: Problem, best: Maximum, starts: int, evaluations: int, began: float
) -> FitReport:
    """Of a search that ``began`` at this ``perf_counter``. It warns if that did not converge."""
    if not best.converged:
        warn(f"The fit did not converge: the log posterior still has a slope of {best.slope:.2g}.")
    return FitReport(
        converged=best.converged,
        log_posterior=best.value,
        slope=best.slope,
        nugget=problem.criterion.nugget,
        points=len(problem.data.x),
        starts=starts,
        evaluations=evaluations,
        seconds=time.perf_counter() - began,
    )


class _Stages:
    """The thorough search. :meth:`run` lists the stages, and they follow it in order.

    Attributes:
        full: The objective on all the data.
        subset: The objective on a spread-out subset; ``full`` itself if that is about as cheap.
    """

    def __init__(
        self,
        problem: Problem,
        objective: Objective,
        current: Array,
        start_count: int,
        tick: Callable[[], object],
        tolerance: float | None,
    ) -> None:
        self.tolerance = tolerance
        self.problem = problem
        self.start_count = start_count
        self.tick = tick
        self.evaluations = 0
        self.space = objective.space.on_host
        self.current = current
        self.periods = likely_periods(objective.space, problem.data)
        self.full = objective
        self.subset = objective
        points = _subset_size(problem, start_count)
        if start_count and 2 * points <= len(problem.data.x):
            self.subset = self._on_points(points)
        self.has_subset = self.subset is not self.full

    def run(self, is_given: Array) -> tuple[Maximum, int]:
        """The best maximum, with the evaluations of every climb, and the number of starts."""
        graded, scattered = self._candidates()
        starts = self._screen_on_subset(np.concatenate([graded, scattered]), is_given)

        finalists = starts
        if self.has_subset or len(starts) > 1:
            maxima = self._rough_climbs(starts)
            if self.start_count > 1:
                self._add_alternative_explanations(maxima)
            finalists = [maximum.tau for maximum in sorted(maxima, key=lambda m: -m.value)]
        if self.has_subset:  # It can mislead, as by taking fine structure for noise.
            finalists += [starts[-1], *graded[::-1]]

        best = self._final_climb(finalists)
        if self.has_subset and self.start_count > 1:
            best = self._try_more_noise(best)
        if not best.converged:
            best = self._polish(best)
        return replace(best, evaluations=self.evaluations), len(starts)

    def _candidates(self) -> tuple[Array, Array]:
        """The graded and the scattered starts, with any periods at their likeliest."""
        n, d = self.problem.data.x.shape
        graded = graded_starts(self.space, self.current, spacing=n ** (-1 / d))
        scattered = scattered_starts(self.space, self.current)
        if self.periods:
            places = list(self.periods)
            likeliest = self._with_likeliest_periods(graded[-1])[places]
            graded[:, places] = likeliest
            scattered[:, places] = likeliest
        return graded, scattered

    def _with_likeliest_periods(self, tau: Array) -> Array:
        space = self.space
        # With much noise, a period need not be exact to score well.
        tau = np.where(space.is_noise, space.centre + 2 * space.width, tau)
        tau = np.where(space.length_power != 0, space.centre, tau)
        sweeps = 1 if len(self.periods) == 1 else 2  # Each period's best depends on the others.
        for _ in range(sweeps):
            for index, periods in self.periods.items():
                ranked, _ = screen(self.subset, with_each(tau, index, periods))
                tau = ranked[0]
        return tau

    def _screen_on_subset(self, candidates: Array, is_given: Array) -> list[Array]:
        """The best candidates, and last a start that keeps whatever values were given."""
        starts = []
        if self.start_count and len(self.current):
            starts = _best_apart(self.subset, candidates, self.start_count)
        if is_given.any() or not starts:
            given = np.where(is_given, self.current, starts[0] if starts else candidates[0])
            starts.append(given.clip(self.space.floor, self.space.ceiling))
        return starts

    def _rough_climbs(self, starts: list[Array]) -> list[Maximum]:
        """The subset's maximum above each start that is feasible."""
        maxima: list[Maximum] = []
        failure = InfeasibleError()
        for start in starts:
            try:
                maxima.append(self._climb(self.subset, start, ROUGH_TOLERANCE, maxima))
            except InfeasibleError as error:
                failure = error
        if not maxima:
            raise failure
        return maxima

    def _add_alternative_explanations(self, maxima: list[Maximum]) -> None:
        """Add the maxima above starts that explain the data otherwise than the best so far."""
        subset = self.subset
        for _ in range(MAX_ALTERNATIVE_ROUNDS):
            best = max(maxima, key=lambda maximum: maximum.value)
            promising = best.value - PROMISING_GAP_PER_ROW * subset.rows - PROMISING_GAP
            for family in alternative_starts(self.space, best.tau, self.periods):
                ranked, values = screen(subset, family)
                if values[0] > promising:
                    with contextlib.suppress(InfeasibleError):
                        maxima.append(self._climb(subset, ranked[0], ROUGH_TOLERANCE, maxima))
            if max(maximum.value for maximum in maxima) < best.value + MIN_ROUND_GAIN:
                return

    def _final_climb(self, finalists: list[Array]) -> Maximum:
        """On all the data, from the best finalist. If they are many, half of them lead the way."""
        half = self._on_half()
        on_half = None
        if half is not self.full and (leaders := _best_apart(half, np.array(finalists), 2)):
            hessian = self._estimated_hessian(half, leaders[0])
            on_half = self._climb(half, leaders[0], HALF_DATA_TOLERANCE, hessian=hessian)
            # The last finalist has the finest structure, which only all the data may show.
            finalists = [finalists[-1], *leaders[1:], on_half.tau]

        start = finalists[0]
        if len(finalists) > 1:
            ranked, _ = screen(self.full, np.array(finalists))
            start = ranked[0]

        hessian = None
        if on_half and on_half.hessian is not None and np.array_equal(start, on_half.tau):
            hessian = on_half.hessian * (self.full.rows / half.rows)
        elif self.has_subset:
            hessian = self._estimated_hessian(self.full, start)
        return self._climb(self.full, start, self.tolerance, hessian=hessian)

    def _try_more_noise(self, best: Maximum) -> Maximum:
        """A higher maximum, if all the data show noise that the subset took for fine structure."""
        undetected = self.space.is_noise & (best.tau < self.space.centre + QUIET_NOISE)
        families = noisier_starts(self.space, best.tau, undetected)
        if not families:
            return best
        tied = self.subset.values_on_host(best.tau[None]) - TIE_PER_ROW * self.subset.rows
        candidates = np.concatenate(families)
        candidates = candidates[self.subset.values_on_host(candidates) > tied]
        if not len(candidates):
            return best
        ranked, values = screen(self.full, candidates)
        return self._climb(self.full, ranked[0], self.tolerance) if values[0] > best.value else best

    def _polish(self, stalled: Maximum) -> Maximum:
        """A peak as narrow as a period's is steep even at its top, so its curvature must judge."""
        hessian = self._estimated_hessian(self.full, stalled.tau)
        if hessian is None:
            return stalled
        found = self._climb(self.full, stalled.tau, hessian=hessian)
        _, slopes = self.full.on_host(found.tau)
        room = np.where(slopes > 0, self.space.upper - found.tau, found.tau - self.space.lower)
        with np.errstate(all="ignore"):
            newton_gains = slopes**2 / (2 * np.abs(hessian.diagonal()))
            gain_left = np.nansum(np.minimum(newton_gains, np.abs(slopes) * room))
        return replace(found, converged=found.converged or bool(gain_left < ROUGH_TOLERANCE))

    def _climb(
        self,
        objective: Objective,
        start: Array,
        tolerance: float | None = None,
        known: Sequence[Maximum] = (),
        hessian: Array | None = None,
    ) -> Maximum:
        maximum = climb_on_host(objective, start, tolerance, known, self.tick, hessian)
        self.evaluations += maximum.evaluations
        return maximum

    def _on_half(self) -> Objective:
        """The objective on half the points where that pays, and otherwise on all."""
        least_rows = max(MIN_ROWS_TO_HALVE, MIN_SUBSETS_TO_HALVE * self.subset.rows)
        if self.has_subset and self.full.rows >= least_rows:
            return self._on_points(len(self.problem.data.x) // 2)
        return self.full

    def _on_points(self, count: int) -> Objective:
        """The objective on ``count`` spread-out points; on all, if those leave the trend open."""
        try:
            part = self.problem.on_subset(spread_out(self.problem.data, count))
        except ValueError:
            return self.full
        objective = Objective.of(part, self.full.solver_objective)
        objective.space = self.full.space
        return objective

    def _estimated_hessian(self, objective: Objective, tau: Array) -> Array | None:
        """The subset's, scaled up to the objective's data; None if it is dear or cannot be had."""
        if not 0 < len(tau) <= MAX_HESSIAN_SIZE:
            return None
        try:
            hessian = self.subset.rough_hessian(tau) * (objective.rows / self.subset.rows)
        except (InfeasibleError, RuntimeError):  # A user's kernel may have no second derivative.
            return None
        return hessian if np.isfinite(hessian).all() else None


def _subset_size(problem: Problem, start_count: int) -> int:
    """How many points the early stages need."""
    n, d = problem.data.x.shape
    rows = SUBSET_ROWS
    if start_count <= 1:
        rows = min(rows, max(MIN_ROWS_FOR_ONE_START, ROWS_PER_INPUT * d))
    rows = max(rows, ROWS_PER_TREND_TERM * problem.criterion.basis.shape[1])
    return max(MIN_SUBSET_POINTS, rows * n // len(problem.data))


def _best_apart(objective: Objective, candidates: Array, count: int) -> list[Array]:
    """Up to ``count`` feasible candidates, best first, passing over any near a better one."""
    ranked, values = screen(objective, candidates)
    chosen: list[Array] = []
    left = ranked[np.isfinite(values)]
    while len(left) and len(chosen) < count:
        chosen.append(left[0])
        gaps = np.abs((left - left[0]) / objective.space.on_host.width).max(1, initial=0)
        left = left[gaps > MIN_SEPARATION]
    return chosen
