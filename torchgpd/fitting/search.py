"""A deterministic multi-start search for the hyperparameters."""

import contextlib
import time
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchgpd.fitting.objective import Objective
from torchgpd.fitting.optimise import Maximum, climb
from torchgpd.fitting.starts import (
    graded_starts,
    likely_periods,
    noisier_starts,
    rival_starts,
    scattered_starts,
)
from torchgpd.gp import Problem, spread_out
from torchgpd.runtime import InfeasibleError, progress_bar, warn

# The starts are explored on about this many observations, or on this many points if that is more.
SUBSET_ROWS, SUBSET_POINTS = 200, 16
_ROWS_AN_INPUT = 8  # A search from one start makes do with this many.
# From this many observations, a climb on half of them comes before the last one.
_HALVING_ROWS, _FINALISTS = 600, 1
_SCATTERED, _ROUGH, _MOST_GUIDED = 40, 0.05, 128
# A rival start is climbed if its log posterior is within this much an observation of the best.
_PROMISING, _ROUNDS = 0.25, 3
_UNDECIDED = 0.03  # Within this much an observation, a subset cannot tell two explanations apart.
_QUIET = 1.0  # A noise level less than this above its prior's centre, in τ, has not been detected.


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


def _on_subset(problem: Problem, objective: Objective, starts: int) -> Objective:
    """The objective on a subset, where the whole is much dearer."""
    data = problem.data
    rows = SUBSET_ROWS if starts > 1 else min(SUBSET_ROWS, _ROWS_AN_INPUT * max(8, data.x.shape[1]))
    rows = max(rows, 4 * problem.criterion.basis.shape[1])
    count = max(SUBSET_POINTS, rows * len(data.x) // len(data))
    return objective if 2 * count > len(data.x) else _on_points(problem, objective, count)


def _on_points(problem: Problem, objective: Objective, count: int) -> Objective:
    try:
        cheap = Objective.of(problem.on_subset(spread_out(problem.data, count)))
    except ValueError:  # The subset does not settle the trend.
        return objective
    cheap.space = objective.space
    return cheap


def _estimated_hessian(objective: Objective, cheap: Objective, tau: Tensor) -> Tensor | None:
    """The subset's, scaled up to all the data; None if it is dear or cannot be had."""
    if not 0 < len(tau) <= _MOST_GUIDED:
        return None
    try:
        hessian = cheap.rough_hessian(tau) * (objective.rows / cheap.rows)
    except (InfeasibleError, RuntimeError):  # A user's kernel may have no second derivative.
        return None
    return hessian if hessian.isfinite().all() else None


def _best_apart(objective: Objective, candidates: Tensor, count: int) -> list[Tensor]:
    """The best candidates, passing over any that is near a better one."""
    values, order = objective.values(candidates).sort(descending=True, stable=True)
    space, chosen = objective.space, list[Tensor]()
    for tau in candidates[order[values.isfinite()]]:
        if len(chosen) < count and all(((tau - c) / space.width).abs().max() > 0.4 for c in chosen):
            chosen.append(tau)
    return chosen


def quick_search(objective: Any, candidates: Tensor, tolerance: float | None = None) -> Maximum:
    """The search at its quick setting: the best of the candidates, and a rough climb from there.

    Without a ``tolerance`` there is no climb, and the objective needs only ``values``.
    """
    value, best = objective.values(candidates).max(0)
    if tolerance is None:
        return Maximum(candidates[best], float(value), 0.0, True, evaluations=len(candidates))
    return climb(objective, candidates[best], tolerance)


def maximise_posterior(
    problem: Problem, starts: int, warm: bool, progress: bool | None
) -> FitReport:
    """Set the hyperparameters to the best maximum found.

    Their current values are one more start if they are ``warm``, or as far as the user set them.
    """
    began = time.perf_counter()
    objective = Objective.of(problem)
    space, current = objective.space, objective.free.get()
    guessed = torch.full_like(current, warm, dtype=torch.bool)
    for entry in objective.free.entries:
        if entry.owners[0][0] is not problem.levels:
            guessed[entry.place] |= bool(entry.raw.any())  # A kernel's raw parameters start at 0.
    if problem.criterion.profiled and problem.spread <= problem.criterion.floor:
        warn("The trend fits the data exactly (is y constant?), so nothing sizes the error bars.")
        tau = torch.where(guessed | ~space.described, current, space.centre)
        value = float(objective.values(tau[None]))
        maxima = [Maximum(tau, value, slope=0.0, converged=True, evaluations=1)]
    else:
        with progress_bar("Fitting", progress) as bar:
            maxima, starts = _search(problem, objective, starts, guessed, bar)
    best = maxima[-1]
    objective.free.set(best.tau)
    if not best.converged:
        warn(f"The fit did not converge: the log posterior still has a slope of {best.slope:.2g}.")
    return FitReport(
        converged=best.converged,
        log_posterior=best.value,
        slope=best.slope,
        nugget=problem.criterion.nugget,
        points=len(problem.data.x),
        starts=starts,
        evaluations=sum(maximum.evaluations for maximum in maxima),
        seconds=time.perf_counter() - began,
    )


def _search(
    problem: Problem, objective: Objective, starts: int, guessed: Tensor, bar: tqdm
) -> tuple[list[Maximum], int]:
    """The end of every climb, with the final one last, and how many starts there were."""
    space, current = objective.space, objective.free.get()
    cheap = _on_subset(problem, objective, starts) if starts else objective
    n, d = problem.data.x.shape
    graded = graded_starts(space, current, spacing=n ** (-1 / d))
    candidates = torch.cat([graded, scattered_starts(space, current, _SCATTERED)])
    periods = likely_periods(space, problem.data)
    if periods:
        candidates[:, list(periods)] = _best_periods(cheap, graded[-1], periods)[list(periods)]
        graded = candidates[: len(graded)]
    chosen = _best_apart(cheap, candidates, starts) if starts and len(current) else []
    if guessed.any() or not chosen:
        guess = torch.where(guessed, current, chosen[0] if chosen else candidates[0])
        chosen.append(guess.clamp(space.floor, space.ceiling))
    rivals, maxima = chosen[:1], []
    if cheap is not objective or len(chosen) > 1:
        maxima = _explore(cheap, chosen, bar)
        if starts > 1:
            _challenge(cheap, maxima, periods, bar)
        rivals = [maximum.tau for maximum in sorted(maxima, key=lambda m: -m.value)]
        if cheap is not objective:  # A subset can mislead, as by taking fine structure for noise.
            rivals += [chosen[-1], *graded.flip(0)]
    maxima += _last_climbs(problem, objective, cheap, rivals, bar)
    if cheap is not objective and starts > 1:
        maxima += _with_overlooked_noise(objective, cheap, maxima[-1], bar)
    if not maxima[-1].converged:
        maxima.append(_polished(objective, cheap, maxima[-1], bar))
    return maxima, len(chosen)


def _last_climbs(
    problem: Problem, objective: Objective, cheap: Objective, rivals: list[Tensor], bar: tqdm
) -> list[Maximum]:
    """From the best of the rivals. Half the data lead most of the way, at an eighth the cost.

    The last rival has the finest structure, which only all the data may show.
    """
    maxima, half = list[Maximum](), objective
    if cheap is not objective and objective.rows >= max(_HALVING_ROWS, 3 * cheap.rows):
        half = _on_points(problem, objective, len(problem.data.x) // 2)
    if half is not objective and (
        finalists := _best_apart(half, torch.stack(rivals), 1 + _FINALISTS)
    ):
        guide = _estimated_hessian(half, cheap, finalists[0])
        maxima.append(climb(half, finalists[0], 6 * _ROUGH, tick=bar.update, hessian=guide))
        rivals = [rivals[-1], *finalists[1:], maxima[0].tau]
    best = rivals[0]
    if len(rivals) > 1:
        (best,) = _best_apart(objective, torch.stack(rivals), count=1) or [best]
    if maxima and maxima[0].hessian is not None and torch.equal(best, maxima[0].tau):
        hessian: Tensor | None = maxima[0].hessian * (objective.rows / half.rows)
    else:
        hessian = None if cheap is objective else _estimated_hessian(objective, cheap, best)
    return [*maxima, climb(objective, best, tick=bar.update, hessian=hessian)]


def _with_overlooked_noise(
    objective: Objective, cheap: Objective, best: Maximum, bar: tqdm
) -> list[Maximum]:
    """A higher maximum, if all the data show a noise that the subset took for fine structure."""
    space = objective.space
    families = noisier_starts(space, best.tau, space.is_noise & (best.tau < space.centre + _QUIET))
    if not families:
        return []
    tied = cheap.values(best.tau[None]) - _UNDECIDED * cheap.rows
    candidates = torch.cat(families)
    candidates = candidates[cheap.values(candidates) > tied]
    if not len(candidates):
        return []
    value, index = objective.values(candidates).max(0)
    return [climb(objective, candidates[index], tick=bar.update)] if value > best.value else []


def _polished(objective: Objective, cheap: Objective, stalled: Maximum, bar: tqdm) -> Maximum:
    """A peak as narrow as a period's is steep even at its top, so its curvature has to judge."""
    hessian = _estimated_hessian(objective, cheap, stalled.tau)
    if hessian is None:
        return replace(stalled, evaluations=0)
    found = climb(objective, stalled.tau, tick=bar.update, hessian=hessian)
    slopes = objective.value_and_gradient(found.tau)[1]
    space = objective.space
    room = torch.where(slopes > 0, space.upper - found.tau, found.tau - space.lower)
    gains = (slopes.square() / (2 * hessian.diagonal().abs())).minimum(slopes.abs() * room)
    return replace(found, converged=found.converged or bool(gains.nansum() < _ROUGH))


def _explore(objective: Objective, starts: list[Tensor], bar: tqdm) -> list[Maximum]:
    maxima, failure = list[Maximum](), InfeasibleError()
    for start in starts:
        try:
            maxima.append(climb(objective, start, _ROUGH, maxima, tick=bar.update))
        except InfeasibleError as error:
            failure = error
    if not maxima:
        raise failure
    return maxima


def _challenge(
    objective: Objective, maxima: list[Maximum], periods: dict[int, Tensor], bar: tqdm
) -> None:
    """Add the maxima above other explanations of the data than the best so far."""
    for _ in range(_ROUNDS):
        best = max(maxima, key=lambda maximum: maximum.value)
        families = rival_starts(objective.space, best.tau)
        families += [_with_each(best.tau, index, values) for index, values in periods.items()]
        for family in families:
            value, index = objective.values(family).max(0)
            if value > best.value - _PROMISING * objective.rows - 3:
                with contextlib.suppress(InfeasibleError):
                    maxima.append(climb(objective, family[index], _ROUGH, maxima, tick=bar.update))
        if max(maximum.value for maximum in maxima) < best.value + 1:
            return


def _with_each(tau: Tensor, index: int, values: Tensor) -> Tensor:
    family = tau.repeat(len(values), 1)
    family[:, index] = values
    return family


def _best_periods(objective: Objective, tau: Tensor, periods: dict[int, Tensor]) -> Tensor:
    """``tau`` with the likeliest of each period's values, found one period at a time."""
    space = objective.space
    # With much noise, a period need not be exact to score well.
    tau = torch.where(space.is_noise, space.centre + 2 * space.width, tau)
    tau = torch.where(space.length_power != 0, space.centre, tau)
    for index, values in [*periods.items()] * min(2, len(periods)):
        family = _with_each(tau, index, values)
        tau = family[objective.values(family).argmax()]
    return tau
