"""Fitting one output's fidelities in turn, each on the model of a cheaper one if that helps."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import torch

from torchgpd.analysis import Scores
from torchgpd.data.fidelity import Fidelity
from torchgpd.gp import Observations
from torchgpd.models.ensemble.ensemble import Ensemble
from torchgpd.models.ensemble.members import CORRECTED
from torchgpd.models.ensemble.scale_search import can_take_log
from torchgpd.models.ensemble.scales import LINEAR, OUTPUT
from torchgpd.runtime import warn

# From runs, the scales that are fixed, and any cheaper model.
Fit = Callable[[Observations, Mapping[int, str], Ensemble | None], Ensemble]

_MIN_WEIGHT = 0.6  # With less, building on the cheaper runs did no better than the rest.
_SIGNAL_SIGMAS = 3.0  # A model's held-out predictions must correlate with the runs this clearly,
_CLEAR_CORRELATION = 0.6  # or this strongly, as few runs cannot pass that test.


def fit_fidelities(
    data: Observations, fidelity: Fidelity, fixed: Mapping[int, str], fit: Fit
) -> Ensemble:
    """The model of the highest level."""
    models: list[Ensemble] = []
    levels = runs_by_level(data, fidelity)
    shared = dict.fromkeys(_without_common_log(list(levels.values())), LINEAR)
    if fidelity.levels[-1] not in levels:
        raise ValueError(f"No run of the highest fidelity, {fidelity.levels[-1]}, has a result.")
    for level, runs in levels.items():
        is_highest = level == fidelity.levels[-1]
        try:
            model = _on_best_base(runs, models, fixed if is_highest else shared | dict(fixed), fit)
        except ValueError as error:
            raise ValueError(f"At the fidelity {level}: {error}") from None
        models.append(replace(model, level=level))
    return replace(models[-1], levels=tuple(levels))


def _without_common_log(levels: list[Observations]) -> set[int]:
    """A level takes the scales of the one below, so a logarithm must suit each, in its own sign."""
    suited = [can_take_log(runs) for runs in levels]
    somewhere = set().union(*suited)
    allowed = [own if runs.has_any_value else own | {OUTPUT} for own, runs in zip(suited, levels)]
    return somewhere - somewhere.intersection(*allowed)


def runs_by_level(data: Observations, fidelity: Fidelity) -> dict[str, Observations]:
    """Of each level at which anything was observed, from the cheapest up."""
    levels = {}
    for place, level in enumerate(fidelity.levels):
        runs = data.subset(torch.from_numpy(fidelity.places == place).to(data.x.device))
        if runs.observed.any():
            levels[level] = runs
    return levels


def _on_best_base(
    runs: Observations, cheaper: list[Ensemble], fixed: Mapping[int, str], fit: Fit
) -> Ensemble:
    """On the costliest of the ``cheaper`` models that helps, or else on none."""
    if cheaper and not runs.has_any_value:
        raise ValueError("Only the cheapest level can have gradients alone.")
    for base in reversed(cheaper):
        if _has_signal(base.validation()):
            model = fit(runs, fixed, base)
            if model.weights.get(CORRECTED, 0) >= _MIN_WEIGHT:
                return model
    return fit(runs, fixed, None)


def _has_signal(scores: Scores) -> bool:
    """A model of noise wiggles at random, and a few costly runs could follow that by chance."""
    pairs = torch.stack([scores.predicted, scores.actual])[:, ~scores.actual.isnan()]
    correlation = float(torch.corrcoef(pairs)[0, 1])
    return correlation > min(_SIGNAL_SIGMAS / math.sqrt(scores.runs), _CLEAR_CORRELATION)


def conditioned(model: Ensemble, new: Observations, given: Any) -> Ensemble:
    """With more runs, at the ``given`` fidelities; with None, at the highest."""
    if not new.observed.any():  # Other outputs have results there.
        return model
    if given is None:
        return model.conditioned(new)
    if not model.levels:
        raise ValueError("The model was fitted without fidelities, so new runs can have none.")
    if np.ndim(given) == 0:  # One level for all the runs.
        given = [given] * len(new.x)
    levels = runs_by_level(new, Fidelity.of(given, len(new.x), model.levels))
    if levels.keys() - {each.level for each in model.chain}:
        warn(unused_levels(model))
    return _with_levels(model, levels)


def _with_levels(model: Ensemble, new: Mapping[str, Observations]) -> Ensemble:
    if model.cheaper is not None:
        cheaper = _with_levels(model.cheaper, new)
        if cheaper is not model.cheaper:
            model = model.on(cheaper)
    return model.conditioned(new[model.level]) if model.level in new else model


def in_words(model: Ensemble) -> list[str]:
    """What each cheaper level gave to the model."""
    lines = [
        f"The fidelity {costly.level} builds on {len(cheap.data.x)} runs at {cheap.level}, whose "
        f"{_what_is_taken(cheap)} it takes {costly.corrected.factor:.3g} times."
        for costly, cheap in pairwise(model.chain)
    ]
    return [*lines, doubt] if (doubt := unused_levels(model)) else lines


def _what_is_taken(cheap: Ensemble) -> str:
    return "model" if cheap.scales.output is None else "model's logarithm"


def unused_levels(model: Ensemble) -> str | None:
    """A warning of the levels that the model fell back from."""
    used = {each.level for each in model.chain}
    unused = [level for level in model.levels if level not in used]
    if not unused:
        return None
    return (
        f"The runs at the fidelity {' and '.join(unused)} did not help to predict the costlier "
        "ones, so the model does without them."
    )
