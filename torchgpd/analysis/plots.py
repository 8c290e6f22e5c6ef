"""The figure of a fit, and the text, colours and panels that all the figures share."""

import io
import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import torch

from torchgpd.analysis.scores import Scores
from torchgpd.data.schema import Schema
from torchgpd.data.tables import printable
from torchgpd.fitting import Laplace
from torchgpd.gp import Model, Prediction
from torchgpd.runtime import as_array

if TYPE_CHECKING:  # Matplotlib loads when a figure is drawn, as it takes a while.
    from matplotlib.axes import Axes

BLUE = "#0072B2"
ORANGE = "#D55E00"
GREY = "#555555"
_MAX_POINTS = 2000  # More would only hide each other.
_CURVE_POINTS = 500  # About one for each pixel of a panel's width.
_MAX_NAME_LENGTH = 48  # A longer name would crowd out its panel.


def shortened(name: str) -> str:
    """A printable name, without its middle if it is long."""
    name = printable(name)
    return name if len(name) <= _MAX_NAME_LENGTH else f"{name[:22]}…{name[-25:]}"


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """The lines of a printable table."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]


class FigureText:
    """Names as a figure can show them: with their units, in a font that has their letters.

    A name that no installed font can show gives way to its role, such as "input 2".
    """

    def __init__(
        self,
        inputs: Sequence[str],
        target: str,
        units: Mapping[str, str],
        other_names: Iterable[str] = (),
    ) -> None:
        self._units = units
        self._roles = {name: f"input {j + 1}" for j, name in enumerate(inputs)} | {target: "output"}
        all_text = printable("".join([*self._roles, *units.values(), *other_names]))
        self._families, self._missing_letters = _fonts_for(all_text)

    def fonts(self) -> AbstractContextManager:
        """Text that is made inside falls back on the fonts that were found."""
        import matplotlib

        return matplotlib.rc_context({"font.family": self._families})

    def name(self, name: str) -> str:
        if self._missing_letters.isdisjoint(name):
            return shortened(name)
        return self._roles.get(name) or shortened(name.encode("ascii", "backslashreplace").decode())

    def axis(self, name: str) -> str:
        """With its unit, unless it is dimensionless."""
        unit = self._units.get(name, "-")
        return self.name(name) if unit in ("-", "1") else f"{self.name(name)} [{self.name(unit)}]"


def _fonts_for(text: str) -> tuple[list[str], set[str]]:
    """The user's font families and any others that the text needs, and the letters left over."""
    import matplotlib
    from matplotlib import font_manager

    def absent(letters: set[str], path: str) -> set[str]:
        with suppress(OSError, RuntimeError):  # A font may have gone, or be unreadable.
            font = font_manager.get_font(path)
            return {letter for letter in letters if not font.get_char_index(ord(letter))}
        return letters

    families = list(matplotlib.rcParams["font.family"])
    missing = absent(set(text), font_manager.findfont(font_manager.FontProperties()))
    for font in sorted(font_manager.fontManager.ttflist, key=lambda font: font.name):
        is_regular = font.style == "normal" and font.weight in (400, "normal", "regular")
        if missing and is_regular and "Last Resort" not in font.name:
            still_missing = absent(missing, font.fname)
            if still_missing != missing:
                families.append(font.name)
            missing = still_missing
    return families, missing


def label(panel: "Axes", title: str, x: str, y: str, width: int = 36) -> None:
    """Set the title, and the axes' labels as plain text that wraps at ``width``."""
    panel.set_title(title, loc="left", fontsize=11)
    panel.set_xlabel(textwrap.fill(x, width), parse_math=False, usetex=False)
    panel.set_ylabel(textwrap.fill(y, width), parse_math=False, usetex=False)


def _note(panel: "Axes", text: str) -> None:
    panel.text(0.5, 0.5, text, ha="center", transform=panel.transAxes)


def against_actual(panel: "Axes", checks: Sequence[Scores], target: str) -> None:
    """Predicted against actual values, with the first of the scores on top."""
    for scores in reversed(checks):
        stride = math.ceil(scores.actual.numel() / _MAX_POINTS)
        columns = scores.actual, scores.predicted, *scores.interval()
        actual, mean, lower, upper = (as_array(column)[::stride].ravel() for column in columns)
        colour = BLUE if scores.name == "held-out" else ORANGE
        panel.vlines(actual, lower, upper, color=colour, alpha=0.25, linewidth=0.9)
        panel.plot(actual, mean, "o", color=colour, markersize=3, label=scores.name)
    if checks:
        start = float(checks[0].actual.nanmean().nan_to_num())
        panel.axline((start, start), slope=1, color=GREY, linewidth=0.8)
        panel.legend(loc="upper left")
    else:
        _note(panel, "No held-out runs; see --holdout")
    if checks and checks[0].is_of_partials:
        target = f"partial of {target} × range of its input"
    label(panel, "Predictions with 95% intervals", f"actual {target}", f"predicted {target}")


# The figure of a fit.


class ModelWithLaplace(Model, Protocol):
    """A model with a posterior of its hyperparameters. ``Kriging`` documents each member."""

    @property
    def labels(self) -> list[str]: ...
    def laplace(self) -> Laplace: ...


class _AsModel:
    """A ``schema`` from an object's ``inputs`` and ``target``; a ``posterior`` from ``predict``."""

    def __init__(self, wrapped: Any) -> None:
        self._wrapped = wrapped
        blank: list[Any] = [None] * len(wrapped.inputs)
        units = getattr(wrapped, "metadata", {}).get("units", {})
        self.schema = Schema(list(wrapped.inputs), blank, blank, [wrapped.target], units)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._wrapped, name)

    def posterior(
        self, X: Any, gradient: bool = False, noise: bool = False, *, draws: int = 0, seed: int = 0
    ) -> Prediction:
        return self._wrapped.predict(X, gradient=gradient, draws=draws)


def fit_figure(model: ModelWithLaplace | Any, checks: Sequence[Scores], draws: int = 0) -> bytes:
    """A PNG of predicted against actual and of the intervals; for one input, the profile too.

    ``model`` is a ``Kriging``, or anything with its ``data``, ``inputs``, ``target``, ``labels``,
    ``has_gradient``, ``laplace`` and ``predict``.
    """
    from matplotlib.figure import Figure

    if not isinstance(getattr(model, "schema", None), Schema):
        model = _AsModel(model)
    schema = model.schema
    has_profile = len(schema.inputs) == 1
    inches_for_intervals = 0.17 * len(model.laplace().names)
    height = 8.4 if has_profile else min(max(4.6, inches_for_intervals), 30)
    figure = Figure((10.5, height), layout="constrained")
    text = FigureText(schema.inputs, schema.targets[0], schema.units)
    image = io.BytesIO()
    with text.fonts():
        axes = figure.subplots(2 if has_profile else 1, 2, squeeze=False)
        if has_profile:
            _profile(axes[0, 0], axes[0, 1], model, draws, text)
        against_actual(axes[-1, 0], checks, text.axis(schema.targets[0]))
        _hyperparameter_intervals(axes[-1, 1], model, text)
        for panel in axes.flat:
            panel.spines[["top", "right"]].set_visible(False)
        figure.savefig(image, format="png", dpi=110)
    return image.getvalue()


def _hyperparameter_intervals(panel: "Axes", model: ModelWithLaplace, text: FigureText) -> None:
    """Lengthscales as multiples of their input's range, which is what shows their relevance."""
    laplace = model.laplace()
    labels = model.labels
    input_of = {f"lengthscale[{name}]": name for name in model.schema.inputs}
    range_of = dict(zip(input_of, model.data.spans[1:].tolist()))
    shown = [i for i, name in enumerate(labels) if name in range_of]
    if shown:
        label(panel, "Lengthscales with 95% intervals", "lengthscale / range of the input", "")
    else:
        shown = [i for i, positive in enumerate(laplace.positive) if positive]
        label(panel, "Hyperparameters with 95% intervals", "value", "")
    if not shown:
        return
    scale = np.array([range_of.get(labels[i], 1) for i in shown])
    columns = laplace.natural(laplace.mode), *laplace.interval()
    mode, lower, upper = (as_array(column)[shown] / scale for column in columns)
    flat = as_array(laplace.flat)[shown] > 0  # Their intervals run off the panel.
    ends = np.concatenate([mode, lower[~flat], upper[~flat]])
    margin = 10 if flat.any() else 2
    left = ends.min() / margin
    right = ends.max() * margin

    places = np.arange(len(shown))
    colours = np.where(flat, GREY, BLUE)
    panel.hlines(places, lower.clip(left, right), upper.clip(left, right), color=colours)
    panel.plot(mode[~flat], places[~flat], "o", color=BLUE, markersize=4)
    if flat.any():
        hollow = panel.plot(mode[flat], places[flat], "o", color=GREY, mfc="white")
        panel.legend(hollow, ["not pinned down"], frameon=False)
    names = [text.name(input_of.get(labels[i], labels[i])) for i in shown]
    panel.set_yticks(places, names, parse_math=False, fontsize=9)
    panel.set(xscale="log", xlim=(left, right), ylim=(len(shown) - 0.5, -0.5))
    panel.xaxis.set_major_formatter("{x:g}")
    if right < 100 * left:  # Powers of ten alone would be too few to read a scale by.
        panel.locator_params("x", subs=(1, 2, 5))
    panel.xaxis.set_minor_formatter("")


def _profile(value: "Axes", slope: "Axes", model: Model, draws: int, text: FigureText) -> None:
    """The value and the slope along the only input."""
    data = model.data
    grid = torch.linspace(0, 1, _CURVE_POINTS).to(data.x)
    grid = grid * (data.x.max() - data.x.min()) + data.x.min()
    prediction = model.posterior(grid, gradient=model.has_gradient, noise=False, draws=draws)
    curves = [(value, prediction.mean, prediction.interval())]
    if prediction.gradient is not None:
        curves.append((slope, prediction.gradient, prediction.gradient_interval()))
    else:
        _note(slope, "This kernel has no slope")
    x = as_array(data.x[:, 0])
    for column, (panel, mean, band) in enumerate(curves):
        lower, upper = (as_array(end).ravel() for end in band)
        panel.fill_between(as_array(grid), lower, upper, color=BLUE, alpha=0.2, linewidth=0)
        panel.plot(as_array(grid), as_array(mean).ravel(), color=BLUE)
        observed = as_array(data.table[:, column])
        error_bars = as_array(data.known_table[:, column].sqrt())
        panel.errorbar(x, observed, error_bars, fmt="o", color=GREY, markersize=3, linewidth=0.8)
    name = model.schema.inputs[0]
    target = model.schema.targets[0]
    derivative = f"d {text.name(target)} / d {text.name(name)}"
    label(value, "Value with its 95% band", text.axis(name), text.axis(target))
    label(slope, "Slope with its 95% band", text.axis(name), derivative)
