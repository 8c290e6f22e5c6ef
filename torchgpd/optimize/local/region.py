"""Which run is best, and how far from it a model is trusted.

Both are read from the runs alone, so a search can go on from any table of them.
"""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray as Array

from torchgpd.optimize.limits import Evidence

_FIRST_RADIUS = 0.07  # Of the unit cube's diagonal.
_SHORTEST = 1e-10  # Of the way that the search has come, since the box may be far too wide.
_LEAST_RADIUS = 2e-16


def first_penalties(runs: Evidence) -> Array:
    """The price of missing each limit by 1: more than that could gain in the objective."""
    good = runs.rows(runs.good)
    norms, spread = np.sqrt(np.nansum(good.slopes**2, -1)), np.ptp(good.outputs, axis=0)

    def rates(rows: list[int]) -> Array:
        steepest = norms[rows].max(0)
        steepest = np.where(steepest > 0, steepest, np.where(spread > 0, spread, 1))
        return 2 * steepest[0] / steepest[1:]

    rows = [*range(len(norms))][-3:]
    penalties = rates(rows)
    for _ in range(3):  # They must also hold at the run that they make the best.
        penalties = np.maximum(
            penalties, rates([int(merit(good, good.outputs, penalties).argmin())])
        )
    return penalties


def merit(runs: Evidence, outputs: Array, penalties: Array) -> Array:
    return outputs[..., 0] + np.abs(runs.limits.excess(outputs[..., 1:])) @ penalties


def _is_timid(runs: Evidence, start: int, end: int) -> bool:
    """Whether a step ended on as steep a slope as it began."""
    before, after = runs.slopes[[start, end], 0] @ (runs.x[end] - runs.x[start])
    return after < 0.9 * before < 0


@dataclass(frozen=True)
class Region:
    """A ball about the run ``best``. ``leaps`` says of each run beyond its ball if it gained.

    A step below ``shortest`` is not worth a run.
    """

    best: int
    radius: float
    leaps: dict[int, bool]
    shortest: float

    @classmethod
    def of(cls, runs: Evidence, penalties: Array) -> "Region":
        """The radius grows with each step that gained, and shrinks with each that did not."""
        good, diagonal = runs.eligible, runs.x.shape[1] ** 0.5
        merits = np.full(len(good), np.inf)
        merits[good] = merit(runs, runs.outputs[good], penalties)
        # A run says less for each partial that it lacks, so the radius changes more slowly.
        paces = 1 / (1 + np.isnan(runs.slopes).any(1).sum(1) * good)
        best, radius, leaps = int(good.argmax()), _FIRST_RADIUS * diagonal, {}
        misses = 0.0
        for run in range(best + 1, len(merits)):
            step, pace = float(np.linalg.norm(runs.x[run] - runs.x[best])), paces[run]
            gained = bool(merits[run] < merits[best])
            if step > 2 * radius:
                leaps[run] = gained
                radius = min(_FIRST_RADIUS * diagonal, step / 2) if gained else radius
            elif gained:
                kept = min(radius, 20 * step) if pace == 1 else 0.5**pace * radius
                if step < 1e-3 * radius and _is_timid(runs, best, run):
                    kept = radius / 2
                radius = max(2 ** (pace**0.5) * step, kept)
            # In a batch, most runs cannot gain. And a run that fails says little of the model.
            elif (misses := misses + (1 if good[run] else 1 / 3)) >= runs.batch:
                radius, misses = radius * np.clip(step / radius / 2, 0.25, 0.5) ** pace, 0.0
            misses *= not gained
            best, radius = run if gained else best, max(radius, _LEAST_RADIUS)
        way = float(np.linalg.norm(runs.x[best] - runs.x[good.argmax()]))
        shortest = max(_SHORTEST * min(1, 10 * way) or _SHORTEST / 1e3, 5 * _LEAST_RADIUS)
        return cls(best, min(radius, diagonal), leaps, shortest)
