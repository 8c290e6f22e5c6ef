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
from torchgpd.tables import Table, csv_text, shared_roles

_KRIGINGS_OWN = (
    *("errors", "kernel", "slopes", "trend", "method", "prior"),
    *("noise", "variance", "nugget", "solver", "draws"),
)


def fit(settings: Settings, targets: list[str], table: Table, test: Table | None) -> None:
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
    chosen = settings.inputs, settings.ignore
    roles = shared_roles(table, targets, *chosen, settings.gradients)
    test = test and test.without_blank_runs(roles[0].inputs, targets)
    held = [own.read(test) for own in roles] if test else []  # A faulty one fails before the fit.
    options: dict[str, Any] = {
        "gradients": settings.gradients,
        "device": output.device(settings.device),
    }
    if settings.folds is not None:
        options["folds"] = settings.folds
    model = Surrogate.from_table(table, targets, *chosen, **options)

    lines = [f"Inputs: {', '.join(model.inputs_)}", "", *model.summary().split("\n")]
    checks = [(target, model[target].validation_) for target in model.targets_]
    for target, runs in zip(model.targets_, held):
        x = np.array(runs.x, dtype=object).T
        values = Observations.of(_spread(x, model), runs.y[0], like=model[target].data_.x)
        checks.append((target, Scores("held-out", values, model[target].posterior(x))))
        lines += ["", f"{target}, {checks[-1][1]}"]
    model.plot().savefig(image := io.BytesIO(), format="png", dpi=110)
    files = {"predictions.csv": _predictions(model, checks).encode(), "fit.png": image.getvalue()}
    output.deliver(Path(settings.out), files | {FILE_NAME: model.to_bytes()}, lines, model.targets_)


def _spread(x: np.ndarray, model: Surrogate) -> np.ndarray:
    """Points as the model's own runs have them: with a column for each level of a category."""
    levels = map(model.categories_.get, model.inputs_)
    parts = (column if own is None else column[:, None] == own for column, own in zip(x.T, levels))
    return np.column_stack(list(parts)).astype(float)


def _predictions(model: Surrogate, checks: list[tuple[str, Scores]]) -> str:
    """A row for each run and each target that it has a score for."""
    rows: list[tuple] = []
    for target, check in checks:
        count, spread = len(check.data.x), iter(check.data.x.cpu().numpy().T)
        columns: list[tuple[str, Any]] = [
            ("set", [check.name] * count),
            ("target", [target] * count),
        ]
        for name in model.inputs_:
            if levels := model.categories_.get(name):
                columns.append(
                    (name, np.array(levels)[np.argmax([next(spread) for _ in levels], 0)])
                )
            else:
                columns.append((name, next(spread)))
        lower, upper = check.prediction.interval()
        found = check.data.y, check.prediction.mean, check.prediction.std, lower, upper
        names, own = output.as_rows(
            [*columns, *zip(("actual", "mean", "std", "lower", "upper"), found)]
        )
        rows += own
    return csv_text(names, rows)
