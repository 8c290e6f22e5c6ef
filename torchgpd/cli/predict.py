"""``torchgpd predict``."""

from pathlib import Path
from typing import Any

from torchgpd.cli.columns import read_points
from torchgpd.cli.table import read_table


def run(flags: dict[str, Any]) -> None:
    table = read_table(Path(flags["points"]), flags["encoding"], flags["decimal"])

    import torch

    from torchgpd.cli import output
    from torchgpd.models import Kriging

    model = Kriging.load(flags["model"], device=output.device(flags["device"] or "cpu"))
    # A model saved from Python has no names unless its author put them in its metadata.
    numbered = [f"x{j}" for j in range(model._likelihood.data.x.shape[1])]
    inputs, target = model.metadata.get("inputs", numbered), model.metadata.get("target", "y")
    x = torch.tensor(read_points(table, inputs), dtype=torch.float64).mT
    gradient = not flags["no_gradient"] and output.has_gradient(model)
    prediction = model.predict(
        x, gradient, flags["draws"] or 0, noise=flags["noise"], seed=flags["seed"] or 0
    )
    found = output.prediction_columns(prediction, target, inputs, flags["level"], gradient)
    output.show(output.csv_text([*zip(inputs, x.mT), *((name, v.cpu()) for name, v in found)]))
