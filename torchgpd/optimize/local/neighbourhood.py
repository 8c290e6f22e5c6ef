"""Models of the runs near the best one, and the step that they favour."""

import numpy as np
from numpy import ndarray as Array

from torchgpd.optimize.limits import Evidence
from torchgpd.optimize.local.failures import fences
from torchgpd.optimize.local.model import StretchedModel
from torchgpd.optimize.local.region import Region
from torchgpd.optimize.local.subproblem import Subproblem

_RUNS, _FEWEST_RUNS, _MOST_RUNS, _MOST_ROWS = 20, 6, 300, 900
_DWARFING = 1e4


class Neighbourhood:
    """A model of each output on the runs nearest the region's centre."""

    def __init__(self, runs: Evidence, region: Region) -> None:
        self.runs, self.shortest = runs, region.shortest
        self.centre, self.at_centre = runs.x[region.best], runs.outputs[region.best]
        self.normals, self.reaches = fences(runs, region.best, region.radius)
        near = runs.rows(_nearest(runs, region))
        steps, self.models = near.x - self.centre, []
        for values, slopes in zip(near.outputs.T, near.slopes.swapaxes(0, 1)):
            kept = _in_proportion(steps, values, slopes, region.radius)
            self.models.append(StretchedModel.of(steps[kept], values[kept], slopes[kept]))

    def changes(self, step: Array) -> tuple[Array, Array]:
        """Each output's change from the centre, and their Jacobian."""
        values, slopes = zip(*(model.mean(step) for model in self.models))
        return np.array(values), np.array(slopes)

    def deviations(self, steps: Array) -> Array:
        """``(q, 1 + m)``, for ``(q, d)`` steps."""
        return np.column_stack([model.deviations(steps) for model in self.models])

    def best_step(self, radius: float) -> Array:
        """One far shorter than the radius is found again at its own scale, for its digits."""
        for tolerance in (1e-8, *[1e-13] * 4):
            step = self._solve(radius, tolerance)
            if (length := np.linalg.norm(step)) > 1e-3 * radius or radius < 100 * self.shortest:
                break
            radius = max(10 * length, 1e-3 * radius)
        return step

    def _solve(self, radius: float, tolerance: float) -> Array:
        def outputs(u: Array) -> tuple[Array, Array]:
            values, slopes = self.changes(radius * u)
            return values, radius * slopes

        box = -self.centre / radius, (1 - self.centre) / radius
        limits = self.runs.limits.relative_to(self.at_centre[1:])
        problem = Subproblem(outputs, limits, *box, self.normals, self.reaches / radius, tolerance)
        return radius * problem.solve()


def _nearest(runs: Evidence, region: Region) -> Array:
    """The best run first."""
    good, d = np.flatnonzero(runs.good), runs.x.shape[1]
    rows_each = 1 + d - np.isnan(runs.slopes[good]).sum(-1).max(-1).mean()
    # Without gradients it takes more runs to settle a curvature.
    wanted = max(_RUNS, min((d + 1) * (d + 2) / 2 + d, _RUNS * (1 + d)) / rows_each)
    count = int(np.clip(min(wanted, _MOST_ROWS / rows_each), _FEWEST_RUNS, _MOST_RUNS))
    distances = np.linalg.norm(runs.x[good] - runs.x[region.best], axis=1)
    nearest = good[np.argsort(distances, kind="stable")[:count]]
    latest = good[-1:][distances[-1:] < 10 * region.radius]  # Or a miss would be repeated.
    return np.array([*dict.fromkeys([region.best, *nearest, *latest])])


def _in_proportion(steps: Array, values: Array, slopes: Array, radius: float) -> Array:
    """Not the runs whose curvature dwarfs all the nearer ones', such as a solver's penalties."""
    lengths, kept = np.linalg.norm(steps, axis=1), np.ones(len(steps), dtype=bool)
    gradient = np.nan_to_num(slopes[0])
    misfits = np.abs(values - values[0] - steps @ gradient)
    misfits += lengths * np.linalg.norm(np.nan_to_num(slopes - gradient), axis=1)
    greatest = np.linalg.norm(gradient)  # The curvature that would turn the slope within the box.
    for run in np.argsort(lengths, kind="stable")[(lengths == 0).sum() :]:
        curvature = misfits[run] / lengths[run] ** 2
        is_nearest = not (kept & (lengths > 0) & (lengths < lengths[run])).any()
        if is_nearest or lengths[run] <= 2 * radius or curvature <= _DWARFING * greatest:
            greatest = max(greatest, curvature)
        else:
            kept[run] = False
    return kept
