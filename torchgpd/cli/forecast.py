"""The columns that ``torchgpd predict`` writes, from either kind of model."""

import warnings
from typing import Any

import numpy as np

from torchgpd.analysis import FarPoints
from torchgpd.cli import config, output
from torchgpd.models import Kriging, Prediction
from torchgpd.storage import model_kind
from torchgpd.tables import Table, label_columns, partial_name, read_points


class Forecast:
    """A saved model, and the flags that say what to predict."""

    def __init__(self, flags: dict[str, Any]) -> None:
        path, device = flags["model"], output.device(flags["device"] or "cpu")
        self.flags, self.gradient = flags, not flags["no_gradient"]
        config.check_draws(flags["draws"] or 0)
        self._labels: list[int] = []
        self.categories: dict[str, list[str]] = {}
        if model_kind(path) == "Kriging":
            self.model: Any = Kriging.load(path, device=device)
            self.inputs, self.runs = self.model.inputs, self.model.data
            self.targets, self.units = [self.model.target], self.model.metadata.get("units")
            self.gradient = self.gradient and self.model.has_gradient
        elif flags["draws"]:
            raise ValueError("--draws is for a model that was fitted without --auto.")
        else:
            from torchgpd.models import Surrogate

            self.model = Surrogate.load(path, device=device)
            self.inputs, self.categories = self.model.inputs_, self.model.categories_
            self.runs, self.targets = self.model[0].data_, self.model.targets_
            self.units = self.model.units_
        # The runs have a column for each level of a category.
        numeric = [name for name in self.inputs if name not in self.categories]
        spread = [name for name in self.inputs for _ in self.categories.get(name, [name])]
        self.far = FarPoints(self.runs.x[:, [*map(spread.index, numeric)]], numeric)

    def columns(self, table: Table) -> list[tuple[str, Any]]:
        """For one part of the table: the inputs, the predictions, and then the rows' labels."""
        cells = read_points(table, self.inputs, self.categories, self.units)
        x = np.array(cells, dtype=object if self.categories else float).T
        self._note_far(x, table)
        columns: list[tuple[str, Any]] = [*zip(self.inputs, x.T)]
        for target, found in self._predictions(x).items():
            level = self.flags["level"]
            columns += output.prediction_columns(target, self.inputs, found, level, self.gradient)
        # A category has no partial.
        no_slope = {
            partial_name(target, name) for target in self.targets for name in self.categories
        }
        columns = [pair for pair in columns if pair[0].rpartition("_")[0] not in no_slope]
        if not table.first_row:
            used = set(map(table.find, [*self.targets, *(name for name, _ in columns)]))
            self._labels = [column for column in label_columns(table) if column not in used]
        return columns + [
            (table.names[c] or "label", [row[c] for row in table.rows]) for c in self._labels
        ]

    def _predictions(self, x: np.ndarray) -> dict[str, Prediction]:
        model, flags = self.model, self.flags
        if not isinstance(model, Kriging):
            return {name: model[name].posterior(x, self.gradient) for name in model.targets_}
        draws, seed = flags["draws"] or 0, flags["seed"] or 0
        found = model.predict(x, self.gradient, draws, noise=flags["noise"], seed=seed)
        return {model.target: found}

    def _note_far(self, x: np.ndarray, table: Table) -> None:
        """In the inputs that are numbers."""
        if numeric := [self.inputs.index(name) for name in self.far.inputs]:
            self.far.add(x[:, numeric].astype(float), [f"line {line}" for line in table.lines])

    def warn_if_far(self) -> None:
        if doubt := self.far.warning():
            warnings.warn(doubt, stacklevel=1)
