"""The best of an optimisation's runs, and how the search came to it."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchgpd.analysis.plots import BLUE, GREY, ORANGE, label
from torchgpd.optimize.history import History
from torchgpd.optimize.runs import Limits
from torchgpd.runtime import as_array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PANEL_INCHES = 3.8, 3.6
_FAILURE_HEIGHT = 0.97  # A failed run has no value, so it is marked along the panel's top.


@dataclass(frozen=True)
class Result:
    """The best point ``x`` and its value ``fun``. They are NaN if no evaluation succeeded.

    The best is the least among the feasible runs; without any, the nearest to being feasible.

    Attributes:
        constraints: ``(m,)``, the constrained outputs at ``x``.
        violation: The most by which one of them misses its limits, in its own units.
        converged, message: Whether a local search has converged at ``x``, and why a search ended.
        stand_ins: The runs whose values were taken for a penalty, and so for a failure.

    >>> Result.of(History(torch.eye(2), torch.tensor([3.0, 1.0]), torch.zeros(2, 2))).x
    tensor([0., 1.])
    """

    x: Tensor
    fun: float
    history: History = field(repr=False)
    feasible: bool = True
    violation: float = 0.0
    constraints: Tensor | None = None
    converged: bool = False
    message: str = ""
    limits: Limits = field(default=Limits.of(None), repr=False, compare=False)
    stand_ins: tuple[int, ...] = ()

    @classmethod
    def of(cls, history: History, limits: Limits | None = None, eligible: Any = True) -> "Result":
        if limits is None:
            limits = Limits.of([(None, None)] * history.constraint_count)
        rows = np.flatnonzero(np.ones(len(history), dtype=bool) & eligible)
        return cls.among(history, limits, rows)

    @classmethod
    def among(cls, history: History, limits: Limits, rows: np.ndarray) -> "Result":
        """The best of these rows of the history; in a tie, the first of them."""
        values, violations, missed = _values_and_misses(history, limits)
        usable = rows[np.isfinite(values[rows])]
        if not len(usable):
            x = history.X.new_full(history.X.shape[1:], torch.nan)
            message = "No run has succeeded."
            return cls(x, np.nan, history, False, np.nan, message=message, limits=limits)
        best = usable[np.lexsort([values[usable], missed[usable]])[0]]
        return cls(
            x=history.X[best].detach().clone(),
            fun=float(values[best]),
            history=history,
            feasible=not missed[best],
            violation=float(violations[best]),
            constraints=history.outputs()[0][best, 1:].clone() if len(limits) else None,
            limits=limits,
        )

    def plot(self) -> "Figure":
        """A Matplotlib figure of each run's value, distance from the best, and violation."""
        from matplotlib.figure import Figure

        values, violations, missed = _values_and_misses(self.history, self.limits, self.stand_ins)
        feasible = missed == 0
        errors = [("Convergence", "distance from the best value", np.abs(values - self.fun))]
        if len(self.limits):
            errors.append(("Constraints", "largest violation", violations))
        count = 1 + len(errors)
        width, height = _PANEL_INCHES
        figure = Figure((width * count, height), layout="constrained")
        first, *others = figure.subplots(1, count, sharex=True)
        _plot_objective(first, values, feasible)
        for panel, (title, name, series) in zip(others, errors):
            _scatter(panel, np.where(series > 0, series, np.nan), feasible)
            if (series > 0).any():
                panel.set_yscale("log")
            label(panel, title, "run", name)
        return figure


def _values_and_misses(
    history: History, limits: Limits, stand_ins: tuple[int, ...] = ()
) -> np.ndarray:
    """Each run's objective, violation and :meth:`Limits.miss`, which are NaN if it failed."""
    outputs = as_array(history.outputs()[0])
    succeeded = np.isfinite(outputs).all(1)
    succeeded[list(stand_ins)] = False
    outputs = np.where(succeeded[:, None], outputs, np.nan)
    parts = outputs[:, 0], limits.violation(outputs[:, 1:]), limits.miss(outputs[:, 1:])
    return np.where(succeeded, parts, np.nan)


def _plot_objective(panel: "Axes", values: np.ndarray, feasible: np.ndarray) -> None:
    _scatter(panel, values, feasible)
    label(panel, "Objective", "run", "value")
    runs = np.arange(1, len(values) + 1)
    best = np.fmin.accumulate(np.where(feasible, values, np.nan))
    panel.step(runs, best, where="post", color=GREY, linewidth=1, label="best so far")
    failed = runs[np.isnan(values)]
    if len(failed):
        heights = np.full(len(failed), _FAILURE_HEIGHT)
        edge = panel.get_xaxis_transform()
        panel.plot(failed, heights, "x", color=GREY, transform=edge, label="failed")
    panel.legend(fontsize=9)


def _scatter(panel: "Axes", series: np.ndarray, feasible: np.ndarray) -> None:
    runs = np.arange(1, len(series) + 1)
    missed = ~feasible & ~np.isnan(series)
    name = "feasible" if missed.any() else "run"
    panel.plot(runs[feasible], series[feasible], "o", color=BLUE, ms=4, label=name)
    if missed.any():
        hollow: dict[str, Any] = {"color": ORANGE, "mfc": "none", "ms": 4}
        panel.plot(runs[missed], series[missed], "o", label="infeasible", **hollow)
    panel.locator_params("x", integer=True)
    panel.spines[["top", "right"]].set_visible(False)
