"""``torchgpd fit``: from the settings to the columns of numbers, before PyTorch is loaded."""

import dataclasses
from pathlib import Path
from typing import Any

from torchgpd.cli import columns, config
from torchgpd.cli.table import Table, read_table


def run(flags: dict[str, Any]) -> None:
    settings = config.settings(flags)
    if Path(settings.out).exists() and not Path(settings.out).is_dir():
        raise ValueError(f"{settings.out} is a file; the output needs a directory.")
    table = read_table(Path(settings.data), settings.encoding, settings.decimal)
    table = _without(table, [table.require(name) for name in settings.ignore])
    target = table.require(settings.target)
    errors = table.require(settings.errors) if settings.errors else None
    settings.target, passed_over = table.names[target], list[str]()
    if settings.inputs is None:
        columns.check_partials(table, settings.target)
        inputs, passed_over = columns.choose_inputs(table, target, errors)
    else:
        inputs = [table.names[table.require(name)] for name in settings.inputs]
    if not inputs or settings.target in inputs:
        raise ValueError(f"{table.path} needs at least one input, and the target cannot be one.")
    runs, test = columns.read_runs(table, inputs, settings.target, settings.errors), None
    if settings.test:
        held = read_table(Path(settings.test), settings.encoding, settings.decimal)
        ignored = [c for name in settings.ignore if (c := held.find(name)) is not None]
        test = columns.read_runs(_without(held, ignored), inputs, settings.target, settings.errors)

    from torchgpd.cli.study import Study

    Study(settings, inputs, table.lines, passed_over).run(runs, test)


def _without(table: Table, dropped: list[int]) -> Table:
    if not dropped:
        return table
    kept = [column for column in range(len(table.names)) if column not in dropped]
    names, *rows = ([row[column] for column in kept] for row in (table.names, *table.rows))
    return dataclasses.replace(table, names=names, rows=rows)
