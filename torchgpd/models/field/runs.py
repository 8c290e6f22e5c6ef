"""A field's runs as two checked arrays. A ``Dataset``'s table for each output costs more."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgpd.data import frames
from torchgpd.data.conversion import as_numbers, is_frame
from torchgpd.data.dataset import Dataset
from torchgpd.data.repeats import first_copies
from torchgpd.data.schema import Schema
from torchgpd.gp import Observations

_BLOCK_ENTRIES = 2**18  # Numbers at a time: 2 MB. Larger blocks leave holes in the heap.
_LARGEST = 1e120  # Sums of the squares of larger numbers could overflow.
_ONE_BY_ONE = "or fit the outputs one by one, without field=True or --field"
_NEEDS_VALUES = (
    "A field needs values; gradients alone do not give one. Beside runs with values, a run "
    "without any has a row of NaN in y."
)
_NO_ERROR_BARS = f"A field takes no y_var, dy_var or error bars. Leave them out, {_ONE_BY_ONE}."


@dataclass(frozen=True)
class FieldRuns:
    """Each run has all of its values or none, and likewise its partials in each input.

    Attributes:
        x: ``(n, p)`` expanded points.
        values: ``(n, k)``.
        jacobians: ``(n, k, d)``, or None. It may be the user's own array, so no model keeps it.
    """

    schema: Schema
    x: Tensor
    values: Tensor
    jacobians: Tensor | None

    @classmethod
    @torch.inference_mode(False)  # A fit needs autograd, whatever its caller does.
    def from_arrays(
        cls,
        X: Any,
        y: Any,
        dy: Any,
        y_var: Any,
        dy_var: Any,
        schema: Schema,
        like: Tensor | None = None,
    ) -> "FieldRuns":
        """The arguments are those of ``Dataset.from_arrays``."""
        if y_var is not None or dy_var is not None:
            raise ValueError(_NO_ERROR_BARS)
        if is_frame(dy):  # Its columns are matched to the outputs by name.
            return cls.from_dataset(Dataset.from_arrays(X, y, dy, schema=schema, like=like))
        if y is None:
            raise ValueError(_NEEDS_VALUES)
        frames.check_rows_align(X, y=y)
        of_inputs = replace(schema, target_names=None)
        x = Dataset.from_arrays(X, np.zeros(len(X)), schema=of_inputs, like=like).x

        values = as_numbers("y", y, like=x).detach().contiguous()
        if isinstance(y, Tensor):  # Anything else has been copied.
            values = values.clone()
        k = len(schema.target_names or ()) or None
        if values.ndim != 2 or len(values) != len(x) or k not in (None, values.shape[1]):
            wanted = f"({len(x)}, {k or 'k'}), a row for each run"
            raise ValueError(f"A field's y must have shape {wanted}; got {tuple(values.shape)}.")
        names = schema.target_names or frames.output_names(y, count=values.shape[1])

        jacobians = None
        if dy is not None:
            dy = frames.following_columns_of(X, dy, schema.names)
            jacobians = as_numbers("dy", _shared(dy), like=x).detach()
            shape = (*values.shape, len(schema.inputs))
            if jacobians.shape != shape:
                raise ValueError(
                    f"A field's dy must have shape {shape}; got {tuple(jacobians.shape)}."
                )
        return cls(replace(schema, target_names=names), x, values, jacobians).checked()

    @classmethod
    def from_dataset(cls, dataset: Dataset) -> "FieldRuns":
        """Of all its outputs, in their order."""
        schema = dataset.schema
        outputs = dataset.outputs.values()
        if any(own.y_var is not None or own.dy_var is not None for own in outputs):
            raise ValueError(_NO_ERROR_BARS)
        values = torch.stack([own.table[:, 0] for own in outputs], 1)
        jacobians = None
        if any(own.has_dy for own in outputs):
            each = [schema.partials_by_input(own.table[:, 1:]) for own in outputs]
            jacobians = torch.stack(each, 1)
        return cls(schema, dataset.x, values, jacobians).checked()

    def checked(self) -> "FieldRuns":
        """These runs, if a field can take them."""
        if self.values.shape[1] < 2:
            raise ValueError(
                f"A field needs two outputs or more; got {self.values.shape[1]}. For one, leave "
                "out field=True or --field."
            )
        if not self.observed.any():
            raise ValueError("There are no observations: the data are empty or all NaN.")
        for block in self.blocks:
            table = self.table(block)
            is_ragged = table.isnan() == self.observed.unsqueeze(-1)
            if is_ragged.any():
                self._refuse_gap(table, block, is_ragged)
            is_huge = table.abs() > _LARGEST
            if is_huge.any():
                place = self._named(block, *is_huge.nonzero()[0].tolist())
                raise ValueError(f"{place} is infinite or too large; for a failed run, use NaN.")
        return self

    def _refuse_gap(self, table: Tensor, block: slice, is_ragged: Tensor) -> None:
        run, column, output = is_ragged.nonzero()[0].tolist()
        if table[run, column, output].isnan():
            place = self._named(block, run, column, output)
        else:  # The first output, which the others were compared with, has the gap.
            place = self._named(slice(0, 1), run, column, 0)
        raise ValueError(
            f"{place} is missing, but a field needs it for all of a run's outputs or for none. "
            f"Fill it in, leave out that run or that output, {_ONE_BY_ONE}."
        )

    def _named(self, block: slice, run: int, column: int, output: int) -> str:
        target = self.schema.targets[block.start + output]
        if column:
            return f"In row {run}, the partial of {target} in {self.schema.inputs[column - 1]}"
        return f"In row {run}, the value of {target}"

    @cached_property
    def observed(self) -> Tensor:
        """``(n, 1)`` or ``(n, 1 + d)``: which runs have values, and which have each partial."""
        return ~self.table(slice(0, 1))[..., 0].isnan()

    @property
    def blocks(self) -> list[slice]:
        """The outputs, in parts whose tables are small."""
        step = max(1, _BLOCK_ENTRIES // self.observed.numel())
        return [slice(start, start + step) for start in range(0, self.values.shape[1], step)]

    def table(self, block: slice) -> Tensor:
        """``(n, 1, outputs)`` or ``(n, 1 + d, outputs)``: their values, then their partials."""
        values = self.values[:, None, block]
        if self.jacobians is None:
            return values
        is_category = self.x.new_tensor([bool(own) for own in self.schema.levels]).bool()
        partials = self.jacobians[:, block].masked_fill(is_category, torch.nan)
        return torch.cat([values, partials.mT], 1)

    def without_repeats(self) -> "FieldRuns":
        """A run that is listed twice counts once."""
        if len(self.x.unique(dim=0)) == len(self.x):
            return self
        firsts = [first_copies(self.x, self.table(block).flatten(1)) for block in self.blocks]
        _, originals = np.unique(np.column_stack(firsts), axis=0, return_index=True)
        if len(originals) == len(self.x):
            return self
        rows = torch.as_tensor(np.sort(originals), device=self.x.device)
        jacobians = None if self.jacobians is None else self.jacobians[rows]
        return FieldRuns(self.schema, self.x[rows], self.values[rows], jacobians)

    def observations(self, table: Tensor) -> Observations:
        """One quantity at these runs, from its numbers in the shape of ``observed``."""
        table = table.masked_fill(~self.observed, torch.nan)
        if self.jacobians is None:
            return values_alone(self.x, table[:, 0])
        partials = self.schema.expanded_partials(table[:, 1:])
        return Observations(self.x, torch.cat([table[:, :1], partials], 1), has_dy=True)


def _shared(array: Any) -> Any:
    """A plain array as a tensor on the same memory, as a copy of Jacobians may be gigabytes."""
    is_plain = type(array) is np.ndarray and array.dtype == np.float64
    return torch.from_numpy(array) if is_plain and array.flags.carray else array


def values_alone(x: Tensor, values: Tensor) -> Observations:
    """From ``(n, p)`` points and ``(n,)`` values."""
    return Observations(x, torch.column_stack([values, torch.full_like(x, torch.nan)]))
