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


def gradient_metric(x: Tensor, slopes: Tensor) -> Tensor:
    """``(d, d)`` rows that stretch the directions in which many runs' slopes differ."""
    scales = input_scales(x)
    centred = (slopes - slopes.mean(0)) * scales
    # Or a few steep runs would set the metric for all.
    tempered = centred / centred.norm(dim=1, keepdim=True).sqrt().clamp_min(
        torch.finfo(x.dtype).tiny
    )
    return _stretching(tempered, floor=1e-3) / scales


def local_metric(slopes: Tensor) -> Tensor:
    """The same for a few neighbours, as an upper triangle."""
    return _stretching(slopes - slopes.mean(0), floor=0.1)


def _stretching(vectors: Tensor, floor: float) -> Tensor:
    """A root of their second moment, with ``floor`` of its trace added to all directions alike."""
    moment, d = vectors.mT @ vectors, vectors.shape[1]
    share = moment / moment.trace().clamp_min(torch.finfo(vectors.dtype).tiny)
    identity = torch.eye(d, dtype=vectors.dtype, device=vectors.device)
    return torch.linalg.cholesky(share + floor / d * identity).mT
