"""The numbers of a table's runs, once its columns' roles are known."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any

from torchgpd.data.tables.clues import likely_codes
from torchgpd.data.tables.names import is_their_quotient, units_differ
from torchgpd.data.tables.partials import partial_name
from torchgpd.data.tables.table import Table
from torchgpd.data.tables.text import name_lines, note

_ERROR_WORDS = "err", "error", "std", "sd", "sigma", "stderr", "stdev", "stddev", "uncertainty"
Matrix = list[list[Any]]  # Columns of numbers, or of a category's labels.


def error_column(table: Table, name: str) -> int | None:
    spellings = [f"{name}_{word}" for word in _ERROR_WORDS] + [f"{w}_{name}" for w in _ERROR_WORDS]
    found = sorted({column for column in map(table.find, spellings) if column is not None})
    if len(found) > 1:
        names = " and ".join(repr(table.names[column]) for column in found)
        raise ValueError(f"{table.path}: {names} could each be the error bars; --ignore one.")
    return found[0] if found else None


@dataclass
class Runs:
    """Columns of ``n`` numbers: ``d`` in ``x``, and ``1 + d`` in ``y`` and ``errors``.

    Those two have the value's first, then each partial's, with None for what the table lacks.

    >>> Runs(x=[[0.3, 0.5]], y=[[0.01, 0.04], None], errors=[None, None]).y[0]
    [0.01, 0.04]
    """

    x: Matrix
    y: list[list[float] | None] = field(default_factory=list)
    errors: list[list[float] | None] = field(default_factory=list)


def read_points(
    table: Table,
    inputs: list[str],
    categories: Collection[str] = (),
    units: dict[str, str] | None = None,
) -> Matrix:
    """The numbers of each of the ``inputs``, a list for each; for ``categories``, the labels.

    A column that is not in the ``units`` given for its name draws a warning.
    """
    columns = [table.require(name) for name in inputs]
    if len(set(columns)) < len(columns):
        raise ValueError(f"{table.path}: two of the inputs {', '.join(inputs)} are one column.")
    for name, column in zip(inputs, columns):
        _check_unit(table, column, (units or {}).get(name, ""))
    return [
        table.labels(column) if name in categories else table.numbers(column, required=True)
        for name, column in zip(inputs, columns)
    ]


def _check_unit(table: Table, column: int, unit: str) -> None:
    if units_differ(table.units[column], unit):
        stated = f"{table.names[column]} is in {table.units[column]}, where {unit} is expected"
        note(f"{table.path}: {stated}. Nothing is converted.")


@dataclass(frozen=True)
class Roles:
    """Which columns of a table are which, by name. ``passed_over`` says what is unused, and why.

    Attributes:
        partials: For each input, the column of the target's partial in it, or None.
        units: Of the inputs and the target, where the table states them.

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

    def read(self, table: Table) -> Runs:
        """The numbers of any table with these columns."""
        table = table.without(self.ignore)
        runs = Runs(read_points(table, self.inputs, self.categories, self.units))
        for name, values in zip(self.inputs, runs.x):
            if name not in self.categories:
                _warn_of_codes(table, table.require(name), values)
        target = table.require(self.target)
        _check_unit(table, target, self.units.get(self.target, ""))
        partials = (self._partial(table, *pair) for pair in zip_longest(self.inputs, self.partials))
        failed = table.coded_rows(target)
        for column in target, *partials:
            if column is None:
                runs.y.append(None)
                runs.errors.append(None)
                continue
            values = table.numbers(column)
            for row in failed:  # What a failed run left in its partials is junk.
                values[row] = math.nan
            _warn_of_codes(table, column, values)
            named = table.find(self.errors) if self.errors and column == target else None
            runs.y.append(values)
            runs.errors.append(_error_bars(table, column, values, named))
        return runs

    def _partial(self, table: Table, of: str, name: str | None) -> int | None:
        """Another table may spell it in the plain way."""
        spellings = (name, partial_name(self.target, of)) if name else ()
        column = next((found for found in map(table.find, spellings) if found is not None), None)
        above, below = self.units.get(self.target, ""), self.units.get(of, "")
        if column is not None and not is_their_quotient(table.units[column], above, below):
            note(
                f"{table.path}: {table.names[column]} is in {table.units[column]}, but "
                f"{self.target} is in {above or 'no unit'} and {of} in {below or 'none'}. Nothing "
                "is converted: correct it, or leave it out with --ignore."
            )
        return column


def _error_bars(
    table: Table, of: int, values: list[float], named: int | None
) -> list[float] | None:
    column = error_column(table, table.names[of]) if named is None else named
    if column is None:
        return None
    _check_unit(table, column, table.units[of] or ("1" if table.units[column] == "%" else ""))
    bars = table.numbers(column)
    for row, (bar, value) in enumerate(zip(bars, values)):
        if not math.isnan(value) and not bar >= 0:
            raise ValueError(
                f"{table.place(row, column)}: an error bar cannot be negative or empty."
            )
    return [math.nan if bar < 0 else bar for bar in bars]


def _warn_of_codes(table: Table, column: int, values: list[float]) -> None:
    for code, rows in likely_codes(values):
        lines = name_lines([table.lines[row] for row in rows])
        note(
            f"{table.path}, {lines}: {table.names[column]} is {code:g}, which looks like the code "
            f"of a failed run but is taken as a number. If it is a code, pass --missing {code:g}."
        )
