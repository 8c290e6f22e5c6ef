"""Choosing the next point anywhere in the unit cube."""

import contextlib
import copy
import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, LogExpectedImprovement, PosteriorMean
from botorch.exceptions import OptimizationWarning
from botorch.optim import optimize_acqf
from gpytorch.kernels import Kernel
from gpytorch.priors import LogNormalPrior
from numpy import ndarray as Array
from torch import Tensor

from torchgpd.backend import as_array, silenced, sobol, standard_normal
from torchgpd.bo.acquisition import AvoidingFailures, LogDeviation, WithinLimits
from torchgpd.bo.limits import Evidence
from torchgpd.bo.local.region import Region, first_penalties, merit
from torchgpd.bo.local.subproblem import Subproblem
from torchgpd.bo.model import KrigingModel
from torchgpd.kernels import MaternKernel, RBFKernel, ScaleKernel

_RAW_SAMPLES, _RESTARTS = 256, 4
# How near a new point may be to one that was evaluated, and to one that failed or is pending.
NEAR, _NEAR_FAILURE = 1e-9, 1e-3
# A predicted gain below this share of the values' spread is not worth an evaluation.
_LEAST_GAIN = 1e-7


def _two_scales(d: int) -> Kernel:
    """A Matérn kernel plus small ripples, which would otherwise dictate its lengthscales."""
    length, share = (LogNormalPrior(math.log(m), s) for m, s in ((0.05, 1.0), (1e-4, 4.0)))
    ripples = ScaleKernel(RBFKernel(lengthscale_prior=length), outputscale_prior=share)
    ripples.base_kernel.lengthscale, ripples.outputscale = 0.05, 1e-3
    return MaternKernel(ard_num_dims=d) + ripples


@dataclass(frozen=True)
class Landscape:
    """A model of each output, less its ``origin`` and over its ``scale``.

    BoTorch's acquisitions hold absolute floors, which that unit scale keeps clear of. ``best`` is
    the best run's point, and the objective's origin is that run's merit.
    """

    models: list[KrigingModel]
    origins: Array
    scales: Array
    best: Tensor
    penalties: Array

    def moments(self, x: Array) -> tuple[Array, Array]:
        """``(q, 1 + m)`` means and standard deviations."""
        found = [model.kriging.predict(self.best.new_tensor(x)) for model in self.models]
        mean, std = (
            as_array(torch.stack(each, 1)) for each in zip(*((p.mean, p.std) for p in found))
        )
        return self.origins + self.scales * mean, self.scales * std

    def outputs(self, x: Array) -> tuple[Array, Array]:
        """The means and their Jacobian, at one point."""
        point = self.best.new_tensor(x[None])
        found = [model.kriging.predict(point, True, variance=False) for model in self.models]
        mean, slopes = (
            as_array(torch.cat(each)) for each in zip(*((p.mean, p.gradient) for p in found))
        )
        return self.origins + self.scales * mean, self.scales[:, None] * slopes


class GlobalSearch:
    """Log expected improvement, a step to the predicted minimum, or the greatest doubt.

    Each fit starts from the one before. A run within ``apart`` of a better one is left out of the
    models, and so are the most crowded beyond ``most_rows`` observations.
    """

    def __init__(self, options: dict[str, Any], box: Tensor, apart: float, most_rows: int) -> None:
        if scaled := {"y_var", "dy_var", "variance", "train_Yvar", "train_dYvar"} & set(options):
            raise ValueError(f"minimize rescales the values, so it cannot take {scaled.pop()}.")
        for name in ("input_transform", "outcome_transform"):
            if options.get(name) is not None:
                raise ValueError(f"minimize rescales the data itself, so it cannot take {name}.")
        # A faulty option should fail now, and not after the first evaluations have been paid for.
        if options:
            x = sobol(math.comb(box.shape[1] + 2, 2) + 1, box.shape[1], 0).to(box)
            KrigingModel(x, x[:, :1], **options)
        self._options = {"kernel": _two_scales(box.shape[1])} | options
        self._options["kernel"] = copy.deepcopy(self._options["kernel"])
        self.like, self.apart, self.most_rows = box[0], apart, most_rows
        self._states: dict[int, dict[str, Tensor]] = {}
        self._fitted: tuple[int, Landscape | None] = 0, None

    def landscape(self, runs: Evidence) -> Landscape | None:
        """None until the runs' outputs differ, as there is nothing to model."""
        if self._fitted[0] != len(runs.x):
            good = runs.outputs[runs.good]
            self._fitted = (
                len(runs.x),
                self._fit(runs) if len(good) and np.ptp(good, axis=0).any() else None,
            )
        return self._fitted[1]

    def _fit(self, runs: Evidence) -> Landscape | None:
        penalties = first_penalties(runs)
        best = Region.of(runs, penalties).best if runs.eligible.any() else runs.good.argmax()
        level = merit(runs, runs.outputs[best], penalties)
        used = runs.rows(self._uncrowded(runs, penalties))
        if len(used.x) < 2:
            return None
        origins, scales = np.append(level, used.outputs[:, 1:].mean(0)), used.outputs.std(0, ddof=1)
        scales, models, tensor = np.where(scales > 0, scales, 1), [], self.like.new_tensor
        for k, (origin, scale) in enumerate(zip(origins, scales)):
            values, slopes = (used.outputs[:, k, None] - origin) / scale, used.slopes[:, k] / scale
            model = KrigingModel(tensor(used.x), tensor(values), tensor(slopes), **self._options)
            if k in self._states:
                model.kriging.solved.start_from(self._states[k])
            # That a constraint is a plane, or a fit rough, is no news to whoever is optimising.
            with silenced() if k or self.apart > NEAR else contextlib.nullcontext():
                model.fit(starts=1 if k in self._states else 4, progress=False, check=False)
            self._states[k] = model.objective.state_dict()
            models.append(model)
        return Landscape(models, origins, scales, tensor(runs.x[best].clip(0, 1)), penalties)

    def _uncrowded(self, runs: Evidence, penalties: Array) -> Array:
        good = np.flatnonzero(runs.good)
        ranked = good[np.argsort(merit(runs, runs.outputs[good], penalties), kind="stable")]
        x = runs.x[ranked]
        gaps = [np.abs(x[:i] - x[i]).max(1).min(initial=np.inf) for i in range(len(x))]
        rows_each = 1 + np.isfinite(runs.slopes[good]).sum(-1).max(-1).mean()
        count = min(max(8, int(self.most_rows / rows_each)), len(x))
        # The best third, and then those that are farthest from any better run.
        priority = np.where(np.arange(len(x)) < count / 3, np.inf, gaps)
        apart = np.flatnonzero(np.array(gaps) >= self.apart * (self.apart > NEAR))
        return np.sort(ranked[apart[np.argsort(-priority[apart], kind="stable")[:count]]])

    def proposal(self, runs: Evidence, seed: int, aim: str) -> tuple[Array, float]:
        """With the gain that it promises. ``aim`` is "descend", "improve" or "explore"."""
        known = self.like.new_tensor(np.vstack([runs.x, runs.pending]))
        clear = np.append(np.where(runs.good, self.apart, 0), np.zeros(len(runs.pending)))
        clear = known.new_tensor(np.where(clear > 0, clear, max(self.apart, _NEAR_FAILURE)))

        def first_new(points: Tensor, gains: Tensor) -> tuple[Array, float] | None:
            new = ((points.unsqueeze(1) - known).abs().amax(-1) > clear).all(1).nonzero()[:, 0]
            return (as_array(points[new[0]]), float(gains[new[0]])) if len(new) else None

        anywhere = sobol(_RAW_SAMPLES, known.shape[1], seed).to(known)
        if land := self.landscape(runs):
            found = first_new(*_descent(land, runs)) if aim == "descend" else None
            if not found:
                points, logs = _maxima(_acquisition(land, runs, aim), anywhere, land.best, seed)
                found = first_new(points, logs.exp())
            if found:
                return found[0], found[1] * land.scales[0]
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
    best = as_array(land.best)
    radius, start = 2 * len(best) ** 0.5, land.outputs(best)[0]

    def changes(u: Array) -> tuple[Array, Array]:
        outputs, slopes = land.outputs(best + radius * u)
        return outputs - start, radius * slopes

    limits = runs.limits.relative_to(start[1:])
    found = best + radius * Subproblem(changes, limits, *(box - best) / radius, box[:0]).solve()
    before, after = merit(runs, np.stack([start, land.outputs(found)[0]]), land.penalties)
    return land.best.new_tensor(found[None]), land.best.new_tensor(
        [abs(before - after) / land.scales[0]]
    )


def _acquisition(land: Landscape, runs: Evidence, aim: str) -> AcquisitionFunction:
    model, tensor = land.models[0], land.best.new_tensor
    failed, unseen = runs.x[~runs.good], tensor(np.vstack([runs.x[~runs.good], runs.pending]))
    if len(unseen):
        # A failed or pending run is believed to be no better than the best, and so attracts no more.
        believed = model.kriging.predict(unseen, variance=False).mean
        believed = believed if aim == "explore" else believed.clamp_min(0)
        model = model.condition_on_observations(unseen, believed.unsqueeze(-1))
    found = (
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
