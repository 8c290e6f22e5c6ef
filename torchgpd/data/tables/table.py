"""A table's cells, found by name and read as numbers."""

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from torchgpd.data.tables import numbers
from torchgpd.data.tables.names import name_key, split_unit
from torchgpd.data.tables.text import name_lines, note, suggestion

_SPELLINGS: tuple[Callable[[str], str], ...] = (
    str,
    lambda text: re.sub(r"[\s_/]", "", text),
    name_key,
)
_SAMPLE_ROWS = 300


@dataclass
class Table:
    """``lines`` holds each row's line number, and ``decimal`` any mark that the user named.

    Attributes:
        units: Each column's, or ``""``.
        missing: Codes that stand for no value.
        guessed_encoding: If the names may be garbled, the encoding that they were read in.
        first_row: For a part of a longer table, the rows before it.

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

    def __post_init__(self) -> None:
        self.units = self.units or [""] * len(self.names)

    @cached_property
    def _index(self) -> list[dict[str, list[int]]]:
        index = [defaultdict[str, list[int]](list) for _ in _SPELLINGS]
        for (spelling, columns), (column, name) in itertools.product(
            zip(_SPELLINGS, index), enumerate(self.names)
        ):
            columns[spelling(name)].append(column)
        return index  # type: ignore[return-value]

    def find(self, name: str) -> int | None:
        """The column of this name; failing that, in another case or spacing, or without a unit."""
        for text, (spelling, columns) in itertools.product(
            (name, split_unit(name)[0]), zip(_SPELLINGS, self._index)
        ):
            found = columns.get(spelling(text), [])
            if len(found) > 1:
                places = " and ".join(f"{i + 1} ({self.names[i]!r})" for i in found)
                raise ValueError(f"{self.path}: columns {places} could each be {name!r}.")
            if found:
                return found[0]
        return None

    def require(self, name: str) -> int:
        if (column := self.find(name)) is not None:
            return column
        hint = suggestion(name, self.names)
        if self.guessed_encoding:
            hint += (
                f" The file was read as {self.guessed_encoding}; name its encoding with --encoding."
            )
        raise ValueError(f"{self.path} has no column {name!r}. {hint}")

    def place(self, row: int, column: int) -> str:
        line = f"line {self.lines[row]} (row {self.first_row + row + 1})"
        return f"{self.path}, {line}, column {self.names[column]!r}"

    def subset(self, rows: Sequence[int]) -> "Table":
        return replace(self, rows=[self.rows[i] for i in rows], lines=[self.lines[i] for i in rows])

    def without(self, names: Sequence[str]) -> "Table":
        """Less those of these columns that it has."""
        if not names:
            return self
        kept = sorted(set(range(len(self.names))) - set(map(self.find, names)))
        own, units, *rows = ([row[c] for c in kept] for row in (self.names, self.units, *self.rows))
        return replace(self, names=own, units=units, rows=rows)

    def holds_numbers(self, column: int) -> bool:
        return any(numbers.is_number(row[column]) for row in self.rows)

    def coded_rows(self, column: int) -> list[int]:
        """Those whose cell is one of the ``missing`` codes, however the number is written."""
        if not self.missing:
            return []
        words = {code.casefold() for code in self.missing}
        values = {numbers.parse(code, ".") for code in self.missing} - {None}
        cells = [row[column] for row in self.rows]
        mark = self.decimal or numbers.evident_mark(cells) or "."
        return [
            i
            for i, text in enumerate(cells)
            if text.casefold() in words or numbers.parse(text, mark) in values
        ]

    def without_blank_runs(self, inputs: Sequence[str], targets: Sequence[str]) -> "Table":
        """Less the rows that lack an input and every target, as a run that crashed may leave."""

        def gaps(name: str) -> set[int]:
            column = self.require(name)
            blank = (i for i, row in enumerate(self.rows) if numbers.is_gap(row[column]))
            return {*blank, *self.coded_rows(column)}

        if blank := set.intersection(*map(gaps, targets)):
            blank &= set().union(
                *(gaps(name) for name in inputs if self.holds_numbers(self.require(name)))
            )
        if not blank or len(blank) == len(self.rows):
            return self
        note(
            f"{self.path}: left out {name_lines([self.lines[i] for i in sorted(blank)])}, with "
            "neither all the inputs nor a value."
        )
        return self.subset([i for i in range(len(self.rows)) if i not in blank])

    def labels(self, column: int) -> list[str]:
        """The column's text, none of which may be empty."""
        cells = [row[column] for row in self.rows]
        if "" in cells:
            raise ValueError(f"{self.place(cells.index(''), column)}: an input cannot be empty.")
        return cells

    def numbers(self, column: int, required: bool = False, quietly: bool = False) -> list[float]:
        """The column's values. An empty cell is NaN, unless values are ``required``."""
        cells = [row[column] for row in self.rows]
        # An input may well be 0 where that is also an output's code of failure.
        for row in self.coded_rows(column):
            cells[row] = (
                cells[row] if required and numbers.parse(cells[row], ".") in (0, -1) else ""
            )
        mark = self._mark(cells, column)
        if (values := numbers.plain_floats(cells) if mark == "." else None) is not None:
            return values
        values = [self._number(row, column, text, mark, required) for row, text in enumerate(cells)]
        if not quietly and (
            errors := [i for i, text in enumerate(cells) if numbers.is_error(text)]
        ):
            lines = name_lines([self.lines[row] for row in errors])
            note(
                f"{self.path}, {lines}: {self.names[column]} is {cells[errors[0]]}, and is taken "
                "as missing."
            )
        return values

    def _number(self, row: int, column: int, text: str, mark: str, required: bool) -> float:
        value = numbers.parse(text, mark)
        advice = f" If it marks a failed run, pass --missing {text[:40]!r}." * (not required)
        if text.lower().lstrip("+-") in ("inf", "infinity") or (value and math.isinf(value)):
            raise ValueError(f"{self.place(row, column)}: {text!r} is infinite.{advice}")
        if value is None:
            hint = f" with the decimal mark {mark!r}." if numbers.is_number(text) else f".{advice}"
            raise ValueError(f"{self.place(row, column)}: {text[:40]!r} is not a number{hint}")
        if required and math.isnan(value):
            raise ValueError(f"{self.place(row, column)}: an input cannot be empty or NaN.")
        return value

    def _mark(self, cells: list[str], column: int) -> str:
        if mark := self.decimal or self.marks.get(self.names[column]):
            return mark
        if mark := numbers.evident_mark(cells):
            return self.marks.setdefault(self.names[column], mark)
        doubtful = [row for row, text in enumerate(cells) if numbers.reads_two_ways(text)]
        if not doubtful:
            return "."
        # The column alone does not say; its mark must then be the one that the file suggests.
        usual = "," if self.delimiter == ";" else "."
        mark = numbers.evident_mark(itertools.chain(*self.rows[:_SAMPLE_ROWS])) or usual
        for row in doubtful:
            if mark not in cells[row]:
                raise ValueError(
                    f"{self.place(row, column)}: {cells[row]!r} could hold a decimal mark or a "
                    "thousands separator. Name the decimal mark with --decimal."
                )
        return mark
