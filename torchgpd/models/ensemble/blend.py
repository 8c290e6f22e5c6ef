"""Weights and error bars for the members, from their predictions of runs that they never saw."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgpd.gp import Mixture

# Errors have heavy tails. With 4, the 95% interval is still the mean ± 1.96 standard deviations.
_DEGREES_OF_FREEDOM = 4.0
_SQUARED_SCALE = (_DEGREES_OF_FREEDOM - 2) / _DEGREES_OF_FREEDOM  # Of a Student-t of variance 1.
_LOSS_POWER = 1.5  # A loss is a squared error, so a weight goes as the error's inverse cube.
_MIN_WEIGHT = 0.05  # A member with less is dropped, which spares fitting and asking it.
_DISAGREEMENT_FACTOR = 3.0  # How far the members' spread about the blend widens the error bars.
_RUNS_FOR_A_QUANTILE = 20  # From this many, a 95% quantile is trusted as much as the likelihood.
_EM_STEPS = 100  # A fixed number, so that the loop never waits for the device.


@dataclass(frozen=True)
class Blend:
    """A weighted mean of the members, with calibrated variances.

    Attributes:
        weights: ``(members,)``, zero for those that are dropped.
        factors: ``(members, 2)``, on each member's variances of values and of partials.
        overall: ``(2,)``, the same for the blend's variances.
    """

    weights: Tensor
    factors: Tensor
    overall: Tensor

    @classmethod
    def fit(cls, means: Tensor, variances: Tensor, table: Tensor) -> "Blend":
        """From ``(members, m, width)`` predictions of the ``(m, width)`` table, which has NaN."""
        weights = _weights((means - table)[..., 0])
        squares = (means - table).square() / variances
        factors = torch.stack([_likeliest_factors(each) for each in squares])
        blend = cls(weights, factors, overall=table.new_ones(2))

        used = blend.used
        mean, variance = blend.moments(means[used], variances[used])
        squares = (mean - table).square() / variance
        likeliest = _likeliest_factors(squares)
        # Tails that are heavier still would leave the likeliest intervals short of their level.
        for_values = _covering_factor(squares[:, :1], likeliest[0])
        for_partials = _covering_factor(squares[:, 1:], likeliest[1])
        return replace(blend, overall=torch.stack([for_values, for_partials]))

    @property
    def used(self) -> Tensor:
        """A mask of the members that have any weight."""
        return self.weights > 0

    def moments(self, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        """``(m, width)`` means and variances, from ``(used members, m, width)`` ones."""
        used = self.used
        weights = self.weights[used][:, None, None]
        kind = torch.arange(means.shape[-1], device=means.device).clamp_max(1)  # Value or partial.
        factors = self.factors[used][:, None, kind]
        mean = (weights * means).sum(0)
        spreads = factors * variances + _DISAGREEMENT_FACTOR * (means - mean).square()
        return mean, self.overall[kind] * (weights * spreads).sum(0)


def student_t(mean: Tensor, variance: Tensor) -> Mixture:
    """The distribution of a blend's prediction."""
    weight = mean.new_ones(1)
    return Mixture(mean[None], variance[None], weight, _DEGREES_OF_FREEDOM, _SQUARED_SCALE)


def _weights(errors: Tensor) -> Tensor:
    """From each member's errors in the values, ``(members, m)``."""
    tiny = torch.finfo(errors.dtype).tiny
    mean_absolute = errors.abs().nanmean(1)
    root_mean_square = errors.square().nanmean(1).sqrt()
    losses = (mean_absolute * root_mean_square).nan_to_num(math.inf).clamp(tiny, 1 / tiny)
    weights = (-_LOSS_POWER * losses.log()).softmax(0)
    weights = torch.where(weights >= _MIN_WEIGHT, weights, 0)
    return weights / weights.sum()


def _likeliest_factors(squares: Tensor) -> Tensor:
    """For values and for partials, from ``(m, width)`` squared standardised errors."""
    for_values = _likeliest_factor(squares[:, 0], default=squares.new_ones(()))
    for_partials = _likeliest_factor(squares[:, 1:], default=for_values)
    return torch.stack([for_values, for_partials])


def _likeliest_factor(squares: Tensor, default: Tensor) -> Tensor:
    """The factor on the variances that maximises the Student-t likelihood, found by EM."""
    squares = squares[squares.isfinite()]
    if not squares.any():
        return default
    freedom = _DEGREES_OF_FREEDOM
    scale = squares.mean()
    for _ in range(_EM_STEPS):
        scale = ((freedom + 1) * squares / (freedom + squares / scale)).mean()
    return scale / _SQUARED_SCALE


def _covering_factor(squares: Tensor, likeliest: Tensor) -> Tensor:
    """The factor with which 95% intervals hold that share; from few runs, nearer ``likeliest``."""
    finite = squares.isfinite()
    runs = int(finite.any(1).sum())
    if runs == 0:
        return likeliest
    covering = squares[finite].quantile(0.95) / 1.96**2
    if covering == 0:
        return likeliest
    trust = runs / (runs + _RUNS_FOR_A_QUANTILE)
    return covering**trust * likeliest ** (1 - trust)
