"""The one figure of a fit."""

import io
import warnings
from collections.abc import Sequence

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from torchgpd.cli import output
from torchgpd.cli.text import printable
from torchgpd.functions.runtime import as_array
from torchgpd.likelihoods.observations import Observations
from torchgpd.models import Kriging, Prediction

_BLUE, _ORANGE, _GREY = "#0072B2", "#D55E00", "#555555"
_MOST_POINTS = 2000
Checks = Sequence[tuple[str, Observations, Prediction]]


def figure(model: Kriging, checks: Checks, draws: int) -> bytes:
    """A PNG of predicted against actual and of the intervals; for one input, the profile too."""
    profile, rows = len(model.metadata["inputs"]) == 1, len(model.laplace().names)
    height = 8.4 if profile else min(max(4.6, 0.17 * rows), 30)
    canvas = Figure((10.5, height), layout="constrained")
    axes = canvas.subplots(1 + profile, 2, squeeze=False)
    if profile:
        _profile(axes[0, 0], axes[0, 1], model, draws)
    _against_actual(axes[-1, 0], checks, model.metadata["target"])
    _intervals(axes[-1, 1], model)
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        canvas.savefig(image, format="png", dpi=110)
    return image.getvalue()


def _short(text: str) -> str:
    text = printable(text)
    return text if len(text) <= 48 else f"{text[:22]}…{text[-25:]}"


def _label(panel: Axes, title: str, x: str, y: str) -> None:
    panel.set_title(title, loc="left", fontsize=11)
    panel.set_xlabel(_short(x), parse_math=False, usetex=False)
    panel.set_ylabel(_short(y), parse_math=False, usetex=False)


def _against_actual(panel: Axes, checks: Checks, target: str) -> None:
    for name, data, prediction in reversed(checks):
        step = -(-len(data.x) // _MOST_POINTS)
        parts = data.table[:, 0], prediction.mean, *prediction.interval()
        actual, mean, lower, upper = (as_array(part)[::step] for part in parts)
        colour = _BLUE if name == "held-out" else _ORANGE
        panel.vlines(actual, lower, upper, color=colour, alpha=0.25, linewidth=0.9)
        panel.plot(actual, mean, "o", color=colour, markersize=3, label=name)
    if checks:
        start = float(checks[0][1].table[:, 0].nanmean().nan_to_num())
        panel.axline((start, start), slope=1, color=_GREY, linewidth=0.8)
        panel.legend(frameon=False)
    else:
        panel.text(
            0.5, 0.5, "No held-out runs; see --holdout", ha="center", transform=panel.transAxes
        )
    _label(panel, "Predictions with 95% intervals", f"actual {target}", f"predicted {target}")


def _intervals(panel: Axes, model: Kriging) -> None:
    """Lengthscales as multiples of their input's range, which is what shows their relevance."""
    posterior, labels = model.laplace(), output.hyperparameter_labels(model)
    inputs, spans = model.metadata["inputs"], model._likelihood.data.spans[1:].tolist()
    ranges = {f"lengthscale[{name}]": span for name, span in zip(inputs, spans)}
    relative = [i for i, label in enumerate(labels) if label in ranges]
    shown = relative or [i for i, flag in enumerate(model._likelihood._free().positive) if flag]
    scale = np.array([ranges[labels[i]] if relative else 1 for i in shown])
    parts = posterior.natural(posterior.mode), *posterior.interval()
    mode, lower, upper = (as_array(part)[shown] / scale for part in parts)
    if shown:
        flat, places = as_array(posterior.flat)[shown] > 0, np.arange(len(shown))
        ends = np.concatenate([mode, lower[~flat], upper[~flat]])
        limits = ends.min() / (2 + 8 * flat.any()), ends.max() * (2 + 8 * flat.any())
        panel.hlines(
            places, lower.clip(*limits), upper.clip(*limits), color=np.where(flat, _GREY, _BLUE)
        )
        panel.plot(mode[~flat], places[~flat], "o", color=_BLUE, markersize=4)
        if flat.any():
            panel.plot(
                mode[flat], places[flat], "o", color=_GREY, mfc="white", label="not pinned down"
            )
            panel.legend(frameon=False)
        names = [
            labels[i].removeprefix("lengthscale[")[:-1] if relative else labels[i] for i in shown
        ]
        panel.set_yticks(places, [_short(name) for name in names], parse_math=False, fontsize=9)
        panel.set(xscale="log", xlim=limits, ylim=(len(shown) - 0.5, -0.5))
        panel.xaxis.set_major_formatter("{x:g}")
        if limits[1] < 100 * limits[0]:  # Powers of ten alone would be too few to read a scale by.
            panel.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        panel.xaxis.set_minor_formatter("")
    what, unit = (
        ("Lengthscales", "lengthscale / range of the input")
        if relative
        else ("Hyperparameters", "value")
    )
    _label(panel, f"{what} with 95% intervals", unit, "")


def _profile(value: Axes, slope: Axes, model: Kriging, draws: int) -> None:
    data, (name,), target = (
        model._likelihood.data,
        model.metadata["inputs"],
        model.metadata["target"],
    )
    grid = torch.linspace(0, 1, 500).to(data.x) * (data.x.max() - data.x.min()) + data.x.min()
    prediction = model.predict(grid, output.has_gradient(model), draws)
    curves = [(value, prediction.mean, prediction.interval())]
    if prediction.gradient is not None:
        curves.append((slope, prediction.gradient, prediction.gradient_interval()))
    else:
        slope.text(0.5, 0.5, "This kernel has no slope", ha="center", transform=slope.transAxes)
    for column, (panel, mean, band) in enumerate(curves):
        lower, upper = (as_array(end).ravel() for end in band)
        panel.fill_between(as_array(grid), lower, upper, color=_BLUE, alpha=0.2, linewidth=0)
        panel.plot(as_array(grid), as_array(mean).ravel(), color=_BLUE)
        x, y, bars = map(
            as_array, (data.x[:, 0], data.table[:, column], data.known_table[:, column].sqrt())
        )
        panel.errorbar(x, y, bars, fmt="o", color=_GREY, markersize=3, linewidth=0.8)
    _label(value, "Value with its 95% band", name, target)
    _label(slope, "Slope with its 95% band", name, f"d {target} / d {name}")
