"""Frames, dates and missing values as plain numbers."""

import datetime
import math
from typing import Any

import numpy as np
from torch import Tensor

from torchgpd.runtime import as_tensor, has_values, refuse

TimeUnits = list[str | None]


def is_frame(values: Any) -> bool:
    return hasattr(values, "columns")


def is_category(column: Any) -> bool:
    """Whether a frame's column has a categorical type."""
    return str(column.dtype).lower().startswith(("categor", "enum"))


def is_gap(value: Any) -> bool:
    """Whether a frame's cell is missing. The word "None" is a label like any other."""
    return not isinstance(value, str) and str(value) in ("None", "nan", "<NA>", "NaT")


def columns_of(X: Any) -> list[Any]:
    """The columns of a frame or a matrix, each with its own type."""
    if hasattr(X, "iloc"):  # Its names need not be distinct.
        return [X.iloc[:, j] for j in range(X.shape[1])]
    if is_frame(X):
        return [X[name] for name in X.columns]
    if not isinstance(X, Tensor):  # As objects, or text would turn a row's numbers to text too.
        X = np.array(X, dtype=object) if isinstance(X, list | tuple) else np.asanyarray(X)
    if X.ndim != 2:
        raise ValueError(f"X must have shape (n, d), a row for each point; got {tuple(X.shape)}.")
    return [X[:, j] for j in range(X.shape[1])]


def _as_array(values: Any) -> np.ndarray:
    """NaN in place of pandas' missing values, and NumPy's types in place of other dates."""
    if getattr(getattr(values, "dtype", None), "tz", None):
        return np.asarray(values, f"datetime64[{values.dtype.unit}]")
    array = np.asanyarray(values)
    if array.dtype != object:
        return array
    types = {type(item) for item in array.flat}
    gaps = {kind for kind in types if kind.__name__ in ("NAType", "NaTType", "NoneType")}
    dtype = _time_dtype(types - gaps)
    blank = None if dtype else np.nan  # NumPy reads None as NaT.
    items = [blank if type(item) in gaps else item for item in array.flat]
    return np.array(items, dtype or object).reshape(array.shape)


def _time_dtype(types: set[type]) -> str | None:
    """NumPy's type for objects that are all dates, or all durations."""
    for base, dtype in ((datetime.date, "datetime64[us]"), (datetime.timedelta, "timedelta64[us]")):
        if types and all(issubclass(kind, base) for kind in types):
            return dtype
    return None


def _unit(array: np.ndarray) -> str | None:
    """Such as ``datetime64[us]``; None for plain numbers."""
    return str(array.dtype) if array.dtype.kind in "mM" else None


def time_units(values: Any, width: int) -> TimeUnits:
    """The unit of each column of dates or durations."""
    if isinstance(values, Tensor):
        return [None] * width
    if is_frame(values):
        return [_unit(_as_array(column)) for column in columns_of(values)]
    return [_unit(_as_array(values))] * width


def _ticks(array: np.ndarray, unit: str | None) -> np.ndarray:
    """Dates or durations as a count of ``unit``, by default their own; NaT becomes NaN."""
    if _unit(array) is None:
        return array
    wanted = np.dtype(unit or array.dtype)
    if wanted.kind != array.dtype.kind:
        raise ValueError(f"it holds {array.dtype}, but the model was fitted on {unit}")
    whole = array.astype(wanted)
    start = whole.astype(array.dtype)
    end = (whole + 1).astype(array.dtype)
    # The remainder of a finer unit, as a share of a tick whose length may vary, as a month's does.
    length = np.maximum((end - start).astype(np.float64), 1)
    ticks = whole.astype(np.float64) + (array - start).astype(np.float64) / length
    return np.where(np.isnat(array), np.nan, ticks)


def _numeric_column(label: Any, column: np.ndarray, unit: str | None) -> np.ndarray:
    try:
        ticks = _ticks(column, unit)
        return ticks if ticks.dtype.kind in "fc" else ticks.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"in column {label}, {error}") from None


def _numeric_array(values: Any, units: TimeUnits | None) -> np.ndarray:
    if is_frame(values):
        labels = values.columns
        columns = [_as_array(column) for column in columns_of(values)]
    else:
        values = _as_array(values)
        if values.ndim != 2 or not (_unit(values) or values.dtype == object):
            return _ticks(values, units[0] if units else None)
        labels = range(values.shape[1])
        columns = list(values.T)
    if not columns:
        return np.zeros((len(values), 0))
    if not units or len(units) != len(columns):
        units = [None] * len(columns)
    return np.column_stack(list(map(_numeric_column, labels, columns, units)))


def as_numbers(
    name: str, values: Any, like: Tensor | None = None, units: TimeUnits | None = None
) -> Tensor:
    """``as_tensor`` for frames and dates too. ``units`` holds the time unit of each column."""
    if isinstance(values, Tensor):
        return as_tensor(name, values, like)
    try:
        array = _numeric_array(values, units)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers: {error}") from None
    return as_tensor(name, array, like)


def as_matrix(name: str, values: Any, width: int | None = None) -> Tensor:
    """``(n, width)`` numbers, of any width by default. A vector is one column."""
    x = as_numbers(name, values)
    given = tuple(x.shape)
    if x.ndim == 1:
        x = x.unsqueeze(-1)
    if x.ndim != 2 or not x.shape[1] or (width is not None and x.shape[1] != width):
        need = f"shape (n, {'d' if width is None else width}), a row for each point"
        raise ValueError(f"{name} must have {need}; got {given}.")
    return x


def as_points(name: str, values: Any, like: Tensor | None = None) -> Tensor:
    """Finite ``(n, d)`` points, with the inputs, dtype and device of ``like`` if given."""
    x = as_matrix(name, values, None if like is None else like.shape[1])
    if like is not None and x.dtype != like.dtype:
        x = x.to(like.dtype)
    # Checked where they are, which may spare a wait for a GPU. A sum is the quickest first test.
    if has_values(x) and not math.isfinite(x.sum().item()):
        refuse(name, x.isnan(), "NaN (or NaT), and an input cannot be missing")
        refuse(name, x.isinf(), "infinite")
    return x if like is None or (x.is_cpu and like.is_cpu) else x.to(like.device)
