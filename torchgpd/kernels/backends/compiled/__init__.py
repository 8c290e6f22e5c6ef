"""Loops for the CPU, compiled by Numba when first needed. The torch path is the reference."""

import warnings
from functools import cache

from torch import Tensor

from torchgpd.kernels.backends.compiled.family import (
    ALL,
    GAUSSIAN,
    LOWER,
    MATERN,
    MIRRORED,
    ORDERS,
    RATIONAL,
    Family,
)
from torchgpd.kernels.backends.compiled.pairs import Pairs, load
from torchgpd.runtime.dense import SWITCH, is_host_readable, is_switched_off


def can_read(*tensors: Tensor) -> bool:
    """Whether the loops may take these tensors' memory, unseen by PyTorch."""
    return is_host_readable(*tensors) and _loads()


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
