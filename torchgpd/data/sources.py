"""A file, a frame or a ``Table``, with the roles of its columns as their names tell them."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchgpd.data.conversion import columns_of, is_category, is_frame, is_gap
from torchgpd.data.tables import (
    Roles,
    Table,
    missing_codes,
    read_table,
    shared_roles,
    table_from_cells,
    typed_cell,
)


def table_and_roles(
    source: Any,
    targets: Sequence[str],
    inputs: Sequence[str] | None,
    ignore: Sequence[str],
    gradients: Sequence[str] | None,
    missing: Sequence[Any],
    **reading: Any,
) -> tuple[Table, list[Roles]]:
    """What ``Dataset.from_table`` takes. ``reading`` goes to ``read_table``."""
    declared: list[str] = []  # The columns that a frame's types declare to be categories.
    if isinstance(source, Table):
        table = replace(source, missing=source.missing + missing_codes(missing))
    elif is_frame(source):
        table, declared = _frame_as_table(source, missing, reading.get("decimal"))
    else:
        table = read_table(source, missing=missing, expected=targets, **reading)

    roles = shared_roles(table, targets, inputs, ignore, gradients)
    # Those are inputs, even where their cells alone would not suggest it.
    found = set(roles[0].inputs)
    wanted = found | (set(declared) & set(table.without([*ignore, *targets]).names))
    if inputs is None and wanted != found:
        chosen = [name for name in table.names if name in wanted]
        roles = shared_roles(table, targets, chosen, ignore, gradients)
    return table, [replace(own, categories=[*own.categories, *declared]) for own in roles]


def _frame_as_table(
    frame: Any, missing: Sequence[Any], decimal: str | None
) -> tuple[Table, list[str]]:
    """With the columns whose type declares them categories, whatever they hold."""
    if any(getattr(getattr(frame, "index", None), "names", ())):  # A named index holds data.
        frame = frame.reset_index()
    columns = columns_of(frame)
    cells = [
        ["" if is_gap(cell) else typed_cell(cell) for cell in np.asarray(column, dtype=object)]
        for column in columns
    ]
    headings = [str(name) for name in frame.columns]
    rows = [list(row) for row in zip(*cells)]
    table = table_from_cells(Path("the frame"), headings, rows, missing, decimal)
    return table, [name for name, column in zip(table.names, columns) if is_category(column)]
