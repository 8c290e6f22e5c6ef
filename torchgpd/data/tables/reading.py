"""Reading a table, whatever program saved it."""

import csv
import itertools
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

from torchgpd.data.tables import decoding, tecplot, workbook
from torchgpd.data.tables.body import Body, Row, joined
from torchgpd.data.tables.layout import find_layout
from torchgpd.data.tables.names import names_and_units
from torchgpd.data.tables.numbers import is_number
from torchgpd.data.tables.summaries import summary_rows
from torchgpd.data.tables.table import Table
from torchgpd.data.tables.text import name_lines, note

MAX_MEGABYTES, MAX_CELLS, MAX_ROWS, MAX_COLUMNS = 200, 20_000_000, 2_000_000, 20_000
_SAMPLE_LINES, _SAMPLE_CHARACTERS, _CELLS_IN_A_PART = 300, 2 * 10**6, 100_000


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
        encoding, decimal: Of a text file; detected unless given.
        missing: Codes that stand for no value, such as ``-999`` or ``"failed"``.
        sheet: Of a workbook; by default the first that holds a table.
        expected: Names that the header should have, if any line could be taken for it.
    """
    path = Path(path)
    with decoding.opened(path, MAX_MEGABYTES) as file:
        source = _Source(file, path, encoding, decimal, missing, sheet, expected)
        width = len(source.empty.names)
        most = min(MAX_ROWS, MAX_CELLS // width)
        # The estimate, which spares the reading, may be well off.
        rows = (
            [] if source.likely_rows > 2 * most else list(itertools.islice(source.rows, most + 1))
        )
        if source.likely_rows > 2 * most or len(rows) > most:
            raise ValueError(
                f"{path} has over {most:,} rows of {width:,} columns. The limits are {MAX_ROWS:,} "
                f"rows and {MAX_CELLS:,} cells."
            )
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
    with decoding.opened(Path(path), megabytes=None) as file:
        source = _Source(file, Path(path), encoding, decimal, missing, sheet, expected)
        count = max(100, _CELLS_IN_A_PART // len(source.empty.names))
        for first_row in itertools.count(0, count):
            rows = list(itertools.islice(source.rows, count))
            if first_row and not rows:
                return
            yield _without_summaries(source.table(rows, first_row), totals_alone=True)


def has_numbers(path: str | Path) -> bool:
    """False for a text file that is empty, or holds a header alone."""
    with decoding.opened(Path(path), MAX_MEGABYTES) as file:
        if workbook.is_workbook(file):
            return True
        encoding, _ = decoding.detect(file, Path(path), ())
        filled = filter(str.strip, decoding.lines_of(file, Path(path), encoding))
        lines = list(itertools.islice(filled, 2))
    return len(lines) > 1 or any(map(is_number, re.split(r"[\s,;|]", "".join(lines))))


class _Source:
    """An open file whose header has been found: an ``empty`` table, and the ``rows`` to fill it."""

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
        if decimal not in (None, ".", ","):
            raise ValueError(f"The decimal mark must be . or , and not {decimal!r}.")
        size, is_workbook, is_guess = file.seek(0, os.SEEK_END), workbook.is_workbook(file), False
        if is_workbook:
            lines = workbook.sheet_lines(file, path, sheet, expected)
        else:
            if encoding is None:
                encoding, is_guess = decoding.detect(file, path, expected)
            lines = decoding.lines_of(file, path, encoding)
        with _naming(path):
            sample, lines = _sampled(lines)
            if tecplot.is_tecplot(sample):
                sample, lines = _sampled(tecplot.as_plain(itertools.chain(sample, lines), path))
            layout = find_layout(path, sample, expected, is_workbook)
            if len(layout.headings) > MAX_COLUMNS:
                raise ValueError(f"{path} has more than the limit of {MAX_COLUMNS:,} columns.")
            below = sample[layout.header + 1 :]
            body = Body(path, layout, below, padded=is_workbook)
        self.rows = self._rows(body, itertools.chain(below, lines))
        self.likely_rows = size // max(
            len(line.encode(encoding or "utf-8", "replace")) + 2 for line in below
        )
        self.empty = Table(path, body.names, [], [], layout.delimiter, decimal, body.units)
        self.empty.missing = codes_of(missing)
        self.empty.guessed_encoding = encoding if is_guess else None

    @staticmethod
    def _rows(body: Body, lines: Iterator[str]) -> Iterator[Row]:
        with _naming(body.path):
            yield from body.rows(lines)

    def table(self, rows: list[Row], first_row: int) -> Table:
        if not rows:
            raise ValueError(f"{self.empty.path} has no rows of numbers under its header.")
        lines, cells = map(list, zip(*rows))
        return replace(self.empty, rows=cells, lines=lines, first_row=first_row)


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except csv.Error as error:
        raise ValueError(f"{path} is not a table: {error}. Is a quote left open?") from None


def table_of(source: Path, headings: list[str], rows: list[list[str]], missing: Any) -> Table:
    """From cells that need no reading, such as a frame's. Its rows count as lines from 1."""
    if not rows:
        raise ValueError(f"{source} has no rows.")
    (names, units), lines = names_and_units(headings), list(range(1, len(rows) + 1))
    return _without_summaries(Table(source, names, rows, lines, ",", ".", units, codes_of(missing)))


def codes_of(missing: Any) -> tuple[str, ...]:
    several = isinstance(missing, list | tuple | set)
    return tuple(str(code).strip() for code in (missing if several else [missing]))


def _sampled(lines: Iterator[str]) -> tuple[list[str], Iterator[str]]:
    """The first lines, and the rest. A quoted cell that spans lines is joined on its last one."""
    sample, size = list[str](), 0

    def continuations() -> Iterator[str]:
        for line in lines:
            sample.append("")
            yield line

    while len(sample) < _SAMPLE_LINES and (size < _SAMPLE_CHARACTERS or len(sample) < 5):
        if (line := next(lines, None)) is None:
            break
        line = joined(line, continuations())
        sample.append(line)
        size += len(line)
    return sample, lines


def _without_summaries(table: Table, totals_alone: bool = False) -> Table:
    sure, doubtful = summary_rows(table.rows, totals_alone)
    if doubtful:
        lines = name_lines([table.lines[row] for row in doubtful], verb=True)
        note(
            f"{table.path}: {lines} taken as a run, but may be the mean of the runs. If so, delete "
            "it."
        )
    if not sure:
        return table
    lines = name_lines([table.lines[row] for row in sure], verb=True)
    note(f"{table.path}: {lines} left out, as a total or other summary of the runs.")
    return table.subset(sorted(set(range(len(table.rows))) - set(sure)))
