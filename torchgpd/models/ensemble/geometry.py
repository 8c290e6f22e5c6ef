"""Axes and metrics, from the directions in which the ``(n, d)`` gradients, or slopes, vary."""

import torch
from torch import Tensor

from torchgpd.runtime import cholesky

# The share of a metric that is isotropic, so that no direction is ignored altogether.
_GLOBAL_FLOOR = 1e-3
# Of standardised inputs. Along a direction with less, as in a mixture, they differ by rounding.
_MIN_WHITENED_VARIANCE = 1e-10


def input_scales(x: Tensor) -> Tensor:
    """Each input's standard deviation, or 1 if it is constant."""
    spread = x.std(-2, correction=0)
    return torch.where(spread > 0, spread, 1)


def gradient_axes(x: Tensor, slopes: Tensor) -> Tensor:
    """``(d, d)`` rows, orthonormal in standardised inputs, by falling variance of the slopes.

    The mean slope is left out, as any kernel follows a plane with ease.
    """
    scales = input_scales(x)
    centred = (slopes - slopes.mean(0)) * scales
    return torch.linalg.eigh(centred.mT @ centred).eigenvectors.mT.flip(0) / scales


def leading_axes(x: Tensor, slopes: Tensor, negligible: Tensor) -> tuple[Tensor, Tensor]:
    """``(k, d)`` rows that whiten the inputs, along the directions of the greatest slopes.

    The ``(d, k)`` columns that come with them map gradients to those axes. Along the directions
    left out, the mean squared slopes, which bound the variance lost, sum to under ``negligible``.
    """
    scales = input_scales(x)
    standard = (x - x.mean(0)) / scales
    variances, axes = torch.linalg.eigh(standard.mT @ standard / len(x))
    # Where the runs do not spread, the slopes still say how the output changes.
    spreads = torch.where(variances > _MIN_WHITENED_VARIANCE, variances, 1).sqrt()
    colouring = scales[:, None] * axes * spreads
    whitened = slopes @ colouring
    squares, directions = torch.linalg.eigh(whitened.mT @ whitened / len(slopes))
    left_out = int((squares.cumsum(0)[:-1] <= negligible).sum())
    leading = directions[:, left_out:].flip(1)
    return (axes / spreads @ leading).mT / scales, colouring @ leading


def gradient_metric(x: Tensor, slopes: Tensor) -> Tensor:
    """``(d, d)`` rows that stretch the directions in which many runs' slopes differ."""
    scales = input_scales(x)
    centred = (slopes - slopes.mean(0)) * scales
    # Each keeps the root of its length, or a few steep runs would set the metric for all.
    roots = centred.norm(dim=1, keepdim=True).sqrt().clamp_min(torch.finfo(x.dtype).tiny)
    return _second_moment_root(centred / roots, _GLOBAL_FLOOR) / scales


def local_metric(x: Tensor, slopes: Tensor, floor: float) -> Tensor:
    """The same for each set of neighbours, as upper triangles. The share ``floor`` is isotropic."""
    scales = input_scales(x).unsqueeze(-2)
    scaled = slopes * scales
    return _second_moment_root(scaled - scaled.mean(-2, keepdim=True), floor) / scales


def _second_moment_root(vectors: Tensor, floor: float) -> Tensor:
    """The upper Cholesky factor at unit trace, with ``floor`` shared among all directions."""
    moment = vectors.mT @ vectors
    diagonal = moment.diagonal(0, -2, -1)
    trace = diagonal.sum(-1).clamp_min(torch.finfo(vectors.dtype).tiny)
    isotropic = torch.full_like(diagonal, floor / vectors.shape[-1])
    return cholesky(moment / trace[..., None, None], isotropic).mT
