"""By how much each constraint may be missed, if the user does not say."""

import numpy as np
from numpy import ndarray as Array

from torchgpd.optimize.runs import UnitRuns

_LEAST_SIZE = 1e-3  # Of the box: the size of an input that stays at zero.
_NEIGHBOURS = 3  # Without a gradient, the slopes to this many runs stand in for it.
_ROUNDING = 1e-14  # Of the output: a few dozen roundings, which no search could mend.
_RESOLUTION = 1e-4  # Of an output's variation. A smaller limit is as good as zero.


def scaled_tolerances(runs: UnitRuns, origin: Array, share: float) -> Array:
    """``(m,)``: a ``share`` of each output's variation near its limits, or of a smaller limit.

    The variation is the output's change as each input moves by its own size, or across the box if
    that is less. ``origin`` is the inputs' zero, in the unit cube.
    """
    runs = runs.rows(runs.succeeded)
    tolerances = np.zeros(len(runs.limits))
    for k, ends in enumerate(zip(runs.limits.lower, runs.limits.upper)):
        finite = np.array([end for end in ends if np.isfinite(end)])
        if not len(finite) or not len(runs.x):
            continue
        values = runs.outputs[:, 1 + k]
        nearest = int(np.abs(values[:, None] - finite).min(1).argmin())
        sizes = np.abs(runs.x[[0, nearest]] - origin).max(0).clip(_LEAST_SIZE, 1)
        gradient = runs.jacobians[nearest, 1 + k]
        variation = float(np.linalg.norm(np.nan_to_num(gradient) * sizes))
        if np.isnan(gradient).any() or not variation:
            variation = max(variation, _variation_of_values(runs.x / sizes, values, nearest))
        limit = np.abs(finite[finite != 0]).min(initial=np.inf)
        scale = min(variation, max(limit, _RESOLUTION * variation))
        tolerances[k] = max(share * scale, _ROUNDING * abs(values[nearest]))
    return tolerances


def _variation_of_values(x: Array, values: Array, run: int) -> float:
    """The slope from a run to its neighbours. Noise inflates that, so the values' range caps it."""
    distances = np.linalg.norm(x - x[run], axis=1)
    rises = np.abs(values - values[run])
    others = np.flatnonzero((distances > 0) & (rises > 0))
    if not len(others):
        return 0.0
    near = others[np.argsort(distances[others], kind="stable")[:_NEIGHBOURS]]
    return float(min(np.quantile(rises[near] / distances[near], 0.5, method="lower"), rises.max()))
