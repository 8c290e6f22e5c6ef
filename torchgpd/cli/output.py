"""What both commands write."""

import os
import sys
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchgpd.models import Prediction
from torchgpd.storage import model_targets, write_atomically
from torchgpd.tables import partial_name, printable


def device(name: str) -> torch.device:
    """Any device on which this PyTorch can compute in float64."""
    try:
        found = torch.device(name)
    except RuntimeError as error:
        raise ValueError(f"The device {name!r} is not one that PyTorch knows: {error}") from None
    if found.type != "cpu" and found.index is None and "LOCAL_RANK" in os.environ:
        found = torch.device(found.type, int(os.environ["LOCAL_RANK"]))  # Each rank has its own.
    try:
        torch.ones(1, dtype=torch.float64, device=found).item()
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        cause = str(error).splitlines()[0].partition(". ")[0]
        fault = "is not available to this build of PyTorch"
        raise ValueError(f"The device {str(found)!r} {fault}: {cause}") from None
    return found


def show(text: str) -> None:
    """Write to standard output, whatever it can encode."""
    encoding = sys.stdout.encoding or "utf-8"
    sys.stdout.write(text.encode(encoding, "backslashreplace").decode(encoding))
    sys.stdout.flush()


def is_first_rank() -> bool:
    """Under ``torchrun``, it reports for all."""
    return not int(os.environ.get("RANK", 0))


def deliver(folder: Path, files: dict[str, bytes], report: list[str], targets: list[str]) -> None:
    """Write a fit's files, and then its report."""
    if is_first_rank():
        if (earlier := _targets_in(folder)) and earlier != targets:
            replaced = (
                f"The model of {', '.join(earlier)} in {folder} has been replaced by this one"
            )
            warnings.warn(f"{replaced}. To keep both, give each a folder with --out.", stacklevel=1)
        write_atomically({folder / name: contents for name, contents in files.items()})
        lines = [*report, "", f"Wrote {', '.join(files)} to {folder}"]
        show("".join(f"{printable(line)}\n" for line in lines))


def _targets_in(folder: Path) -> list[str]:
    try:
        return model_targets(folder) if folder.is_dir() else []
    except (OSError, ValueError):  # There is no model to lose.
        return []


def not_used(passed_over: list[str]) -> list[str]:
    return [f"Not used: {', '.join(passed_over)}. Choose with --inputs."] if passed_over else []


def split(rows: int, share: float, seed: int) -> tuple[list[int], list[int]]:
    """The rows that are kept, and those that are held out."""
    order = torch.randperm(rows, generator=torch.Generator().manual_seed(seed)).tolist()
    count = max(1, round(share * rows))
    return sorted(order[count:]), sorted(order[:count])


def prediction_columns(
    target: str, inputs: list[str], prediction: Prediction, level: float, gradient: bool
) -> list[tuple[str, Tensor]]:
    lower, upper = prediction.interval(level)
    moments = {"mean": prediction.mean, "std": prediction.std, "lower": lower, "upper": upper}
    columns = [(f"{target}_{kind}", values) for kind, values in moments.items()]
    if gradient and prediction.gradient is not None and prediction.gradient_variance is not None:
        for j, name in enumerate(inputs):
            name = partial_name(target, name)
            columns.append((f"{name}_mean", prediction.gradient[:, j]))
            columns.append((f"{name}_std", prediction.gradient_variance[:, j].sqrt()))
    return columns


def as_rows(columns: list[tuple[str, Any]]) -> tuple[list[str], list[tuple[Any, ...]]]:
    """The names and the rows, from columns that are tensors, arrays or lists."""
    names, values = zip(*columns)
    return list(names), list(zip(*(c if isinstance(c, list) else c.tolist() for c in values)))
