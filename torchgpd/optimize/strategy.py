"""Which search makes the next proposal."""

from typing import Any

import numpy as np
from numpy import ndarray as Array
from torch import Tensor

from torchgpd.data.tables import choice
from torchgpd.optimize.landscape import Surveyor
from torchgpd.optimize.limits import Evidence
from torchgpd.optimize.local.search import LocalSearch, Verdict, near_the_start
from torchgpd.optimize.proposal import propose

STRATEGIES = "auto", "local", "global", "explore"
_APART = 0.001  # Beside a local search, the global one leaves closer runs to that.
_NEUTRAL = 0.35  # A share of tangent planes that says nothing either way.
_PATIENCE = 3  # After this many broken promises, a global one counts for a tenth.


class Strategy:
    """``design`` is the number of first runs, which no model proposed."""

    def __init__(self, name: str, options: dict[str, Any], box: Tensor, design: int) -> None:
        self.name, self.design = choice(name, STRATEGIES, "strategy"), design
        apart, most_rows = (0.0, 5000) if self.name == "global" else (_APART, 1500)
        self.surveyor = Surveyor(options, box, apart, most_rows)
        self._promises: dict[str, float] = {}
        self._local: tuple[object, LocalSearch | None] = None, None

    def local(self, runs: Evidence) -> LocalSearch | None:
        """None if the strategy has no local search, or that has no run to start from."""
        state = len(runs.x), runs.batch
        if self._local[0] != state and self.name in ("auto", "local"):
            self._local = state, LocalSearch(runs) if runs.eligible.any() else None
        return self._local[1]

    def verdict(self, runs: Evidence) -> Verdict | None:
        local = self.local(runs)
        return local.verdict if local else None

    def proposal(self, runs: Evidence, seed: int) -> Array | None:
        """In the unit cube; None if the search is over."""
        local, count = self.local(runs), len(runs.x) + len(runs.pending)
        if self.name == "local":
            if local is None:
                return near_the_start(runs, seed)
            return None if local.verdict else local.proposal(runs.pending, seed)
        # Expected improvement alone spends most of a small budget on the corners of the box.
        aim = "explore" if self.name == "explore" else "improve" if count % 2 else "descend"
        if local:
            return self._competed(local, runs, seed, aim)
        return propose(self.surveyor, runs, seed, aim)[0]

    def _competed(self, local: LocalSearch, runs: Evidence, seed: int, aim: str) -> Array:
        """The greater promise wins.

        The global one counts for less each time that it is broken, and if the runs look convex.
        """
        if local.verdict:
            return propose(self.surveyor, runs, seed, aim)[0]
        if len(runs.pending):  # In a batch they take turns, as no promise counts the pending runs.
            distances = np.linalg.norm(runs.pending - local.near.centre, axis=1)
            if (distances <= 2 * local.region.radius).mean() > 0.5:
                return propose(self.surveyor, runs, seed, aim)[0]
            return local.proposal(runs.pending, seed)
        leaps = [gained for run, gained in local.region.leaps.items() if run >= self.design]
        broken = leaps[::-1].index(True) if any(leaps) else len(leaps)
        rugged = _ruggedness(runs, local.region.best)
        patience = _PATIENCE * max(1, rugged) ** 2  # On rugged ground, most leaps fail.
        discount = rugged ** (3 if rugged > 1 else 8) * 0.1 ** ((broken / patience) ** 2)
        # A global proposal is dear, so none is made while the last one would lose.
        if discount * self._promises.get(aim, np.ptp(runs.outputs[runs.good, 0])) >= local.gain:
            point, self._promises[aim] = propose(self.surveyor, runs, seed, aim)
            if discount * self._promises[aim] > local.gain:
                return point
        return local.proposal(runs.pending, seed)

    def moments(self, runs: Evidence, x: Array) -> tuple[Array, Array]:
        """``(q, 1 + m)`` means and deviations, by the local models within their region."""
        mean, std = np.full((2, len(x), runs.outputs.shape[1]), np.nan)
        inside = np.zeros(len(x), dtype=bool)
        if local := self.local(runs):
            steps = x - local.near.centre
            inside = np.linalg.norm(steps, axis=1) <= 2 * local.region.radius
            for row in np.flatnonzero(inside):
                mean[row] = local.near.at_centre + local.near.changes(steps[row])[0]
                if runs.good.sum() > 1:  # One run says nothing of curvature.
                    std[row] = local.near.deviations(steps[row, None])[0]
        if not inside.all() and (land := self.surveyor.landscape(runs)):
            mean[~inside], std[~inside] = land.moments(x[~inside])
        return mean, std


def _ruggedness(runs: Evidence, best: int) -> float:
    """How many distant runs' tangent planes pass above the best: 0 is convex, and 1 neutral."""
    steps = runs.x[best] - runs.x
    tangents = runs.outputs[:, 0] + (runs.slopes[:, 0] * steps).sum(1)
    distant = np.isfinite(tangents) & (np.linalg.norm(steps, axis=1) > 0.1 * steps.shape[1] ** 0.5)
    above = (tangents[distant] > runs.outputs[best, 0]).sum()
    return (above + _NEUTRAL) / (distant.sum() + 1) / _NEUTRAL
