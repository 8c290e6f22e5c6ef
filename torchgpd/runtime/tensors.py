"""Converting, broadcasting and drawing tensors, in any autograd mode."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchgpd.runtime.torch_private import transforms_active

Function = TypeVar("Function", bound=Callable)


def is_tracked(*tensors: Tensor) -> bool:
    """Whether work on these tensors is being differentiated, and so cannot be done in place."""
    needed = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    return needed or transforms_active()


def differentiating(function: Function) -> Function:
    """For work that needs autograd, now or later, even if its caller has turned that off."""
    return torch.inference_mode(False)(torch.enable_grad()(function))


def as_array(tensor: Tensor) -> np.ndarray:
    """The values in float64 on the host, for SciPy or a plot."""
    if tensor.dtype != torch.float64:
        tensor = tensor.detach().to("cpu", torch.float64)
    return tensor.numpy(force=True)


def as_arrays(*tensors: Tensor) -> list[np.ndarray]:
    """:func:`as_array` of each, for one wait on their device. They cross in the widest dtype."""
    if all(tensor.is_cpu for tensor in tensors):
        return [as_array(tensor) for tensor in tensors]
    joined = torch.cat([tensor.detach().flatten() for tensor in tensors]).cpu()
    parts = joined.split([tensor.numel() for tensor in tensors])
    return [as_array(part.view(tensor.shape)) for part, tensor in zip(parts, tensors)]


def batch_shape(*matrices: Tensor) -> torch.Size:
    """The broadcast shape of all but the last two dimensions."""
    shapes = {matrix.shape[:-2] for matrix in matrices}
    if len(shapes) == 1:
        return shapes.pop()
    # NumPy's, as the first call of PyTorch's spends a second on importing SymPy.
    return torch.Size(np.broadcast_shapes(*shapes))


def expand_batch(*matrices: Tensor) -> list[Tensor]:
    """The matrices, as views with one common batch shape."""
    batch = batch_shape(*matrices)
    return [m if m.shape[:-2] == batch else m.expand(*batch, -1, -1) for m in matrices]


def as_tensor(name: str, values: Any, like: Tensor | None = None) -> Tensor:
    """Real numbers from a tensor, an array or a list; with the dtype and device of ``like``."""
    if not isinstance(values, Tensor):
        try:
            values = _from_array(values)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be an array of numbers: {error}") from None
    if values.is_complex():
        raise ValueError(f"{name} must be real, not complex.")
    if values.is_neg():  # A lazy sign, as in z.conj().imag, which NumPy cannot read.
        values = values.resolve_neg()
    if like is not None:
        return values.to(like)
    return values if values.is_floating_point() else values.double()


def _from_array(values: Any) -> Tensor:
    """A copy, with NaN for masked entries. Floats and complex numbers keep their precision."""
    if type(values) is np.ndarray and values.dtype == np.float64:  # The usual case, at less cost.
        return torch.from_numpy(values.copy())
    array: Any = np.ma.asarray(values)
    if array.dtype.kind not in "fc":
        array = array.astype(np.float64)
    # PyTorch takes neither a foreign byte order nor negative strides.
    native = np.array(array.filled(np.nan), array.dtype.type, order="C")
    return torch.from_numpy(native)


def input_ranges(x: Tensor) -> Tensor:
    """The range of each input. A constant one has none, so its size stands in, or else 1."""
    highest = x.amax(-2)
    ranges = highest - x.amin(-2)
    size = highest.abs()
    fallback = torch.where(size > 0, size, 1)
    return torch.where(ranges > 0, ranges, fallback)


def sobol(n: int, d: int, seed: int) -> Tensor:
    """``(n, d)`` scrambled Sobol points in float64 on the host, so the same for any device."""
    with torch.device("cpu"):
        engine = torch.quasirandom.SobolEngine(d, scramble=True, seed=seed)
        return engine.draw(n, dtype=torch.float64)


def standard_normal(shape: tuple[int, ...], like: Tensor, seed: int | None) -> Tensor:
    """Draws with the dtype and device of ``like``.

    With a ``seed`` they are the same for any device, and leave its global generator alone.
    """
    if seed is None:
        return torch.randn(shape, dtype=like.dtype, device=like.device)
    generator = torch.Generator("cpu").manual_seed(seed)
    return torch.randn(shape, generator=generator, dtype=like.dtype, device="cpu").to(like.device)
