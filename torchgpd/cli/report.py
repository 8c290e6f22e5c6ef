"""What ``torchgpd fit`` prints, and its table of predictions."""

import math

from torchgpd.analysis import Scores
from torchgpd.cli import output
from torchgpd.models import Kriging
from torchgpd.tables import csv_text

_POOR = 0.25


def summary(model: Kriging, checks: list[Scores], passed_over: list[str]) -> list[str]:
    data = model.data
    values = int(data.observed[:, 0].sum())
    counts = (
        f"{_counted(values, 'value')} and {_counted(int(data.observed[:, 1:].sum()), 'partial')}"
    )
    bars = "" if data.y_var is None else ", with error bars"
    lines = [f"{model.target} from {', '.join(model.inputs)}"]
    lines.append(f"{len(data.x)} runs: {counts}{bars}")
    lines += output.not_used(passed_over)
    lines += [str(report) for report in (model.report, model.solve_report) if report]
    lines += ["", *model.laplace().table(model.labels).split("\n"), ""]
    lines.append(f"Process standard deviation {model.sigma2.sqrt():.4g}")
    if model.noise_variance[0]:
        lines[-1] += f", estimated noise {model.noise_variance[0].sqrt():.4g}"
    if checks:
        lines += ["", f"{'':15}  {'runs':>5}  {'RMSE':>10}  normalised RMSE  95% coverage"]
    for check in checks:
        relative = "-" if math.isnan(check.normalised_rmse) else f"{check.normalised_rmse:.3f}"
        errors = f"{check.rmse:10.4g}  {relative:>15}"
        lines.append(f"{check.name:15}  {check.runs:5}  {errors}  {check.coverage:12.3f}")
    lines += _notes(model, {check.name for check in checks})
    if checks and checks[0].normalised_rmse > _POOR:
        lines.append("For a model that learns which directions matter, try --auto.")
    return lines


def _notes(model: Kriging, shown: set[str]) -> list[str]:
    """What each score means."""
    notes = []
    if "cross-validated" in shown:
        notes.append("Cross-validation fits the model again in each fold: trust that score.")
    if "leave-one-out" in shown:
        notes.append("Leave-one-out keeps the hyperparameters of all the runs, and so flatters.")
    if "cross-validated" not in shown:
        notes.append("For a score from refitted folds, pass --folds 5.")
    if shown:
        notes.append("Coverage is of intervals that include the noise, as with predict --noise.")
    return ["", *notes]


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def predictions(model: Kriging, checks: list[Scores]) -> str:
    gradient = all(check.prediction.gradient is not None for check in checks)
    labelled = []
    for check in checks:
        columns = [*zip(model.inputs, check.data.x.mT), (model.target, check.data.y)]
        columns += output.prediction_columns(
            model.target, model.inputs, check.prediction, 0.95, gradient
        )
        names, rows = output.as_rows(columns)
        labelled += [[check.name, *row] for row in rows]
    return csv_text(["set", *names], labelled) if checks else ""
