"""Weights and error bars for the members, from their predictions of runs that they never saw."""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor
from torch.nn.functional import pad

from torchgpd.gp import Contents, Mixture
from torchgpd.runtime import as_arrays, torch_private

# Errors have heavy tails. With 4, the 95% interval is still the mean ± 1.96 standard deviations.
_DEGREES_OF_FREEDOM = 4.0
_LOSS_POWER = 3  # A loss is a squared error, so a weight goes as the error to the power -6.
_MIN_WEIGHT = 0.05  # A member with less is dropped, which spares fitting and asking it.
# Relative errors start to count when the values span the first, and count in full from the second.
_FEW_DECADES = 1.0
_MANY_DECADES = 2.0
_WEIGHT_TO_KEEP_SIGN = 0.1  # With this much, those that keep the sign are near enough the best.
_MIN_RUNS_TO_STACK = 100  # With fewer, least squares would fit the weights to chance.
_CLEAR_SIGMAS = 2.0  # The standard errors by which those weights must win,
_LIKELY_SIGMAS = 1.0  # and by which they must beat their leading member, or it stands alone.
_DISAGREEMENT_FACTOR = 3.0  # How far the members' spread about the blend widens the error bars.
_RUNS_FOR_A_QUANTILE = 100  # From this many, a 95% quantile is trusted as much as the likelihood.
_RUNS_SPENT = 4  # The weights and factors are fitted to the same runs, and flatter about this many.
_LUCKY_RUNS = 8  # From this many, small errors count as much as a process's own variances.
_EM_STEPS = 30  # A fixed number, so that the loop never waits for the device.


@dataclass(frozen=True)
class Blend:
    """A weighted mean of the members, with calibrated variances.

    Attributes:
        weights: ``(members,)``, zero for those that are dropped.
        factors: ``(members, 2)``, on each member's variances of values and of partials.
        overall: ``(2,)``, the same for the blend's variances.
        degrees_of_freedom: Of a prediction's Student-t distribution.
        disagreement: The factor on the members' squared distances from the blend.
    """

    weights: Tensor
    factors: Tensor
    overall: Tensor
    degrees_of_freedom: float
    disagreement: float

    @classmethod
    def fit(
        cls,
        means: Tensor,
        variances: Tensor,
        table: Tensor,
        favourite: int | None = None,
        error_bars: Tensor | None = None,
    ) -> "Blend":
        """From ``(members, m, width)`` predictions of the ``(m, width)`` table, which has NaN.

        A ``favourite`` member has all the weight, unless the runs clearly say otherwise. Given
        the ``(m,)`` variances of the values' ``error_bars``, an imprecise run counts for less.
        """
        values = table[:, 0]
        predicted = means[..., 0]
        if error_bars is not None:
            typical = (predicted - values).square().median() + torch.finfo(values.dtype).tiny
            predicted = torch.lerp(values, predicted, (typical / (typical + error_bars)).sqrt())
        weights = _weights(predicted, values)
        if favourite is not None:
            weights = (torch.arange(len(weights), device=weights.device) == favourite).to(weights)
        weights = _stacked_if_clearly_better(weights, predicted, values)
        return cls._calibrated(weights, means, variances, table)

    @classmethod
    def of_partials(cls, means: Tensor, variances: Tensor, table: Tensor, spans: Tensor) -> "Blend":
        """For a table without values. ``spans`` bring its columns to one unit."""
        weights = _earned(_regrets(((means - table) * spans)[..., 1:].flatten(1)))
        blend = cls._calibrated(_without_least(weights), means, variances, table)
        factors = blend.factors[:, 1:].repeat(1, 2)  # The partials' must serve the values too.
        return replace(blend, factors=factors, overall=blend.overall[1:].repeat(2))

    @classmethod
    def _calibrated(
        cls, weights: Tensor, means: Tensor, variances: Tensor, table: Tensor
    ) -> "Blend":
        squares = (means - table).square() / variances
        factors = torch.stack([_likeliest_factors(each) for each in squares])
        blend = cls(weights, factors, table.new_ones(2), _DEGREES_OF_FREEDOM, _DISAGREEMENT_FACTOR)

        used = blend.used
        mean, variance = blend.moments(means[used], variances[used])
        squares = (mean - table).square() / variance
        likeliest = _likeliest_factors(squares)
        # Tails that are heavier still would leave the likeliest intervals short of their level.
        for_values = _covering_factor(squares[:, :1], likeliest[0])
        for_partials = _covering_factor(squares[:, 1:], likeliest[1])
        return replace(blend, overall=torch.stack([for_values, for_partials]))

    def cautious(self, runs: int) -> "Blend":
        """For a blend of so few ``runs`` that all may have been predicted well by luck.

        The values' variances lean up to the leading member's own, or to its partials' factor.
        """
        of_values, of_partials = self.overall * self.factors[self.weights.argmax()]
        doubted = of_partials.clamp_min(1 + _RUNS_SPENT / runs)
        widening = (doubted / of_values).clamp_min(1) ** (_LUCKY_RUNS / (runs + _LUCKY_RUNS))
        return replace(self, overall=self.overall * pad(widening[None], (0, 1), value=1.0))

    @cached_property
    @torch_private.for_keeping()
    def used(self) -> Tensor:
        """The places of the members that have any weight."""
        return self.weights.nonzero()[:, 0]

    @cached_property
    def _used_weights(self) -> list[float]:
        return [weight for weight in self.weights.tolist() if weight]

    def means(self, by_member: list[Tensor]) -> Tensor:
        """From the means of each member that is used."""
        first, *weights = self._used_weights
        total = by_member[0] * first
        for weight, means in zip(weights, by_member[1:]):
            total = total.add(means, alpha=weight)
        return total

    def moments(self, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        """``(m, width)`` means and variances, from ``(used members, m, width)`` ones."""
        used = self.used
        weights = self.weights[used][:, None, None]
        kind = torch.arange(means.shape[-1], device=means.device).clamp_max(1)  # Value or partial.
        factors = self.factors[used][:, None, kind]
        mean = (weights * means).sum(0)
        spreads = factors * variances + self.disagreement * (means - mean).square()
        return mean, self.overall[kind] * (weights * spreads).sum(0)

    def covariance(self, covariances: Tensor, means1: Tensor, means2: Tensor) -> Tensor:
        """Of the values, with the variances of :meth:`moments` on its diagonal.

        The used members lie on the last axis of ``(..., m1, m2, k)`` covariances, and of the
        ``(..., m1, k)`` and ``(..., m2, k)`` means.
        """
        weights = self.weights[self.used]
        first, second = (means - (means @ weights).unsqueeze(-1) for means in (means1, means2))
        own = covariances @ (weights * self.factors[self.used, 0])
        return self.overall[0] * (own + self.disagreement * (first * weights) @ second.mT)

    def mixture(self, mean: Tensor, variance: Tensor) -> Mixture:
        """The predictive distributions, from its ``(m, 1)`` or ``(m, 1 + d)`` moments."""
        freedom = self.degrees_of_freedom
        weight = mean.new_ones(1)
        return Mixture(mean[None], variance[None], weight, freedom, _squared_scale(freedom))

    def contents(self) -> Contents:
        """Its part of the model file. Together, they are the constructor's arguments."""
        parts = {field.name: getattr(self, field.name) for field in fields(self)}
        tensors = {name: part for name, part in parts.items() if isinstance(part, Tensor)}
        numbers = {name: part for name, part in parts.items() if name not in tensors}
        return Contents(numbers, tensors)


def _squared_scale(degrees_of_freedom: float) -> float:
    """Of a Student-t distribution of variance 1."""
    return (degrees_of_freedom - 2) / degrees_of_freedom


def relative_share(values: Tensor) -> float:
    """How far relative errors count: from 0, up to 1 if the values keep a sign over decades."""
    values = values[~values.isnan()]
    if not len(values) or not ((values > 0).all() or (values < 0).all()):
        return 0.0
    logs = values.abs().log10()
    decades = logs.max() - logs.min()
    return float(((decades - _FEW_DECADES) / (_MANY_DECADES - _FEW_DECADES)).clamp(0, 1))


def _weights(means: Tensor, values: Tensor) -> Tensor:
    """From each member's ``(members, m)`` predictions of the ``(m,)`` values."""
    errors = means - values
    regrets = _regrets(errors)
    # Over decades, the greatest runs make all the error, and a member may swamp the rest unseen.
    if share := relative_share(values):
        regrets = regrets.maximum(share * _regrets(errors / values))
    weights = _earned(regrets)
    keeping_sign = torch.where((means.sign() == values.sign()).all(1), weights, 0)
    if share == 1 and keeping_sign.sum() >= _WEIGHT_TO_KEEP_SIGN:
        weights = keeping_sign / keeping_sign.sum()
    return _without_least(weights)


def _earned(regrets: Tensor) -> Tensor:
    return (-_LOSS_POWER * regrets).softmax(0)


def _without_least(weights: Tensor) -> Tensor:
    weights = torch.where(weights >= _MIN_WEIGHT, weights, 0)
    return weights / weights.sum()


def _stacked_if_clearly_better(weights: Tensor, means: Tensor, values: Tensor) -> Tensor:
    """The weights of least squared error, if they beat these run by run.

    Noise adds the same to every member's error, so it evens out their ratios, but cancels here.
    """
    if len(values) < _MIN_RUNS_TO_STACK or len(means) == 1 or relative_share(values):
        return weights
    errors, given = as_arrays(means - values, weights)
    if not (np.isfinite(errors).all() and errors.any()):
        return weights
    errors = errors / np.linalg.norm(errors, axis=1).max()
    # On the simplex, the least norm is in proportion to this non-negative least-squares solution.
    design = np.vstack([errors.T, np.ones(len(errors))])
    stacked, _ = nnls(design, np.append(np.zeros(len(values)), 1))
    stacked[stacked < _MIN_WEIGHT * stacked.sum()] = 0
    stacked /= stacked.sum()
    best_alone = np.eye(len(errors))[stacked.argmax()]
    if not _beats(stacked @ errors, best_alone @ errors, _LIKELY_SIGMAS):
        stacked = best_alone
    is_clear = _beats(stacked @ errors, given @ errors, _CLEAR_SIGMAS)
    return weights.new_tensor(stacked) if is_clear else weights


def _beats(errors: np.ndarray, others: np.ndarray, sigmas: float) -> bool:
    """Whether the squared errors are less by this many standard errors of the paired difference."""
    gains = others**2 - errors**2
    return bool(gains.mean() > sigmas * gains.std() / math.sqrt(len(gains)))


def _regrets(errors: Tensor) -> Tensor:
    """The logarithm of each member's loss over the least, from ``(members, m)`` errors."""
    tiny = torch.finfo(errors.dtype).tiny
    mean_absolute = errors.abs().nanmean(1)
    root_mean_square = errors.square().nanmean(1).sqrt()
    logs = (mean_absolute * root_mean_square).nan_to_num(math.inf).clamp(tiny, 1 / tiny).log()
    return logs - logs.min()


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
    return scale / _squared_scale(freedom)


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
    return covering**trust * likeliest ** (1 - trust) * (1 + _RUNS_SPENT / runs)
