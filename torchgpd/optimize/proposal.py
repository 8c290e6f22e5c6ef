"""Choosing the next point anywhere in the unit cube."""

import warnings

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, LogExpectedImprovement, PosteriorMean
from botorch.exceptions import OptimizationWarning
from botorch.optim import optimize_acqf
from numpy import ndarray as Array
from torch import Tensor

from torchgpd.optimize.acquisition import AvoidingFailures, LogDeviation, WithinLimits
from torchgpd.optimize.landscape import Landscape, Surveyor
from torchgpd.optimize.limits import Evidence
from torchgpd.optimize.local.region import merit
from torchgpd.optimize.local.subproblem import Subproblem
from torchgpd.runtime import as_array, sobol, standard_normal

_RAW_SAMPLES, _RESTARTS = 256, 4
# How near a new point may be to one that was evaluated, and to one that failed or is pending.
_NEAR, _NEAR_FAILURE = 1e-9, 1e-3
# A predicted gain below this share of the values' spread is not worth an evaluation.
_LEAST_GAIN = 1e-7


def propose(surveyor: Surveyor, runs: Evidence, seed: int, aim: str) -> tuple[Array, float]:
    """A point, and the gain that it promises.

    The ``aim`` is to "descend" to the predicted minimum, to "improve" by the greatest expectation,
    or to "explore" where the doubt is greatest.
    """
    known = surveyor.like.new_tensor(np.vstack([runs.x, runs.pending]))
    has_succeeded = np.append(runs.good, np.zeros(len(runs.pending), dtype=bool))
    clear = known.new_tensor(np.where(has_succeeded, _NEAR, _NEAR_FAILURE).clip(surveyor.apart))

    def first_new(points: Tensor, gains: Tensor) -> tuple[Array, float] | None:
        new = ((points.unsqueeze(1) - known).abs().amax(-1) > clear).all(1).nonzero()[:, 0]
        return (as_array(points[new[0]]), float(gains[new[0]])) if len(new) else None

    anywhere = sobol(_RAW_SAMPLES, known.shape[1], seed).to(known)
    if land := surveyor.landscape(runs):
        found = first_new(*_descent(land, runs)) if aim == "descend" else None
        if not found:
            points, logs = _maxima(_acquisition(land, runs, aim), anywhere, land.best, seed)
            found = first_new(points, logs.exp())
        if found:
            return found[0], found[1] * land.scales[0]
    # With nothing to model, the emptiest place is next.
    return as_array(anywhere[torch.cdist(anywhere, known).amin(1).argmax()]), 0.0


def _descent(land: Landscape, runs: Evidence) -> tuple[Tensor, Tensor]:
    """The predicted minimum that lies downhill of the best point, if it promises any gain."""
    best, failures = land.best, runs.x[~runs.good]
    reach = np.abs(failures - as_array(best)).max(-1).min() / 2 if len(failures) else 1.0
    box = torch.stack([best - reach, best + reach]).clamp(0, 1)
    if len(runs.limits):
        found, gain = _constrained_descent(land, runs, as_array(box))
    else:
        mean = PosteriorMean(land.models[0], maximize=False)
        found, value = _climbed(mean, box, best.view(1, 1, -1))
        gain = (value - mean(best.view(1, 1, -1))).detach()
    return found[gain > _LEAST_GAIN], gain[gain > _LEAST_GAIN]


def _constrained_descent(land: Landscape, runs: Evidence, box: Array) -> tuple[Tensor, Tensor]:
    best, tensor = as_array(land.best), land.best.new_tensor
    radius, start = 2 * len(best) ** 0.5, land.outputs(best)[0]

    def changes(u: Array) -> tuple[Array, Array]:
        outputs, slopes = land.outputs(best + radius * u)
        return outputs - start, radius * slopes

    limits, (lower, upper) = runs.limits.relative_to(start[1:]), (box - best) / radius
    found = best + radius * Subproblem(changes, limits, lower, upper, box[:0], box[0, :0]).solve()
    before, after = merit(runs, np.stack([start, land.outputs(found)[0]]), land.penalties)
    return tensor(found[None]), tensor([abs(before - after) / land.scales[0]])


def _acquisition(land: Landscape, runs: Evidence, aim: str) -> AcquisitionFunction:
    model, tensor = land.models[0], land.best.new_tensor
    failed, unseen = runs.x[~runs.good], tensor(np.vstack([runs.x[~runs.good], runs.pending]))
    if len(unseen):
        # A failed or pending run is believed no better than the best, so it attracts no more.
        believed = model.kriging.predict(unseen, variance=False).mean
        believed = believed if aim == "explore" else believed.clamp_min(0)
        model = model.condition_on_observations(unseen, believed.unsqueeze(-1))
    found: AcquisitionFunction = (
        LogDeviation(model)
        if aim == "explore"
        else LogExpectedImprovement(model, 0.0, maximize=False)
    )
    if len(runs.limits):
        ends = (np.stack([runs.limits.lower, runs.limits.upper]) - land.origins[1:]) / land.scales[
            1:
        ]
        found = WithinLimits(found, land.models[1:], ends.T.tolist())
    return (
        AvoidingFailures(found, tensor(failed), tensor(runs.x[runs.good])) if len(failed) else found
    )


def _maxima(
    acquisition: AcquisitionFunction, anywhere: Tensor, best: Tensor, seed: int
) -> tuple[Tensor, Tensor]:
    """Local maxima, best first. Late in a run the highest is a narrow peak by the best point."""
    radii = torch.logspace(-4, -0.7, len(anywhere), device=best.device).unsqueeze(-1)
    nearby = (best + radii * standard_normal(anywhere.shape, best, seed)).clamp(0, 1)
    with torch.no_grad():
        pools = [pool.unsqueeze(1) for pool in (anywhere, nearby)]
        starts = torch.cat([pool[acquisition(pool).topk(_RESTARTS).indices] for pool in pools])
    return _climbed(acquisition, torch.stack([0 * best, 0 * best + 1]), starts)


def _climbed(
    acquisition: AcquisitionFunction, box: Tensor, starts: Tensor
) -> tuple[Tensor, Tensor]:
    with warnings.catch_warnings():
        # A line search that stalls on such a peak still ends at a good point.
        warnings.simplefilter("ignore", OptimizationWarning)
        warnings.filterwarnings("ignore", "Optimization failed", RuntimeWarning)
        found, values = optimize_acqf(
            acquisition,
            box,
            q=1,
            num_restarts=len(starts),
            batch_initial_conditions=starts,
            options={"maxiter": 60},
            return_best_only=False,
            retry_on_optimization_warning=False,
        )
    assert values is not None
    values, order = values.sort(descending=True, stable=True)
    return found.detach()[order, 0], values
