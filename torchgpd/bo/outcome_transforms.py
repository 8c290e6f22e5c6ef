"""BoTorch's outcome transforms, and the chain rule that carries gradients through them."""

import copy
from dataclasses import replace
from typing import Any

import torch
from botorch.models.transforms.outcome import (
    Bilog,
    ChainedOutcomeTransform,
    Log,
    OutcomeTransform,
    Power,
    Standardize,
)
from torch import Tensor

from torchgpd.bo.runs import Runs, scaled
from torchgpd.runtime import differentiating, is_tracked, refuse

# Functions of the value alone. One that read the inputs too would add a term to each partial.
_KINDS = Standardize, Log, Power, Bilog


def _steps(transform: Any) -> list[Any]:
    if type(transform) is ChainedOutcomeTransform:
        return [step for part in transform.values() for step in _steps(part)]
    return [transform]


@torch.no_grad()
def learned(transform: Any, y: Tensor) -> OutcomeTransform:
    """The model's own copy, which has taken any moments from the ``(n, 1)`` training values."""
    for step in _steps(transform):
        if type(step) not in _KINDS:
            kinds = ", ".join(kind.__name__ for kind in _KINDS)
            given = type(step).__name__
            raise TypeError(f"outcome_transform must be one of {kinds} or a chain, not {given}.")
        if isinstance(step, Standardize) and step.means.shape != (1, 1):
            raise ValueError("Standardize must have m=1 and no batch_shape.")
    transform = copy.deepcopy(transform).to(y.device, y.dtype)
    transform.train()(y)
    return transform.eval()


def is_affine(transform: OutcomeTransform | None) -> bool:
    return transform is None or all(type(step) is Standardize for step in _steps(transform))


def restored(transform: Any, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Moments in the user's units, under an affine transform."""
    zero = mean.new_zeros(1, 1)
    shift, square = (part.squeeze() for part in transform.untransform(zero, zero + 1))
    return shift + square.sqrt() * mean, square * covariance


@differentiating
def _slope(transform: OutcomeTransform, y: Tensor, keep_graph: bool) -> Tensor:
    y = y if keep_graph else y.detach().clone().requires_grad_()
    return torch.autograd.grad(transform(y)[0].sum(), y, create_graph=keep_graph)[0]


def _factor(transform: OutcomeTransform, y: Tensor) -> Tensor:
    """The transform's slope at each value; one number if it is the same at all."""
    if is_affine(transform):
        return _slope(transform, y.new_zeros(1, 1), keep_graph=False).squeeze()
    slope = _slope(transform, y, keep_graph=is_tracked(y))
    if any(type(step) is Bilog for step in _steps(transform)):
        # Autograd finds no slope where sign(y) log(1 + |y|) crosses zero, so it is asked beside it.
        beside = _slope(transform, y + torch.finfo(y.dtype).eps * (1 + y.abs()), keep_graph=False)
        slope = torch.where(slope == 0, beside, slope)
    return slope.masked_fill(y.isnan(), torch.nan)


def _with_variances(runs: Runs, factor: Tensor) -> Runs:
    y_var, dy_var = (None if v is None else scaled(v, factor) for v in (runs.y_var, runs.dy_var))
    return replace(runs, y_var=y_var, dy_var=dy_var)


def carried(transform: OutcomeTransform | None, runs: Runs) -> Runs:
    """The runs in transformed outcomes. Variances go by the slope at the observed value."""
    if transform is None:
        return runs
    y, factor = transform(runs.y)[0], _factor(transform, runs.y)
    refuse("Y", runs.y.isfinite() & ~y.isfinite(), "outside the outcome transform's domain")
    dy = None
    if runs.dy is not None:
        lost = ~runs.dy.isnan() & ~(factor.isfinite() & (factor != 0))
        refuse("dY", lost, "observed where the value is missing or the transform has no slope")
        dy = scaled(runs.dy, factor.nan_to_num())
    return _with_variances(replace(runs, y=y, dy=dy), factor.square())


def with_own_variances(transform: OutcomeTransform | None, runs: Runs) -> Runs:
    """Runs whose variances alone were in transformed outcomes, wholly in the user's units."""
    return runs if transform is None else _with_variances(runs, _factor(transform, runs.y) ** -2)
