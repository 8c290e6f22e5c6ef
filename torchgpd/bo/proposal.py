"""Choosing the next point, in the unit cube."""

import copy
import math
import warnings
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction, LogExpectedImprovement, PosteriorMean
from botorch.exceptions import OptimizationWarning
from botorch.optim import optimize_acqf
from gpytorch.kernels import Kernel
from gpytorch.priors import LogNormalPrior
from torch import Tensor

from torchgpd.backend import sobol, standard_normal
from torchgpd.bo.model import KrigingModel
from torchgpd.kernels import MaternKernel, RBFKernel, ScaleKernel

_RAW_SAMPLES, _RESTARTS = 256, 4
# How near a new point may be to one that was evaluated, and to one that failed.
_NEAR, _NEAR_FAILURE = 1e-9, 1e-3
# A predicted gain below this share of the values' spread is not worth an evaluation.
_LEAST_GAIN = 1e-7


def _two_scales(d: int) -> Kernel:
    """A Matérn kernel plus small ripples, which would otherwise dictate its lengthscales."""
    length, share = (LogNormalPrior(math.log(m), s) for m, s in ((0.05, 1.0), (1e-4, 4.0)))
    ripples = ScaleKernel(RBFKernel(lengthscale_prior=length), outputscale_prior=share)
    ripples.base_kernel.lengthscale, ripples.outputscale = 0.05, 1e-3
    return MaternKernel(ard_num_dims=d) + ripples


class Proposer:
    """Takes turns between log expected improvement and a step to the predicted minimum.

    Expected improvement alone spends most of a small budget on the corners of the box. Each fit
    starts from the one before.
    """

    def __init__(self, options: dict[str, Any], box: Tensor) -> None:
        if scaled := {"y_var", "dy_var", "variance", "train_Yvar", "train_dYvar"} & set(options):
            raise ValueError(f"minimize rescales the values, so it cannot take {scaled.pop()}.")
        for name in ("input_transform", "outcome_transform"):
            if options.get(name) is not None:
                raise ValueError(f"minimize rescales the data itself, so it cannot take {name}.")
        # A faulty option should fail now, and not after the first evaluations have been paid for.
        x = sobol(math.comb(box.shape[1] + 2, 2) + 1, box.shape[1], 0).to(box)
        KrigingModel(x, x[:, :1], **options)
        self._options = {"kernel": _two_scales(box.shape[1])} | options
        self._options["kernel"] = copy.deepcopy(self._options["kernel"])
        self._state: dict[str, Tensor] | None = None

    def __call__(self, x: Tensor, y: Tensor, dy: Tensor, seed: int) -> Tensor:
        good = y.isfinite()
        dy = torch.where(dy.isfinite(), dy, torch.nan)
        anywhere = sobol(_RAW_SAMPLES, x.shape[1], seed).to(x)
        # Until the values differ there is nothing to model, so the emptiest place is next.
        candidates = anywhere[torch.cdist(anywhere, x).amin(1).argsort(descending=True)]
        if good.sum() > 1 and y[good].std() > 0:
            model, best = self._model(x, y, dy, good), x[good][y[good].argmin()]
            found = x[:0] if len(x) % 2 else _descent(model, best, x[~good])
            if not len(found):
                found = _maxima(_improvement(model, x, good), anywhere, best, seed)
            candidates = torch.cat([found, candidates])
        gaps = (candidates.unsqueeze(1) - x).abs().amax(-1)
        return candidates[(gaps > torch.where(good, _NEAR, _NEAR_FAILURE)).all(1).int().argmax()]

    def _model(self, x: Tensor, y: Tensor, dy: Tensor, good: Tensor) -> KrigingModel:
        # BoTorch's acquisitions hold absolute floors, so the values are brought to a unit scale.
        best, scale = y[good].min(), y[good].std()
        values, slopes = (y[good, None] - best) / scale, dy[good] / scale
        model = KrigingModel(x[good], values, slopes, **self._options)
        if self._state is not None:
            model.kriging.solved.start_from(self._state)
        model.fit(starts=1 if self._state else 4, progress=False, check=False)
        self._state = model.objective.state_dict()
        return model


def _descent(model: KrigingModel, best: Tensor, failures: Tensor) -> Tensor:
    """The predicted minimum that lies downhill of the best point, if it promises any gain."""
    reach = (failures - best).abs().amax(-1).min() / 2 if len(failures) else 1.0
    box = torch.stack([best - reach, best + reach]).clamp(0, 1)
    mean = PosteriorMean(model, maximize=False)
    found, value = _climbed(mean, box, best.view(1, 1, -1))
    return found[value - mean(best.view(1, 1, -1)) > _LEAST_GAIN]


def _improvement(model: KrigingModel, x: Tensor, good: Tensor) -> AcquisitionFunction:
    if good.all():
        return LogExpectedImprovement(model, 0.0, maximize=False)
    # A failure is believed to be no better than the best, so that it loses its attraction.
    believed = model.kriging.predict(x[~good]).mean.clamp_min(0).unsqueeze(-1)
    model = model.condition_on_observations(x[~good], believed)
    return _AvoidingFailures(LogExpectedImprovement(model, 0.0, maximize=False), x, good)


class _AvoidingFailures(AcquisitionFunction):
    """Penalises being nearer to a failure than to a success, so that their border is bisected."""

    def __init__(self, improvement: AcquisitionFunction, x: Tensor, good: Tensor) -> None:
        super().__init__(improvement.model)
        self.improvement, self._outcomes = improvement, (x[~good], x[good])

    def forward(self, X: Tensor) -> Tensor:
        failure, success = ((X - x).square().sum(-1).amin(-1) + _NEAR**2 for x in self._outcomes)
        return self.improvement(X) + torch.special.log_ndtr(5 * (failure / success).log())


def _maxima(acquisition: AcquisitionFunction, anywhere: Tensor, best: Tensor, seed: int) -> Tensor:
    """Local maxima, best first. Late in a run the highest is a narrow peak by the best point."""
    radii = torch.logspace(-4, -0.7, len(anywhere), device=best.device).unsqueeze(-1)
    nearby = (best + radii * standard_normal(anywhere.shape, best, seed)).clamp(0, 1)
    with torch.no_grad():
        pools = [pool.unsqueeze(1) for pool in (anywhere, nearby)]
        starts = torch.cat([pool[acquisition(pool).topk(_RESTARTS).indices] for pool in pools])
    return _climbed(acquisition, torch.stack([0 * best, 0 * best + 1]), starts)[0]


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
