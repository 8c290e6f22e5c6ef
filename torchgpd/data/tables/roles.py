"""The roles of a table's columns, and the numbers of its runs once those are known."""

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any

from torchgpd.data.tables.names import is_unit_of_partial, units_differ
from torchgpd.data.tables.role_partials import partial_name
from torchgpd.data.tables.table import Table
from torchgpd.data.tables.text import name_lines, warn

Columns = list[list[Any]]  # Each of numbers, or of a category's labels.


@dataclass
class Runs:
    """Columns of ``n`` numbers: ``d`` in ``x``, and ``1 + d`` in ``y`` and ``errors``.

    Those two have the value's first, then each partial's, with None for what the table lacks.
    ``second_partials`` are by the places of their two inputs.

    >>> Runs(x=[[0.3, 0.5]], y=[[0.01, 0.04], None], errors=[None, None]).y[0]
    [0.01, 0.04]
    """

    x: Columns
    y: list[list[float] | None] = field(default_factory=list)
    errors: list[list[float] | None] = field(default_factory=list)
    second_partials: dict[tuple[int, int], list[float]] = field(default_factory=dict)


@dataclass(frozen=True)
class Roles:
    """Which columns of a table are which, by name.

    Attributes:
        errors: The column of the target's error bars, if the user named one.
        passed_over: Each column that is unused, and why.
        partials: For each input, the column of the target's partial in it, or None.
        units: Of the inputs and the target, where the table states them.
        has_target: False if the table has the target's partials, but no column for its values.
        second_partials: The columns of the target's second derivatives, by their inputs' places.

    >>> _ = Path("runs.csv").write_text("mach,cd\\n0.3,0.01\\n0.5,0.04")
    >>> table = read_table(Path("runs.csv"))
    >>> find_roles(table, "cd").read(table).x
    [[0.3, 0.5]]
    """

    target: str
    inputs: list[str]
    errors: str | None
    ignore: Sequence[str]
    passed_over: list[str]
    categories: Sequence[str] = ()
    partials: Sequence[str | None] = ()
    units: dict[str, str] = field(default_factory=dict)
    has_target: bool = True
    second_partials: dict[tuple[int, int], str] = field(default_factory=dict)

    def read(self, table: Table) -> Runs:
        """The numbers of any table with these columns."""
        table = table.without(self.ignore)
        if not self.has_target and table.find(self.target) is None:
            table = table.with_empty(self.target)
        runs = Runs(read_points(table, self.inputs, self.categories, self.units))
        for name, values in zip(self.inputs, runs.x):
            if name not in self.categories:
                _warn_of_failure_codes(table, table.require(name), values)
        target = table.require(self.target)
        _check_unit(table, target, self.units.get(self.target, ""))
        failed_rows = table.coded_rows(target)
        partials = [
            self._find_partial(table, input_name, name)
            for input_name, name in zip_longest(self.inputs, self.partials)
        ]
        for column in [target, *partials]:
            if column is None:
                runs.y.append(None)
                runs.errors.append(None)
                continue
            values = _observed(table, column, failed_rows)
            runs.y.append(values)
            runs.errors.append(self._read_error_bars(table, column, values, column == target))
        for places, name in self.second_partials.items():
            column = table.find(name)
            if column is not None:
                runs.second_partials[places] = _observed(table, column, failed_rows)
        return runs

    def _find_partial(self, table: Table, input_name: str, name: str | None) -> int | None:
        if not name:
            return None
        column = table.find(name)
        if column is None:  # Another table may spell it in the plain way.
            column = table.find(partial_name(self.target, input_name))
        if column is None:
            return None
        target_unit = self.units.get(self.target, "")
        input_unit = self.units.get(input_name, "")
        if not is_unit_of_partial(table.units[column], target_unit, input_unit):
            warn(
                f"{table.path}: {table.names[column]} is in {table.units[column]}, but "
                f"{self.target} is in {target_unit or 'no unit'} and {input_name} in "
                f"{input_unit or 'none'}. Nothing is converted: correct it, or leave it out with "
                "--ignore."
            )
        return column

    def _read_error_bars(
        self, table: Table, column: int, values: list[float], is_target: bool
    ) -> list[float] | None:
        """Those of the ``values`` in this ``column``, if the table has any."""
        bar_column = table.find(self.errors) if is_target and self.errors else None
        if bar_column is None:
            bar_column = find_error_bars(table, table.names[column])
        if bar_column is None:
            return None
        unit = table.units[column]
        if not unit and table.units[bar_column] == "%":  # They would be relative.
            unit = "1"
        _check_unit(table, bar_column, unit)
        bars = table.numbers(bar_column)
        for row, (bar, value) in enumerate(zip(bars, values)):
            if not math.isnan(value) and (math.isnan(bar) or bar < 0):
                place = table.place(row, bar_column)
                raise ValueError(f"{place}: an error bar cannot be negative or empty.")
        return [math.nan if bar < 0 else bar for bar in bars]


def _observed(table: Table, column: int, failed_rows: list[int]) -> list[float]:
    values = table.numbers(column)
    for row in failed_rows:  # What a failed run left in its derivatives is junk.
        values[row] = math.nan
    _warn_of_failure_codes(table, column, values)
    return values


def read_points(
    table: Table,
    inputs: list[str],
    categories: Collection[str] = (),
    units: dict[str, str] | None = None,
) -> Columns:
    """The numbers of each of the ``inputs``, a list for each; for ``categories``, the labels.

    A column that is not in the ``units`` given for its name draws a warning.
    """
    columns = [table.require(name) for name in inputs]
    if len(set(columns)) < len(columns):
        raise ValueError(f"{table.path}: two of the inputs {', '.join(inputs)} are one column.")
    units = units or {}
    for name, column in zip(inputs, columns):
        _check_unit(table, column, units.get(name, ""))
    return [
        table.labels(column) if name in categories else table.numbers(column, required=True)
        for name, column in zip(inputs, columns)
    ]


def _check_unit(table: Table, column: int, expected: str) -> None:
    if units_differ(table.units[column], expected):
        stated = f"{table.names[column]} is in {table.units[column]}, where {expected} is expected"
        warn(f"{table.path}: {stated}. Nothing is converted.")


_ERROR_WORDS = ("err", "error", "std", "sd", "sigma", "stderr", "stdev", "stddev", "uncertainty")


def find_error_bars(table: Table, name: str) -> int | None:
    """The column named as the error bars of ``name``, such as ``cd_err`` or ``sigma_cd``."""
    spellings = [f"{name}_{word}" for word in _ERROR_WORDS]
    spellings += [f"{word}_{name}" for word in _ERROR_WORDS]
    columns = sorted({column for column in map(table.find, spellings) if column is not None})
    if len(columns) > 1:
        names = " and ".join(repr(table.names[column]) for column in columns)
        raise ValueError(f"{table.path}: {names} could each be the error bars; --ignore one.")
    return columns[0] if columns else None


# Codes that mark a failed run, but that the user has not declared

_SMALLEST_CODE = 99  # In size; the least that the pattern below matches.
_HUGE = 1e20  # Any number so large may be a code, whatever its digits.
_MIN_ORDINARY_VALUES = 3  # Fewer give no idea of the column's range.
_OUTLYING_RANGES = 10  # A code lies this many times the others' range beyond them.

_CODE_DIGITS = re.compile(
    r"""
      9{2,}(\.9+)? | 9\.9+e\+\d+    # Nines
    | 1000000+ | 1e\+\d+            # A large power of ten
    | 999\.25                       # The null value of well logs
    | 3276[78]                      # The ends of a 16-bit integer
    """,
    re.VERBOSE,
)


def _is_like_a_code(value: float) -> bool:
    size = abs(value)
    if size >= _HUGE:
        return True
    return size >= _SMALLEST_CODE and bool(_CODE_DIGITS.fullmatch(f"{size:.12g}"))


def _likely_failure_codes(values: list[float]) -> list[float]:
    """Numbers such as -999 and 1e30 that lie far from all the others."""
    candidates = set(filter(_is_like_a_code, set(values)))
    if not candidates:
        return []
    ordinary = [value for value in values if value not in candidates and not math.isnan(value)]
    if len(ordinary) < _MIN_ORDINARY_VALUES:
        return []
    low = min(ordinary)
    high = max(ordinary)
    codes = []
    for code in sorted(candidates):
        is_far = max(low - code, code - high) > _OUTLYING_RANGES * (high - low)
        is_negative_among_positive = 0 < low < -code
        if is_far or is_negative_among_positive:
            codes.append(code)
    return codes


def _warn_of_failure_codes(table: Table, column: int, values: list[float]) -> None:
    for code in _likely_failure_codes(values):
        lines = name_lines([line for line, value in zip(table.lines, values) if value == code])
        warn(
            f"{table.path}, {lines}: {table.names[column]} is {code:g}, which looks like the code "
            f"of a failed run but is taken as a number. If it is a code, pass --missing {code:g}."
        )
