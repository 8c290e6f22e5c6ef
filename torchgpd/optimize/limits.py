"""The constraints of a search, and the runs as its strategies see them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy import ndarray as Array


@dataclass(frozen=True)
class Limits:
    """``(m,)`` limits on the outputs after the objective. A run may miss them by ``tolerance``."""

    lower: Array
    upper: Array
    tolerance: float

    @classmethod
    def of(cls, constraints: Sequence[Any] | None, tolerance: float = 1e-6) -> "Limits":
        if not 0 <= tolerance < math.inf:
            raise ValueError(f"feasibility must be finite and not negative, not {tolerance!r}.")
        pairs = [
            _pair(place, pair)
            for place, pair in enumerate(() if constraints is None else constraints)
        ]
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
    if not lower <= upper or math.inf in (lower, -upper):
        raise ValueError(f"No number lies within constraints[{place}], which is {pair!r}.")
    return lower, upper


@dataclass(frozen=True)
class Evidence:
    """The runs in order, with the box as the unit cube.

    Attributes:
        x, pending: ``(n, d)`` finished points, and ``(q, d)`` that are still running.
        outputs, slopes: ``(n, 1 + m)`` and ``(n, 1 + m, d)``, with NaN for what is not known.
        batch: How many runs are made at a time.
    """

    x: Array
    outputs: Array
    slopes: Array
    pending: Array
    limits: Limits
    batch: int = 1

    @property
    def good(self) -> Array:
        """The runs that did not fail."""
        return np.isfinite(self.outputs).all(1)

    @property
    def eligible(self) -> Array:
        """Those of them that lie in the box, up to rounding."""
        return self.good & (np.abs(self.x - 0.5) <= 0.5 + 1e-9).all(1)

    def rows(self, index: Array) -> "Evidence":
        return replace(
            self, x=self.x[index], outputs=self.outputs[index], slopes=self.slopes[index]
        )
