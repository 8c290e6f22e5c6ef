"""The covariance matrix of any formula, as one autograd function."""

import itertools
from typing import Any

import torch
from torch import Tensor

from torchgpd.functions.distance import FEW_DIFFERENCES
from torchgpd.functions.formula import Formula
from torchgpd.functions.jet import Layout
from torchgpd.functions.runtime import expand_batch, is_batched_gradient, transforms_active


class Covariance(torch.autograd.Function):
    """Saves only the points and the parameters, and recomputes tile by tile in backward."""

    @staticmethod
    def forward(
        ctx: Any, z1: Tensor, z2: Tensor, theta: Tensor, formula: Formula, layout: Layout
    ) -> Tensor:
        ctx.save_for_backward(z1, z2, theta)
        ctx.formula, ctx.layout = formula, layout
        # Detached, as autograd refuses in-place work on an output that is a view.
        return _as_matrix(formula.build(z1, z2, theta, layout)).detach()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (z1, z2, _), layout, needs = ctx.saved_tensors, ctx.layout, ctx.needs_input_grad[:3]
        if torch.is_grad_enabled() or is_batched_gradient(gradient):
            parts = iter(_differentiable_pullback(ctx, gradient))
            return *(next(parts) if need else None for need in needs), None, None
        blocks = gradient.reshape(*z1.shape[:-1], layout.height, z2.shape[-2], layout.width)
        found = ctx.formula.pullback(blocks, *ctx.saved_tensors, layout, needs)
        return *(part if need else None for part, need in zip(found, needs)), None, None


def _differentiable_pullback(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    """The chain rule over the closed-form pieces, for when the backward pass is differentiated."""
    keep_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # Views tell z1 from z2 when both are the same tensor.
        inputs = [tensor.view_as(tensor) for tensor in ctx.saved_tensors]
        matrix = _matrix(ctx.formula, inputs[0], inputs[1], inputs[2], ctx.layout)
    wanted = list(itertools.compress(inputs, ctx.needs_input_grad))
    if not matrix.requires_grad:
        return (None,) * len(wanted)
    return torch.autograd.grad(matrix, wanted, gradient, create_graph=keep_graph, allow_unused=True)


def _matrix(formula: Formula, z1: Tensor, z2: Tensor, theta: Tensor, layout: Layout) -> Tensor:
    if not layout.dims:
        return formula.values(z1, z2, theta)
    return _as_matrix(formula.blocks(z1, z2, theta, layout))


def _as_matrix(blocks: Tensor) -> Tensor:
    return blocks.flatten(-2).flatten(-3, -2)


def covariance(formula: Formula, z1: Tensor, z2: Tensor, theta: Tensor, layout: Layout) -> Tensor:
    """The point-major ``(..., n height, m width)`` covariance matrix."""
    z1, z2, theta = expand_batch(z1, z2, theta)
    # Tiling and recomputing only cost time when every temporary is small anyway.
    small = z1.numel() * z2.shape[-2] * (8 * layout.width if layout.cross else 1) <= FEW_DIFFERENCES
    if small or transforms_active() or not formula.self_contained:
        return _matrix(formula, z1, z2, theta, layout)
    return Covariance.apply(z1, z2, theta, formula, layout)


def paired_diagonal(
    formula: Formula, z1: Tensor, z2: Tensor, theta: Tensor, layout: Layout
) -> Tensor:
    """The diagonal of that matrix for as many ``z1`` as ``z2``, in linear memory."""
    z1, z2, theta = expand_batch(z1, z2, theta)
    # Each pair is a batch member. That dimension leads, as a foreign kernel's own come last.
    z1, z2 = (z.movedim(-2, 0).unsqueeze(-2) for z in (z1, z2))
    if not layout.dims:
        return formula.values(z1, z2, theta)[..., 0, 0].movedim(0, -1)
    diagonals = formula.jet(z1, z2, theta, layout).block_diagonals(len(layout.dims))
    return diagonals[..., 0, 0, :].movedim(0, -2).flatten(-2)
