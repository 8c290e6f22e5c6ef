"""Reading, step 3: which lines under the header are runs.

Comments, rulers, units, repeated headers and footers are not.
"""

import csv
import re
from collections.abc import Iterator
from pathlib import Path

from torchgpd.data.tables.cells import MovedLine, SheetRow
from torchgpd.data.tables.names import (
    heading_key,
    is_unit,
    name_key,
    names_and_units,
    units_differ,
)
from torchgpd.data.tables.numbers import is_number, is_number_or_missing
from torchgpd.data.tables.read_header import (
    ANY_SPACE,
    COMMENT,
    HASH_LABEL,
    PROSE,
    RULER,
    WIDE_SPACE,
    Layout,
    filled_width,
    split_cells,
    split_headings,
    strip_comment_sign,
)
from torchgpd.data.tables.summaries import is_summary_label
from torchgpd.data.tables.text import lines_were, warn
from torchgpd.data.tables.vectors import is_numeric

Row = tuple[int, list[str]]  # A line's number, counted from 1, and its cells.

_MAX_LINES_IN_A_CELL = 100  # A stray quote must not swallow the whole file.

_INLINE_COMMENT = re.compile(
    r"""
      (?<=\s) (\#|!|//|%)            # The % of 5% starts none,
    | (?<=[\d.]) (!|//) (?!\d)       # nor does a sign within a value, such as 1//2
    | (?<=\d) \# (?!\d)
    | (?<=\.) \# (?![A-Z\d])         # or 1.#INF.
    """,
    re.VERBOSE,
)
_DIGITS = re.compile(r"\d+")
_UNCLOSED_CELL = re.compile(r'(^|[,;\t|])\s*"[^"]*$')  # An inch mark, within a cell, opens none.
_BRACKETED_UNIT = re.compile(r"^[\[(](.*)[\])]$")


class RowReader:
    """Reads the lines below a header, of which ``first_lines`` is a sample.

    ``units`` is completed as rows of units and repeated headers are met.
    """

    def __init__(
        self, path: Path, layout: Layout, first_lines: list[str], is_workbook: bool
    ) -> None:
        self.path = path
        self.names, self.units = names_and_units(layout.headings)
        self._layout = layout
        self._is_workbook = is_workbook
        self._width = len(self.names)
        self._keys = [name_key(name) for name in self.names]
        runs = _plain_runs(first_lines, layout.delimiter)
        # Where rows start with a number, a comment sign before one strikes the row out.
        self._has_labels = not runs or not is_numeric(runs[0][0])
        self._label_stems = {_stem(cells[0]) for cells in runs}
        self._numbers_in_a_run = sum(map(is_numeric, runs[0])) if runs else 1
        self._order: list[int] = []  # Each column's place, if the latest header has moved any.
        self._has_data = False
        self._is_under_header = True  # No numbers have come since the latest header.
        self._noted: dict[str, list[int]] = {}  # Lines to warn of, by what they were read as.

    def rows(self, texts: Iterator[str]) -> Iterator[Row]:
        """The rows of all the lines below the header."""
        # Rows without a number are runs if numbers follow, a title if a header does, else a footer.
        undecided: list[Row] = []
        for line, text in _numbered_lines(texts, first=self._layout.header + 2):
            if not text.strip() or RULER.fullmatch(text):
                continue
            if COMMENT.match(text) and not self._is_labelled_run(line, text):
                self._read_comment(line, text)
                continue
            cells = self._split(text)
            if not any(cells):
                continue
            if any(map(is_numeric, cells)):
                yield from map(self._in_column_order, undecided)
                undecided = []
                self._has_data = True
                self._is_under_header = False
                if is_summary_label(cells[0]):
                    cells = self._padded(cells)
                yield self._in_column_order((line, cells))
            elif self._read_repeated_header(line, text):
                for title_line, _ in undecided:
                    self._note(title_line, "a title between tables")
                undecided = []
            elif self._continues_header(cells):
                self._read_units(line, cells)
            else:
                undecided.append((line, cells))

        for line, cells in undecided:
            if self._is_empty_run(cells):
                yield self._in_column_order((line, cells))
            else:
                self._note(line, "a footer")
        for kind, lines in self._noted.items():
            warn(f"{self.path}: {lines_were(lines)} read as {kind}.")

    def _note(self, line: int, kind: str) -> None:
        self._noted.setdefault(kind, []).append(line)

    def _padded(self, cells: list[str]) -> list[str]:
        return cells + [""] * (self._width - len(cells))

    def _fits(self, cells: list[str]) -> bool:
        return filled_width(cells) <= self._width <= len(cells)

    def _is_empty_run(self, cells: list[str]) -> bool:
        """Whether these are a run's cells, all missing but for a label."""
        return (
            len(cells) >= self._width > 1
            and all(map(is_number_or_missing, cells[1:]))
            and not all(map(is_unit, cells))
        )

    def _continues_header(self, cells: list[str]) -> bool:
        return (
            self._is_under_header
            and filled_width(cells) <= self._width
            and not self._is_empty_run(cells)
        )

    def _is_like_a_run(self, cells: list[str]) -> bool:
        count = sum(map(is_numeric, cells))
        half = self._numbers_in_a_run / 2
        # Prose splits at spaces into cells of any count, so it takes more numbers there.
        has_enough = count > half if self._layout.delimiter == ANY_SPACE else count >= half
        return self._fits(cells) and has_enough

    def _is_labelled_run(self, line: int, text: str) -> bool:
        """Whether what looks like a comment is a run, with a label such as #12 or !x."""
        cells = self._split(text)
        if not (self._has_labels and self._fits(cells) and any(map(is_numeric, cells[1:]))):
            return False
        if HASH_LABEL.match(text):
            return True
        label = strip_comment_sign(cells[0])
        if not label or label[0].isspace() or is_number(label) or not self._is_like_a_run(cells):
            return False
        if text.lstrip().startswith('"'):
            return True
        # A sign before a label like the others strikes it out. So does #, if they share no stem.
        has_pattern = len(self._label_stems) <= 1
        if _stem(label) in self._label_stems or (cells[0].startswith("#") and not has_pattern):
            return False
        self._note(line, "a run; to strike it out, put a space after its sign")
        return True

    def _split(self, text: str) -> list[str]:
        """The line's cells, without any comment after them."""
        delimiter = self._layout.delimiter
        for sign in _INLINE_COMMENT.finditer(text):
            cells = split_cells(text[: sign.start()], delimiter)
            if len(cells) == self._width and cells[-1] and _is_value(cells[-1]):
                if isinstance(text, SheetRow):
                    cells[:-1] = text.cells[: self._width - 1]
                return cells
            if len(cells) > self._width:
                break
        cells = split_cells(text, delimiter)
        if len(cells) != self._width and delimiter in ("\t", WIDE_SPACE):  # Tabs mixed with spaces.
            words = split_cells(text, ANY_SPACE)
            # A label such as "case 3" must not make up for a missing cell.
            if len(words) == self._width and not any(map(_is_phrase, cells)):
                cells = words
        return self._padded(cells) if self._is_workbook else cells

    def _in_column_order(self, row: Row) -> Row:
        """The row with one cell for each column, in the first header's order."""
        line, cells = row
        if len(cells) != self._width and not self._fits(cells):
            raise ValueError(
                f"{self.path}, line {line}: {len(cells)} cells, but the header on line "
                f"{self._layout.header + 1} has {self._width}. Is the row cut short, or the "
                "delimiter also inside a cell, or does a second table begin?"
            )
        if self._order:
            return line, [cells[place] for place in self._order]
        return line, cells[: self._width]

    def _read_comment(self, line: int, text: str) -> None:
        """It may hold the header again, a run that is struck out, or units."""
        if self._read_repeated_header(line, text):
            return
        bare = strip_comment_sign(text)
        cells = split_cells(bare, self._layout.delimiter)
        if self._is_like_a_run(self._split(bare)):
            self._note(line, "a comment, although like a run")
        elif self._is_under_header and len(cells) == self._width and all(map(is_unit, cells)):
            self._read_units(line, cells)

    def _read_repeated_header(self, line: int, text: str) -> bool:
        """False unless the line is the header again, perhaps reordered, as in joined files."""
        for delimiter in dict.fromkeys([self._layout.delimiter, ",", ANY_SPACE]):
            headings = split_headings(text, delimiter)
            if self._layout.has_row_names:
                headings = ["", *headings]
            names, units = names_and_units(headings)
            keys = [name_key(name) for name in names]
            if sorted(keys) == sorted(self._keys):
                self._order = [] if keys == self._keys else [keys.index(key) for key in self._keys]
                self._is_under_header = True
                self._merge_units(line, units)
                return True
        if self._is_another_header(text):
            raise ValueError(
                f"{self.path}, line {line}: a second table begins, with other columns than the one "
                f"on line {self._layout.header + 1}. Put each in a file of its own."
            )
        return False

    def _is_another_header(self, text: str) -> bool:
        """Whether the line has most of the header's names, or its width and one of them."""
        headings = split_headings(text, self._layout.delimiter)
        keys = {heading_key(heading) for heading in headings if heading}
        shared = len(keys.intersection(self._keys))
        if not shared or any(map(is_number, headings)):
            return False
        if shared >= 2 and shared > len(headings) / 2 and len(headings) >= self._width - 1:
            return True
        return len(headings) == self._width and self._has_data and not PROSE.search(text)

    def _read_units(self, line: int, cells: list[str]) -> None:
        cells = self._padded(cells)[: self._width]
        if sum(map(is_unit, cells)) < self._width / 2:
            self._note(line, "part of the header")
        else:
            self._merge_units(line, [_BRACKETED_UNIT.sub(r"\1", cell) for cell in cells])

    def _merge_units(self, line: int, units: list[str]) -> None:
        for column, place in enumerate(self._order or range(self._width)):
            if units_differ(self.units[column], units[place]):
                raise ValueError(
                    f"{self.path}, line {line}: {self.names[column]} is in {units[place]} here, "
                    f"but in {self.units[column]} above. Convert one of them."
                )
            self.units[column] = self.units[column] or units[place]


def _plain_runs(texts: list[str], delimiter: str) -> list[list[str]]:
    """The cells of the lines that have numbers, and no comment sign before them."""
    rows = (split_cells(text, delimiter) for text in texts if not COMMENT.match(text))
    return [cells for cells in rows if any(map(is_numeric, cells))]


def _stem(label: str) -> str:
    """What the labels c4 and c12 have in common."""
    return _DIGITS.sub("", label)


def _is_value(cell: str) -> bool:
    return is_number_or_missing(cell) or is_numeric(cell)


def _is_phrase(cell: str) -> bool:
    """Whether it is several words, not all of them numbers."""
    words = cell.split()
    return len(words) > 1 and not all(map(is_number, words))


def _numbered_lines(texts: Iterator[str], first: int) -> Iterator[tuple[int, str]]:
    """Lines with their numbers. One that leaves a quoted cell open goes on in the next."""
    numbered = enumerate(texts, first)
    for line, text in numbered:
        line = text.number if isinstance(text, MovedLine) else line
        yield line, close_quoted_cell(text, (following for _, following in numbered))


def close_quoted_cell(text: str, following: Iterator[str]) -> str:
    """The line, with as many of those ``following`` as a quoted cell in it runs over."""
    for _ in range(_MAX_LINES_IN_A_CELL):
        has_odd_quotes = text.count('"') % 2 == 1 and not COMMENT.match(text)
        if not (has_odd_quotes and _UNCLOSED_CELL.search(text.replace('""', ""))):
            return text
        more = next(following, None)
        if more is None:
            break
        text = f"{text} {more}"
    raise csv.Error(f"a cell never ends in {text[:40]!r}")
