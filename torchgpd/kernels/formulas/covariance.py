"""The covariance matrix of any formula, as one autograd function."""

import itertools
from typing import Any

import torch
from torch import Tensor

from torchgpd.kernels.backends.distance import FEW_DIFFERENCES
from torchgpd.kernels.formulas.formula import Formula
from torchgpd.kernels.formulas.inputs import Inputs, Layout
from torchgpd.runtime import (
    expand_batch,
    full_precision,
    is_batched_gradient,
    transforms_active,
)

# A joint covariance has many more temporaries than a matrix of values, so it is tiled sooner.
_JOINT_COST = 8


@full_precision
def covariance_matrix(formula: Formula, inputs: Inputs, layout: Layout) -> Tensor:
    """The point-major ``(..., n height, m width)`` covariance matrix."""
    inputs = Inputs(*expand_batch(*inputs))
    if _suits_tiling(formula, inputs, layout):
        return _TiledCovariance.apply(formula, layout, *inputs)
    return _plain_matrix(formula, inputs, layout)


def _suits_tiling(formula: Formula, inputs: Inputs, layout: Layout) -> bool:
    if torch.jit.is_tracing():  # A trace would keep the tiles that suit its example's size.
        return False
    if formula.is_compiled(inputs, layout):
        return True
    if transforms_active() or not formula.self_contained:
        return False
    # Tiling and recomputing only cost time when every temporary is small anyway.
    size = inputs.z1.numel() * inputs.z2.shape[-2]
    if layout.cross:
        size *= _JOINT_COST * layout.width
    return size > FEW_DIFFERENCES


def _plain_matrix(formula: Formula, inputs: Inputs, layout: Layout) -> Tensor:
    """The matrix in one piece, from operations that autograd follows."""
    return _as_matrix(formula.blocks(inputs, layout)) if layout.dims else formula.values(inputs)


def _as_matrix(blocks: Tensor) -> Tensor:
    return blocks.flatten(-2).flatten(-3, -2)


class _TiledCovariance(torch.autograd.Function):
    """Saves only the points and the parameters, and recomputes tile by tile in backward."""

    @staticmethod
    def forward(ctx: Any, formula: Formula, layout: Layout, *inputs: Tensor) -> Tensor:
        ctx.save_for_backward(*inputs)
        ctx.formula = formula
        ctx.layout = layout
        # Detached, as autograd refuses in-place work on an output that is a view.
        return _as_matrix(formula.build(Inputs(*inputs), layout)).detach()

    @staticmethod
    @full_precision
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled() or is_batched_gradient(gradient):
            return None, None, *_differentiable_pullback(ctx, gradient)
        inputs = Inputs(*ctx.saved_tensors)
        layout = ctx.layout
        needs = ctx.needs_input_grad[2:]
        shape = *inputs.z1.shape[:-1], layout.height, inputs.z2.shape[-2], layout.width
        grads = ctx.formula.pullback(gradient.reshape(shape), inputs, layout, needs)
        return None, None, *(grad if need else None for grad, need in zip(grads, needs))


def _differentiable_pullback(ctx: Any, gradient: Tensor) -> list[Tensor | None]:
    """The chain rule over the closed-form pieces, for when the backward pass is differentiated."""
    needs = ctx.needs_input_grad[2:]
    create_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # Views tell z1 from z2 when both are the same tensor.
        inputs = Inputs(*(tensor.view_as(tensor) for tensor in ctx.saved_tensors))
        matrix = _plain_matrix(ctx.formula, inputs, ctx.layout)
    if not matrix.requires_grad:
        return [None, None, None]
    wanted = list(itertools.compress(inputs, needs))
    grads = torch.autograd.grad(
        matrix, wanted, gradient, create_graph=create_graph, allow_unused=True
    )
    remaining = iter(grads)
    return [next(remaining) if need else None for need in needs]
