"""Finding the values, such as 1e10, that a function returns in place of a failed run's result."""

import numpy as np
from numpy import ndarray as Array
from scipy.spatial.distance import cdist

from torchgpd.optimize.runs import UnitRuns

# A value that is repeated exactly.
_APART = 1e-3  # Of the cube. Nearer runs may share a value by rounding.
_MAX_LEVELS = 3  # With more repeated values than this, the output is quantised.
_CLIFF = 1.5  # Times the others' steepest slope. It can be low, as exact repeats are so rare.
_MIN_RISE = 0.1  # Of the others' range. A lower cliff may be a step in the last printed digit.

# Values far above all the others. With no repeat as evidence, the tests are stricter.
_GAP = 10  # Times the others' range.
_LONE_CLIFF = 100  # Times what the others' steepest slope explains.
_SLOPE_POWER = 3  # Beyond the others' reach, a slope may grow as a quartic's does.
_MIN_OTHERS = 3  # Fewer may be alike by chance.
_OWN_SLOPE = 0.1  # A run whose own gradient explains this share of its rise is real.
_THINNEST = 1e-6  # Of their extent: the least that runs are taken to span in any direction.

_HUGE = 1e150  # Beyond this a square overflows, so the value is as good as infinite.
_MAX_COMPARED = 1000  # The runs nearest a suspect, among which the steepest slope is sought.


def stand_ins(runs: UnitRuns) -> Array:
    """Which runs have an output that lies over a cliff from the rest, on its unwelcome side."""
    limits = runs.limits
    # Each output, the sign of its unwelcome side, and the limit there.
    sides = [(0, 1, -np.inf)]
    sides += [(k, 1, end) for k, end in enumerate(limits.upper, 1) if np.isfinite(end)]
    sides += [(k, -1, -end) for k, end in enumerate(limits.lower, 1) if np.isfinite(end)]
    slopes = np.linalg.norm(runs.jacobians.clip(-_HUGE, _HUGE), axis=-1)
    real = (np.abs(runs.outputs) < _HUGE).all(1)
    while True:  # One stand-in may hide a smaller one.
        count = real.sum()
        for k, sign, limit in sides:
            for find in (_plateaus, _spikes):
                rows = np.flatnonzero(real)
                values = sign * runs.outputs[rows, k]
                found = find(runs.x[rows], values, slopes[rows, k])
                real[rows[found & (values > limit)]] = False
        if real.sum() == count:
            return runs.succeeded & ~real


def _plateaus(x: Array, values: Array, slopes: Array) -> Array:
    """The runs that share a value exactly, and rise to it far more steeply than the others vary."""
    found = np.zeros(len(x), dtype=bool)
    levels, counts = np.unique(values, return_counts=True)
    # Mirror images, and runs that share an input, may have one value for good reason.
    folded = np.abs(x - 0.5)
    repeated = [
        level
        for level in levels[counts > 1]
        if (np.ptp(folded[values == level], axis=0) > _APART).all()
    ]
    others = ~np.isin(values, repeated)
    if not 0 < len(repeated) <= _MAX_LEVELS or not others.any():
        return found
    for level in repeated:
        distances = cdist(x[values == level], x[others])
        rises = level - values[others][distances.argmin(1)]
        steepest = _steepest(x[others], values[others], slopes[others], distances.min(0))
        least = np.maximum(_CLIFF * steepest * distances.min(1), _MIN_RISE * np.ptp(values[others]))
        if steepest > 0 and (rises > least).any():
            found |= values == level
    return found


def _spikes(x: Array, values: Array, slopes: Array) -> Array:
    """The highest runs, if no smooth function through the others could reach them."""
    ranked = np.sort(values)
    gaps = np.diff(ranked)
    is_wide = (gaps > _GAP * (ranked[:-1] - ranked[:1])) & (_GAP * gaps > ranked[-1:] - ranked[1:])
    for split in np.flatnonzero(is_wide)[::-1]:
        high = values > ranked[split]
        if split + 1 < _MIN_OTHERS:
            break
        distances = cdist(x[high], x[~high])
        if (slopes[high] * distances.min(1) > _OWN_SLOPE * gaps[split]).any():
            continue
        steepest = _steepest(x[~high], values[~high], slopes[~high], distances.min(0))
        if not steepest > 0:
            continue
        steps = x[high] - x[~high][distances.argmin(1)]
        reaches = _reaches(steps, x[~high], has_gradients=not np.isnan(slopes[~high]).all())
        explained = steepest * distances.min(1) * np.maximum(reaches, 1) ** _SLOPE_POWER
        if gaps[split] > _LONE_CLIFF * explained.min():
            return high
    return np.zeros(len(x), dtype=bool)


def _steepest(x: Array, values: Array, slopes: Array, remoteness: Array) -> float:
    """The greatest slope at a run, or between two."""
    near = np.argsort(remoteness, kind="stable")[:_MAX_COMPARED]
    distances = cdist(x[near], x[near])
    secants = (values[near, None] - values[near]) / np.where(distances > 0, distances, np.inf)
    return float(np.fmax.reduce(slopes[near], initial=secants.max()))


def _reaches(steps: Array, x: Array, has_gradients: bool) -> Array:
    """The steps' lengths over the runs' extent. Values tell only of directions that they span."""
    offsets = x - x.mean(0)
    squared_extents, axes = np.linalg.eigh(offsets.T @ offsets)
    widest = max(squared_extents[-1], np.finfo(float).tiny)
    least = widest if has_gradients else _THINNEST**2 * widest
    return np.linalg.norm(steps @ axes / np.sqrt(squared_extents.clip(least)), axis=1)
