"""Axes and metrics, from the directions in which the gradients vary."""

import torch
from torch import Tensor


def input_scales(x: Tensor) -> Tensor:
    """Each input's standard deviation, or 1 if it is constant."""
    spread = x.std(0, correction=0)
    return torch.where(spread > 0, spread, 1)


def gradient_axes(x: Tensor, slopes: Tensor) -> Tensor:
    """``(d, d)`` rows, orthonormal in standardised inputs, by falling variance of the slopes.

    The mean slope is left out, as any kernel follows a plane with ease.
    """
    scales = input_scales(x)
    centred = (slopes - slopes.mean(0)) * scales
    return torch.linalg.eigh(centred.mT @ centred).eigenvectors.mT.flip(0) / scales


def local_metric(slopes: Tensor, floor: float = 0.1) -> Tensor:
    """``(d, d)`` rows that stretch the directions in which these slopes differ.

    ``floor`` is the share of the metric that all directions have alike.
    """
    centred, d = slopes - slopes.mean(0), slopes.shape[1]
    covariance = centred.mT @ centred
    share = covariance / covariance.trace().clamp_min(torch.finfo(slopes.dtype).tiny)
    identity = torch.eye(d, dtype=slopes.dtype, device=slopes.device)
    return torch.linalg.cholesky(share + floor / d * identity).mT
