"""A table's cells, found by name and read as numbers."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from torchgpd.data.tables import numbers
from torchgpd.data.tables.cells import UncalculatedCell
from torchgpd.data.tables.names import heading_key, name_key, split_unit
from torchgpd.data.tables.text import name_lines, suggestion, warn

_ROWS_SEARCHED_FOR_MARK = 300  # Bounds the search of other columns for a decimal mark.
_MAX_QUOTED_LENGTH = 40  # Of a cell in a message, to keep that short.
_ORDINARY_INPUTS = (0, -1)  # An input may well take these, even where they are codes of failure.

_ACCOUNTING_NEGATIVE = re.compile(r"\([\d.,]+\)|[\d.,]+-")  # (32.8) or 32.8-
_SEPARATORS = re.compile(r"[\s_/]")
# Keys by which to look up a name, strictest first: as it is, in any spacing, and in any case too.
_NAME_KEYS: tuple[Callable[[str], str], ...] = (
    str,
    lambda name: _SEPARATORS.sub("", name),
    name_key,
)


@dataclass
class Table:
    """Named columns, whose cells are text until they are asked for as numbers.

    Attributes:
        lines: Each row's line number in the file.
        decimal: The decimal mark, if the user named one.
        units: Each column's, or ``""``.
        missing: Codes that stand for no value.
        guessed_encoding: If the names may be garbled, the encoding that they were read in.
        first_row: For a part of a longer table, the rows before it.
        vectors: For each column of vectors in the file, the names of its entries' columns.

    >>> _ = Path("runs.csv").write_text("Mach;cd\\n0,3;0,01\\n0,5;0,04")
    >>> table = read_table(Path("runs.csv"))
    >>> table.numbers(table.require("mach"))
    [0.3, 0.5]
    """

    path: Path
    names: list[str]
    rows: list[list[str]]
    lines: list[int]
    delimiter: str
    decimal: str | None
    units: list[str] = field(default_factory=list)
    missing: tuple[str, ...] = ()
    guessed_encoding: str | None = None
    first_row: int = 0
    # The decimal mark of each column whose cells have shown one. A table's parts share them.
    marks: dict[str, str] = field(default_factory=dict, repr=False)
    vectors: dict[str, list[str]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.units = self.units or [""] * len(self.names)

    @cached_property
    def _indexes(self) -> list[dict[str, list[int]]]:
        """For each of ``_NAME_KEYS``, the columns by that key."""
        indexes = []
        for key in _NAME_KEYS:
            index: dict[str, list[int]] = {}
            for column, name in enumerate(self.names):
                index.setdefault(key(name), []).append(column)
            indexes.append(index)
        return indexes

    def find(self, name: str) -> int | None:
        """The column of this name; failing that, in another case or spacing, or without a unit."""
        without_unit, _ = split_unit(name)
        for spelling in (name, without_unit):
            for key, index in zip(_NAME_KEYS, self._indexes):
                columns = index.get(key(spelling), [])
                if len(columns) > 1:
                    listed = " and ".join(f"{c + 1} ({self.names[c]!r})" for c in columns)
                    raise ValueError(f"{self.path}: columns {listed} could each be {name!r}.")
                if columns:
                    return columns[0]
        return None

    def require(self, name: str) -> int:
        """As :meth:`find`, but it is an error if there is no such column."""
        column = self.find(name)
        if column is not None:
            return column
        entries = self.with_entries([name])
        if entries != [name]:
            raise ValueError(
                f"{self.path}: {name} is a vector. Name one of {', '.join(entries)}; "
                "fit --auto can take them all."
            )
        hint = suggestion(name, self.names)
        if self.guessed_encoding:
            hint += (
                f" The file was read as {self.guessed_encoding}; name its encoding with --encoding."
            )
        raise ValueError(f"{self.path} has no column {name!r}. {hint}")

    def with_entries(self, names: Sequence[str]) -> list[str]:
        """The names, with each vector's replaced by those of its entries."""
        by_key = {name_key(name): entries for name, entries in self.vectors.items()}
        return [entry for name in names for entry in by_key.get(heading_key(name), [name])]

    def place(self, row: int, column: int) -> str:
        """Where a cell is, for a message."""
        line = f"line {self.lines[row]} (row {self.first_row + row + 1})"
        return f"{self.path}, {line}, column {self.names[column]!r}"

    def subset(self, rows: Sequence[int]) -> "Table":
        """The table with only these rows."""
        return replace(self, rows=[self.rows[i] for i in rows], lines=[self.lines[i] for i in rows])

    def without(self, names: Sequence[str]) -> "Table":
        """The table without these columns. It need not have them."""
        if not names:
            return self
        dropped = set(map(self.find, self.with_entries(names)))
        columns = [column for column in range(len(self.names)) if column not in dropped]

        def select(row: list[str]) -> list[str]:
            return [row[column] for column in columns]

        rows = list(map(select, self.rows))
        return replace(self, names=select(self.names), units=select(self.units), rows=rows)

    def with_empty(self, name: str) -> "Table":
        """The table with one more column, whose cells are empty."""
        rows = [[*row, ""] for row in self.rows]
        return replace(self, names=[*self.names, name], units=[*self.units, ""], rows=rows)

    def _cells(self, column: int) -> list[str]:
        return [row[column] for row in self.rows]

    def _calculated_cells(self, column: int) -> list[str]:
        cells = self._cells(column)
        for row, cell in enumerate(cells):
            if isinstance(cell, UncalculatedCell):
                raise ValueError(
                    f"{self.place(row, column)}: its formula was never calculated. Open the "
                    "workbook in Excel or LibreOffice, and save it."
                )
        return cells

    def holds_numbers(self, column: int) -> bool:
        """Whether any of the column's cells is a number."""
        return any(numbers.is_number(row[column]) for row in self.rows)

    def coded_rows(self, column: int) -> list[int]:
        """The rows whose cell is one of the ``missing`` codes, however the number is written."""
        if not self.missing:
            return []
        words = {code.casefold() for code in self.missing}
        values = {numbers.parse(code, ".") for code in self.missing} - {None}
        cells = self._cells(column)
        mark = self.decimal or numbers.evident_mark(cells) or "."
        return [
            row
            for row, text in enumerate(cells)
            if text.casefold() in words or numbers.parse(text, mark) in values
        ]

    def _rows_without_value(self, column: int) -> set[int]:
        empty = {row for row, text in enumerate(self._cells(column)) if numbers.is_missing(text)}
        return empty.union(self.coded_rows(column))

    def without_blank_runs(self, inputs: Sequence[str], targets: Sequence[str]) -> "Table":
        """The table without rows that lack an input and every target, as a crash may leave."""
        lack_all_targets = set(range(len(self.rows)))
        for target in map(self.find, targets):
            if target is not None:
                lack_all_targets &= self._rows_without_value(target)
        if not lack_all_targets:
            return self
        lack_an_input: set[int] = set()
        for column in map(self.require, inputs):
            if self.holds_numbers(column):
                lack_an_input |= self._rows_without_value(column)
        blank = lack_all_targets & lack_an_input
        if not blank or len(blank) == len(self.rows):
            return self
        lines = name_lines([self.lines[row] for row in sorted(blank)])
        warn(f"{self.path}: left out {lines}, with neither all the inputs nor a value.")
        return self.subset([row for row in range(len(self.rows)) if row not in blank])

    def labels(self, column: int) -> list[str]:
        """The column's text, none of which may be empty."""
        cells = self._calculated_cells(column)
        if "" in cells:
            raise ValueError(f"{self.place(cells.index(''), column)}: an input cannot be empty.")
        # An accent or a letter has several codes in Unicode; the column's commonest stands for all.
        commonest: dict[str, str] = {}
        for label, _ in Counter(cells).most_common():
            commonest.setdefault(unicodedata.normalize("NFKC", label), str(label))
        return [commonest[unicodedata.normalize("NFKC", label)] for label in cells]

    def numbers(self, column: int, required: bool = False, quietly: bool = False) -> list[float]:
        """The column's values. An empty cell is NaN, unless values are ``required``.

        So is an error such as ``#DIV/0!``, which draws a warning unless it is read ``quietly``.
        """
        cells = self._calculated_cells(column)
        for row in self.coded_rows(column):
            is_ordinary_input = required and numbers.parse(cells[row], ".") in _ORDINARY_INPUTS
            if not is_ordinary_input:
                cells[row] = ""
        mark = self._decimal_mark(cells, column)
        if mark == ".":
            values = numbers.plain_floats(cells)
            if values is not None:
                return values
        values = [self._number(row, column, text, mark, required) for row, text in enumerate(cells)]
        if not quietly:
            self._warn_of_errors(cells, column)
        return values

    def _number(self, row: int, column: int, text: str, mark: str, required: bool) -> float:
        value = numbers.parse(text, mark)
        quoted = repr(text[:_MAX_QUOTED_LENGTH])
        advice = "" if required else f" If it marks a failed run, pass --missing {quoted}."
        if text.lower().lstrip("+-") in ("inf", "infinity") or (value and math.isinf(value)):
            fault = f"{text!r} is infinite.{advice}"
        elif value is None and numbers.is_number(text):
            fault = f"{quoted} is not a number with the decimal mark {mark!r}."
        elif value is None and _ACCOUNTING_NEGATIVE.fullmatch(text):
            fault = f"{quoted} is not a number. If it is negative, put a minus sign before it."
        elif value is None:
            fault = f"{quoted} is not a number.{advice}"
        elif required and math.isnan(value):
            fault = "an input cannot be empty or NaN."
        else:
            return value
        raise ValueError(f"{self.place(row, column)}: {fault}")

    def _warn_of_errors(self, cells: list[str], column: int) -> None:
        rows = [row for row, text in enumerate(cells) if numbers.is_error(text)]
        if rows:
            lines = name_lines([self.lines[row] for row in rows])
            name = self.names[column]
            warn(f"{self.path}, {lines}: {name} is {cells[rows[0]]}, and is taken as missing.")

    def _decimal_mark(self, cells: list[str], column: int) -> str:
        if self.decimal:
            return self.decimal
        name = self.names[column]
        own = self.marks.get(name) or numbers.evident_mark(cells)
        if own:
            self.marks[name] = own
        ambiguous = [
            row
            for row, text in enumerate(cells)
            if not (own and own in text) and numbers.is_ambiguous(text)
        ]
        if not ambiguous or (own and any(numbers.shows_thousands(text, own) for text in cells)):
            return own or "."

        # The column alone does not say; its mark must then be the one that the file suggests.
        usual = "," if self.delimiter == ";" else "."
        first_rows = self.rows[:_ROWS_SEARCHED_FOR_MARK]
        other_cells = (text for row in first_rows for c, text in enumerate(row) if c != column)
        if own:  # One stray 1,5 must not turn each 1.967 beside it into 1967.
            is_settled = (set(numbers.evident_marks(other_cells)) or {usual}) == {own}
            mark = own
            doubtful = [] if is_settled else ambiguous
        else:
            mark = numbers.evident_mark(other_cells) or usual
            doubtful = [row for row in ambiguous if mark not in cells[row]]
        if doubtful:
            stray = next((text for text in cells if numbers.evident_mark([text])), None)
            beside = f", as the column also has {stray!r}" if stray else ""
            raise ValueError(
                f"{self.place(doubtful[0], column)}: {cells[doubtful[0]]!r} could hold a decimal "
                f"mark or a thousands separator{beside}. Name the decimal mark with --decimal."
            )
        return mark
