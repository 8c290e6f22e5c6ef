"""Which solver each run came from, when cheap ones stand beside a costly one."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torchgpd.data.conversion import is_gap
from torchgpd.data.tables import Roles, Table

MAX_FIDELITIES = 10  # Each is a whole fit. More suggests a setting, such as a mesh size.


class Fidelity(NamedTuple):
    """The ``levels`` by name, from the cheapest up, and each run's place among them.

    >>> Fidelity.of(["fine", "coarse", "coarse"], 3, order=["coarse", "fine"]).places.tolist()
    [1, 0, 0]
    """

    levels: list[str]
    places: np.ndarray

    @classmethod
    def of(cls, given: Any, count: int, order: Sequence[Any] | None = None) -> "Fidelity":
        """From a number for each of ``count`` runs, of which the greatest is the costliest.

        Labels need their ``order``, unless they are an ordered categorical.
        """
        if order is None and getattr(getattr(given, "dtype", None), "ordered", False):
            order = list(given.dtype.categories)
        entries = np.asarray(given.cpu() if hasattr(given, "cpu") else given)
        if entries.shape != (count,):
            raise ValueError(
                f"fidelity must have shape ({count},) to match X; got {entries.shape}."
            )
        for row, entry in enumerate(entries.tolist()):
            if is_gap(entry):
                raise ValueError(f"Row {row} has no fidelity.")
        labels = [_label(entry) for entry in entries.tolist()]
        levels = _by_number(set(labels)) if order is None else _in_order(set(labels), order)
        if len(levels) > MAX_FIDELITIES:
            raise ValueError(
                f"There are {len(levels)} fidelities, over the limit of {MAX_FIDELITIES}. Group "
                "them, or make the column an input."
            )
        return cls(levels, np.array([levels.index(label) for label in labels], dtype=int))

    @classmethod
    def of_table(
        cls, table: Table, roles: Sequence[Roles], column: str, order: Sequence[Any] | None
    ) -> "Fidelity":
        """Of the runs that ``Dataset.from_table`` reads. The ``roles`` must ignore the column."""
        table = table.without_blank_runs(roles[0].inputs, [own.target for own in roles])
        place = table.require(column)
        labels = table.labels(place)
        if order is None and table.holds_numbers(place):  # They may have decimal commas.
            return cls.of(table.numbers(place, required=True), len(labels))
        return cls.of(labels, len(labels), order)

    def subset(self, rows: Sequence[int]) -> "Fidelity":
        return Fidelity(self.levels, self.places[list(rows)])

    @property
    def is_highest(self) -> np.ndarray:
        """For each run."""
        return self.places == len(self.levels) - 1


def _label(entry: Any) -> str:
    """One spelling for a number, whatever its type."""
    try:
        return f"{float(entry):.7g}"
    except (TypeError, ValueError):
        return str(entry)


def _by_number(labels: set[str]) -> list[str]:
    try:
        return sorted(labels, key=float)
    except ValueError:
        raise ValueError(
            f"The fidelities {', '.join(sorted(labels))} have no order. Give numbers that rise "
            "with the cost, or name the labels from the cheapest up, with fidelity_order or "
            "--fidelity-order."
        ) from None


def _in_order(labels: set[str], order: Sequence[Any]) -> list[str]:
    named = [_label(entry) for entry in ([order] if isinstance(order, str) else order)]
    if len(set(named)) < len(named):
        raise ValueError(f"The order of the fidelities names one twice: {', '.join(named)}.")
    if unknown := sorted(labels - set(named)):
        raise ValueError(f"A run has the fidelity {unknown[0]}, but they are {', '.join(named)}.")
    return named
