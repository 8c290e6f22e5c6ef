"""Which column of a table is which."""

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from torchgpd.tables.numbers import is_number
from torchgpd.tables.table import Table, name_key
from torchgpd.tables.text import suggestion

_ERROR_SUFFIXES = ("err", "error", "std", "sd", "sigma")
_LABEL = re.compile(r"|unnamed.*|#|no\.?|(source|run|case|sample|row)?(id|index|row|no|number)?")
_PARTIAL = re.compile(r"[d∂]\s*(.+?)\s*[_/ ]\s*[d∂]\s*(.+)", re.IGNORECASE)
Matrix = list[list[Any]]  # Columns of numbers, or of a category's labels.


def partial_name(target: str, name: str) -> str:
    return f"d{target}_d{name}"


def _error_column(table: Table, name: str) -> int | None:
    found = [c for suffix in _ERROR_SUFFIXES if (c := table.find(f"{name}_{suffix}")) is not None]
    if len(found) > 1:
        names = " and ".join(repr(table.names[column]) for column in found)
        raise ValueError(f"{table.path}: {names} could each be the error bars; --ignore one.")
    return found[0] if found else None


def _choose_inputs(
    table: Table, target: int, errors: int | None, categories: bool
) -> tuple[list[str], list[str]]:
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
            if not _has_levels(table, column, target):
                notes[column] = "no numbers"
            elif not categories:
                notes[column] = "a category, which --auto can use"
        elif counts and _LABEL.fullmatch(name_key(name)) and not sloped:
            notes[column] = "row labels"
        elif not name:
            raise ValueError(f"{table.path}: column {column + 1} has numbers but no name.")
    inputs = [name for c, name in enumerate(table.names) if c not in taken and c not in notes]
    shown = [name or f"column {c + 1}" for c, name in enumerate(table.names)]
    return inputs, [f"{shown[c]} ({why})" for c, why in sorted(notes.items())]


def _has_levels(table: Table, column: int, target: int) -> bool:
    """Whether most runs with a value have one of a few labels. Names and remarks are otherwise."""
    cells = [row[column] for row in table.rows if is_number(row[target])]
    labels = [text for text in cells if text]
    return len(labels) >= 0.8 * len(cells) and 2 <= len(set(labels)) <= len(labels) / 2


def _check_partials(table: Table, target: str) -> None:
    """Raise for a partial in an input that the table lacks, which is most likely a misspelling."""
    for name in table.names:
        found = _PARTIAL.fullmatch(name)
        if found and name_key(found[1]) == name_key(target) and table.find(found[2]) is None:
            stem = re.sub(rf"(?i)[_ ]?({'|'.join(_ERROR_SUFFIXES)})$", "", found[2])
            if table.find(stem) is None:
                fault = f"{name!r} is a partial in {found[2]!r}, which is not a column"
                raise ValueError(f"{table.path}: {fault}. {suggestion(found[2], table.names)}")


@dataclass
class Runs:
    """Columns of ``n`` numbers: ``d`` in ``x``, and ``1 + d`` in ``y`` and ``errors``.

    Those two have the value's first, then each partial's, with None for what the table lacks.

    >>> Runs(x=[[0.3, 0.5]], y=[[0.01, 0.04], None], errors=[None, None]).y[0]
    [0.01, 0.04]
    """

    x: Matrix
    y: list[list[float] | None] = field(default_factory=list)
    errors: list[list[float] | None] = field(default_factory=list)


def read_points(table: Table, inputs: list[str], categories: Collection[str] = ()) -> Matrix:
    """The numbers of each of the ``inputs``, a list for each; for ``categories``, the labels."""
    columns = [table.require(name) for name in inputs]
    if len(set(columns)) < len(columns):
        raise ValueError(f"{table.path}: two of the inputs {', '.join(inputs)} are one column.")
    return [
        table.labels(column) if name in categories else table.numbers(column, required=True)
        for name, column in zip(inputs, columns)
    ]


@dataclass(frozen=True)
class Roles:
    """Which columns of a table are which, by name. ``passed_over`` says what is unused, and why.

    >>> _ = Path("runs.csv").write_text("mach,cd\\n0.3,0.01\\n0.5,0.04")
    >>> table = read_table(Path("runs.csv"))
    >>> find_roles(table, "cd").read(table).x
    [[0.3, 0.5]]
    """

    target: str
    inputs: list[str]
    errors: str | None
    ignore: Sequence[str]
    passed_over: list[str]
    categories: Sequence[str] = ()

    def read(self, table: Table) -> Runs:
        """The numbers of any table with these columns."""
        table = _without(table, self.ignore)
        runs = Runs(read_points(table, self.inputs, self.categories))
        for name in (self.target, *(partial_name(self.target, name) for name in self.inputs)):
            is_target = name == self.target
            column = table.require(name) if is_target else table.find(name)
            named = self.errors if is_target else None
            bars = table.find(named) if named else _error_column(table, name)
            values = None if column is None else table.numbers(column)
            runs.y.append(values)
            runs.errors.append(_error_bars(table, bars, values))
        return runs


def find_roles(
    table: Table,
    target: str,
    inputs: Sequence[str] | None = None,
    ignore: Sequence[str] = (),
    errors: str | None = None,
    categories: bool = False,
) -> Roles:
    """The roles of the columns for modelling ``target``; by default all that can be are inputs.

    With ``categories``, so is text that takes a few values.

    >>> _ = Path("runs.csv").write_text("id,mach,cd,dcd_dmach\\n1,0.3,0.01,0.2\\n2,0.5,0.04,0.3")
    >>> table = read_table(Path("runs.csv"))
    >>> roles = find_roles(table, "cd")
    >>> roles.inputs, roles.passed_over, roles.read(table).y
    (['mach'], ['id (row labels)'], [[0.01, 0.04], [0.2, 0.3]])
    """
    for name in ignore:
        table.require(name)
    table = _without(table, ignore)
    column, bars = table.require(target), table.require(errors) if errors else None
    target, passed_over = table.names[column], list[str]()
    if inputs is None:
        _check_partials(table, target)
        inputs, passed_over = _choose_inputs(table, column, bars, categories)
    else:
        inputs = [table.names[table.require(name)] for name in inputs]
    if not inputs or target in inputs:
        raise ValueError(f"{table.path} needs at least one input, and the target cannot be one.")
    text = [name for name in inputs if categories and not table.holds_numbers(table.require(name))]
    return Roles(target, inputs, errors, ignore, passed_over, text)


def _without(table: Table, dropped: Sequence[str]) -> Table:
    if not dropped:
        return table
    kept = sorted(set(range(len(table.names))) - set(map(table.find, dropped)))
    names, *rows = ([row[column] for column in kept] for row in (table.names, *table.rows))
    return replace(table, names=names, rows=rows)


def _error_bars(table: Table, column: int | None, values: list[float] | None) -> list | None:
    if column is None or values is None:
        return None
    bars = table.numbers(column)
    for row, (bar, value) in enumerate(zip(bars, values)):
        if bar < 0 or (math.isnan(bar) and not math.isnan(value)):
            place = table.place(row, column)
            raise ValueError(f"{place}: an error bar cannot be negative or empty.")
    return bars


def shared_roles(
    table: Table,
    targets: Sequence[str],
    inputs: Sequence[str] | None = None,
    ignore: Sequence[str] = (),
) -> list[Roles]:
    """The roles for each of several targets, which share their inputs. Categories are among those.

    >>> _ = Path("runs.csv").write_text("mach,cd,cl\\n0.3,0.01,0.4\\n0.5,0.04,0.6")
    >>> [roles.inputs for roles in shared_roles(read_table(Path("runs.csv")), ["cd", "cl"])]
    [['mach'], ['mach']]
    """
    names = [table.names[table.require(target)] for target in targets]
    if not names or len(set(names)) < len(names):
        raise ValueError(f"Name one or more distinct targets, not {list(targets)}.")
    each = [find_roles(table, target, inputs, ignore, categories=True) for target in names]
    shared = [name for name in each[0].inputs if all(name in roles.inputs for roles in each)]
    if not shared:
        raise ValueError(f"{table.path} needs at least one input, and a target cannot be one.")
    unused = [note for note in each[0].passed_over if note.rpartition(" (")[0] not in names]
    return [replace(roles, inputs=shared, passed_over=unused) for roles in each]
