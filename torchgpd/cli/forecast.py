"""The columns that ``torchgpd predict`` writes, from either kind of model."""

import warnings
from typing import Any

import numpy as np
import torch

from torchgpd.analysis import far_outside
from torchgpd.cli import output
from torchgpd.models import Kriging, Observations, Prediction
from torchgpd.storage import model_kind
from torchgpd.tables import Table, partial_name, read_points


class Forecast:
    """A saved model, and the flags that say what to predict."""

    def __init__(self, flags: dict[str, Any]) -> None:
        path, device = flags["model"], output.device(flags["device"] or "cpu")
        self.flags, self.gradient = flags, not flags["no_gradient"]
        self.categories: dict[str, list[str]] = {}
        if model_kind(path) == "Kriging":
            self.model: Any = Kriging.load(path, device=device)
            self.inputs, self.runs = self.model.inputs, self.model.data
            self.targets = [self.model.target]
            self.gradient = self.gradient and self.model.has_gradient
        elif flags["draws"]:
            raise ValueError("--draws is for a model that was fitted without --auto.")
        else:
            from torchgpd.models import Surrogate

            self.model = Surrogate.load(path, device=device)
            self.inputs, self.categories = self.model.inputs_, self.model.categories_
            self.runs, self.targets = self.model[0].data_, self.model.targets_

    def columns(self, table: Table) -> list[tuple[str, Any]]:
        cells = read_points(table, self.inputs, self.categories)
        x = np.array(cells, dtype=object if self.categories else float).T
        self._warn_if_far(x, table)
        columns = [*zip(self.inputs, x.T)]
        for target, found in self._predictions(x).items():
            level = self.flags["level"]
            columns += output.prediction_columns(target, self.inputs, found, level, self.gradient)
        # A category has no partial.
        no_slope = {partial_name(t, name) for t in self.targets for name in self.categories}
        return [pair for pair in columns if pair[0].rpartition("_")[0] not in no_slope]

    def _predictions(self, x: np.ndarray) -> dict[str, Prediction]:
        model, flags = self.model, self.flags
        if not isinstance(model, Kriging):
            return {name: model[name].posterior(x, self.gradient) for name in model.targets_}
        draws, seed = flags["draws"] or 0, flags["seed"] or 0
        found = model.predict(x, self.gradient, draws, noise=flags["noise"], seed=seed)
        return {model.target: found}

    def _warn_if_far(self, x: np.ndarray, table: Table) -> None:
        """In the inputs that are numbers. The runs have a column for each level of the others."""
        numeric = [name for name in self.inputs if name not in self.categories]
        spread = [name for name in self.inputs for _ in self.categories.get(name, [name])]
        if not numeric:
            return
        runs = Observations(self.runs.x[:, [*map(spread.index, numeric)]], self.runs.table)
        points = torch.from_numpy(x[:, [*map(self.inputs.index, numeric)]].astype(float))
        lines = [f"line {line}" for line in table.lines]
        if doubt := far_outside(runs, points.to(runs.x.device), numeric, lines):
            warnings.warn(doubt, stacklevel=1)
