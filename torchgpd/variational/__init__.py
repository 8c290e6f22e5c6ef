"""Minibatch training on values and gradients, in GPyTorch's own loop."""

from torchgpd.variational.model import VariationalGP
from torchgpd.variational.strategy import DerivativeVariationalStrategy

__all__ = ["DerivativeVariationalStrategy", "VariationalGP"]
