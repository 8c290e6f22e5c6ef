"""The figure of a field: held-out curves with their bands, and sensitivities along it."""

import math
from typing import TYPE_CHECKING

import numpy as np

from torchgpd.analysis.plots import BLUE, GREY, ORANGE, FigureText, label
from torchgpd.data.schema import Schema
from torchgpd.models.field.prediction import FieldScores
from torchgpd.models.field.sensitivity import FieldSensitivity
from torchgpd.runtime import as_array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_INCHES = (10.5, 9.0)
_MAX_OUTPUTS = 2000  # More would only hide each other.
_MAX_TICKS = 12  # Names that fit under a panel.
_MAX_INPUTS = 6  # Lines that can be told apart.


def field_figure(schema: Schema, scores: FieldScores, sensitivity: FieldSensitivity) -> "Figure":
    """The outputs lie along the horizontal axis, in their order."""
    from matplotlib.figure import Figure

    targets = schema.targets
    shown = np.arange(0, len(targets), math.ceil(len(targets) / _MAX_OUTPUTS))
    ticks = np.unique(np.linspace(0, len(targets) - 1, _MAX_TICKS).round().astype(int))
    names = [targets[place] for place in ticks]
    units = {schema.units.get(target) for target in targets}
    unit = units.pop() if len(units) == 1 else None
    text = FigureText(schema.inputs, "value", {"value": unit} if unit else {}, names)

    columns = scores.values, scores.prediction.mean, *scores.prediction.interval()
    curves = np.stack([as_array(column)[:, shown] for column in columns], 1)
    order = np.argsort(scores.normalised_rmse_by_run)
    runs = {"A typical held-out run": order[len(order) // 2], "The worst one": order[-1]}
    with text.fonts():
        figure = Figure(_INCHES, layout="constrained")
        layout = [["curve 0", "curve 1"], ["error 0", "error 1"], ["shares", "shares"]]
        panels = figure.subplot_mosaic(layout, height_ratios=[3, 2, 3])  # type: ignore[arg-type]
        for side, (title, run) in enumerate(runs.items()):
            _curve(panels[f"curve {side}"], shown, *curves[run])
            label(panels[f"curve {side}"], title, "", text.axis("value"))
            _error(panels[f"error {side}"], shown, *curves[run])
        panels["curve 0"].legend(frameon=False)
        _shares(panels["shares"], shown, sensitivity, text)
        for name, panel in panels.items():
            step = 1 if name == "shares" else 2
            labels = [text.name(each) for each in names[::step]]
            panel.set_xticks(ticks[::step], labels, rotation=30, ha="right")
            for tick in panel.get_xticklabels():
                tick.set(parse_math=False, usetex=False)
            panel.spines[["top", "right"]].set_visible(False)
    return figure


def _curve(panel: "Axes", places: np.ndarray, *curves: np.ndarray) -> None:
    actual, mean, lower, upper = curves
    panel.fill_between(places, lower, upper, color=BLUE, alpha=0.25, linewidth=0, label="95% band")
    panel.plot(places, mean, color=BLUE, label="predicted")
    panel.plot(places, actual, color=ORANGE, linestyle="--", linewidth=1, label="actual")


def _error(panel: "Axes", places: np.ndarray, *curves: np.ndarray) -> None:
    """A good model's band is too thin to see beside the curve itself."""
    actual, mean, lower, upper = curves
    panel.fill_between(places, lower - mean, upper - mean, color=BLUE, alpha=0.25, linewidth=0)
    panel.axhline(0, color=GREY, linewidth=0.6)
    panel.plot(places, actual - mean, color=ORANGE, linewidth=1)
    label(panel, "Its error, in the 95% band", "", "actual − predicted")


def _shares(
    panel: "Axes", places: np.ndarray, sensitivity: FieldSensitivity, text: FigureText
) -> None:
    leading = sensitivity.ranking[:_MAX_INPUTS]
    totals = np.where(sensitivity.variance[:, None] > 0, sensitivity.total, np.nan)
    lines = panel.plot(places, totals[places][:, leading])
    names = [text.name(sensitivity.inputs[j]) for j in leading]
    blanks = ["input"] * len(names)  # Matplotlib would drop a name that starts with an underscore.
    legend = panel.legend(lines, blanks, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    for entry, name in zip(legend.get_texts(), names):
        entry.set(text=name, parse_math=False, usetex=False)
    panel.set_ylim(-0.02, 1.05)
    title = "What matters along the field, interactions included"
    if len(leading) < len(sensitivity.inputs):
        title += f": the leading {len(leading)} of {len(sensitivity.inputs)} inputs"
    label(panel, title, "output", "share of the variance")
