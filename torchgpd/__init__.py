"""Gaussian processes with derivatives, for PyTorch, GPyTorch and BoTorch."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchgpd.models import Kriging

__version__ = "0.1.0"
__all__ = ["Kriging"]


def __getattr__(name: str) -> Any:
    # Importing torch takes seconds, which `torchgpd --help` must not pay.
    if name == "Kriging":
        from torchgpd.models import Kriging

        return Kriging
    raise AttributeError(f"module 'torchgpd' has no attribute {name!r}")
