"""What a column's name and numbers say of its role: a counter, a clock, a category or an output."""

import itertools
import math
import re
from typing import Any

from torchgpd.data.tables.numbers import is_number, is_number_or_missing
from torchgpd.data.tables.table import Table

_NOT_ALPHANUMERIC = re.compile(r"[\W_]")


def _key(table: Table, column: int) -> str:
    """The name's letters and digits in lower case, which the patterns for names match."""
    return _NOT_ALPHANUMERIC.sub("", table.names[column]).casefold()


# Counters and clocks

_MIN_COUNTED_ROWS = 8  # A few consecutive whole numbers may well be an input's levels.
_FIRST_COUNTS = range(10)  # A count of the runs starts near zero.
_UNIX_SECONDS = (1e9, 4e9)  # The years 2001 to 2096.
_UNIX_MILLISECONDS_FROM = 1e12  # The year 2001.

_RUN_WORD = (
    "source|run|case|sample|row|eval|evaluation|sim|simulation|job|exp|experiment|trial|iter|"
    "iteration|design|point|test|obs|seq|serial|record|line|doe|dp|task|lauf"
)
_NUMBER_WORD = "id|idx|index|row|no|nr|num|number|counter|uid|pid|order"
_COUNTER = re.compile(
    rf"""
      unnamed\d* | level0                   # As pandas names an index
    | ({_RUN_WORD})? ({_NUMBER_WORD})?      # run, id, eval_id, or no name
    | ({_NUMBER_WORD}) ({_RUN_WORD})        # id_case
    """,
    re.VERBOSE,
)
_COUNTER_OR_INPUT = ("dp", "test", "point", "line", "exp", "design")
_CLOCK = re.compile(
    r"""
      .*(timestamp|unixtime|datetime)
    | elapsed
    | (created|started|finished|updated) (at)?
    | (wall|wallclock|cpu|elapsed|run|solver?) (time|seconds|minutes|hours) (s|sec|min|h)?
    """,
    re.VERBOSE,
)
_CLOCK_OR_INPUT = re.compile(r"t|ts|.*(time|date|epoch|clock).*")


def _whole_numbers(table: Table, column: int) -> list[int]:
    """The column's values; empty unless all are whole numbers."""
    try:
        values = [float(row[column].lstrip("#")) for row in table.rows]
    except ValueError:
        return []
    if not all(value.is_integer() for value in values):
        return []
    return list(map(int, values))


def counts_the_rows(table: Table, column: int) -> bool:
    """Whether it holds consecutive whole numbers, in any order, whatever its name."""
    counts = sorted(_whole_numbers(table, column))
    if len(counts) < _MIN_COUNTED_ROWS or table.units[column]:
        return False
    first = counts[0]
    return first in _FIRST_COUNTS and counts == list(range(first, first + len(counts)))


def _is_counter(key: str, unit: str, values: list[int]) -> bool:
    if not values or not _COUNTER.fullmatch(key) or unit not in ("", "-"):
        return False
    # Not every step need be one, as tables that were joined count from the start again.
    steps_of_one = sum(after == before + 1 for before, after in itertools.pairwise(values))
    if not key or steps_of_one > len(values) / 2:
        return True
    return key not in _COUNTER_OR_INPUT and len(set(values)) == len(values)


def _is_unix_time(value: int) -> bool:
    seconds = value / 1000 if value > _UNIX_MILLISECONDS_FROM else value
    earliest, latest = _UNIX_SECONDS
    return earliest < abs(seconds) < latest


def bookkeeping_role(table: Table, column: int) -> str | None:
    """What the column is, if it only keeps track of the runs."""
    key = _key(table, column)
    values = _whole_numbers(table, column)
    if _is_counter(key, table.units[column], values):
        return "row labels"
    if _CLOCK.fullmatch(key):
        return "a clock"
    if _CLOCK_OR_INPUT.fullmatch(key) and values and all(map(_is_unix_time, values)):
        return "a clock"
    return None


def label_columns(table: Table) -> list[int]:
    """The columns that name the rows or remark on them: text, counters and clocks."""

    def is_label(column: int) -> bool:
        is_text = not all(is_number_or_missing(row[column]) for row in table.rows)
        is_counter = _COUNTER.fullmatch(_key(table, column)) and _whole_numbers(table, column)
        return bool(is_text or is_counter or bookkeeping_role(table, column))

    return list(filter(is_label, range(len(table.names))))


# Text

_MIN_LABELLED_SHARE = 0.8  # Most runs have a category; few have a remark.
_MAX_DISTINCT_SHARE = 0.8  # Text that repeats less than this is names or remarks.

_NUMBER_IN_TEXT = re.compile(r"[\[($€]?[+-]?\d*[.,]?\d+\s?[^\d\s.,:/-]{0,8}")  # $5, 12.5%, 3.2 deg


def has_numbers_in_text(table: Table, column: int) -> bool:
    """Whether each cell is a number with a sign or a unit beside it."""
    cells = [row[column] for row in table.rows if row[column]]
    return bool(cells) and all(map(_NUMBER_IN_TEXT.fullmatch, cells))


def is_category(table: Table, column: int, target: int) -> bool:
    """Whether most runs with a value have one of a few labels, unlike names and remarks."""
    cells = [row[column] for row in table.rows if is_number(row[target])]
    labels = [text for text in cells if text]
    if len(labels) < _MIN_LABELLED_SHARE * len(cells):
        return False
    return 2 <= len(set(labels)) <= len(labels) / 2


def has_repeated_labels(table: Table, column: int) -> bool:
    """A weaker test than :func:`is_category`."""
    labels = [row[column] for row in table.rows if row[column]]
    if len(labels) <= len(table.rows) / 2:
        return False
    return 1 < len(set(labels)) < _MAX_DISTINCT_SHARE * len(labels)


# Outputs among the inputs

_MAX_COLUMNS_TESTED = 60  # Each takes a regression, so this bounds the time.
_MAX_ROWS_TESTED = 2000  # Bounds the size of each regression.
_MAX_QUADRATIC_TERMS = 100  # Likewise.
_MIN_ROWS_TESTED = 8  # Fewer may be explained by chance.
_OUTPUT_R2 = 0.995  # Inputs may be correlated too, so on its own the fit must be nearly exact.
_SUSPECTED_OUTPUT_R2 = 0.8  # Enough where the column's place or name also suggests an output.
_RANK_TOLERANCE = 1e-9  # Relative; smaller singular values are rounding error.
_MIN_LEVERAGE_GAP = 1e-9  # Avoids dividing by zero at a run whose leverage is one.

_AERODYNAMIC_OUTPUT = re.compile(r"c[dlmfp][pvwiyxz]?|lift|drag|moment|ld|topxtr|botxtr")


def likely_outputs(
    table: Table, inputs: list[int], target: int, with_partials: set[int]
) -> list[int]:
    """Those of the numeric ``inputs`` that earlier ones explain, or that are named as outputs.

    Less is needed of a column that stands after the target, where solvers write their outputs.
    The inputs ``with_partials`` are beyond doubt.
    """
    import numpy as np

    if len(inputs) < 2 or with_partials.issuperset(inputs):
        return []
    stride = math.ceil(len(table.rows) / _MAX_ROWS_TESTED)
    sample = table.subset(range(0, len(table.rows), stride))
    tested = inputs[:_MAX_COLUMNS_TESTED]
    try:
        values = {column: np.array(sample.numbers(column, quietly=True)) for column in tested}
    except ValueError:  # It is reported when the runs are read.
        return []

    output_name = re.compile(rf"(?i){re.escape(table.names[target])}[\W_]|rms\b|residual")
    predictors = [values[column] for column in tested if column in with_partials]
    outputs = []
    for column in tested:
        if column in with_partials:
            continue
        follows_target = inputs[0] < target < column
        is_like_target = all(
            _AERODYNAMIC_OUTPUT.fullmatch(_key(table, c)) for c in (column, target)
        )
        is_continuous = len(set(values[column])) > len(sample.rows) / 2
        needed_r2 = _SUSPECTED_OUTPUT_R2 if follows_target or is_like_target else _OUTPUT_R2
        if (
            output_name.match(table.names[column])
            or _leave_one_out_r2(values[column], predictors) > needed_r2
            or (follows_target and is_continuous and (is_like_target or with_partials))
        ):
            outputs.append(column)
        else:
            predictors.append(values[column])
    return outputs


def _leave_one_out_r2(values: Any, predictors: list[Any]) -> float:
    """The share of the variance that a plane or a quadratic predicts. All are arrays ``(n,)``."""
    import numpy as np

    data = np.column_stack([values, *predictors])
    data = data[np.isfinite(data).all(1)]
    if not predictors or len(data) < _MIN_ROWS_TESTED or not data[:, 0].std():
        return 0
    scales = np.where(data.std(0) > 0, data.std(0), 1)
    y, *x = ((data - data.mean(0)) / scales).T
    linear = [np.ones_like(y), *x]
    pairs = itertools.islice(itertools.combinations_with_replacement(x, 2), _MAX_QUADRATIC_TERMS)
    quadratic = linear + [a * b for a, b in pairs]

    best = 0.0
    for terms in (linear, quadratic):
        if len(terms) > len(y) / 2:
            continue
        basis, singular_values, _ = np.linalg.svd(np.column_stack(terms), full_matrices=False)
        basis = basis[:, singular_values > _RANK_TOLERANCE * singular_values[0]]
        residuals = y - basis @ (basis.T @ y)
        leverages = (basis**2).sum(1)
        errors = residuals / (1 - leverages).clip(_MIN_LEVERAGE_GAP)
        best = max(best, 1 - (errors**2).mean())
    return best
