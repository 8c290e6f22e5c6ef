"""The observations of each output in a table, whose columns' names tell their roles."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchgpd.data.tables import Roles, Table, read_table, shared_roles
from torchgpd.data.tables.reading import codes_of, table_of
from torchgpd.gp.conversion import is_frame
from torchgpd.gp.encoding import Encoding, is_category, is_gap
from torchgpd.gp.observations import Observations
from torchgpd.runtime import warn


def as_table(
    source: Any, targets: list[str], missing: Any, **reading: Any
) -> tuple[Table, list[str]]:
    """From a path, a frame or a table; with the columns whose type is a category."""
    if isinstance(source, Table):
        return replace(source, missing=source.missing + codes_of(missing)), []
    if not is_frame(source):
        return read_table(source, missing=missing, expected=targets, **reading), []
    if any(getattr(getattr(source, "index", None), "names", ())):  # A named index holds data.
        source = source.reset_index()
    places = range(len(source.columns))
    columns = [
        source.iloc[:, j] if hasattr(source, "iloc") else source[source.columns[j]] for j in places
    ]
    cells = [
        ["" if is_gap(cell) else str(cell) for cell in np.asarray(own, dtype=object)]
        for own in columns
    ]
    table = table_of(
        Path("the frame"), list(map(str, source.columns)), list(map(list, zip(*cells))), missing
    )
    return table, [name for name, own in zip(table.names, columns) if is_category(own)]


def roles_of(
    table: Table,
    targets: list[str],
    inputs: Sequence[str] | None,
    ignore: Sequence[str],
    gradients: Sequence[str] | None,
    declared: list[str],
) -> list[Roles]:
    """The ``declared`` columns are categories, whatever they hold."""
    found = shared_roles(table, targets, inputs, ignore, gradients)
    chosen = {*found[0].inputs, *table.without([*ignore, *targets]).names} & {
        *found[0].inputs,
        *declared,
    }
    if inputs is None and chosen != set(found[0].inputs):
        found = shared_roles(
            table, targets, [name for name in table.names if name in chosen], ignore, gradients
        )
    return [replace(roles, categories=[*roles.categories, *declared]) for roles in found]


def observations(
    table: Table, every: list[Roles], device: torch.device | str
) -> tuple[Encoding, dict[str, Observations]]:
    table = table.without_blank_runs(every[0].inputs, [roles.target for roles in every])
    outputs = {}
    for roles in every:
        runs = roles.read(table)
        if any(runs.errors):
            warn(f"The error bars of {roles.target} are not used; a surrogate estimates the noise.")
        levels = [sorted({*column}) if isinstance(column[0], str) else None for column in runs.x]
        encoding = Encoding(roles.inputs, levels, [None] * len(levels))
        x = encoding.expanded(encoding.codes(np.array(runs.x, dtype=object).T)).to(device)
        y = x.new_tensor([column or [torch.nan] * len(x) for column in runs.y]).mT
        dy = encoding.expanded_partials(y[:, 1:]) if any(runs.y[1:]) else None
        outputs[roles.target] = Observations.of(x, y[:, 0], dy)
    return encoding, outputs
