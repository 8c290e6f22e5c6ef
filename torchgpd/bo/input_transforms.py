"""BoTorch's input transforms, and the chain rule that carries partials through them."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from botorch.models.transforms.input import ChainedInputTransform, InputTransform
from botorch.models.utils.assorted import fantasize
from torch import Tensor

from torchgpd.bo.runs import scaled
from torchgpd.kernels.formulas import Columns
from torchgpd.runtime import differentiating, is_tracked, refuse

Map = Callable[[Tensor], Tensor]
# A relative step over which a transform must move, if its derivative is to be believed.
_STEP = 1e-5


@torch.no_grad()
def learned(transform: Any, x: Tensor) -> InputTransform:
    """The model's own copy, which has taken any bounds or moments from the training points."""
    if not isinstance(transform, InputTransform):
        raise TypeError(f"input_transform must be a BoTorch InputTransform, not {transform!r}.")
    name = type(transform).__name__
    if free := [key for key, value in transform.named_parameters() if value.requires_grad]:
        raise ValueError(
            f"KrigingModel cannot fit the parameters of {name} ({', '.join(free)}). Fix them with "
            "requires_grad_(False), or let a GibbsKernel learn a warping."
        )
    if any(getattr(part, "batch_shape", ()) for part in _one_to_one(transform)):
        raise ValueError(f"{name} must have no batch_shape. Each model of a batch gets a copy.")
    transform = copy.deepcopy(transform).to(x.device, x.dtype)
    if (found := transform.train()(x.clone())).shape[:-1] != x.shape[:-1]:
        raise ValueError(
            f"{name} must give one point for each training point, but turns {tuple(x.shape)} "
            f"into {tuple(found.shape)}. Set transform_on_train=False."
        )
    return transform.eval()


def _one_to_one(transform: Any) -> list[InputTransform]:
    """The steps that map one point to one point."""
    if isinstance(transform, ChainedInputTransform):
        return [step for part in transform.values() for step in _one_to_one(part)]
    return [] if transform.is_one_to_many else [transform]


def on_training(transform: InputTransform, x: Tensor) -> Tensor:
    return transform.preprocess_transform(x)


def on_new_runs(transform: InputTransform, x: Tensor) -> Tensor:
    """A run is made at one point, so perturbations and scenarios are left out."""
    for step in _one_to_one(transform):
        x = step(x)
    return x


def on_fantasies(transform: InputTransform, x: Tensor) -> Tensor:
    with fantasize():
        return transform(x)


@dataclass(frozen=True)
class Chart:
    """Transformed ``points``, whose ``columns`` stand for the inputs ``dims`` with ``slopes``."""

    points: Tensor
    dims: Columns
    columns: Columns
    slopes: Tensor

    @classmethod
    def of(cls, function: Map, x: Tensor, dims: Columns) -> "Chart":
        """Raises unless each of ``dims`` becomes one column, which nothing else feeds."""
        refuse("X", ~x.isfinite(), "NaN or infinite")
        points = function(x)
        refuse("The transformed X", ~points.isfinite(), "NaN or infinite")
        if not dims or not x.numel():
            return cls(points, dims, dims, torch.ones_like(x[..., list(dims)]))
        if points.shape[:-1] != x.shape[:-1]:
            raise ValueError("Partials cannot pass an input transform that multiplies the points.")
        jacobian = _jacobian(function, x, keep_graph=is_tracked(x))
        feeds = (jacobian != 0).flatten(0, -3).any(0)
        columns = tuple(_column(feeds, dim) for dim in dims)
        slopes = jacobian[..., list(columns), list(dims)]
        for dim, column, slope in zip(dims, columns, slopes.unbind(-1)):
            wrong = (slope == 0) | ~slope.isfinite() | _is_flat(function, x, dim, column)
            fault = f"where the input transform is flat or vertical in input {dim}"
            refuse("X", wrong, f"{fault}, so that partial cannot be carried; make it NaN")
        return cls(points, dims, columns, slopes)

    def carry(self, partials: Tensor | None, power: int, members: bool = False) -> Tensor | None:
        """Partials (``power`` 1) or their variances (2), in the transformed inputs."""
        if partials is None:
            return None
        slopes = self.slopes.unsqueeze(-3) if members else self.slopes
        chosen = partials[..., list(self.dims)] if partials.shape[-1:].numel() > 1 else partials
        found = scaled(chosen, slopes**-power)
        table = found.new_full((*found.shape[:-1], self.points.shape[-1]), torch.nan)
        table[..., list(self.columns)] = found
        return table


@differentiating
def _jacobian(function: Map, x: Tensor, keep_graph: bool) -> Tensor:
    """``(..., q, columns, inputs)``, for a function that treats each point on its own."""
    x = x if keep_graph else x.detach().clone().requires_grad_()
    points = function(x) + 0 * x.sum()  # So that even a constant column has a graph.
    rows = [
        torch.autograd.grad(column.sum(), x, retain_graph=True, create_graph=keep_graph)[0]
        for column in points.unbind(-1)
    ]
    return torch.stack(rows, -2)


def _column(feeds: Tensor, dim: int) -> int:
    fed = feeds[:, dim].nonzero().flatten().tolist()
    if len(fed) == 1 and feeds[fed[0]].sum() == 1:
        return fed[0]
    fault = "mixes it with others, or repeats it" if fed else "drops it, or is flat in it"
    raise ValueError(
        f"The partials in input {dim} cannot be carried through the input transform, which "
        f"{fault}. Make them NaN, or transform the data yourself."
    )


@torch.no_grad()
def _is_flat(function: Map, x: Tensor, dim: int, column: int) -> Tensor:
    """Rounding reports a slope of 1 to autograd, so the values have to be asked."""
    step = torch.zeros_like(x)
    reach = x[..., dim].abs().max()
    step[..., dim] = _STEP * torch.where(reach > 0, reach, 1.0)
    return function(x + step)[..., column] == function(x - step)[..., column]
