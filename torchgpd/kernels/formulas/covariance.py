"""The covariance matrix of any formula, as one autograd function."""

import itertools
from typing import Any

import torch
from torch import Tensor

from torchgpd.kernels.formulas.columns import Inputs
from torchgpd.kernels.formulas.distance import FEW_DIFFERENCES
from torchgpd.kernels.formulas.formula import Formula
from torchgpd.kernels.formulas.jet import Layout
from torchgpd.runtime import (
    expand_batch,
    full_precision,
    is_batched_gradient,
    is_tracked,
    transforms_active,
)


class Covariance(torch.autograd.Function):
    """Saves only the points and the parameters, and recomputes tile by tile in backward."""

    @staticmethod
    def forward(ctx: Any, formula: Formula, layout: Layout, *inputs: Tensor) -> Tensor:
        ctx.save_for_backward(*inputs)
        ctx.formula, ctx.layout = formula, layout
        # Detached, as autograd refuses in-place work on an output that is a view.
        return _as_matrix(formula.build(Inputs(*inputs), layout)).detach()

    @staticmethod
    @full_precision
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        inputs, layout, needs = Inputs(*ctx.saved_tensors), ctx.layout, ctx.needs_input_grad[2:]
        if torch.is_grad_enabled() or is_batched_gradient(gradient):
            parts = iter(_differentiable_pullback(ctx, gradient))
            return None, None, *(next(parts) if need else None for need in needs)
        shape = *inputs.z1.shape[:-1], layout.height, inputs.z2.shape[-2], layout.width
        found = ctx.formula.pullback(gradient.reshape(shape), inputs, layout, needs)
        return None, None, *(part if need else None for part, need in zip(found, needs))


def _differentiable_pullback(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    """The chain rule over the closed-form pieces, for when the backward pass is differentiated."""
    keep_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # Views tell z1 from z2 when both are the same tensor.
        inputs = Inputs(*(tensor.view_as(tensor) for tensor in ctx.saved_tensors))
        matrix = _matrix(ctx.formula, inputs, ctx.layout)
    wanted = list(itertools.compress(inputs, ctx.needs_input_grad[2:]))
    if not matrix.requires_grad:
        return (None,) * len(wanted)
    return torch.autograd.grad(matrix, wanted, gradient, create_graph=keep_graph, allow_unused=True)


def _matrix(formula: Formula, inputs: Inputs, layout: Layout) -> Tensor:
    return _as_matrix(formula.blocks(inputs, layout)) if layout.dims else formula.values(inputs)


def _as_matrix(blocks: Tensor) -> Tensor:
    return blocks.flatten(-2).flatten(-3, -2)


@full_precision
def covariance_matrix(formula: Formula, inputs: Inputs, layout: Layout) -> Tensor:
    """The point-major ``(..., n height, m width)`` covariance matrix."""
    inputs = Inputs(*expand_batch(*inputs))
    if torch.jit.is_tracing():  # A trace would keep the tiles that suit its example's size.
        return _matrix(formula, inputs, layout)
    # A loop for the backward pass exists only if both sides have partials, or neither.
    wholly = layout.left == layout.right or not is_tracked(*inputs)
    if wholly and formula.is_compiled(inputs, layout):
        return Covariance.apply(formula, layout, *inputs)
    # Tiling and recomputing only cost time when every temporary is small anyway.
    size = inputs.z1.numel() * inputs.z2.shape[-2] * (8 * layout.width if layout.cross else 1)
    if size <= FEW_DIFFERENCES or transforms_active() or not formula.self_contained:
        return _matrix(formula, inputs, layout)
    return Covariance.apply(formula, layout, *inputs)
