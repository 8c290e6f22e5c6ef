"""Sets of linear functionals of a process: values, partials and second derivatives at points."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgpd.functions import Columns, Orders, take
from torchgpd.kernels.bound import BoundKernel, unit_orders


@dataclass(frozen=True)
class Sites:
    """The value and the partials in ``dims`` at each point, point-major; only ``kept`` if given."""

    x: Tensor
    dims: Columns = ()
    kept: Tensor | None = None

    @property
    def orders(self) -> list[Orders]:
        d = self.x.shape[-1]
        return [unit_orders(d), *(unit_orders(d, dim) for dim in self.dims)]

    def select(self, rows: Tensor, axis: int) -> Tensor:
        return rows if self.kept is None else rows.index_select(axis, self.kept)

    def variances(self, kernel: BoundKernel) -> Tensor:
        return self.select(kernel.diagonal(self.x, self.x, self.dims), -1)

    def covariance(self, kernel: BoundKernel, other: "Sites") -> Tensor:
        dims = tuple(sorted({*self.dims, *other.dims}))
        rows, columns = self.widened(dims), other.widened(dims)
        matrix = kernel.matrix(rows.x, columns.x, rows.dims, columns.dims)
        return columns.select(rows.select(matrix, -2), -1)

    def widened(self, dims: Columns) -> "Sites":
        """The same rows, as a selection among the partials in more inputs."""
        if self.dims in ((), dims):
            return self
        index = torch.arange(self.x.shape[-2] * (1 + len(dims)), device=self.x.device)
        index = take(index.view(-1, 1 + len(dims)), (0, *(1 + dims.index(j) for j in self.dims)))
        return Sites(self.x, dims, self.select(index.flatten(), 0))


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
        x = self.x.unflatten(
            0, (self.x.shape[0], *[1] * (kernel.theta.ndim - 1))
        )  # Each point on its own.
        each = [kernel.derivative(x, x, a, a)[..., 0, 0].movedim(0, -1) for a in self.orders]
        return torch.stack(each, -1).flatten(-2)

    def covariance(self, kernel: BoundKernel, other: Sites) -> Tensor:
        def row(a: Orders) -> Tensor:
            each = [kernel.derivative(self.x, other.x, a, b) for b in other.orders]
            return other.select(torch.stack(each, -1).flatten(-2), -1)

        return torch.stack([row(a) for a in self.orders], -2).flatten(-3, -2)


Rows = Sites | HessianSites


def covariance_with(rows: Rows, kernel: BoundKernel, groups: Sequence[Sites]) -> Tensor:
    return joined([rows.covariance(kernel, group) for group in groups], -1)


def joined(parts: Sequence[Tensor], axis: int) -> Tensor:
    """``torch.cat``, without a copy of a single part."""
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), axis)
