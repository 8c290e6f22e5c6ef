"""Kriging models, and what they take and give."""

from torchgpd.backend import KrigingWarning
from torchgpd.inference import FitReport
from torchgpd.models.kriging import Kriging
from torchgpd.process import ContradictionError, Observations
from torchgpd.solvers import Iterative, Prediction, SolveReport

__all__ = [
    "ContradictionError",
    "FitReport",
    "Iterative",
    "Kriging",
    "KrigingWarning",
    "Observations",
    "Prediction",
    "SolveReport",
]
