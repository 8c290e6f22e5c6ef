"""Reading a model's prior: its kernel, and the values and partials of its mean."""

from typing import NamedTuple

import torch
from gpytorch import kernels as stock
from gpytorch import settings
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.models import ApproximateGP
from torch import Tensor

from torchgpd.kernels import tree
from torchgpd.kernels.formulas import Columns
from torchgpd.runtime import differentiating, has_values


class Prior(NamedTuple):
    """A model's prior at ``(..., b, d)`` points."""

    kernel: stock.Kernel
    dims: Columns  # The inputs that have partials.
    mean: Tensor  # (..., b, 1 + len(dims))


def partial_dims(kernel: stock.Kernel, d: int) -> Columns:
    """The inputs that have partials: those of a gradient kernel, or else all ``d``."""
    inputs = tuple(range(d))
    return tree.partial_columns(kernel, tree.active_columns(kernel, inputs)) or inputs


def read_prior(model: ApproximateGP, x: Tensor, **kwargs: object) -> Prior:
    """From the model's ``forward``, or else from its ``mean_module`` and ``covar_module``."""
    prior = _read(model, x, torch.is_grad_enabled(), kwargs)
    return prior if torch.is_grad_enabled() else prior._replace(mean=prior.mean.detach())


@differentiating
def _read(model: ApproximateGP, x: Tensor, keep_graph: bool, kwargs: dict[str, object]) -> Prior:
    x = x.clone().requires_grad_()
    mean, kernel = _mean_and_kernel(model, x, kwargs)
    inputs = tuple(range(x.shape[-1]))
    dims = partial_dims(kernel, len(inputs))
    points = x.shape[:-1]
    if mean.shape == points:
        mean = torch.cat([mean.unsqueeze(-1), _gradient(mean, x, keep_graph)], -1)
    elif mean.shape == (*points, 1 + len(dims)) and len(dims) < len(inputs):
        return Prior(kernel, dims, mean)
    elif mean.shape != (*points, 1 + len(inputs)):
        raise ValueError(
            f"At points of shape {tuple(x.shape)} the prior mean must have the shape "
            f"{tuple(points)}, or {(*points, 1 + len(inputs))} with its partials, but it has "
            f"{tuple(mean.shape)}."
        )
    if dims != inputs:
        mean = torch.stack([mean[..., 0], *(mean[..., 1 + dim] for dim in dims)], -1)
    return Prior(kernel, dims, mean)


@differentiating
def require_pointwise_mean(model: ApproximateGP, x: Tensor, **kwargs: object) -> None:
    """Raise if a point's prior mean depends on the other points, as its partials would be wrong."""
    x = x.detach().clone().requires_grad_()
    mean, _ = _mean_and_kernel(model, x, kwargs)
    if mean.shape != x.shape[:-1] or not mean.requires_grad:
        return
    (slopes,) = torch.autograd.grad(mean[..., 0].sum(), x, materialize_grads=True)
    if has_values(slopes) and (slopes[..., 1:, :].abs() > 0).any():
        raise ValueError(
            "The prior mean is not point by point: a point's mean changes with the other points. "
            "Put batch normalisation in eval mode, and take any mean or scale from fixed numbers."
        )


def _gradient(mean: Tensor, x: Tensor, keep_graph: bool) -> Tensor:
    """Of a mean that treats each point on its own."""
    if not mean.requires_grad:
        return torch.zeros_like(x)
    return torch.autograd.grad(mean.sum(), x, create_graph=keep_graph, materialize_grads=True)[0]


def _mean_and_kernel(
    model: ApproximateGP, x: Tensor, kwargs: dict[str, object]
) -> tuple[Tensor, stock.Kernel]:
    name = type(model).__name__
    if type(model).forward is ApproximateGP.forward:
        if not (hasattr(model, "mean_module") and hasattr(model, "covar_module")):
            raise TypeError(f"{name} needs a forward, or a mean_module and a covar_module.")
        return model.mean_module(x, **kwargs), model.covar_module

    with settings.lazily_evaluate_kernels(True):
        prior = model.forward(x, **kwargs)
    covariance = getattr(prior, "lazy_covariance_matrix", None)
    if not isinstance(covariance, LazyEvaluatedKernelTensor) or covariance.last_dim_is_batch:
        raise TypeError(
            f"{name}.forward must return a normal distribution whose covariance is kernel(x), "
            "with nothing done to it after. Add, multiply or scale the kernels themselves."
        )
    kernel = covariance.kernel
    seen = x if kernel.active_dims is None else x.index_select(-1, kernel.active_dims)
    if not all(side is seen or torch.equal(side, seen) for side in (covariance.x1, covariance.x2)):
        raise ValueError(
            f"{name}.forward changes x before the kernel sees it (or x has a NaN), so the partials "
            "would be in other inputs. Put the change in the kernel: MappedKernel(kernel, change)."
        )
    return prior.mean, kernel
