"""BoTorch's input and outcome transforms, and the chain rule that carries partials through them."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from botorch.models.transforms.input import ChainedInputTransform, InputTransform
from botorch.models.transforms.outcome import (
    Bilog,
    ChainedOutcomeTransform,
    Log,
    OutcomeTransform,
    Power,
    Standardize,
)
from botorch.models.utils.assorted import fantasize
from torch import Tensor

from torchgpd.bo.incremental import BatchedRuns, has_ensemble_dim
from torchgpd.data.dataset import Dataset
from torchgpd.gp import Observations
from torchgpd.kernels.formulas import Columns
from torchgpd.runtime import differentiating, is_tracked, refuse

# A relative step over which an input transform must move, if its derivative is to be believed.
_FLATNESS_STEP = 1e-5
# Functions of the value alone. One that read the inputs too would add a term to each partial.
_OUTCOME_TRANSFORMS = Standardize, Log, Power, Bilog

PointMap = Callable[[Tensor], Tensor]
# How an input transform is applied: on_training, on_new_runs or on_fantasies.
Stage = Callable[[InputTransform, Tensor], Tensor]


def _scaled(values: Tensor, factor: Tensor) -> Tensor:
    """``values * factor``, in which an entry that is missing puts no NaN into a gradient."""
    missing = values.isnan()
    return (values.masked_fill(missing, 0) * factor).masked_fill(missing, torch.nan)


# Input transforms.


@torch.no_grad()
def trained_input_transform(transform: Any, x: Tensor) -> InputTransform | None:
    """A copy that has taken any bounds or moments from the training points. None stays None."""
    if transform is None:
        return None
    if not isinstance(transform, InputTransform):
        raise TypeError(f"input_transform must be a BoTorch InputTransform, not {transform!r}.")
    name = type(transform).__name__
    free = [key for key, value in transform.named_parameters() if value.requires_grad]
    if free:
        raise ValueError(
            f"KrigingModel cannot fit the parameters of {name} ({', '.join(free)}). Fix them with "
            "requires_grad_(False), or let a GibbsKernel learn a warping."
        )
    if any(getattr(step, "batch_shape", ()) for step in _one_to_one_steps(transform)):
        raise ValueError(f"{name} must have no batch_shape. Each model of a batch gets a copy.")
    transform = copy.deepcopy(transform).to(x.device, x.dtype)
    points = transform.train()(x.clone())
    if points.shape[:-1] != x.shape[:-1]:
        raise ValueError(
            f"{name} must give one point for each training point, but turns {tuple(x.shape)} "
            f"into {tuple(points.shape)}. Set transform_on_train=False."
        )
    return transform.eval()


def _one_to_one_steps(transform: Any) -> list[InputTransform]:
    if isinstance(transform, ChainedInputTransform):
        return [step for part in transform.values() for step in _one_to_one_steps(part)]
    return [] if transform.is_one_to_many else [transform]


def on_training(transform: InputTransform, x: Tensor) -> Tensor:
    return transform.preprocess_transform(x)


def on_new_runs(transform: InputTransform, x: Tensor) -> Tensor:
    """A run is made at one point, so perturbations and scenarios are left out."""
    for step in _one_to_one_steps(transform):
        x = step(x)
    return x


def on_fantasies(transform: InputTransform, x: Tensor) -> Tensor:
    with fantasize():
        return transform(x)


@dataclass(frozen=True)
class TransformedPoints:
    """``points`` whose ``columns`` are functions of the inputs ``dims``, with these ``slopes``."""

    points: Tensor
    dims: Columns
    columns: Columns
    slopes: Tensor

    @classmethod
    def of(cls, function: PointMap, x: Tensor, dims: Columns) -> "TransformedPoints":
        """Raises unless each of ``dims`` becomes one column, which depends on nothing else."""
        points = _finite_points(function, x)
        if not dims or not x.numel():
            return cls(points, dims, dims, torch.ones_like(x[..., list(dims)]))
        if points.shape[:-1] != x.shape[:-1]:
            raise ValueError("Partials cannot pass an input transform that multiplies the points.")
        jacobian = _jacobian(function, x, keep_graph=is_tracked(x))
        sparsity = (jacobian != 0).flatten(0, -3).any(0)
        columns = tuple(_column_of(dim, sparsity) for dim in dims)
        slopes = jacobian[..., list(columns), list(dims)]
        for dim, column, slope in zip(dims, columns, slopes.unbind(-1)):
            singular = (slope == 0) | ~slope.isfinite() | _is_flat(function, x, dim, column)
            fault = f"where the input transform is flat or vertical in input {dim}"
            refuse("X", singular, f"{fault}, so that partial cannot be carried; make it NaN")
        return cls(points, dims, columns, slopes)

    def chain_rule(self, partials: Tensor | None, power: int, draws: int = 0) -> Tensor | None:
        """Partials (``power`` 1) or their variances (2), in the transformed inputs."""
        if partials is None:
            return None
        slopes = self.slopes
        if has_ensemble_dim(partials, self.points, draws):
            slopes = slopes.unsqueeze(-3)
        if partials.ndim and partials.shape[-1] > 1:  # Otherwise one number serves all inputs.
            partials = partials[..., list(self.dims)]
        partials = _scaled(partials, slopes**-power)
        table = partials.new_full((*partials.shape[:-1], self.points.shape[-1]), torch.nan)
        table[..., list(self.columns)] = partials
        return table


def _finite_points(function: PointMap, x: Tensor) -> Tensor:
    refuse("X", ~x.isfinite(), "NaN or infinite")
    points = function(x)
    refuse("The transformed X", ~points.isfinite(), "NaN or infinite")
    return points


@differentiating
def _jacobian(function: PointMap, x: Tensor, keep_graph: bool) -> Tensor:
    """``(..., q, columns, inputs)``, for a function that treats each point on its own."""
    x = x if keep_graph else x.detach().clone().requires_grad_()
    points = function(x) + 0 * x.sum()  # So that even a constant column has a graph.
    rows = [
        torch.autograd.grad(column.sum(), x, retain_graph=True, create_graph=keep_graph)[0]
        for column in points.unbind(-1)
    ]
    return torch.stack(rows, -2)


def _column_of(dim: int, sparsity: Tensor) -> int:
    """The one column that an input becomes, given where the Jacobian is not zero."""
    columns = sparsity[:, dim].nonzero().flatten().tolist()
    if len(columns) == 1 and sparsity[columns[0]].sum() == 1:
        return columns[0]
    fault = "mixes it with others, or repeats it" if columns else "drops it, or is flat in it"
    raise ValueError(
        f"The partials in input {dim} cannot be carried through the input transform, which "
        f"{fault}. Make them NaN, or transform the data yourself."
    )


@torch.no_grad()
def _is_flat(function: PointMap, x: Tensor, dim: int, column: int) -> Tensor:
    """By a finite difference, as BoTorch's rounding reports a slope of 1 to autograd."""
    step = torch.zeros_like(x)
    size = x[..., dim].abs().max()
    step[..., dim] = _FLATNESS_STEP * torch.where(size > 0, size, 1.0)
    return function(x + step)[..., column] == function(x - step)[..., column]


# Outcome transforms.


@torch.no_grad()
def trained_outcome_transform(transform: Any, y: Tensor) -> OutcomeTransform | None:
    """A copy that has taken any moments from the ``(n,)`` training values. None stays None."""
    if transform is None:
        return None
    for step in _outcome_steps(transform):
        if type(step) not in _OUTCOME_TRANSFORMS:
            kinds = ", ".join(kind.__name__ for kind in _OUTCOME_TRANSFORMS)
            given = type(step).__name__
            raise TypeError(f"outcome_transform must be one of {kinds} or a chain, not {given}.")
        if isinstance(step, Standardize) and step.means.shape != (1, 1):
            raise ValueError("Standardize must have m=1 and no batch_shape.")
    transform = copy.deepcopy(transform).to(y.device, y.dtype)
    transform.train()(y.unsqueeze(-1))
    return transform.eval()


def _outcome_steps(transform: Any) -> list[Any]:
    if type(transform) is ChainedOutcomeTransform:
        return [step for part in transform.values() for step in _outcome_steps(part)]
    return [transform]


def is_affine(transform: OutcomeTransform | None) -> bool:
    return transform is None or all(type(step) is Standardize for step in _outcome_steps(transform))


def untransformed_moments(affine: Any, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and covariance in the user's units, under an affine outcome transform."""
    zero = mean.new_zeros(1, 1)
    shift, squared_scale = (part.squeeze() for part in affine.untransform(zero, zero + 1))
    return shift + squared_scale.sqrt() * mean, squared_scale * covariance


@differentiating
def _autograd_slope(transform: OutcomeTransform, y: Tensor, keep_graph: bool) -> Tensor:
    y = y if keep_graph else y.detach().clone().requires_grad_()
    return torch.autograd.grad(transform(y)[0].sum(), y, create_graph=keep_graph)[0]


def _outcome_slope(transform: OutcomeTransform, y: Tensor) -> Tensor:
    """The transform's slope at each value; one number if it is the same at all."""
    if is_affine(transform):
        return _autograd_slope(transform, y.new_zeros(1, 1), keep_graph=False).squeeze()
    slope = _autograd_slope(transform, y, keep_graph=is_tracked(y))
    if any(type(step) is Bilog for step in _outcome_steps(transform)):
        # Autograd finds no slope where sign(y) log(1 + |y|) crosses zero, so it is taken nearby.
        nearby = y + torch.finfo(y.dtype).eps * (1 + y.abs())
        slope = torch.where(slope == 0, _autograd_slope(transform, nearby, keep_graph=False), slope)
    return slope.masked_fill(y.isnan(), torch.nan)


def _with_scaled_variances(runs: BatchedRuns, factor: Tensor) -> BatchedRuns:
    y_var = None if runs.y_var is None else _scaled(runs.y_var, factor)
    dy_var = None if runs.dy_var is None else _scaled(runs.dy_var, factor)
    return replace(runs, y_var=y_var, dy_var=dy_var)


@dataclass(frozen=True)
class Transforms:
    """A model's input and outcome transforms; either may be None."""

    inputs: Any = None
    outcomes: Any = None

    def __bool__(self) -> bool:
        return self.inputs is not None or self.outcomes is not None

    def prediction_points(self, X: Tensor) -> Tensor:
        return X if self.inputs is None else _finite_points(self.inputs, X)

    def observation_points(self, stage: Stage, X: Tensor, dims: Columns) -> TransformedPoints:
        """For runs at ``X`` that have partials in ``dims``."""
        if self.inputs is None:
            return TransformedPoints(X, dims, dims, X.new_ones(len(dims)))
        return TransformedPoints.of(partial(stage, self.inputs), X, dims)

    def transform_inputs(self, stage: Stage, runs: BatchedRuns, draws: int = 0) -> BatchedRuns:
        if self.inputs is None:
            return runs
        transformed = self.observation_points(stage, runs.X, runs.dims)
        dy = transformed.chain_rule(runs.dy, power=1, draws=draws)
        dy_var = transformed.chain_rule(runs.dy_var, power=2, draws=draws)
        return replace(runs, X=transformed.points, dy=dy, dy_var=dy_var)

    def transform_outcomes(self, runs: BatchedRuns) -> BatchedRuns:
        """Variances are scaled by the squared slope at the observed value."""
        if self.outcomes is None:
            return runs
        y = self.outcomes(runs.y)[0]
        slope = _outcome_slope(self.outcomes, runs.y)
        refuse("Y", runs.y.isfinite() & ~y.isfinite(), "outside the outcome transform's domain")
        dy = None
        if runs.dy is not None:
            has_slope = slope.isfinite() & (slope != 0)
            lost = ~runs.dy.isnan() & ~has_slope
            refuse("dY", lost, "observed where the value is missing or the transform has no slope")
            dy = _scaled(runs.dy, slope.nan_to_num())
        return _with_scaled_variances(replace(runs, y=y, dy=dy), slope.square())

    def untransform_variances(self, runs: BatchedRuns) -> BatchedRuns:
        """Runs whose variances alone were in transformed outcomes, wholly in the user's units."""
        if self.outcomes is None:
            return runs
        return _with_scaled_variances(runs, _outcome_slope(self.outcomes, runs.y) ** -2)

    @torch.no_grad()
    def observations(self, train: Observations, added: Sequence[BatchedRuns] = ()) -> Observations:
        """The training data and any added runs, transformed and joined."""

        def transformed(stage: Stage, runs: BatchedRuns) -> Observations:
            runs = self.transform_inputs(stage, self.transform_outcomes(runs))
            dataset = Dataset.from_arrays(**runs.arguments(), dtype=train.x.dtype)
            return Observations.of(dataset, None)

        data = transformed(on_training, BatchedRuns.of(train)) if self else train
        for runs in added:
            data = data.extended(transformed(on_new_runs, runs))
        return data

    @torch.no_grad()
    def reproduce(self, train: Observations, data: Observations) -> bool:
        """Whether ``data`` begins with the training points and values, as these transform them."""
        x = train.x if self.inputs is None else on_training(self.inputs, train.x)
        y = train.y if self.outcomes is None else self.outcomes(train.y.unsqueeze(-1))[0][:, 0]
        same_values = torch.equal(y.nan_to_num(), data.y[: len(y)].nan_to_num())
        return torch.equal(x, data.x[: len(x)]) and same_values

    @torch.no_grad()
    def agree_with(
        self,
        old: "Transforms",
        train: Observations,
        added: Sequence[BatchedRuns],
        data: Observations,
    ) -> bool:
        """Whether these leave the runs and their partials as ``old`` has made them, in ``data``."""
        if not self.reproduce(train, data):
            return False
        table = self.observations(train).table
        for runs in added:
            after = self.observation_points(on_new_runs, runs.X, runs.dims)
            before = old.observation_points(on_new_runs, runs.X, runs.dims)
            if not torch.equal(after.points, before.points):
                return False
            if (after.slopes != before.slopes).any():
                return False
        return torch.equal(table.nan_to_num(), data.table[: len(table)].nan_to_num())

    def mean_dy_var(self, train: Observations) -> Tensor | None:
        """The mean known variance of each partial, for an input transform to carry to new runs."""
        if self.inputs is None or train.dy_var is None:
            return None
        variances: Any = self.transform_outcomes(BatchedRuns.of(train)).dy_var
        missing = train.table[:, 1:].isnan()
        return variances.masked_fill(missing, torch.nan).nanmean(0).nan_to_num()
