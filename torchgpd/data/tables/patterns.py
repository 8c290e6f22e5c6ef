"""Patterns such as ``p_*``, which stand for many targets."""

from collections.abc import Sequence
from fnmatch import fnmatchcase

from torchgpd.data.tables.names import split_unit
from torchgpd.data.tables.role_partials import PartialNames
from torchgpd.data.tables.roles import find_error_bars
from torchgpd.data.tables.table import Table

_WILDCARDS = frozenset("*?[")


def may_be_pattern(name: str) -> bool:
    """Whether it has a wildcard. It may still be a column's own name."""
    return not _WILDCARDS.isdisjoint(name)


def matching_targets(table: Table, targets: Sequence[str], others: Sequence[str]) -> list[str]:
    """The targets, with each pattern replaced by the columns that it matches, in their order.

    A column's own name is no pattern. A pattern passes over the columns that are named in
    ``others`` or as targets, and over the derivatives and error bars of what it matches.
    """
    patterns = [name for name in targets if _is_pattern(table, name)]
    if not patterns:
        return list(targets)
    named = [name for name in [*targets, *others] if name not in patterns]
    taken = {table.find(name) for name in table.with_entries(named)}
    expanded = []
    for name in targets:
        if name not in patterns:
            expanded.append(name)
            continue
        columns = _matches(table, name)
        expanded += [table.names[column] for column in columns if column not in taken]
        taken.update(columns)
    return expanded


def _is_pattern(table: Table, name: str) -> bool:
    if not may_be_pattern(name) or name in table.names or name in table.vectors:
        return False
    bare, unit = split_unit(name)
    if not unit:
        return True
    # In "cd [m]" the brackets hold a unit, and in "p[12]" they may not.
    column = table.find(bare)
    is_its_unit = column is not None and table.units[column] == unit
    return not is_its_unit and any(fnmatchcase(each, name) for each in table.names)


def _matches(table: Table, pattern: str) -> list[int]:
    names = table.names
    columns = [column for column, name in enumerate(names) if name and fnmatchcase(name, pattern)]
    error_bars = {find_error_bars(table, names[column]) for column in columns}
    grammar = PartialNames(names)
    derivatives = {c for c in columns if grammar.read(c) or grammar.read_second(names[c])}
    columns = [each for each in columns if each not in error_bars and each not in derivatives]
    if not columns:
        raise ValueError(f"{table.path} has no column that matches {pattern!r}.")
    return columns
