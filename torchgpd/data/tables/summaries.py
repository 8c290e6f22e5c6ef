"""Totals and other statistics, which spreadsheets put among the runs."""

import math
import re
import statistics
from collections.abc import Callable, Sequence

from torchgpd.data.tables.numbers import parse

Statistic = Callable[[Sequence[float]], float]
_TOTAL = r"(grand |sub-?)?totals?( .*)?|.* total|sum|summe|gesamt|somme|合計|合计"
_MEAN = r"(mean|average|avg)s?( .*)?|ave|overall|all|mittelwert|durchschnitt|moyenne|平均"
_STATISTICS: dict[str, tuple[Statistic, ...]] = {
    _TOTAL: (math.fsum,),
    _MEAN: (statistics.fmean, math.fsum),
    r"min|minimum": (min,),
    r"max|maximum": (max,),
    r"median|\d\d?%": (statistics.median,),
    r"std|st\.? ?dev|std\.? ?dev|sd|standard deviation": (statistics.stdev, statistics.pstdev),
    r"var|variance": (statistics.variance, statistics.pvariance),
    r"count|n": (len,),
}
_ANY = re.compile("|".join(_STATISTICS))
_FEWEST_FOR_CHANCE = 7  # With fewer runs, a design's last point may well be the sum of the others.


def _label(text: str) -> str:
    return text.rstrip(":.= ").lower()


def is_summary_label(text: str) -> bool:
    return bool(_ANY.fullmatch(_label(text)))


def _number(text: str) -> float:
    return next((found for mark in ".," if (found := parse(text, mark)) is not None), math.nan)


def _labelled(rows: list[list[str]]) -> dict[int, int]:
    """The rows with a statistic's name near either end, and its column."""
    places = (-1, 1, 0) if len(rows[0]) > 1 else (0,)
    found = {
        i: j
        for i, row in enumerate(rows)
        for j in places
        if (row[j][:1].isalpha() or row[j].endswith("%")) and is_summary_label(row[j])
    }
    # So many are the levels of a category.
    return found if len(found) <= 100 and len(found) < len(rows) - 1 else {}


def summary_rows(rows: list[list[str]], totals_alone: bool = False) -> tuple[list[int], list[int]]:
    """Those that are summaries, and those that only may be.

    A label alone is not enough, as a load case may be called "max". With ``totals_alone``, nor are
    the numbers: a point to predict at may well be the mean of the others.
    """
    labelled = _labelled(rows)
    runs = [i for i in range(len(rows)) if i not in labelled]
    sure: list[int] = []
    for i, j in labelled.items():
        label, start = _label(rows[i][j]), max(sure, default=-1)
        is_among_numbers = not math.isnan(_number(rows[runs[0]][j]))
        is_blank = all(math.isnan(_number(text)) for text in rows[i])
        is_last_total = i > runs[-1] and re.fullmatch(_TOTAL, label)
        tried = (
            []
            if totals_alone
            else next(v for k, v in _STATISTICS.items() if re.fullmatch(k, label))
        )
        groups = runs, [run for run in runs if start < run < i]
        matches = (_matches(rows, i, group, statistic) for group in groups for statistic in tried)
        if is_among_numbers or is_blank or is_last_total or any(matches):
            sure.append(i)
    if totals_alone:
        return sure, []
    trailing = [i for i in labelled if i > runs[-1]]
    if set(trailing) & set(sure):  # A block of statistics goes as a whole.
        return sorted({*sure, *trailing}), []
    doubtful = [i for i in trailing if re.fullmatch(_MEAN, _label(rows[i][labelled[i]]))]
    if len(runs) > _FEWEST_FOR_CHANCE and runs[-1] == len(rows) - 1:
        sure += runs[-1:] * _matches(rows, runs[-1], runs[:-1], math.fsum, least=2)
        doubtful += runs[-1:] * _matches(rows, runs[-1], runs[:-1], statistics.fmean, least=2)
    return sure, doubtful


def _matches(
    rows: list[list[str]], row: int, runs: list[int], statistic: Statistic, least: int = 1
) -> bool:
    """Whether the row has at ``least`` so many numbers, all of them that statistic of the runs."""
    count = 0
    for column, text in enumerate(rows[row]):
        if math.isnan(stated := _number(text)):
            continue
        values = [value for run in runs if not math.isnan(value := _number(rows[run][column]))]
        decimals = text.replace(",", ".").partition(".")[2]
        rounding = 10.0 ** -len(decimals) if decimals.isdigit() else 0
        if len(values) < 2 or not math.isclose(
            stated, statistic(values), rel_tol=2e-3, abs_tol=rounding
        ):
            return False
        count += stated != 0
    return count >= least
