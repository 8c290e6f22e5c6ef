"""A small case on the user's device, against the torch path in float64 on the host."""

from dataclasses import replace
from types import ModuleType
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgpd.kernels.backends import tiled
from torchgpd.kernels.backends.interface import BackendError, RadialTerm, Request

# Over the largest entry: far above rounding, and far below the effect of any fault.
_TOLERANCES = {torch.float32: 1e-4, torch.float64: 1e-11}
# More than one tile each way, and a ragged edge.
_N = 19
_M = 67
_D = 2


def check(
    launches: ModuleType, operation: str, term: RadialTerm, request: Request, need_points: bool
) -> None:
    """Raise unless ``operation`` is right for this profile, these sides and this dtype."""
    like = term.x1
    height = min(request.height, 1 + _D)
    width = min(request.width, 1 + _D)
    small = request._replace(height=height, width=width)
    # The torch path has the whole joint covariance, of which any other is a corner.
    joint = request._replace(height=1 + _D, width=1 + _D, all_partials=True)
    on_host = _small_term(term, torch.empty(0, dtype=torch.float64, device="cpu"))
    on_device = _small_term(term, like)

    found: Any
    expected: Any
    if operation == "build":
        found = [launches.build(on_device, small)]
        expected = [tiled.build(on_host, joint)[:, :height, :, :width]]
    elif operation == "matmul":
        vectors = _numbers(_M, width, 2)
        found = [launches.matmul(on_device, small, vectors.to(like))]
        padded = pad(vectors, (0, 0, 0, 1 + _D - width))
        expected = [tiled.matmul(on_host, joint, padded)[:, :height]]
    else:
        gradient = _numbers(_N, height, _M, width)
        padded = pad(gradient, (0, 1 + _D - width, 0, 0, 0, 1 + _D - height))
        both = (
            launches.pullback(on_device, small, gradient.to(like), need_points),
            tiled.pullback(on_host, joint, padded, need_points),
        )
        found, expected = (
            [torch.cat([grads.weights, grads.amplitude, *grads.shape], -1), grads.x1, grads.x2]
            for grads in both
        )
    for ours, theirs in zip(found, expected):
        error = (ours.to(theirs) - theirs).abs().max()
        if not error <= _TOLERANCES[like.dtype] * theirs.abs().max():
            raise BackendError(f"a small {operation} differs from PyTorch's by {error:.1e}")


def _numbers(*shape: int) -> Tensor:
    """Irregular, in [0, 1) and exact in float32. They leave the random generators alone."""
    index = torch.arange(torch.Size(shape).numel(), dtype=torch.float64, device="cpu")
    return (index.square().sin().abs() * 255).floor().view(shape) / 256


def _small_term(term: RadialTerm, like: Tensor) -> RadialTerm:
    """The same profile on a few points, some of which coincide."""
    return replace(
        term,
        x1=_numbers(_N, _D).to(like),
        x2=_numbers(_M, _D).to(like),
        weights=(2 + _numbers(1, _D)).to(like),
        shape=[like.new_full((1, 1), 1.25) for _ in term.shape],
        amplitude=like.new_full((1, 1), 1.5),
    )
