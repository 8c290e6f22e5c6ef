"""Weights and error bars for the members, from their predictions of runs that they never saw."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgpd.gp import Mixture

# Errors have heavy tails. With 4, the 95% interval is still the mean ± 1.96 standard deviations.
FREEDOM = 4.0
_SQUEEZE = (FREEDOM - 2) / FREEDOM
_POWER, _LEAST_WEIGHT = 1.5, 0.05  # So a weight goes as the inverse cube of a member's error.
_DISAGREEMENT = 3.0
_RUNS_FOR_A_QUANTILE = 20


@dataclass(frozen=True)
class Blend:
    """``factors`` correct each member's variances, and ``overall`` the blend's.

    They are ``(members, 2)`` and ``(2,)``: for values, and for partials.
    """

    weights: Tensor
    factors: Tensor
    overall: Tensor

    @classmethod
    def of(cls, means: Tensor, variances: Tensor, table: Tensor) -> "Blend":
        """From ``(members, m, width)`` predictions of the ``(m, width)`` table, which has NaN."""
        tiny = torch.finfo(means.dtype).tiny
        misses = (means - table)[..., 0]
        losses = misses.abs().nanmean(1) * misses.square().nanmean(1).sqrt()
        weights = (-_POWER * losses.nan_to_num(math.inf).clamp(tiny, 1 / tiny).log()).softmax(0)
        weights = weights * (weights >= _LEAST_WEIGHT)
        factors = torch.stack([_factors(*each, table) for each in zip(means, variances)])
        blend = cls(weights / weights.sum(), factors, table.new_ones(2))
        used = blend.weights > 0
        mean, variance = blend.trimmed().moments(means[used], variances[used])
        # Tails that are heavier still would leave the likeliest intervals short of their level.
        squares = (mean - table).square() / variance
        kinds = zip((squares[:, :1], squares[:, 1:]), _factors(mean, variance, table))
        return replace(blend, overall=torch.stack([_covering_factor(*kind) for kind in kinds]))

    def trimmed(self) -> "Blend":
        """Without the members that have no weight."""
        used = self.weights > 0
        return Blend(self.weights[used], self.factors[used], self.overall)

    def moments(self, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        """Where the members disagree, the variance is the greater."""
        kind = torch.arange(means.shape[-1], device=means.device).clamp_max(1)
        weights = self.weights[:, None, None]
        mean = (weights * means).sum(0)
        spreads = self.factors[:, None, kind] * variances + _DISAGREEMENT * (means - mean).square()
        return mean, self.overall[kind] * (weights * spreads).sum(0)


def distribution(mean: Tensor, variance: Tensor) -> Mixture:
    return Mixture(mean[None], variance[None], mean.new_ones(1), FREEDOM, _SQUEEZE)


def _factors(mean: Tensor, variance: Tensor, table: Tensor) -> Tensor:
    squares = (mean - table).square() / variance
    values = _likeliest_factor(squares[:, 0], otherwise=mean.new_ones(()))
    return torch.stack([values, _likeliest_factor(squares[:, 1:], otherwise=values)])


def _covering_factor(squares: Tensor, likeliest: Tensor) -> Tensor:
    """The factor with which 95% intervals hold that share; from few runs, nearer ``likeliest``."""
    runs, squares = int(squares.isfinite().any(1).sum()), squares[squares.isfinite()]
    if not runs or not (covering := squares.quantile(0.95) / 1.96**2):
        return likeliest
    trust = runs / (runs + _RUNS_FOR_A_QUANTILE)
    return covering**trust * likeliest ** (1 - trust)


def _likeliest_factor(squares: Tensor, otherwise: Tensor) -> Tensor:
    """The factor on the variances under which these squared standard errors are likeliest."""
    squares = squares[squares.isfinite()]
    if not squares.any():
        return otherwise
    scale = squares.mean()
    for _ in range(100):  # Expectation-maximisation.
        scale = ((FREEDOM + 1) * squares / (FREEDOM + squares / scale)).mean()
    return scale / _SQUEEZE
