"""``torchgpd fit``: from the settings to the columns of numbers, before PyTorch is loaded."""

from functools import partial
from pathlib import Path
from typing import Any

from torchgpd.cli import config, destination
from torchgpd.cli.messages import say
from torchgpd.tables import Runs, find_roles, read_table

_SLOW_ROWS = 4000


def run(flags: dict[str, Any]) -> None:
    source = flags["source"]
    settings = config.settings(flags)
    destination.check(Path(settings.out), [source, settings.data, settings.test])
    targets = [settings.target] if isinstance(settings.target, str) else settings.target
    read = partial(
        read_table,
        encoding=settings.encoding,
        decimal=settings.decimal,
        missing=settings.missing,
        expected=[*targets, *(settings.inputs or ())],
    )
    table = read(settings.data, sheet=settings.sheet)
    held = read(settings.test) if settings.test else None
    if settings.auto:
        from torchgpd.cli import auto

        auto.fit(settings, targets, table, held)
        return
    chosen = settings.inputs, settings.ignore, settings.errors, settings.gradients
    roles = find_roles(table, targets[0], *chosen)
    table = table.without_blank_runs(roles.inputs, targets)
    held = held and held.without_blank_runs(roles.inputs, targets)
    runs, test = roles.read(table), roles.read(held) if held else None
    if settings.solver == "exact":
        _announce_cost(runs)

    from torchgpd.cli.study import Study

    held_names = [f"line {line}" for line in held.lines] if held else []
    Study(settings, roles, table.lines, held_names).run(runs, test)


def _announce_cost(runs: Runs) -> None:
    """At once, as a progress bar does not show if the output is redirected."""
    rows = sum(value == value for column in runs.y for value in column or ())
    if rows > _SLOW_ROWS:
        # Some thirty steps of N³ operations, on a core that does 40 billion a second.
        minutes, gigabytes = 30 * rows**3 / 40e9 / 60, 3 * 8 * rows**2 / 1e9
        say(
            f"an exact fit of {rows:,} observations needs about {gigabytes:.1f} GB, and roughly "
            f"{minutes:,.0f} minutes on one core. --auto and --solver iterative need far less."
        )
