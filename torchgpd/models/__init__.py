"""The two models, and what they take and give."""

import importlib
from typing import TYPE_CHECKING, Any

import torch

from torchgpd.data.dataset import Dataset
from torchgpd.data.fidelity import Fidelity
from torchgpd.data.schema import Schema
from torchgpd.fitting import FitReport
from torchgpd.gp import (
    ContradictionError,
    Iterative,
    Model,
    Observations,
    Prediction,
    SolveReport,
    Sparse,
)
from torchgpd.models.field.prediction import FieldPrediction, FieldScores
from torchgpd.models.field.suggestion import field_suggestion
from torchgpd.models.kriging import Kriging
from torchgpd.runtime import KrigingWarning
from torchgpd.storage.file import PathLike, model_kind

if TYPE_CHECKING:
    from torchgpd.models.surrogate import Surrogate

__all__ = [
    "ContradictionError",
    "Dataset",
    "Fidelity",
    "FieldPrediction",
    "FieldScores",
    "FitReport",
    "Iterative",
    "Kriging",
    "KrigingWarning",
    "Model",
    "Observations",
    "Prediction",
    "Schema",
    "SolveReport",
    "Sparse",
    "Surrogate",
    "field_suggestion",
    "load_model",
]


def load_model(path: PathLike, device: torch.device | str = "cpu") -> Model:
    """Open a saved model of either class."""
    kind = model_kind(path)
    model_class = Kriging if kind == "Kriging" else __getattr__("Surrogate")
    return model_class.load(path, device=device)


def __getattr__(name: str) -> Any:
    if name != "Surrogate":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    # Imported late, as scikit-learn takes a second to load.
    return importlib.import_module("torchgpd.models.surrogate").Surrogate
