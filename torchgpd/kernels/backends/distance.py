"""Squared distances at the speed of a matrix product, without its cancellation.

The points are ``(..., n, d)`` and ``(..., m, d)``, and the weights ``(..., 1, d)``.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchgpd.kernels.backends.interface import needs_plain_operations
from torchgpd.runtime import Scratch, expand_batch, full_precision

# Up to this many pairwise differences, forming them all is the cheapest way.
FEW_DIFFERENCES = 2**18
_ALL = slice(None)


@full_precision
def squared_distance(x1: Tensor, x2: Tensor, weights: Tensor, *, by_product: bool) -> Tensor:
    """``Σ w (x1 - x2)²`` for all pairs, ``(..., n, m)``, differentiable to any order.

    Without ``by_product`` it is formed from differences, as singular profiles need.
    """
    if by_product and not needs_plain_operations():
        m = x2.shape[-2]
        if m > 1 and x1.numel() * m > FEW_DIFFERENCES:
            return _SquaredDistance.apply(*expand_batch(x1, x2, weights))
    squares = (x1.unsqueeze(-2) - x2.unsqueeze(-3)).square()
    if weights.ndim == 2:
        return squares @ weights.squeeze(0)
    return (squares * weights.unsqueeze(-2)).sum(-1)


class SquaredDistances:
    """Tiles of ``Σ w (x1 - x2)²``. Not differentiable.

    ``|a|² - 2 a·b + |b|²`` loses close pairs to rounding. So each coordinate is split into a coarse
    part, short enough that its matrix product is exact, and a remainder whose product has
    correspondingly tiny errors. Unlike searching for the close pairs, this never reads the data on
    the host. The error is near ``eps^1.5`` of the squared extent of the data.
    """

    def __init__(self, x1: Tensor, x2: Tensor, weights: Tensor) -> None:
        scales = weights.sqrt()
        a, b = (x * scales for x in _centred(x1, x2))
        spacing = _coarse_spacing(a, b)
        a_coarse = (a / spacing).round() * spacing
        b_coarse = (b / spacing).round() * spacing
        a_fine = a - a_coarse
        b_fine = b - b_coarse
        self.scratch = Scratch(a)
        self.coarse = _factors(a_coarse, b_coarse, a_coarse.square(), b_coarse.square())
        self.fine = _factors(
            torch.cat([a_fine, a_coarse], -1),
            torch.cat([b, b_fine], -1),
            a_fine * (a + a_coarse),
            b_fine * (b + b_coarse),
        )

    def tile(self, rows: slice, columns: slice = _ALL) -> Tensor:
        """These rows and columns of the matrix, valid until the next tile is taken."""
        left, right = _select(self.coarse, rows, columns)
        tile = self.scratch.take(*left.shape[:-1], right.shape[-1])
        torch.matmul(left, right, out=tile)
        left, right = _select(self.fine, rows, columns)
        if tile.ndim == 2:
            tile.addmm_(left, right)
        else:
            tile.add_(left @ right)
        return tile.abs_()


def _centred(x1: Tensor, x2: Tensor) -> tuple[Tensor, Tensor]:
    """Both sets of points, moved so that ``x2`` surrounds the origin."""
    centre = x2.detach().mean(-2, keepdim=True).nan_to_num()
    return x1 - centre, x2 - centre


def _coarse_spacing(a: Tensor, b: Tensor) -> Tensor:
    """A power of two, on whose multiples these points' squared distances have no rounding."""
    mantissa_bits = -math.log2(torch.finfo(a.dtype).eps)
    sum_bits = math.log2(4 * a.shape[-1])  # A squared distance is at most 4 d extent².
    coordinate_bits = int((mantissa_bits - sum_bits) / 2)
    extent = torch.cat([a, b], -2).abs().nan_to_num().amax((-2, -1), keepdim=True)
    return torch.exp2(extent.clamp_min(1).log2().ceil() - coordinate_bits)


def _factors(a: Tensor, b: Tensor, a_squares: Tensor, b_squares: Tensor) -> tuple[Tensor, Tensor]:
    """Two matrices whose product is ``Σ a_squares - 2 a·b + Σ b_squares``."""
    a_norm = a_squares.sum(-1, keepdim=True)
    b_norm = b_squares.sum(-1, keepdim=True)
    left = torch.cat([-2 * a, a_norm, torch.ones_like(a_norm)], -1)
    right = torch.cat([b, torch.ones_like(b_norm), b_norm], -1)
    return left, right.mT.contiguous()


def _select(factors: tuple[Tensor, Tensor], rows: slice, columns: slice) -> tuple[Tensor, Tensor]:
    left, right = factors
    return left[..., rows, :], right[..., columns]


class DistancePullback:
    """Turns a gradient in the squared distances into gradients in the points and the weights.

    Thin matrix products do it, with no ``n × m × d`` tensor, and every step is differentiable.
    """

    def __init__(self, x1: Tensor, x2: Tensor, weights: Tensor) -> None:
        self.x1, self.x2 = _centred(x1, x2)
        self.weights = weights
        self.powers = torch.cat([self.x2, self.x2.square(), torch.ones_like(x2[..., :1])], -1)

    def moments(self, gradient: Tensor, columns: slice = _ALL) -> Tensor:
        """Each row's sums of ``gradient`` times ``x2``, ``x2²`` and 1: ``(..., rows, 2 d + 1)``."""
        return gradient @ self.powers[..., columns, :]

    def grad_x1_and_weights(self, moments: Tensor) -> tuple[Tensor, Tensor]:
        """From the moments of the whole gradient."""
        first, second, zeroth = moments.split(self.x1.shape[-1], -1)
        sum_of_differences = zeroth * self.x1 - first
        grad_x1 = 2 * self.weights * sum_of_differences
        sum_of_squares = self.x1 * (sum_of_differences - first) + second
        return grad_x1, sum_of_squares.sum(-2, keepdim=True)

    def grad_x2(self, gradient: Tensor, rows: slice) -> Tensor:
        """The share that comes from these rows of the gradient."""
        column_sums = gradient.sum(-2).unsqueeze(-1)
        sum_of_differences = column_sums * self.x2 - gradient.mT @ self.x1[..., rows, :]
        return 2 * self.weights * sum_of_differences


class _SquaredDistance(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x1: Tensor, x2: Tensor, weights: Tensor) -> Tensor:
        ctx.save_for_backward(x1, x2, weights)
        return SquaredDistances(x1, x2, weights).tile(_ALL).detach()

    @staticmethod
    @full_precision
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        chain = DistancePullback(*ctx.saved_tensors)
        grad_x1, grad_weights = chain.grad_x1_and_weights(chain.moments(gradient))
        grad_x2 = chain.grad_x2(gradient, _ALL) if ctx.needs_input_grad[1] else None
        return grad_x1, grad_x2, grad_weights
