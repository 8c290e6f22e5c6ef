"""Kriging models: fit, predict, validate, save."""

from torchgpd.models.fitting import FitReport, KrigingWarning
from torchgpd.models.iterative import Iterative, SolveReport
from torchgpd.models.kriging import Kriging
from torchgpd.models.prediction import Prediction

__all__ = ["FitReport", "Iterative", "Kriging", "KrigingWarning", "Prediction", "SolveReport"]
