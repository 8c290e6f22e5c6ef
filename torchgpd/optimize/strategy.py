"""Which search makes the next proposal."""

from typing import Any

import numpy as np
from numpy import ndarray as Array

from torchgpd.data.tables import choice
from torchgpd.optimize.global_search import Aim, GlobalSearch
from torchgpd.optimize.local_search import LocalSearch, near_the_start
from torchgpd.optimize.runs import UnitRuns
from torchgpd.optimize.space import Space

STRATEGIES = "auto", "local", "global", "explore"
_SEPARATION = 0.001  # Beside a local search, the global one leaves closer runs to that.
_MAX_OBSERVATIONS = 1500  # In a global model, whose fit costs their cube.
_MAX_OBSERVATIONS_ALONE = 5000  # With no local search, it must resolve the minimum too.
_PATIENCE = 3  # After this many global steps in a row fail to gain, ...
_DISCOUNT = 0.1  # ... a global step's predicted gain counts for this share.
_NONCONVEX_POWER = 3  # Signs of many basins favour the global search, ...
_CONVEX_POWER = 8  # ... and signs of one basin count more strongly against it.
_DISTANT = 0.1  # Of the cube's diagonal. Nearer runs may share the best one's basin.
_NEUTRAL_SHARE = 0.35  # Of tangent planes above the best run: it says nothing either way.


class Strategy:
    """``initial_count`` is the number of first runs, which no model proposed."""

    def __init__(
        self, name: str, options: dict[str, Any], space: Space, initial_count: int
    ) -> None:
        self.name = choice(name, STRATEGIES, "strategy")
        self._initial_count = initial_count
        if self.name == "global":
            self._global = GlobalSearch(space, options, 0.0, _MAX_OBSERVATIONS_ALONE)
        else:
            self._global = GlobalSearch(space, options, _SEPARATION, _MAX_OBSERVATIONS)
        self._milestone_proposals: dict[Aim, tuple[bytes, tuple[Array, float]]] = {}
        self._local: LocalSearch | None = None
        self._local_key: tuple[int, int] | None = None

    def local_search(self, runs: UnitRuns) -> LocalSearch | None:
        """None if the strategy has no local search, or that has no run to start from."""
        key = len(runs.x), runs.batch_size
        if key != self._local_key and self.name in ("auto", "local"):
            self._local = LocalSearch(runs) if runs.eligible.any() else None
            self._local_key = key
        return self._local

    def propose(self, runs: UnitRuns, seed: int) -> Array | None:
        """The next point in the unit cube; None if the search is over."""
        local = self.local_search(runs)
        if self.name == "local":
            if local is None:
                return near_the_start(runs, seed)
            return None if local.termination else local.propose(runs.pending, seed)
        if local is None or local.termination:
            return self._global.propose(runs, seed, self._aim(runs))[0]
        if len(runs.pending):
            return self._taking_turns(local, runs, seed)
        return self._greater_gain(local, runs, seed)

    def _aim(self, runs: UnitRuns) -> Aim:
        if self.name == "explore":
            return "explore"
        # Expected improvement alone spends most of a small budget on the corners of the box.
        return "improve" if len(runs.taken) % 2 else "descend"

    def _taking_turns(self, local: LocalSearch, runs: UnitRuns, seed: int) -> Array:
        """Each search gets half of a batch, as no predicted gain allows for the pending runs."""
        if local.is_near(runs.pending).mean() > 0.5:
            return self._global.propose(runs, seed, self._aim(runs))[0]
        return local.propose(runs.pending, seed)

    def _greater_gain(self, local: LocalSearch, runs: UnitRuns, seed: int) -> Array:
        """The point of whichever search predicts the greater gain."""
        aim = self._aim(runs)
        weight = self._global_weight(local, runs)
        # A global proposal is dear, so none is made if even the values' range would lose, or if
        # the proposal at the last milestone would.
        if weight * np.ptp(runs.outputs[runs.succeeded, 0]) >= local.gain:
            earlier = runs.at_milestone()
            since = len(runs.x) - len(earlier.x)
            point, gain = self._proposal_at_milestone(earlier, seed - since, aim)
            if since and weight * gain >= local.gain:
                point, gain = self._global.propose(runs, seed, aim)
            if weight * gain > local.gain:
                return point
        return local.propose(runs.pending, seed)

    def _proposal_at_milestone(self, runs: UnitRuns, seed: int, aim: Aim) -> tuple[Array, float]:
        known = self._milestone_proposals.get(aim)
        if known is None or known[0] != runs.key:
            known = runs.key, self._global.propose(runs, seed, aim)
            self._milestone_proposals[aim] = known
        return known[1]

    def _global_weight(self, local: LocalSearch, runs: UnitRuns) -> float:
        """A global gain counts for less after each that failed, and if the runs look convex."""
        # In a random order, half of a design's runs would follow its best one.
        design = runs.x[: runs.design_size]
        failures_in_a_row = max(0, (~local.is_near(design)).sum() - self._initial_count) / 2
        for run, gained in local.region.far_runs.items():
            if run >= self._initial_count:
                failures_in_a_row = 0 if gained else failures_in_a_row + 1
        nonconvexity = _nonconvexity(runs, local.region.best)
        power = _NONCONVEX_POWER if nonconvexity > 1 else _CONVEX_POWER
        patience = _PATIENCE * max(1, nonconvexity) ** 2  # Among many basins, most steps fail.
        return nonconvexity**power * _DISCOUNT ** ((failures_in_a_row / patience) ** 2)

    def predict(self, runs: UnitRuns, x: Array) -> tuple[Array, Array]:
        """``(q, 1 + m)`` means and deviations: the local models' near their trust region."""
        mean, std = np.full((2, len(x), runs.outputs.shape[1]), np.nan)
        local = self.local_search(runs)
        near = np.zeros(len(x), dtype=bool)
        if local is not None:
            near = local.is_near(x)
            for row in np.flatnonzero(near):
                mean[row], std[row] = local.predict(x[row])
        models = None if near.all() else self._global.models(runs)
        if models is not None:
            mean[~near], std[~near] = models.predict(x[~near])
        return mean, std


def _nonconvexity(runs: UnitRuns, best: int) -> float:
    """How many distant runs' tangent planes pass above the best: 0 is convex, and 1 neutral."""
    steps = runs.x[best] - runs.x
    tangents = runs.outputs[:, 0] + (runs.jacobians[:, 0] * steps).sum(1)
    diagonal = steps.shape[1] ** 0.5
    distant = np.isfinite(tangents) & (np.linalg.norm(steps, axis=1) > _DISTANT * diagonal)
    above = (tangents[distant] > runs.outputs[best, 0]).sum()
    share = (above + _NEUTRAL_SHARE) / (distant.sum() + 1)  # With one neutral run as a prior.
    return share / _NEUTRAL_SHARE
