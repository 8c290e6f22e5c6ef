"""Reading, step 2: which line is the header, and what separates the cells."""

import csv
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from torchgpd.data.tables.cells import SheetRow
from torchgpd.data.tables.names import IN_BRACKETS, heading_key, is_unit
from torchgpd.data.tables.numbers import is_number
from torchgpd.data.tables.vectors import (
    NAME_WITH_PARTS,
    entries,
    is_numeric,
    quote_vectors,
    without_brackets,
)

_ROWS_SCORED = 30  # Under each possible header; bounds the work.
_CELLS_SCORED = 100  # Of each line; bounds the work.
_CONVINCING_ROWS = 20  # Layouts that line up this many rows of numbers tie, so other clues decide.

WIDE_SPACE = "  "  # The delimiter that stands for a tab, or two or more spaces.
ANY_SPACE = " "  # The delimiter that stands for any white space.
_DELIMITERS = (",", ";", "\t", "|", WIDE_SPACE, ANY_SPACE)
_WIDE_SPACES = re.compile(r"\s{2,}|\t")

COMMENT = re.compile(
    r"""
    \s* "?
    ( \#(?!N/A|VALUE|DIV|NUM|REF|NAME|NULL)    # A hash, unless it starts a spreadsheet's error
    | % | ! | // | ```
    )+
    """,
    re.VERBOSE,
)
RULER = re.compile(
    r"""
    [#%!\s,;|+:]*                       # Any comment sign or border
    ( [-=_*~─━═]{3} | -+: | :-+ )       # Three strokes, or Markdown's alignment
    [-=_*~─━═┼\s,;|+:]*
    """,
    re.VERBOSE,
)
HASH_LABEL = re.compile(r'\s*"?#\d+"?(?=[,;|\s])')  # A row's label such as #12 is no comment.
_SIGNED_LABEL = re.compile(
    r'\s*"?[#%!/]+[^\W\d]'
)  # Such as !x; a last resort, if all rows have one.
# A title or a remark has words such as these, or a colon.
PROSE = re.compile(r"(?i)\b(by|the|of|for|from|with|on|and|is|are|generated|created|written)\b|:")


def split_cells(line: str, delimiter: str) -> list[str]:
    if isinstance(line, SheetRow) and delimiter == ",":
        return list(line.cells)
    line = quote_vectors(line)
    if delimiter == WIDE_SPACE:
        line = _WIDE_SPACES.sub("\t", line.strip())
        delimiter = "\t"
    elif delimiter == ANY_SPACE:
        line = line.strip().replace("\t", " ")

    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    elif delimiter == ANY_SPACE:
        cells = line.split()
    else:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def filled_width(cells: list[str]) -> int:
    """The number of cells, without any empty ones at the end."""
    width = len(cells)
    while width and not cells[width - 1]:
        width -= 1
    return width


def strip_comment_sign(line: str) -> str:
    sign = COMMENT.match(line)
    if sign and '"' not in sign[0]:
        return line[sign.end() :]
    return line


def split_headings(line: str, delimiter: str) -> list[str]:
    """A unit in brackets, or a ``#`` after a name, is no column of its own."""
    if line.startswith('("') and line.rstrip().endswith('")'):  # As Fluent writes them.
        line = line.rstrip()[1:-1]
    line = strip_comment_sign(line)
    if delimiter == ANY_SPACE and '"' not in line:
        line = NAME_WITH_PARTS.sub(r'"\g<0>"', line)
    cells = split_cells(line, delimiter)
    headings: list[str] = []
    for cell in cells[: filled_width(cells)]:
        is_suffix = delimiter == ANY_SPACE and (cell == "#" or IN_BRACKETS.fullmatch(cell))
        if is_suffix and headings and not is_unit(headings[0]):
            headings[-1] += f" {cell}"
        else:
            headings.append(" ".join(cell.split()))
    return headings


def named_entries(first_lines: list[str]) -> list[list[str]]:
    """Each vector's headings, if the header names all their entries, as OpenFOAM's may."""
    header = ""
    for line in filter(str.strip, first_lines):
        cells = split_cells(line, ANY_SPACE)
        if COMMENT.match(line) or not all(map(is_numeric, cells)):
            header = header if RULER.fullmatch(line) else line
            continue
        width = len(without_brackets(line).split())
        names = split_headings(without_brackets(header), ANY_SPACE)
        has_phrases = len(split_headings(header, WIDE_SPACE)) == len(cells) and "(" not in header
        if has_phrases or width != len(names):
            return []
        remaining = iter(names)
        groups = [list(itertools.islice(remaining, len(entries(cell)) or 1)) for cell in cells]
        return [group for group in groups if len(group) > 1]
    return []


@dataclass(frozen=True)
class Layout:
    """How a file's lines form a table."""

    delimiter: str
    header: int  # The header's line, counted from 0.
    headings: list[str]
    has_row_names: bool = False  # Each row starts with a cell that the header has no name for.


class _Line:
    """A line, split at a delimiter that is being tried."""

    def __init__(self, text: str, delimiter: str, label: re.Pattern[str]) -> None:
        self.text = text
        self.cells = [] if RULER.fullmatch(text) else split_cells(text, delimiter)
        self.filled_width = filled_width(self.cells)
        self.number_count = sum(map(is_numeric, self.cells[:_CELLS_SCORED]))
        self.is_comment = bool(COMMENT.match(text) and not label.match(text))

    def fits(self, width: int, may_be_short: bool) -> bool:
        return self.filled_width <= width and (may_be_short or width <= len(self.cells))

    def is_data(self) -> bool:
        """Whether it is mostly numbers. A single one may be part of a title."""
        scored_cells = min(self.filled_width, _CELLS_SCORED)
        is_mostly_numbers = self.number_count > 1 and self.number_count > scored_cells / 2
        return is_mostly_numbers and not self.is_comment


class _Score(NamedTuple):
    """The merits of a layout. More is better, and each field settles ties in those before it."""

    aligned_numbers: int
    expected_names: int
    is_not_units: bool
    minus_misfits_before_data: int
    is_not_comment: bool
    names_minus_bars: int
    is_not_prose: bool
    minus_cells_with_spaces: int
    nearness_to_data: int


def find_layout(
    path: Path, first_lines: list[str], expected: Sequence[str], is_workbook: bool
) -> Layout:
    """The layout under which the most numbers line up. The ``expected`` names settle a tie."""
    expected_keys = set(map(heading_key, expected))
    delimiters = (",",) if is_workbook else _DELIMITERS
    for label in HASH_LABEL, _SIGNED_LABEL:
        best_layout = None
        best_score = None
        for delimiter in delimiters:
            lines = [_Line(text, delimiter, label) for text in first_lines]
            for layout, rows in _candidates(lines, delimiter):
                score = _score(layout, lines[layout.header], rows, expected_keys, is_workbook)
                if score.aligned_numbers and (best_score is None or score > best_score):
                    best_layout = layout
                    best_score = score
        if best_layout is not None:
            return best_layout
    if not any(map(str.strip, first_lines)):
        raise ValueError(f"{path} is empty.")
    raise ValueError(
        f"{path} has no header line of column names above rows of numbers that match it."
    )


def _score(
    layout: Layout, header: _Line, rows: list[_Line], expected_keys: set[str], is_workbook: bool
) -> _Score:
    headings = layout.headings
    width = len(headings)
    fits = [row.fits(width, may_be_short=is_workbook) for row in rows]
    aligned_numbers = sum(row.number_count for row in itertools.compress(rows, fits))
    first_data = next((i for i, row in enumerate(rows) if fits[i] and row.number_count), 0)
    names = [heading for heading in headings if heading not in ("", "|")]
    return _Score(
        aligned_numbers=min(aligned_numbers, _CONVINCING_ROWS * min(width, _CELLS_SCORED)),
        expected_names=len(expected_keys.intersection(map(heading_key, headings))),
        # One letter, such as m or s, is as likely a name as a unit.
        is_not_units=not all(map(is_unit, headings)) or min(map(len, headings)) == 1,
        minus_misfits_before_data=-fits[:first_data].count(False),
        is_not_comment=not header.is_comment,
        names_minus_bars=len(names) - headings.count("|"),
        is_not_prose=not PROSE.search(header.text),
        # Spaced numbers with decimal commas may line up at those commas too.
        minus_cells_with_spaces=-sum(" " in cell for cell in rows[first_data].cells) if rows else 0,
        # Among comments the nearest is the header; among other lines, the first.
        nearness_to_data=layout.header if header.is_comment else 0,
    )


def _candidates(lines: list[_Line], delimiter: str) -> Iterator[tuple[Layout, list[_Line]]]:
    """Each way in which a line could be the header, with the first rows below it."""
    for header, line in enumerate(lines):
        if line.is_data():
            return
        if not line.filled_width or line.text.lower().startswith("sep="):  # Excel's hint.
            continue
        below = lines[header + 1 :]
        rows = [row for row in below if row.filled_width and not row.is_comment][:_ROWS_SCORED]
        for header_delimiter in _header_delimiters(delimiter, line.is_comment):
            headings = split_headings(line.text, header_delimiter)
            if not headings or any(map(_is_value, headings[:_CELLS_SCORED])):
                continue
            yield Layout(delimiter, header, headings), rows
            if header_delimiter == delimiter and _have_row_names(rows, below, len(headings)):
                yield Layout(delimiter, header, ["", *headings], has_row_names=True), rows


def _is_value(cell: str) -> bool:
    """A lone number in brackets may number a column, or be its unit."""
    return is_number(cell) or len(entries(cell)) > 1


def _header_delimiters(delimiter: str, is_comment: bool) -> list[str]:
    """A script's header is often typed by hand, with other separators than its rows have."""
    delimiters = [delimiter]
    if is_comment and delimiter.isspace():
        delimiters = [",", ";", delimiter]
    if delimiter != ANY_SPACE and (is_comment or delimiter == "\t"):
        delimiters.append(ANY_SPACE)
    return delimiters


def _have_row_names(rows: list[_Line], lines_below: list[_Line], width: int) -> bool:
    """Whether each row starts with a name of its own, which has no heading, as R writes them."""
    if not rows or any(len(row.cells) != width + 1 for row in rows):
        return False
    labels = [row.cells[0] for row in rows]
    if len(set(labels)) < len(labels):
        return False
    first_text = next(line.text for line in lines_below if line.text.strip())
    if first_text.lstrip().startswith('"') or not any(map(is_number, labels)):
        return True
    # Before a comma, a bare number could as well be the whole part of a decimal.
    if "," in first_text or not all(map(str.isdecimal, labels)):
        return False
    counts = list(map(int, labels))
    return counts == sorted(counts)
