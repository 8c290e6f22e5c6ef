"""What both commands write."""

import csv
import io
import math
import os
import sys

import torch
from torch import Tensor

from torchgpd.cli.columns import partial_name
from torchgpd.cli.text import cell
from torchgpd.kernels import tree
from torchgpd.models import Kriging, Prediction

Columns = list[tuple[str, Tensor]]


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


def has_gradient(model: Kriging) -> bool:
    x = model._likelihood.data.x
    try:
        tree.bind(model.kernel, x).check_partials(tuple(range(x.shape[1])), x.shape[1])
    except (TypeError, ValueError):
        return False
    return True


def hyperparameter_labels(model: Kriging) -> list[str]:
    """The names, with each input's name in place of its index."""
    inputs, kernel = model.metadata["inputs"], model.kernel
    seen = dict(tree.walk(kernel, tree.active_columns(kernel, tuple(range(len(inputs))))))
    seen |= {part.warping: columns for part, columns in seen.items() if hasattr(part, "warping")}
    labels = []
    for entry in model._likelihood._free().entries:
        columns = seen.get(entry.owners[0][0], ())
        per_input = entry.raw.numel() == len(columns) > 1
        labels += [f"{entry.name}[{inputs[c]}]" for c in columns] if per_input else entry.names()
    return labels


def prediction_columns(
    prediction: Prediction, target: str, inputs: list[str], level: float, gradient: bool
) -> Columns:
    moments = [prediction.mean, prediction.std, *prediction.interval(level)]
    columns = [(f"{target}_{k}", v) for k, v in zip(("mean", "std", "lower", "upper"), moments)]
    if gradient and prediction.gradient is not None and prediction.gradient_variance is not None:
        for name, mean, variance in zip(
            inputs, prediction.gradient.mT, prediction.gradient_variance.mT
        ):
            name = partial_name(target, name)
            columns += [(f"{name}_mean", mean), (f"{name}_std", variance.sqrt())]
    return columns


def csv_text(columns: Columns, label: tuple[str, str] | None = None, header: bool = True) -> str:
    """Every digit of every number; NaN is an empty cell. ``label`` adds a constant first column."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    first_name, first = ([part] for part in label) if label else ([], [])
    if header:
        writer.writerow([*first_name, *(cell(name) for name, _ in columns)])
    for row in torch.stack([values for _, values in columns], 1).tolist():
        writer.writerow([*first, *("" if math.isnan(value) else value for value in row)])
    return text.getvalue()
