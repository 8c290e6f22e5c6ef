"""Where a text file's header is, and what separates its cells."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from torchgpd.data.tables.names import is_unit, name_key, split_unit
from torchgpd.data.tables.numbers import is_number

COMMENT = re.compile(r"""\s*"?(#(?!N/A|VALUE|DIV|NUM|REF|NAME|NULL)|%|!|//|```)+""")
RULER = re.compile(r"[#%!\s,;|+:]*([-=_*~─━═]{3}|-+:|:-+)[-=_*~─━═┼\s,;|+:]*")
HASH_LABEL = re.compile(r'\s*"?#\d+"?(?=[,;|\s])')  # As in #12.
WIDE_GAP, ANY_GAP = "  ", " "
_DELIMITERS = (",", ";", "\t", "|", WIDE_GAP, ANY_GAP)
PROSE = re.compile(r"(?i)\b(by|the|of|for|from|with|on|and|is|are|generated|created|written)\b|:")
_ROWS_SCORED, _CELLS_SCORED = 30, 100


def normalised(line: str, delimiter: str) -> tuple[str, str]:
    """The line as the ``csv`` module can read it, and its delimiter there."""
    if delimiter == WIDE_GAP:
        return re.sub(r"\s{2,}|\t", "\t", line.strip()), "\t"
    return (line.strip().replace("\t", " ") if delimiter == ANY_GAP else line), delimiter


def split(line: str, delimiter: str) -> list[str]:
    line, delimiter = normalised(line, delimiter)
    if '"' not in line:
        cells = line.split() if delimiter == ANY_GAP else line.split(delimiter)
    else:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [text.strip() for text in cells]


def trimmed(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def uncommented(line: str) -> str:
    found = COMMENT.match(line)
    return line[found.end() :] if found and '"' not in found[0] else line


def headings(line: str, delimiter: str) -> list[str]:
    """A unit in brackets, or a ``#`` after a name, is no column of its own."""
    found: list[str] = []
    if line.startswith('("') and line.rstrip().endswith('")'):  # As Fluent writes them.
        line = line.rstrip()[1:-1]
    for text in trimmed(split(uncommented(line), delimiter)):
        if (
            found
            and delimiter == ANY_GAP
            and re.fullmatch(r"\[.*\]|\(.*\)|#", text)
            and not is_unit(found[0])
        ):
            found[-1] += f" {text}"
        else:
            found.append(" ".join(text.split()))
    return found


@dataclass(frozen=True)
class Layout:
    """``header`` counts lines from 0. With ``row_names``, rows start with an unnamed cell."""

    delimiter: str
    header: int
    headings: list[str]
    row_names: bool = False


@dataclass(frozen=True)
class _Line:
    cells: list[str]
    filled: int
    figures: int
    is_comment: bool

    @classmethod
    def of(cls, text: str, delimiter: str) -> "_Line":
        cells = [] if RULER.fullmatch(text) else split(text, delimiter)
        is_comment = bool(COMMENT.match(text) and not HASH_LABEL.match(text))
        return cls(
            cells, len(trimmed(cells)), sum(map(is_number, cells[:_CELLS_SCORED])), is_comment
        )

    def fits(self, width: int, padded: bool) -> bool:
        return self.filled <= width and (padded or width <= len(self.cells))


def find_layout(
    path: Path, sample: list[str], expected: Sequence[str], workbook: bool = False
) -> Layout:
    """The one under which the most numbers line up. The ``expected`` names settle a tie."""
    wanted = {name_key(split_unit(name)[0]) for name in expected}
    best: tuple = (0,)
    found = None
    for delimiter in (",",) if workbook else _DELIMITERS:
        lines = [_Line.of(text, delimiter) for text in sample]
        for layout, below in _candidates(sample, lines, delimiter):
            width, text = len(layout.headings), sample[layout.header]
            full = [line.fits(width, workbook) for line in below]
            count = sum(line.figures for line, fits in zip(below, full) if fits)
            strays = next((i for i, line in enumerate(below) if full[i] and line.figures), 0)
            score = (
                min(count, 20 * min(width, _CELLS_SCORED)),
                len(wanted & {name_key(split_unit(name)[0]) for name in layout.headings}),
                not all(map(is_unit, layout.headings)) or min(map(len, layout.headings)) == 1,
                -sum(not fits for fits in full[:strays]),
                not lines[layout.header].is_comment,
                sum(name not in ("", "|") for name in layout.headings) - layout.headings.count("|"),
                not PROSE.search(text),
                # Among comments the nearest is the header; among other lines, the first.
                layout.header * lines[layout.header].is_comment,
            )
            if count and score > best:
                best, found = score, layout
    if found is None:
        fault = "has no header line of column names above rows of numbers that match it"
        raise ValueError(f"{path} {fault if any(map(str.strip, sample)) else 'is empty'}.")
    return found


def _candidates(
    sample: list[str], lines: list[_Line], delimiter: str
) -> Iterator[tuple[Layout, list[_Line]]]:
    """Each way in which a line could be the header, with the rows below it."""
    for start, (text, line) in enumerate(zip(sample, lines)):
        if not line.is_comment and 2 * line.figures > max(2, min(line.filled, _CELLS_SCORED)):
            return  # The data have begun.
        if not line.filled or text.lower().startswith("sep="):
            continue
        rows = [own for own in lines[start + 1 :] if own.filled and not own.is_comment]
        below = rows[:_ROWS_SCORED]
        for own in _header_delimiters(delimiter, line.is_comment):
            names = headings(text, own)
            if not names or any(map(is_number, names[:_CELLS_SCORED])):
                continue
            yield Layout(delimiter, start, names), below
            if own == delimiter and _have_row_names(sample[start + 1 :], below, len(names)):
                yield Layout(delimiter, start, ["", *names], row_names=True), below


def _header_delimiters(delimiter: str, is_comment: bool) -> list[str]:
    """A script's header is often typed by hand, with other separators than its rows have."""
    before = [",", ";"] if is_comment and delimiter.isspace() else []
    after = [ANY_GAP] if delimiter != ANY_GAP and (is_comment or delimiter == "\t") else []
    return [*before, delimiter, *after]


def _have_row_names(texts: list[str], rows: list[_Line], width: int) -> bool:
    """As R writes them. A bare number could as well be half of one with a decimal comma."""
    if not rows or any(len(row.cells) != width + 1 for row in rows):
        return False
    labels, first = [row.cells[0] for row in rows], next(filter(str.strip, texts))
    counts = [int(label) for label in labels if label.isdecimal()]
    counts_up = len(counts) == len(labels) and counts == sorted(counts) and "," not in first
    is_text = first.lstrip().startswith('"') or not any(map(is_number, labels))
    return len(set(labels)) == len(labels) and (is_text or counts_up)
