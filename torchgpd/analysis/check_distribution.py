"""Distributions of the inputs that leave the runs."""

import math
from collections.abc import Iterator

import numpy as np
import scipy

from torchgpd.gp import Model
from torchgpd.runtime import as_array

_FALSE_ALARMS = 1e-3  # For an input whose runs were drawn from the very same distribution.
_MIN_SHARE = 0.01  # Less than this outside the runs is the tail that any normal has.
_MAX_MARGIN = 1.0  # In ranges of the runs. Farther out is far, however few they are.
_ROUNDING = 1e-6  # Relative; the runs may have been kept in float32.
_GAP_POINTS = 512  # Enough for a share to within a few percent.
_GAP_SPACINGS = 2  # A point is in a gap if its nearest run is this many spacings away,
_SPACING_QUANTILE = 0.95  # where a spacing is one of the wider between neighbouring runs.
_MIN_GAP_SHARE = 0.25  # Random designs leave up to about a tenth in gaps by chance.


def beyond_the_runs(model: Model, codes: np.ndarray) -> Iterator[str]:
    """Warnings, given ``(m, d)`` codes that were drawn from the inputs' distribution."""
    schema = model.schema
    numeric = schema.numeric
    runs = as_array(schema.codes(model.data.x))
    scales = getattr(model, "scales_", {})
    doubts = []
    for j in numeric:
        name = schema.inputs[j]
        is_log = scales.get(name) == "log"
        doubt = _without_logarithm(name, codes[:, j]) if is_log else None
        doubts.append(doubt or _outside(name, runs[:, j], codes[:, j], is_log))
    if numeric and not any(doubts):
        doubts.append(_in_gaps(runs[:, numeric], codes[:_GAP_POINTS, numeric]))
    return filter(None, doubts)


def _percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g}%"


def _without_logarithm(name: str, values: np.ndarray) -> str | None:
    share = float((values <= 0).mean())
    if not share:
        return None
    return (
        f"{_percent(share)} of the distribution of {name} is not positive, and so outside the "
        "runs, but the model takes its logarithm. Predictions there are guesses, and may swamp the "
        "rest. Give it a positive distribution, such as lognorm or truncnorm."
    )


def _outside(name: str, runs: np.ndarray, values: np.ndarray, is_log: bool) -> str | None:
    """The runs never quite fill the box that they were drawn from, so allow for chance."""
    n = len(np.unique(runs))
    is_log_design = _is_spread_by_logarithm(runs)
    # The share outside n random draws has a beta distribution, whatever they were drawn from.
    by_chance = scipy.stats.beta.isf(_FALSE_ALARMS, 2, max(len(runs) - 1, 1))
    near = _share_beyond(runs, values, 1 / n, is_log or is_log_design)
    widest_gap = math.expm1(-math.log(_FALSE_ALARMS) / n)
    far = _share_beyond(runs, values, min(widest_gap, _MAX_MARGIN), is_log_design)
    if near <= max(by_chance, _MIN_SHARE) and far <= _MIN_SHARE:
        return None
    subject = f"{name} = {values[0]:.4g}"
    if np.ptp(values):
        share = _share_beyond(runs, values, 0, by_logarithm=False)
        subject = f"{_percent(share)} of the distribution of {name}"
    return (
        f"{subject} lies outside the runs, which span {runs.min():.4g} to {runs.max():.4g}. "
        "Predictions there are guesses, and so is their uncertainty. Add runs there."
    )


def _is_spread_by_logarithm(runs: np.ndarray) -> bool:
    """Whether the runs are more evenly spread on that scale."""
    if runs.min() <= 0 or not np.ptp(runs):
        return False
    return _unevenness(np.log(runs)) < _unevenness(runs)


def _unevenness(runs: np.ndarray) -> float:
    return float(abs(_unit_range(runs, runs).mean() - 0.5))


def _unit_range(values: np.ndarray, runs: np.ndarray) -> np.ndarray:
    return (values - runs.min()) / (np.ptp(runs) or math.inf)


def _share_beyond(runs: np.ndarray, values: np.ndarray, margin: float, by_logarithm: bool) -> float:
    """Outside the runs by over ``margin`` of their range."""
    lower, upper = runs.min(), runs.max()
    if by_logarithm:
        factor = (upper / lower) ** margin
        lower, upper = lower / factor, upper * factor
    else:
        slack = margin * (upper - lower)
        lower, upper = lower - slack, upper + slack
    is_below = values < lower - _ROUNDING * abs(lower)
    is_above = values > upper + _ROUNDING * abs(upper)
    return float((is_below | is_above).mean())


def _in_gaps(runs: np.ndarray, points: np.ndarray) -> str | None:
    """As when two inputs rose together in the runs, but are independent in the distribution."""
    scaled = [_evenly_scaled(*columns) for columns in zip(runs.T, points.T)]
    runs, points = (np.stack(columns, 1) for columns in zip(*scaled))
    runs = np.unique(runs, axis=0)
    if len(runs) < 2:
        return None
    tree = scipy.spatial.KDTree(runs)
    stride = math.ceil(len(runs) / _GAP_POINTS)
    spacing = np.quantile(tree.query(runs[::stride], k=2)[0][:, 1], _SPACING_QUANTILE)
    # On a grid that is fine in one input and coarse in another, neighbours say too little.
    steps = [np.median(np.diff(np.unique(column))) for column in runs.T if np.ptp(column)]
    reach = max(_GAP_SPACINGS * spacing, np.linalg.norm(steps) / 2)
    share = float((tree.query(points)[0] > reach).mean())
    if share < _MIN_GAP_SHARE:
        return None
    return (
        f"{_percent(share)} of the inputs' distribution lies within the runs' ranges, but far from "
        "any run. Add runs there. If some inputs vary together, note that they are drawn "
        "independently."
    )


def _evenly_scaled(runs: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both, on the scale on which the runs spread from 0 to 1."""
    values = values.clip(runs.min(), runs.max())
    if _is_spread_by_logarithm(runs):
        runs, values = np.log(runs), np.log(values)
    return _unit_range(runs, runs), _unit_range(values, runs)
