"""Patterns of targets, for a file, a frame or a ``Table``."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchgpd.data.conversion import is_frame
from torchgpd.data.tables import Table, read_table, split_unit
from torchgpd.data.tables.patterns import matching_targets, may_be_pattern


def with_patterns_matched(
    source: Any,
    targets: Sequence[str],
    others: Sequence[str],
    missing: Sequence[Any],
    **reading: Any,
) -> tuple[Any, list[str]]:
    """The source, as a ``Table`` if a file had to be read, and the targets' names.

    No pattern matches the ``others``. ``reading`` goes to ``read_table``.
    """
    if not any(isinstance(name, str) and may_be_pattern(name) for name in targets):
        return source, list(targets)
    if is_frame(source):
        headings = [split_unit(str(heading)) for heading in source.columns]
        names = [name for name, _ in headings]
        units = [unit for _, unit in headings]
        header = Table(Path("the frame"), names, [], [], ",", None, units)
        return source, matching_targets(header, targets, others)
    if not isinstance(source, Table):
        source = read_table(source, missing=missing, expected=targets, **reading)
    return source, matching_targets(source, targets, others)
