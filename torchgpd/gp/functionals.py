"""Linear functionals of a process: its values, partials, slopes and second partials at points.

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
from torchgpd.kernels.formulas.directions import Directions


@dataclass(frozen=True)
class Functional:
    """``width`` rows at each of the ``(..., n, d)`` points ``x``, point-major.

    A subclass states the derivatives that it reads, in ``orders``. If its rows are combinations of
    those, it also overrides ``width``, ``combine`` and ``scales``; if it holds more for each point,
    ``at``. Its covariances then follow from the kernel's derivatives, one order at a time. They
    are far quicker if it also states its rows as derivatives ``along`` directions.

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
    def along(self) -> list[Directions] | None:
        """A point's rows in order, as runs of derivatives along directions; None if not stated."""
        return None

    @property
    def where(self) -> Tensor:
        """``(n, k)``: numbers that are equal at two points only if their rows are the same."""
        return self.x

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

    def lengths(self, ranges: Tensor) -> Tensor:
        """``(n, width)`` divisors of ``scales``, for rows whose units vary between the points."""
        return self.x.new_ones(len(self.x), self.width)

    def select(self, derivatives: Tensor, axis: int) -> Tensor:
        """The rows, from every point's derivatives. Those lie along the axis -2 or -1."""
        if derivatives.ndim == 1:
            return self.select(derivatives.unsqueeze(-1), -2).squeeze(-1)
        rows = self.combine(derivatives) if axis == -2 else self.combine(derivatives.mT).mT
        return self.existing(rows, axis)

    def existing(self, rows: Tensor, axis: int) -> Tensor:
        """From all the points' rows along the axis -2 or -1, those that exist."""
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
        own, theirs = self.along, other.along
        if not (own and theirs and kernel.formula.takes_directions):
            return self.select(other.select(_derivatives(kernel, self, other), -1), -2)
        self.check(kernel)
        other.check(kernel)
        strips = [
            joined([kernel.along(self.x, other.x, left, right) for right in theirs], -1)
            for left in own
        ]
        matrix = joined(strips, -3).flatten(-2).flatten(-3, -2)
        return self.existing(other.existing(matrix, -1), -2)

    def check(self, kernel: BoundKernel) -> None:
        """Raise unless the process has every derivative that the rows read."""
        for orders in self.orders:
            kernel.formula.check_orders(orders)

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


def _derivatives(kernel: BoundKernel, rows: Functional, columns: Functional) -> Tensor:
    """The covariance of the derivatives that the two read. It serves any kernel."""
    both = rows.orders + columns.orders
    if max(map(sum, both)) > 1:
        strips = [
            torch.stack([kernel.derivative(rows.x, columns.x, a, b) for b in columns.orders], -1)
            for a in rows.orders
        ]
        return torch.stack(strips, -3).flatten(-2).flatten(-3, -2)

    dims = tuple(sorted({orders.index(1) for orders in both if any(orders)}))
    sides = [dims if any(map(any, side.orders)) else () for side in (rows, columns)]
    matrix = kernel.matrix(rows.x, columns.x, *sides)
    for side, own_dims in (columns, sides[1]), (rows, sides[0]):
        places = tuple(1 + dims.index(own.index(1)) if any(own) else 0 for own in side.orders)
        matrix = take(matrix.unflatten(-1, (-1, 1 + len(own_dims))), places).flatten(-2).mT
    return matrix


def _axis_directions(x: Tensor) -> Tensor:
    """``(1, d, d)``: the inputs' own axes, for every point."""
    return torch.eye(x.shape[-1], dtype=x.dtype, device=x.device).unsqueeze(0)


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

    @property
    def along(self) -> list[Directions] | None:
        if not self.dims:
            return [()]
        return None if self.axes else [(), (take(_axis_directions(self.x), self.dims).mT,)]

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


@dataclass(frozen=True, kw_only=True)
class Slopes(Partials):
    """The slopes along ``(..., n, p, d)`` directions of any length."""

    directions: Tensor

    @property
    def width(self) -> int:
        return self.directions.shape[-2]

    @property
    def along(self) -> list[Directions]:
        return [(self.directions,)]

    @property
    def where(self) -> Tensor:
        return torch.cat([self.x, self.directions.flatten(1)], 1)

    def combine(self, derivatives: Tensor) -> Tensor:
        by_point = derivatives.unflatten(-2, (-1, self.x.shape[-1]))
        return (self.directions @ by_point).flatten(-3, -2)

    def at(self, points: Tensor) -> Self:
        return replace(super().at(points), directions=self.directions[points])

    def scales(self, ranges: Tensor) -> Tensor:
        return ranges.new_ones(self.width)

    def lengths(self, ranges: Tensor) -> Tensor:
        """In ranges. A slope then has the noise that it would get from noisy partials."""
        return torch.linalg.vector_norm(self.directions / ranges, dim=-1)


@dataclass(frozen=True)
class SecondPartials(Functional):
    """The upper triangle of the Hessian at each point, row by row."""

    @property
    def orders(self) -> list[Orders]:
        d = self.x.shape[-1]
        pairs = itertools.combinations_with_replacement(range(d), 2)
        return [unit_orders(d, *pair) for pair in pairs]

    @property
    def along(self) -> list[Directions]:
        d = self.x.shape[-1]
        axes = _axis_directions(self.x)
        return [[axes[:, dims] for dims in torch.triu_indices(d, d, device=self.x.device)]]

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
