"""The joint covariance of values and gradients, without its matrix."""

from typing import Any

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from torchgpd.functions.columns import Columns
from torchgpd.functions.covariance import covariance, paired_diagonal
from torchgpd.functions.formula import Formula
from torchgpd.functions.jet import Layout
from torchgpd.functions.runtime import expand_batch, row_tiles


class JointCovarianceOperator(LinearOperator):
    """An ``n(d+1) × m(d+1)`` covariance whose product with a vector costs ``O(n m d)``.

    ``GradientKernel`` builds it. ``z1``, ``z2`` and ``theta`` are what ``formula`` reads, and
    ``dims`` lists the inputs that have partials.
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

    def to_dense(self) -> Tensor:
        return covariance(self.formula, self.z1, self.z2, self.theta, self.blocks)

    def _matmul(self, rhs: Tensor) -> Tensor:
        if rhs.ndim == 1:
            return self._matmul(rhs.unsqueeze(-1)).squeeze(-1)
        z1, z2, theta, rhs = expand_batch(self.z1, self.z2, self.theta, rhs)
        if not z1.numel() * rhs.numel():
            return rhs.new_zeros(*rhs.shape[:-2], self.shape[-2], rhs.shape[-1])
        vectors = rhs.unflatten(-2, (-1, self.blocks.width))
        return self.formula.matmul(z1, z2, theta, self.blocks, vectors).flatten(-3, -2)

    def _bilinear_derivative(self, left: Tensor, right: Tensor) -> tuple[Tensor | None, ...]:
        if left.ndim == 1:
            left, right = left.unsqueeze(-1), right.unsqueeze(-1)
        keep_graph, t = torch.is_grad_enabled(), self.blocks.width
        with torch.enable_grad():
            inputs = [
                x.view_as(x) if keep_graph else x.detach().requires_grad_(x.requires_grad)
                for x in (self.z1, self.z2, self.theta)
            ]
        totals: list[Any] = [torch.zeros_like(x) if x.requires_grad else None for x in inputs]
        wanted = [i for i, x in enumerate(inputs) if x.requires_grad]
        row_size = self.z2.shape[:-1].numel() * max(t, right.shape[-1])
        # A tile of rows at a time, so that only one tile's graph is alive.
        for rows in row_tiles(self.z1.shape[-2], row_size, self.device, stretch=16):
            with torch.enable_grad():
                product = self._with(inputs[0][..., rows, :], *inputs[1:])._matmul(right)
            if not product.requires_grad:
                break
            weights = left[..., rows.start * t : rows.stop * t, :].expand_as(product)
            parts = torch.autograd.grad(
                product,
                [inputs[i] for i in wanted],
                weights,
                create_graph=keep_graph,
                materialize_grads=True,
            )
            for i, part in zip(wanted, parts):
                totals[i] = totals[i] + part
        return tuple(totals)

    def _diagonal(self) -> Tensor:
        n = min(self.z1.shape[-2], self.z2.shape[-2])
        z1, z2 = self.z1[..., :n, :], self.z2[..., :n, :]
        return paired_diagonal(self.formula, z1, z2, self.theta, self.blocks)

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
            z1, z2, theta = (x.unsqueeze(-2) for x in (*pairs, theta))
            blocks = self.formula.blocks(z1, z2, theta, self.blocks)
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
