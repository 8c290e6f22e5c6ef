"""Reading a table, whatever program saved it."""

import csv
import itertools
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from torchgpd.tables import numbers
from torchgpd.tables.text import read_text, suggestion

MAX_MEGABYTES = 200
_COMMENT = re.compile(r"""\s*"?(#(?!N/A|VALUE|DIV|NUM|REF|NAME)|%|!|//|```)+""")
_UNIT = re.compile(r"|-|\[.*\]|\(.*\)")
_WIDE_GAP, _ANY_GAP = "  ", " "
_DELIMITERS = (",", ";", "\t", "|", _WIDE_GAP, _ANY_GAP)
_SAMPLE_LINES = 300


def name_key(name: str) -> str:
    """A column's name, without what differs between people's spellings of it."""
    return re.sub(r"[\s_/']", "", unicodedata.normalize("NFKC", name).replace("∂", "d")).casefold()


@dataclass
class Table:
    """``lines`` holds each row's line number, and ``decimal`` any mark that the user named.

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

    def find(self, name: str) -> int | None:
        """The column of this name; failing that, of this name in another case or spacing."""
        for spelling in (str, lambda text: re.sub(r"[\s_/]", "", text), name_key):
            found = [i for i, other in enumerate(self.names) if spelling(other) == spelling(name)]
            if len(found) > 1:
                places = " and ".join(f"{i + 1} ({self.names[i]!r})" for i in found)
                raise ValueError(f"{self.path}: columns {places} could each be {name!r}.")
            if found:
                return found[0]
        return None

    def require(self, name: str) -> int:
        if (column := self.find(name)) is None:
            raise ValueError(f"{self.path} has no column {name!r}. {suggestion(name, self.names)}")
        return column

    def place(self, row: int, column: int) -> str:
        return f"{self.path}, line {self.lines[row]} (row {row + 1}), column {self.names[column]!r}"

    def holds_numbers(self, column: int) -> bool:
        return any(numbers.is_number(row[column]) for row in self.rows)

    def subset(self, rows: Sequence[int]) -> "Table":
        return replace(self, rows=[self.rows[i] for i in rows], lines=[self.lines[i] for i in rows])

    def labels(self, column: int) -> list[str]:
        """The column's text, none of which may be empty."""
        cells = [row[column] for row in self.rows]
        if "" in cells:
            raise ValueError(f"{self.place(cells.index(''), column)}: an input cannot be empty.")
        return cells

    def numbers(self, column: int, required: bool = False) -> list[float]:
        """The column's values. An empty cell is NaN, unless values are ``required``."""
        cells = [row[column] for row in self.rows]
        mark, values = self._mark(cells, column), []
        for row, text in enumerate(cells):
            value = numbers.parse(text, mark)
            if text.lower().lstrip("+-") in ("inf", "infinity") or (value and math.isinf(value)):
                raise ValueError(f"{self.place(row, column)}: {text!r} is infinite.")
            if value is None:
                hint = f" with the decimal mark {mark!r}" * numbers.is_number(text)
                raise ValueError(f"{self.place(row, column)}: {text[:40]!r} is not a number{hint}.")
            if required and math.isnan(value):
                raise ValueError(f"{self.place(row, column)}: an input cannot be empty or NaN.")
            values.append(value)
        return values

    def _mark(self, cells: list[str], column: int) -> str:
        if mark := self.decimal or numbers.evident_mark(cells):
            return mark
        doubtful = [row for row, text in enumerate(cells) if numbers.reads_two_ways(text)]
        if not doubtful:
            return "."
        # The column alone does not say; its mark must then be the one that the file suggests.
        usual = "," if self.delimiter == ";" else "."
        mark = numbers.evident_mark(itertools.chain(*self.rows[:_SAMPLE_LINES])) or usual
        for row in doubtful:
            if mark not in cells[row]:
                raise ValueError(
                    f"{self.place(row, column)}: {cells[row]!r} could hold a decimal mark or a "
                    "thousands separator. Name the decimal mark with --decimal."
                )
        return mark


def read_table(path: str | Path, encoding: str | None = None, decimal: str | None = None) -> Table:
    """The cells of a text file. Its encoding and decimal mark are detected unless given."""
    path = Path(path)
    if decimal not in (None, ".", ","):
        raise ValueError(f"The decimal mark must be . or , and not {decimal!r}.")
    lines = read_text(path, MAX_MEGABYTES, encoding).split("\n")
    try:
        delimiter, header = _layout(path, lines)
        lines[header] = _uncommented(lines[header])
        (_, names), *body = _rows(lines, delimiter, header)
    except csv.Error as error:
        raise ValueError(f"{path} is not a table: {error}. Is a quote left open?") from None
    names = [" ".join(name.split()) for name in _trimmed(names)]
    if body and all(map(_UNIT.fullmatch, body[0][1])):
        del body[0]
    # A header that comes again marks files joined together.
    body = [(line, cells) for line, cells in body if _trimmed(cells) != names]
    for line, cells in body:
        if not len(_trimmed(cells)) <= len(names) <= len(cells):
            raise ValueError(
                f"{path}, line {line}: {len(cells)} cells, but the header on line {header + 1} has "
                f"{len(names)}. Is the row cut short, or the delimiter also inside a cell?"
            )
    if not body:
        raise ValueError(f"{path} has no rows of numbers under its header.")
    line_numbers, rows = map(list, zip(*body))
    return Table(path, names, rows, line_numbers, delimiter, decimal)


def _uncommented(line: str) -> str:
    found = _COMMENT.match(line)
    return line[found.end() :] if found and '"' not in found[0] else line


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((i + 1 for i, text in enumerate(cells) if text), default=0)]


def _rows(lines: list[str], delimiter: str, start: int = 0) -> Iterator[tuple[int, list[str]]]:
    """The rows that hold anything, each with its line number."""
    texts = (
        "" if i > start and _COMMENT.match(line) else line
        for i, line in enumerate(itertools.islice(lines, start, None), start)
    )
    if delimiter == _WIDE_GAP:
        texts, delimiter = (re.sub(r"\s{2,}|\t", "\t", text.strip()) for text in texts), "\t"
    elif delimiter == _ANY_GAP:
        texts = (text.strip().replace("\t", " ") for text in texts)
    reader = csv.reader((f"{t}\n" for t in texts), delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        cells = [text.strip() for text in cells]
        if any(cells):
            yield start + reader.line_num, cells


def _layout(path: Path, lines: list[str]) -> tuple[str, int]:
    """The delimiter and the header's line under which the most numbers line up."""
    sample, best, found = lines[:_SAMPLE_LINES], (0, False, 0), None
    for delimiter in _DELIMITERS:
        for start, line in enumerate(sample):
            text = _uncommented(line)
            names = _trimmed(next(_rows([text], delimiter), (0, []))[1])
            figures = sum(map(numbers.is_number, names))
            if text == line and 2 * figures > max(2, len(names)):
                break  # The data have begun.
            if not names or figures or line.lower().startswith("sep="):
                continue
            below = itertools.islice(_rows(["", *sample[start + 1 :]], delimiter), 30)
            full = (cells for _, cells in below if len(_trimmed(cells)) <= len(names) <= len(cells))
            count = sum(map(numbers.is_number, itertools.chain.from_iterable(full)))
            # Among comments the nearest is the header; among other lines, the first full one.
            score = (min(count, 20 * len(names)), text == line, sum(map(bool, names)))
            if count and (score > best or (score == best and text != line)):
                best, found = score, (delimiter, start)
    if found is None:
        fault = "has no header line of column names above rows of numbers that match it"
        raise ValueError(f"{path} {fault if any(map(str.strip, lines)) else 'is empty'}.")
    return found
