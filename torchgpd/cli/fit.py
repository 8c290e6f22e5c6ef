"""``torchgpd fit``: all that can be read and checked before ``training`` loads PyTorch."""

import math
from functools import partial
from pathlib import Path
from typing import Any

from torchgpd.cli.config import Settings, fit_settings
from torchgpd.cli.output import FILE_NAMES, check_folder, say
from torchgpd.tables import (
    Roles,
    Runs,
    Table,
    find_roles,
    matching_targets,
    read_table,
    shared_roles,
)

_SLOW_OBSERVATIONS = 4000  # Above this, the estimate below comes to about a minute or more.
# A rough cost of an exact fit of N observations.
_SEARCH_STEPS = 30  # Of N³ operations each.
_OPERATIONS_A_SECOND = 40e9  # On one core.
_MATRICES_HELD = 3  # Of N² doubles each.


def run(flags: dict[str, Any]) -> None:
    source = flags.pop("source")
    settings = fit_settings(Path(source), flags)
    check_folder(Path(settings.out), FILE_NAMES, sources=[source, settings.data, settings.test])

    read = partial(
        read_table,
        encoding=settings.encoding,
        decimal=settings.decimal,
        missing=settings.missing,
        expected=[*settings.targets, *(settings.inputs or ())],
    )
    table = read(settings.data, sheet=settings.sheet)
    test = read(settings.test) if settings.test else None
    roles = _roles(table, settings)
    runs = _read_numbers(table, roles)
    if test:
        _read_numbers(test, roles)
    if not settings.auto and settings.solver == "exact":
        _announce_cost(runs[0])

    from torchgpd.cli import training

    training.fit_and_report(settings, table, roles, test)


def _roles(table: Table, settings: Settings) -> list[Roles]:
    """One for each target. Only with ``--auto`` can text be an input."""
    targets = settings.targets
    inputs = settings.inputs
    if settings.auto:
        ignore = [*settings.ignore, *filter(None, [settings.fidelity])]
        gradients = settings.gradients
        targets = matching_targets(table, targets, [*(inputs or ()), *ignore, *(gradients or ())])
        if settings.errors and len(targets) > 1:
            raise ValueError("--errors serves one target. For several, name the columns as cd_err.")
        return shared_roles(table, targets, inputs, ignore, gradients, errors=settings.errors)
    (target,) = targets
    return [find_roles(table, target, inputs, settings.ignore, settings.errors, settings.gradients)]


def _read_numbers(table: Table, roles: list[Roles]) -> list[Runs]:
    """Each target's. A faulty cell is thus reported without the wait for PyTorch."""
    table = table.without_blank_runs(roles[0].inputs, [own.target for own in roles])
    return [own.read(table) for own in roles]


def _announce_cost(runs: Runs) -> None:
    """At once, as a progress bar does not show if the output is redirected."""
    count = sum(not math.isnan(value) for column in runs.y if column for value in column)
    if count > _SLOW_OBSERVATIONS:
        minutes = _SEARCH_STEPS * count**3 / _OPERATIONS_A_SECOND / 60
        gigabytes = _MATRICES_HELD * 8 * count**2 / 1e9
        say(
            f"an exact fit of {count:,} observations needs about {gigabytes:.1f} GB, and roughly "
            f"{minutes:,.0f} minutes on one core. --auto, and --solver iterative or sparse, "
            "need far less."
        )
