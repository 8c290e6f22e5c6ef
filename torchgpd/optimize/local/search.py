"""The next local step, or the reason why there is none."""

import numpy as np
from numpy import ndarray as Array

from torchgpd.optimize.limits import Evidence
from torchgpd.optimize.local.neighbourhood import Neighbourhood
from torchgpd.optimize.local.region import Region, first_penalties
from torchgpd.optimize.local.verdict import Verdict, untried_descent, verdict
from torchgpd.runtime import as_array, sobol

_COARSER_ON_VALUES = 100  # From values alone, rounding leaves a point fewer digits.
_EPS = np.finfo(float).eps


class LocalSearch:
    """What finished runs say about the best of them. At least one must be ``eligible``.

    Attributes:
        step, gain: The step that the models favour, and the fall in merit that they promise.
        verdict: Why no step is worth taking, or None.
    """

    step: Array
    gain: float

    def __init__(self, runs: Evidence) -> None:
        self.runs, self.penalties = runs, first_penalties(runs)
        for _ in range(4):
            self.region = Region.of(runs, self.penalties)
            self.near = Neighbourhood(runs, self.region)
            self._find_step()
            if Region.of(runs, self.penalties).best == self.region.best:
                break
        self.lacking = np.isnan(runs.slopes[self.region.best]).any(0)
        self.verdict = self._verdict()

    def _verdict(self) -> Verdict | None:
        shortest, lacks = self.region.shortest, self.lacking.any()
        settled = np.linalg.norm(self.step) < shortest or abs(self.gain) <= self._rounding
        if self.region.radius < shortest * (_COARSER_ON_VALUES if lacks else 1):
            return verdict(self.near, self.region)
        if lacks or not settled:
            return None
        if (step := untried_descent(self.near, self._rounding)) is None:
            return verdict(self.near, self.region)
        self.step, self.gain = step, -self.near.changes(0 * step)[1][0] @ step
        return None

    def _find_step(self) -> None:
        """It is shortened until the models are sure of a gain, and may raise the penalties."""
        near, radius = self.near, self.region.radius
        limits = self.runs.limits.relative_to(near.at_centre[1:])
        for _ in range(4):
            self.step = near.best_step(radius)
            changes, length = near.changes(self.step)[0], np.linalg.norm(self.step)
            missed = np.abs(limits.excess(np.stack([0 * changes, changes])[:, 1:]))
            mended = (missed[0] - missed[1]) @ self.penalties
            if 0 < mended < 1.5 * changes[0] and missed[0].max() > 1e-3 * limits.tolerance:
                factor = 2 * changes[0] / mended
                self.penalties, mended = factor * self.penalties, factor * mended
            self.gain = mended - changes[0]
            doubt = near.deviations(self.step[None])[0, 0]
            # A fall far below the tangent plane is more often the kernel's than the function's.
            plunge = near.changes(0 * self.step)[1][0] @ self.step - changes[0]
            is_short = length < 0.05 * self.region.radius
            if is_short or self.gain <= self._rounding or max(doubt, 2 * plunge) <= self.gain:
                break
            radius = 0.65 * length

    @property
    def _rounding(self) -> float:
        return 4 * _EPS * np.abs(self.near.at_centre) @ np.append(1, self.penalties)

    def proposal(self, pending: Array, seed: int) -> Array:
        """The step's end; if that is taken, or the models know too little, a point to learn by."""
        centre, radius, runs = self.near.centre, self.region.radius, self.runs
        target, length = (centre + self.step).clip(0, 1), float(np.linalg.norm(self.step))
        known = np.vstack([runs.x, pending])
        if self.lacking.any():
            nearby = np.linalg.norm(runs.x[runs.good] - centre, axis=1) < 4 * radius
            if nearby.sum() <= self.lacking.sum() or length < 0.02 * radius:
                axes = np.eye(len(centre))[self.lacking]
                return _most_novel(
                    centre, radius / 2 * np.vstack([axes, -axes]), known, radius, seed
                )
        # If the radius is what ends the step, a batch tries a longer and a shorter one too.
        for factor in (1, 1.9, 0.5) if length > 0.9 * radius else (1,):
            end = (
                target
                if factor == 1
                else (centre + self.near.best_step(factor * radius)).clip(0, 1)
            )
            if (np.linalg.norm(pending - end, axis=1) > length / 4).all():
                return end
        return _most_novel(target, np.zeros((0, len(centre))), known, length, seed)


def _most_novel(centre: Array, steps: Array, known: Array, radius: float, seed: int) -> Array:
    """Of these steps and some of half the radius, the end that is farthest from what is known."""
    directions = as_array(sobol(32, len(centre), seed)) - 0.5
    others = radius / 2 * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    ends = (centre + np.vstack([steps, others])).clip(0, 1)
    return ends[np.linalg.norm(ends[:, None] - known, axis=-1).min(1).argmax()]


def near_the_start(runs: Evidence, seed: int) -> Array:
    """While no run within the box has succeeded: ever farther from the first point."""
    known = np.vstack([runs.x, runs.pending])
    first = runs.x[runs.good][runs.outputs[runs.good, 0].argmin()] if runs.good.any() else known[0]
    radius = 0.1 * 1.5 ** min(8, (~runs.good).sum()) * known.shape[1] ** 0.5
    return _most_novel(first.clip(0, 1), known[:0], known, radius, seed)
