"""Acquisition functions of single points, in logarithms, that the global search combines."""

import math
from collections.abc import Sequence

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from botorch.utils.probability.utils import log_ndtr, log_prob_normal_in
from torch import Tensor

_TINY = 1e-18
# No run is likely to hit an equality, so it is widened by this share of the output's spread.
_BAND = 0.02


def _moments(model: Model, X: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the deviation at each point, over any draws of the hyperparameters."""
    found = model.posterior(X)
    mean, variance = (
        getattr(found, f"mixture_{name}", getattr(found, name)) for name in ("mean", "variance")
    )
    return mean.view(-1), variance.view(-1).clamp_min(_TINY).sqrt()


class LogDeviation(AcquisitionFunction):
    def forward(self, X: Tensor) -> Tensor:
        return _moments(self.model, X)[1].log()


class WithinLimits(AcquisitionFunction):
    """Adds the log probability that each model lies within its pair of limits."""

    def __init__(
        self, base: AcquisitionFunction, models: Sequence[Model], limits: Sequence[Sequence[float]]
    ) -> None:
        super().__init__(base.model)
        self.base, self._constraints = base, list(zip(models, limits))

    def forward(self, X: Tensor) -> Tensor:
        total = self.base(X)
        for model, (lower, upper) in self._constraints:
            (mean, std), slack = _moments(model, X), max(0, _BAND - (upper - lower) / 2)
            if math.isfinite(lower) and math.isfinite(upper):
                total = total + log_prob_normal_in(
                    (lower - slack - mean) / std, (upper + slack - mean) / std
                )
            elif math.isfinite(lower):
                total = total + log_ndtr((mean - lower) / std)
            elif math.isfinite(upper):
                total = total + log_ndtr((upper - mean) / std)
        return total


class AvoidingFailures(AcquisitionFunction):
    """Penalises being nearer to a failure than to a success, so that their border is bisected."""

    def __init__(self, base: AcquisitionFunction, failures: Tensor, successes: Tensor) -> None:
        super().__init__(base.model)
        self.base, self._outcomes = base, (failures, successes)

    def forward(self, X: Tensor) -> Tensor:
        failure, success = ((X - x).square().sum(-1).amin(-1) + _TINY for x in self._outcomes)
        return self.base(X) + torch.special.log_ndtr(5 * (failure / success).log())
