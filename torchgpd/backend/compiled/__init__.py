"""Loops for the CPU, compiled by Numba when first needed. The torch path is the reference."""

import os
import warnings
from functools import cache

import torch
from torch import Tensor

from torchgpd.backend import torch_private
from torchgpd.backend.compiled.family import (
    ALL,
    GAUSSIAN,
    LOWER,
    MATERN,
    MIRRORED,
    ORDERS,
    RATIONAL,
    Family,
)
from torchgpd.backend.compiled.pairs import Pairs, load

SWITCH = "TORCHGPD_COMPILED"


def is_switched_off() -> bool:
    return os.environ.get(SWITCH, "").lower() in ("0", "false", "off", "no")


def can_read(*tensors: Tensor) -> bool:
    """Whether the loops may take these tensors' memory, unseen by PyTorch."""
    if is_switched_off() or torch.compiler.is_compiling() or torch_private.is_recording():
        return False
    return all(map(_is_plain, tensors)) and _loads()


def _is_plain(tensor: Tensor) -> bool:
    ordinary = type(tensor) in (Tensor, torch.nn.Parameter) and torch_private.has_values(tensor)
    return ordinary and tensor.is_cpu and tensor.dtype in (torch.float32, torch.float64)


@cache
def _loads() -> bool:
    try:
        load("loops").check()
        load("algebra")
    except Exception as error:  # Whatever is wrong with Numba, the torch path still works.
        message = (
            f"torchgpd's compiled loops cannot be loaded ({type(error).__name__}: {error}), so it "
            f"will be slower. Reinstall numba, or set {SWITCH}=0 to do without."
        )
        warnings.warn(message, stacklevel=1)
        return False
    return True
