"""Squared distances at the speed of a matrix product, without its cancellation."""

import math
from typing import Any

import torch
from torch import Tensor

from torchgpd.kernels.formulas.columns import differences
from torchgpd.runtime import Scratch, expand_batch, full_precision

# Below this many pairwise differences, forming them all is the cheapest way.
FEW_DIFFERENCES = 2**18
EVERY = slice(None)


def centred(x1: Tensor, x2: Tensor) -> tuple[Tensor, Tensor]:
    """Both point sets, moved so that ``x2`` surrounds the origin."""
    centre = x2.detach().mean(-2, keepdim=True).nan_to_num()
    return x1 - centre, x2 - centre


class SquaredDistances:
    """Tiles of ``Σ w (x1 - x2)²``. Not differentiable.

    ``|a|² - 2 a·b + |b|²`` loses close pairs to rounding. So each coordinate is split into a coarse
    part, short enough that its matrix product is exact, and a remainder whose product has
    correspondingly tiny errors. Unlike searching for the close pairs, this never reads the data on
    the host. The error is near ``eps^1.5`` of the squared extent of the data.
    """

    def __init__(self, x1: Tensor, x2: Tensor, weights: Tensor) -> None:
        root = weights.sqrt()
        a, b = (x * root for x in centred(x1, x2))
        mantissa = -math.log2(torch.finfo(a.dtype).eps)
        bits = int((mantissa - math.log2(4 * a.shape[-1])) / 2)
        extent = torch.cat([a, b], -2).abs().nan_to_num().amax((-2, -1), keepdim=True)
        grid = torch.exp2(extent.clamp_min(1).log2().ceil() - bits)
        a_coarse, b_coarse = (a / grid).round() * grid, (b / grid).round() * grid
        a_fine, b_fine = a - a_coarse, b - b_coarse
        self.scratch = Scratch(a)
        self.coarse = _factors(a_coarse, b_coarse, a_coarse.square(), b_coarse.square())
        self.fine = _factors(
            torch.cat([a_fine, a_coarse], -1),
            torch.cat([b, b_fine], -1),
            a_fine * (a + a_coarse),
            b_fine * (b + b_coarse),
        )

    def tile(self, rows: slice, columns: slice = EVERY) -> Tensor:
        """Valid until the next one is taken."""
        left, right = self.coarse[0][..., rows, :], self.coarse[1][..., columns]
        tile = torch.matmul(left, right, out=self.scratch.take(*left.shape[:-1], right.shape[-1]))
        left, right = self.fine[0][..., rows, :], self.fine[1][..., columns]
        tile = tile.addmm_(left, right) if tile.ndim == 2 else tile.add_(left @ right)
        return tile.abs_()


def _factors(a: Tensor, b: Tensor, a_squares: Tensor, b_squares: Tensor) -> tuple[Tensor, Tensor]:
    """Two matrices whose product is ``Σ a_squares - 2 a·b + Σ b_squares``."""
    a_norm, b_norm = a_squares.sum(-1, keepdim=True), b_squares.sum(-1, keepdim=True)
    left = torch.cat([-2 * a, a_norm, torch.ones_like(a_norm)], -1)
    right = torch.cat([b, torch.ones_like(b_norm), b_norm], -1)
    return left, right.mT.contiguous()


class DistancePullback:
    """Turns a gradient in the squared distances into gradients in the points and the weights.

    Thin matrix products do it, with no ``n × m × d`` tensor, and every step is differentiable.
    """

    def __init__(self, x1: Tensor, x2: Tensor, weights: Tensor) -> None:
        self.x1, self.x2 = centred(x1, x2)
        self.weights = weights
        self.powers = torch.cat([self.x2, self.x2.square(), torch.ones_like(x2[..., :1])], -1)

    def moments(self, gradient: Tensor, columns: slice = EVERY) -> Tensor:
        return gradient @ self.powers[..., columns, :]

    def in_x1_and_weights(self, moments: Tensor) -> tuple[Tensor, Tensor]:
        first, second, total = moments.split(self.x1.shape[-1], -1)
        pull = total * self.x1 - first
        return 2 * self.weights * pull, (self.x1 * (pull - first) + second).sum(-2, keepdim=True)

    def in_x2(self, gradient: Tensor, rows: slice) -> Tensor:
        push = gradient.sum(-2).unsqueeze(-1) * self.x2 - gradient.mT @ self.x1[..., rows, :]
        return 2 * self.weights * push


class _SquaredDistance(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x1: Tensor, x2: Tensor, weights: Tensor) -> Tensor:
        ctx.save_for_backward(x1, x2, weights)
        return SquaredDistances(x1, x2, weights).tile(EVERY).detach()

    @staticmethod
    @full_precision
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        pullback = DistancePullback(*ctx.saved_tensors)
        in_x1, in_weights = pullback.in_x1_and_weights(pullback.moments(gradient))
        in_x2 = pullback.in_x2(gradient, EVERY) if ctx.needs_input_grad[1] else None
        return in_x1, in_x2, in_weights


@full_precision
def squared_distance(x1: Tensor, x2: Tensor, weights: Tensor, *, by_product: bool) -> Tensor:
    """``Σ w (x1 - x2)²`` for all pairs, differentiable to any order.

    Without ``by_product`` it is formed from differences, as singular profiles need.
    """
    if by_product and x1.numel() * x2.shape[-2] > FEW_DIFFERENCES and x2.shape[-2] > 1:
        return _SquaredDistance.apply(*expand_batch(x1, x2, weights))
    squares = differences(x1, x2).square()
    if weights.ndim == 2:
        return squares @ weights.squeeze(0)
    return (squares * weights.unsqueeze(-2)).sum(-1)
