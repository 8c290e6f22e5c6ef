"""Linear functionals of a process: its values, partials and second partials at points.

They are the rows and columns of every covariance matrix, whether observed or predicted.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgpd.kernels.bound import BoundKernel, unit_orders
from torchgpd.kernels.formulas import Columns, Orders, take


@dataclass(frozen=True)
class Functional:
    """``width`` rows at each of the ``(..., n, d)`` points ``x``, point-major.

    A subclass states the derivatives that it reads, in ``orders``. If its rows are combinations of
    those, it also overrides ``width``, ``combine`` and ``scales``; if it holds more for each point,
    ``at``. Its covariances then follow from the kernel's derivatives.

    Attributes:
        kept: The places of the rows that exist, if some do not. A batch may have a set each.
        mask: ``(..., rows)``. Rows where it is False are zero, which keeps a batch's one size.
    """

    x: Tensor
    kept: Tensor | None = field(default=None, kw_only=True)
    mask: Tensor | None = field(default=None, kw_only=True)

    @property
    def orders(self) -> list[Orders]:
        """The multi-index of each derivative that is read at a point."""
        raise NotImplementedError

    @property
    def width(self) -> int:
        """The number of rows at each point."""
        return len(self.orders)

    @property
    def size(self) -> int:
        """The number of rows."""
        return self.x.shape[-2] * self.width if self.kept is None else self.kept.shape[-1]

    def combine(self, derivatives: Tensor) -> Tensor:
        """The ``(..., n width, k)`` rows, from ``(..., n len(orders), k)`` derivatives."""
        return derivatives

    def at(self, points: Tensor) -> Self:
        """All the rows at these of the points. The index may have batch dimensions."""
        return replace(self, x=self.x[points], kept=None, mask=None)

    def between(self, start: int, stop: int) -> Self:
        """The rows that exist at the points ``start:stop``, of a set without batch dimensions."""
        part = self.at(torch.arange(start, stop, device=self.x.device))
        if self.kept is None:
            return part
        ends = self.kept.new_tensor([start, stop]) * self.width
        first, last = torch.searchsorted(self.kept, ends).tolist()
        return part.keeping(self.kept[first:last] - start * self.width)

    def keeping(self, kept: Tensor) -> Self:
        """The rows in these places alone."""
        return replace(self, kept=kept)

    def scales(self, ranges: Tensor) -> Tensor:
        """``(width,)`` factors that give a point's rows the values' units, given input ranges."""
        return (ranges ** ranges.new_tensor(self.orders)).prod(-1)

    def select(self, derivatives: Tensor, axis: int) -> Tensor:
        """The rows, from every point's derivatives. Those lie along the axis -2 or -1."""
        if derivatives.ndim == 1:
            return self.select(derivatives.unsqueeze(-1), -2).squeeze(-1)
        rows = self.combine(derivatives) if axis == -2 else self.combine(derivatives.mT).mT
        if self.kept is not None and self.kept.ndim == 1:
            rows = rows.index_select(axis, self.kept)
        elif self.kept is not None:
            rows = rows.take_along_dim(self.kept.unsqueeze(-1 if axis == -2 else -2), axis)
        if self.mask is not None:
            rows = rows * self.mask.unsqueeze(-1 if axis == -2 else -2)
        return rows

    def of_constant(self, levels: Tensor | None = None) -> Tensor:
        """``(..., size, 1)``: the rows of the constant 1, or of ``(..., n, 1)`` local constants."""
        levels = torch.ones_like(self.x[..., :1]) if levels is None else levels
        each = [torch.zeros_like(levels) if any(orders) else levels for orders in self.orders]
        return self.select(torch.stack(each, -2).flatten(-3, -2), -2)

    def covariance(self, kernel: BoundKernel, other: "Functional") -> Tensor:
        """``(..., size, other.size)``, under the prior."""

        def with_other(own: Orders) -> Tensor:
            each = [kernel.derivative(self.x, other.x, own, theirs) for theirs in other.orders]
            return other.select(torch.stack(each, -1).flatten(-2), -1)

        derivatives = torch.stack([with_other(own) for own in self.orders], -2)
        return self.select(derivatives.flatten(-3, -2), -2)

    def covariance_times(self, kernel: BoundKernel, other: "Functional", vector: Tensor) -> Tensor:
        """:meth:`covariance` times an ``(..., other.size, 1)`` vector."""
        return self.covariance(kernel, other) @ vector

    def variances(self, kernel: BoundKernel) -> Tensor:
        """The diagonal of the covariance with itself."""
        points = torch.arange(self.x.shape[0], device=self.x.device)
        alone = self.at(points.view(_as_batch(self.x, kernel)))
        variances = alone.covariance(kernel, alone).diagonal(0, -2, -1)
        return self._existing(variances.movedim(0, -2).flatten(-2))

    def _existing(self, entries: Tensor) -> Tensor:
        """From an entry for each of the points' rows, those of the rows that exist."""
        if self.kept is not None:
            entries = entries.gather(-1, self.kept.expand(*entries.shape[:-1], -1))
        return entries if self.mask is None else entries * self.mask


def _as_batch(x: Tensor, kernel: BoundKernel) -> tuple[int, ...]:
    """A shape that makes each point a batch member, ahead of any batch of hyperparameters."""
    return x.shape[0], *[1] * (kernel.theta.ndim - 1)


@dataclass(frozen=True)
class Axes:
    """Other axes for each point's partials: ``(..., n, d, d)`` rows, orthonormal in ``units``.

    A row of zeros is an axis that is left out.
    """

    rows: Tensor
    units: Tensor

    def __getitem__(self, points: Tensor) -> "Axes":
        return Axes(self.rows[points], self.units[points])

    @property
    def forward(self) -> Tensor:
        """From partials to the components along these axes."""
        return self.rows * self.units.unsqueeze(-1) / self.units.unsqueeze(-2)

    @property
    def backward(self) -> Tensor:
        """From those components to the partials."""
        return self.rows.mT * self.units.unsqueeze(-1) / self.units.unsqueeze(-2)


def with_values(rotation: Tensor, dims: Columns) -> Tensor:
    """``(..., d, d)`` matrices on partials, as ones on a value and the partials in ``dims``."""
    on_dims = take(take(rotation, dims).mT, dims).mT
    padded = pad(on_dims, (1, 0, 1, 0))
    padded[..., 0, 0] = 1
    return padded


@dataclass(frozen=True)
class ValuesAndPartials(Functional):
    """The value and then the partials in ``dims`` at each point, along ``axes`` if given.

    This is the order of a kernel's joint covariance, which one fused call builds.
    """

    dims: Columns = ()
    axes: Axes | None = None

    @property
    def orders(self) -> list[Orders]:
        d = self.x.shape[-1]
        return [unit_orders(d), *(unit_orders(d, dim) for dim in self.dims)]

    @property
    def width(self) -> int:
        return 1 + len(self.dims)

    def at(self, points: Tensor) -> Self:
        axes = None if self.axes is None else self.axes[points]
        return replace(self, x=self.x[points], axes=axes, kept=None, mask=None)

    def combine(self, derivatives: Tensor, transposed: bool = False) -> Tensor:
        if self.axes is None or not self.dims:
            return derivatives
        rotation = with_values(self.axes.forward, self.dims)
        if transposed:
            rotation = rotation.mT
        by_point = derivatives.unflatten(-2, (-1, self.width))
        return (rotation @ by_point).flatten(-3, -2)

    def variances(self, kernel: BoundKernel) -> Tensor:
        if self.axes is not None and self.dims:
            return super().variances(kernel)
        return self._existing(kernel.diagonal(self.x, self.x, self.dims))

    def covariance(self, kernel: BoundKernel, other: Functional) -> Tensor:
        if not isinstance(other, ValuesAndPartials):
            return super().covariance(kernel, other)
        rows = self._widened_to(other)
        columns = other._widened_to(self)  # noqa: SLF001
        matrix = kernel.matrix(rows.x, columns.x, rows.dims, columns.dims)
        return rows.select(columns.select(matrix, -1), -2)

    def covariance_times(self, kernel: BoundKernel, other: Functional, vector: Tensor) -> Tensor:
        """It never forms the matrix, if the other holds values and partials too."""
        if not isinstance(other, ValuesAndPartials) or other.mask is not None:
            return super().covariance_times(kernel, other, vector)
        rows = self._widened_to(other)
        columns = other._widened_to(self)  # noqa: SLF001
        vector = columns.on_derivatives(vector)
        return rows.select(kernel.times(rows.x, columns.x, rows.dims, columns.dims, vector), -2)

    def on_derivatives(self, vector: Tensor) -> Tensor:
        """``(..., size, 1)`` weights on the rows, as weights on every point's derivatives."""
        if self.kept is not None:
            zeros = vector.new_zeros(*vector.shape[:-2], self.x.shape[-2] * self.width, 1)
            vector = zeros.scatter(-2, self.kept.unsqueeze(-1).expand_as(vector), vector)
        return self.combine(vector, transposed=True)

    def _widened_to(self, other: "ValuesAndPartials") -> "ValuesAndPartials":
        """The same rows, picked from the partials of both: a kernel takes one set of ``dims``."""
        if not self.dims or set(other.dims) <= set(self.dims):
            return self
        dims = tuple(sorted({*self.dims, *other.dims}))
        width = 1 + len(dims)
        places = torch.arange(self.x.shape[-2] * width, device=self.x.device).view(-1, width)
        own_columns = (0, *(1 + dims.index(dim) for dim in self.dims))
        own = take(places, own_columns).flatten()
        return replace(self, dims=dims, kept=own if self.kept is None else own[self.kept])


@dataclass(frozen=True)
class Values(ValuesAndPartials):
    """The value at each point."""

    def scales(self, ranges: Tensor) -> Tensor:
        return ranges.new_ones(1)


@dataclass(frozen=True)
class Partials(Functional):
    """The partial in every input, at each point."""

    @property
    def orders(self) -> list[Orders]:
        d = self.x.shape[-1]
        return [unit_orders(d, dim) for dim in range(d)]

    def scales(self, ranges: Tensor) -> Tensor:
        return ranges


@dataclass(frozen=True)
class SecondPartials(Functional):
    """The upper triangle of the Hessian at each point, row by row."""

    @property
    def orders(self) -> list[Orders]:
        d = self.x.shape[-1]
        pairs = itertools.combinations_with_replacement(range(d), 2)
        return [unit_orders(d, *pair) for pair in pairs]

    def variances(self, kernel: BoundKernel) -> Tensor:
        """It skips the covariances among a point's rows, which number about ``d⁴ / 4``."""
        alone = self.x.unflatten(0, _as_batch(self.x, kernel))
        each = [kernel.derivative(alone, alone, own, own)[..., 0, 0] for own in self.orders]
        return self._existing(torch.stack(each, -1).movedim(0, -2).flatten(-2))


def covariance_with(rows: Functional, kernel: BoundKernel, groups: Sequence[Functional]) -> Tensor:
    """The covariance of the rows with each group in turn, side by side."""
    return joined([rows.covariance(kernel, group) for group in groups], -1)


def joined(parts: Sequence[Tensor], axis: int) -> Tensor:
    """``torch.cat``, without a copy of a single part."""
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), axis)
