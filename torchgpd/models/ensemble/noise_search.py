"""Whether the values' noise varies over the inputs, and how.

A first profile smooths the logarithms of the squared residuals. Each later round is a step of
Fisher scoring, which makes fuller use of them.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchgpd.gp import Observations, shuffled
from torchgpd.models.ensemble.global_members import GlobalProcess
from torchgpd.models.ensemble.member import Member, TrainingSet
from torchgpd.models.ensemble.noise_profile import MAX_RUNS, NoiseProfile, smoothed
from torchgpd.models.ensemble.processes import fit_by_search, has_many_partials
from torchgpd.models.kriging import Kriging

_MIN_RUNS = 40  # Fewer residuals cannot show it.
_MIN_NOISE_SHARE = 0.5  # Of the squared residuals. Below it, they show the model's error instead.
_ROUNDS = 2  # After the first profile. More change it little.
_MAX_STEP = 4.0  # In the logarithm, so that one outlier cannot raise a peak.
_MIN_GAIN = 4.0  # In the held-out log density. Constant noise gains this about once in 100 fits.
_MIN_GAIN_PER_RUN = 0.02  # Among many runs, less would not change an error bar to the eye.
# A squared residual over its variance, plus this, has a logarithm of this mean and variance.
_LEAST_RATIO = 0.01
_LOG_RATIO_MEAN = -1.03
_LOG_RATIO_VARIANCE = 2.9
_TAIL_FREEDOM = 4  # That density has a Student-t's tails, so that no one run decides.


class _Residuals(NamedTuple):
    """Of values that a model did not see, with the variances of its function and of the noise."""

    x: Tensor
    errors: Tensor
    of_function: Tensor
    of_noise: Tensor

    def log_density(self, noise: Tensor) -> Tensor:
        total = self.of_function + noise
        tails = (_TAIL_FREEDOM + 1) * (self.errors.square() / total / _TAIL_FREEDOM).log1p()
        return -(total.log() + tails).sum() / 2


def from_few_runs(training: TrainingSet) -> NoiseProfile | None:
    """By the leave-one-out residuals of an exact process, refitted in each round."""
    data = training.subsample
    if int(data.observed[:, 0].sum()) < _MIN_RUNS or has_many_partials(data):
        return None
    residuals = _left_out(training.member(GlobalProcess).model)
    if residuals.of_noise.mean() < _MIN_NOISE_SHARE * residuals.errors.square().mean():
        return None
    profile = _if_it_varies(residuals)
    for _ in range(_ROUNDS if profile else 0):
        assert profile is not None
        known = replace(data, y_var=profile(data.x, 1))
        model = fit_by_search(known, None, starts=1, nu=training.nu)
        profile = NoiseProfile.of_model(_scored(_left_out(model)))
    return profile


@torch.no_grad()
def from_many_runs(data: Observations, member: Member) -> NoiseProfile | None:
    """By the residuals of a member that so many runs pin down that it cannot follow any one."""
    runs = data.subset(shuffled(data.x)[:MAX_RUNS])
    runs = runs.subset(~runs.y.isnan())
    mean, variance = (part[:, 0] for part in member.moments(runs.x, gradient=False, noise=False))
    errors = runs.y - mean
    residuals = _Residuals(runs.x, errors, variance, errors.square().mean().expand_as(errors))
    profile = _if_it_varies(residuals)
    for _ in range(_ROUNDS if profile else 0):
        assert profile is not None
        residuals = residuals._replace(of_noise=profile(runs.x, 1)[:, 0])
        profile = NoiseProfile.of_model(_scored(residuals))
    return profile


@torch.no_grad()
def _left_out(model: Kriging) -> _Residuals:
    data = model.data
    found = model.leave_one_out()
    noise = model.noise_variance[0] + data.known_table[:, 0]
    parts = data.x, data.y - found.mean, (found.variance - noise).clamp_min(0), noise
    return _Residuals(*(part[~data.y.isnan()] for part in parts))


def _scored(residuals: _Residuals) -> Kriging:
    x, errors, of_function, noise = residuals
    total = of_function + noise
    dilution = total / noise
    steps = (errors.square() / total - 1).clamp_max(_MAX_STEP) * dilution
    return smoothed(Observations.of(x, noise.log() + steps, y_var=2 * dilution.square()))


@torch.no_grad()
def _if_it_varies(residuals: _Residuals) -> NoiseProfile | None:
    """A first profile, if it predicts the residuals clearly better than a constant."""
    x, errors, of_function, noise = residuals
    ratios = errors.square() / (of_function + noise)
    logs = (ratios + _LEAST_RATIO).log() - _LOG_RATIO_MEAN + noise.log()
    model = smoothed(Observations.of(x, logs, y_var=_LOG_RATIO_VARIANCE))
    if model.inducing_points is None:
        logs = model.leave_one_out().mean
    else:
        logs = model.predict(residuals.x, variance=False).mean
    constant = residuals.log_density(logs.mean().exp()).maximum(residuals.log_density(noise))
    gain = residuals.log_density(logs.exp()) - constant
    varies = gain > max(_MIN_GAIN, _MIN_GAIN_PER_RUN * len(logs))
    return NoiseProfile.of_model(model) if varies else None
