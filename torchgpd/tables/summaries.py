"""Totals and other statistics, which spreadsheets put among the runs."""

import math
import re
import statistics
from collections.abc import Callable, Sequence

from torchgpd.tables.numbers import parse

_TOTAL = re.compile(r"(?i)(grand |sub-?)?totals?( .*)?|.* total|sum|summe|gesamt|somme|σ|合計|合计")
_STATISTICS: dict[str, Callable[[Sequence[float]], float]] = {
    r"mean|average|avg|ave|mittelwert|moyenne|平均": statistics.fmean,
    r"min|minimum": min,
    r"max|maximum": max,
    r"median|50%": statistics.median,
    r"std|st\.? ?dev|std\.? ?dev|sd|standard deviation": statistics.stdev,
    r"var|variance": statistics.variance,
    r"count|n": len,
}
_ANY = re.compile("|".join([_TOTAL.pattern, *_STATISTICS]))


def _label(text: str) -> str:
    return text.rstrip(":.= ").lower()


def is_summary_label(text: str) -> bool:
    return bool(_ANY.fullmatch(_label(text)))


def _number(text: str) -> float:
    return next((found for mark in ".," if (found := parse(text, mark)) is not None), math.nan)


def summary_rows(rows: list[list[str]]) -> list[int]:
    """A label alone is not enough, as a load case may be called "max" and a method "sum"."""
    labels = [
        (i, j)
        for i, row in enumerate(rows)
        for j in (0, 1, -1)[: len(row)]
        if row[j][:1].isalpha() and is_summary_label(row[j])
    ]
    if len(labels) > max(100, len(rows) / 4) or len(rows) < 3:
        return []
    labelled = {i for i, _ in labels}
    runs = [i for i in range(len(rows)) if i not in labelled]
    found: list[int] = []
    for i, j in dict(labels).items() if runs else ():
        label, start = _label(rows[i][j]), max(found, default=-1)
        statistic = next(
            (f for name, f in _STATISTICS.items() if re.fullmatch(name, label)), math.fsum
        )
        groups = runs, [run for run in runs if start < run < i]
        among_numbers = not math.isnan(_number(rows[runs[0]][j]))
        is_last_total = i > runs[-1] and _TOTAL.fullmatch(label)
        if (
            among_numbers
            or is_last_total
            or any(_matches(rows, i, own, statistic) for own in groups)
        ):
            found.append(i)
    if (
        len(runs) > 4
        and runs[-1] == len(rows) - 1
        and _matches(rows, runs[-1], runs[:-1], math.fsum, 2)
    ):
        found.append(runs[-1])
    return found


def _matches(
    rows: list[list[str]], row: int, runs: list[int], statistic: Callable, least: int = 1
) -> bool:
    """Whether the row has at ``least`` so many numbers, all of them that statistic of the runs."""
    count = 0
    for column, text in enumerate(rows[row]):
        if math.isnan(stated := _number(text)):
            continue
        values = [value for run in runs if not math.isnan(value := _number(rows[run][column]))]
        decimals = len(re.split(r"[eE]", text.replace(",", ".").partition(".")[2])[0])
        rounding = 10.0**-decimals * (decimals > 0 and "e" not in text.lower())
        if len(values) < 2 or not math.isclose(
            stated, statistic(values), rel_tol=5e-3, abs_tol=rounding
        ):
            return False
        count += stated != 0
    return count >= least
