"""The figure of an output's distribution."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from torchgpd.analysis.output_sample import OutputSample
from torchgpd.analysis.overview import sobol_bars
from torchgpd.analysis.plots import BLUE, GREY, ORANGE, FigureText, label
from torchgpd.analysis.uncertain_sensitivity import UncertainSensitivity
from torchgpd.data.schema import Schema

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

INCHES = (13.0, 4.0)  # The width and height of the three panels.
_TAIL = 1e-3  # Left out at each end, where a few points would stretch the axes.
_BINS = 60  # Each then holds about a thousand points.
_CURVE_POINTS = 81  # Enough for a smooth band in a small panel.
_TICKS = (0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999)
_ROUNDING = 1e-9  # A relative spread below this is too narrow to be cut into bins.


def draw(
    canvas: "Figure | SubFigure",
    schema: Schema,
    sample: OutputSample,
    sensitivity: UncertainSensitivity,
    limits: Sequence[float],
) -> None:
    """The histogram, the quantiles with their uncertainty, and the Sobol indices."""
    text = FigureText(schema.inputs, schema.targets[0], schema.units)
    target = text.axis(schema.targets[0])
    with text.fonts():
        left, middle, right = canvas.subplots(1, 3)
        _histogram(left, sample, target)
        _quantile_band(middle, sample, target)
        _indices(right, sensitivity, text)
        for panel in (left, middle):
            for limit in limits:
                panel.axvline(limit, color=ORANGE, linewidth=1.2, label=f"limit {limit:g}")
            panel.locator_params("x", nbins=5)
        left.legend(loc="upper left", framealpha=0.8, edgecolor="none")
        for panel in (left, middle, right):
            panel.spines[["top", "right"]].set_visible(False)


def _histogram(panel: "Axes", sample: OutputSample, target: str) -> None:
    values = sample.ranked
    lower, upper = np.quantile(values, [_TAIL, 1 - _TAIL])
    if upper - lower <= _ROUNDING * abs(upper):
        half_width = abs(upper) / _BINS or 1
        lower, upper = lower - half_width, upper + half_width
    counts, edges = np.histogram(values, _BINS, (lower, upper))
    panel.stairs(counts / len(values) / np.diff(edges), edges, fill=True, color=BLUE, alpha=0.6)
    mean = sample.mean()
    panel.axvline(mean, color=GREY, linewidth=1.2, linestyle="--", label=f"mean {mean!r}")
    panel.margins(y=0.25)  # Room for the legend.
    label(panel, "Distribution of the predictions", target, "density")


def _quantile_band(panel: "Axes", sample: OutputSample, target: str) -> None:
    """On normal probability paper, which opens out the tails."""
    heights = np.linspace(1, -1, _CURVE_POINTS) * special.ndtri(_TAIL)
    quantiles = sample.quantiles(special.ndtr(heights))
    lower, upper = np.transpose([quantile.interval() for quantile in quantiles])
    panel.fill_betweenx(heights, lower, upper, color=BLUE, alpha=0.2, linewidth=0)
    panel.plot(quantiles, heights, color=BLUE)
    panel.set_yticks(special.ndtri(_TICKS), [f"{tick:g}" for tick in _TICKS])
    panel.grid(axis="y", linewidth=0.4)
    label(panel, "Quantiles with their 95% band", target, "probability of a lower value")


def _indices(panel: "Axes", sensitivity: UncertainSensitivity, text: FigureText) -> None:
    shown = sobol_bars(panel, sensitivity, text)
    places = np.arange(len(shown))
    # Each kind's 95% intervals lie to one side of the bar's middle, so that both show.
    for estimates, offset in (
        (sensitivity.first_order_estimates, -0.15),
        (sensitivity.total_estimates, 0.15),
    ):
        lower, upper = np.transpose([estimates[j].interval() for j in shown])
        panel.hlines(places + offset, lower, upper, color="black", linewidth=1)
    panel.set_xlim(left=0)
