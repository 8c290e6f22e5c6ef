"""The joint covariance of values and gradients, without its matrix."""

from typing import Any

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor
from torch.autograd import grad

from torchgpd.kernels.formulas import Columns, Formula, Inputs, Layout, covariance_matrix
from torchgpd.runtime import expand_batch, full_precision, row_tiles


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
        self.z1, self.z2, self.theta, self.formula = z1, z2, theta, formula
        self.blocks = Layout.of(dims, dims)

    def _with(self, z1: Tensor, z2: Tensor, theta: Tensor) -> "JointCovarianceOperator":
        return type(self)(z1, z2, theta, formula=self.formula, dims=self.blocks.dims)

    def _size(self) -> torch.Size:
        t = self.blocks.width
        return torch.Size([*self.z1.shape[:-2], self.z1.shape[-2] * t, self.z2.shape[-2] * t])

    def _transpose_nonbatch(self) -> LinearOperator:
        return self._with(self.z2, self.z1, self.theta)

    def _expand_batch(self, batch_shape: torch.Size) -> LinearOperator:
        return self._with(self.z1.expand(*batch_shape, -1, -1), self.z2, self.theta)

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        # The constant joins the parameters, which spares a pass over the dense matrix.
        size = self.theta.shape[-1]
        theta = torch.cat(expand_batch(self.theta, other[..., None, None].to(self.theta)), -1)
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
        *inputs, rhs = expand_batch(self.z1, self.z2, self.theta, rhs)
        if not inputs[0].numel() * rhs.numel():
            return rhs.new_zeros(*rhs.shape[:-2], self.shape[-2], rhs.shape[-1])
        vectors = rhs.unflatten(-2, (-1, self.blocks.width))
        return self.formula.matmul(Inputs(*inputs), self.blocks, vectors).flatten(-3, -2)

    @full_precision
    def _bilinear_derivative(self, left: Tensor, right: Tensor) -> tuple[Tensor | None, ...]:
        if left.ndim == 1:
            left, right = left.unsqueeze(-1), right.unsqueeze(-1)
        keep_graph, t = torch.is_grad_enabled(), self.blocks.width
        with torch.enable_grad():
            inputs = [
                x.view_as(x) if keep_graph else x.detach().requires_grad_(x.requires_grad)
                for x in (self.z1, self.z2, self.theta)
            ]
        wanted = [x for x in inputs if x.requires_grad]
        totals = [torch.zeros_like(x) for x in wanted]
        row_size = self.z2.shape[:-1].numel() * max(t, right.shape[-1])
        # A tile of rows at a time, so that only one tile's graph is alive.
        for rows in row_tiles(self.z1.shape[-2], row_size, self.device, stretch=16):
            with torch.enable_grad():
                product = self._with(inputs[0][..., rows, :], *inputs[1:])._matmul(right)
            if not product.requires_grad:
                break
            weights = left[..., rows.start * t : rows.stop * t, :].expand_as(product)
            parts = grad(product, wanted, weights, create_graph=keep_graph, materialize_grads=True)
            totals = [total + part for total, part in zip(totals, parts)]
        return tuple(totals.pop(0) if x.requires_grad else None for x in inputs)

    def _diagonal(self) -> Tensor:
        both = slice(min(self.z1.shape[-2], self.z2.shape[-2]))
        inputs = Inputs(self.z1, self.z2, self.theta).tile(both, both)
        return self.formula.diagonal(inputs, self.blocks)

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        t = self.blocks.width
        rows, columns, *batch = torch.broadcast_tensors(row_index, col_index, *batch_indices)
        shape, rows, columns = rows.shape, rows.flatten(), columns.flatten()
        rows, columns = rows % self.shape[-2], columns % self.shape[-1]
        batch = [index.flatten() for index in batch]
        entries = [self.theta.new_zeros(0)]
        for part in row_tiles(len(rows), t * t, self.device, stretch=16):
            where, row, column = [index[part] for index in batch], rows[part], columns[part]
            pairs = self.z1[*where, row // t], self.z2[*where, column // t]
            theta = self.theta[*where, torch.zeros_like(row)]
            inputs = Inputs(*(x.unsqueeze(-2) for x in (*pairs, theta)))
            blocks = self.formula.blocks(inputs, self.blocks)
            each = torch.arange(len(row), device=self.device)
            entries.append(blocks[each, 0, row % t, 0, column % t])
        return torch.cat(entries).reshape(shape)

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        z1, z2, theta = (x[*batch_indices, ...] for x in (self.z1, self.z2, self.theta))
        (z1, rows), (z2, columns) = self._points(z1, row_index), self._points(z2, col_index)
        operator = self._with(z1, z2, theta)
        if rows is None and columns is None:
            return operator
        every = slice(None)
        rows, columns = (every if index is None else index for index in (rows, columns))
        return LinearOperator._getitem(operator, rows, columns, *[every] * (z1.ndim - 2))

    def _points(self, z: Tensor, index: slice | Tensor) -> tuple[Tensor, slice | Tensor | None]:
        """The points that an index of rows touches, and what is left to select among their rows."""
        t = self.blocks.width
        if isinstance(index, Tensor):
            return z, index
        start, stop, step = index.indices(z.shape[-2] * t)
        first, last = start // t, -(-stop // t)
        whole = step == 1 and start % t == 0 and stop % t == 0
        rest = slice(start - first * t, stop - first * t, step)
        return z[..., first:last, :], None if whole else rest
