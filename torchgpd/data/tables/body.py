"""The rows under a header, without the comments, rulers and further headers among them."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path

from torchgpd.data.tables import layout as lines
from torchgpd.data.tables.layout import (
    ANY_GAP,
    COMMENT,
    HASH_LABEL,
    RULER,
    WIDE_GAP,
    Layout,
    split,
    trimmed,
)
from torchgpd.data.tables.names import is_unit, name_key, names_and_units, split_unit, units_differ
from torchgpd.data.tables.numbers import is_number, is_number_or_gap
from torchgpd.data.tables.summaries import is_summary_label
from torchgpd.data.tables.text import name_lines, note

_INLINE = re.compile(r"(?<=[\s\d.])(#|!|//|(?<=\s)%)")
_MOST_QUOTED_LINES = 100
Row = tuple[int, list[str]]


class Body:
    """``sample`` holds the first lines below the header. Rows of a workbook are ``padded``."""

    def __init__(self, path: Path, layout: Layout, sample: list[str], padded: bool) -> None:
        self.path, self.layout, self.padded = path, layout, padded
        self.names, self.units = names_and_units(layout.headings)
        self.width, self._order = len(self.names), list[int]()
        self._keys = [name_key(name) for name in self.names]
        plain = (text for text in sample if not (COMMENT.match(text) or RULER.fullmatch(text)))
        rows = (
            cells for text in plain if any(map(is_number, cells := split(text, layout.delimiter)))
        )
        # Where the other rows start with a number, a # can only have been put before one.
        self._has_labels = not is_number(next(rows, [""])[0])
        self._has_begun = False
        self._notes: dict[str, list[int]] = {}

    def rows(self, texts: Iterator[str]) -> Iterator[Row]:
        """Each with its line number. ``texts`` are the lines below the header."""
        words: list[Row] = []  # Rows without a number, until it is known what they are.
        since_header = 0
        for line, text in _records(texts, self.layout.header + 2):
            if not text.strip() or RULER.fullmatch(text):
                continue
            if COMMENT.match(text) and not self._is_labelled_run(line, text):
                if self._read_comment(line, text, since_header):
                    since_header = 0
                continue
            if not any(cells := self._cells(text)):
                continue
            if any(map(is_number, cells)):
                yield from map(self._arranged, words)
                words, since_header, self._has_begun = [], since_header + 1, True
                if is_summary_label(cells[0]) and len(cells) < self.width:
                    cells += [""] * (self.width - len(cells))
                yield self._arranged((line, cells))
            elif self._read_header(line, text):
                self._note("as a title between tables", *(line for line, _ in words))
                words, since_header = [], 0
            elif not since_header and len(trimmed(cells)) <= self.width and not self._is_gap(cells):
                self._read_units(line, cells)
            else:
                words.append((line, cells))
        yield from map(self._arranged, (row for row in words if self._is_gap(row[1])))
        self._note("as a footer", *(line for line, cells in words if not self._is_gap(cells)))
        for reason, numbers in self._notes.items():
            note(f"{self.path}: {name_lines(numbers, verb=True)} read {reason}.")

    def _note(self, reason: str, *numbers: int) -> None:
        if numbers:
            self._notes.setdefault(reason, []).extend(numbers)

    def _is_gap(self, cells: list[str]) -> bool:
        """Whether these are a run's cells, all missing but for a label."""
        return (
            len(cells) >= self.width > 1
            and all(map(is_number_or_gap, cells[1:]))
            and not all(map(is_unit, cells))
        )

    def _cells(self, text: str) -> list[str]:
        delimiter = self.layout.delimiter
        for mark in _INLINE.finditer(text):
            before = split(text[: mark.start()], delimiter)
            if len(before) == self.width and before[-1] and is_number_or_gap(before[-1]):
                return before
            if len(before) > self.width:
                break
        cells = split(text, delimiter)
        if len(cells) != self.width and delimiter in ("\t", WIDE_GAP):  # Tabs mixed with spaces.
            words = split(text, ANY_GAP)
            # A label such as "case 3" must not make up for a missing cell.
            cut = (word for text in cells if len(text.split()) > 1 for word in text.split())
            cells = words if len(words) == self.width and all(map(is_number, cut)) else cells
        return cells + [""] * (self.width - len(cells)) * self.padded

    def _arranged(self, row: Row) -> Row:
        line, cells = row
        if len(cells) != self.width and not len(trimmed(cells)) <= self.width <= len(cells):
            raise ValueError(
                f"{self.path}, line {line}: {len(cells)} cells, but the header on line "
                f"{self.layout.header + 1} has {self.width}. Is the row cut short, or the "
                "delimiter also inside a cell, or does a second table begin?"
            )
        return line, [cells[place] for place in self._order] if self._order else cells[: self.width]

    def _is_labelled_run(self, line: int, text: str) -> bool:
        if not (self._has_labels and HASH_LABEL.match(text)):
            return False
        cells = self._cells(text)
        return len(trimmed(cells)) <= self.width <= len(cells) and any(map(is_number, cells[1:]))

    def _read_comment(self, line: int, text: str, since_header: int) -> bool:
        """True if it is a header."""
        if self._read_header(line, text):
            return True
        cells = split(lines.uncommented(text), self.layout.delimiter)
        if len(cells) == self.width and 2 * sum(map(is_number, cells)) > self.width:
            self._note("as a comment, although like a run", line)
        elif len(cells) == self.width and not since_header and all(map(is_unit, cells)):
            self._read_units(line, cells)
        return False

    def _read_header(self, line: int, text: str) -> bool:
        """Files that were joined repeat it, perhaps in another order."""
        for delimiter in dict.fromkeys([self.layout.delimiter, ",", ANY_GAP]):
            headings = [""] * self.layout.row_names + lines.headings(text, delimiter)
            names, units = names_and_units(headings)
            keys = [name_key(name) for name in names]
            if sorted(keys) == sorted(self._keys):
                self._order = [] if keys == self._keys else [keys.index(key) for key in self._keys]
                self._state_units(line, units)
                return True
        headings = lines.headings(text, self.layout.delimiter)
        shared = len({name_key(split_unit(name)[0]) for name in headings if name} & set(self._keys))
        is_like_it = (
            len(headings) == self.width and self._has_begun and not lines.PROSE.search(text)
        )
        is_most_of_it = shared >= 2 and 2 * shared > len(headings) >= self.width - 1
        if (is_most_of_it or (shared and is_like_it)) and not any(map(is_number, headings)):
            raise ValueError(
                f"{self.path}, line {line}: a second table begins, with other columns than the one "
                f"on line {self.layout.header + 1}. Put each in a file of its own."
            )
        return False

    def _read_units(self, line: int, cells: list[str]) -> None:
        cells = (cells + [""] * self.width)[: self.width]
        if 2 * sum(map(is_unit, cells)) < self.width:
            self._note("as part of the header", line)
            return
        self._state_units(line, [re.sub(r"^[\[(](.*)[\])]$", r"\1", text) for text in cells])

    def _state_units(self, line: int, units: list[str]) -> None:
        for column, place in enumerate(self._order or range(self.width)):
            if units_differ(self.units[column], units[place]):
                raise ValueError(
                    f"{self.path}, line {line}: {self.names[column]} is in {units[place]} here, "
                    f"but in {self.units[column]} above. Convert one of them."
                )
            self.units[column] = self.units[column] or units[place]


def _records(texts: Iterator[str], first: int) -> Iterator[tuple[int, str]]:
    """Lines with their numbers. One that leaves a quoted cell open goes on in the next."""
    numbered = enumerate(texts, first)
    for line, text in numbered:
        yield line, joined(text, (more for _, more in numbered))


def joined(text: str, following: Iterator[str]) -> str:
    for _ in range(_MOST_QUOTED_LINES):
        if not _leaves_a_cell_open(text):
            return text
        if (more := next(following, None)) is None:
            break
        text = f"{text} {more}"
    raise csv.Error(f"a cell never ends in {text[:40]!r}")


def _leaves_a_cell_open(text: str) -> bool:
    """An inch mark, within a cell, opens none."""
    if not text.count('"') % 2 or COMMENT.match(text):
        return False
    return bool(re.search(r'(^|[,;\t|])\s*"[^"]*$', text.replace('""', "")))
