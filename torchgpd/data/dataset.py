"""A table of runs as checked tensors: the one door from a user's data to a model."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgpd.data import frames
from torchgpd.data.conversion import as_numbers, is_frame
from torchgpd.data.fidelity import Fidelity
from torchgpd.data.other_derivatives import OtherDerivatives, read_hessians, read_slopes
from torchgpd.data.repeats import without_rounding
from torchgpd.data.schema import Schema
from torchgpd.data.tables import MAX_LEVELS, Roles, Runs, Table
from torchgpd.runtime import has_values, refuse, warn

# Powers of a dtype's largest and smallest numbers. Between them, squares and sums of squares hold.
_LARGEST_POWER = 0.4
_SMALLEST_POWER = 0.3


class Output(NamedTuple):
    """One output's numbers.

    Attributes:
        table: ``(n, 1 + p)``: each value and its partials, with NaN where not observed.
        y_var, dy_var: ``(n, 1)`` and ``(n, p)`` known noise variances, or None.
        has_dy: Whether partials were given at all.
    """

    table: Tensor
    y_var: Tensor | None = None
    dy_var: Tensor | None = None
    has_dy: bool = False

    @property
    def has_partials_without_bars(self) -> bool:
        return self.dy_var is None and not self.table[:, 1:].isnan().all()

    def subset(self, rows: Tensor) -> "Output":
        y_var = None if self.y_var is None else self.y_var[rows]
        dy_var = None if self.dy_var is None else self.dy_var[rows]
        return Output(self.table[rows], y_var, dy_var, self.has_dy)


@dataclass(frozen=True)
class Dataset:
    """Runs with their names, categories and error bars. Either model takes one in place of ``X``.

    Attributes:
        x: ``(n, p)`` points, with a column of zeros and ones for each level of a category.
        outputs: The values, partials and known noise of each output, by its name.
        run_names: What warnings call each run; None for its row number.
        passed_over: The columns of a table that were not used, and why.
        fidelity: Each run's, if the runs come from several solvers. Only a ``Surrogate`` takes it.
        others: The slopes along directions and the second derivatives of each output that has any.

    >>> runs = Dataset.from_arrays([[0.0], [0.5], [1.0]], [1.0, 2.0, 4.0])
    >>> runs.schema.inputs, Kriging(runs, None).data.y.tolist()
    (['x0'], [1.0, 2.0, 4.0])
    """

    schema: Schema
    x: Tensor
    outputs: dict[str, Output]
    run_names: list[str] | None = None
    passed_over: list[str] = field(default_factory=list)
    fidelity: Fidelity | None = None
    others: dict[str, OtherDerivatives] = field(default_factory=dict)

    @classmethod
    @torch.inference_mode(False)  # A fit needs autograd, whatever its caller does.
    def from_arrays(
        cls,
        X: Any,
        y: Any,
        dy: Any = None,
        y_var: Any = None,
        dy_var: Any = None,
        *,
        schema: Schema | None = None,
        like: Tensor | None = None,
        dtype: torch.dtype | None = torch.float64,
        merge_rounded: bool = True,
        directions: Any = None,
        d2y: Any = None,
        others: OtherDerivatives | None = None,
    ) -> "Dataset":
        """From tensors, arrays, lists or frames. NaN in ``y`` or ``dy`` is "not observed".

        Args:
            X, y, dy: ``(n, d)``; ``(n,)`` or ``(n, k)``; and ``(n, d)`` or ``(n, k, d)``, or a
                frame with columns such as ``dcd_dmach``. For gradients alone, ``y`` is None.
            y_var, dy_var: Known noise variances: for all outputs alike, or shaped as those two.
            schema: How to read the columns; by default, as numbers and dates. For text or
                booleans, pass ``Schema.infer(X, categories=True)``.
            like: A model's runs, if these are to join them.
            dtype: None keeps that of ``X``. That of ``like`` comes before either.
            merge_rounded: Whether an input's levels that differ only by rounding become one.
            directions: ``(n, p, d)`` or ``(p, d)``. ``dy`` and ``dy_var`` are then ``(n, p)``, and
                of the slopes along these. For one output.
            d2y: ``(n, d, d)`` Hessians of one output, or a frame with columns such as
                ``d2cd_dmach_dalpha``. Such columns may also stand in the frame ``dy``.
            others: In place of those two, what another dataset or a model's file holds.
        """
        if dy is None and dy_var is not None:
            raise ValueError("dy_var was given without dy.")
        if y is None and y_var is not None:
            raise ValueError("y_var was given without y.")
        frames.check_rows_align(X, y=y, dy=dy, y_var=y_var, dy_var=dy_var, d2y=d2y)
        if dy is None and directions is not None:
            raise ValueError("directions were given without the slopes along them, in dy.")
        if schema is None and like is not None:
            width = like.shape[1]
            schema = Schema(
                frames.column_names(X), levels=[None] * width, time_units=[None] * width
            )
        schema = schema or Schema.infer(X)
        _refuse_too_many_levels(schema)
        x = schema.points("X", X, like).detach()
        # Clock times lie close together, far from zero.
        if merge_rounded and not any(schema.time_units):
            x = without_rounding(x, like)
        x = x.to(dtype if dtype and like is None else x.dtype, copy=True)

        dy, d2y = frames.second_partials_apart(dy, d2y, schema.names)
        slopes = None
        if directions is not None:
            directions = frames.following_columns_of(X, directions, schema.names, "directions")
            slopes = _slopes(dy, dy_var, directions, schema, x)
            dy = dy_var = None
        has_others = slopes is not None or d2y is not None or bool(others and others.kinds)
        if y is None and dy is None and not has_others:
            raise ValueError("y is None, and there are no derivatives either. Give y, dy or both.")
        values = _values(y, x) if y is not None else _no_values(dy, schema, x)
        names = schema.target_names or frames.output_names(y, count=values.shape[1])
        if y is None and schema.names:
            names = schema.target_names or frames.outputs_of_partials(dy, schema.names) or names
        schema = replace(schema, target_names=names)
        if values.shape[1] != len(schema.targets):
            raise _wrong_shape("y", (len(x),), values.shape)

        if has_others and len(schema.targets) > 1:
            raise ValueError("directions and d2y are for one output, but y has several.")
        others = others.to(x) if others else slopes or OtherDerivatives()
        if d2y is not None:
            hessians = frames.hessians_in_order(X, d2y, schema.names, schema.targets[0])
            others = others._replace(second_partials=_second_partials(hessians, schema, x))
        others = _checked_others(others)

        dy = frames.following_columns_of(X, dy, schema.names)
        dy_var = frames.following_columns_of(X, dy_var, schema.names)
        outputs = {}
        jacobians = _jacobians(dy, schema, x)
        for place, (target, own, partials) in enumerate(zip(schema.targets, values.mT, jacobians)):
            value_noise = _of_output(y_var, place, schema.targets, ndim=2)
            partial_noise = frames.partials_in_order("dy_var", dy_var, schema.names, target)
            partial_noise = _of_output(partial_noise, place, schema.targets, ndim=3)
            outputs[target] = _checked(
                x, own, partials, value_noise, partial_noise, others, is_alone=like is None
            )
        if not others.kinds:
            _refuse_if_unobserved(torch.cat([output.table for output in outputs.values()], 1))
        by_output = dict.fromkeys(outputs, others) if others.kinds else {}
        return cls(schema, x, outputs, frames.row_names(X), others=by_output)

    @classmethod
    @torch.inference_mode(False)  # A fit needs autograd, whatever its caller does.
    def from_table(
        cls,
        table: Table,
        roles: Sequence[Roles],
        *,
        schema: Schema | None = None,
        for_fit: bool = True,
        device: torch.device | str = "cpu",
    ) -> "Dataset":
        """From a table, and the ``roles`` of its columns for each output.

        Args:
            schema: A model's, to read runs that it is to be tested on.
            for_fit: False takes the numbers as they are, even if every run failed, with NaN for an
                error bar that is not given. An optimiser's history needs no more.
        """
        if not isinstance(table, Table) or isinstance(roles, str):
            raise TypeError("Pass what read_table gives, and what shared_roles gives for it.")
        shared = roles[0]
        targets = [own.target for own in roles]
        table = table.without_blank_runs(shared.inputs, targets)
        columns = [own.read(table) for own in roles]
        if schema is None:
            levels = [sorted(set(own)) if isinstance(own[0], str) else None for own in columns[0].x]
            schema = Schema(shared.inputs, levels, [None] * len(levels), targets, shared.units)
        cells = np.array(columns[0].x, dtype=object if any(schema.levels) else float).T
        _refuse_too_many_levels(schema)
        x = without_rounding(schema.points("X", cells)).to(device).contiguous()

        run_names = [f"line {line}" for line in table.lines]
        if not for_fit:
            outputs = {target: _unchecked(own, schema, x) for target, own in zip(targets, columns)}
            seconds = [name for own in roles for name in own.second_partials.values()]
            unused = [f"{name} (a second derivative)" for name in seconds]
            return cls(schema, x, outputs, run_names, shared.passed_over + unused)

        outputs = {}
        others = {}
        for target, own in zip(targets, columns):
            seconds_given = _others_from_columns(own, schema, x)
            outputs[target] = _from_columns(own, schema, x, seconds_given)
            if seconds_given.kinds:
                others[target] = seconds_given
        return cls(schema, x, outputs, run_names, shared.passed_over, others=others)

    def __len__(self) -> int:
        return len(self.x)

    @property
    def only_output(self) -> Output:
        """For a model of one output."""
        if self.fidelity is not None:
            raise ValueError("The runs have fidelities, which only a Surrogate takes.")
        if len(self.outputs) > 1:
            wrong = _wrong_shape("y", (len(self),), (len(self), len(self.outputs)))
            raise ValueError(f"{wrong} A Surrogate takes several outputs.")
        return next(iter(self.outputs.values()))

    @property
    def only_others(self) -> OtherDerivatives:
        """Those that go with :attr:`only_output`."""
        return next(iter(self.others.values()), OtherDerivatives())

    def without_others(self, user: str) -> "Dataset":
        """The values and partials alone, with a warning that the ``user`` takes no more."""
        kinds = dict.fromkeys(kind for own in self.others.values() for kind in own.kinds)
        if not kinds:
            return self
        warn(f"{user} does not use {' or '.join(kinds)}, so they were left out. Kriging does.")
        plain = replace(self, others={})
        plain.check_can_be_fitted()
        return plain

    def subset(self, rows: Any) -> "Dataset":
        """Some of the runs, by their places or by a mask."""
        rows = np.arange(len(self))[np.asarray(rows)].tolist() if len(rows) else []
        index = torch.tensor(rows, dtype=torch.long, device=self.x.device)
        outputs = {target: output.subset(index) for target, output in self.outputs.items()}
        run_names = self.run_names and [self.run_names[row] for row in rows]
        fidelity = self.fidelity and self.fidelity.subset(rows)
        others = {target: own.subset(index) for target, own in self.others.items()}
        part = replace(self, x=self.x[index], outputs=outputs, run_names=run_names)
        return replace(part, fidelity=fidelity, others=others)

    def with_fidelity(self, given: Any) -> "Dataset":
        """With a number for each run, which rises with its cost; or as it is, for None."""
        return self if given is None else replace(self, fidelity=Fidelity.of(given, len(self)))

    def check_can_be_fitted(self) -> None:
        """Raise if a :meth:`subset` has lost all of an output's observations, or a level."""
        for target, output in self.outputs.items():
            if target not in self.others:
                _refuse_if_unobserved(output.table)
        schema = self.schema
        for name, levels, labels in zip(schema.inputs, schema.levels, schema.cells(self.x)):
            lost = sorted(set(levels) - set(labels)) if levels else []
            if lost:
                left = sorted(set(labels))
                raise ValueError(f"{name} is {lost[0]!r}, but the runs have only {left}.")

    def with_exact_gradient(self, point: Tensor, gradient: Tensor, name: str) -> "Dataset":
        """With one more run, called ``name``: a ``(1, p)`` gradient at a ``(1, p)`` point.

        Its noise variance is 0, unless other partials have no error bars; then it has none either.
        """
        old = self.only_output
        new = Dataset.from_arrays(point, [torch.nan], gradient, like=self.x)
        x = torch.cat([self.x, new.x])
        table = torch.cat([old.table, new.only_output.table])
        y_var = None if old.y_var is None else _with_row_of_zeros(old.y_var)
        dy_var = None if old.dy_var is None else _with_row_of_zeros(old.dy_var)
        if dy_var is None and not old.has_partials_without_bars:
            dy_var = torch.zeros_like(x)
        (target,) = self.outputs
        outputs = {target: Output(table, y_var, dy_var, has_dy=True)}
        nothing = OtherDerivatives()
        others = {key: own.extended(len(self), nothing, 1) for key, own in self.others.items()}
        run_names = self.run_names and [*self.run_names, name]
        return replace(self, x=x, outputs=outputs, run_names=run_names, others=others)


def _refuse_too_many_levels(schema: Schema) -> None:
    for name, levels in schema.categories.items():
        if len(levels) > MAX_LEVELS:
            raise ValueError(
                f"{name} has {len(levels):,} levels, over the limit of {MAX_LEVELS}. "
                "If it labels the runs, leave it out; if not, describe its levels by numbers."
            )


def _with_row_of_zeros(matrix: Tensor) -> Tensor:
    return torch.cat([matrix, torch.zeros_like(matrix[:1])])


def _wrong_shape(name: str, wanted: Sequence[int], given: Sequence[int]) -> ValueError:
    return ValueError(f"{name} must have shape {tuple(wanted)} to match X; got {tuple(given)}.")


def _values(y: Any, x: Tensor) -> Tensor:
    """``(n, k)``."""
    values = as_numbers("y", y, like=x).detach()
    if values.ndim not in (1, 2) or len(values) != len(x) or values.shape[1:] == (0,):
        raise _wrong_shape("y", (len(x),), values.shape)
    return values.unsqueeze(-1) if values.ndim == 1 else values


def _no_values(dy: Any, schema: Schema, x: Tensor) -> Tensor:
    """``(n, k)`` NaN, for as many outputs as the schema names, or else as ``dy`` has."""
    if schema.target_names or dy is None:
        count = len(schema.targets)
    elif is_frame(dy):
        count = len(frames.outputs_of_partials(dy, schema.names or [])) or 1
    else:
        shape = as_numbers("dy", dy).shape
        count = shape[1] if len(shape) == 3 else 1
    return x.new_full((len(x), count), torch.nan)


def _of_output(variances: Any, place: int, targets: list[str], ndim: int) -> Any:
    """One output's, from variances that have an axis for the outputs; any others serve all."""
    if len(targets) == 1 or variances is None or np.ndim(variances) != ndim:
        return variances
    variances = as_numbers("A variance", frames.in_order("y_var", variances, targets))
    return variances[:, place] if variances.shape[1] == len(targets) else variances


def _jacobians(dy: Any, schema: Schema, x: Tensor) -> Sequence[Tensor | None]:
    """Each output's ``(n, p)`` partials, or None."""
    n = len(x)
    d = len(schema.levels)
    k = len(schema.targets)
    if dy is None:
        return [None] * k
    if is_frame(dy) and schema.names:
        each = frames.partials_by_output(dy, schema.names, schema.targets)
        return [None if own is None else _partials(own, schema, x) for own in each]
    jacobians = as_numbers("dy", dy, like=x)
    if jacobians.shape == (n, k, d):
        return [_partials(own, schema, x) for own in jacobians.unbind(1)]
    if k > 1:
        raise _wrong_shape("dy", (n, k, d), jacobians.shape)
    return [_partials(jacobians, schema, x)]


def _partials(dy: Any, schema: Schema, x: Tensor) -> Tensor:
    return schema.expanded_partials(_matrix("dy", dy, x, width=len(schema.levels)))


def _slopes(dy: Any, dy_var: Any, directions: Any, schema: Schema, x: Tensor) -> OtherDerivatives:
    if schema.categories:
        raise ValueError("directions need inputs that are all numbers, and no categories.")
    slopes, directions = read_slopes(dy, directions, x)
    return OtherDerivatives(slopes, _variances("dy_var", dy_var, x, of=slopes), directions)


def _second_partials(hessians: Any, schema: Schema, x: Tensor) -> Tensor:
    """A category has none, whatever was given."""
    if schema.categories:
        hessians = as_numbers("d2y", hessians, like=x)
        for _ in "rows", "columns":
            by_row = schema.expanded_partials(hessians.flatten(0, 1))
            hessians = by_row.unflatten(0, (len(x), -1)).mT
    return read_hessians(hessians, x)


def _others_from_columns(columns: Runs, schema: Schema, x: Tensor) -> OtherDerivatives:
    if not columns.second_partials:
        return OtherDerivatives()
    d = len(schema.levels)
    entries = [columns.second_partials.get((i, j)) for i in range(d) for j in range(d)]
    hessians = _side_by_side(entries, x).unflatten(1, (d, d))
    return _checked_others(OtherDerivatives(second_partials=_second_partials(hessians, schema, x)))


def _checked_others(others: OtherDerivatives) -> OtherDerivatives:
    """Without a kind of which nothing was observed."""
    named = {"dy": others.slopes, "directions": others.directions, "d2y": others.second_partials}
    for name, numbers in named.items():
        if numbers is not None:
            _refuse_if_too_large(name, numbers, numbers.dtype)
    if others.slopes is not None and _is_unobserved(others.slopes):
        others = OtherDerivatives(second_partials=others.second_partials)
    if others.second_partials is not None and _is_unobserved(others.second_partials):
        others = others._replace(second_partials=None)
    return others


def _refuse_if_too_large(name: str, numbers: Tensor, dtype: torch.dtype) -> None:
    too_large = numbers.abs() > torch.finfo(dtype).max ** _LARGEST_POWER
    refuse(name, too_large, f"too large for {dtype}; change its units")


def _side_by_side(columns: Sequence[list[float] | None], x: Tensor) -> Tensor:
    """A row for each run, with NaN for a column that is None."""
    return x.new_tensor([column or [torch.nan] * len(x) for column in columns]).mT


def _unchecked(columns: Runs, schema: Schema, x: Tensor) -> Output:
    given = _side_by_side(columns.y, x)
    table = torch.cat([given[:, :1], schema.expanded_partials(given[:, 1:])], 1)
    variances = _side_by_side(columns.errors, x).square()
    y_var = variances[:, :1] if columns.errors[0] else None
    dy_var = schema.expanded_partials(variances[:, 1:]) if any(columns.errors[1:]) else None
    return Output(table, y_var, dy_var, has_dy=any(columns.y[1:]))


def _from_columns(columns: Runs, schema: Schema, x: Tensor, others: OtherDerivatives) -> Output:
    table = _side_by_side(columns.y, x)
    variances = _side_by_side(columns.errors, x).square()
    has_bars = [bool(bars) for given, bars in zip(columns.y[1:], columns.errors[1:]) if given]
    if any(has_bars) and not all(has_bars):
        raise ValueError("Error bars must be given for all of the partials, or for none.")
    dy = schema.expanded_partials(table[:, 1:]) if any(columns.y[1:]) else None
    y_var = variances[:, 0] if columns.errors[0] else None
    dy_var = schema.expanded_partials(variances[:, 1:]) if any(has_bars) else None
    return _checked(x, table[:, 0], dy, y_var, dy_var, others, is_alone=True)


def _checked(
    x: Tensor,
    y: Tensor,
    dy: Tensor | None,
    y_var: Any,
    dy_var: Any,
    others: OtherDerivatives,
    is_alone: bool,
) -> Output:
    """Runs that are not alone join others, which set the scale."""
    values = _matrix("y", y, x, width=1)
    partials = x * torch.nan if dy is None else dy
    table = torch.cat([values, partials], 1)

    limits = torch.finfo(x.dtype)
    for name, numbers in (("X", x), ("y", y), ("dy", partials)):
        _refuse_if_too_large(name, numbers, x.dtype)
    if is_alone:
        sizes = table.abs().nan_to_num()
        too_small = (sizes < limits.tiny**_SMALLEST_POWER).all() & (sizes > 0).any()
        refuse("y", too_small, f"too small for {x.dtype}; change its units")
    if is_alone and not others.kinds:
        _refuse_if_unobserved(table)

    y_var = _variances("y_var", y_var, x, of=values)
    dy_var = _variances("dy_var", dy_var, x, of=partials)
    return Output(table, y_var, dy_var, has_dy=dy is not None)


def _is_unobserved(table: Tensor) -> bool:
    return not len(table) or (has_values(table) and bool(table.isnan().all()))


def _refuse_if_unobserved(table: Tensor) -> None:
    if _is_unobserved(table):
        raise ValueError("There are no observations: the data are empty or all NaN.")


def _matrix(name: str, values: Any, x: Tensor, width: int, broadcast: bool = False) -> Tensor:
    """``(n, width)`` entries. With ``broadcast``, one number may stand for a column or for all."""
    n = len(x)
    matrix = as_numbers(name, values, like=x).detach()
    refuse(name, matrix.isinf(), "infinite; use NaN for what was not observed")
    if matrix.shape == (n, width) or (width == 1 and matrix.shape == (n,)):
        return matrix.reshape(n, width)
    if broadcast and matrix.shape in ((), (width,)):
        return matrix.expand(n, width)
    raise _wrong_shape(name, (n, width) if name.startswith("dy") else (n,), matrix.shape)


def _variances(name: str, values: Any, x: Tensor, of: Tensor) -> Tensor | None:
    if values is None:
        return None
    variances = _matrix(name, values, x, of.shape[1], broadcast=True)
    refuse(name, (variances < 0).squeeze(1), "negative, but is a variance")
    refuse(name, (variances.isnan() & ~of.isnan()).squeeze(1), "NaN for an observed entry")
    return variances.nan_to_num()
