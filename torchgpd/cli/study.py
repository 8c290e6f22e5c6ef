"""``torchgpd fit``: the model, its scores, and the files."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from torchgpd.analysis import Scores, far_outside, fit_figure
from torchgpd.cli import output, report
from torchgpd.cli.config import Settings
from torchgpd.kernels import build_kernel
from torchgpd.models import ContradictionError, Kriging, Observations
from torchgpd.storage import FILE_NAME
from torchgpd.tables import Roles, Runs, check_keys, partial_name

# Up to this many observations, five more fits take under a minute on two cores.
_AFFORDABLE_ROWS = 2500


@dataclass
class Study:
    """``lines`` holds the line in the table of each training run; ``held_names``, of the rest."""

    settings: Settings
    roles: Roles
    lines: list[int]
    held_names: list[str]

    def run(self, runs: Runs, test: Runs | None) -> None:
        settings = self.settings
        train = self._observations(runs)
        held = self._observations(test) if test else None
        if settings.holdout:
            kept, out = output.split(len(train.x), settings.holdout, settings.seed)
            train, held = (
                train.subset(torch.tensor(rows, dtype=torch.long)) for rows in (kept, out)
            )
            self.held_names = [f"line {self.lines[i]}" for i in out]
            self.lines = [self.lines[i] for i in kept]
        model = self._model(self._with_slopes(train)).fit()
        refitted = self._cross_validated(model)
        if not output.is_first_rank():
            return
        checks = [*self._left_out(model), *self._held_out(model, held)]
        summary = report.summary(model, [*refitted, *checks], self.roles.passed_over)
        # The figure shows the honest predictions in place of the flattering ones.
        drawn = [*refitted, *(c for c in checks if not refitted or c.name != "leave-one-out")]
        files = {
            "predictions.csv": report.predictions(model, checks).encode(),
            "fit.png": fit_figure(model, drawn, settings.draws),
            FILE_NAME: model.to_bytes(),
        }
        output.deliver(Path(settings.out), files, summary, [model.target])

    def _observations(self, runs: Runs) -> Observations:
        device = output.device(self.settings.device)

        def matrix(columns: Sequence[list[float] | None]) -> Tensor:
            filled = [column or [torch.nan] * len(runs.x[0]) for column in columns]
            return torch.tensor(filled, dtype=torch.float64, device=device).mT

        y, variances = matrix(runs.y), matrix(runs.errors).square()
        with_bars = [bool(bars) for values, bars in zip(runs.y[1:], runs.errors[1:]) if values]
        if any(with_bars) and not all(with_bars):
            raise ValueError("Error bars must be given for all of the partials, or for none.")
        y_var = variances[:, 0] if runs.errors[0] else None
        dy_var = variances[:, 1:] if any(with_bars) else None
        dy = y[:, 1:] if with_bars else None
        return Observations.of(matrix(runs.x), y[:, 0], dy, y_var, dy_var)

    def _with_slopes(self, data: Observations) -> Observations:
        """The data, with each of the config's slopes as an exact observation."""
        lacks_bars = data.dims and data.dy_var is None
        if self.settings.slopes and lacks_bars and self.settings.noise != "none":
            need = 'error bars on the other partials, or noise = "none"'
            raise ValueError(f"Exact slopes need {need}.")
        for slope in self.settings.slopes:
            if not isinstance(slope, dict):
                raise ValueError(f"Each of the slopes must be a table, not {slope!r}.")
            check_keys(slope, ("at", "value"), "slopes")
            try:
                at = data.x.new_tensor(slope["at"]).view_as(data.x[:1])
                value = data.x.new_tensor(slope["value"]).view_as(at)
            except (KeyError, TypeError, RuntimeError):
                need = "at and value, a number for each input"
                raise ValueError(f"A slope needs {need}: {slope}") from None
            known = None if lacks_bars else 0.0
            data = data.extended(Observations.of(at, [torch.nan], value, dy_var=known, like=data.x))
        return data

    def _model(self, data: Observations) -> Kriging:
        settings, inputs, target = self.settings, self.roles.inputs, self.roles.target
        passed_on = "trend", "method", "noise", "variance", "nugget", "solver"
        options = {name: getattr(settings, name) for name in passed_on}
        options["prior"] = None if settings.prior == "none" else "weak"
        if settings.kernel is not None:
            dy = data.table[:, 1:].cpu() if data.dims else None
            options["kernel"] = build_kernel(settings.kernel, inputs, data.x.cpu(), dy)
        try:
            model = Kriging(**data.arguments(), **options)
        except ContradictionError as error:
            what = partial_name(target, inputs[error.column - 1]) if error.column else target
            raise ValueError(
                f"{settings.data}: {' and '.join(map(self._place, error.rows))} have equal inputs "
                f"but unequal {what}, which needs noise. Use --noise estimate, or drop one."
            ) from None
        model.metadata = {"inputs": inputs, "target": target}
        if self.roles.units:
            model.metadata["units"] = self.roles.units
        slopes = ["a slope"] * (len(data.x) - len(self.lines))
        model.run_names = [f"line {line}" for line in self.lines] + slopes
        return model

    def _place(self, row: int) -> str:
        return f"line {self.lines[row]} (row {row + 1})" if row < len(self.lines) else "a slope"

    def _cross_validated(self, model: Kriging) -> list[Scores]:
        folds, seed = self.settings.folds, self.settings.seed
        if folds is not None:
            return [model.cross_validate(folds, seed)] if folds else []
        if len(model.data) > _AFFORDABLE_ROWS or self.settings.solver != "exact":
            return []
        try:
            return [model.cross_validate(seed=seed)]
        except ValueError as error:
            warnings.warn(f"There are no cross-validated scores. {error}", stacklevel=1)
            return []

    def _left_out(self, model: Kriging) -> list[Scores]:
        if self.settings.solver != "exact":
            return []
        try:
            return [Scores("leave-one-out", model.data, model.leave_one_out())]
        except ValueError as error:
            warnings.warn(f"There are no leave-one-out scores. {error}", stacklevel=1)
            return []

    def _held_out(self, model: Kriging, held: Observations | None) -> list[Scores]:
        if held is None:
            return []
        gradient = bool(held.dims) and model.has_gradient
        draws, seed = self.settings.draws, self.settings.seed
        # A held-out run's own error bar says more than a smooth fit to the others'.
        noise = True if held.y_var is None or model.data.y_var is None else held.y_var
        prediction = model.predict(held.x, gradient=gradient, draws=draws, noise=noise, seed=seed)
        if doubt := far_outside(model.data, held.x, model.inputs, self.held_names):
            warnings.warn(f"Of the runs that were held out, {doubt}", stacklevel=1)
        return [Scores("held-out", held, prediction)]
