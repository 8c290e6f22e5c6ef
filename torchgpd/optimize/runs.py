"""The limits on a search's outputs, and its history as the searches see it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy import ndarray as Array

from torchgpd.optimize.history import History
from torchgpd.optimize.space import Space
from torchgpd.runtime import as_array

_BOX_ROUNDING = 1e-9  # A run on a bound may fall this far outside the unit cube.
_PENALTY_MARGIN = 2  # A penalty is exact only if it exceeds the Lagrange multiplier.
_PENALTY_RUNS = 3  # The latest runs, whose gradients estimate those multipliers.
_PENALTY_ROUNDS = 3  # Raising the penalties may change the best run, and so call for more.
_CAUTION = 2  # In known standard deviations: a run must lead by this much, to be the best.
_MILESTONE_GROWTH = 1.3  # Less would repeat costly work often, and more would leave it stale.


class Relative(float):
    """A tolerance that is a share of each output's scale, and not in the outputs' own units."""


FEASIBILITY = Relative(1e-6)


@dataclass(frozen=True)
class Limits:
    """``(m,)`` limits on the outputs after the objective.

    A run may miss them by ``tolerance``, which is one number for all, or one for each.
    """

    lower: Array
    upper: Array
    tolerance: float | Array

    @classmethod
    def of(cls, constraints: Sequence[Any] | None, tolerance: float = 1e-6) -> "Limits":
        if not 0 <= tolerance < math.inf:
            raise ValueError(f"feasibility must be finite and not negative, not {tolerance!r}.")
        constraints = () if constraints is None else constraints
        pairs = [_pair(place, pair) for place, pair in enumerate(constraints)]
        lower, upper = np.array(pairs, dtype=float).reshape(-1, 2).T
        return cls(lower, upper, tolerance)

    def __len__(self) -> int:
        return len(self.lower)

    def relative_to(self, outputs: Array) -> "Limits":
        """The limits on changes from these outputs."""
        return replace(self, lower=self.lower - outputs, upper=self.upper - outputs)

    def excess(self, outputs: Array) -> Array:
        """How far each of ``(..., m)`` outputs lies above its limits, or if negative below."""
        return outputs - outputs.clip(self.lower, self.upper)

    def violation(self, outputs: Array) -> Array:
        """The largest of those, in the outputs' own units."""
        return np.abs(self.excess(outputs)).max(-1, initial=0)

    def miss(self, outputs: Array) -> Array:
        """0 if all are within tolerance. Else the largest excess, in tolerances if each has one."""
        excess = np.abs(self.excess(outputs))
        missed = np.where(excess > self.tolerance, excess, 0)
        if np.ndim(self.tolerance):
            missed = missed / np.where(self.tolerance > 0, self.tolerance, 1)
        return missed.max(-1, initial=0)


def _pair(place: int, pair: Any) -> tuple[float, float]:
    try:
        lower, upper = pair
        lower = -math.inf if lower is None else float(lower)
        upper = math.inf if upper is None else float(upper)
    except (TypeError, ValueError):
        raise ValueError(
            "constraints must be a list with a (lower, upper) pair for each output after the "
            f"objective, as [(None, 0), (0.5, 0.5)]; entry {place} is {pair!r}."
        ) from None
    if not lower <= upper or lower == math.inf or upper == -math.inf:
        raise ValueError(f"No number lies within constraints[{place}], which is {pair!r}.")
    return lower, upper


@dataclass(frozen=True)
class UnitRuns:
    """A :class:`History` as NumPy arrays, with its :class:`Space` as the unit cube.

    Attributes:
        x, pending: ``(n, d)`` finished points, and ``(q, d)`` that are still running.
        outputs, jacobians: ``(n, 1 + m)`` and ``(n, 1 + m, d)``, with NaN for what is not known.
        variances: ``(n, 1 + m, 1 + d)``, of each value and its partials; NaN if not known.
        places: Each run's row in the history.
        batch_size: How many runs are made at a time.
        design_size: This many first runs were made in no meaningful order.
    """

    x: Array
    outputs: Array
    jacobians: Array
    variances: Array
    places: Array
    pending: Array
    limits: Limits
    batch_size: int = 1
    design_size: int = 0

    @classmethod
    def of(cls, history: History, space: Space, limits: Limits, known: Array) -> "UnitRuns":
        """``known`` holds the noise variances of the first runs."""
        outputs, jacobians = map(as_array, history.outputs())
        widths = as_array(space.widths)[space.is_free]
        jacobians = jacobians[..., space.is_free] * widths
        jacobians[~np.isfinite(jacobians)] = np.nan
        x = space.to_unit_cube(history.X)
        variances = np.full((*outputs.shape, 1 + len(widths)), np.nan)
        columns = np.append(True, space.is_free)
        variances[: len(known)] = known[..., columns] * np.append(1, widths) ** 2
        return cls(x, outputs, jacobians, variances, np.arange(len(x)), x[:0], limits)

    def sorted_design(self, count: int) -> "UnitRuns":
        """With the history's first ``count`` runs as a design, sorted so that no order is left."""
        size = int((self.places < count).sum())
        if not size:
            return self
        parts = self.x, self.outputs, self.jacobians, self.variances
        table = np.hstack([part[:size].reshape(size, -1) for part in parts])
        return self._with_design(np.lexsort(table.T[::-1]))

    def design_towards_best(self) -> "UnitRuns":
        """With the design in the order of a search that closes in on its best run."""
        design = self.first(self.design_size)
        if not design.eligible.any():
            return self
        best = design.merits(design.initial_penalties()).argmin()
        distances = np.linalg.norm(design.x - design.x[best], axis=1)
        return self._with_design(np.argsort(-distances, kind="stable"))

    def _with_design(self, order: Array) -> "UnitRuns":
        later = np.arange(len(order), len(self.x))
        return replace(self.rows(np.append(order, later)), design_size=len(order))

    def with_failures(self, failed: Array) -> "UnitRuns":
        """With nothing known of those runs, nor of any other that failed."""
        failed = failed | ~self.succeeded
        outputs = np.where(failed[:, None], np.nan, self.outputs)
        jacobians = np.where(failed[:, None, None], np.nan, self.jacobians)
        return replace(self, outputs=outputs, jacobians=jacobians)

    def first(self, count: int) -> "UnitRuns":
        return self.rows(np.arange(count))

    def at_milestone(self) -> "UnitRuns":
        """The runs up to the latest of a fixed sequence of counts.

        Costly work on them serves the next few steps too. Unlike the last step's work, it depends
        on the runs alone, so a search that is resumed goes on as it would have.
        """
        count = self.design_size
        while (following := int(_MILESTONE_GROWTH * count) + 1) <= len(self.x):
            count = following
        return self.first(count)

    @property
    def key(self) -> bytes:
        """What tells these runs from others of the same search."""
        return self.outputs.tobytes()

    @property
    def has_known_noise(self) -> bool:
        return bool((self.variances > 0).any())

    @property
    def succeeded(self) -> Array:
        return np.isfinite(self.outputs).all(1)

    @property
    def eligible(self) -> Array:
        """The runs that may be the result: those that succeeded, within the box."""
        return self.succeeded & (np.abs(self.x - 0.5) <= 0.5 + _BOX_ROUNDING).all(1)

    @property
    def taken(self) -> Array:
        """The finished points, and then the pending ones."""
        return np.vstack([self.x, self.pending])

    def rows(self, index: Array) -> "UnitRuns":
        return replace(
            self,
            x=self.x[index],
            outputs=self.outputs[index],
            jacobians=self.jacobians[index],
            variances=self.variances[index],
            places=self.places[index],
        )

    def merits(self, penalties: Array) -> Array:
        """Each run's, which is infinite unless it is eligible. An error bar counts against it."""
        eligible = self.eligible
        merits = np.full(len(eligible), np.inf)
        merits[eligible] = self.merit(self.outputs[eligible], penalties)
        return merits + _CAUTION * np.sqrt(np.nan_to_num(self.variances[:, 0, 0]))

    def merit(self, outputs: Array, penalties: Array) -> Array:
        """The ℓ₁ merit function of ``(..., 1 + m)`` outputs, by which runs are ranked."""
        return outputs[..., 0] + np.abs(self.limits.excess(outputs[..., 1:])) @ penalties

    def known_noise(self, output: int) -> tuple[Array | None, Array | None]:
        """The ``(n, 1)`` and ``(n, d)`` variances of one output's values and of its partials.

        Each is None if none is known. Beside known ones, an unknown one is taken to be typical.
        """
        variances = self.variances[:, output]
        partials = np.where(np.isnan(self.jacobians[:, output]), np.nan, variances[:, 1:])
        return _filled(variances[:, :1]), _filled(partials)

    def initial_penalties(self) -> Array:
        """The ``(m,)`` prices of missing each limit by 1: more than the objective could gain."""
        runs = self.rows(self.succeeded)
        gradient_norms = np.sqrt(np.nansum(runs.jacobians**2, -1))
        spread = np.ptp(runs.outputs, axis=0)
        without_gradient = np.where(spread > 0, spread, 1)

        def penalties_for(norms: Array) -> Array:
            norms = np.where(norms > 0, norms, without_gradient)
            return _PENALTY_MARGIN * norms[0] / norms[1:]

        penalties = penalties_for(gradient_norms[-_PENALTY_RUNS:].max(0))
        for _ in range(_PENALTY_ROUNDS):
            best = self.merit(runs.outputs, penalties).argmin()
            penalties = np.maximum(penalties, penalties_for(gradient_norms[best]))
        return penalties


def _filled(variances: Array) -> Array | None:
    """With each NaN as its column's median, or if that has none as the median of all."""
    is_known = ~np.isnan(variances)
    if not (variances > 0).any():
        return None
    typical = [
        np.median(column[known] if known.any() else variances[is_known])
        for column, known in zip(variances.T, is_known.T)
    ]
    return np.where(is_known, variances, typical)
