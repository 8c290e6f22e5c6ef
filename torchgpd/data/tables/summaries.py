"""Totals and other statistics, which spreadsheets put among the runs."""

import math
import re
import statistics
from collections.abc import Callable, Sequence

from torchgpd.data.tables.numbers import parse

Statistic = Callable[[Sequence[float]], float]

_MAX_SUMMARY_ROWS = 100  # More rows with a statistic's name are the levels of a category.
_MIN_RUNS_SUMMARISED = 7  # With fewer, a design's last point may well be the sum of the others.
_SUMMARY_TOLERANCE = 2e-3  # Relative, as a summary may be written to a few digits.

_TOTAL = re.compile(r"(grand |sub-?)?totals?( .*)?|.* total|sum|summe|gesamt|somme|合計|合计")
_MEAN = re.compile(
    r"(mean|average|avg)s?( .*)?|ave|overall|all|mittelwert|durchschnitt|moyenne|平均"
)
_DEVIATION = re.compile(r"std|st\.? ?dev|std\.? ?dev|sd|standard deviation")
# What each label may stand for.
_STATISTICS: dict[re.Pattern[str], tuple[Statistic, ...]] = {
    _TOTAL: (math.fsum,),
    _MEAN: (statistics.fmean, math.fsum),
    re.compile(r"min|minimum"): (min,),
    re.compile(r"max|maximum"): (max,),
    re.compile(r"median|\d\d?%"): (statistics.median,),
    _DEVIATION: (statistics.stdev, statistics.pstdev),
    re.compile(r"var|variance"): (statistics.variance, statistics.pvariance),
    re.compile(r"count|n"): (len,),
}
_SUMMARY_LABEL = re.compile("|".join(label.pattern for label in _STATISTICS))


def summary_rows(rows: list[list[str]], compare_numbers: bool) -> tuple[list[int], list[int]]:
    """The rows that are summaries, and those that only may be.

    A label alone is not enough, as a load case may be called "max": the row's place or its numbers
    must bear it out. Do not ``compare_numbers`` among points to predict at, as one may well be
    the mean of the others.
    """
    label_columns = _label_columns(rows)
    labels = {row: _label_key(rows[row][column]) for row, column in label_columns.items()}
    runs = [row for row in range(len(rows)) if row not in labels]
    summaries: list[int] = []
    for row, label in labels.items():
        column_holds_numbers = not math.isnan(_number(rows[runs[0]][label_columns[row]]))
        is_blank = all(math.isnan(_number(cell)) for cell in rows[row])
        is_final_total = row > runs[-1] and _TOTAL.fullmatch(label)
        if column_holds_numbers or is_blank or is_final_total:
            summaries.append(row)
        elif compare_numbers:
            previous = max(summaries, default=-1)
            section = [run for run in runs if previous < run < row]  # What a subtotal covers.
            if any(_bears_out(label, rows, row, group) for group in (runs, section)):
                summaries.append(row)
    if not compare_numbers:
        return summaries, []

    trailing = [row for row in labels if row > runs[-1]]
    if set(trailing) & set(summaries):  # A block of statistics goes as a whole.
        return sorted({*summaries, *trailing}), []
    doubtful = [row for row in trailing if _MEAN.fullmatch(labels[row])]

    # A last row with no label needs two numbers that agree, as one may do so by chance.
    *others, last = runs
    if len(others) >= _MIN_RUNS_SUMMARISED and last == len(rows) - 1:
        if _is_statistic(math.fsum, rows, last, others, min_numbers=2):
            summaries.append(last)
        # A run that failed at the centre of the box has the mean of each input.
        has_failed = any(
            math.isnan(_number(own)) and not math.isnan(_number(other))
            for own, other in zip(rows[last][1:], rows[others[0]][1:])
        )
        if not has_failed and _is_statistic(statistics.fmean, rows, last, others, min_numbers=2):
            doubtful.append(last)
    return summaries, doubtful


def _label_key(cell: str) -> str:
    return cell.rstrip(":.= ").lower()


def is_summary_label(cell: str) -> bool:
    return bool(_SUMMARY_LABEL.fullmatch(_label_key(cell)))


def _number(cell: str) -> float:
    """With either decimal mark; NaN for anything else."""
    for mark in ".,":
        value = parse(cell, mark)
        if value is not None:
            return value
    return math.nan


def _label_columns(rows: list[list[str]]) -> dict[int, int]:
    """For each row with a statistic's name near either end, the column of that name."""
    columns = (0, 1, -1) if len(rows[0]) > 1 else (0,)
    found = {}
    for row, cells in enumerate(rows):
        for column in columns:
            cell = cells[column]
            if (cell[:1].isalpha() or cell.endswith("%")) and is_summary_label(cell):
                found[row] = column
                break
    is_category = len(found) > _MAX_SUMMARY_ROWS or len(rows) - len(found) < 2
    return {} if is_category else found


def _bears_out(label: str, rows: list[list[str]], row: int, runs: list[int]) -> bool:
    """Whether the row's numbers are what its label says of the ``runs``."""
    pattern = next(pattern for pattern in _STATISTICS if pattern.fullmatch(label))
    return any(_is_statistic(statistic, rows, row, runs) for statistic in _STATISTICS[pattern])


def _is_statistic(
    statistic: Statistic, rows: list[list[str]], row: int, runs: list[int], min_numbers: int = 1
) -> bool:
    """Whether all the row's numbers are that statistic of the ``runs``. Zeros are not counted."""
    count = 0
    for column, cell in enumerate(rows[row]):
        stated = _number(cell)
        if math.isnan(stated):
            continue
        values = [_number(rows[run][column]) for run in runs]
        values = [value for value in values if not math.isnan(value)]
        if len(values) < 2:
            return False
        _, _, decimals = cell.replace(",", ".").partition(".")
        rounding = 10.0 ** -len(decimals) if decimals.isdigit() else 0
        if not math.isclose(
            stated, statistic(values), rel_tol=_SUMMARY_TOLERANCE, abs_tol=rounding
        ):
            return False
        if stated != 0:
            count += 1
    return count >= min_numbers
