"""What a column's name and numbers say of its role."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

from torchgpd.data.tables.numbers import is_number, is_number_or_gap
from torchgpd.data.tables.table import Table

_THING = (
    "source|run|case|sample|row|eval|evaluation|sim|simulation|job|exp|experiment|trial|iter|"
    "iteration|design|point|test|obs|seq|serial|record|line|doe|dp|task|lauf"
)
_COUNT = "id|idx|index|row|no|nr|num|number|counter|uid|pid|order"
_COUNTER = re.compile(rf"unnamed\d*|level0|({_THING})?({_COUNT})?|({_COUNT})({_THING})")
_CLOCK = re.compile(
    r".*(timestamp|unixtime|datetime)|elapsed|(created|started|finished|updated)(at)?|"
    r"(wall|wallclock|cpu|elapsed|run|solver?)(time|seconds|minutes|hours)(s|sec|min|h)?"
)
_TIME = re.compile(r"t|ts|.*(time|date|epoch|clock).*")
_OUTPUTS = re.compile(r"c[dlmfp][pvwiyxz]?|lift|drag|moment|ld|topxtr|botxtr")
_QUANTITY = re.compile(r"[\[($€]?[+-]?\d*[.,]?\d+\s?[^\d\s.,:/-]{0,8}")
_MOST_TESTED, _MOST_ROWS = 60, 2000


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", name).casefold()


def _whole_numbers(table: Table, column: int) -> list[int] | None:
    try:
        values = [float(row[column].lstrip("#")) for row in table.rows]
    except ValueError:
        return None
    return list(map(int, values)) if all(value.is_integer() for value in values) else None


def counts_the_rows(table: Table, column: int) -> bool:
    """Whatever its name, and in any order."""
    counts = sorted(_whole_numbers(table, column) or ())
    is_long = len(counts) >= 8 and not table.units[column]
    return (
        is_long and counts == [*range(counts[0], counts[0] + len(counts))] and 0 <= counts[0] < 10
    )


def has_numbers_in_text(table: Table, column: int) -> bool:
    """As in "12.5%" or "3.2 deg"."""
    cells = [row[column] for row in table.rows if row[column]]
    return bool(cells) and all(map(_QUANTITY.fullmatch, cells))


def bookkeeping(table: Table, column: int) -> str | None:
    """What the column is, if it only keeps track of the runs."""
    key, counts = _key(table.names[column]), _whole_numbers(table, column)
    if counts and _COUNTER.fullmatch(key) and table.units[column] in ("", "-"):
        # Tables that were joined count from the start again.
        rising = sum(b == a + 1 for a, b in itertools.pairwise(counts)) > len(counts) / 2
        is_named_so = not re.fullmatch("dp|test|point|line|exp|design", key)
        if rising or not key or (is_named_so and len(set(counts)) == len(counts)):
            return "row labels"
    if _CLOCK.fullmatch(key):
        return "a clock"
    if (
        _TIME.fullmatch(key)
        and counts
        and all(1e9 < abs(count) / 10 ** (3 * (count > 1e12)) < 4e9 for count in counts)
    ):
        return "a clock"
    return None


def label_columns(table: Table) -> list[int]:
    """The columns that name the rows or remark on them: text, counters and clocks."""

    def is_label(column: int) -> bool:
        is_text = not all(is_number_or_gap(row[column]) for row in table.rows)
        is_counter = _COUNTER.fullmatch(_key(table.names[column])) and _whole_numbers(table, column)
        return bool(is_text or is_counter or bookkeeping(table, column))

    return list(filter(is_label, range(len(table.names))))


def has_levels(table: Table, column: int, target: int) -> bool:
    """Whether most runs with a value have one of a few labels. Names and remarks are otherwise."""
    cells = [row[column] for row in table.rows if is_number(row[target])]
    labels = [text for text in cells if text]
    return len(labels) >= 0.8 * len(cells) and 2 <= len(set(labels)) <= len(labels) / 2


def likely_outputs(table: Table, inputs: list[int], target: int, sloped: set[int]) -> list[int]:
    """Those of the numeric ``inputs`` that earlier ones explain, or that are named as outputs.

    Less is needed of a column that stands after the target, where solvers write their outputs.
    """
    import numpy as np

    if len(inputs) < 2 or not set(inputs) - sloped:
        return []
    part = table.subset(range(0, len(table.rows), -(-len(table.rows) // _MOST_ROWS)))
    try:
        columns = {
            column: np.array(part.numbers(column, quietly=True)) for column in inputs[:_MOST_TESTED]
        }
    except ValueError:  # It is reported when the runs are read.
        return []
    found, causes = list[int](), [column for column in columns if column in sloped]
    for column, values in columns.items():
        if column in sloped:
            continue
        name, is_after = table.names[column], inputs[0] < target < column
        is_alike = all(_OUTPUTS.fullmatch(_key(table.names[c])) for c in (column, target))
        is_named = re.match(rf"(?i)({re.escape(table.names[target])}[\W_]|rms\b|residual)", name)
        varies = len(set(values)) > len(values) / 2
        explained = _explained(values, [columns[c] for c in causes]) if causes else 0
        is_output = is_named or explained > (0.8 if is_after or is_alike else 0.995)
        is_output = is_output or (is_after and varies and (is_alike or bool(sloped)))
        (found if is_output else causes).append(column)
    return found


def _explained(values: Any, causes: list) -> float:
    """The share of the variance that a plane or a quadratic predicts, with each run left out."""
    import numpy as np

    table = np.column_stack([values, *causes])
    table = table[np.isfinite(table).all(1)]
    if len(table) < 8 or not table[:, 0].std():
        return 0
    y, *x = ((table - table.mean(0)) / np.where(table.std(0) > 0, table.std(0), 1)).T
    products = (a * b for a, b in itertools.combinations_with_replacement(x, 2))
    best, terms = 0.0, [np.ones_like(y), *x]
    for basis in terms, [*terms, *itertools.islice(products, 100)]:
        if 2 * len(basis) <= len(y):
            axes, sizes, _ = np.linalg.svd(np.column_stack(basis), full_matrices=False)
            axes = axes[:, sizes > 1e-9 * sizes[0]]
            misses = (y - axes @ (axes.T @ y)) / (1 - (axes**2).sum(1)).clip(1e-9)
            best = max(best, 1 - (misses**2).mean())
    return best


def likely_codes(values: Sequence[float]) -> Iterator[tuple[float, list[int]]]:
    """Numbers such as -999 and 1e30 that lie far from all the others, each with its rows."""
    codes = {value for value in set(values) if abs(value) >= 99 and _is_code(value)}
    others = (
        [value for value in values if value not in codes and not math.isnan(value)] if codes else []
    )
    if len(others) < 3:
        return
    low, high = min(others), max(others)
    for code in sorted(codes):
        if max(low - code, code - high) > 10 * (high - low) or (code < 0 < low and -code > low):
            yield code, [row for row, value in enumerate(values) if value == code]


def _is_code(value: float) -> bool:
    digits = f"{abs(value):.12g}"
    return abs(value) >= 1e20 or bool(
        re.fullmatch(r"9{2,}(\.9+)?|999\.25|3276[78]|1000000+|1e\+\d+|9\.9+e\+\d+", digits)
    )
