"""The module that gives a model's mean and gradient, from the user's inputs."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchgpd.data.schema import Schema
from torchgpd.models.exporting.frozen import FrozenMean, with_gaps
from torchgpd.runtime import full_precision, torch_private

_TILE_ENTRIES = 2**17  # Of the largest array: a megabyte, so that a few stay in the cache.
_MAX_TILE_POINTS = 1024  # More would save no time.


class MeanModule(nn.Module):
    """From ``(m, d)`` codes to the mean and its gradient. It has no parameters.

    A point that the model would refuse gives NaN, as a graph cannot raise.

    Attributes:
        is_vector: Whether the results lack an axis for the outputs.
        run: ``(d,)``, the codes of a point that is valid.
    """

    def __init__(
        self, means: Sequence[FrozenMean], schema: Schema, run: Tensor, is_vector: bool
    ) -> None:
        super().__init__()
        self.means = means
        self.schema = schema
        self.run = run
        self.is_vector = is_vector

    @property
    def tile_points(self) -> int:
        """How many points to take at a time."""
        cost = max(mean.cost for mean in self.means)
        return min(_MAX_TILE_POINTS, math.ceil(_TILE_ENTRIES / cost))

    @full_precision
    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        x = self.checked(x)
        if torch.compiler.is_compiling() or torch_private.is_recording():
            tables = self.tables(x)
        else:
            tables = torch.cat([self.tables(tile) for tile in x.split(self.tile_points)])
        if self.is_vector:
            tables = tables[:, 0]
        return tables[..., 0], tables[..., 1:]

    def checked(self, x: Any) -> Tensor:
        """The points, in the model's dtype."""
        if not isinstance(x, Tensor) or x.is_complex():
            raise TypeError(f"An exported model takes a real tensor, not {type(x).__name__}.")
        d = len(self.run)
        if x.ndim != 2 or x.shape[1] != d:
            raise ValueError(f"The points must have shape (m, {d}); got {tuple(x.shape)}.")
        if x.device != self.run.device:
            raise ValueError(
                f"The points are on {x.device}, but the model is on {self.run.device}. Load the "
                "model on that device before you export it."
            )
        return x.to(self.run.dtype)

    def tables(self, x: Tensor) -> Tensor:
        """``(m, outputs, 1 + d)`` values and partials, in one step."""
        is_refused = self._is_refused(x)
        points = torch.where(is_refused, self.run, x)
        if self.schema.categories:
            points = self.schema.expanded(points)
        tables = torch.stack([self._by_input(mean(points)) for mean in self.means], 1)
        return tables.masked_fill(is_refused.unsqueeze(-1), torch.nan)

    def _is_refused(self, x: Tensor) -> Tensor:
        """``(m, 1)``: whether an input is not finite, or a category's is not a level's place."""
        is_valid = x.abs() < math.inf
        if self.schema.categories:
            counts = x.new_tensor([len(levels or ()) for levels in self.schema.levels])
            is_code = (x == x.round()) & (x >= 0) & (x < counts)
            is_valid = is_valid & (is_code | (counts == 0))
        return (~is_valid).any(1, keepdim=True)

    def _by_input(self, table: Tensor) -> Tensor:
        """With one column of NaN in place of each category's partials."""
        schema = self.schema
        if not schema.categories:
            return table
        widths = [len(levels) if levels else 1 for levels in schema.levels]
        values, *partials = table.split([1, *widths], 1)
        known = torch.cat([values, *(partials[j] for j in schema.numeric)], 1)
        return with_gaps(known, [0, *(1 + j for j in schema.numeric)], 1 + len(widths))
