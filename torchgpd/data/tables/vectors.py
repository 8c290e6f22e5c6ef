"""Vectors in brackets, such as ``(1 0.5 2)``. Each is read as one cell, and then as columns."""

import os
import re
from collections.abc import Iterator
from dataclasses import replace

from torchgpd.data.tables.names import split_unit
from torchgpd.data.tables.numbers import is_missing, is_number, is_number_or_missing
from torchgpd.data.tables.table import Table

_INNER = r'[^()\[\]{}"]'
_FLAT = rf"\({_INNER}*\)|\[{_INNER}*\]|\{{{_INNER}*\}}"
_CONTENT = rf"(?:{_INNER}|{_FLAT})*"
_GROUP = re.compile(rf"\({_CONTENT}\)|\[{_CONTENT}\]|\{{{_CONTENT}\}}")  # Two levels: a tensor.
_GROUP_AS_CELL = re.compile(rf"(?<![^\s,;|])(?:{_GROUP.pattern})(?![^\s,;|])")
_BRACKET = re.compile(r"[()\[\]{}]")
_SEPARATOR = re.compile(r"\s*,\s+|\s+,|[;\s]+")  # A bare comma may be a decimal mark.
_NEGATIVE_AMOUNT = re.compile(
    r"\((\d+(,\d+)?|[^,\s;]*|[\d,]+,\d{3}\.\d*)\)"
)  # As accountants write.
NAME_WITH_PARTS = re.compile(r"(?<!\S)(?P<name>\w+)\(\w+( \w+)+\)(?!\S)")  # f(pressure viscous)
_TUPLE_LABEL = re.compile(r"[(\[]\d+(, ?\d+)*,?[)\]]")  # (64, 64) names a level of a category.


def entries(cell: str) -> list[str]:
    """Empty unless the cell is a vector."""
    if not _GROUP.fullmatch(cell) or _NEGATIVE_AMOUNT.fullmatch(cell):
        return []
    content = _BRACKET.sub(" ", cell).strip()
    words = _SEPARATOR.split(content)
    if len(words) == 1:
        words = content.split(",")
    return words if content and all(map(is_number_or_missing, words)) else []


def is_numeric(cell: str) -> bool:
    """Whether it is a number, or a vector of them."""
    return is_number(cell) or bool(entries(cell))


def quote_vectors(line: str) -> str:
    """The line with each vector in quotes, so that no delimiter splits it."""
    if not _BRACKET.search(line):
        return line

    def quote(group: re.Match[str]) -> str:
        return f'"{group[0]}"' if entries(group[0]) else group[0]

    parts = line.split('"')
    parts[::2] = [_GROUP_AS_CELL.sub(quote, unquoted) for unquoted in parts[::2]]
    return '"'.join(parts)


def without_brackets(line: str) -> str:
    """The line with each group of several words, whether names or numbers, as those words."""

    def opened(group: re.Match[str]) -> str:
        words = _BRACKET.sub(" ", group[0]).split()
        return " ".join(words) if len(words) > 1 else group[0]

    return _GROUP_AS_CELL.sub(opened, line)


def by_shared_stem(groups: list[list[str]], columns: list[str]) -> dict[str, list[str]]:
    """Groups of headings as ``Table.vectors``: ``force`` for ``force_x`` and ``force_y``."""
    vectors = {}
    for headings in groups:
        names = [split_unit(heading)[0] for heading in headings]
        stem = os.path.commonprefix(names).rstrip("_")
        is_free = stem and stem not in columns and stem not in vectors
        vectors[stem if is_free else " ".join(names)] = names
    return vectors


def vector_sizes(table: Table) -> dict[int, int]:
    """The columns that hold vectors of one size, with that size."""
    sizes = {}
    for column in range(len(table.names)):
        first = next(_filled_cells(table, column), "")
        size = len(entries(first))
        if not size or all(map(_TUPLE_LABEL.fullmatch, _filled_cells(table, column))):
            continue
        if all(len(entries(cell)) == size for cell in _filled_cells(table, column)):
            sizes[column] = size
    return sizes


def _filled_cells(table: Table, column: int) -> Iterator[str]:
    codes = {code.casefold() for code in table.missing}
    cells = (row[column] for row in table.rows)
    return (cell for cell in cells if not is_missing(cell) and cell.casefold() not in codes)


def with_entries_as_columns(table: Table, sizes: dict[int, int]) -> Table:
    """The vector ``force`` becomes ``force_0``, ``force_1`` and so on."""
    if not sizes:
        return table
    names: list[str] = []
    units: list[str] = []
    vectors = dict(table.vectors)
    for column, (name, unit) in enumerate(zip(table.names, table.units)):
        size = sizes.get(column, 1)
        if size > 1:
            name = NAME_WITH_PARTS.sub(r"\g<name>", name)
            vectors[name] = [f"{name}_{place}" for place in range(size)]
        names += vectors[name] if size > 1 else [name]
        units += [unit] * size

    def spread(row: int, column: int) -> list[str]:
        cell = table.rows[row][column]
        if column not in sizes:
            return [cell]
        found = entries(cell) or [cell] * sizes[column]  # A failed run's mark holds for each entry.
        if len(found) != sizes[column]:
            fault = f"{len(found)} entries, but the vectors above have {sizes[column]}."
            raise ValueError(f"{table.place(row, column)}: {fault}")
        return found

    rows = [
        [cell for column in range(len(table.names)) for cell in spread(row, column)]
        for row in range(len(table.rows))
    ]
    return replace(table, names=names, units=units, rows=rows, vectors=vectors)
