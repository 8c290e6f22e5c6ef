"""The private names of PyTorch that exporting needs, beside ``runtime/torch_private.py``."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch.utils._python_dispatch import _disable_current_modes

from torchgpd.runtime import torch_private


def is_exporting() -> bool:
    """Whether ``torch.export``, in its non-strict mode, is recording this thread."""
    if not torch.compiler.is_compiling() or torch.compiler.is_dynamo_compiling():
        return False
    return torch_private.is_recording()


@contextmanager
def outside_export() -> Iterator[None]:
    """Inside, tensors are real and nothing is recorded, so results may go into a model's caches."""
    with _disable_current_modes(), torch._C.DisableTorchFunction(), torch_private.for_keeping():
        yield
