"""Reading a table, whatever program saved it. The steps are in the ``read_*`` modules."""

import csv
import itertools
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

from torchgpd.data.tables import read_formats as formats
from torchgpd.data.tables import read_tecplot, read_workbook, vectors
from torchgpd.data.tables.names import names_and_units
from torchgpd.data.tables.numbers import is_number
from torchgpd.data.tables.read_header import find_layout, named_entries
from torchgpd.data.tables.read_rows import Row, RowReader, close_quoted_cell
from torchgpd.data.tables.summaries import summary_rows
from torchgpd.data.tables.table import Table
from torchgpd.data.tables.text import lines_were, warn

# These limits bound the memory, as each cell is a Python string. docs/tables.md lists them.
MAX_MEGABYTES = 200
MAX_CELLS = 20_000_000
MAX_ROWS = 2_000_000
MAX_COLUMNS = 20_000

_CELLS_IN_A_PART = 100_000  # Bounds the memory of a table that is read in parts.
_MIN_ROWS_IN_A_PART = 100  # So that a wide table does not come a row at a time.
_SAMPLE_LINES = 300  # The header is sought among these, below any preamble.
_SAMPLE_CHARACTERS = 2 * 10**6  # Bounds that search where lines are long.
_MIN_SAMPLE_LINES = 5  # However long they are, it needs a header and a few rows.
_ESTIMATE_MARGIN = 2  # The number of rows, as estimated from the file's size, may be well off.

_ANY_DELIMITER = re.compile(r"[\s,;|]")


def read_table(
    path: str | Path,
    encoding: str | None = None,
    decimal: str | None = None,
    *,
    missing: Sequence[Any] = (),
    sheet: str | None = None,
    expected: Sequence[str] = (),
) -> Table:
    """The cells of a text file or an Excel workbook. The layout is detected.

    Args:
        encoding, decimal: Of text; detected unless given. A workbook's numbers need neither.
        missing: Codes that stand for no value, such as ``-999`` or ``"failed"``.
        sheet: Of a workbook; by default the first visible one that holds a table.
        expected: Names that the header should have, if any line could be taken for it.
    """
    path = Path(path)
    with formats.open_seekable(path, MAX_MEGABYTES) as file:
        source = _TableFile(file, path, encoding, decimal, missing, sheet, expected)
        max_rows = min(MAX_ROWS, MAX_CELLS // source.width)
        too_long = ValueError(
            f"{path} has over {max_rows:,} rows of {source.width:,} columns. The limits are "
            f"{MAX_ROWS:,} rows and {MAX_CELLS:,} cells."
        )
        if source.estimated_rows > _ESTIMATE_MARGIN * max_rows:
            raise too_long
        rows = source.next_rows(max_rows + 1)
        if len(rows) > max_rows:
            raise too_long
        return _without_summaries(source.table(rows, first_row=0))


def read_in_parts(
    path: str | Path,
    encoding: str | None = None,
    decimal: str | None = None,
    *,
    missing: Sequence[Any] = (),
    sheet: str | None = None,
    expected: Sequence[str] = (),
) -> Iterator[Table]:
    """As :func:`read_table`, some thousands of points at a time, from a file of any length."""
    path = Path(path)
    with formats.open_seekable(path, megabytes=None) as file:
        source = _TableFile(file, path, encoding, decimal, missing, sheet, expected)
        rows_in_a_part = max(_MIN_ROWS_IN_A_PART, _CELLS_IN_A_PART // source.width)
        for first_row in itertools.count(0, rows_in_a_part):
            rows = source.next_rows(rows_in_a_part)
            if first_row > 0 and not rows:
                return
            yield _without_summaries(source.table(rows, first_row), compare_numbers=False)


def has_numbers(path: str | Path) -> bool:
    """False for a text file that is empty, or holds a header alone."""
    path = Path(path)
    with formats.open_seekable(path, MAX_MEGABYTES) as file:
        if read_workbook.is_workbook(file):
            return True
        encoding, _ = formats.detect_encoding(file, path)
        filled_lines = filter(str.strip, formats.text_lines(file, path, encoding))
        first = next(filled_lines, "")
        second = next(filled_lines, "")
    return bool(second) or any(map(is_number, _ANY_DELIMITER.split(first)))


def table_from_cells(
    source: Path,
    headings: list[str],
    rows: list[list[str]],
    missing: Any,
    decimal: str | None = None,
) -> Table:
    """A table of cells that need no reading, such as a frame's. Its rows count as lines from 1."""
    if not rows:
        raise ValueError(f"{source} has no rows.")
    _check_decimal(decimal)
    names, units = names_and_units(headings)
    lines = list(range(1, len(rows) + 1))
    codes = missing_codes(missing)
    table = Table(source, names, rows, lines, ",", decimal, units=units, missing=codes)
    return _without_summaries(table)


def missing_codes(missing: Any) -> tuple[str, ...]:
    """One or several codes for a missing value, as text."""
    codes = missing if isinstance(missing, list | tuple | set) else [missing]
    return tuple(str(code).strip() for code in codes)


def _check_decimal(decimal: str | None) -> None:
    if decimal not in (None, ".", ","):
        raise ValueError(f"The decimal mark must be . or , and not {decimal!r}.")


class _TableFile:
    """An open file whose header has been found, and whose rows are read as they are asked for."""

    def __init__(
        self,
        file: BinaryIO,
        path: Path,
        encoding: str | None,
        decimal: str | None,
        missing: Sequence[Any],
        sheet: str | None,
        expected: Sequence[str],
    ) -> None:
        _check_decimal(decimal)
        size = file.seek(0, os.SEEK_END)
        is_workbook = read_workbook.is_workbook(file)
        is_guess = False
        if is_workbook:
            lines = read_workbook.sheet_lines(file, path, sheet, expected)
        else:
            if encoding is None:
                encoding, is_guess = formats.detect_encoding(file, path, expected)
            lines = formats.text_lines(file, path, encoding)

        with _explaining_csv_errors(path):
            sample = _take_sample(lines)
            if not is_workbook and read_tecplot.is_tecplot(sample):
                lines = read_tecplot.tecplot_lines(itertools.chain(sample, lines), path)
                sample = _take_sample(lines)
            entry_names = [] if is_workbook else named_entries(sample)
            if entry_names:
                sample = list(map(vectors.without_brackets, sample))
                lines = map(vectors.without_brackets, lines)
            layout = find_layout(path, sample, expected, is_workbook)
            self.width = len(layout.headings)
            if self.width > MAX_COLUMNS:
                raise ValueError(f"{path} has more than the limit of {MAX_COLUMNS:,} columns.")
            below_header = sample[layout.header + 1 :]
            reader = RowReader(path, layout, below_header, is_workbook)
        self._vector_sizes: dict[int, int] = {}
        self._rows = reader.rows(itertools.chain(below_header, lines))

        longest = max(len(line.encode(encoding or "utf-8", "replace")) for line in below_header)
        self.estimated_rows = size // (longest + len("\r\n"))
        self._empty = Table(
            path,
            reader.names,
            rows=[],
            lines=[],
            delimiter=layout.delimiter,
            decimal=decimal,
            units=reader.units,  # Shared, as the reader may meet them further down.
            missing=missing_codes(missing),
            guessed_encoding=encoding if is_guess else None,
            vectors=vectors.by_shared_stem(entry_names, reader.names),
        )

    def next_rows(self, count: int) -> list[Row]:
        with _explaining_csv_errors(self._empty.path):
            return list(itertools.islice(self._rows, count))

    def table(self, rows: list[Row], first_row: int) -> Table:
        if not rows:
            raise ValueError(f"{self._empty.path} has no rows of numbers under its header.")
        lines, cells = zip(*rows)
        table = replace(self._empty, rows=list(cells), lines=list(lines), first_row=first_row)
        if first_row == 0:  # All parts have the same columns.
            self._vector_sizes = vectors.vector_sizes(table)
        return vectors.with_entries_as_columns(table, self._vector_sizes)


@contextmanager
def _explaining_csv_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except csv.Error as error:
        raise ValueError(f"{path} is not a table: {error}. Is a quote left open?") from None


def _take_sample(lines: Iterator[str]) -> list[str]:
    """Takes the first lines. A quoted cell that spans lines is joined on its last one."""
    sample: list[str] = []

    def continuations() -> Iterator[str]:
        for line in lines:
            sample.append("")  # Later lines keep their numbers.
            yield line

    characters = 0
    for line in lines:
        line = close_quoted_cell(line, continuations())
        sample.append(line)
        characters += len(line)
        max_lines = _SAMPLE_LINES if characters < _SAMPLE_CHARACTERS else _MIN_SAMPLE_LINES
        if len(sample) >= max_lines:
            break
    return sample


def _without_summaries(table: Table, compare_numbers: bool = True) -> Table:
    summaries, doubtful = summary_rows(table.rows, compare_numbers)
    if doubtful:
        lines = [table.lines[row] for row in doubtful]
        warn(
            f"{table.path}: {lines_were(lines)} taken as a run, but may be the mean of the runs. "
            "If so, delete it."
        )
    if not summaries:
        return table
    lines = [table.lines[row] for row in summaries]
    warn(f"{table.path}: {lines_were(lines)} left out, as a total or other summary of the runs.")
    return table.subset(sorted(set(range(len(table.rows))) - set(summaries)))
