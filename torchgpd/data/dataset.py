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
from torchgpd.data.repeats import without_rounding
from torchgpd.data.schema import Schema
from torchgpd.data.tables import MAX_LEVELS, Roles, Runs, Table
from torchgpd.runtime import has_values, refuse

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
        """
        if dy is None and dy_var is not None:
            raise ValueError("dy_var was given without dy.")
        if y is None and y_var is not None:
            raise ValueError("y_var was given without y.")
        frames.check_rows_align(X, y=y, dy=dy, y_var=y_var, dy_var=dy_var)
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

        values = _values(y, x) if y is not None else _no_values(dy, schema, x)
        names = schema.target_names or frames.output_names(y, count=values.shape[1])
        if y is None and schema.names:
            names = schema.target_names or frames.outputs_of_partials(dy, schema.names) or names
        schema = replace(schema, target_names=names)
        if values.shape[1] != len(schema.targets):
            raise _wrong_shape("y", (len(x),), values.shape)

        dy = frames.following_columns_of(X, dy, schema.names)
        dy_var = frames.following_columns_of(X, dy_var, schema.names)
        outputs = {}
        jacobians = _jacobians(dy, schema, x)
        for place, (target, own, partials) in enumerate(zip(schema.targets, values.mT, jacobians)):
            value_noise = _of_output(y_var, place, schema.targets, ndim=2)
            partial_noise = frames.partials_in_order("dy_var", dy_var, schema.names, target)
            partial_noise = _of_output(partial_noise, place, schema.targets, ndim=3)
            outputs[target] = _checked(
                x, own, partials, value_noise, partial_noise, is_alone=like is None
            )
        _refuse_if_unobserved(torch.cat([output.table for output in outputs.values()], 1))
        return cls(schema, x, outputs, frames.row_names(X))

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

        outputs = {}
        for target, own in zip(targets, columns):
            if not for_fit:
                outputs[target] = _unchecked(own, schema, x)
                continue
            outputs[target] = _from_columns(own, schema, x)
        run_names = [f"line {line}" for line in table.lines]
        return cls(schema, x, outputs, run_names, shared.passed_over)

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

    def subset(self, rows: Any) -> "Dataset":
        """Some of the runs, by their places or by a mask."""
        rows = np.arange(len(self))[np.asarray(rows)].tolist() if len(rows) else []
        index = torch.tensor(rows, dtype=torch.long, device=self.x.device)
        outputs = {target: output.subset(index) for target, output in self.outputs.items()}
        run_names = self.run_names and [self.run_names[row] for row in rows]
        fidelity = self.fidelity and self.fidelity.subset(rows)
        return replace(
            self, x=self.x[index], outputs=outputs, run_names=run_names, fidelity=fidelity
        )

    def with_fidelity(self, given: Any) -> "Dataset":
        """With a number for each run, which rises with its cost; or as it is, for None."""
        return self if given is None else replace(self, fidelity=Fidelity.of(given, len(self)))

    def check_can_be_fitted(self) -> None:
        """Raise if a :meth:`subset` has lost all of an output's observations, or a level."""
        for output in self.outputs.values():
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
        return replace(
            self, x=x, outputs=outputs, run_names=self.run_names and [*self.run_names, name]
        )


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
    if dy is None:
        raise ValueError("y is None, and there are no derivatives either. Give y, dy or both.")
    if schema.target_names:
        count = len(schema.target_names)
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


def _from_columns(columns: Runs, schema: Schema, x: Tensor) -> Output:
    table = _side_by_side(columns.y, x)
    variances = _side_by_side(columns.errors, x).square()
    has_bars = [bool(bars) for given, bars in zip(columns.y[1:], columns.errors[1:]) if given]
    if any(has_bars) and not all(has_bars):
        raise ValueError("Error bars must be given for all of the partials, or for none.")
    dy = schema.expanded_partials(table[:, 1:]) if any(columns.y[1:]) else None
    y_var = variances[:, 0] if columns.errors[0] else None
    dy_var = schema.expanded_partials(variances[:, 1:]) if any(has_bars) else None
    return _checked(x, table[:, 0], dy, y_var, dy_var, is_alone=True)


def _checked(
    x: Tensor, y: Tensor, dy: Tensor | None, y_var: Any, dy_var: Any, is_alone: bool
) -> Output:
    """Runs that are not alone join others, which set the scale."""
    values = _matrix("y", y, x, width=1)
    partials = x * torch.nan if dy is None else dy
    table = torch.cat([values, partials], 1)

    limits = torch.finfo(x.dtype)
    for name, numbers in (("X", x), ("y", y), ("dy", partials)):
        too_large = numbers.abs() > limits.max**_LARGEST_POWER
        refuse(name, too_large, f"too large for {x.dtype}; change its units")
    if is_alone:
        sizes = table.abs().nan_to_num()
        too_small = (sizes < limits.tiny**_SMALLEST_POWER).all() & (sizes > 0).any()
        refuse("y", too_small, f"too small for {x.dtype}; change its units")
        _refuse_if_unobserved(table)

    y_var = _variances("y_var", y_var, x, of=values)
    dy_var = _variances("dy_var", dy_var, x, of=partials)
    return Output(table, y_var, dy_var, has_dy=dy is not None)


def _refuse_if_unobserved(table: Tensor) -> None:
    if not len(table) or (has_values(table) and table.isnan().all()):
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
