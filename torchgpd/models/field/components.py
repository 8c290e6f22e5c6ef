"""An ``Ensemble`` for each mode that is worth one. The leading ones choose for the rest."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from tqdm.auto import tqdm

from torchgpd.analysis import Scores
from torchgpd.gp import Observations
from torchgpd.models.ensemble.ensemble import Ensemble
from torchgpd.models.ensemble.member import MAX_GLOBAL_OBSERVATIONS
from torchgpd.models.ensemble.processes import fit_by_search, has_many_partials
from torchgpd.models.ensemble.scales import LINEAR, OUTPUT, Scales
from torchgpd.models.field.basis import Decomposition
from torchgpd.models.field.runs import FieldRuns

MAX_COMPONENTS = 64  # Bounds the time. A field that needs more is poorly served by a linear basis.
_LEADING = 2  # These search for scales and try every member, at three times the others' cost.
_PLAIN = "axes"  # The cheapest member.
_CLEAR_GAIN = 0.85  # Others are kept for the rest if they bring its error down to this share.
_PATIENCE = 3  # After this many modes in a row that cannot be predicted, no more are tried.
# Shares of the squared error so far. It stops at a mode below the first, if all the rest together
# are below the second, as predicting them perfectly would hardly show.
_NEGLIGIBLE_MODE = 0.01
_NEGLIGIBLE_TAIL = 0.06
_USELESS_LEFT_OUT = 0.9  # A normalised error. It is below 1, as leaving one out flatters.
_GOOD_MEDIAN = 0.5  # Of the errors over the values' own. A few outlying runs can spoil the RMSE.


@dataclass(frozen=True)
class Choices:
    """What a component is told: its members, or None for all that suit; and some scales."""

    members: list[str] | None
    scales: Mapping[int, str]


def fit_components(
    runs: FieldRuns, whole: Decomposition, given: Choices, folds: int, bar: tqdm
) -> dict[int, Ensemble]:
    """By the place of their mode."""
    choices = Choices(given.members, {**given.scales, OUTPUT: LINEAR})
    # For each mode, the squared error of leaving out it and all that follow.
    sizes = (whole.coefficients * whole.weights.unsqueeze(-1)).square().nanmean(0).nansum(0)
    tails = sizes.flip(0).cumsum(0).flip(0).tolist()
    components: dict[int, Ensemble] = {}
    squared_error = 0.0
    for place, (size, tail) in enumerate(zip(sizes.tolist(), tails)):
        is_fruitless = place - max(components, default=0) > _PATIENCE
        is_negligible = max(size / _NEGLIGIBLE_MODE, tail / _NEGLIGIBLE_TAIL) < squared_error
        if is_fruitless or is_negligible or len(components) == MAX_COMPONENTS:
            break
        data = runs.observations(whole.coefficients[..., place])
        if place < _LEADING:
            components[place] = Ensemble.fit(data, choices.members, choices.scales, folds, bar)
        elif component := _if_predictable(data, choices, folds, bar):
            components[place] = component
        else:
            continue
        squared_error += components[place].validation().rmse ** 2
        if place == _LEADING - 1:
            leading = list(components.values())
            members = given.members or _useful_members(leading)
            choices = Choices(members, _agreed_scales(leading))
    return components


def _if_predictable(data: Observations, choices: Choices, folds: int, bar: tqdm) -> Ensemble | None:
    is_quick = len(data) <= MAX_GLOBAL_OBSERVATIONS and not has_many_partials(data)
    is_screened = is_quick and choices.members == [_PLAIN]
    if is_screened and not _is_predicted(_left_out(data, choices), _USELESS_LEFT_OUT):
        return None
    component = Ensemble.fit(data, choices.members, choices.scales, folds, bar)
    return component if is_screened or _is_predicted(component.validation(), 1) else None


def _is_predicted(scores: Scores, useless_error: float) -> bool:
    values = scores.data.y
    median_error = (scores.prediction.mean - values).abs().nanmedian()
    is_mostly_good = median_error < _GOOD_MEDIAN * values.abs().nanmedian()
    return bool(is_mostly_good) or not scores.normalised_rmse >= useless_error


def _left_out(data: Observations, choices: Choices) -> Scores:
    """Of one quick process, at a sixth of the cost of an ensemble."""
    curved = {column: scale for column, scale in choices.scales.items() if scale != LINEAR}
    model = fit_by_search(Scales.of(data, curved).runs(data), None, starts=1)
    with torch.no_grad():
        return Scores("leave-one-out", model.data, model.leave_one_out())


def _useful_members(leading: list[Ensemble]) -> list[str]:
    used = list(dict.fromkeys(name for each in leading for name in each.members))
    if any(_PLAIN not in each.held_out.names for each in leading):
        return used
    is_clear = math.prod(map(_share_of_plain_error, leading)) < _CLEAR_GAIN ** len(leading)
    return used if is_clear else [_PLAIN]


def _share_of_plain_error(component: Ensemble) -> float:
    held_out = component.held_out
    errors = held_out.means[..., 0] - component.data.y[held_out.rows]
    of_plain = errors[held_out.names.index(_PLAIN)].square().mean().sqrt()
    return float(component.validation().rmse / of_plain)


def _agreed_scales(leading: list[Ensemble]) -> dict[int, str]:
    """The first one's, where none is linear. A needless logarithm costs the finer modes much."""
    scales = {OUTPUT: LINEAR}
    for column in range(leading[0].data.x.shape[1]):
        names = [each.scales.name(column) for each in leading]
        scales[column] = LINEAR if LINEAR in names else names[0]
    return scales
