"""Gaussian processes with derivatives, for PyTorch, GPyTorch and BoTorch."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchgpd.models import Kriging, Surrogate

__version__ = "0.3.0"
__all__ = ["Kriging", "Surrogate"]
_PACKAGES = ("analysis", "kernels", "likelihoods", "models", "optimize", "tables", "variational")


def __getattr__(name: str) -> Any:
    # Importing torch takes seconds, which `torchgpd --help` must not pay.
    if name in __all__:
        return getattr(importlib.import_module("torchgpd.models"), name)
    if name in _PACKAGES:
        return importlib.import_module(f"torchgpd.{name}")
    raise AttributeError(f"module 'torchgpd' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, *_PACKAGES})
