"""A kernel as it was before any fit, so that a new fit learns nothing from an old one's data."""

import copy
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn


def free_values(kernel: Kernel) -> dict[str, Tensor]:
    return {name: raw.detach().clone() for name, raw in kernel.named_parameters()}


@torch.no_grad()
def forget_fit(kernel: Kernel, first_values: dict[str, Tensor] | None) -> None:
    """Give the free parameters their ``first_values``, or else their defaults."""
    for name, raw in kernel.named_parameters():
        path, _, key = name.rpartition(".")
        if not raw.requires_grad:
            continue
        if first_values and name in first_values:
            raw.copy_(first_values[name])
        elif key.startswith("raw_"):
            raw.zero_()
        else:
            raw.copy_(_initialised(kernel.get_submodule(path), name).get_parameter(key))


def _initialised(module: nn.Module, name: str) -> nn.Module:
    """A copy with fresh, seeded weights."""
    if not hasattr(module, "reset_parameters"):
        raise ValueError(
            f"the value that {name} had before it was fitted is not known. Build the model anew "
            "with an unfitted kernel, or give that module a reset_parameters method."
        )
    fresh: Any = copy.deepcopy(module).cpu()
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        fresh.reset_parameters()
    return fresh
