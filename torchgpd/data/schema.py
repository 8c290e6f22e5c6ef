"""What a model remembers of its table's columns, so that it reads later points alike."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgpd.data.conversion import (
    TimeUnits,
    as_matrix,
    as_numbers,
    as_points,
    columns_of,
    is_category,
    is_gap,
    time_units,
)
from torchgpd.data.frames import column_names, in_order, without_units
from torchgpd.runtime import has_values, input_ranges, refuse, warn

_NEAR_RANGES = 2  # Numbers in another unit than the runs' ticks lie many more ranges from them.
_MAX_NUMERIC_LABELS = 2  # A category may have this many, or up to half its levels: "0", "1", "off".


@dataclass(frozen=True)
class Schema:
    """The names, kinds and units of a table's columns.

    A point has two forms. Its *codes* are its ``d`` inputs as numbers, with a category as its place
    among the levels. *Expanded*, it has ``p`` columns, with a 0 or 1 for each level.

    Attributes:
        names, target_names: Of the inputs and of the outputs; None if the user gave none.
        levels: Each input's categories, or None for a number.
        time_units: Each input's unit, such as ``datetime64[s]``, if it holds dates or durations.
        units: The physical units that a table stated, by the column's name.

    >>> schema = Schema.infer([[0.3, "flat"], [0.5, "bent"]], categories=True)
    >>> schema.inputs, schema.categories
    (['x0', 'x1'], {'x1': ['bent', 'flat']})
    """

    names: list[str] | None
    levels: list[list[str] | None]
    time_units: TimeUnits
    target_names: list[str] | None = None
    units: dict[str, str] = field(default_factory=dict)

    @classmethod
    def infer(cls, X: Any, categories: bool = False) -> "Schema":
        """Of the inputs. With ``categories``, text and booleans are such; without, an error."""
        if not categories:
            width = as_matrix("X", X).shape[1]
            return cls(column_names(X), [None] * width, time_units(X, width))
        columns = columns_of(X)
        levels = [_levels(column) for column in columns]
        units = [None if own else time_units(column, 1)[0] for column, own in zip(columns, levels)]
        return cls(column_names(X), levels, units)

    @property
    def inputs(self) -> list[str]:
        """The inputs' names, or else ``x0``, ``x1``, ..."""
        return self.names or [f"x{j}" for j in range(len(self.levels))]

    @property
    def targets(self) -> list[str]:
        """The outputs' names, or else ``y``."""
        return self.target_names or ["y"]

    @property
    def categories(self) -> dict[str, list[str]]:
        """The levels of each input that is not a number."""
        return {name: levels for name, levels in zip(self.inputs, self.levels) if levels}

    @property
    def numeric(self) -> list[int]:
        """The places of the inputs that are not categories."""
        return [j for j, levels in enumerate(self.levels) if not levels]

    @property
    def dates(self) -> list[str]:
        """The inputs that hold dates, and not numbers or durations."""
        units = zip(self.inputs, self.time_units)
        return [name for name, unit in units if unit and unit.startswith("datetime")]

    @property
    def columns(self) -> list[str]:
        """The names of the expanded columns."""
        names = []
        for name, levels in zip(self.inputs, self.levels):
            names += [f"{name} = {level}" for level in levels] if levels else [name]
        return names

    def points(self, name: str, X: Any, runs: Tensor | None = None) -> Tensor:
        """``(m, p)`` finite, expanded points. A frame's columns are matched by name.

        A tensor is taken to hold codes. Given a model's expanded ``runs``, the points take their
        dtype and device. ``name`` is what an error calls ``X``.
        """
        X = in_order(name, without_units(X, self.names), self.names)
        if any(self.levels):
            x = self.expanded(as_points(name, self._codes(name, X)))
            return x if runs is None else x.to(runs)
        x = as_points(name, as_numbers(name, X, units=self.time_units), like=runs)
        if runs is not None:
            warn(self._mixed_up_times(name, X, runs))
        return x

    def _codes(self, name: str, X: Any) -> Tensor:
        columns = columns_of(X)
        if len(columns) != len(self.levels):
            need = f"shape (n, {len(self.levels)}), a row for each point"
            raise ValueError(f"{name} must have {need}; got {len(columns)} columns.")
        codes = []
        for column, label, levels, unit in zip(columns, self.inputs, self.levels, self.time_units):
            if levels:
                codes.append(_places_among(levels, label, column))
            else:
                codes.append(as_numbers(f"input {label}", column, units=[unit]).double())
        return torch.stack(codes, 1)

    def _mixed_up_times(self, name: str, X: Any, runs: Tensor) -> str | None:
        """A warning of numbers in place of dates, or the reverse."""
        given_units = time_units(X, len(self.levels))
        for j, (fitted, given) in enumerate(zip(self.time_units, given_units)):
            column = self.names[j] if self.names else f"input {j}"
            if given and not fitted:
                return (
                    f"{name} holds {given} for {column}, for which the model has no unit of time. "
                    "They were counted in their own unit; pass numbers like those of the fit."
                )
            if fitted and not given and not _counts_ticks(X, runs, j):
                return (
                    f"{name} holds plain numbers for {column}, but the model was fitted on "
                    f"{fitted}. They were taken as counts of that unit; pass dates or durations "
                    "instead."
                )
        return None

    def expanded(self, codes: Tensor) -> Tensor:
        """From ``(m, d)`` codes to ``(m, p)`` columns."""
        parts = []
        for column, levels in zip(codes.split(1, 1), self.levels):
            if levels:
                column = (column == torch.arange(len(levels), device=codes.device)).to(codes)
            parts.append(column)
        return torch.cat(parts, 1)

    def codes(self, x: Tensor) -> Tensor:
        """From ``(m, p)`` columns to ``(m, d)`` codes."""
        codes = []
        for part, levels in zip(x.split(self._widths, 1), self.levels):
            codes.append(part.argmax(1).to(x) if levels else part[:, 0])
        return torch.stack(codes, 1)

    def cells(self, x: Tensor) -> list[list[Any]]:
        """From ``(m, p)`` columns to a list of each input's numbers or labels."""
        cells = []
        for codes, levels in zip(self.codes(x).mT.tolist(), self.levels):
            cells.append([levels[int(code)] for code in codes] if levels else codes)
        return cells

    def expanded_partials(self, dy: Tensor) -> Tensor:
        """From ``(n, d)`` to ``(n, p)``. A category has none, whatever was given."""
        return _with_nan_for_categories(dy.split(1, 1), self.levels, self._widths)

    def partials_by_input(self, dy: Tensor) -> Tensor:
        """From ``(m, p)`` to ``(m, d)``, with NaN for a category."""
        ones = [1] * len(self.levels)
        return _with_nan_for_categories(dy.split(self._widths, 1), self.levels, ones)

    @property
    def _widths(self) -> list[int]:
        """Each input's number of expanded columns."""
        return [len(levels) if levels else 1 for levels in self.levels]


def _with_nan_for_categories(
    parts: tuple[Tensor, ...], levels: list[list[str] | None], widths: list[int]
) -> Tensor:
    blanked = [
        part.new_full((len(part), width), torch.nan) if own else part
        for part, own, width in zip(parts, levels, widths)
    ]
    return torch.cat(blanked, 1)


def _counts_ticks(X: Any, runs: Tensor, j: int) -> bool:
    """A tensor cannot hold dates, so one that comes near the runs is taken to be in their unit."""
    if not isinstance(X, Tensor):
        return False
    if not has_values(X) or not X.numel():
        return True
    given = X.detach().reshape(-1, runs.shape[1])[:, j].to(runs)
    nearest = (given - runs[:, j].mean()).abs().min()
    return bool(nearest <= _NEAR_RANGES * input_ranges(runs)[j])


def _levels(column: Any) -> list[str] | None:
    """The column's sorted labels if it is a category; None if it holds numbers."""
    if isinstance(column, Tensor):
        return None
    values = np.asarray(column)
    if is_category(column) or values.dtype.kind == "b":
        return sorted(set(_labels(column)))
    if values.dtype.kind not in "OUT":
        return None
    if any(isinstance(value, dict | list | set | tuple) for value in values.tolist()):
        raise TypeError("Each entry of the X argument must be a string or a number.")
    if not any(isinstance(value, str | bool | np.bool_) for value in values.tolist()):
        return None
    levels = sorted(set(_labels(column)))
    # Numbers that were read as text, or one typo among them, would make a category of each.
    numbers = [level for level in levels if _is_number(level)]
    if len(numbers) > max(_MAX_NUMERIC_LABELS, len(levels) / 2):
        example = getattr(column, "name", numbers[0])
        raise ValueError(
            f"An input holds numbers as text, or among text ({example}). Convert it to numbers, or "
            "to a categorical type."
        )
    return levels


def _places_among(levels: list[str], name: str, column: Any) -> Tensor:
    """The codes of one category's column."""
    if isinstance(column, Tensor):
        is_code = torch.isin(column, column.new_tensor(range(len(levels))))
        refuse(f"input {name}", ~is_code, f"not the place of one of {levels}")
        return column.double()
    for row, value in enumerate(np.asarray(column).tolist()):
        if is_gap(value):
            raise ValueError(f"Row {row} of {name} is NaN or None, but an input cannot be missing.")
    labels = _labels(column)
    places = {level: place for place, level in enumerate(levels)}
    folded = [level.casefold() for level in levels]
    for label in sorted(set(labels) - set(places)):
        if label.casefold() not in folded:  # A spreadsheet's TRUE is a frame's True.
            raise ValueError(f"{name} is {label!r}, but the runs have only {levels}.")
        places[label] = folded.index(label.casefold())
    return torch.tensor([places[label] for label in labels], dtype=torch.float64, device="cpu")


def _labels(column: Any) -> list[str]:
    return [str(value) for value in np.asarray(column).tolist()]


def _is_number(label: str) -> bool:
    try:
        return bool(np.isfinite(float(label)))
    except ValueError:
        return False
