"""Every use of PyTorch's private names. Check this file first when PyTorch changes."""

import copy
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack
from torch._subclasses.fake_tensor import FakeTensor
from torch.autograd import forward_ad
from torch.utils._python_dispatch import _disable_current_modes

is_transformed = torch._C._functorch.is_functorch_wrapped_tensor
autocast_enabled = torch._C._is_any_autocast_enabled
without_autocast = torch._C._DisableAutocast
outside_transforms = torch._C._DisableFuncTorch


def transforms_active() -> bool:
    """Whether ``torch.func`` or forward-mode autograd is running, which rules out in-place work."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def is_recording() -> bool:
    """Whether a tracer or a transform has to see every operation."""
    if transforms_active() or torch.jit.is_tracing():
        return True
    return torch._C._len_torch_dispatch_stack() > 0


def is_batched_gradient(gradient: Tensor) -> bool:
    """Whether a backward pass is being vectorised over its incoming gradient."""
    return transforms_active() or torch._C._functorch.is_legacy_batchedtensor(gradient)


def has_values(tensor: Tensor) -> bool:
    """False for meta, fake and ``torch.func`` tensors, whose entries cannot be read."""
    return not (tensor.is_meta or is_transformed(tensor) or isinstance(tensor, FakeTensor))


def forward_mode_enabled() -> AbstractContextManager:
    return forward_ad._set_fwd_grad_enabled(True)


@contextmanager
def untraced() -> Iterator[None]:
    """Hides work from ``torch.jit.trace``, to which its results are then constants."""
    state = torch._C._get_tracing_state()
    torch._C._set_tracing_state(None)  # type: ignore[attr-defined]
    try:
        yield
    finally:
        torch._C._set_tracing_state(state)  # type: ignore[attr-defined]


@contextmanager
def for_keeping() -> Iterator[None]:
    """For results that are cached, and so must carry no mode of the call that first needed them."""
    with untraced(), torch.inference_mode(False), temporarily_clear_interpreter_stack():
        yield


def mark_dynamic(tensor: Tensor, axis: int) -> None:
    """Lets one graph of ``torch.compile`` serve every length of this axis."""
    torch._dynamo.mark_dynamic(tensor, axis)


def constant_floats() -> AbstractContextManager:
    """Compiles a graph for each value of a float, where older versions would make it a symbol."""
    return torch._dynamo.config.patch(specialize_float=True)


def edit_count(tensor: Tensor) -> int:
    """How many times the tensor has been changed in place."""
    return tensor._version


def registries(module: nn.Module) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
    """A module's own parameters, buffers and children. Unlike attributes, they take any object."""
    return module._parameters, module._buffers, module._modules


def shallow_copy(module: nn.Module) -> Any:
    """A module with the same attributes, whose children can be replaced on their own."""
    new = copy.copy(module)
    new._modules = module._modules.copy()
    return new


def is_exporting() -> bool:
    """Whether ``torch.export``, in its non-strict mode, is recording this thread."""
    if not torch.compiler.is_compiling() or torch.compiler.is_dynamo_compiling():
        return False
    return is_recording()


@contextmanager
def outside_export() -> Iterator[None]:
    """Inside, tensors are real and nothing is recorded, so results may go into a model's caches."""
    with _disable_current_modes(), torch._C.DisableTorchFunction(), for_keeping():
        yield
