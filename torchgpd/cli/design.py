"""``torchgpd design``: the inputs' ranges in, a first table of runs to make out."""

import math
import re
from typing import Any

import numpy as np
from scipy.stats import qmc

from torchgpd.cli import output

MAX_COUNT = 100_000  # Beyond it, nobody runs a design by hand.
_MAX_OPTIMISED = 500  # Each exchange reads all the points, and larger designs gain little from it.
_RANGE = re.compile(r"\s*(?::|\.\.)\s*")


def run(flags: dict[str, Any]) -> None:
    count = flags["count"]
    if not 1 <= count <= MAX_COUNT:
        raise ValueError(f"--count must be from 1 to the limit of {MAX_COUNT:,}.")
    ranges = _ranges(flags["bounds"])
    logs = set(flags["log"] or ())
    for name in sorted(logs):
        if name not in ranges:
            raise ValueError(f"--log names {name}, but the inputs are {', '.join(ranges)}.")
        if ranges[name][0] <= 0:
            raise ValueError(f"{name} cannot be spaced by factors, as its range is not positive.")

    free = [name for name, (lower, upper) in ranges.items() if lower < upper]
    if not free:
        raise ValueError("No input is free to change. Give their --bounds, as NAME=LOWER:UPPER.")
    is_optimised = 1 < count <= _MAX_OPTIMISED and len(free) > 1
    optimisation = "random-cd" if is_optimised else None
    sampler = qmc.LatinHypercube(len(free), optimization=optimisation, rng=flags["seed"] or 0)
    shares = dict(zip(free, sampler.random(count).T))

    columns: output.Columns = []
    for name, (lower, upper) in ranges.items():
        share = shares.get(name, np.zeros(count))
        if name in logs:
            values = lower * (upper / lower) ** share
        else:
            values = lower + (upper - lower) * share
        columns.append((name, values.clip(lower, upper)))
    output.show(output.as_csv([columns]))


def _ranges(bounds: list[str]) -> dict[str, tuple[float, float]]:
    """From ``NAME=LOWER:UPPER``, or ``NAME=VALUE`` for a fixed input."""
    ranges = {}
    for text in bounds:
        name, _, limits = (part.strip() for part in text.rpartition("="))
        try:
            ends = [float(end) for end in _RANGE.split(limits)]
        except ValueError:
            ends = []
        if not name or len(ends) not in (1, 2) or not math.isfinite(ends[-1] - ends[0]):
            raise ValueError(
                f"Write a bound as NAME=LOWER:UPPER, with finite numbers, not {text!r}."
            )
        if ends[0] > ends[-1]:
            raise ValueError(f"In {text.strip()!r}, the lower limit is above the upper.")
        if name in ranges:
            raise ValueError(f"--bounds names {name} twice.")
        ranges[name] = ends[0], ends[-1]
    return ranges
