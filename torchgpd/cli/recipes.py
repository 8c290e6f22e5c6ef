"""What ``--auto`` changes in ``torchgpd fit``: the model, its own scores, and its report."""

import io
import math
import warnings
from dataclasses import replace
from typing import NamedTuple, Protocol

from torchgpd.analysis import Scores, far_outside, fit_figure
from torchgpd.cli import output
from torchgpd.cli.config import Settings
from torchgpd.kernels import build_kernel
from torchgpd.models import ContradictionError, Dataset, Kriging, Model, Observations
from torchgpd.tables import check_keys, partial_name

_MAX_OBSERVATIONS_REFITTED = 2500  # Up to here, five more fits take under a minute on two cores.
_POOR_NORMALISED_RMSE = 0.25  # Above this, --auto is worth suggesting.
_DOTS_AN_INCH = 110


class Report(NamedTuple):
    """What a fit prints, the parts of its ``predictions.csv``, and its figure as a PNG."""

    lines: list[str]
    predictions: list[output.Columns]
    figure: bytes


class Recipe(Protocol):
    """How one class of model is fitted and reported."""

    reports_gradients: bool

    def fit(self, train: Dataset) -> Model:
        """The fitted model, with its own scores kept for the report."""

    def report(self, test: Dataset | None, held_out: dict[str, Scores]) -> Report:
        """Of that model. ``held_out`` has each target's scores on the ``test`` runs."""


class SurrogateRecipe:
    """With ``--auto``. Its ``predictions.csv`` has a row for each scored run and target."""

    reports_gradients = False

    def __init__(self, settings: Settings) -> None:
        from torchgpd.models import Surrogate  # Late, as scikit-learn is slow to load.

        self.model = Surrogate() if settings.folds is None else Surrogate(folds=settings.folds)

    def fit(self, train: Dataset) -> Model:
        self.model.fit(train.without_others("--auto"), None)
        self.model.is_vector_ = False  # --target is a list, so predict gives a column for each.
        return self.model

    def report(self, test: Dataset | None, held_out: dict[str, Scores]) -> Report:
        model = self.model
        lines = [f"Inputs: {', '.join(model.inputs_)}", "", *model.summary().split("\n")]
        predictions = [self._columns(name, model[name].validation_) for name in model.targets_]
        for target, scores in held_out.items():
            lines += ["", f"{target}, {scores}"]
            predictions.append(self._columns(target, scores))
        image = io.BytesIO()
        model.plot().savefig(image, format="png", dpi=_DOTS_AN_INCH)
        return Report(lines, predictions, image.getvalue())

    def _columns(self, target: str, scores: Scores) -> output.Columns:
        runs = scores.data
        schema = self.model.schema
        return [
            ("set", [scores.name] * len(runs.x)),
            ("target", [target] * len(runs.x)),
            *zip(schema.inputs, schema.cells(runs.x)),
            ("actual", runs.y),
            *output.value_columns(scores.prediction),
        ]


class KrigingRecipe:
    """Without ``--auto``. Its ``predictions.csv`` has the columns that ``predict`` writes."""

    reports_gradients = True

    def __init__(self, settings: Settings) -> None:
        self.settings = settings

    def fit(self, train: Dataset) -> Model:
        self.passed_over = train.passed_over
        self.model = _kriging(train, self.settings).fit()
        self.cross_validated = self._cross_validate()
        self.leave_one_out = self._leave_one_out()
        return self.model

    def _cross_validate(self) -> list[Scores]:
        """If it was asked for, or is quick and possible."""
        settings = self.settings
        if settings.folds == 0:
            return []
        if settings.folds:
            return [self.model.cross_validate(settings.folds, settings.seed)]
        if len(self.model.data) > _MAX_OBSERVATIONS_REFITTED or settings.solver != "exact":
            return []
        try:
            return [self.model.cross_validate(seed=settings.seed)]
        except ValueError as error:
            warnings.warn(f"There are no cross-validated scores. {error}", stacklevel=1)
            return []

    def _leave_one_out(self) -> list[Scores]:
        if self.settings.solver != "exact":
            return []
        try:
            return [Scores("leave-one-out", self.model.data, self.model.leave_one_out())]
        except ValueError as error:
            warnings.warn(f"There are no leave-one-out scores. {error}", stacklevel=1)
            return []

    def report(self, test: Dataset | None, held_out: dict[str, Scores]) -> Report:
        model = self.model
        doubt = test and far_outside(model.data, test.x, model.inputs, test.run_names)
        if doubt:
            warnings.warn(f"Of the runs that were held out, {doubt}", stacklevel=1)

        tested = _comparable(model, list(held_out.values()))
        lines = _describe(model, self.passed_over)
        lines += _score_table(self.cross_validated + self.leave_one_out + tested)
        # The figure shows the honest predictions in place of the flattering ones.
        drawn = (self.cross_validated or self.leave_one_out) + tested
        written = self.leave_one_out + tested
        gradient = all(scores.prediction.gradient is not None for scores in written)
        predictions = [self._columns(scores, gradient) for scores in written]
        return Report(lines, predictions, fit_figure(model, drawn, self.settings.draws))

    def _columns(self, scores: Scores, gradient: bool) -> output.Columns:
        runs = scores.data
        target = self.model.target
        columns = [
            ("set", [scores.name] * len(runs.x)),
            *zip(self.model.inputs, runs.x.mT),
            (target, runs.y),
            *output.value_columns(scores.prediction, prefix=f"{target}_"),
        ]
        if gradient:
            columns += output.gradient_columns(scores.prediction, target, self.model.schema)
        return columns


def _comparable(model: Kriging, tested: list[Scores]) -> list[Scores]:
    """Held-out values have a constant of their own, which a model with an anchor cannot know."""
    if model.anchor is None:
        return tested
    of_partials = []
    for scores in tested:
        table = scores.data.table.clone()
        table[:, 0] = math.nan
        of_partials.append(replace(scores, data=replace(scores.data, table=table)))
    if not all(scores.is_of_partials for scores in of_partials):
        reason = "a model of gradients alone is scored on partials, and they have none"
        warnings.warn(f"The held-out runs are not scored: {reason}.", stacklevel=1)
        return []
    return of_partials


def _kriging(train: Dataset, settings: Settings) -> Kriging:
    """The model that the settings specify, not yet fitted."""
    runs = _with_slopes(train, settings)
    inputs = runs.schema.inputs
    kernel = None
    if settings.kernel is not None:
        data = Observations.of(runs, None)
        dy = data.table[:, 1:].cpu() if data.dims else None
        kernel = build_kernel(settings.kernel, inputs, data.x.cpu(), dy)
    try:
        return Kriging(
            runs,
            None,
            kernel=kernel,
            trend=settings.trend,
            method=settings.method,
            prior=None if settings.prior == "none" else "weak",
            noise=settings.noise,
            variance=settings.variance,
            nugget=settings.nugget,
            solver=settings.solver,
        )
    except ContradictionError as error:
        (target,) = runs.schema.targets
        what = partial_name(target, inputs[error.column - 1]) if error.column else target
        names = train.run_names or []
        places = [
            f"{names[row]} (row {row + 1})" if row < len(names) else "a slope" for row in error.rows
        ]
        raise ValueError(
            f"{settings.data}: {' and '.join(places)} have equal inputs but unequal {what}, which "
            "needs noise. Use --noise estimate, or drop one."
        ) from None


def _with_slopes(runs: Dataset, settings: Settings) -> Dataset:
    """The runs, and then each of the config's slopes as an exact observation."""
    if settings.slopes and settings.noise != "none" and runs.only_output.has_partials_without_bars:
        raise ValueError('Exact slopes need error bars on the other partials, or noise = "none".')
    for slope in settings.slopes:
        if not isinstance(slope, dict):
            raise ValueError(f"Each of the slopes must be a table, not {slope!r}.")
        check_keys(slope, ("at", "value"), "slopes")
        try:
            point = runs.x.new_tensor(slope["at"]).view_as(runs.x[:1])
            gradient = runs.x.new_tensor(slope["value"]).view_as(point)
        except (KeyError, TypeError, RuntimeError):
            need = "at and value, a number for each input"
            raise ValueError(f"A slope needs {need}: {slope}") from None
        runs = runs.with_exact_gradient(point, gradient, name="a slope")
    return runs


def _describe(model: Kriging, passed_over: list[str]) -> list[str]:
    """The data, how the search went, and the hyperparameters."""
    data = model.data
    values = _counted(int(data.observed[:, 0].sum()), "value")
    partials = _counted(int(data.observed[:, 1:].sum()), "partial")
    bars = "" if data.y_var is None else ", with error bars"
    lines = [f"{model.target} from {', '.join(model.inputs)}"]
    *counts, last = values, partials, *data.other_counts()
    lines.append(f"{len(data.x)} runs: {', '.join(counts)} and {last}{bars}")
    if model.anchor is not None:
        point = ", ".join(
            f"{name} = {at:g}" for name, at in zip(model.inputs, model.anchor.tolist())
        )
        lines.append(f"Without values, {model.target} is taken to be 0 at the first run: {point}")
    if passed_over:
        lines.append(output.not_used(passed_over))
    lines += [str(report) for report in (model.report, model.solve_report) if report]
    lines += ["", *model.laplace().table(model.labels).split("\n"), ""]
    lines.append(f"Process standard deviation {model.sigma2.sqrt():.4g}")
    if model.noise_variance[0]:
        lines[-1] += f", estimated noise {model.noise_variance[0].sqrt():.4g}"
    return lines


def _counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"


def _score_table(rows: list[Scores]) -> list[str]:
    """With notes on what each score means."""
    lines = []
    if rows:
        lines += ["", f"{'':15}  {'runs':>5}  {'RMSE':>10}  normalised RMSE  95% coverage"]
    for scores in rows:
        relative = "-" if math.isnan(scores.normalised_rmse) else f"{scores.normalised_rmse:#.3g}"
        errors = f"{scores.rmse:10.4g}  {relative:>15}"
        lines.append(f"{scores.name:15}  {scores.runs:5}  {errors}  {scores.coverage:12.3f}")

    lines.append("")
    names = {scores.name for scores in rows}
    if any(scores.is_of_partials for scores in rows):
        lines.append("The scores are of the partials, each times its input's range.")
    if "cross-validated" in names:
        lines.append("Cross-validation fits the model again in each fold: trust that score.")
    if "leave-one-out" in names:
        lines.append("Leave-one-out keeps the hyperparameters of all the runs, and so flatters.")
    if "cross-validated" not in names:
        lines.append("For a score from refitted folds, pass --folds 5.")
    if rows:
        lines.append("Coverage is of intervals that include the noise, as with predict --noise.")
        if rows[0].normalised_rmse > _POOR_NORMALISED_RMSE:
            lines.append("For a model that learns which directions matter, try --auto.")
    return lines
