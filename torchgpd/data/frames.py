"""Matching the columns of data frames by name."""

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import torch

from torchgpd.data.conversion import as_numbers, is_frame
from torchgpd.data.tables import PartialNames, split_unit
from torchgpd.data.tables.names import letters_and_digits
from torchgpd.runtime import warn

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
    is_misplaced = any(given != wanted and given in inputs for given, wanted in zip(names, inputs))
    if is_misplaced or len(names) != len(inputs):
        raise ValueError(f"{name} has no column {lacking}; the inputs are {', '.join(inputs)}.")
    if _are_named(names) and _are_named(inputs):
        warn(f"{name} has no column {lacking}, so its columns were matched by position.")
    return frame


def _are_named(columns: Sequence[str]) -> bool:
    """By default, pandas numbers them."""
    return not all(column.isdigit() for column in columns)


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
    columns = _of_target(name, _read_names(names, inputs), target)
    if len(columns) < len(names):
        frame = frame[[frame.columns[names.index(column.name)] for column in columns]]
    places = [column.place for column in columns]
    is_in_order = all(place in (j, None) for j, place in enumerate(places))
    if is_in_order and len(places) == len(inputs):
        guessed = [(c.name, wanted) for c, wanted in zip(columns, inputs) if c.place is None]
        if guessed and _are_named(names) and _are_named(inputs):
            pairs = ", ".join(f"{column} to {wanted}" for column, wanted in guessed)
            warn(
                f"{name} has columns that name no input, so they were matched by position: {pairs}."
            )
        return frame
    if None in places or len(set(places)) < len(places):
        hint = " Or give y the name of one of their outputs." if len(_outputs(columns)) > 1 else ""
        raise ValueError(
            f"Cannot tell which of {name}'s columns ({', '.join(names)}) is the partial in which "
            f"input. Name them as the inputs: {', '.join(inputs)}.{hint}"
        )
    given = as_numbers(name, frame).double()
    ordered = given.new_full((len(given), len(inputs)), torch.nan)
    ordered[:, cast(list[int], places)] = given
    return ordered


def partials_by_output(frame: Any, inputs: Sequence[str], targets: Sequence[str]) -> list[Any]:
    """Each target's partials in the order of the inputs; None for one that the frame lacks."""
    named = _outputs(_read_names(column_names(frame) or [], inputs))
    if len(targets) > 1 and not named & set(targets):
        raise ValueError(f"Name dy's columns as d{targets[0]}_d{inputs[0]}.")
    return [
        partials_in_order("dy", frame, inputs, target)
        if len(targets) == 1 or target in named
        else None
        for target in targets
    ]


def outputs_of_partials(frame: Any, inputs: Sequence[str]) -> list[str]:
    """The outputs that a frame of partials names, in order."""
    columns = _read_names(column_names(frame) or [], inputs)
    return list(dict.fromkeys(column.output for column in columns if column.output))


class _Partial(NamedTuple):
    """A column's name, with its input's place and its output's name if it tells them."""

    name: str
    place: int | None
    output: str | None


def _read_names(names: list[str], inputs: Sequence[str]) -> list[_Partial]:
    grammar = PartialNames(list(inputs))
    return [_Partial(name, *grammar.read_known_partial(name)) for name in names]


def _outputs(columns: list[_Partial]) -> set[str]:
    return {column.output for column in columns if column.output}


def _of_target(name: str, columns: list[_Partial], target: str | None) -> list[_Partial]:
    """Without other outputs' columns, if the target has its own."""
    outputs = _outputs(columns)
    spellings = {output for output in outputs if target and output.lower() == target.lower()}
    if target in outputs:
        spellings = {target}
    if not spellings:
        _warn_if_of_other_outputs(name, columns, target)
        return columns
    own = [column for column in columns if not column.output or column.output in spellings]
    covered = {column.place for column in own} | {None}
    unused = ", ".join(column.name for column in columns if column.place not in covered)
    if unused:
        warn(f"{name} has {unused}, but no such partial of {target}, so that is not observed.")
    return own


def _warn_if_of_other_outputs(name: str, columns: list[_Partial], target: str | None) -> None:
    if len({column.place for column in columns}) < len(columns):
        return  # Columns that share an input are refused, which says enough.
    others = sorted(_outputs(columns) - _ANY_OUTPUT)
    is_named = target is not None and target not in _ANY_OUTPUT and not target.isdigit()
    if others and (is_named or len(others) > 1):
        warn(
            f"{name}'s columns are named as partials of {' and '.join(others)}, but were taken for "
            f"those of {target or 'y'}. If that is meant, rename them."
        )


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


def output_names(y: Any, count: int) -> list[str] | None:
    """Those of a frame or a series. Several outputs without names are ``y0``, ``y1``, ..."""
    if names := column_names(y):
        return names
    if count > 1:
        return [f"y{k}" for k in range(count)]
    name = None if is_frame(y) else getattr(y, "name", None)
    return [str(name)] if name else None


def following_columns_of(X: Any, partials: Any, inputs: list[str] | None, name: str = "dy") -> Any:
    """Partials without names follow the columns of the ``X`` that they came with."""
    given = column_names(X)
    if partials is None or is_frame(partials) or not (given and inputs):
        return partials
    if given == inputs or sorted(given) != sorted(inputs):
        return partials
    partials = as_numbers(name, partials)
    if partials.shape[-1:] != (len(inputs),):
        return partials
    return partials[..., [given.index(name) for name in inputs]]


def second_partials_apart(dy: Any, d2y: Any, inputs: list[str] | None) -> tuple[Any, Any]:
    """``dy`` and ``d2y``, with any second derivatives in the frame ``dy`` moved to the latter."""
    names = column_names(dy)
    if not names or not inputs:
        return dy, d2y
    grammar = PartialNames(inputs)
    seconds = [column for column in dy.columns if grammar.read_second(str(column))]
    if not seconds:
        return dy, d2y
    if d2y is not None and d2y is not dy:
        raise ValueError(f"dy has the second derivative {seconds[0]}; give them all in d2y.")
    firsts = [column for column in dy.columns if column not in seconds]
    return dy[firsts] if firsts else None, dy[seconds]


def hessians_in_order(X: Any, d2y: Any, inputs: list[str] | None, target: str) -> Any:
    """``(n, d, d)`` in the order of the inputs: a frame's by name, and others as ``X`` has them."""
    if not is_frame(d2y):
        hessians = as_numbers("d2y", d2y)
        if hessians.ndim != 3:
            return hessians
        return following_columns_of(X, following_columns_of(X, hessians, inputs).mT, inputs).mT
    if not inputs:
        raise ValueError("d2y is a frame, so X must be one too, to name the inputs.")
    grammar = PartialNames(inputs)
    parsed = [grammar.read_second(str(name)) for name in d2y.columns]
    outputs = {second.output.casefold() for second in parsed if second}
    own = letters_and_digits(target)
    if own not in outputs and len(outputs) > 1:
        raise ValueError(f"d2y's columns are of several outputs, and none is {target}.")
    is_named = target not in _ANY_OUTPUT and not target.isdigit()
    if is_named and outputs and not outputs & {own, *_ANY_OUTPUT}:
        warn(f"d2y's columns are named after {min(outputs)}, but were taken for those of {target}.")
    given = as_numbers("d2y", d2y).double()
    hessians = given.new_full((len(given), len(inputs), len(inputs)), torch.nan)
    filled = set()
    for name, second, column in zip(d2y.columns, parsed, given.mT):
        if second and own in outputs and second.output.casefold() != own:
            continue
        if second is None or second.inputs is None or second.inputs in filled:
            raise ValueError(
                f"Cannot tell which second derivative d2y's column {name} is. Name each once, as "
                f"d2{target}_d{inputs[0]}_d{inputs[-1]} or d2{target}_d{inputs[0]}2."
            )
        filled.add(second.inputs)
        hessians[:, second.inputs[0], second.inputs[1]] = column
    return hessians


def without_units(X: Any, inputs: list[str] | None) -> Any:
    """A model that was fitted to a table knows a frame's ``alpha [deg]`` as ``alpha``."""
    headings = column_names(X)
    if not headings or not inputs:
        return X
    renamed = {}
    for heading in headings:
        name, _ = split_unit(heading)
        if heading not in inputs and name in inputs and name not in headings:
            renamed[heading] = name
    if not renamed:
        return X
    return X.rename(columns=renamed) if hasattr(X, "iloc") else X.rename(renamed)


def row_names(X: Any) -> list[str] | None:
    """What warnings call the rows of a frame, if its labels are not their numbers."""
    if not hasattr(X, "iloc") or list(X.index) == list(range(len(X))):
        return None
    return [f"the row labelled {label}" for label in X.index]
