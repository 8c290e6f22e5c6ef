"""Sets of linear functionals of a process: values, partials and second derivatives at points."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgpd.kernels.bound import BoundKernel, unit_orders
from torchgpd.kernels.formulas import Columns, Orders, take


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


def with_values(turn: Tensor, dims: Columns) -> Tensor:
    """``(..., d, d)`` matrices on partials, as ones on a value and the partials in ``dims``."""
    turn = torch.nn.functional.pad(take(take(turn, dims).mT, dims).mT, (1, 0, 1, 0))
    turn[..., 0, 0] = 1
    return turn


@dataclass(frozen=True)
class Sites:
    """The value and the partials in ``dims`` at each point, point-major; only ``kept`` if given.

    With ``axes``, the partials are along those.
    """

    x: Tensor
    dims: Columns = ()
    kept: Tensor | None = None
    axes: Axes | None = None

    def at(self, points: Tensor) -> "Sites":
        """All the rows of these points, which may have batch dimensions."""
        return Sites(self.x[points], self.dims, axes=self.axes and self.axes[points])

    @property
    def size(self) -> int:
        """The number of rows."""
        return self.x.shape[-2] * (1 + len(self.dims)) if self.kept is None else len(self.kept)

    @property
    def orders(self) -> list[Orders]:
        d = self.x.shape[-1]
        return [unit_orders(d), *(unit_orders(d, dim) for dim in self.dims)]

    def select(self, rows: Tensor, axis: int) -> Tensor:
        """These sites' part of all the points' plain rows, which lie along the axis -1 or -2."""
        if self.axes and self.dims:
            rows = self.turned(rows) if axis == -2 else self.turned(rows.mT).mT
        return rows if self.kept is None else rows.index_select(axis, self.kept)

    def turned(self, rows: Tensor, transposed: bool = False) -> Tensor:
        """``(..., n (1 + dims), k)`` rows, along the axes."""
        if not (self.axes and self.dims):
            return rows
        turn = with_values(self.axes.forward, self.dims)
        blocks = rows.unflatten(-2, (-1, 1 + len(self.dims)))
        return ((turn.mT if transposed else turn) @ blocks).flatten(-3, -2)

    def variances(self, kernel: BoundKernel) -> Tensor:
        if self.axes and self.dims:
            alone = self.at(torch.arange(len(self.x), device=self.x.device).unsqueeze(-1))
            variances = alone.covariance(kernel, alone).diagonal(0, -2, -1).flatten(-2)
            return variances if self.kept is None else variances[self.kept]
        return self.select(kernel.diagonal(self.x, self.x, self.dims), -1)

    def covariance(self, kernel: BoundKernel, other: "Sites") -> Tensor:
        dims = tuple(sorted({*self.dims, *other.dims}))
        rows, columns = self.widened(dims), other.widened(dims)
        matrix = kernel.matrix(rows.x, columns.x, rows.dims, columns.dims)
        return columns.select(rows.select(matrix, -2), -1)

    def covariance_times(self, kernel: BoundKernel, other: "Sites", vector: Tensor) -> Tensor:
        """:meth:`covariance` times an ``(..., N, 1)`` vector, without the matrix."""
        dims = tuple(sorted({*self.dims, *other.dims}))
        rows, columns = self.widened(dims), other.widened(dims)
        if columns.kept is not None:
            size = columns.x.shape[-2] * (1 + len(columns.dims))
            vector = vector.new_zeros(*vector.shape[:-2], size, 1).index_copy(
                -2, columns.kept, vector
            )
        vector = columns.turned(vector, transposed=True)
        return rows.select(kernel.times(rows.x, columns.x, rows.dims, columns.dims, vector), -2)

    def widened(self, dims: Columns) -> "Sites":
        """The same rows, as a selection among the partials in more inputs."""
        if self.dims in ((), dims):
            return self
        index = torch.arange(self.x.shape[-2] * (1 + len(dims)), device=self.x.device)
        index = take(index.view(-1, 1 + len(dims)), (0, *(1 + dims.index(j) for j in self.dims)))
        index = index.flatten()
        return Sites(self.x, dims, index if self.kept is None else index[self.kept], self.axes)


@dataclass(frozen=True)
class HessianSites:
    """The upper triangle of the Hessian at each of the ``(m, d)`` points, point-major."""

    x: Tensor

    @property
    def orders(self) -> list[Orders]:
        d = self.x.shape[-1]
        return [unit_orders(d, *p) for p in itertools.combinations_with_replacement(range(d), 2)]

    def select(self, rows: Tensor, axis: int) -> Tensor:
        return rows

    def variances(self, kernel: BoundKernel) -> Tensor:
        alone = self.x.shape[0], *[1] * (kernel.theta.ndim - 1)  # Each point is a batch member.
        x = self.x.unflatten(0, alone)
        each = [kernel.derivative(x, x, a, a)[..., 0, 0].movedim(0, -1) for a in self.orders]
        return torch.stack(each, -1).flatten(-2)

    def covariance(self, kernel: BoundKernel, other: Sites) -> Tensor:
        def row(a: Orders) -> Tensor:
            each = [kernel.derivative(self.x, other.x, a, b) for b in other.orders]
            return other.select(torch.stack(each, -1).flatten(-2), -1)

        return torch.stack([row(a) for a in self.orders], -2).flatten(-3, -2)

    def covariance_times(self, kernel: BoundKernel, other: Sites, vector: Tensor) -> Tensor:
        return self.covariance(kernel, other) @ vector


Rows = Sites | HessianSites


def covariance_with(rows: Rows, kernel: BoundKernel, groups: Sequence[Sites]) -> Tensor:
    return joined([rows.covariance(kernel, group) for group in groups], -1)


def joined(parts: Sequence[Tensor], axis: int) -> Tensor:
    """``torch.cat``, without a copy of a single part."""
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), axis)
