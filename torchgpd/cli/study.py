"""``torchgpd fit``: the model, its scores, and the files."""

import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from torchgpd.cli import output, plots
from torchgpd.cli.columns import Runs, partial_name
from torchgpd.cli.config import Settings, check_keys
from torchgpd.cli.kernel_config import build_kernel
from torchgpd.cli.text import printable
from torchgpd.files import write_atomically
from torchgpd.likelihoods.observations import ContradictionError, Observations
from torchgpd.models import Kriging, Prediction, storage


@dataclass
class Check:
    """Predictions of runs that the model did not see."""

    name: str
    data: Observations
    prediction: Prediction


@dataclass
class Study:
    settings: Settings
    inputs: list[str]
    lines: list[int]
    passed_over: list[str]

    def run(self, runs: Runs, test: Runs | None) -> None:
        settings = self.settings
        train, held = self._observations(runs), self._observations(test) if test else None
        if settings.holdout:
            generator = torch.Generator().manual_seed(settings.seed)
            order = torch.randperm(len(train.x), generator=generator)
            count = max(1, round(settings.holdout * len(order)))
            out, kept = (part.sort().values for part in (order[:count], order[count:]))
            train, held, self.lines = (
                train.subset(kept),
                train.subset(out),
                [self.lines[i] for i in kept],
            )
        model = self._model(self._constrained(train)).fit()
        if int(os.environ.get("RANK", 0)):  # Under torchrun the first rank reports for all.
            return
        checks = [*self._left_out(model), *self._held_out(model, held)]
        summary = self._summary(model, checks)
        figure = plots.figure(
            model, [(c.name, c.data, c.prediction) for c in checks], settings.draws
        )
        folder = Path(settings.out)
        files = {
            folder / "predictions.csv": self._predictions(checks).encode(),
            folder / "fit.png": figure,
            folder / storage.FILE_NAME: model._encoded(),
        }
        write_atomically(files)
        summary += ["", f"Wrote {', '.join(path.name for path in files)} to {folder}"]
        output.show("".join(f"{printable(line)}\n" for line in summary))

    def _observations(self, runs: Runs) -> Observations:
        blank, device = [torch.nan] * len(runs.x[0]), output.device(self.settings.device)
        x, y, errors = (
            torch.tensor([c or blank for c in part], dtype=torch.float64, device=device).mT
            for part in (runs.x, runs.y, runs.errors)
        )
        with_bars = [
            bars is not None for values, bars in zip(runs.y[1:], runs.errors[1:]) if values
        ]
        if any(with_bars) and not all(with_bars):
            raise ValueError("Error bars must be given for all of the partials, or for none.")
        y_var = errors[:, 0].square() if runs.errors[0] else None
        dy_var = errors[:, 1:].square() if any(with_bars) else None
        return Observations.of(x, y[:, 0], y[:, 1:] if with_bars else None, y_var, dy_var)

    def _constrained(self, data: Observations) -> Observations:
        """The data, with each of the config's slopes as an exact observation."""
        if (
            self.settings.slopes
            and data.dims
            and data.dy_var is None
            and self.settings.noise != "none"
        ):
            raise ValueError(
                'Exact slopes need error bars on the other partials, or noise = "none".'
            )
        for slope in self.settings.slopes:
            if not isinstance(slope, dict):
                raise ValueError(f"Each of the slopes must be a table, not {slope!r}.")
            check_keys(slope, ("at", "value"), "slopes")
            try:
                at, value = (
                    data.x.new_tensor(slope[k]).view(1, len(self.inputs)) for k in ("at", "value")
                )
            except (KeyError, TypeError, RuntimeError):
                raise ValueError(
                    f"A slope needs at and value, a number for each input: {slope}"
                ) from None
            known = None if data.dims and data.dy_var is None else 0.0
            data = data.extended(Observations.of(at, [torch.nan], value, dy_var=known, like=data.x))
        return data

    def _model(self, data: Observations) -> Kriging:
        settings = self.settings
        options: dict[str, Any] = {
            name: getattr(settings, name)
            for name in ("trend", "method", "noise", "variance", "nugget", "solver")
        }
        if settings.kernel is not None:
            options["kernel"] = build_kernel(settings.kernel, self.inputs, data.x.cpu())
        try:
            model = Kriging(
                **data.arguments(), prior=None if settings.prior == "none" else "weak", **options
            )
        except ContradictionError as error:
            names = [
                settings.target,
                *(partial_name(settings.target, name) for name in self.inputs),
            ]
            places = [
                f"line {self.lines[r]} (row {r + 1})" if r < len(self.lines) else "a slope"
                for r in error.rows
            ]
            raise ValueError(
                f"{settings.data}: {' and '.join(places)} have equal inputs but unequal "
                f"{names[error.column]}, which needs noise. Use --noise estimate, or drop one."
            ) from None
        model.metadata = {"inputs": self.inputs, "target": settings.target}
        return model

    def _left_out(self, model: Kriging) -> list[Check]:
        if self.settings.solver != "exact":
            return []
        try:
            return [Check("leave-one-out", model._likelihood.data, model.leave_one_out())]
        except ValueError as error:
            warnings.warn(f"There are no leave-one-out scores. {error}", stacklevel=1)
            return []

    def _held_out(self, model: Kriging, held: Observations | None) -> list[Check]:
        if held is None:
            return []
        gradient = bool(held.dims) and output.has_gradient(model)
        options: dict[str, Any] = {"draws": self.settings.draws, "seed": self.settings.seed}
        # A held-out run's own error bar says more than a smooth fit to the others'.
        own = held.y_var is not None and model._likelihood.data.y_var is not None
        options["noise"] = held.y_var if own else True
        return [Check("held-out", held, model.predict(held.x, gradient, **options))]

    def _summary(self, model: Kriging, checks: list[Check]) -> list[str]:
        train = model._likelihood.data
        values = int(train.observed[:, 0].sum())
        lines = [
            f"{self.settings.target} from {', '.join(self.inputs)}",
            f"{len(train.x)} runs: {_counted(values, 'value')} and "
            + _counted(len(train) - values, "partial")
            + (", with error bars" if train.y_var is not None else ""),
        ]
        if self.passed_over:
            lines.append(f"Not used: {', '.join(self.passed_over)}. Choose with --inputs.")
        lines += [str(report) for report in (model.report, model.solve_report) if report]
        labels = output.hyperparameter_labels(model)
        lines += ["", *model.laplace().table(labels).split("\n"), ""]
        lines.append(f"Process standard deviation {model.sigma2.sqrt():.4g}")
        if model.noise_variance[0]:
            lines[-1] += f", estimated noise {model.noise_variance[0].sqrt():.4g}"
        if checks:
            lines += ["", f"{'':13}  {'runs':>5}  {'RMSE':>10}  normalised RMSE  95% coverage"]
        for check in checks:
            actual, (lower, upper) = check.data.table[:, 0], check.prediction.interval()
            seen = ~actual.isnan()
            error = (check.prediction.mean - actual)[seen].square().mean().sqrt()
            share = ((lower <= actual) & (actual <= upper))[seen].double().mean()
            spread = actual[seen].std(correction=0)
            relative = f"{error / spread:15.3f}" if spread > 0 else f"{'-':>15}"
            lines.append(
                f"{check.name:13}  {int(seen.sum()):5}  {error:10.4g}  {relative}  {share:12.3f}"
            )
        return lines

    def _predictions(self, checks: list[Check]) -> str:
        target, gradient = (
            self.settings.target,
            all(c.prediction.gradient is not None for c in checks),
        )
        text: list[str] = []
        for check in checks:
            columns = [*zip(self.inputs, check.data.x.mT), (target, check.data.table[:, 0])]
            columns += output.prediction_columns(
                check.prediction, target, self.inputs, 0.95, gradient
            )
            text.append(output.csv_text(columns, ("set", check.name), header=not text))
        return "".join(text)


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"
