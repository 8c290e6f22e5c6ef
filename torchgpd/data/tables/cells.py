"""Text that carries what its source knew of it, so that no later step has to guess that again."""

import csv
import io
import math
from numbers import Real
from typing import Any


class NumericCell(str):
    """A finite number from a workbook or a frame. No decimal mark applies to it."""

    __slots__ = ()


class UncalculatedCell(str):
    """A workbook's formula whose value was never saved. It is an error to need that value."""

    __slots__ = ()


def typed_cell(value: Any) -> str:
    """The value as text; a :class:`NumericCell` if it is a finite number."""
    is_number = isinstance(value, float | int | Real) and not isinstance(value, bool)
    return NumericCell(value) if is_number and math.isfinite(value) else str(value)


class SheetRow(str):
    """A workbook's row as a line of CSV, which keeps its typed ``cells``."""

    cells: list[str]

    @classmethod
    def of(cls, cells: list[str]) -> "SheetRow":
        text = io.StringIO()
        csv.writer(text, lineterminator="").writerow(cells)
        row = cls(text.getvalue())
        row.cells = cells
        return row


class MovedLine(str):
    """A run that was put together from a file's lines, with the ``number`` of the first."""

    number: int

    @classmethod
    def of(cls, text: str, number: int) -> "MovedLine":
        line = cls(text)
        line.number = number
        return line
