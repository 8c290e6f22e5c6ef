"""``torchgpd propagate``: a saved model and its inputs' distributions in, its outputs' out."""

import io
import math
from pathlib import Path
from typing import Any

from torchgpd.analysis import Estimate, Propagation, propagate
from torchgpd.cli import output
from torchgpd.cli.config import usable_device
from torchgpd.cli.distributions import parse_inputs
from torchgpd.models import load_model
from torchgpd.storage import FILE_NAME, write_atomically
from torchgpd.tables import check_keys, csv_text, printable

_FILE_NAMES = ("propagation.csv", "propagation.png")
_HEADER = ("output", "statistic", "input", "estimate", "std", "lower", "upper")
_QUANTILES = (0.05, 0.5, 0.95)
_INCHES_FOR_AN_OUTPUT = (13.0, 4.0)  # The width and height of its row of panels.
_DOTS_PER_INCH = 110  # As in the figure of a fit.

Limits = dict[str, Any]  # One output's "above" and "below", if given.


def run(flags: dict[str, Any]) -> None:
    source = Path(flags["model"])
    folder = Path(flags["out"])
    output.check_folder(folder, _FILE_NAMES, [source, source / FILE_NAME])
    model = load_model(source, usable_device(flags["device"] or "cpu"))
    schema = model.schema
    inputs = parse_inputs(flags["input"], schema.inputs, schema.categories, schema.dates)
    models = model.by_output()
    targets = list(dict.fromkeys(flags["target"] or models))
    check_keys(dict.fromkeys(targets), models, "--target")
    limits = _limits(flags, targets)

    results = {}
    rows = []
    lines = []
    for target in targets:
        result = results[target] = propagate(models[target], inputs, seed=flags["seed"] or 0)
        statistics = _statistics(result, flags["quantiles"] or _QUANTILES, limits[target])
        rows += _rows(target, statistics, result)
        lines += [result.report(statistics), "", repr(result.sensitivity()), ""]

    if output.is_first_rank():
        contents = [csv_text(_HEADER, rows).encode(), _figure(results, limits)]
        write_atomically({folder / name: data for name, data in zip(_FILE_NAMES, contents)})
        lines.append(printable(f"Wrote {', '.join(_FILE_NAMES)} to {folder}"))
        output.show("".join(f"{line}\n" for line in lines))


def _limits(flags: dict[str, Any], targets: list[str]) -> dict[str, Limits]:
    """By output. A number without a name is for every one."""
    limits: dict[str, Limits] = {target: {} for target in targets}
    for side in ("above", "below"):
        for word in flags[side] or ():
            name, _, number = (part.strip() for part in word.rpartition("="))
            named = [name] if name else targets
            check_keys(dict.fromkeys(named), targets, f"--{side}")
            for target in named:
                if side in limits[target]:
                    raise ValueError(f"--{side} gives {target} two limits.")
                limits[target][side] = _limit(number, side)
    return limits


def _limit(text: str, side: str) -> float:
    try:
        limit = float(text)
    except ValueError:
        limit = math.nan
    if not math.isfinite(limit):
        raise ValueError(f"--{side} takes a number, or OUTPUT=NUMBER; got {text!r}.")
    return limit


def _statistics(result: Propagation, probabilities: Any, limits: Limits) -> dict[str, Estimate]:
    statistics = {"mean": result.mean, "standard deviation": result.std}
    for probability, estimate in zip(probabilities, result.quantile(probabilities)):
        statistics[f"{100 * probability:.10g}% quantile"] = estimate
    if limits:
        event = " and ".join(f"{side} {limit:.15g}" for side, limit in limits.items())
        statistics[f"probability {event}"] = result.probability(**limits)
    return statistics


def _rows(target: str, statistics: dict[str, Estimate], result: Propagation) -> list[list[Any]]:
    indices = result.sensitivity()
    entries = [(name, "", estimate) for name, estimate in statistics.items()]
    for name, alone, total in zip(
        indices.inputs, indices.first_order_estimates, indices.total_estimates
    ):
        entries += [("first-order index", name, alone), ("total index", name, total)]
    return [
        [target, statistic, name, float(estimate), estimate.std, *estimate.interval()]
        for statistic, name, estimate in entries
    ]


def _figure(results: dict[str, Propagation], limits: dict[str, Limits]) -> bytes:
    """A PNG, with a row of panels for each output."""
    from matplotlib.figure import Figure

    width, height = _INCHES_FOR_AN_OUTPUT
    figure = Figure((width, height * len(results)), layout="constrained")
    for canvas, target in zip(figure.subfigures(len(results), squeeze=False).flat, results):
        results[target].plot(canvas=canvas, **limits[target])
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=_DOTS_PER_INCH)
    return image.getvalue()
