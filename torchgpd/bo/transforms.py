"""The way from the user's units to those that the process is fitted in."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor

from torchgpd.bo import input_transforms, outcome_transforms
from torchgpd.bo.input_transforms import Chart
from torchgpd.bo.runs import Runs
from torchgpd.gp import Observations
from torchgpd.kernels.formulas import Columns
from torchgpd.runtime import refuse


@dataclass(frozen=True)
class Transforms:
    """A model's input and outcome transforms; either may be None."""

    inputs: Any = None
    outcomes: Any = None

    def __bool__(self) -> bool:
        return self.inputs is not None or self.outcomes is not None

    def points(self, X: Tensor) -> Tensor:
        """Where a prediction at ``X`` is made."""
        if self.inputs is None:
            return X
        refuse("X", ~X.isfinite(), "NaN or infinite")
        points = self.inputs(X)
        refuse("The transformed X", ~points.isfinite(), "NaN or infinite")
        return points

    def chart(self, stage: Callable[..., Tensor], X: Tensor, dims: Columns) -> Chart:
        if self.inputs is None:
            return Chart(X, dims, dims, X.new_ones(len(dims)))
        return Chart.of(partial(stage, self.inputs), X, dims)

    def in_new_inputs(
        self,
        stage: Callable[..., Tensor],
        runs: Runs,
        has_members: Callable[[Tensor | None, Tensor], bool] = lambda *_: False,
    ) -> Runs:
        if self.inputs is None:
            return runs
        chart = self.chart(stage, runs.X, runs.dims)
        dy = chart.carry(runs.dy, 1, has_members(runs.dy, runs.X))
        dy_var = chart.carry(runs.dy_var, 2, has_members(runs.dy_var, runs.X))
        return replace(runs, X=chart.points, dy=dy, dy_var=dy_var)

    @torch.no_grad()
    def observations(self, parts: Sequence[Runs]) -> Observations:
        """The training runs and any that were added, transformed and joined."""
        found = []
        for number, runs in enumerate(parts):
            stage = input_transforms.on_new_runs if number else input_transforms.on_training
            runs = self.in_new_inputs(stage, outcome_transforms.carried(self.outcomes, runs))
            found.append(Observations.of(**runs.arguments()))
        return reduce(Observations.extended, found)

    @torch.no_grad()
    def lead_to(self, runs: Runs, data: Observations) -> bool:
        """Whether ``data`` begins with the training ``runs``, as they are transformed now."""
        x = runs.X if self.inputs is None else input_transforms.on_training(self.inputs, runs.X)
        y = runs.y if self.outcomes is None else self.outcomes(runs.y)[0]
        same_values = torch.equal(y[:, 0].nan_to_num(), data.y[: len(y)].nan_to_num())
        return torch.equal(x, data.x[: len(x)]) and same_values

    @torch.no_grad()
    def change_nothing(self, old: "Transforms", parts: Sequence[Runs], data: Observations) -> bool:
        """Whether these leave the runs, their partials included, where ``old`` has put them."""
        training, *added = parts
        if not self.lead_to(training, data):
            return False
        table = self.observations([training]).table
        for runs in added:
            stage = input_transforms.on_new_runs
            new, was = (side.chart(stage, runs.X, runs.dims) for side in (self, old))
            if not torch.equal(new.points, was.points) or (new.slopes != was.slopes).any():
                return False
        return torch.equal(table.nan_to_num(), data.table[: len(table)].nan_to_num())

    def usual_dy_var(self, training: Runs) -> Tensor | None:
        """The mean known variance of each partial, for an input transform to carry to new runs."""
        if self.inputs is None or training.dy is None or training.dy_var is None:
            return None
        variances: Any = outcome_transforms.carried(self.outcomes, training).dy_var
        return variances.masked_fill(training.dy.isnan(), torch.nan).nanmean(0).nan_to_num()
