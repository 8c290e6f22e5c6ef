"""``torchgpd predict``."""

import warnings
from pathlib import Path
from typing import Any

from torchgpd.tables import csv_text, read_points, read_table


def run(flags: dict[str, Any]) -> None:
    table = read_table(Path(flags["points"]), flags["encoding"], flags["decimal"])

    import torch

    from torchgpd.analysis import far_outside
    from torchgpd.cli import output
    from torchgpd.models import Kriging
    from torchgpd.storage import model_kind

    device = output.device(flags["device"] or "cpu")
    if model_kind(flags["model"]) == "Surrogate":
        from torchgpd.cli import auto

        auto.predict(table, flags, device)
        return
    model = Kriging.load(flags["model"], device=device)
    x = model.data.x.new_tensor(read_points(table, model.inputs), dtype=torch.float64).mT
    lines = [f"line {line}" for line in table.lines]
    if doubt := far_outside(model.data, x, model.inputs, lines):
        warnings.warn(doubt, stacklevel=1)
    gradient = not flags["no_gradient"] and model.has_gradient
    draws, seed = flags["draws"] or 0, flags["seed"] or 0
    prediction = model.predict(x, gradient=gradient, draws=draws, noise=flags["noise"], seed=seed)
    columns = output.prediction_columns(
        model.target, model.inputs, prediction, flags["level"], gradient
    )
    names, rows = output.as_rows([*zip(model.inputs, x.mT), *columns])
    output.show(csv_text(names, rows))
