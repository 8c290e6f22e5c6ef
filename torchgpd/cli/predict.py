"""``torchgpd predict``: a saved model and a table of points in, a table of predictions out."""

import tempfile
import warnings
from typing import Any, cast

import numpy as np

from torchgpd.analysis import FarPoints
from torchgpd.cli import output
from torchgpd.cli.config import check_draws, usable_device
from torchgpd.models import FieldPrediction, Model, Prediction, load_model
from torchgpd.tables import Table, label_columns, read_in_parts, read_points

_CHARACTERS_SHOWN_AT_ONCE = 2**20  # Keeps the memory independent of the table's length.


def run(flags: dict[str, Any]) -> None:
    device = usable_device(flags["device"] or "cpu")
    check_draws(flags["draws"] or 0)
    model = load_model(flags["model"], device)
    schema = model.schema
    far_points = _far_points(model)
    parts = read_in_parts(
        flags["points"],
        flags["encoding"],
        flags["decimal"],
        missing=flags["missing"] or (),
        sheet=flags["sheet"],
        expected=schema.inputs,
    )
    # Kept on disk until the last row has been read, so that an error leaves no half of a table.
    with tempfile.TemporaryFile("w+", encoding="utf-8", newline="") as spool:
        for table in parts:
            cells = read_points(table, schema.inputs, schema.categories, schema.units)
            x = np.array(cells, dtype=object if schema.categories else float).T
            if schema.numeric:
                names = [f"line {line}" for line in table.lines]
                far_points.add(x[:, schema.numeric].astype(float), names)

            columns = [*zip(schema.inputs, x.T), *_predictions(model, x, flags)]
            is_first_part = table.first_row == 0
            if is_first_part:
                labels = _labels(table, used=schema.targets + [name for name, _ in columns])
            for label in labels:
                columns.append((table.names[label] or "label", [row[label] for row in table.rows]))
            spool.write(output.as_csv([columns], header=is_first_part))

        if doubt := far_points.warning():
            warnings.warn(doubt, stacklevel=1)
        if output.is_first_rank():
            spool.seek(0)
            while text := spool.read(_CHARACTERS_SHOWN_AT_ONCE):
                output.show(text)


def _far_points(model: Model) -> FarPoints:
    """A count of the points far from the runs, in the inputs that are numbers."""
    schema = model.schema
    first_output = next(iter(model.by_output().values()))
    runs = schema.codes(first_output.data.x)
    return FarPoints(runs[:, schema.numeric], [schema.inputs[j] for j in schema.numeric])


def _predictions(model: Model, x: np.ndarray, flags: dict[str, Any]) -> output.Columns:
    options: dict[str, Any] = {"draws": flags["draws"] or 0, "seed": flags["seed"] or 0}
    if flags["noise"]:  # Otherwise the model's own default holds.
        options["noise"] = True
    columns = []
    gradient = model.has_gradient and not flags["no_gradient"]
    for target, prediction in zip(model.schema.targets, _by_output(model, x, gradient, options)):
        columns += output.value_columns(prediction, flags["level"], prefix=f"{target}_")
        if gradient:
            columns += output.gradient_columns(prediction, target, model.schema)
    return columns


def _by_output(
    model: Model, x: np.ndarray, gradient: bool, options: dict[str, Any]
) -> list[Prediction]:
    if getattr(model, "field", False):  # Its outputs share nearly all the work.
        return cast(FieldPrediction, model.posterior(x, gradient, **options)).by_output()
    return [one.posterior(x, gradient, **options) for one in model.by_output().values()]


def _labels(table: Table, used: list[str]) -> list[int]:
    """The columns that label the rows, and so are copied, unless their names are ``used``."""
    taken = {table.find(name) for name in used}
    return [column for column in label_columns(table) if column not in taken]
