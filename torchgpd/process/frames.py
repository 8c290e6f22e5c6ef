"""Matching the columns of data frames by name."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor

from torchgpd.backend import warn
from torchgpd.process.conversion import Units, as_numbers, is_frame, time_units


def column_names(values: Any) -> list[str] | None:
    """A frame's column names, if it has distinct ones."""
    names = [str(name) for name in getattr(values, "columns", ())]
    return names if names and len(set(names)) == len(names) else None


def in_order(name: str, frame: Any, inputs: Sequence[str] | None) -> Any:
    """A frame's columns in the order of ``inputs``. Anything else is matched by position."""
    names = column_names(frame)
    if names is None or inputs is None:
        return frame
    if set(inputs) <= set(names):
        return frame[[frame.columns[names.index(wanted)] for wanted in inputs]]
    lacking = ", ".join(wanted for wanted in inputs if wanted not in names)
    misplaced = any(a != b and a in inputs for a, b in zip(names, inputs))
    if misplaced or len(names) != len(inputs):
        raise ValueError(f"{name} has no column {lacking}; the inputs are {', '.join(inputs)}.")
    if not all(map(str.isdigit, names)) and not all(map(str.isdigit, inputs)):
        warn(f"{name} has no column {lacking}, so its columns were matched by position.")
    return frame


def partials_in_order(name: str, frame: Any, inputs: Sequence[str] | None) -> Any:
    """The same for columns named after their input, as ``mach`` or as ``dcd_dmach``.

    An input without a column is not observed.
    """
    names = column_names(frame)
    if names is None or inputs is None:
        return frame
    places = [_input_of(column, inputs) for column in names]
    if len(places) == len(inputs) and all(j in (i, None) for i, j in enumerate(places)):
        return frame
    if None in places or len(set(places)) < len(places):
        raise ValueError(
            f"Cannot tell which of {name}'s columns ({', '.join(names)}) is the partial in which "
            f"input. Name them as the inputs: {', '.join(inputs)}."
        )
    given = as_numbers(name, frame).double()
    ordered = given.new_full((len(given), len(inputs)), torch.nan)
    ordered[:, cast(list[int], places)] = given
    return ordered


def _input_of(column: str, inputs: Sequence[str]) -> int | None:
    if column in inputs:
        return inputs.index(column)
    for flags in (re.NOFLAG, re.IGNORECASE):
        endings = [rf"(^|[\W_])[d∂]?[ _(]?{re.escape(name)}[)\]]?(_var)?$" for name in inputs]
        found = [j for j, ending in enumerate(endings) if re.search(ending, column, flags)]
        if found:
            return max(found, key=lambda j: len(inputs[j]))
    return None


def check_rows_align(X: Any, **others: Any) -> None:
    """Rows are matched by position; warn if pandas' labels say that they are in another order."""
    for name, values in others.items():
        if not (hasattr(X, "iloc") and hasattr(values, "iloc")) or X.index.equals(values.index):
            continue
        if len(X) == len(values) and set(X.index) == set(values.index):
            warn(
                f"{name} has the row labels of X in another order, but rows are matched by "
                f"position. If the labels are right, pass {name}.loc[X.index]."
            )


@dataclass(frozen=True)
class Schema:
    """What a model remembers of its table's columns, to read later ones alike.

    It is kept in a model's ``metadata``, under these names.
    """

    inputs: list[str] | None = None
    time_units: Units | None = None

    def points(self, name: str, values: Any) -> Tensor:
        values = in_order(name, values, self.inputs)
        return as_numbers(name, values, units=self.time_units)

    def runs(self, X: Any, y: Any, dy: Any, y_var: Any, dy_var: Any) -> dict[str, Any]:
        """The same arguments, with the columns of each in the order of the inputs."""
        check_rows_align(X, y=y, dy=dy, y_var=y_var, dy_var=dy_var)
        names = self.inputs or column_names(X)
        if column_names(dy) is None and names and column_names(X):
            # Unnamed partials follow the columns of the X that they came with.
            dy, dy_var = (_reordered(part, column_names(X), names) for part in (dy, dy_var))
        dy, dy_var = partials_in_order("dy", dy, names), partials_in_order("dy_var", dy_var, names)
        return {"X": self.points("X", X), "y": y, "dy": dy, "y_var": y_var, "dy_var": dy_var}


def _reordered(partials: Any, have: Any, want: list[str]) -> Any:
    if partials is None or is_frame(partials) or have == want or sorted(have) != sorted(want):
        return partials
    partials = as_numbers("dy", partials)
    per_input = partials.shape[-1:] == (len(want),)
    return partials[..., [have.index(name) for name in want]] if per_input else partials


def described_by(X: Any, y: Any, width: int) -> dict[str, Any]:
    """The metadata that frames and dates bring with them."""
    target = getattr(y, "name", None) or next(iter(column_names(y) or []), None)
    units = time_units(X, width)
    found = {"inputs": column_names(X), "target": target and str(target)}
    return {k: v for k, v in (found | {"time_units": any(units) and units}).items() if v}


def row_names(X: Any) -> list[str] | None:
    """What warnings call the rows of a frame, if its labels are not their numbers."""
    if not hasattr(X, "iloc") or list(X.index) == list(range(len(X))):
        return None
    return [f"the row labelled {label}" for label in X.index]
