"""Reading, step 3: which lines under the header are runs.

Comments, rulers, units, repeated headers, footers and a spreadsheet's totals are not.
"""

import csv
import math
import re
import statistics
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from torchgpd.data.tables.names import (
    heading_key,
    is_unit,
    name_key,
    names_and_units,
    units_differ,
)
from torchgpd.data.tables.numbers import is_number, is_number_or_missing, parse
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
from torchgpd.data.tables.text import lines_were, warn

Row = tuple[int, list[str]]  # A line's number, counted from 1, and its cells.

_MAX_LINES_IN_A_CELL = 100  # A stray quote must not swallow the whole file.

_INLINE_COMMENT = re.compile(r"(?<=[\s\d.])(#|!|//|(?<=\s)%)")  # The % of 5% starts none.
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
        self._has_labels = _rows_start_with_labels(first_lines, layout.delimiter)
        self._order: list[int] = []  # Each column's place, if the latest header has moved any.
        self._has_data = False
        self._is_under_header = True  # No numbers have come since the latest header.
        self._skipped: dict[str, list[int]] = {}  # Lines to warn of, by what they were read as.

    def rows(self, texts: Iterator[str]) -> Iterator[Row]:
        """The rows of all the lines below the header."""
        # Rows without a number are runs if numbers follow, a title if a header does, else a footer.
        undecided: list[Row] = []
        for line, text in _numbered_lines(texts, first=self._layout.header + 2):
            if not text.strip() or RULER.fullmatch(text):
                continue
            if COMMENT.match(text) and not self._is_labelled_run(text):
                self._read_comment(line, text)
                continue
            cells = self._split(text)
            if not any(cells):
                continue
            if any(map(is_number, cells)):
                yield from map(self._in_column_order, undecided)
                undecided = []
                self._has_data = True
                self._is_under_header = False
                if _is_summary_label(cells[0]):
                    cells = self._padded(cells)
                yield self._in_column_order((line, cells))
            elif self._read_repeated_header(line, text):
                for title_line, _ in undecided:
                    self._skip(title_line, "a title between tables")
                undecided = []
            elif self._continues_header(cells):
                self._read_units(line, cells)
            else:
                undecided.append((line, cells))

        for line, cells in undecided:
            if self._is_empty_run(cells):
                yield self._in_column_order((line, cells))
            else:
                self._skip(line, "a footer")
        for kind, lines in self._skipped.items():
            warn(f"{self.path}: {lines_were(lines)} read as {kind}.")

    def _skip(self, line: int, kind: str) -> None:
        self._skipped.setdefault(kind, []).append(line)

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

    def _is_labelled_run(self, text: str) -> bool:
        """Whether what looks like a comment is a run with a label such as #12."""
        if not (self._has_labels and HASH_LABEL.match(text)):
            return False
        cells = self._split(text)
        return self._fits(cells) and any(map(is_number, cells[1:]))

    def _split(self, text: str) -> list[str]:
        """The line's cells, without any comment after them."""
        delimiter = self._layout.delimiter
        for sign in _INLINE_COMMENT.finditer(text):
            cells = split_cells(text[: sign.start()], delimiter)
            if len(cells) == self._width and cells[-1] and is_number_or_missing(cells[-1]):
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
        cells = split_cells(strip_comment_sign(text), self._layout.delimiter)
        if len(cells) != self._width:
            return
        if sum(map(is_number, cells)) > self._width / 2:
            self._skip(line, "a comment, although like a run")
        elif self._is_under_header and all(map(is_unit, cells)):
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
            self._skip(line, "part of the header")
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


def _rows_start_with_labels(texts: list[str], delimiter: str) -> bool:
    """Where rows start with a number instead, a # before one strikes the row out."""
    for text in texts:
        if COMMENT.match(text) or RULER.fullmatch(text):
            continue
        cells = split_cells(text, delimiter)
        if any(map(is_number, cells)):
            return not is_number(cells[0])
    return True


def _is_phrase(cell: str) -> bool:
    """Whether it is several words, not all of them numbers."""
    words = cell.split()
    return len(words) > 1 and not all(map(is_number, words))


def _numbered_lines(texts: Iterator[str], first: int) -> Iterator[tuple[int, str]]:
    """Lines with their numbers. One that leaves a quoted cell open goes on in the next."""
    numbered = enumerate(texts, first)
    for line, text in numbered:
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


# Totals and other statistics, which spreadsheets put among the runs

Statistic = Callable[[Sequence[float]], float]

_MAX_SUMMARY_ROWS = 100  # More rows with a statistic's name are the levels of a category.
_MIN_RUNS_SUMMARISED = 7  # With fewer, a design's last point may well be the sum of the others.
_SUMMARY_TOLERANCE = 2e-3  # Relative, as a summary may be written to a few digits.

_TOTAL = re.compile(r"(grand |sub-?)?totals?( .*)?|.* total|sum|summe|gesamt|somme|合計|合计")
_MEAN = re.compile(
    r"(mean|average|avg)s?( .*)?|ave|overall|all|mittelwert|durchschnitt|moyenne|平均"
)
_DEVIATION = re.compile(r"std|st\.? ?dev|std\.? ?dev|sd|standard deviation")
# What each label may stand for.
_STATISTICS: dict[re.Pattern[str], tuple[Statistic, ...]] = {
    _TOTAL: (math.fsum,),
    _MEAN: (statistics.fmean, math.fsum),
    re.compile(r"min|minimum"): (min,),
    re.compile(r"max|maximum"): (max,),
    re.compile(r"median|\d\d?%"): (statistics.median,),
    _DEVIATION: (statistics.stdev, statistics.pstdev),
    re.compile(r"var|variance"): (statistics.variance, statistics.pvariance),
    re.compile(r"count|n"): (len,),
}
_SUMMARY_LABEL = re.compile("|".join(label.pattern for label in _STATISTICS))


def summary_rows(rows: list[list[str]], compare_numbers: bool) -> tuple[list[int], list[int]]:
    """The rows that are summaries, and those that only may be.

    A label alone is not enough, as a load case may be called "max": the row's place or its numbers
    must bear it out. Do not ``compare_numbers`` among points to predict at, as one may well be
    the mean of the others.
    """
    label_columns = _label_columns(rows)
    labels = {row: _label_key(rows[row][column]) for row, column in label_columns.items()}
    runs = [row for row in range(len(rows)) if row not in labels]
    summaries: list[int] = []
    for row, label in labels.items():
        column_holds_numbers = not math.isnan(_number(rows[runs[0]][label_columns[row]]))
        is_blank = all(math.isnan(_number(cell)) for cell in rows[row])
        is_final_total = row > runs[-1] and _TOTAL.fullmatch(label)
        if column_holds_numbers or is_blank or is_final_total:
            summaries.append(row)
        elif compare_numbers:
            previous = max(summaries, default=-1)
            section = [run for run in runs if previous < run < row]  # What a subtotal covers.
            if any(_bears_out(label, rows, row, group) for group in (runs, section)):
                summaries.append(row)
    if not compare_numbers:
        return summaries, []

    trailing = [row for row in labels if row > runs[-1]]
    if set(trailing) & set(summaries):  # A block of statistics goes as a whole.
        return sorted({*summaries, *trailing}), []
    doubtful = [row for row in trailing if _MEAN.fullmatch(labels[row])]

    # A last row with no label needs two numbers that agree, as one may do so by chance.
    *others, last = runs
    if len(others) >= _MIN_RUNS_SUMMARISED and last == len(rows) - 1:
        if _is_statistic(math.fsum, rows, last, others, min_numbers=2):
            summaries.append(last)
        if _is_statistic(statistics.fmean, rows, last, others, min_numbers=2):
            doubtful.append(last)
    return summaries, doubtful


def _label_key(cell: str) -> str:
    return cell.rstrip(":.= ").lower()


def _is_summary_label(cell: str) -> bool:
    return bool(_SUMMARY_LABEL.fullmatch(_label_key(cell)))


def _number(cell: str) -> float:
    """With either decimal mark; NaN for anything else."""
    for mark in ".,":
        value = parse(cell, mark)
        if value is not None:
            return value
    return math.nan


def _label_columns(rows: list[list[str]]) -> dict[int, int]:
    """For each row with a statistic's name near either end, the column of that name."""
    columns = (0, 1, -1) if len(rows[0]) > 1 else (0,)
    found = {}
    for row, cells in enumerate(rows):
        for column in columns:
            cell = cells[column]
            if (cell[:1].isalpha() or cell.endswith("%")) and _is_summary_label(cell):
                found[row] = column
                break
    is_category = len(found) > _MAX_SUMMARY_ROWS or len(rows) - len(found) < 2
    return {} if is_category else found


def _bears_out(label: str, rows: list[list[str]], row: int, runs: list[int]) -> bool:
    """Whether the row's numbers are what its label says of the ``runs``."""
    pattern = next(pattern for pattern in _STATISTICS if pattern.fullmatch(label))
    return any(_is_statistic(statistic, rows, row, runs) for statistic in _STATISTICS[pattern])


def _is_statistic(
    statistic: Statistic, rows: list[list[str]], row: int, runs: list[int], min_numbers: int = 1
) -> bool:
    """Whether all the row's numbers are that statistic of the ``runs``. Zeros are not counted."""
    count = 0
    for column, cell in enumerate(rows[row]):
        stated = _number(cell)
        if math.isnan(stated):
            continue
        values = [_number(rows[run][column]) for run in runs]
        values = [value for value in values if not math.isnan(value)]
        if len(values) < 2:
            return False
        _, _, decimals = cell.replace(",", ".").partition(".")
        rounding = 10.0 ** -len(decimals) if decimals.isdigit() else 0
        if not math.isclose(
            stated, statistic(values), rel_tol=_SUMMARY_TOLERANCE, abs_tol=rounding
        ):
            return False
        if stated != 0:
            count += 1
    return count >= min_numbers
