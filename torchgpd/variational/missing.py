"""Leaving NaN targets out of GPyTorch's own Gaussian likelihoods.

A likelihood shows the targets to neither the model nor its distribution, and by default lets a NaN
spread. So the distribution finds them in the frame of the method that asks for its mean. If one is
NaN, that method alone gets a stand-in for the mean, which knows just the arithmetic that follows,
and drops the missing terms from the final sum. Any other use of it raises.
"""

from dataclasses import dataclass, replace
from types import FrameType
from typing import Any

import torch
from gpytorch import settings
from gpytorch.likelihoods import GaussianLikelihood, MultitaskGaussianLikelihood
from torch import Tensor

_EXPECTED_LOG_PROB = MultitaskGaussianLikelihood.expected_log_prob.__code__
_LOG_MARGINAL = MultitaskGaussianLikelihood.log_marginal.__code__


def mean_for(caller: FrameType, mean: Tensor) -> Any:
    """``mean``, unless the caller is about to compare it with targets of which some are NaN."""
    code = caller.f_code
    if code is _EXPECTED_LOG_PROB or code.co_name == "marginal":
        _check_tasks(caller.f_locals.get("self"), mean.shape[-1])
    if code is not _EXPECTED_LOG_PROB and code is not _LOG_MARGINAL:
        return mean
    targets = caller.f_locals[code.co_varnames[1]]  # The argument after self.
    if targets.shape[-2:] != mean.shape[-2:]:  # They might broadcast, to a wrong number.
        raise ValueError(
            f"The targets must have the shape {tuple(mean.shape[-2:])}, with each point's value "
            f"and then its partials, but they have {tuple(targets.shape)}."
        )
    if settings.observation_nan_policy.value() != "ignore" or not targets.isnan().any():
        return mean
    if code is _LOG_MARGINAL:  # It passes the targets to torch's Normal, which refuses a NaN.
        raise ValueError(
            "Some targets are NaN. For PredictiveLogLikelihood or log_marginal to leave them out, "
            'call it under `with gpytorch.settings.observation_nan_policy("fill"):`.'
        )
    return _Mean(mean)


def _check_tasks(likelihood: object, width: int) -> None:
    tasks = likelihood.num_tasks if isinstance(likelihood, MultitaskGaussianLikelihood) else width
    if isinstance(likelihood, GaussianLikelihood) or tasks != width:
        raise ValueError(
            f"The likelihood must be a MultitaskGaussianLikelihood({width}), with a task for the "
            "value and one for each partial."
        )


@dataclass(frozen=True)
class _Mean:
    """A mean that can only be taken from the targets."""

    values: Tensor

    @property
    def shape(self) -> torch.Size:
        return self.values.shape

    def __rsub__(self, targets: Tensor) -> "_Terms":
        missing = targets.isnan()
        return _Terms(torch.where(missing, 0, targets - self.values), missing)


@dataclass(frozen=True)
class _Terms:
    """A finite term for each target. Those of the missing ones count for nothing in the sum."""

    values: Tensor
    missing: Tensor

    def square(self) -> "_Terms":
        return replace(self, values=self.values.square())

    def __add__(self, other: Tensor | float) -> "_Terms":
        return replace(self, values=self.values + other)

    def __truediv__(self, other: Tensor) -> "_Terms":
        return replace(self, values=self.values / other)

    def mul(self, other: float) -> "_Terms":
        return replace(self, values=self.values * other)

    def sum(self, dims: list[int]) -> Tensor:
        return torch.where(self.missing, 0, self.values).sum(dims)
