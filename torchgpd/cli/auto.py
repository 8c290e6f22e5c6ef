"""Both commands, for a ``Surrogate``."""

import dataclasses
import io
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchgpd.analysis import Scores, far_outside
from torchgpd.cli import output
from torchgpd.cli.config import Settings
from torchgpd.models import Observations, Surrogate
from torchgpd.storage import FILE_NAME, write_atomically
from torchgpd.tables import Table, csv_text, printable, read_points, read_table

_USED = "auto", "data", "target", "inputs", "ignore", "test", "folds", "out", "encoding", "decimal"


def fit(settings: Settings) -> None:
    defaults = dataclasses.asdict(Settings())
    unused = [k for k, v in vars(settings).items() if k not in _USED and v != defaults[k]]
    if unused:
        raise ValueError(f"--auto chooses for itself, and takes no {' or '.join(unused)}.")
    reading = {"encoding": settings.encoding, "decimal": settings.decimal}
    test = read_table(Path(settings.test), **reading) if settings.test else None
    options: dict[str, Any] = {} if settings.folds is None else {"folds": settings.folds}
    table = read_table(Path(settings.data), **reading)
    model = Surrogate.from_table(
        table, settings.target, settings.inputs, settings.ignore, **options
    )
    inputs = model.inputs_
    lines = [f"Inputs: {', '.join(inputs)}", "", *model.summary().split("\n"), ""]
    for target in model.targets_ if test else []:
        assert test is not None
        x = _points(test, model)
        held = Observations.of(x, test.numbers(test.require(target)))
        lines.append(f"{target}, {Scores('held-out', held, model[target].posterior(x))}")
    image, folder = io.BytesIO(), Path(settings.out)
    model.plot().savefig(image, format="png", dpi=110)
    files = {folder / "fit.png": image.getvalue(), folder / FILE_NAME: model.to_bytes()}
    write_atomically(files)
    lines.append(f"Wrote {', '.join(path.name for path in files)} to {folder}")
    output.show("".join(f"{printable(line)}\n" for line in lines))


def predict(table: Table, flags: dict[str, Any], device: torch.device) -> None:
    if flags["draws"]:
        raise ValueError("--draws is for a model that was fitted without --auto.")
    model = Surrogate.load(flags["model"], device=device)
    x, inputs, gradient = _points(table, model), model.inputs_, not flags["no_gradient"]
    runs = model[0].data_
    if doubt := far_outside(runs, x, inputs, [f"line {line}" for line in table.lines]):
        warnings.warn(doubt, stacklevel=1)
    columns = [*zip(inputs, x.to(runs.x).mT)]
    for target in model.targets_:
        found = model[target].posterior(x, gradient)
        columns += output.prediction_columns(target, inputs, found, flags["level"], gradient)
    output.show(csv_text(*output.as_rows(columns)))


def _points(table: Table, model: Surrogate) -> torch.Tensor:
    if model.categories_:
        raise ValueError("The model has categories among its inputs; predict with it from Python.")
    return torch.from_numpy(np.array(read_points(table, model.inputs_), dtype=float).T)
