"""What the commands print, where they write, and their columns of predictions. No PyTorch."""

import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchgpd.tables import csv_text, partial_name, printable

if TYPE_CHECKING:
    from torchgpd.models import Prediction, Schema

FILE_NAMES = ("predictions.csv", "fit.png", "model.safetensors")  # What a fit writes.

Columns = list[tuple[str, Any]]  # Each has a name, and a tensor, an array or a list.


def show(text: str) -> None:
    """Write to standard output, whatever it can encode."""
    encoding = sys.stdout.encoding or "utf-8"
    sys.stdout.write(text.encode(encoding, "backslashreplace").decode(encoding))
    sys.stdout.flush()


def say(message: str) -> None:
    """Write one line to standard error."""
    print("torchgpd: " + printable(" ".join(message.split())), file=sys.stderr, flush=True)


def is_first_rank() -> bool:
    """Under ``torchrun``, it reports for all."""
    return int(os.environ.get("RANK", 0)) == 0


def check_folder(folder: Path, names: Sequence[str], sources: Sequence[str | Path | None]) -> None:
    """Raise unless the files can be written, and would replace none of the ``sources``."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir():
        raise ValueError(f"{existing} is a file; the output needs a directory.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise ValueError(f"Cannot write to {existing}; choose another folder with --out.")
    for name in names:
        path = folder / name
        if path.is_dir():
            raise ValueError(f"Cannot write {path}: it is a directory.")
        for source in filter(None, sources):
            if path.exists() and Path(source).exists() and path.samefile(source):
                raise ValueError(
                    f"The output {path} would replace the input {source}; choose another folder "
                    "with --out."
                )


def not_used(passed_over: list[str]) -> str:
    return f"Not used: {', '.join(passed_over)}. Choose with --inputs."


def value_columns(prediction: "Prediction", level: float = 0.95, prefix: str = "") -> Columns:
    """The mean, the standard deviation, and the ends of the interval."""
    lower, upper = prediction.interval(level)
    columns = {"mean": prediction.mean, "std": prediction.std, "lower": lower, "upper": upper}
    return [(prefix + name, values) for name, values in columns.items()]


def gradient_columns(prediction: "Prediction", target: str, schema: "Schema") -> Columns:
    """The mean and the standard deviation of the partial in each input that is a number."""
    assert prediction.gradient is not None and prediction.gradient_variance is not None
    columns: Columns = []
    for j in schema.numeric:
        name = partial_name(target, schema.inputs[j])
        columns.append((f"{name}_mean", prediction.gradient[:, j]))
        columns.append((f"{name}_std", prediction.gradient_variance[:, j].sqrt()))
    return columns


def as_csv(parts: Sequence[Columns], header: bool = True) -> str:
    """The rows of each part in turn. The parts have the same names."""
    if not parts:
        return ""
    rows: list[tuple[Any, ...]] = []
    for columns in parts:
        lists = [values if isinstance(values, list) else values.tolist() for _, values in columns]
        rows += zip(*lists)
    names = [name for name, _ in parts[0]]
    return csv_text(names if header else None, rows)
