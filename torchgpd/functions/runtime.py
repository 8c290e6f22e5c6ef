"""What the device and the autograd mode allow: tile sizes, reading values, checks."""

import math
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensor
from torch.autograd import forward_ad

# A CPU tile and its temporaries should stay in cache; a GPU needs enough work for each launch.
CPU_TILE = 2**17
ACCELERATOR_TILE = 2**24

Function = TypeVar("Function", bound=Callable)


def row_tiles(rows: int, row_size: int, device: torch.device, stretch: int = 1) -> Iterator[slice]:
    """Split ``rows`` rows of ``row_size`` elements into tiles that suit the device."""
    budget = CPU_TILE * stretch if device.type == "cpu" else ACCELERATOR_TILE
    step = max(1, -(-budget // max(1, row_size)))
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


def square_tiles(size: int, batch: int, device: torch.device) -> list[slice]:
    """The sides of square tiles that suit the device, on a batch of ``size × size`` matrices."""
    budget = 2 * CPU_TILE if device.type == "cpu" else ACCELERATOR_TILE
    side = max(8, math.isqrt(budget // max(1, batch)) // 8 * 8)
    return [slice(start, start + side) for start in range(0, size, side)]


def transforms_active() -> bool:
    """Whether ``torch.func`` or forward-mode autograd is running, which rules out in-place work."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def is_tracked(*tensors: Tensor) -> bool:
    """Whether work on these tensors is being differentiated, and so cannot be done in place."""
    needed = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    return needed or transforms_active()


def differentiating(function: Function) -> Function:
    """For work that needs autograd, now or later, even if its caller has turned that off."""
    return torch.inference_mode(False)(torch.enable_grad()(function))


def is_batched_gradient(gradient: Tensor) -> bool:
    """Whether a backward pass is being vectorised over its incoming gradient."""
    return transforms_active() or torch._C._functorch.is_legacy_batchedtensor(gradient)


def has_values(tensor: Tensor) -> bool:
    """False for meta, fake and ``torch.func`` tensors, whose entries cannot be read."""
    wrapped = torch._C._functorch.is_functorch_wrapped_tensor(tensor)
    return not (tensor.is_meta or wrapped or isinstance(tensor, FakeTensor))


def as_array(tensor: Tensor) -> np.ndarray:
    """The values in float64 on the host, for SciPy or a plot."""
    return tensor.detach().to("cpu", torch.float64).numpy()


class InfeasibleError(ValueError):
    """The model is undefined at these hyperparameters. An optimiser backs away from it."""


def require(condition: Tensor, message: str) -> None:
    """Fail unless ``condition`` holds everywhere, without making the host wait for a GPU."""
    if not has_values(condition):
        return
    if condition.device.type != "cpu":
        torch._assert_async(condition.all(), message)
    elif not condition.all():
        raise InfeasibleError(message)


def batch_shape(*matrices: Tensor) -> torch.Size:
    """The broadcast shape of all but the last two dimensions."""
    shapes = {matrix.shape[:-2] for matrix in matrices}
    # NumPy's, as the first call of PyTorch's spends a second on importing SymPy.
    return shapes.pop() if len(shapes) == 1 else torch.Size(np.broadcast_shapes(*shapes))


def expand_batch(*matrices: Tensor) -> list[Tensor]:
    """The matrices, as views with one common batch shape."""
    batch = batch_shape(*matrices)
    return [m if m.shape[:-2] == batch else m.expand(*batch, -1, -1) for m in matrices]
