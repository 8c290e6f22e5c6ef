"""The path by which ``torchgpd.fitting`` imports :class:`Warping`."""

from torchgpd.kernels.gibbs import Warping

__all__ = ["Warping"]
