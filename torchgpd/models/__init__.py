"""Kriging models, and what they take and give."""

import importlib
from typing import TYPE_CHECKING, Any

from torchgpd.fitting import FitReport
from torchgpd.gp import ContradictionError, Iterative, Observations, Prediction, SolveReport
from torchgpd.models.kriging import Kriging
from torchgpd.runtime import KrigingWarning

if TYPE_CHECKING:
    from torchgpd.models.surrogate import Surrogate

__all__ = [
    "ContradictionError",
    "FitReport",
    "Iterative",
    "Kriging",
    "KrigingWarning",
    "Observations",
    "Prediction",
    "SolveReport",
    "Surrogate",
]


def __getattr__(name: str) -> Any:
    if name != "Surrogate":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    # Imported late, as scikit-learn takes a second to load.
    return importlib.import_module("torchgpd.models.surrogate").Surrogate
