"""Constraints and bounds from the command line. They are matched as text, and never evaluated."""

import math
import re
from collections.abc import Sequence

from torchgpd.tables import Table

Interval = tuple[float, float]
_RELATION = re.compile(r"\s*(<=|>=|==|=<|=>|≤|≥|<|>|=)\s*")
_RANGE = re.compile(r"\s*(?::|\.\.|,)\s*")


def _number(text: str) -> float | None:
    try:
        value = float(text.replace("\u2212", "-"))
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def constraints(table: Table, texts: Sequence[str]) -> dict[str, Interval]:
    """The limits on each column that is named, from such as ``cl >= 0.5`` and ``0 < cm < 1``."""
    found: dict[str, Interval] = {}
    for text in texts:
        parts = _RELATION.split(text.strip())
        terms, relations = parts[::2], parts[1::2]
        values = list(map(_number, terms))
        if values.count(None) != 1 or not (
            len(terms) == 2 or (len(terms) == 3 and values[1] is None)
        ):
            raise ValueError(
                f"Cannot read the constraint {text!r}. Compare one column with numbers, in quotes, "
                'as in "cl >= 0.5", "cm = 0" or "0.4 <= cl <= 0.6".'
            )
        place = values.index(None)
        name = table.names[table.require(terms[place])]
        lower, upper = found.get(name, (-math.inf, math.inf))
        for left, relation in enumerate(relations):
            number = values[left + 1] if left == place else values[left]
            assert number is not None
            rises, falls = (any(sign in relation for sign in signs) for signs in ("<≤", ">≥"))
            below, above = (rises, falls) if left == place else (falls, rises)
            lower = lower if below else max(lower, number)
            upper = upper if above else min(upper, number)
        if lower > upper:
            raise ValueError(f"No value of {name} can meet {text!r} and its other constraints.")
        found[name] = lower, upper
    return found


def bounds(table: Table, inputs: list[str], texts: Sequence[str]) -> dict[str, Interval]:
    """From ``mach=0.3:0.6``; ``mach=0.5``, which holds it fixed; or ``0:1``, for all not named."""
    found: dict[str, Interval] = {}
    others: dict[str, Interval] = {}
    for text in texts:
        name, _, ends = text.strip().rpartition("=")
        values = [value for end in _RANGE.split(ends) if (value := _number(end)) is not None]
        counts = (1, 2) if name else (2,)
        if (
            len(values) not in counts
            or len(values) != len(_RANGE.split(ends))
            or values[0] > values[-1]
        ):
            raise ValueError(
                f"Cannot read the bounds {text!r}. Write them as {inputs[0]}=LOWER:UPPER."
            )
        if not name:
            others = dict.fromkeys(inputs, (values[0], values[-1]))
        elif (name := table.names[table.require(name.strip())]) in inputs:
            found[name] = values[0], values[-1]
        else:
            raise ValueError(
                f"{name} is not among the inputs, {', '.join(inputs)}; limit an output with "
                "--subject-to."
            )
    return others | found
