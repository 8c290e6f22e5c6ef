"""Reading, step 1, for an Excel workbook: the rows of one sheet, with their cells' types."""

import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO

from torchgpd.data.tables.cells import SheetRow, UncalculatedCell, typed_cell
from torchgpd.data.tables.names import heading_key
from torchgpd.data.tables.numbers import is_number
from torchgpd.data.tables.read_formats import ZIP_SIGNATURE
from torchgpd.data.tables.text import suggestion, warn

MAX_UNPACKED_MEGABYTES = 200  # A small workbook can unpack to a vast one.

_SHEET_SAMPLE_ROWS = 100  # Bounds what is read of each sheet in order to choose one.
_MIN_SHEET_NUMBERS = 4  # A table has at least two runs of an input and a target.

_MAIN_PART = "xl/workbook.xml"
_FORMULA_TAG = re.compile(rb"<(\w+:)?f[\s>/]")
_ASKS_FOR_CALCULATION = re.compile(rb"fullCalcOnLoad=.(1|true)")


def is_workbook(file: BinaryIO) -> bool:
    file.seek(0)
    if file.read(len(ZIP_SIGNATURE)) != ZIP_SIGNATURE or not zipfile.is_zipfile(file):
        return False
    try:
        return _MAIN_PART in zipfile.ZipFile(file).namelist()
    except zipfile.BadZipFile:
        return False


def sheet_lines(
    file: BinaryIO, path: Path, sheet: str | None, expected: Sequence[str]
) -> Iterator[str]:
    """A sheet's rows; by default of the first visible one with numbers and ``expected`` names."""
    unpacked_bytes = sum(part.file_size for part in zipfile.ZipFile(file).infolist())
    if unpacked_bytes > MAX_UNPACKED_MEGABYTES * 10**6:
        raise ValueError(f"{path} unpacks to more than the limit of {MAX_UNPACKED_MEGABYTES} MB.")
    try:
        book = _Workbook(file)
        if sheet is None:
            sheet = _choose_sheet(book, path, expected)
        elif sheet not in book.sheets:
            raise ValueError(f"{path} has no sheet {sheet!r}. {suggestion(sheet, book.sheets)}")
        for cells in book.rows(sheet):
            yield SheetRow.of(cells) if any(cells) else ""
    except (KeyError, IndexError, TypeError, SyntaxError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is a damaged workbook ({error}).") from error


class _Workbook:
    """openpyxl gives either the saved values or the formulas, so this reads them side by side."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._archive = zipfile.ZipFile(file)
        self.sheets = self._load(data_only=True)

    def _load(self, data_only: bool) -> dict[str, Any]:
        import openpyxl

        with warnings.catch_warnings(action="ignore"):  # Of styles and extensions that it skips.
            book = openpyxl.load_workbook(self._file, read_only=True, data_only=data_only)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # The stated ones may be wrong, or pad rows to a vast width.
        return {sheet.title: sheet for sheet in book.worksheets}

    @cached_property
    def _formula_sheets(self) -> dict[str, Any]:
        """Empty if the workbook has no formula, which spares a second reading."""
        parts = (name for name in self._archive.namelist() if "worksheets/" in name)
        if any(_FORMULA_TAG.search(self._archive.read(name)) for name in parts):
            return self._load(data_only=False)
        return {}

    def _cells_and_formulas(self, title: str) -> Iterator[list[tuple[Any, bool]]]:
        """Each row's saved cells, with whether each is a formula's."""
        rows = self.sheets[title].iter_rows()
        for saved, written in zip(rows, self._formula_sheets[title].iter_rows()):
            yield [(cell, source.data_type == "f") for cell, source in zip(saved, written)]

    def _has_placeholders(self, title: str) -> bool:
        """XlsxWriter and its like save 0 for every formula, and ask Excel to calculate them."""
        if not _ASKS_FOR_CALCULATION.search(self._archive.read(_MAIN_PART)):
            return False
        cells = itertools.chain.from_iterable(self._cells_and_formulas(title))
        return not any(cell.value for cell, is_formula in cells if is_formula)

    def rows(self, title: str) -> Iterator[list[str]]:
        if not self._formula_sheets:
            for values in self.sheets[title].iter_rows(values_only=True):
                yield list(map(_cell_text, values))
            return
        has_placeholders = self._has_placeholders(title)

        def read(cell: Any, is_formula: bool) -> str:
            is_empty_text = cell.value is None and cell.data_type == "str"  # As IF(..., "") gives.
            if is_formula and not is_empty_text and (cell.value is None or has_placeholders):
                return UncalculatedCell(f"={cell.coordinate}")
            return _cell_text(cell.value)

        for row in self._cells_and_formulas(title):
            yield list(itertools.starmap(read, row))


def _cell_text(value: Any) -> str:
    if value is None:
        return ""
    return " ".join(value.split()) if isinstance(value, str) else typed_cell(value)


def _sheet_score(rows: Iterator[list[str]], expected: Sequence[str]) -> tuple[bool, int]:
    """Whether it has numbers, and how many of the ``expected`` names."""
    cells = [cell for row in itertools.islice(rows, _SHEET_SAMPLE_ROWS) for cell in row if cell]
    words = [cell for cell in cells if not is_number(cell)]
    keys = set(map(heading_key, words))
    found = [name for name in expected if heading_key(name) in keys]
    return len(cells) - len(words) >= _MIN_SHEET_NUMBERS, len(found)


def _choose_sheet(book: _Workbook, path: Path, expected: Sequence[str]) -> str:
    scores = {title: _sheet_score(book.rows(title), expected) for title in book.sheets}
    visible = [title for title, sheet in book.sheets.items() if sheet.sheet_state == "visible"]
    best = max(visible or scores, key=lambda title: scores[title])
    better = [repr(title) for title in scores if scores[title] > scores[best]]
    tied = [repr(title) for title in visible if title != best and scores[title] == scores[best]]
    has_numbers, _ = scores[best]
    if better and not has_numbers:
        raise ValueError(
            f"{path}: no visible sheet has a table. Name the hidden {better[0]} with --sheet."
        )
    others = tied + [f"the hidden {title}" for title in better]
    if others:
        warn(f"{path}: the sheet {best!r} was read, and not {', '.join(others)}; --sheet chooses.")
    return best
