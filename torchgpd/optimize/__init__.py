"""Optimisation of costly functions that give their gradients."""

from torchgpd.optimize.history import History
from torchgpd.optimize.loop import minimize
from torchgpd.optimize.optimizer import Optimizer
from torchgpd.optimize.result import Result

__all__ = ["History", "Optimizer", "Result", "minimize"]
