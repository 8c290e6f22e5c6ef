"""Predictions of a whole field, and their scores."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgpd.gp import Mixture, Prediction
from torchgpd.runtime import as_array, as_tensor


class FieldPrediction(Prediction):
    """A ``Prediction`` whose every result has an axis for the ``k`` outputs, after the points'.

    So ``mean`` is ``(m, k)``, and ``gradient`` is ``(m, k, d)``.

    >>> X = torch.linspace(0, 1, 9)[:, None]
    >>> model = Surrogate(field=True).fit(X, X * torch.arange(40))
    >>> model.posterior([[0.3]], gradient=True).gradient.shape
    torch.Size([1, 40, 1])
    """

    def __init__(self, mixture: Mixture) -> None:
        """From one component, whose moments are ``(1, m, k, 1)`` or ``(1, m, k, 1 + d)``."""
        _, m, k, width = mixture.means.shape
        self._shape = m, k
        self._whole = mixture
        means = mixture.means.flatten(1, 2)
        flat = replace(mixture, means=means, variances=mixture.variances.flatten(1, 2))
        self._flat = Prediction.of(flat, width - 1, gradient=width > 1)
        self.mean = self._shaped(self._flat.mean)
        self.variance = self._shaped(self._flat.variance)
        self.gradient = self._shaped(self._flat.gradient)
        self.gradient_variance = self._shaped(self._flat.gradient_variance)
        self.hessian = None
        self.hessian_variance = None
        self.effective_sample_size = None

    def _shaped(self, flat: Tensor | None) -> Any:
        return None if flat is None else flat.unflatten(0, self._shape)

    def by_output(self) -> list[Prediction]:
        """The prediction of each output."""
        whole = self._whole
        d = whole.means.shape[-1] - 1
        return [
            Prediction.of(replace(whole, means=means, variances=variances), d, gradient=d > 0)
            for means, variances in zip(whole.means.unbind(2), whole.variances.unbind(2))
        ]

    @property
    def degrees_of_freedom(self) -> float:
        return self._flat.degrees_of_freedom

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """``(lower, upper)``, each ``(m, k)``. It holds at each output, not at all at once."""
        lower, upper = self._flat.interval(level)
        return self._shaped(lower), self._shaped(upper)

    def gradient_interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """``(lower, upper)``, each ``(m, k, d)``."""
        lower, upper = self._flat.gradient_interval(level)
        return self._shaped(lower), self._shaped(upper)

    def log_density(self, y: Any) -> Tensor:
        """The predictive log density of each of the ``(m, k)`` values ``y``, on its own."""
        y = as_tensor("y", y, self.mean)
        if y.shape != self._shape:
            raise ValueError(f"y must have shape {self._shape}; got {tuple(y.shape)}.")
        return self._shaped(self._flat.log_density(y.flatten()))


@dataclass(frozen=True, repr=False)
class FieldScores:
    """How well a ``prediction`` at ``(m, p)`` points ``x`` matches the ``(m, k)`` ``values``.

    Values that are NaN are not scored, and constant outputs count only in ``rmse``.

    >>> X = torch.linspace(0, 1, 9)[:, None]
    >>> Surrogate(field=True).fit(X, X * torch.arange(40)).validation_.normalised_rmse < 0.01
    True
    """

    name: str
    x: Tensor
    values: Tensor
    prediction: Prediction

    def __repr__(self) -> str:
        errors = f"RMSE {self.rmse:.4g}, mean normalised RMSE {self.normalised_rmse:.3g}"
        return f"{self.name}, {self.runs} runs: {errors}, 95% coverage {self.coverage:.3f}"

    @cached_property
    def _scored(self) -> Tensor:
        return ~self.values.isnan().all(1)

    @cached_property
    def _errors(self) -> Tensor:
        return (self.prediction.mean - self.values)[self._scored].detach()

    @cached_property
    def _spreads(self) -> Tensor:
        """``(k,)``, with NaN for a constant output."""
        values = self.values[self._scored]
        if len(values):
            values = values - values.nanmedian(0).values  # So a constant is exactly 0.
        spreads = (values - values.nanmean(0)).square().nanmean(0).sqrt()
        return spreads.masked_fill(spreads == 0, torch.nan)

    @property
    def runs(self) -> int:
        return len(self._errors)

    @property
    def rmse(self) -> float:
        """Over all the outputs, in their own units."""
        return float(self._errors.square().nanmean().sqrt())

    @property
    def normalised_rmse_by_output(self) -> np.ndarray:
        """``(k,)``, each over that output's standard deviation; NaN if that is 0."""
        return as_array(self._errors.square().nanmean(0).sqrt() / self._spreads)

    @property
    def normalised_rmse_by_run(self) -> np.ndarray:
        """``(runs,)``, with each error over its output's standard deviation."""
        return as_array((self._errors / self._spreads).square().nanmean(1).sqrt())

    @property
    def normalised_rmse(self) -> float:
        """The mean of the outputs'."""
        return float((self._errors.square().nanmean(0).sqrt() / self._spreads).nanmean())

    @property
    def coverage(self) -> float:
        """The share of the values that lie in their 95% intervals."""
        lower, upper = self.prediction.interval(0.95)
        is_inside = ((lower <= self.values) & (self.values <= upper))[self._scored]
        is_varying = ~self._spreads.isnan()
        counts = ~self.values[self._scored].isnan()
        if is_varying.any():
            counts &= is_varying
        return float(is_inside[counts].double().mean())
