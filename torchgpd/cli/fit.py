"""``torchgpd fit``: from the settings to the columns of numbers, before PyTorch is loaded."""

from functools import partial
from pathlib import Path
from typing import Any

from torchgpd.cli import config
from torchgpd.tables import find_roles, read_table


def run(flags: dict[str, Any]) -> None:
    settings = config.settings(flags)
    if Path(settings.out).exists() and not Path(settings.out).is_dir():
        raise ValueError(f"{settings.out} is a file; the output needs a directory.")
    read = partial(read_table, encoding=settings.encoding, decimal=settings.decimal)
    table = read(Path(settings.data))
    held = read(Path(settings.test)) if settings.test else None
    if settings.auto:
        from torchgpd.cli import auto

        auto.fit(settings, table, held)
        return
    assert isinstance(settings.target, str)
    roles = find_roles(table, settings.target, settings.inputs, settings.ignore, settings.errors)
    runs = roles.read(table)
    test, held_names = None, []
    if held:
        test, held_names = roles.read(held), [f"line {line}" for line in held.lines]

    from torchgpd.cli.study import Study

    Study(settings, roles, table.lines, held_names).run(runs, test)
