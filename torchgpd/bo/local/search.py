"""The next local step, or the reason why there is none."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray as Array

from torchgpd.backend import as_array, sobol
from torchgpd.bo.limits import Evidence
from torchgpd.bo.local.failures import fences
from torchgpd.bo.local.model import LocalModel
from torchgpd.bo.local.region import Region, first_penalties
from torchgpd.bo.local.subproblem import Subproblem

SHORTEST = 1e-10  # In the unit cube. From values alone, rounding leaves fewer digits:
_SHORTEST_ON_VALUES = 1e-8
_RUNS, _FEWEST_RUNS, _MOST_RUNS, _MOST_ROWS = 20, 6, 300, 900
_EPS = np.finfo(float).eps


@dataclass(frozen=True)
class Verdict:
    converged: bool
    message: str


class Neighbourhood:
    """A model of each output on the runs nearest the region's centre."""

    def __init__(self, runs: Evidence, region: Region) -> None:
        self.runs, self.centre, self.at_centre = (
            runs,
            runs.x[region.best],
            runs.outputs[region.best],
        )
        good, d = np.flatnonzero(runs.good), len(self.centre)
        self.normals, self.reaches = fences(runs, region.best, region.radius)
        rows_each = 1 + d - np.isnan(runs.slopes[good]).sum(-1).max(-1).mean()
        # Without gradients it takes more runs to settle a curvature.
        wanted = max(_RUNS, min((d + 1) * (d + 2) / 2 + d, _RUNS * (1 + d)) / rows_each)
        count = int(np.clip(min(wanted, _MOST_ROWS / rows_each), _FEWEST_RUNS, _MOST_RUNS))
        distances = np.linalg.norm(runs.x[good] - self.centre, axis=1)
        nearest = good[np.argsort(distances, kind="stable")[:count]]
        latest = good[-1:][distances[-1:] < 10 * region.radius]  # Or a miss would be repeated.
        near = runs.rows(np.array([*dict.fromkeys([region.best, *nearest, *latest])]))
        self.scale = np.linalg.norm(near.x - self.centre, axis=1).max() or region.radius
        z, each = (
            (near.x - self.centre) / self.scale,
            zip(near.outputs.T, near.slopes.swapaxes(0, 1)),
        )
        self.models = [LocalModel(z, values, slopes * self.scale) for values, slopes in each]

    def changes(self, step: Array) -> tuple[Array, Array]:
        """Each output's change from the centre, and their Jacobian."""
        values, slopes = zip(*(model.mean(step / self.scale) for model in self.models))
        return np.array(values), np.array(slopes) / self.scale

    def deviations(self, steps: Array) -> Array:
        """``(q, 1 + m)``, for ``(q, d)`` steps."""
        return np.column_stack([model.deviations(steps / self.scale) for model in self.models])

    def best_step(self, radius: float) -> Array:
        """One far shorter than the radius is found again at its own scale, for its digits."""
        for _ in range(3):
            step = self._solve(radius)
            if (length := np.linalg.norm(step)) > 1e-3 * radius or radius < 100 * SHORTEST:
                break
            radius = max(10 * length, 1e-3 * radius)
        return step

    def _solve(self, radius: float) -> Array:
        def outputs(u: Array) -> tuple[Array, Array]:
            values, slopes = self.changes(radius * u)
            return values, radius * slopes

        box = -self.centre / radius, (1 - self.centre) / radius
        limits = self.runs.limits.relative_to(self.at_centre[1:])
        return (
            radius * Subproblem(outputs, limits, *box, self.normals, self.reaches / radius).solve()
        )


class LocalSearch:
    """What finished runs say about the best of them. At least one must be ``eligible``.

    :ivar step, gain: The step that the models favour, and the fall in merit that they promise.
    :ivar verdict: Why no step is worth taking, or None.
    """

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

    def _verdict(self) -> Verdict | None:
        best, limits = self.near.at_centre, self.runs.limits
        settled = np.linalg.norm(self.step) < SHORTEST or abs(self.gain) <= self._rounding
        shrunk = self.region.radius < (_SHORTEST_ON_VALUES if self.lacking.any() else SHORTEST)
        if not (shrunk or (settled and not self.lacking.any())):
            return None
        if (violation := limits.violation(best[1:])) > limits.tolerance:
            return Verdict(
                False,
                f"No feasible point was found: a constraint is missed by {violation:.3g}, and no "
                'nearby step would mend that. Try another start, or strategy="auto".',
            )
        if self._is_stationary():
            return Verdict(True, "Converged: no step promises a gain beyond rounding.")
        if not self.runs.good[-4:].all():
            return Verdict(False, "Stopped at the edge of a region in which the runs fail.")
        return Verdict(
            False,
            "Stalled: no step can be trusted to gain. The values are noisy or have a kink "
            "here, or the gradients are not theirs.",
        )

    def _is_stationary(self) -> bool:
        """Whether the slope that is left, and what the model puts down to noise, are negligible."""
        runs, model, length = (
            self.runs.rows(self.runs.good),
            self.near.models[0],
            np.linalg.norm(self.step),
        )
        spread = np.ptp(runs.outputs[:, 0])
        steepest = max(np.nan_to_num(np.abs(runs.slopes[:, 0])).max(), spread)
        disbelieved = np.nan_to_num(
            self.runs.slopes[self.region.best, 0] - model.gradient / self.near.scale
        )
        # What is gained by mending a constraint's last digits is no slope.
        descent = min(self.gain, -self.near.changes(self.step)[0][0])
        slope = max(descent / max(length, _EPS), np.abs(disbelieved).max())
        return slope <= 1e-5 * steepest and model.noise <= 1e-6 * spread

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
