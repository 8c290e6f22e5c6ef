"""A deterministic multi-start search for the hyperparameters."""

import time
import warnings
from dataclasses import dataclass

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchgpd.functions.runtime import InfeasibleError
from torchgpd.likelihoods.objective import Objective
from torchgpd.likelihoods.observations import Observations
from torchgpd.likelihoods.optimise import Summit, climb
from torchgpd.likelihoods.profile import ProfileLikelihood

# The starts are explored on about this many observations, or on this many points if that is more.
SCOUT_ROWS, SCOUT_POINTS = 200, 16
_SCATTERED, _ROUGH, _MOST_GUIDED = 40, 0.05, 128


class KrigingWarning(UserWarning):
    """Something about the data or the fit that makes the results doubtful."""


def warn(message: str) -> None:
    warnings.warn(message, KrigingWarning, stacklevel=3)


def progress_bar(description: str, progress: bool | None, total: int | None = None) -> tqdm:
    """By default it shows on a terminal only, and once the work has taken two seconds."""
    disable = None if progress is None else not progress
    return tqdm(
        desc=description, total=total, disable=disable, delay=0 if progress else 2, leave=False
    )


@dataclass(frozen=True)
class FitReport:
    """How a fit went. ``slope`` is the largest derivative left, bounds aside."""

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


def spread_out(data: Observations, count: int) -> Tensor:
    """``count`` points, each the farthest from those before it, whatever the rows' order."""
    x = (data.x - data.x.mean(0)) / data.spans[1:]
    # An irrational tilt breaks the ties of a regular grid, which rounding would break at random.
    tilt = 1e-3 * torch.arange(2, x.shape[1] + 2, device=x.device).to(x).sqrt().frac().add(0.1)
    score = x @ tilt + 1e-3 * x.square() @ tilt
    chosen, distance = (
        [(score - x.square().sum(1)).argmax().view(1)],
        torch.full_like(score, torch.inf),
    )
    for _ in range(min(count, len(x)) - 1):
        distance = distance.minimum((x - x[chosen[-1]]).square().sum(1))
        distance[chosen[-1]] = -torch.inf
        chosen.append((distance * (1 + score)).argmax().view(1))
    return torch.cat(chosen)


def _scout(likelihood: ProfileLikelihood, objective: Objective) -> Objective:
    """The objective on a subset, where the whole is much dearer."""
    data = likelihood.data
    rows = max(SCOUT_ROWS, 4 * likelihood.form.basis.shape[1])
    count = max(SCOUT_POINTS, rows * len(data.x) // len(data))
    if 2 * count > len(data.x):
        return objective
    try:
        scout = likelihood._on_subset(spread_out(data, count))._objective()
    except ValueError:  # The subset does not settle the trend.
        return objective
    scout.space = objective.space
    return scout


def _estimated_hessian(objective: Objective, scout: Objective, tau: Tensor) -> Tensor | None:
    """The scout's, scaled up to all the data; None if it is dear or cannot be had."""
    if scout is objective or not 0 < len(tau) <= _MOST_GUIDED:
        return None
    try:
        hessian = scout.hessian(tau) * (objective.rows / scout.rows)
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


def fit(likelihood: ProfileLikelihood, starts: int, warm: bool, progress: bool | None) -> FitReport:
    """Set the hyperparameters to the best maximum found.

    Their current values are one more start if they are ``warm``, or as far as the user set them.
    """
    began, objective = time.perf_counter(), likelihood._objective()
    space, current = objective.space, objective.free.get()
    guessed = torch.full_like(current, warm, dtype=torch.bool)
    for entry in objective.free.entries:  # A kernel's raw parameters start at 0.
        guessed[entry.place] |= entry.owners[0][0] is not likelihood.levels and bool(
            entry.raw.any()
        )
    summits: list[Summit] = []
    if likelihood.form.profiled and likelihood.spread <= likelihood.form.floor:
        warn("The trend fits the data exactly (is y constant?), so nothing sizes the error bars.")
        tau = torch.where(guessed | ~space.described, current, space.centre)
        summits.append(Summit(tau, float(objective.values(tau[None])), 0.0, True, 1))
    else:
        with progress_bar("Fitting", progress) as bar:
            scout = _scout(likelihood, objective) if starts else objective
            n, d = likelihood.data.x.shape
            ladder = space.ladder(current, spacing=n ** (-1 / d))
            candidates = torch.cat([ladder, space.scatter(current, _SCATTERED)])
            chosen = _best_apart(scout, candidates, starts) if starts and len(current) else []
            if guessed.any() or not chosen:
                guess = torch.where(guessed, current, chosen[0] if chosen else candidates[0])
                chosen.append(guess.clamp(space.floor, space.ceiling))
            starts = len(chosen)
            if scout is not objective or len(chosen) > 1:
                summits = _explore(scout, chosen, bar)
                found = [s.tau for s in sorted(summits, key=lambda s: -s.value)]
                # A subset can mislead, as when it takes fine structure for noise.
                rivals = [*chosen[-1:], *ladder] if scout is not objective else []
                chosen = _best_apart(objective, torch.stack(found + rivals), 1) or chosen
            hessian = _estimated_hessian(objective, scout, chosen[0])
            summits.append(climb(objective, chosen[0], tick=bar.update, hessian=hessian))
    best = summits[-1]
    objective.free.set(best.tau)
    if not best.converged:
        warn(f"The fit did not converge: the log posterior still has a slope of {best.slope:.2g}.")
    evaluations, points = sum(s.evaluations for s in summits), len(likelihood.data.x)
    outcome = best.converged, best.value, best.slope, likelihood.nugget
    return FitReport(*outcome, points, starts, evaluations, time.perf_counter() - began)


def _explore(objective: Objective, starts: list[Tensor], bar: tqdm) -> list[Summit]:
    summits, failure = list[Summit](), InfeasibleError()
    for start in starts:
        try:
            summits.append(climb(objective, start, _ROUGH, summits, tick=bar.update))
        except InfeasibleError as error:
            failure = error
    if not summits:
        raise failure
    return summits
