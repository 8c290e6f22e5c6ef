"""Whether the gradients agree with the values, and whether the kernel can see them.

A few runs are searched for a repair that reconciles the two; if that leaves runs unseen and finds
none, the trapezoid rule tries them all. Both work on the host, in float64.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.spatial

from torchgpd.analysis.check_common import MIN_RUNS
from torchgpd.analysis.check_repairs import Fault, Reordering, Repairs, Rescaling, Runs, Step
from torchgpd.analysis.check_trapezoid import trapezoid_fault
from torchgpd.gp import Observations
from torchgpd.gp.blind_directions import unseen_share

# The sample of runs. Its cost is cubic in the number of partials.
_SAMPLE_PARTIALS = 400
_SAMPLE_RUNS = (12, 40)  # The fewest and the most, whatever that number.
_MAX_INPUTS = 128  # With more, even the fewest cost too much.
_SAME_POINT = 1e-4  # In ranges. A repeat would count one run's evidence twice.
_MAX_REPEATS = 4  # So many times the sample are searched for distinct runs.
_CONSTANT = 1e-12  # Numbers that differ by this share of their size differ by rounding.
_STEEP = 5  # A run this many times as steep as the median bends a stationary process,
_STEEP_PARTIAL = 8  # as does one partial this many times its median size,
_MAX_STEEP_SHARE = 0.2  # so up to this share of the runs are left out.

# A smooth rise. Its runs are
_STEEP_RISE = 3  # this many times as steep as the median,
_RISE_WIDTH = 0.15  # lie within this many ranges of the step,
_MIN_SHOWN = 1 / 3  # and climb this share of its height.

_WIDE_RATIO = 3  # Of largest to smallest. Below it, a logarithm is nearly linear.
_MAX_RISE = 3  # The values' middle half may span this many times what the steepest run explains.
_MAX_NAMES = 8  # In one warning.

_MAX_UNSEEN_SHARE = 0.25  # Of the gradients' squared size; less may well be noise.

_CONTRADICTION = "The gradients contradict the values"
_ADVICE = (
    "Check signs (a force is minus a gradient), units and column order. A scaler of the inputs or "
    "the output does not rescale the gradients: drop it, as the model needs none."
)


def suspect_gradients(data: Observations, names: Sequence[str] | None = None) -> str | None:
    """A description of how the gradients contradict the values, if they do."""
    if not data.dims or not data.has_any_value:
        return None
    names = names or [f"input {j}" for j in range(data.x.shape[1])]
    runs = _on_the_host(data)
    fault = _fault(runs)
    if isinstance(fault, Step) and _slopes_show(fault, runs):
        return None
    if fault is not None:
        return _described(fault, names)
    if _too_flat(runs):
        return (
            f"{_CONTRADICTION}, which vary far more than such slopes allow. Unless the values "
            f"jump or are mostly noise, the gradients are too small. {_ADVICE}"
        )
    return None


def _on_the_host(data: Observations) -> Runs:
    """With zeros for each constant input, which has no range to measure its partial by."""
    x, table, spans = (
        part.detach().cpu().double().numpy() for part in (data.x, data.table, data.spans)
    )
    varies = np.ptp(x, axis=0) > _CONSTANT * np.abs(x).max(0)
    return Runs(x * varies, table[:, 0], np.where(varies, table[:, 1:], 0), spans[1:])


def _fault(runs: Runs) -> Fault | None:
    """What the runs show; in logarithms, if the values are likelier so."""
    if runs.x.shape[1] > _MAX_INPUTS:
        return trapezoid_fault(runs)
    sample = _sample(runs)
    is_whole = len(sample) == len(runs.x)
    gentle = _without_steep_runs(runs, sample)
    if _can_be_tested(runs.rows(gentle)):
        sample = gentle
    elif not _can_be_tested(runs.rows(sample)):
        return trapezoid_fault(runs)

    def examined(version: Runs) -> tuple[Fault | None, float]:
        repairs = Repairs(version.rows(sample))
        if repair := repairs.convincing():
            return repair.fault, repairs.score(repair)
        return None if is_whole else trapezoid_fault(version), repairs.score(repairs.as_given)

    fault, score = examined(runs)
    if fault is None or not _is_wide(runs.y):
        return fault
    values = np.abs(runs.y[sample][~np.isnan(runs.y[sample])])
    log_size = np.log(values).mean()
    for logarithms in _in_logarithms(runs):
        if not _can_be_tested(logarithms.rows(sample)):  # A logarithm's slope needs its value.
            return None
        other, other_score = examined(logarithms)
        if other_score - log_size * (len(values) - 1) > score:  # With the logarithm's Jacobian.
            if not isinstance(other, Step):
                return other
            return fault if isinstance(fault, Step) else Step(other.height * math.exp(log_size))
    return fault


def _sample(runs: Runs) -> np.ndarray:
    """The rows of a few distinct runs, with both a value and partials if there are enough."""
    size = int(np.clip(_SAMPLE_PARTIALS // runs.x.shape[1], *_SAMPLE_RUNS))
    lacks = np.isnan(runs.y).astype(int) + np.isnan(runs.dy).all(1)
    rows = np.random.default_rng(0).permutation(len(lacks))
    rows = rows[np.argsort(lacks[rows], kind="stable")][: _MAX_REPEATS * size]
    points = runs.x[rows] / runs.ranges
    distances = scipy.spatial.distance.cdist(points, points, "chebyshev")
    return rows[~np.tril(distances < _SAME_POINT, -1).any(1)][:size]


def _can_be_tested(runs: Runs) -> bool:
    values = runs.y[~np.isnan(runs.y)]
    if len(values) < MIN_RUNS or np.isnan(runs.dy).all():
        return False
    return bool(np.ptp(values) > _CONSTANT * np.abs(values).max() and np.ptp(runs.x, axis=0).any())


def _without_steep_runs(runs: Runs, rows: np.ndarray) -> np.ndarray:
    """Steep as a whole; or in one input, by enough to matter beside a typical run's gradient."""
    slopes = np.abs(runs.rows(rows).slopes)
    norms = np.sqrt(np.nansum(slopes**2, 1))
    if not norms.any():
        return rows
    typical_norm = np.median(norms[norms > 0])
    typical = np.array([np.median(column[column > 0]) for column in slopes.T if (column > 0).any()])
    limits = np.maximum(_STEEP_PARTIAL * typical, typical_norm / 2)
    in_one_input = np.nan_to_num(slopes[:, (slopes > 0).any(0)] / limits).max(1)
    excess = np.maximum(norms / (_STEEP * typical_norm), in_one_input)
    always_kept = np.sort(excess)[-1 - int(_MAX_STEEP_SHARE * len(rows))]
    return rows[excess <= max(1, always_kept)]


def _in_logarithms(runs: Runs) -> list[Runs]:
    """Power laws and exponentials are steep in a corner, which looks like too large a gradient."""
    y = np.log(np.abs(runs.y))
    dy = runs.dy / runs.y[:, None]
    exponential = Runs(runs.x, y, dy, runs.ranges)
    wide = np.array([_is_wide(column) for column in runs.x.T])
    if not wide.any():
        return [exponential]
    sizes = np.where(wide, runs.x, 1)
    x = np.where(wide, np.log(np.abs(sizes)), runs.x)
    power_law = Runs(x, y, dy * sizes, np.where(wide, np.ptp(x, axis=0), runs.ranges))
    return [power_law, exponential]


def _is_wide(numbers: np.ndarray) -> bool:
    """Whether they have one sign, and sizes for which a logarithm matters."""
    low, high = np.nanmin(numbers), np.nanmax(numbers)
    return bool(0 < _WIDE_RATIO * low < high or low < _WIDE_RATIO * high < 0)


def _slopes_show(step: Step, runs: Runs) -> bool:
    """Whether runs on a smooth rise, which the sample may lack, account for the step's height."""
    slopes = np.nan_to_num(runs.slopes)
    if step.across is None:
        norms = np.linalg.norm(slopes, axis=1)
        excess = norms[norms > _STEEP_RISE * np.median(norms)]
    else:
        along = slopes[:, step.across] * np.sign(step.height)
        distances = np.abs(runs.x[:, step.across] - step.at) / runs.ranges[step.across]
        is_steep = along > _STEEP_RISE * np.median(np.abs(along))
        excess = along[is_steep & (distances < _RISE_WIDTH)]
    # Each run stands for its share of a range.
    return bool(excess.sum() / len(slopes) > _MIN_SHOWN * abs(step.height))


def _too_flat(runs: Runs) -> bool:
    """Whether no slope could climb the values' spread, even from corner to corner."""
    rises = np.abs(runs.slopes).sum(1)
    rises = rises[~np.isnan(rises)]
    values = np.sort(runs.y[~np.isnan(runs.y)])
    if len(rises) < MIN_RUNS or not _can_be_tested(runs):
        return False
    quarter = len(values) // 4
    middle_half = values[-1 - quarter] - values[quarter]
    return bool(middle_half > _MAX_RISE * rises.max())


def _described(fault: Fault, names: Sequence[str]) -> str:
    if isinstance(fault, Step):
        where = "between two groups of runs"
        if fault.across is not None:
            where = f"where {names[fault.across]} passes about {fault.at:.4g}"
        return (
            f"The values jump by about {abs(fault.height):.2g} {where}, and the gradients do not "
            "show it. A smooth model cannot follow both, and may do worse than on the values "
            "alone. Fit each side on its own; or if the rise is steep but smooth, add runs on it."
        )
    if isinstance(fault, Reordering):
        moved = [names[j] for j in fault.columns]
        if len(moved) == 2:
            return (
                f"{_CONTRADICTION}: the partials in {moved[0]} and {moved[1]} seem to be swapped."
            )
        places = [f"{names[j]} under {names[k]}" for j, k in fault.columns.items()]
        return (
            f"{_CONTRADICTION}: their columns seem to be out of order, with the partial in "
            f"{_listed(places)}."
        )
    return f"{_CONTRADICTION}, which suggest multiplying {_factors(fault, names)}. {_ADVICE}"


def _factors(fault: Rescaling, names: Sequence[str]) -> str:
    each = _listed([f"{names[j]} by {factor:.3g}" for j, factor in fault.factors.items()])
    is_common = len(fault.factors) > 1 and len(set(fault.factors.values())) == 1
    return f"the partial in {each}" + ": all by one factor" * is_common


def _listed(parts: list[str]) -> str:
    more = len(parts) - _MAX_NAMES
    return ", ".join(parts[:_MAX_NAMES]) + f" and {more} more" * (more > 0)


def unseen_gradients(data: Observations) -> str | None:
    """Whether much of the gradients lies in directions to which the kernel is blind."""
    if data.axes is None:
        return None
    share = unseen_share(data, data.axes)
    if not share > _MAX_UNSEEN_SHARE:
        return None
    return (
        f"{share:.0%} of the gradients' squared size lies in directions that the feature map "
        "cannot see, and is ignored. Unless that is noise, the map lacks a feature."
    )
