"""Data frames and dates as plain numbers, with columns matched by name."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchgpd.backend import as_tensor, warn

Units = list[str | None]


def column_names(values: Any) -> list[str] | None:
    """A frame's column names, if it has distinct ones."""
    names = [str(name) for name in getattr(values, "columns", ())]
    return names if names and len(set(names)) == len(names) else None


def _is_frame(values: Any) -> bool:
    return hasattr(values, "columns")


def _columns(frame: Any) -> list[np.ndarray]:
    if hasattr(frame, "iloc"):  # Its names need not be distinct.
        return [_as_array(frame.iloc[:, j]) for j in range(frame.shape[1])]
    return [_as_array(frame[name]) for name in frame.columns]


def _as_array(values: Any) -> np.ndarray:
    """NaN in place of pandas' missing values, and NumPy's types in place of other dates."""
    if getattr(getattr(values, "dtype", None), "tz", None):
        return np.asarray(values, f"datetime64[{values.dtype.unit}]")
    array = np.asanyarray(values)
    if array.dtype != object:
        return array
    kinds = {type(item) for item in array.flat}
    missing = {kind for kind in kinds if kind.__name__ in ("NAType", "NaTType", "NoneType")}
    dtype, blank = object, np.nan
    for kind, name in ((datetime.date, "datetime64[us]"), (datetime.timedelta, "timedelta64[us]")):
        if kinds - missing and all(issubclass(other, kind) for other in kinds - missing):
            dtype, blank = name, None  # type: ignore[assignment]
    items = [blank if type(item) in missing else item for item in array.flat]
    return np.array(items, dtype).reshape(array.shape)


def _unit(array: np.ndarray) -> str | None:
    """Such as ``datetime64[us]``; None for plain numbers."""
    return str(array.dtype) if array.dtype.kind in "mM" else None


def time_units(values: Any, width: int) -> Units:
    """The unit of each column of dates or durations."""
    if isinstance(values, Tensor):
        return [None] * width
    return (
        list(map(_unit, _columns(values)))
        if _is_frame(values)
        else [_unit(_as_array(values))] * width
    )


def _ticks(array: np.ndarray, unit: str | None) -> np.ndarray:
    """Dates or durations as a count of ``unit``, by default their own; NaT becomes NaN."""
    if _unit(array) is None:
        return array
    wanted = np.dtype(unit or array.dtype)
    if wanted.kind != array.dtype.kind:
        raise ValueError(f"it holds {array.dtype}, but the model was fitted on {unit}")
    whole = array.astype(wanted)
    start, end = whole.astype(array.dtype), (whole + 1).astype(array.dtype)
    # The remainder of a finer unit, as a share of a tick whose length may vary, as a month's does.
    length = np.maximum((end - start).astype(np.float64), 1)
    ticks = whole.astype(np.float64) + (array - start).astype(np.float64) / length
    return np.where(np.isnat(array), np.nan, ticks)


def as_numbers(
    name: str, values: Any, like: Tensor | None = None, units: Units | None = None
) -> Tensor:
    """``as_tensor`` for frames and dates too. ``units`` holds the time unit of each column."""
    if isinstance(values, Tensor):
        return as_tensor(name, values, like)
    try:
        if _is_frame(values):
            columns, array = _columns(values), np.zeros((len(values), 0))
        elif (array := _as_array(values)).ndim == 2 and _unit(array):
            columns = list(array.T)
        else:
            columns, array = [], _ticks(array, units[0] if units else None)
        if columns:
            wanted = units if units and len(units) == len(columns) else [None] * len(columns)
            array = np.column_stack(list(map(_ticks, columns, wanted)))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers: {error}") from None
    return as_tensor(name, array, like)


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

    @classmethod
    def of(cls, X: Any, width: int) -> "Schema":
        units = time_units(X, width)
        return cls(column_names(X), units if any(units) else None)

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
    if partials is None or _is_frame(partials) or have == want or sorted(have) != sorted(want):
        return partials
    partials = as_numbers("dy", partials)
    per_input = partials.shape[-1:] == (len(want),)
    return partials[..., [have.index(name) for name in want]] if per_input else partials
