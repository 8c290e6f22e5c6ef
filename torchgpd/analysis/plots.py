"""The one figure of a fit."""

import io
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torchgpd.analysis.lettering import Lettering
from torchgpd.analysis.scores import Scores
from torchgpd.runtime import as_array

if TYPE_CHECKING:  # Matplotlib loads when a figure is drawn, as it takes a while.
    from matplotlib.axes import Axes

BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#555555"
_MOST_POINTS = 2000


def fit_figure(model: Any, checks: Sequence[Scores], draws: int = 0) -> bytes:
    """A PNG of predicted against actual and of the intervals; for one input, the profile too.

    ``model`` is a ``Kriging``, or anything with its ``data``, ``inputs``, ``target``, ``labels``,
    ``has_gradient``, ``laplace`` and ``predict``.
    """
    from matplotlib.figure import Figure

    profile, rows = len(model.inputs) == 1, len(model.laplace().names)
    height = 8.4 if profile else min(max(4.6, 0.17 * rows), 30)
    canvas = Figure((10.5, height), layout="constrained")
    letters = Lettering(model.inputs, model.target, getattr(model, "metadata", {}).get("units", {}))
    with letters.fonts():
        axes = canvas.subplots(1 + profile, 2, squeeze=False)
        if profile:
            _profile(axes[0, 0], axes[0, 1], model, draws, letters)
        against_actual(axes[-1, 0], checks, letters.axis(model.target))
        _intervals(axes[-1, 1], model, letters)
        for panel in axes.flat:
            panel.spines[["top", "right"]].set_visible(False)
        canvas.savefig(image := io.BytesIO(), format="png", dpi=110)
    return image.getvalue()


def _note(panel: "Axes", text: str) -> None:
    panel.text(0.5, 0.5, text, ha="center", transform=panel.transAxes)


def label(panel: "Axes", title: str, x: str, y: str, width: int = 36) -> None:
    panel.set_title(title, loc="left", fontsize=11)
    panel.set_xlabel(textwrap.fill(x, width), parse_math=False, usetex=False)
    panel.set_ylabel(textwrap.fill(y, width), parse_math=False, usetex=False)


def against_actual(panel: "Axes", checks: Sequence[Scores], target: str) -> None:
    for check in reversed(checks):
        step = -(-len(check.data.x) // _MOST_POINTS)
        parts = check.data.y, check.prediction.mean, *check.prediction.interval()
        actual, mean, lower, upper = (as_array(part)[::step] for part in parts)
        colour = BLUE if check.name == "held-out" else ORANGE
        panel.vlines(actual, lower, upper, color=colour, alpha=0.25, linewidth=0.9)
        panel.plot(actual, mean, "o", color=colour, markersize=3, label=check.name)
    if checks:
        start = float(checks[0].data.y.nanmean().nan_to_num())
        panel.axline((start, start), slope=1, color=GREY, linewidth=0.8)
        panel.legend(loc="upper left")
    else:
        _note(panel, "No held-out runs; see --holdout")
    label(panel, "Predictions with 95% intervals", f"actual {target}", f"predicted {target}")


def _intervals(panel: "Axes", model: Any, letters: Lettering) -> None:
    """Lengthscales as multiples of their input's range, which is what shows their relevance."""
    posterior, labels = model.laplace(), model.labels
    inputs_of = {f"lengthscale[{name}]": name for name in model.inputs}
    ranges = dict(zip(inputs_of, model.data.spans[1:].tolist()))
    relative = [i for i, name in enumerate(labels) if name in ranges]
    shown = relative or [i for i, flag in enumerate(posterior.positive) if flag]
    scale = np.array([ranges[labels[i]] if relative else 1 for i in shown])
    parts = posterior.natural(posterior.mode), *posterior.interval()
    mode, lower, upper = (as_array(part)[shown] / scale for part in parts)
    if shown:
        flat, places = as_array(posterior.flat)[shown] > 0, np.arange(len(shown))
        ends = np.concatenate([mode, lower[~flat], upper[~flat]])
        limits = ends.min() / (2 + 8 * flat.any()), ends.max() * (2 + 8 * flat.any())
        colours = np.where(flat, GREY, BLUE)
        panel.hlines(places, lower.clip(*limits), upper.clip(*limits), color=colours)
        panel.plot(mode[~flat], places[~flat], "o", color=BLUE, markersize=4)
        if flat.any():
            hollow = panel.plot(mode[flat], places[flat], "o", color=GREY, mfc="white")
            panel.legend(hollow, ["not pinned down"], frameon=False)
        names = [letters.name(inputs_of.get(labels[i], labels[i])) for i in shown]
        panel.set_yticks(places, names, parse_math=False, fontsize=9)
        panel.set(xscale="log", xlim=limits, ylim=(len(shown) - 0.5, -0.5))
        panel.xaxis.set_major_formatter("{x:g}")
        if limits[1] < 100 * limits[0]:  # Powers of ten alone would be too few to read a scale by.
            panel.locator_params("x", subs=(1, 2, 5))
        panel.xaxis.set_minor_formatter("")
    what = "Lengthscales" if relative else "Hyperparameters"
    unit = "lengthscale / range of the input" if relative else "value"
    label(panel, f"{what} with 95% intervals", unit, "")


def _profile(value: "Axes", slope: "Axes", model: Any, draws: int, letters: Lettering) -> None:
    data, name, target = model.data, model.inputs[0], model.target
    grid = torch.linspace(0, 1, 500).to(data.x) * (data.x.max() - data.x.min()) + data.x.min()
    prediction = model.predict(grid, gradient=model.has_gradient, draws=draws)
    curves = [(value, prediction.mean, prediction.interval())]
    if prediction.gradient is not None:
        curves.append((slope, prediction.gradient, prediction.gradient_interval()))
    else:
        _note(slope, "This kernel has no slope")
    for column, (panel, mean, band) in enumerate(curves):
        lower, upper = (as_array(end).ravel() for end in band)
        panel.fill_between(as_array(grid), lower, upper, color=BLUE, alpha=0.2, linewidth=0)
        panel.plot(as_array(grid), as_array(mean).ravel(), color=BLUE)
        x, y = as_array(data.x[:, 0]), as_array(data.table[:, column])
        bars = as_array(data.known_table[:, column].sqrt())
        panel.errorbar(x, y, bars, fmt="o", color=GREY, markersize=3, linewidth=0.8)
    label(value, "Value with its 95% band", letters.axis(name), letters.axis(target))
    label(
        slope,
        "Slope with its 95% band",
        letters.axis(name),
        f"d {letters.name(target)} / d {letters.name(name)}",
    )
