"""One output of a surrogate, in words and in a figure."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchgpd.analysis.lettering import Lettering, short
from torchgpd.analysis.plots import BLUE, GREY, ORANGE, against_actual, label
from torchgpd.analysis.scores import Scores
from torchgpd.analysis.sensitivity import Sensitivity
from torchgpd.gp import Model, Prediction
from torchgpd.runtime import as_array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import SubFigure

_VERDICTS = (0.1, "good"), (0.3, "fair"), (0.7, "rough"), (np.inf, "poor; add runs or gradients")
_MOST_NAMED, _MOST_BARS, _SLICES = 5, 15, 3


def in_words(model: Model, scores: Scores, found: Sensitivity) -> list[str]:
    """For one output: what the model was given, how good it is, and what matters."""
    schema, data = model.schema, model.data
    d = len(schema.inputs)
    size = f"{len(data.x)} runs in {d} input{'s' * (d > 1)}{', with gradients' * bool(data.dims)}"
    if unknown := int(data.y.isnan().sum()):
        size += f"; {unknown} of them without a value"
    return [f"{schema.targets[0]}, from {size}", *_findings(scores, found)]


def _findings(scores: Scores, found: Sensitivity) -> list[str]:
    error = scores.normalised_rmse
    if np.isnan(error):
        return ["It is the same in every run."]
    percent = float(f"{100 * error:.2g}")
    verdict = next(word for limit, word in _VERDICTS if error <= limit)
    lines = [
        f"The fit is {verdict}. On {scores.runs} runs that it did not see, its RMSE is "
        f"{scores.rmse:.3g}: {percent:g}% of the values' standard deviation.",
        f"Its 95% intervals, which were sized on those runs, hold {scores.coverage:.0%} of them.",
    ]
    named = [j for j in found.ranking[:_MOST_NAMED] if found.total[j] >= 0.01]
    if named:
        shares = ", ".join(f"{short(found.inputs[j])} {found.total[j]:.0%}" for j in named)
        lines.append(f"Shares of the variance, interactions included: {shares}.")
    if idle := int((found.total < 0.01).sum()):
        lines.append(f"Inputs with under 1%: {idle} of {len(found.total)}.")
    leading = int((found.strengths.cumsum() < 0.95).sum()) + 1
    if leading < len(found.total) - idle:
        count = "One direction holds" if leading == 1 else f"{leading} directions hold"
        lines.append(f"{count} 95% of the squared gradient.")
    return lines


@torch.no_grad()
def draw(canvas: "SubFigure", model: Model, scores: Scores, found: Sensitivity) -> None:
    """Cross-validated predictions and sensitivities, over slices along the leading inputs."""
    schema = model.schema
    levels = [level for own in schema.categories.values() for level in own]
    letters = Lettering(schema.inputs, schema.targets[0], schema.units, levels)
    with letters.fonts():
        _draw(canvas, letters, scores, found, model)


def _draw(
    canvas: "SubFigure",
    letters: Lettering,
    scores: Scores,
    found: Sensitivity,
    model: Model,
) -> None:
    posterior, codes = model.posterior, model.schema.codes(model.data.x)
    target = letters.axis(letters.target)
    top, bottom = canvas.subfigures(2, 1, height_ratios=[4, 3], squeeze=False)[:, 0]
    left, right = top.subplots(1, 2)
    against_actual(left, [scores], target)
    _bars(right, found, letters)
    shown = found.ranking[:_SLICES]
    panels = bottom.subplots(1, len(shown), sharey=True, squeeze=False)[0]
    # A real run, as the middle of the box may be far from them all.
    scaled = (codes - codes.mean(0)) / codes.std(0).clamp_min(torch.finfo(codes.dtype).tiny)
    centre = codes[scaled.square().sum(1).argmin()]
    for panel, j in zip(panels, shown):
        _slice(
            panel,
            posterior,
            codes,
            centre,
            j,
            list(map(letters.name, model.schema.levels[j] or ())),
        )
        label(panel, "", letters.axis(found.inputs[j]), target if j == shown[0] else "", width=30)
    panels[0].set_title(
        "Through the most central run, with 95% bands", loc="left", fontsize=11, pad=16
    )
    for panel in (left, right, *panels):
        panel.spines[["top", "right"]].set_visible(False)


def _bars(panel: "Axes", found: Sensitivity, letters: Lettering) -> None:
    shown, d = found.ranking[:_MOST_BARS], len(found.total)
    places = np.arange(len(shown))
    panel.barh(places, found.total[shown], color=ORANGE, label="with interactions")
    panel.barh(places, found.first_order[shown], color=BLUE, label="alone")
    panel.set_yticks(places, [letters.name(found.inputs[j]) for j in shown], parse_math=False)
    panel.set_ylim(max(len(shown), 4) - 0.4, -0.6)
    panel.legend(frameon=False, loc="lower right")
    title = (
        "What matters" if d == len(shown) else f"The {len(shown)} of {d} inputs that matter most"
    )
    label(panel, title, "share of the variance", "")


def _slice(
    panel: "Axes",
    posterior: Callable[[Tensor], Prediction],
    codes: Tensor,
    centre: Tensor,
    j: int,
    levels: list[str],
) -> None:
    ends = float(codes[:, j].min()), float(codes[:, j].max())
    steps = np.arange(len(levels)) if levels else np.linspace(*ends, 120)
    points = centre.repeat(len(steps), 1)
    points[:, j] = points.new_tensor(steps)
    found = posterior(points)
    mean, lower, upper = map(as_array, (found.mean, *found.interval()))
    if levels:
        panel.errorbar(steps, mean, [mean - lower, upper - mean], fmt="o", color=BLUE)
        panel.set_xticks(steps, levels, rotation=30, ha="right", parse_math=False)
    else:
        panel.fill_between(steps, lower, upper, color=BLUE, alpha=0.2, linewidth=0)
        panel.plot(steps, mean, color=BLUE)
        panel.axvline(float(centre[j]), color=GREY, linewidth=0.6, linestyle=":")
