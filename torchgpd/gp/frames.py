"""Matching the columns of data frames by name."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor

from torchgpd.gp.conversion import Units, as_numbers, is_frame, time_units
from torchgpd.runtime import has_values, input_ranges, warn

_ANY_OUTPUT = {"y", "f"}  # As in dy_dmach, which suits a target of any name.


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


def partials_in_order(
    name: str, frame: Any, inputs: Sequence[str] | None, target: str | None = None
) -> Any:
    """The same for columns named after their input, as ``mach`` or as ``dcd_dmach``.

    An input without a column is not observed. Among several outputs' partials, the ``target``'s
    are taken.
    """
    names = column_names(frame)
    if names is None or inputs is None:
        return frame
    columns = _of_target(name, [_Partial.named(column, inputs) for column in names], target)
    if len(columns) < len(names):
        frame = frame[[frame.columns[names.index(column.name)] for column in columns]]
    places = [column.place for column in columns]
    if len(places) == len(inputs) and all(j in (i, None) for i, j in enumerate(places)):
        guessed = [(c.name, wanted) for c, wanted in zip(columns, inputs) if c.place is None]
        if guessed and not all(map(str.isdigit, names)) and not all(map(str.isdigit, inputs)):
            pairs = ", ".join(f"{column} to {wanted}" for column, wanted in guessed)
            warn(
                f"{name} has columns that name no input, so they were matched by position: {pairs}."
            )
        return frame
    if None in places or len(set(places)) < len(places):
        several = len({column.output for column in columns} - {None}) > 1
        hint = " Or give y the name of one of their outputs." * several
        raise ValueError(
            f"Cannot tell which of {name}'s columns ({', '.join(names)}) is the partial in which "
            f"input. Name them as the inputs: {', '.join(inputs)}.{hint}"
        )
    given = as_numbers(name, frame).double()
    ordered = given.new_full((len(given), len(inputs)), torch.nan)
    ordered[:, cast(list[int], places)] = given
    return ordered


def outputs_of(partials: Any, inputs: Sequence[str]) -> set[str]:
    """The outputs that a frame's columns are named for, as ``cd`` in ``dcd_dmach``."""
    found = (_Partial.named(column, inputs).output for column in column_names(partials) or ())
    return {output for output in found if output}


@dataclass(frozen=True)
class _Partial:
    """What a column's name says: its input's place, and its output if it is like ``dcd_dmach``."""

    name: str
    place: int | None = None
    output: str | None = None

    @classmethod
    def named(cls, name: str, inputs: Sequence[str]) -> "_Partial":
        if name in inputs:
            return cls(name, inputs.index(name))
        place = _input_of(name, inputs)
        ending = ".+" if place is None else rf"[ _(]?{re.escape(inputs[place])}[)\]]?(_var)?"
        found = re.fullmatch(rf"[d∂][ _(]?(.+?)\)?[ _/]+[d∂]{ending}", name, re.IGNORECASE)
        return cls(name, place, found[1] if found else None)


def _of_target(name: str, columns: list[_Partial], target: str | None) -> list[_Partial]:
    """Without other outputs' columns, if the target has its own."""
    outputs = {column.output for column in columns if column.output}
    own = outputs & {target} or {o for o in outputs if target and o.lower() == target.lower()}
    foreign = [column for column in columns if column.output and column.output not in own]
    if own:
        kept = [column for column in columns if column not in foreign]
        covered = {None, *(column.place for column in kept)}
        if unused := ", ".join(column.name for column in foreign if column.place not in covered):
            warn(f"{name} has {unused}, but no such partial of {target}, so that is not observed.")
        return kept
    others = sorted(outputs - _ANY_OUTPUT)
    named = target is not None and target not in _ANY_OUTPUT and not target.isdigit()
    # Columns that share an input are refused, which says enough.
    distinct = len({column.place for column in columns}) == len(columns)
    if distinct and others and (named or len(others) > 1):
        warn(
            f"{name}'s columns are named as partials of {' and '.join(others)}, but were taken for "
            f"those of {target or 'y'}. If that is meant, rename them."
        )
    return columns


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
    target: str | None = None

    def points(self, name: str, values: Any, runs: Tensor | None = None) -> Tensor:
        """``runs`` are the model's own points, once it has any."""
        values = in_order(name, values, self.inputs)
        x = as_numbers(name, values, units=self.time_units)
        if runs is not None and (x.shape[1:] or (1,)) == runs.shape[1:]:
            warn(self._mixed_up_times(name, values, runs))
        return x

    def _mixed_up_times(self, name: str, values: Any, runs: Tensor) -> str | None:
        """Numbers in place of dates, or the reverse."""
        d = int(runs.shape[1])
        for j, (had, has) in enumerate(zip(self.time_units or [None] * d, time_units(values, d))):
            column = self.inputs[j] if self.inputs else f"input {j}"
            if has and not had:
                return (
                    f"{name} holds {has} for {column}, for which the model has no unit of time. "
                    "They were counted in their own unit; pass numbers like those of the fit."
                )
            if had and not has and not _counts_ticks(values, runs, j):
                return (
                    f"{name} holds plain numbers for {column}, but the model was fitted on {had}. "
                    "They were taken as counts of that unit; pass dates or durations instead."
                )
        return None

    def runs(
        self, X: Any, y: Any, dy: Any, y_var: Any, dy_var: Any, earlier: Tensor | None = None
    ) -> dict[str, Any]:
        """The same arguments, with the columns of each in the order of the inputs."""
        check_rows_align(X, y=y, dy=dy, y_var=y_var, dy_var=dy_var)
        names = self.inputs or column_names(X)
        if column_names(dy) is None and names and column_names(X):
            # Unnamed partials follow the columns of the X that they came with.
            dy, dy_var = (_reordered(part, column_names(X), names) for part in (dy, dy_var))
        target = self.target or _name_of(y)
        dy = partials_in_order("dy", dy, names, target)
        dy_var = partials_in_order("dy_var", dy_var, names, target)
        x = self.points("X", X, earlier)
        return {"X": x, "y": y, "dy": dy, "y_var": y_var, "dy_var": dy_var}


def _counts_ticks(values: Any, runs: Tensor, j: int) -> bool:
    """A tensor cannot hold dates, so one that comes near the runs is taken to be in their unit."""
    if not isinstance(values, Tensor):
        return False
    if not has_values(values) or not values.numel():
        return True
    given, known = values.detach().reshape(-1, runs.shape[1])[:, j].to(runs), runs[:, j]
    return bool((given - known.mean()).abs().min() <= 2 * input_ranges(runs)[j])


def _name_of(y: Any) -> str | None:
    name = next(iter(column_names(y) or []), None) if is_frame(y) else getattr(y, "name", None)
    return str(name) if name else None


def _reordered(partials: Any, have: Any, want: list[str]) -> Any:
    if partials is None or is_frame(partials) or have == want or sorted(have) != sorted(want):
        return partials
    partials = as_numbers("dy", partials)
    per_input = partials.shape[-1:] == (len(want),)
    return partials[..., [have.index(name) for name in want]] if per_input else partials


def described_by(X: Any, y: Any, width: int) -> dict[str, Any]:
    """The metadata that frames and dates bring with them."""
    units = time_units(X, width)
    found = {"inputs": column_names(X), "target": _name_of(y)}
    return {k: v for k, v in (found | {"time_units": any(units) and units}).items() if v}


def row_names(X: Any) -> list[str] | None:
    """What warnings call the rows of a frame, if its labels are not their numbers."""
    if not hasattr(X, "iloc") or list(X.index) == list(range(len(X))):
        return None
    return [f"the row labelled {label}" for label in X.index]
