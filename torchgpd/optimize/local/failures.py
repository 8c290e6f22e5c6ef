"""Where the runs near a point fail."""

import numpy as np
import scipy.optimize
from numpy import ndarray as Array

from torchgpd.optimize.limits import Evidence

_FIRM = 1e4  # The weight of fitting the runs against that of a wide margin.


def fences(runs: Evidence, best: int, radius: float) -> tuple[Array, Array]:
    """``normals`` and ``reaches`` such that a step should keep ``normals @ step ≤ reaches``.

    If a plane parts the nearby failures from the successes, it is that plane. Otherwise they strike
    at random, and a step only keeps its distance from those since the best run.
    """
    steps = runs.x - runs.x[best]
    distances, failed = np.linalg.norm(steps, axis=1), ~runs.good
    near = np.argsort(distances, kind="stable")[: 8 * (1 + steps.shape[1])]
    is_beset = failed[near].sum() >= 3 and (distances[failed] < 4 * radius).any()
    if is_beset and (plane := _widest_gap(steps[near] / radius, failed[near])):
        return plane[0][None], np.array([max(0, plane[1] * radius)])
    recent = failed & (np.arange(len(steps)) > best) & (distances > 0)
    return steps[recent] / distances[recent, None], distances[recent] / 2


def _widest_gap(z: Array, failed: Array) -> tuple[Array, float] | None:
    """The unit normal and offset of the plane midway between the two sets' convex hulls."""
    signed, size = np.where(failed, 1.0, -1.0)[:, None] * z, _FIRM * (1 + np.abs(z).max())
    # Each set's weights must sum to 1, which two heavy rows enforce.
    system = np.vstack([signed.T, size * failed, size * ~failed])
    wanted = np.append(0 * z[0], [size, size])
    weights = scipy.optimize.nnls(system, wanted, maxiter=100 * len(z))[0]
    gap = weights @ signed
    heights = z @ gap
    if not heights[failed].min() > heights[~failed].max():
        return None
    length = np.linalg.norm(gap)
    return gap / length, (heights[failed].min() + heights[~failed].max()) / 2 / length
