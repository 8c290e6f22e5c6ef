"""The joint covariance of values and gradients, without its matrix."""

import math
from typing import Any

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor
from torch.autograd import grad

from torchgpd.kernels.formulas import Columns, Formula, Inputs, Layout, covariance_matrix
from torchgpd.runtime import expand_batch, full_precision, row_tiles

# CPU tiles are this many times the usual size, to spread the cost of building each one's graph.
_TILE_STRETCH = 16


class JointCovarianceOperator(LinearOperator):
    """An ``n(d+1) × m(d+1)`` covariance whose product with a vector costs ``O(n m d)``.

    A ``GradientKernel`` builds it; there is seldom a reason to call the constructor. The order is
    point-major: row ``i(d+1)`` is the value at point ``i``, and its ``d`` partials follow.
    Products, slices and the diagonal never form the matrix.

    Args:
        z1, z2: The points, ``(..., n, columns)`` and ``(..., m, columns)``.
        theta: The kernel's parameters as one row, ``(..., 1, size)``.
        formula: What reads those three.
        dims: The ``d`` inputs that have partials.

    Example:
        >>> covariance = GradientKernel(RBFKernel())(torch.rand(4, 2)).evaluate_kernel()
        >>> type(covariance).__name__, (covariance @ torch.ones(12)).shape
        ('JointCovarianceOperator', torch.Size([12]))
    """

    def __init__(
        self, z1: Tensor, z2: Tensor, theta: Tensor, *, formula: Formula, dims: Columns
    ) -> None:
        z1, z2, theta = expand_batch(z1, z2, theta)
        super().__init__(z1, z2, theta, formula=formula, dims=dims)
        self.z1 = z1
        self.z2 = z2
        self.theta = theta
        self.formula = formula
        self.blocks = Layout.of(dims, dims)

    def _with(self, z1: Tensor, z2: Tensor, theta: Tensor) -> "JointCovarianceOperator":
        """The same formula on other tensors."""
        return type(self)(z1, z2, theta, formula=self.formula, dims=self.blocks.dims)

    def _size(self) -> torch.Size:
        *batch, n, _ = self.z1.shape
        m = self.z2.shape[-2]
        return torch.Size([*batch, n * self.blocks.height, m * self.blocks.width])

    def _transpose_nonbatch(self) -> LinearOperator:
        return self._with(self.z2, self.z1, self.theta)

    def _expand_batch(self, batch_shape: torch.Size) -> LinearOperator:
        return self._with(self.z1.expand(*batch_shape, -1, -1), self.z2, self.theta)

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        # The constant joins the parameters, which spares a pass over the dense matrix.
        size = self.theta.shape[-1]
        constant = other[..., None, None].to(self.theta)
        theta = torch.cat(expand_batch(self.theta, constant), -1)
        formula = self.formula.scaled(slice(size, size + 1))
        return type(self)(self.z1, self.z2, theta, formula=formula, dims=self.blocks.dims)

    @full_precision
    def to_dense(self) -> Tensor:
        """The whole matrix, ``(..., n(d+1), m(d+1))``."""
        return covariance_matrix(self.formula, Inputs(self.z1, self.z2, self.theta), self.blocks)

    @full_precision
    def _matmul(self, rhs: Tensor) -> Tensor:
        if rhs.ndim == 1:
            return self._matmul(rhs.unsqueeze(-1)).squeeze(-1)
        z1, z2, theta, rhs = expand_batch(self.z1, self.z2, self.theta, rhs)
        if z1.numel() == 0 or rhs.numel() == 0:
            return rhs.new_zeros(*rhs.shape[:-2], self.shape[-2], rhs.shape[-1])
        vectors = rhs.unflatten(-2, (-1, self.blocks.width))
        return self.formula.matmul(Inputs(z1, z2, theta), self.blocks, vectors).flatten(-3, -2)

    @full_precision
    def _bilinear_derivative(self, left: Tensor, right: Tensor) -> tuple[Tensor | None, ...]:
        """The gradients of ``Σ left ∘ (K right)`` in ``z1``, ``z2`` and ``theta``."""
        if left.ndim == 1:
            left = left.unsqueeze(-1)
            right = right.unsqueeze(-1)
        create_graph = torch.is_grad_enabled()
        with torch.enable_grad():
            # Views or new leaves tell z1 from z2 when both are the same tensor.
            z1, z2, theta = (
                x.view_as(x) if create_graph else x.detach().requires_grad_(x.requires_grad)
                for x in (self.z1, self.z2, self.theta)
            )
        wanted = [x for x in (z1, z2, theta) if x.requires_grad]
        totals = [torch.zeros_like(x) for x in wanted]
        block = self.blocks.width
        row_size = z2.shape[:-1].numel() * max(block, right.shape[-1])
        # A tile of points at a time, so that only one tile's graph is alive.
        for points in row_tiles(z1.shape[-2], row_size, self.device, _TILE_STRETCH):
            with torch.enable_grad():
                product = self._with(z1[..., points, :], z2, theta)._matmul(right)
            if not product.requires_grad:
                break
            rows = slice(points.start * block, points.stop * block)
            weights = left[..., rows, :].expand_as(product)
            parts = grad(
                product, wanted, weights, create_graph=create_graph, materialize_grads=True
            )
            totals = [total + part for total, part in zip(totals, parts)]
        remaining = iter(totals)
        return tuple(next(remaining) if x.requires_grad else None for x in (z1, z2, theta))

    def _diagonal(self) -> Tensor:
        points = slice(min(self.z1.shape[-2], self.z2.shape[-2]))
        inputs = Inputs(self.z1, self.z2, self.theta).tile(points, points)
        return self.formula.diagonal(inputs, self.blocks)

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        indices = torch.broadcast_tensors(row_index, col_index, *batch_indices)
        rows, columns, *batch = (index.flatten() for index in indices)
        rows = rows % self.shape[-2]  # Negative indices count from the end.
        columns = columns % self.shape[-1]
        entries = [self.theta.new_zeros(0)]
        for tile in row_tiles(len(rows), self.blocks.width**2, self.device, _TILE_STRETCH):
            members = [index[tile] for index in batch]
            entries.append(self._entries(members, rows[tile], columns[tile]))
        return torch.cat(entries).reshape(indices[0].shape)

    def _entries(self, members: list[Tensor], rows: Tensor, columns: Tensor) -> Tensor:
        """The entries at equally long vectors of indices, each from its own pair's block."""
        block = self.blocks.width
        z1 = self.z1[*members, rows // block]
        z2 = self.z2[*members, columns // block]
        theta = self.theta[*members, torch.zeros_like(rows)]
        pairs = Inputs(z1.unsqueeze(-2), z2.unsqueeze(-2), theta.unsqueeze(-2))
        blocks = self.formula.blocks(pairs, self.blocks)
        each = torch.arange(len(rows), device=self.device)
        return blocks[each, 0, rows % block, 0, columns % block]

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        z1, z2, theta = (x[*batch_indices, ...] for x in (self.z1, self.z2, self.theta))
        z1, rows = self._select_points(z1, row_index)
        z2, columns = self._select_points(z2, col_index)
        operator = self._with(z1, z2, theta)
        if rows is None and columns is None:
            return operator
        rows = slice(None) if rows is None else rows
        columns = slice(None) if columns is None else columns
        whole_batch = [slice(None)] * (z1.ndim - 2)
        return LinearOperator._getitem(operator, rows, columns, *whole_batch)

    def _select_points(
        self, z: Tensor, index: slice | Tensor
    ) -> tuple[Tensor, slice | Tensor | None]:
        """The points that an index of rows touches, and its place among their rows; None if all."""
        if isinstance(index, Tensor):
            return z, index
        block = self.blocks.width
        start, stop, step = index.indices(z.shape[-2] * block)
        first_point = start // block
        points = z[..., first_point : math.ceil(stop / block), :]
        if step == 1 and start % block == 0 and stop % block == 0:
            return points, None
        offset = first_point * block
        return points, slice(start - offset, stop - offset, step)
