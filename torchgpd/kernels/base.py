"""What every torchgpd kernel can do."""

import copy
import functools
import importlib
import operator
from collections.abc import Hashable, Sequence
from types import ModuleType
from typing import Any, Self

import torch
from gpytorch import kernels as stock
from linear_operator.operators import LinearOperator
from torch import Tensor, nn

from torchgpd.kernels import low_rank, symmetry, tree
from torchgpd.kernels.bound import BoundKernel, Builder
from torchgpd.kernels.drop_in import NAMESAKES
from torchgpd.kernels.formulas import Columns, Formula, Orders, Tangents
from torchgpd.kernels.host_values import on_host
from torchgpd.kernels.hyperparameters import Hyperparameters
from torchgpd.kernels.keywords import check_keywords
from torchgpd.kernels.parameters import Natural, SearchRange, lengthscale_ranges
from torchgpd.runtime import differentiating

Order = int | Sequence[int]


class Kernel(stock.Kernel):
    """A kernel that states a formula, from which its matrices and derivatives all follow."""

    # The hyperparameters that have a value for each input. If they are equal, the order of the
    # inputs does not matter; None means that it may matter all the same.
    per_input: tuple[str, ...] | None = None
    classes: tuple[int, ...] | None = None

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        # A namesake's constructor would declare the hyperparameters again, so start after it.
        ours: list[Any] = [k for k in type(self).__mro__ if k is Kernel or k in NAMESAKES]
        super(ours[-1], self).__init__(*args, **kwargs)
        check_keywords(self, kwargs)
        if self.active_dims is not None:
            on_host(self, "active_dims", self.active_dims, self.active_dims.flatten)

    # Every argument goes to GPyTorch's constructor, so its signature is the one to show.
    functools.update_wrapper(__init__, stock.Kernel.__init__, assigned=())

    def build_formula(self, builder: Builder, columns: Columns) -> Formula:
        """The formula on these ``columns`` of the points, its parameters put in ``builder``."""
        raise NotImplementedError(f"{type(self).__name__} states no formula")

    def search_ranges(self, x: Tensor) -> dict[str, SearchRange]:
        """Where a fit looks for each hyperparameter, given the ``(n, d)`` training inputs."""
        return lengthscale_ranges(self, x)

    def tie(self, classes: Sequence[Hashable]) -> Self:
        """Share a lengthscale among the inputs of each class, and return the kernel.

        ``classes`` has a label for each of the ``ard_num_dims`` inputs. Each per-input
        hyperparameter then has a value for each label, in the order in which they first appear.

        Example:
            >>> RBFKernel(ard_num_dims=3).tie(["space", "space", "time"]).lengthscale.shape
            torch.Size([1, 2])
        """
        symmetry.tie(self, classes)
        return self

    def _set_lengthscale(self, value: Any) -> None:
        if not self.has_lengthscale:
            raise RuntimeError(f"{type(self).__name__} has no lengthscale.")
        Natural("lengthscale").set(self, value)

    @tree.follows_formula
    def forward(
        self,
        x1: Tensor,
        x2: Tensor,
        diag: bool = False,
        last_dim_is_batch: bool = False,
        **params: Any,
    ) -> Tensor | LinearOperator:
        """The covariance of points already cut down to ``active_dims``. Call the kernel instead."""
        same = x2 is x1
        x1 = _floating(x1, x2)
        x2 = x1 if same else x2.to(x1.dtype)
        if last_dim_is_batch:
            return self._forward_per_input(x1, x2, diag)
        columns = tuple(range(x1.shape[-1]))
        dims = tree.partial_columns(self, columns)
        builder = Builder(x1, derivatives=bool(dims))
        bound = builder.finish(tree.describe(self, builder, columns, own=True))
        if diag:
            return bound.diagonal(x1, x2, dims)
        if dims:
            return bound.operator(x1, x2, dims)
        if low_rank.suits(self, bound, x1, x2):
            return low_rank.operator(bound.root, x1, x2)
        return bound.matrix(x1, x2)

    def _forward_per_input(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor | LinearOperator:
        """GPyTorch's deprecated ``last_dim_is_batch``: one kernel matrix for each input."""
        if tree.partial_columns(self, tuple(range(x1.shape[-1]))):
            raise ValueError("A gradient kernel does not support last_dim_is_batch.")
        if x1.shape[-1] == 1 and (self.ard_num_dims or 1) > 1:
            # Additive KISS-GP has one grid for all inputs, and wants it at each lengthscale.
            x1, x2 = (x.expand(*x.shape[:-1], self.ard_num_dims) for x in (x1, x2))
        each = [self._bound_to_input(x1, column) for column in range(x1.shape[-1])]
        if diag:
            return torch.stack([bound.diagonal(x1, x2) for bound in each], -2)
        if all(low_rank.suits(self, bound, x1, x2) for bound in each):
            return low_rank.operator(lambda x: torch.stack([b.root(x) for b in each], -3), x1, x2)
        return torch.stack([bound.matrix(x1, x2) for bound in each], -3)

    def _bound_to_input(self, x: Tensor, column: int) -> BoundKernel:
        builder = Builder(x, single_input=True)
        return builder.finish(tree.describe(self, builder, (column,), own=True))

    def __call__(
        self,
        x1: Tensor,
        x2: Tensor | None = None,
        diag: bool = False,
        last_dim_is_batch: bool = False,
        **params: Any,
    ) -> Any:
        """The lazy ``(..., n, m)`` covariance; ``to_dense()`` makes it a tensor.

        A gradient kernel has ``d + 1`` rows and columns for each point.

        Args:
            x1: Points ``(..., n, d)``, or ``(n,)`` for one input.
            x2: Points ``(..., m, d)``; by default ``x1``.
            diag: Return only the diagonal, as a tensor ``(..., n)``.
            last_dim_is_batch: GPyTorch's deprecated option of one matrix for each input.

        Example:
            >>> RBFKernel()(torch.rand(4, 2), torch.rand(3, 2)).to_dense().shape
            torch.Size([4, 3])
        """
        if x2 is x1:
            x2 = None  # So that they stay one tensor when active_dims are selected.
        if self.active_dims is not None:  # On a GPU, an index out of range would end the process.
            tree.active_columns(self, tuple(range(_points(x1).shape[-1])))
        if diag and self.batch_shape:
            # GPyTorch would take an (n, n) result for n unbatched points to be a full matrix.
            x1 = _points(x1)
            x1 = x1.expand(*torch.broadcast_shapes(x1.shape[:-2], self.batch_shape), -1, -1)
        return super().__call__(x1, x2, diag=diag, last_dim_is_batch=last_dim_is_batch, **params)

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        """The rows that each point takes up: one for its value, and one for each partial."""
        return 1 + len(tree.partial_columns(self, tuple(range(x1.shape[-1]))))

    def derivative(self, x1: Tensor, x2: Tensor, order1: Order = 0, order2: Order = 0) -> Tensor:
        """The ``(..., n, m)`` matrix ``∂^order1 ∂'^order2 k(x1, x2)``.

        Args:
            x1, x2: Points ``(..., n, d)`` and ``(..., m, d)``.
            order1, order2: How often to differentiate in each column of ``x1`` and of ``x2``. An
                int will do for one input, and 0 for no derivative.

        Example:
            >>> kernel, x = RBFKernel(), torch.zeros(1, 2)
            >>> kernel.lengthscale = 0.5
            >>> round(kernel.derivative(x, x, (1, 0), (1, 0)).item(), 4)  # A slope's variance.
            4.0
        """
        x1, x2 = _points(_floating(x1, x2)), _points(_floating(x2, x1))
        if x1.shape[-1] != x2.shape[-1]:
            raise ValueError(f"x1 has {x1.shape[-1]} columns but x2 has {x2.shape[-1]}.")
        a, b = (_orders(order, x1.shape[-1]) for order in (order1, order2))
        return tree.bind(self, x1, derivatives=any(a + b)).derivative(x1, x2, a, b)

    @differentiating
    def parameter_derivatives(
        self, x1: Tensor, x2: Tensor, order1: Order = 0, order2: Order = 0, log: bool = False
    ) -> dict[str, Tensor]:
        """The derivative of :meth:`derivative` in each free hyperparameter, by name.

        With ``log``, it is in the logarithm of each positive one.

        Example:
            >>> found = RQKernel().parameter_derivatives(torch.rand(4, 2), torch.rand(3, 2))
            >>> {name: tuple(matrix.shape) for name, matrix in found.items()}
            {'lengthscale': (4, 3), 'alpha': (4, 3)}
        """
        free = Hyperparameters(self, _floating(x1, x2))
        tau = free.get().requires_grad_()
        with free.at(tau):
            matrix = self.derivative(x1.clone(), x2.clone(), order1, order2)
        tangents = Tangents([matrix], tau, [torch.ones_like(matrix)])
        divisors = torch.where(free.positive & (not log), tau.detach().exp(), 1)
        return {name: tangents[i][0][0] / divisors[i] for i, name in enumerate(free.names)}

    def __add__(self, other: stock.Kernel) -> "Kernel":
        return _composites().AdditiveKernel(*_flatten(stock.AdditiveKernel, self, other))

    def __mul__(self, other: stock.Kernel) -> "Kernel":
        return _composites().ProductKernel(*_flatten(stock.ProductKernel, self, other))

    # GPyTorch's versions of these two treat active_dims as batched, and corrupt it.

    def __getitem__(self, index: Any) -> "Kernel":
        index = index if isinstance(index, tuple) else (index,)
        return self._rebatched(self.batch_shape, index) if self.batch_shape else self

    def expand_batch(self, *sizes: Any) -> "Kernel":
        """The kernel with its hyperparameters repeated to this batch shape; a copy if it is new."""
        shape = torch.Size(sizes if isinstance(sizes[0], int) else sizes[0])
        return self if shape == self.batch_shape else self._rebatched(shape, ())

    def _rebatched(self, shape: torch.Size, index: tuple[Any, ...]) -> "Kernel":
        def rebatch(kernel: stock.Kernel) -> stock.Kernel:
            return kernel.expand_batch(shape)[index] if index else kernel.expand_batch(shape)

        new = copy.deepcopy(self)
        new._batch_shape = torch.empty(shape, device="meta")[index].shape
        own = len(self.batch_shape if isinstance(self, stock.ScaleKernel) else self._batch_shape)
        for name, parameter in self.named_parameters(recurse=False):
            expanded = parameter.detach().expand((*shape, *parameter.shape[own:]))
            getattr(new, name).data = expanded[index].clone()
        for name, child in self.named_children():
            if isinstance(child, stock.Kernel):
                setattr(new, name, rebatch(child))
            elif isinstance(child, nn.ModuleList):
                setattr(new, name, nn.ModuleList(map(rebatch, child)))
        return new


def _composites() -> ModuleType:
    """Imported late, as they are kernels themselves."""
    return importlib.import_module("torchgpd.kernels.composites")


def _floating(x: Tensor, other: Tensor) -> Tensor:
    dtype = torch.promote_types(x.dtype, other.dtype)
    return x.to(dtype if dtype.is_floating_point else torch.get_default_dtype())


def _points(x: Tensor) -> Tensor:
    return x.unsqueeze(-1) if x.ndim == 1 else x


def _orders(order: Order, width: int) -> Orders:
    if not isinstance(order, Sequence):
        order = (order,) * (width if order == 0 else 1)
    orders = tuple(map(operator.index, order))
    if len(orders) != width or min(orders) < 0:
        raise ValueError(f"An order needs {width} counts of 0 or more, one an input; got {orders}.")
    return orders


def _flatten(kind: type[stock.Kernel], *kernels: stock.Kernel) -> list[stock.Kernel]:
    return [part for k in kernels for part in (k.kernels if isinstance(k, kind) else [k])]


def __getattr__(name: str) -> Any:
    """Pickles name the composites as members of this module."""
    if name not in ("AdditiveKernel", "ProductKernel", "ScaleKernel"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_composites(), name)
