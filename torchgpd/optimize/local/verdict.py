"""Why a search ends. The runs themselves must bear out a claim to have converged."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.optimize
from numpy import ndarray as Array

from torchgpd.optimize.local.neighbourhood import Neighbourhood
from torchgpd.optimize.local.region import Region

_ACTIVE = 1e3  # A limit this many of the shortest steps away is as good as reached.


@dataclass(frozen=True)
class Verdict:
    converged: bool
    message: str


def free_slope(near: Neighbourhood) -> Array:
    """The part of the objective's gradient that the limits and bounds in force do not balance."""
    jacobian, limits = near.changes(0 * near.centre)[1], near.runs.limits
    normals = np.vstack([jacobian[1:], np.eye(len(near.centre))])
    sizes = np.linalg.norm(normals, axis=1)
    margins = _ACTIVE * near.shortest * sizes
    margins += 1e-13 * np.abs(np.append(near.at_centre[1:], near.centre))
    at_lower = np.append(near.at_centre[1:] - limits.lower, near.centre) <= margins
    at_upper = np.append(limits.upper - near.at_centre[1:], 1 - near.centre) <= margins
    at_lower[: len(limits)] |= limits.lower == limits.upper
    at_upper[: len(limits)] |= limits.lower == limits.upper
    normals = normals / np.where(sizes > 0, sizes, 1)[:, None]
    inward = np.vstack([normals[at_lower], -normals[at_upper]])
    if not len(inward):
        return jacobian[0]
    return jacobian[0] - scipy.optimize.nnls(inward.T, jacobian[0], maxiter=1000)[0] @ inward


def untried_descent(near: Neighbourhood, rounding: float) -> Array | None:
    """A short step downhill that should gain, unless a run has shown that it does not."""
    slope = free_slope(near)
    if (steepness := np.linalg.norm(slope)) <= 1e5 * rounding:
        return None
    lengths = [max(100 * near.shortest, 100 * rounding / steepness)]
    offsets = near.runs.x - near.centre
    if len(offsets) > 1 and not offsets[-1].any():  # If such a step has just gained, go farther.
        came = np.linalg.norm(offsets[-2])
        if lengths[0] / 2 < came < 1e-3 and offsets[-2] @ slope > 0.99 * came * steepness:
            lengths.insert(0, 10 * came)
    for length in lengths:
        step = (near.centre - length * slope / steepness).clip(0, 1) - near.centre
        if (np.linalg.norm(offsets - step, axis=1) > np.linalg.norm(step) / 2).all():
            return step
    return None


def verdict(near: Neighbourhood, region: Region) -> Verdict:
    """For a search that has no step left to take."""
    runs, limited = near.runs, near.at_centre[1:]
    misses = np.abs(runs.limits.excess(limited))
    if (missed := misses > runs.limits.tolerance).any():
        if (misses[missed] <= 1e-10 * np.abs(limited[missed])).all():
            advice = "which is rounding for a number of its size. Raise feasibility, or rescale it."
        else:
            advice = 'and no nearby step would mend that. Try another start, or strategy="auto".'
        stopped = f"Stopped where a constraint is missed by {misses.max():.3g}"
        return Verdict(False, f"{stopped}, {advice}")
    slope, noise = _what_is_left(near, region)
    if slope <= 1e-5 and noise <= 1e-6:
        return Verdict(True, "Converged: no step promises a gain beyond rounding.")
    if slope <= 1e-3 and noise <= 1e-8 and runs.good[-4:].all():
        return Verdict(True, "Converged: what is left to gain is lost in the values' last digits.")
    if not runs.good[-4:].all():
        return Verdict(False, "Stopped at the edge of a region in which the runs fail.")
    return Verdict(
        False,
        "Stalled: no step can be trusted to gain. The values are noisy or have a kink here, "
        "the gradients are not theirs, or the inputs are badly scaled.",
    )


def _what_is_left(near: Neighbourhood, region: Region) -> tuple[float, float]:
    """The slope, and what the model puts down to noise, as shares of a typical slope."""
    runs = near.runs.rows(near.runs.good)
    rises = np.abs(runs.outputs[:, 0] - near.at_centre[0])
    steepest = np.nan_to_num(np.abs(runs.slopes[:, 0])).max(1)
    # Not the very greatest, which may be a wild run's.
    method: Any = "higher" if len(rises) < 6 else "lower"
    typical = max(steepest[0], np.quantile(np.maximum(steepest, rises), 0.8, method=method))
    believed = near.changes(0 * near.centre)[1][0]
    disbelieved = np.nan_to_num(near.runs.slopes[region.best, 0] - believed)
    slope = np.abs([free_slope(near), disbelieved]).max()
    return (slope / typical, near.models[0].noise / typical) if typical else (0.0, 0.0)
