"""Inputs of any kind as numbers: each category becomes a column of zeros and ones."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgpd.data.tables.names import split_unit
from torchgpd.gp.conversion import Units, as_numbers, is_frame, time_units
from torchgpd.gp.frames import column_names, in_order
from torchgpd.runtime import refuse


@dataclass(frozen=True)
class Encoding:
    """``levels`` has each input's categories, or None for a number.

    A point's *codes* are its ``d`` inputs, with a category as its place among the levels.
    """

    names: list[str] | None
    levels: list[list[str] | None]
    units: Units

    @classmethod
    def of(cls, X: Any) -> "Encoding":
        columns = _columns(X)
        levels = [sorted(set(_labels(c))) if _is_categorical(c) else None for c in columns]
        units = [None if own else time_units(c, 1)[0] for c, own in zip(columns, levels)]
        return cls(column_names(X), levels, units)

    @property
    def inputs(self) -> list[str]:
        return self.names or [f"x{j}" for j in range(len(self.levels))]

    @property
    def columns(self) -> list[str]:
        """The names of the expanded columns."""
        each = zip(self.inputs, self.levels)
        named = ([f"{name} = {level}" for level in own] if own else [name] for name, own in each)
        return [column for columns in named for column in columns]

    def codes(self, X: Any) -> Tensor:
        """``(m, d)``, in float64. A tensor is taken to hold codes already."""
        columns = _columns(in_order("X", _without_units(X, self.names), self.names))
        if len(columns) != len(self.levels):
            raise ValueError(
                f"X has {len(columns)} features, but Surrogate is expecting {len(self.levels)} "
                "features as input."
            )
        x = torch.stack([self._coded(j, column) for j, column in enumerate(columns)], 1)
        refuse("X", ~x.isfinite(), "NaN or infinite")
        return x

    def _coded(self, j: int, column: Any) -> Tensor:
        name, levels = self.inputs[j], self.levels[j]
        if levels is None:
            return as_numbers(f"input {name}", column, units=[self.units[j]]).double()
        if isinstance(column, Tensor):
            is_code = torch.isin(column, torch.arange(len(levels)).to(column))
            refuse(f"input {name}", ~is_code, f"not the place of one of {levels}")
            return column.double()
        _refuse_gaps(name, column)
        # A spreadsheet's TRUE is a frame's True.
        labels, folded = _labels(column), [level.casefold() for level in levels]
        places = {
            own: folded.index(own.casefold()) for own in {*labels} if own.casefold() in folded
        }
        places |= {level: place for place, level in enumerate(levels)}
        if unknown := sorted(set(labels) - set(places)):
            raise ValueError(f"{name} is {unknown[0]!r}, but the runs have only {levels}.")
        return torch.tensor([places[label] for label in labels], dtype=torch.float64)

    def expanded(self, codes: Tensor) -> Tensor:
        """``(m, p)``: the columns that a model sees."""
        parts = []
        for column, levels in zip(codes.split(1, 1), self.levels):
            places = None if levels is None else torch.arange(len(levels)).to(codes)
            parts.append(column if places is None else (column == places).to(codes))
        return torch.cat(parts, 1)

    def compact(self, x: Tensor) -> Tensor:
        """The codes of expanded points."""
        parts = zip(x.split(self._widths, 1), self.levels)
        return torch.stack([part.argmax(1).to(x) if own else part[:, 0] for part, own in parts], 1)

    @property
    def _widths(self) -> list[int]:
        return [len(levels) if levels else 1 for levels in self.levels]

    def expanded_partials(self, dy: Tensor) -> Tensor:
        """From ``(n, d)`` to ``(n, p)``. A category has none, whatever was given."""
        parts = zip(dy.split(1, 1), self.levels)
        return torch.cat([c.expand(-1, len(own)) * torch.nan if own else c for c, own in parts], 1)

    def compact_partials(self, dy: Tensor) -> Tensor:
        """From ``(m, p)`` to ``(m, d)``, with NaN for a category."""
        parts = zip(dy.split(self._widths, 1), self.levels)
        return torch.cat(
            [torch.full_like(c[:, :1], torch.nan) if own else c for c, own in parts], 1
        )


def _without_units(X: Any, names: list[str] | None) -> Any:
    """A model that was fitted to a table knows a frame's ``alpha [deg]`` as ``alpha``."""
    given = column_names(X) or []
    bare = {
        name: own
        for name in given
        if (own := split_unit(name)[0]) in (names or ()) and own not in given
    }
    if not bare:
        return X
    return X.rename(columns=bare) if hasattr(X, "iloc") else X.rename(bare)


def _columns(X: Any) -> list[Any]:
    if hasattr(X, "toarray"):
        raise TypeError("Sparse input is not supported; pass X.toarray().")
    if is_frame(X):
        return [X.iloc[:, j] if hasattr(X, "iloc") else X[name] for j, name in enumerate(X.columns)]
    if not isinstance(X, Tensor):  # As objects, or text would turn a row's numbers to text too.
        X = np.array(X, dtype=object) if isinstance(X, list | tuple) else np.asarray(X)
        if X.dtype.kind == "c":
            raise ValueError("Complex data not supported.")
    if X.ndim != 2:
        raise ValueError(
            f"X must have shape (n, d); got {tuple(X.shape)}. Reshape your data: for one input, "
            "X.reshape(-1, 1)."
        )
    if not X.shape[1]:
        raise ValueError(f"0 feature(s) (shape={tuple(X.shape)}) while a minimum of 1 is required.")
    return [X[:, j] for j in range(X.shape[1])]


def is_category(column: Any) -> bool:
    """Whether a frame's column has a categorical type."""
    return str(column.dtype).lower().startswith(("categor", "enum"))


def _is_categorical(column: Any) -> bool:
    if isinstance(column, Tensor):
        return False
    values = np.asarray(column)
    if is_category(column) or values.dtype.kind == "b":
        return True
    if any(isinstance(value, dict | list | set | tuple) for value in values.tolist()):
        raise TypeError("Each entry of the X argument must be a string or a number.")
    is_word = [isinstance(value, str | bool | np.bool_) for value in values.tolist()]
    if values.dtype.kind not in "OUT" or not any(is_word):
        return False
    # Numbers that were read as text, or one typo among them, would make a category of each.
    numbers = [label for label in set(_labels(values)) if _is_number(label)]
    if len(numbers) > max(2, len(set(_labels(values))) / 2):
        raise ValueError(
            f"An input holds numbers as text, or among text ({getattr(column, 'name', numbers[0])}"
            "). Convert it to numbers, or to a categorical type."
        )
    return True


def _is_number(label: str) -> bool:
    try:
        return bool(np.isfinite(float(label)))
    except ValueError:
        return False


def _labels(column: Any) -> list[str]:
    return [str(value) for value in np.asarray(column).tolist()]


def is_gap(value: Any) -> bool:
    """Whether a frame's cell is missing. The word "None" is a label like any other."""
    return not isinstance(value, str) and str(value) in ("None", "nan", "<NA>", "NaT")


def _refuse_gaps(name: str, column: Any) -> None:
    for row, value in enumerate(np.asarray(column).tolist()):
        if is_gap(value):
            raise ValueError(f"Row {row} of {name} is NaN or None, but an input cannot be missing.")
