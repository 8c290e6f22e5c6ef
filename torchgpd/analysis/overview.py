"""One output of any model, in words and in a figure."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchgpd.analysis.plots import BLUE, GREY, ORANGE, FigureText, against_actual, label, shortened
from torchgpd.analysis.scores import Scores
from torchgpd.analysis.sensitivity import Sensitivity
from torchgpd.gp import Model, Observations
from torchgpd.runtime import as_array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import SubFigure

# The word for a normalised RMSE up to each limit.
_VERDICTS = {0.1: "good", 0.3: "fair", 0.7: "rough", np.inf: "poor; add runs or gradients"}
_NEGLIGIBLE_SHARE = 0.01  # Of the variance. Such inputs are counted, not named.
_LEADING_SHARE = 0.95  # Of the squared gradient, which the leading directions hold.
_MAX_NAMED = 5  # Inputs that fit in a sentence,
_MAX_BARS = 15  # in the bar chart,
_MAX_SLICES = 3  # and in a row of panels.
_SLICE_POINTS = 120  # Enough for a smooth curve in a small panel.


def in_words(
    model: Model,
    scores: Scores,
    sensitivity: Sensitivity,
    is_noise: bool = False,
    runs: Observations | None = None,
) -> list[str]:
    """For one output: what the model was given, how good it is, and what matters.

    ``is_noise`` says that the held-out errors are mostly the runs' own noise. ``runs`` are those
    to count, if not all the model's.
    """
    data = model.data if runs is None else runs
    d = len(model.schema.inputs)
    given = f"{model.schema.targets[0]}, from {len(data.x)} runs in {d} "
    given += "inputs" if d > 1 else "input"
    if data.dims:
        given += ", with gradients"
    if not data.has_any_value:
        given += " alone. They leave a constant open, so it is taken to be 0 at the first run."
    elif without_value := int(data.y.isnan().sum()):
        given += f"; {without_value} of them without a value"
    if np.isnan(scores.normalised_rmse):
        return [given, "It is the same in every run."]
    return [given, *_accuracy(scores, is_noise), *_what_matters(sensitivity)]


def _accuracy(scores: Scores, is_noise: bool) -> list[str]:
    error = scores.normalised_rmse
    percent = float(f"{100 * error:.2g}")
    verdict = next(word for limit, word in _VERDICTS.items() if error <= limit)
    opening = "Its errors look like the runs' own noise." if is_noise else f"The fit is {verdict}."
    subject, spread = "its RMSE", "the values' standard deviation"
    if scores.is_of_partials:
        subject, spread = "the RMSE of its partials, times their inputs' ranges,", "their size"
    return [
        f"{opening} On {scores.runs} runs that it did not see, {subject} is "
        f"{scores.rmse:.3g}: {percent:g}% of {spread}.",
        f"Its 95% intervals, which were sized on those runs, hold {scores.coverage:.0%} of them.",
    ]


def _what_matters(sensitivity: Sensitivity) -> list[str]:
    lines = []
    total = sensitivity.total
    named = [j for j in sensitivity.ranking[:_MAX_NAMED] if total[j] >= _NEGLIGIBLE_SHARE]
    if named:
        shares = ", ".join(f"{shortened(sensitivity.inputs[j])} {total[j]:.0%}" for j in named)
        lines.append(f"Shares of the variance, interactions included: {shares}.")
    negligible = int((total < _NEGLIGIBLE_SHARE).sum())
    if negligible:
        lines.append(f"Inputs with under {_NEGLIGIBLE_SHARE:.0%}: {negligible} of {len(total)}.")
    leading = int((sensitivity.strengths.cumsum() < _LEADING_SHARE).sum()) + 1
    if leading < len(total) - negligible:
        subject = "One direction holds" if leading == 1 else f"{leading} directions hold"
        lines.append(f"{subject} {_LEADING_SHARE:.0%} of the squared gradient.")
    return lines


@torch.no_grad()
def draw(canvas: "SubFigure", model: Model, scores: Scores, sensitivity: Sensitivity) -> None:
    """Cross-validated predictions and sensitivities, over slices along the leading inputs."""
    schema = model.schema
    levels = [level for own in schema.categories.values() for level in own]
    text = FigureText(schema.inputs, schema.targets[0], schema.units, levels)
    target = text.axis(schema.targets[0])
    with text.fonts():
        top, bottom = canvas.subfigures(2, 1, height_ratios=[4, 3], squeeze=False)[:, 0]
        left, right = top.subplots(1, 2)
        against_actual(left, [scores], target)
        sobol_bars(right, sensitivity, text)

        shown = sensitivity.ranking[:_MAX_SLICES]
        panels = bottom.subplots(1, len(shown), sharey=True, squeeze=False)[0]
        codes = schema.codes(model.data.x)
        for panel, j in zip(panels, shown):
            _slice(panel, model, codes, j, text)
            y_label = target if j == shown[0] else ""
            label(panel, "", text.axis(sensitivity.inputs[j]), y_label, width=30)
        title = "Through the most central run, with 95% bands"
        panels[0].set_title(title, loc="left", fontsize=11, pad=16)
        for panel in (left, right, *panels):
            panel.spines[["top", "right"]].set_visible(False)


def sobol_bars(panel: "Axes", sensitivity: Sensitivity, text: FigureText) -> list[int]:
    """Draw a bar for each leading input, at heights 0, 1, ..., and give those inputs' places."""
    shown = sensitivity.ranking[:_MAX_BARS]
    places = np.arange(len(shown))
    panel.barh(places, sensitivity.total[shown], color=ORANGE, label="with interactions")
    panel.barh(places, sensitivity.first_order[shown], color=BLUE, label="alone")
    panel.set_yticks(places, [text.name(sensitivity.inputs[j]) for j in shown], parse_math=False)
    panel.set_ylim(max(len(shown), 4) - 0.4, -0.6)
    panel.legend(frameon=False, loc="lower right")
    title = "What matters"
    if len(shown) < len(sensitivity.total):
        title = f"The {len(shown)} of {len(sensitivity.total)} inputs that matter most"
    label(panel, title, "share of the variance", "")
    return shown


def _most_central(codes: Tensor) -> Tensor:
    """A real run, as the middle of the box may be far from them all."""
    scaled = (codes - codes.mean(0)) / codes.std(0).clamp_min(torch.finfo(codes.dtype).tiny)
    return codes[scaled.square().sum(1).argmin()]


def _slice(panel: "Axes", model: Model, codes: Tensor, j: int, text: FigureText) -> None:
    """The prediction along input ``j``, given the ``(n, d)`` codes of the runs."""
    levels = [text.name(level) for level in model.schema.levels[j] or ()]
    ends = float(codes[:, j].min()), float(codes[:, j].max())
    steps = np.arange(len(levels)) if levels else np.linspace(*ends, _SLICE_POINTS)
    centre = _most_central(codes)
    points = centre.repeat(len(steps), 1)
    points[:, j] = points.new_tensor(steps)
    prediction = model.posterior(points)
    mean = as_array(prediction.mean)
    lower, upper = map(as_array, prediction.interval())
    if levels:
        panel.errorbar(steps, mean, [mean - lower, upper - mean], fmt="o", color=BLUE)
        panel.set_xticks(steps, levels, rotation=30, ha="right", parse_math=False)
    else:
        panel.fill_between(steps, lower, upper, color=BLUE, alpha=0.2, linewidth=0)
        panel.plot(steps, mean, color=BLUE)
        panel.axvline(float(centre[j]), color=GREY, linewidth=0.6, linestyle=":")
