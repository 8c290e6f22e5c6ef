"""The best of an optimisation's runs, and how the search came to it."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchgpd.analysis.plots import BLUE, GREY, ORANGE, label
from torchgpd.optimize.history import History
from torchgpd.optimize.limits import Limits
from torchgpd.runtime import as_array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Result:
    """The best point ``x`` and its value ``fun``. They are NaN if no evaluation succeeded.

    The best is the least among the feasible runs; without any, the nearest to being feasible.

    Attributes:
        constraints: ``(m,)``, the constrained outputs at ``x``.
        violation: The most by which one of them misses its limits, in its own units.
        converged, message: Whether a local search has converged at ``x``, and why a search ended.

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

    @classmethod
    def of(cls, history: History, limits: Limits | None = None, eligible: Any = True) -> "Result":
        limits = Limits.of([(None, None)] * history.constraint_count) if limits is None else limits
        outputs = history.outputs()[0]
        values, violations = _ranks(as_array(outputs), limits)
        usable = np.flatnonzero(np.isfinite(values) & eligible)
        if not len(usable):
            x = history.X.new_full(history.X.shape[1:], torch.nan)
            return cls(
                x,
                torch.nan,
                history,
                False,
                torch.nan,
                message="No run has succeeded.",
                limits=limits,
            )
        missed = np.where(violations > limits.tolerance, violations, 0)
        best = usable[np.lexsort([values[usable], missed[usable]])[0]]
        constraints = outputs[best, 1:].clone() if len(limits) else None
        point, feasible = history.X[best].detach().clone(), not missed[best]
        return cls(
            point,
            float(values[best]),
            history,
            feasible,
            float(violations[best]),
            constraints,
            limits=limits,
        )

    def plot(self) -> "Figure":
        """A Matplotlib figure of each run's value, distance from the best, and violation."""
        from matplotlib.figure import Figure

        values, violations = _ranks(as_array(self.history.outputs()[0]), self.limits)
        feasible, count = violations <= self.limits.tolerance, 2 + bool(len(self.limits))
        figure = Figure((3.8 * count, 3.6), layout="constrained")
        panels = figure.subplots(1, count, sharex=True)
        titles = [("Objective", "value"), ("Convergence", "distance from the best value")]
        titles.append(("Constraints", "largest violation"))
        shown = values, np.abs(values - self.fun), violations
        for panel, (title, name), series in zip(panels, titles, shown):
            _scatter(
                panel,
                series if panel is panels[0] else np.where(series > 0, series, np.nan),
                feasible,
            )
            if panel is not panels[0] and (series > 0).any():
                panel.set_yscale("log")
            label(panel, title, "run", name)
        runs = np.arange(1, len(values) + 1)
        best = np.fmin.accumulate(np.where(feasible, values, np.nan))
        panels[0].step(runs, best, where="post", color=GREY, linewidth=1, label="best so far")
        if len(failed := runs[np.isnan(values)]):
            edge = panels[0].get_xaxis_transform()
            panels[0].plot(
                failed, 0 * failed + 0.97, "x", color=GREY, transform=edge, label="failed"
            )
        panels[0].legend(fontsize=9)
        return figure


def _ranks(outputs: np.ndarray, limits: Limits) -> tuple[np.ndarray, np.ndarray]:
    """Each run's objective and violation, which are NaN if it failed."""
    outputs = np.where(np.isfinite(outputs).all(1, keepdims=True), outputs, np.nan)
    return outputs[:, 0], limits.violation(outputs[:, 1:]) + 0 * outputs[:, 0]


def _scatter(panel: "Axes", series: np.ndarray, feasible: np.ndarray) -> None:
    runs, missed = np.arange(1, len(series) + 1), ~feasible & ~np.isnan(series)
    name = "feasible" if missed.any() else "run"
    panel.plot(runs[feasible], series[feasible], "o", color=BLUE, markersize=4, label=name)
    if missed.any():
        panel.plot(
            runs[missed],
            series[missed],
            "o",
            color=ORANGE,
            mfc="none",
            markersize=4,
            label="infeasible",
        )
    panel.locator_params("x", integer=True)
    panel.spines[["top", "right"]].set_visible(False)
