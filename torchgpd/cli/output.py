"""What both commands write."""

import os
import sys
from typing import Any

import torch
from torch import Tensor

from torchgpd.models import Kriging, Prediction
from torchgpd.tables import partial_name


def device(name: str) -> torch.device:
    if name == "cuda" and "LOCAL_RANK" in os.environ:  # Under torchrun each rank has its own GPU.
        name = f"cuda:{os.environ['LOCAL_RANK']}"
    found = torch.device(name)
    if found.type != "cpu" and not (found.type == "cuda" and torch.cuda.is_available()):
        raise ValueError(f"The device {name!r} is not available to this build of PyTorch.")
    return found


def show(text: str) -> None:
    """Write to standard output, whatever it can encode."""
    encoding = sys.stdout.encoding or "utf-8"
    sys.stdout.write(text.encode(encoding, "backslashreplace").decode(encoding))
    sys.stdout.flush()


def prediction_columns(
    model: Kriging, prediction: Prediction, level: float, gradient: bool
) -> list[tuple[str, Tensor]]:
    lower, upper = prediction.interval(level)
    moments = {"mean": prediction.mean, "std": prediction.std, "lower": lower, "upper": upper}
    columns = [(f"{model.target}_{kind}", values) for kind, values in moments.items()]
    if gradient and prediction.gradient is not None and prediction.gradient_variance is not None:
        for j, name in enumerate(model.inputs):
            name = partial_name(model.target, name)
            columns.append((f"{name}_mean", prediction.gradient[:, j]))
            columns.append((f"{name}_std", prediction.gradient_variance[:, j].sqrt()))
    return columns


def as_rows(columns: list[tuple[str, Tensor]]) -> tuple[list[str], list[list[Any]]]:
    """The names, and the rows of numbers."""
    names, values = zip(*columns)
    return list(names), torch.stack(values, 1).tolist()
