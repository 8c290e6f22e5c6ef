"""Predictions with error bars, as weighted mixtures of Student-t or normal distributions."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from scipy import special
from scipy.optimize.elementwise import find_root
from torch import Tensor

from torchgpd.runtime import as_array, as_tensor, torch_private


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level}.")


# A mixture's quantile is found to this error in its probability.
_PROBABILITY_TOLERANCE = 1e-8


@dataclass(frozen=True)
class Mixture:
    """Weighted Student-t distributions, with ``dof`` degrees of freedom; normal ones if infinite.

    ``means`` and ``variances`` are ``(components, m, columns)``. A component's squared scale is
    ``squared_scale_ratio`` times its entry in ``variances``.
    """

    means: Tensor
    variances: Tensor
    weights: Tensor
    dof: float
    squared_scale_ratio: float = 1.0

    def __getitem__(self, columns: slice) -> "Mixture":
        return replace(self, means=self.means[..., columns], variances=self.variances[..., columns])

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean of the means; the mean of the variances plus the variance of the means."""
        if len(self.weights) == 1:
            return self.means[0], self.variances[0]
        weights = self.weights[:, None, None]
        mean = (weights * self.means).sum(0)
        return mean, (weights * (self.variances + (self.means - mean).square())).sum(0)

    def quantile(self, probability: float) -> Tensor:
        cdf = special.ndtr
        inverse_cdf = special.ndtri
        if not math.isinf(self.dof):
            dof = float(self.dof)  # In a trace, a count taken from a shape is a tensor.
            cdf = partial(special.stdtr, dof)
            inverse_cdf = partial(special.stdtrit, dof)
        each = (
            self.means
            + float(inverse_cdf(probability)) * (self.squared_scale_ratio * self.variances).sqrt()
        )
        if len(self.weights) == 1:
            return each[0]
        if torch.jit.is_tracing():  # SciPy finds the root, which a trace would take for a constant.
            raise ValueError("torch.jit.trace cannot record an interval over draws.")
        means, scales, ends = (as_array(x.flatten(1)) for x in (self.means, self._scales(), each))
        weights = as_array(self.weights)
        low = ends.min(0)
        width = np.ptp(ends, axis=0)

        def excess(share: np.ndarray, i: np.ndarray) -> np.ndarray:
            z = (low[i] + share * width[i] - means[:, i]) / scales[:, i]
            return weights @ cdf(z) - probability

        # The mixture's quantile lies among its components'. Where those coincide there is no root.
        index = np.arange(len(low))
        share = find_root(
            excess, (0.0, 1.0), args=(index,), tolerances={"fatol": _PROBABILITY_TOLERANCE}
        ).x
        return each.new_tensor(low + np.nan_to_num(share, nan=0.5) * width).view_as(each[0])

    def log_density(self, values: Tensor) -> Tensor:
        scales = self._scales()
        dof = self.dof
        squares = ((values - self.means) / scales).square()
        if math.isinf(dof):
            shape = -(squares + math.log(2 * math.pi)) / 2
        else:
            peak = math.lgamma((dof + 1) / 2) - math.lgamma(dof / 2) - math.log(dof * math.pi) / 2
            shape = peak - (dof + 1) / 2 * torch.log1p(squares / dof)
        each = shape - scales.log()
        return (each + self.weights.log()[:, None, None]).logsumexp(0)

    def _scales(self) -> Tensor:
        squares = self.squared_scale_ratio * self.variances
        return squares.clamp_min(torch.finfo(squares.dtype).tiny).sqrt()


class Prediction:
    """Means and variances at ``m`` points. What was not asked for is None.

    Attributes:
        mean, variance: ``(m,)``
        gradient, gradient_variance: ``(m, d)``
        hessian, hessian_variance: ``(m, d, d)``
        effective_sample_size: of the hyperparameter draws, if any were averaged over.

    >>> X = torch.rand(10, 2)
    >>> prediction = Kriging(X, X.sum(1).sin()).fit().predict(X[:3], gradient=True)
    >>> lower, upper = prediction.interval(0.95)
    >>> lower.shape, prediction.gradient.shape
    (torch.Size([3]), torch.Size([3, 2]))
    """

    def __init__(
        self,
        mixtures: Callable[[], Iterable[Mixture]],
        d: int,
        gradient: bool,
        effective_sample_size: float | None = None,
        has_variance: bool = True,
    ) -> None:
        """``mixtures`` gives one for each block of the points, and may compute them anew."""
        self._mixtures = mixtures
        self._partials = slice(1, 1 + d if gradient else 1)
        self.effective_sample_size = effective_sample_size
        mean, variance = map(torch.cat, zip(*(mixture.moments() for mixture in mixtures())))
        self.mean = mean[:, 0]
        self.variance = variance[:, 0]
        self.gradient = mean[:, self._partials] if gradient else None
        self.gradient_variance = variance[:, self._partials] if gradient else None
        self.hessian = _symmetric(mean[:, self._partials.stop :], d)
        self.hessian_variance = _symmetric(variance[:, self._partials.stop :], d)
        if not has_variance:
            self.variance = self.gradient_variance = self.hessian_variance = None  # type: ignore[assignment]

    @classmethod
    def of(cls, mixture: Mixture, d: int, gradient: bool) -> "Prediction":
        """From one mixture, whose columns are the value and, with ``gradient``, ``d`` partials."""
        return cls([mixture].__iter__, d, gradient)  # Unlike a lambda, this can be pickled.

    def _require_variance(self) -> None:
        if self.variance is None:
            raise ValueError("This prediction has means alone, as it was made with variance=False.")

    @property
    def degrees_of_freedom(self) -> float:
        """Of the Student-t distributions behind the intervals; infinite for normal ones."""
        return next(iter(self._mixtures())).dof

    @property
    def std(self) -> Tensor:
        self._require_variance()
        return self.variance.sqrt()

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """``(lower, upper)``. It is wider than a normal one when σ² comes from few observations."""
        lower, upper = self._interval(level, slice(0, 1))
        return lower[:, 0], upper[:, 0]

    def gradient_interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """``(lower, upper)``, each ``(m, d)``."""
        if self.gradient is None:
            raise ValueError("There is no gradient in this prediction; pass gradient=True.")
        return self._interval(level, self._partials)

    def _interval(self, level: float, columns: slice) -> tuple[Tensor, Tensor]:
        self._require_variance()
        check_level(level)
        tails = (1 - level) / 2, (1 + level) / 2
        ends = ([mixture[columns].quantile(p) for p in tails] for mixture in self._mixtures())
        lower, upper = map(torch.cat, zip(*ends))
        return lower, upper

    def log_density(self, y: Any) -> Tensor:
        """The predictive log density of each of the ``m`` values ``y``."""
        self._require_variance()
        y = as_tensor("y", y, self.mean)
        if y.shape != self.mean.shape:
            raise ValueError(f"y must have shape {tuple(self.mean.shape)}; got {tuple(y.shape)}.")
        parts = []
        start = 0
        for mixture in self._mixtures():
            stop = start + mixture.means.shape[1]
            parts.append(mixture[:1].log_density(y[start:stop, None])[:, 0])
            start = stop
        return torch.cat(parts)

    def __repr__(self) -> str:
        return f"Prediction(mean={self.mean}, variance={self.variance})"


class DeferredPrediction(Prediction):
    """A prediction whose variances are computed when they are first read.

    ``means`` has a column for the value, and one for any partial. ``mixture`` gives the whole.
    """

    effective_sample_size = None
    hessian = None
    hessian_variance = None

    def __init__(
        self, means: Tensor, mixture: Callable[[], Mixture], has_variance: bool = True
    ) -> None:
        self._means = means.clone()  # The user may change the others in place.
        self._mixture: Callable[[], Mixture] | Mixture = mixture
        self._partials = slice(1, means.shape[1])
        self.mean = means.select(1, 0)
        self.gradient = means[:, 1:] if means.shape[1] > 1 else None
        if not has_variance:
            self.variance = self.gradient_variance = None  # type: ignore[assignment]

    @torch_private.for_keeping()
    def _mixtures(self) -> list[Mixture]:
        if not isinstance(self._mixture, Mixture):
            # Its own means differ by rounding, which could leave these outside a narrow interval.
            self._mixture = replace(self._mixture(), means=self._means[None])
        return [self._mixture]

    @cached_property
    @torch_private.for_keeping()
    def variance(self) -> Tensor:  # type: ignore[override]
        return self._mixtures()[0].variances[0, :, 0].clone()

    @cached_property
    @torch_private.for_keeping()
    def gradient_variance(self) -> Tensor | None:  # type: ignore[override]
        if self.gradient is None:
            return None
        return self._mixtures()[0].variances[0, :, 1:].clone()

    def __getstate__(self) -> dict[str, Any]:
        self._mixtures()  # So that it needs the model no longer.
        return vars(self)


def _symmetric(triangle: Tensor, d: int) -> Tensor | None:
    """``(m, d, d)`` matrices from their upper triangles; None if those are empty."""
    if not triangle.shape[1]:
        return None
    rows, columns = torch.triu_indices(d, d, device=triangle.device)
    place = rows.new_zeros(d, d)
    place[rows, columns] = place[columns, rows] = torch.arange(len(rows), device=triangle.device)
    return triangle[:, place]
