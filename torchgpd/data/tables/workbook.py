"""An Excel workbook's sheet, as the lines of a CSV file."""

import csv
import io
import itertools
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

from torchgpd.data.tables.names import name_key, split_unit
from torchgpd.data.tables.text import note, suggestion

MAX_UNPACKED_MEGABYTES = 200
_SAMPLE_ROWS = 100


def is_workbook(file: BinaryIO) -> bool:
    file.seek(0)
    if file.read(4) != b"PK\x03\x04" or not zipfile.is_zipfile(file):
        return False
    try:
        return "xl/workbook.xml" in zipfile.ZipFile(file).namelist()
    except zipfile.BadZipFile:
        return False


def sheet_lines(
    file: BinaryIO, path: Path, sheet: str | None, expected: Sequence[str]
) -> Iterator[str]:
    """By default, of the first sheet with numbers and the ``expected`` names."""
    import openpyxl

    if (
        sum(part.file_size for part in zipfile.ZipFile(file).infolist())
        > MAX_UNPACKED_MEGABYTES * 10**6
    ):
        raise ValueError(f"{path} unpacks to more than the limit of {MAX_UNPACKED_MEGABYTES} MB.")
    try:
        with warnings.catch_warnings(action="ignore"):  # Of styles and extensions that it skips.
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = {own.title: own for own in book.worksheets}
        if sheet is None:
            sheet = _likeliest(sheets, path, expected)
        elif sheet not in sheets:
            raise ValueError(f"{path} has no sheet {sheet!r}. {suggestion(sheet, sheets)}")
        for row in _rows(sheets[sheet]):
            cells = ["" if value is None else " ".join(str(value).split()) for value in row]
            csv.writer(line := io.StringIO(), lineterminator="").writerow(cells)
            yield line.getvalue() if any(cells) else ""
    except (KeyError, IndexError, TypeError, SyntaxError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is a damaged workbook ({error}).") from error


def _rows(sheet: Any) -> Iterator[tuple]:
    sheet.reset_dimensions()  # The stated ones may be wrong, or pad each row to a vast width.
    return sheet.iter_rows(values_only=True)


def _likeliest(sheets: dict[str, Any], path: Path, expected: Sequence[str]) -> str:
    def promise(title: str) -> tuple[bool, int]:
        cells = [*itertools.chain(*itertools.islice(_rows(sheets[title]), _SAMPLE_ROWS))]
        names = {name_key(split_unit(cell)[0]) for cell in cells if isinstance(cell, str)}
        found = sum(name_key(split_unit(name)[0]) in names for name in expected)
        return sum(isinstance(cell, int | float) for cell in cells) >= 4, found

    promises = {title: promise(title) for title in sheets}
    best = max(promises, key=promises.__getitem__)
    if rivals := [title for title in sheets if title != best and promises[title] == promises[best]]:
        note(
            f"{path}: the sheet {best!r} was read, and not {', '.join(map(repr, rivals))}; --sheet "
            "chooses."
        )
    return best
