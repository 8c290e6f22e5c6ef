"""``torchgpd fit --auto``."""

import dataclasses
import io
from pathlib import Path
from typing import Any

import numpy as np

from torchgpd.analysis import Scores
from torchgpd.cli import output
from torchgpd.cli.config import Settings
from torchgpd.models import Observations, Surrogate
from torchgpd.storage import FILE_NAME
from torchgpd.tables import Table, read_points, shared_roles

_KRIGINGS_OWN = (
    *("errors", "kernel", "slopes", "trend", "method", "prior"),
    *("noise", "variance", "nugget", "solver", "draws"),
)


def fit(settings: Settings, table: Table, test: Table | None) -> None:
    defaults = dataclasses.asdict(Settings())
    if unused := [key for key in _KRIGINGS_OWN if getattr(settings, key) != defaults[key]]:
        raise ValueError(f"--auto chooses for itself, and takes no {' or '.join(unused)}.")
    if settings.folds == 0:
        raise ValueError(
            "--auto weighs its members by cross-validation, so it needs 2 folds or more."
        )
    if settings.holdout:
        kept, out = output.split(len(table.rows), settings.holdout, settings.seed)
        table, test = table.subset(kept), table.subset(out)
    targets = [settings.target] if isinstance(settings.target, str) else settings.target
    roles = shared_roles(table, targets, settings.inputs, settings.ignore)
    held = [own.read(test) for own in roles] if test else []  # A faulty one fails before the fit.
    options: dict[str, Any] = {} if settings.folds is None else {"folds": settings.folds}
    device = output.device(settings.device)
    model = Surrogate.from_table(
        table, targets, roles[0].inputs, settings.ignore, device, **options
    )

    lines = [f"Inputs: {', '.join(model.inputs_)}", *output.not_used(roles[0].passed_over), ""]
    lines += model.summary().split("\n")
    for target, runs in zip(model.targets_, held):
        assert test is not None
        found = model[target].posterior(points(test, model))
        values = Observations.of(found.mean, runs.y[0])  # A score reads the values alone.
        lines += ["", f"{target}, {Scores('held-out', values, found)}"]
    image = io.BytesIO()
    model.plot().savefig(image, format="png", dpi=110)
    files = {"fit.png": image.getvalue(), FILE_NAME: model.to_bytes()}
    output.deliver(Path(settings.out), files, lines)


def points(table: Table, model: Surrogate) -> np.ndarray:
    """The model's inputs in each row: numbers, and the labels of categories."""
    columns = read_points(table, model.inputs_, model.categories_)
    return np.array(columns, dtype=object if model.categories_ else float).T
