"""Fitting one output of a table, with the checks before and after."""

from collections.abc import Mapping
from itertools import compress
from typing import Any, NamedTuple

from tqdm.auto import tqdm

from torchgpd.analysis import Scores
from torchgpd.analysis.check_common import precise_only
from torchgpd.analysis.check_gradients import suspect_gradients
from torchgpd.analysis.checks import no_better_than_the_mean
from torchgpd.data.dataset import Dataset
from torchgpd.data.schema import Schema
from torchgpd.gp import Observations
from torchgpd.models.ensemble.blend import relative_share
from torchgpd.models.ensemble.ensemble import Ensemble
from torchgpd.models.ensemble.fidelities import fit_fidelities, runs_by_level, unused_levels
from torchgpd.models.ensemble.members import NoMemberError
from torchgpd.models.ensemble.scale_names import fixed_scales
from torchgpd.runtime import warn

_GOOD_LOG_ERROR = 0.5  # Over the logarithms' spread: three quarters of their variance is explained.


class FitSettings(NamedTuple):
    """A surrogate's arguments, and the bar that counts its members."""

    members: list[str] | None
    scales: Any
    folds: int
    bar: tqdm


def fit_output(dataset: Dataset, target: str, settings: FitSettings) -> Ensemble:
    fidelity = dataset.fidelity
    data = Observations(dataset.x, *dataset.outputs[target])
    fixed = fixed_scales(settings.scales, dataset.schema, target, data)
    about = f"{target}: " if len(dataset.outputs) > 1 else ""

    levels = {"": data} if fidelity is None else runs_by_level(data, fidelity)
    for level, runs in levels.items():
        if doubt := suspect_gradients(precise_only(runs), dataset.schema.columns):
            warn(about + (f"Among the runs at the fidelity {level}: {doubt}" if level else doubt))

    def fit(runs: Observations, fixed: Mapping[int, str], cheaper: Ensemble | None) -> Ensemble:
        return Ensemble.fit(runs, settings.members, fixed, settings.folds, settings.bar, cheaper)

    try:
        if fidelity is None:
            ensemble = fit(data, fixed, None)
        else:
            ensemble = fit_fidelities(data, fidelity, fixed, fit)
    except NoMemberError as error:
        raise ValueError(f"{about}{error}") from None
    open_levels = levels_without_value(dataset.schema, ensemble.data)
    uselessness = _no_better_than_the_mean(ensemble.validation())
    for doubt in unused_levels(ensemble), open_levels, uselessness:
        warn(doubt and about + doubt)
    return ensemble


def levels_without_value(schema: Schema, data: Observations) -> str | None:
    """Gradients say nothing of the step from one level of a category to another."""
    has_slope = data.observed[:, 1:].any(1).tolist()
    if not schema.categories or not any(has_slope):
        return None
    is_fixed = data.observed[:, 0].tolist()
    is_fixed[0] |= not data.has_any_value  # The anchor.
    for name, labels in zip(schema.inputs, schema.cells(data.x)):
        if name not in schema.categories:
            continue
        if loose := set(compress(labels, has_slope)) - set(compress(labels, is_fixed)):
            return (
                f"No run with {name} = {min(loose)} has a value, so the step between the levels of "
                f"{name} is only a guess, and so is its share of the variance. Give a value at "
                "each level."
            )
    return None


def _no_better_than_the_mean(scores: Scores) -> str | None:
    """Over decades the greatest run makes all the error, so good logarithms clear a model."""
    values = scores.data.y
    if relative_share(values):
        log_error = (scores.prediction.mean / values).log().square().mean().sqrt()
        if log_error < _GOOD_LOG_ERROR * values.abs().log().std():
            return None
    return no_better_than_the_mean(scores)
