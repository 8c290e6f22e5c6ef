"""Which column of a table is which."""

import math
import re
from dataclasses import dataclass, field

from torchgpd.cli.table import Table, key
from torchgpd.cli.text import suggestion

_ERROR_SUFFIXES = ("err", "error", "std", "sd", "sigma")
_IDENTIFIER = re.compile(
    r"|unnamed.*|#|no\.?|(source|run|case|sample|row)?(id|index|row|no|number)?"
)
_PARTIAL = re.compile(r"[d∂]\s*(.+?)\s*[_/ ]\s*[d∂]\s*(.+)", re.IGNORECASE)
Matrix = list[list[float]]


def partial_name(target: str, name: str) -> str:
    return f"d{target}_d{name}"


def _error_column(table: Table, name: str) -> int | None:
    found = [c for suffix in _ERROR_SUFFIXES if (c := table.find(f"{name}_{suffix}")) is not None]
    if len(found) > 1:
        names = " and ".join(repr(table.names[column]) for column in found)
        raise ValueError(f"{table.path}: {names} could each be the error bars; --ignore one.")
    return found[0] if found else None


def choose_inputs(table: Table, target: int, errors: int | None) -> tuple[list[str], list[str]]:
    """The columns that can be inputs, and notes on those that were passed over."""
    taken, notes = {target, errors}, {}
    for column, name in enumerate(table.names):
        if found := _PARTIAL.fullmatch(name):
            output = table.find(found[1])
            if output is not None:
                taken.add(column)
            if output not in (None, target):
                notes[output] = "another output"
        if name and (bars := _error_column(table, name)) is not None:
            taken.add(bars)
    for column, name in enumerate(table.names):
        if column in taken or column in notes:
            continue
        cells = [row[column] for row in table.rows]
        counts = all(map(str.isdigit, cells)) and len(set(cells)) == len(cells)
        sloped = table.find(partial_name(table.names[target], name)) is not None
        if not table.holds_numbers(column) and not sloped:
            notes[column] = "no numbers"
        elif counts and _IDENTIFIER.fullmatch(key(name)) and not sloped:
            notes[column] = "row labels"
        elif not name:
            raise ValueError(f"{table.path}: column {column + 1} has numbers but no name.")
    inputs = [name for c, name in enumerate(table.names) if c not in taken and c not in notes]
    return inputs, [
        f"{table.names[c] or f'column {c + 1}'} ({why})" for c, why in sorted(notes.items())
    ]


def check_partials(table: Table, target: str) -> None:
    """Raise for a partial in an input that the table lacks, which is most likely a misspelling."""
    for name in table.names:
        found = _PARTIAL.fullmatch(name)
        if found and key(found[1]) == key(target) and table.find(found[2]) is None:
            stem = re.sub(
                rf"[_ ]?({'|'.join(_ERROR_SUFFIXES)})$", "", found[2], flags=re.IGNORECASE
            )
            if table.find(stem) is None:
                raise ValueError(
                    f"{table.path}: {name!r} is a partial in {found[2]!r}, which is not a column. "
                    + suggestion(found[2], table.names)
                )


@dataclass
class Runs:
    """Columns of numbers. ``y`` and ``errors`` have the value's first, then each partial's."""

    x: Matrix
    y: list[list[float] | None] = field(default_factory=list)
    errors: list[list[float] | None] = field(default_factory=list)


def read_points(table: Table, inputs: list[str]) -> Matrix:
    columns = [table.require(name) for name in inputs]
    if len(set(columns)) < len(columns):
        raise ValueError(f"{table.path}: two of the inputs {', '.join(inputs)} are one column.")
    return [table.numbers(column, required=True) for column in columns]


def read_runs(table: Table, inputs: list[str], target: str, errors: str | None) -> Runs:
    runs = Runs(read_points(table, inputs))
    for name in (target, *(partial_name(target, name) for name in inputs)):
        column = table.require(name) if name == target else table.find(name)
        bars = table.find(errors) if errors and name == target else _error_column(table, name)
        runs.y.append(values := None if column is None else table.numbers(column))
        runs.errors.append(None if bars is None or not values else _error_bars(table, bars, values))
    return runs


def _error_bars(table: Table, column: int, values: list[float]) -> list[float]:
    bars = table.numbers(column)
    for row, (bar, value) in enumerate(zip(bars, values)):
        if bar < 0 or (math.isnan(bar) and not math.isnan(value)):
            raise ValueError(
                f"{table.place(row, column)}: an error bar cannot be negative or empty."
            )
    return bars
