"""The base class of torchgpd's kernels, and the sums, products and scales that it makes."""

import copy
import functools
import operator
from collections.abc import Hashable, Sequence
from typing import Any, Self, Unpack

import torch
from gpytorch import kernels as stock
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from linear_operator.operators import LinearOperator
from torch import Tensor, nn

from torchgpd.kernels import symmetry, tree
from torchgpd.kernels.bound import BoundKernel, Builder, low_rank_operator, suits_low_rank
from torchgpd.kernels.drop_in import (
    GPYTORCH_BASES,
    KernelOptions,
    check_keywords,
    check_wrapper_ard,
    lists_keywords,
    warn_ignored,
)
from torchgpd.kernels.formulas import Columns, Formula, Orders, Tangents
from torchgpd.kernels.host_values import on_host
from torchgpd.kernels.hyperparameters import Hyperparameters
from torchgpd.kernels.parameters import Natural, SearchRange, lengthscale_ranges, natural
from torchgpd.kernels.variational import refuse_variational_strategy
from torchgpd.runtime import differentiating

Order = int | Sequence[int]  # How often to differentiate in each input.


class Kernel(stock.Kernel):
    """A kernel that states a formula, from which its matrices and derivatives all follow."""

    # The hyperparameters that have a value for each input. If they are equal, the order of the
    # inputs does not matter; None means that it may matter all the same.
    per_input: tuple[str, ...] | None = None
    # After tie(), the number of each input's class. A class shares its hyperparameters.
    classes: tuple[int, ...] | None = None

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        # GPyTorch's class of the same name would declare the hyperparameters again, so skip it.
        bases = type(self).__mro__
        skipped: list[Any] = [base for base in bases if base is Kernel or base in GPYTORCH_BASES]
        super(skipped[-1], self).__init__(*args, **kwargs)
        check_keywords(self, kwargs)
        if self.active_dims is not None:  # Read now, before a move to a device without values.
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
        x1 = _as_common_float(x1, x2)
        x2 = x1 if same else x2.to(x1.dtype)
        if last_dim_is_batch:
            return self._forward_per_input(x1, x2, diag)
        columns = tuple(range(x1.shape[-1]))
        dims = tree.partial_columns(self, columns)
        if dims:
            refuse_variational_strategy()
        builder = Builder(x1, derivatives=bool(dims))
        bound = builder.finish(tree.describe(self, builder, columns, own=True))
        if diag:
            return bound.diagonal(x1, x2, dims)
        if dims:
            return bound.operator(x1, x2, dims)
        if suits_low_rank(self, bound, x1, x2):
            return low_rank_operator(bound.root, x1, x2)
        return bound.matrix(x1, x2)

    def _forward_per_input(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor | LinearOperator:
        """GPyTorch's deprecated ``last_dim_is_batch``: one kernel matrix for each input."""
        if tree.partial_columns(self, tuple(range(x1.shape[-1]))):
            raise ValueError("A gradient kernel does not support last_dim_is_batch.")
        if x1.shape[-1] == 1 and (self.ard_num_dims or 1) > 1:
            # Additive KISS-GP has one grid for all inputs, and wants it at each lengthscale.
            x1 = x1.expand(*x1.shape[:-1], self.ard_num_dims)
            x2 = x2.expand(*x2.shape[:-1], self.ard_num_dims)
        kernels = [self._bound_to_input(x1, column) for column in range(x1.shape[-1])]

        def roots(x: Tensor) -> Tensor:
            return torch.stack([bound.root(x) for bound in kernels], -3)

        if diag:
            return torch.stack([bound.diagonal(x1, x2) for bound in kernels], -2)
        if all(suits_low_rank(self, bound, x1, x2) for bound in kernels):
            return low_rank_operator(roots, x1, x2)
        return torch.stack([bound.matrix(x1, x2) for bound in kernels], -3)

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
            tree.active_columns(self, tuple(range(_as_points(x1).shape[-1])))
        if diag and self.batch_shape:
            # GPyTorch would take an (n, n) result for n unbatched points to be a full matrix.
            x1 = _as_points(x1)
            x1 = x1.expand(*torch.broadcast_shapes(x1.shape[:-2], self.batch_shape), -1, -1)
        return super().__call__(x1, x2, diag=diag, last_dim_is_batch=last_dim_is_batch, **params)

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        """The rows that each point takes up: one for its value, and one for each partial."""
        dims = tree.partial_columns(self, tuple(range(x1.shape[-1])))
        if dims:
            refuse_variational_strategy()
        return 1 + len(dims)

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
        x1 = _as_points(_as_common_float(x1, x2))
        x2 = _as_points(_as_common_float(x2, x1))
        if x1.shape[-1] != x2.shape[-1]:
            raise ValueError(f"x1 has {x1.shape[-1]} columns but x2 has {x2.shape[-1]}.")
        orders1 = _as_orders(order1, x1.shape[-1])
        orders2 = _as_orders(order2, x1.shape[-1])
        bound = tree.bind(self, x1, derivatives=any(orders1 + orders2))
        return bound.derivative(x1, x2, orders1, orders2)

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
        free = Hyperparameters(self, _as_common_float(x1, x2))
        tau = free.get().requires_grad_()
        with free.at(tau):
            matrix = self.derivative(x1.clone(), x2.clone(), order1, order2)
        tangents = Tangents([matrix], tau, [torch.ones_like(matrix)])
        # tau holds logarithms, and ∂/∂θ = (∂/∂ log θ) / θ.
        divisors = torch.where(free.positive & (not log), tau.detach().exp(), 1)
        return {name: tangents[i][0][0] / divisors[i] for i, name in enumerate(free.names)}

    def __add__(self, other: stock.Kernel) -> "Kernel":
        return AdditiveKernel(*_flatten(stock.AdditiveKernel, self, other))

    def __mul__(self, other: stock.Kernel) -> "Kernel":
        return ProductKernel(*_flatten(stock.ProductKernel, self, other))

    # GPyTorch's versions of these two treat active_dims as batched, and corrupt it.

    def __getitem__(self, index: Any) -> "Kernel":
        index = index if isinstance(index, tuple) else (index,)
        return self._rebatched(self.batch_shape, index) if self.batch_shape else self

    def expand_batch(self, *sizes: Any) -> "Kernel":
        """The kernel with its hyperparameters repeated to this batch shape; a copy if it is new."""
        shape = torch.Size(sizes if isinstance(sizes[0], int) else sizes[0])
        return self if shape == self.batch_shape else self._rebatched(shape, ())

    def _rebatched(self, shape: torch.Size, index: tuple[Any, ...]) -> "Kernel":
        """A copy whose hyperparameters are expanded to the batch ``shape``, and then indexed."""

        def rebatch(kernel: stock.Kernel) -> stock.Kernel:
            expanded = kernel.expand_batch(shape)
            return expanded[index] if index else expanded

        new = copy.deepcopy(self)
        new._batch_shape = torch.empty(shape, device="meta")[index].shape
        # An outputscale also has the batch dimensions of the kernel that it scales.
        own_batch = self.batch_shape if isinstance(self, stock.ScaleKernel) else self._batch_shape
        for name, parameter in self.named_parameters(recurse=False):
            expanded = parameter.detach().expand((*shape, *parameter.shape[len(own_batch) :]))
            getattr(new, name).data = expanded[index].clone()
        for name, child in self.named_children():
            if isinstance(child, stock.Kernel):
                setattr(new, name, rebatch(child))
            elif isinstance(child, nn.ModuleList):
                setattr(new, name, nn.ModuleList(map(rebatch, child)))
        return new


class _Composite(Kernel):
    """Defers to GPyTorch when a part is not torchgpd's, to keep that part's structure."""

    def _implementation(self, x: Tensor, per_input: bool = False) -> Any:
        """The base class whose methods serve these points: torchgpd's, or GPyTorch's."""
        parts = [part for part, _ in tree.walk(self, tuple(range(x.shape[-1])))][1:]
        foreign = [part for part in parts if tree.is_foreign(part)]
        if foreign and isinstance(self, ProductKernel) and any(map(_has_partials, parts)):
            raise TypeError(
                f"Cannot apply the product rule: {type(foreign[0]).__name__} is not a "
                "torchgpd kernel, and has no derivative rule."
            )
        # GPyTorch's scale, sum or product comes after Kernel among the bases.
        return super(Kernel, self) if foreign or per_input else super()

    @tree.follows_formula
    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Any:
        """The covariance of points already cut down to ``active_dims``. Call the kernel instead."""
        # With one matrix for each input, the parts broadcast by GPyTorch's rules.
        per_input = params.get("last_dim_is_batch", False)
        return self._implementation(x1, per_input).forward(x1, x2, diag=diag, **params)

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        return self._implementation(x1).num_outputs_per_input(x1, x2)


class ScaleKernel(_Composite, stock.ScaleKernel):
    """``k = outputscale * base_kernel``.

    Args:
        base_kernel: The kernel to scale. Its ``active_dims`` become this kernel's.
        outputscale_prior, outputscale_constraint: For ``outputscale``, of shape ``batch_shape``.
        **kwargs: ``ard_num_dims``, ``batch_shape`` and ``active_dims``, as for :class:`RBFKernel`.

    Example:
        >>> kernel = ScaleKernel(RBFKernel())
        >>> kernel.outputscale = 4.0
        >>> round(kernel(torch.rand(1, 2), diag=True).item(), 4)
        4.0
    """

    outputscale = natural("outputscale")

    @lists_keywords()
    def __init__(
        self,
        base_kernel: stock.Kernel,
        outputscale_prior: Prior | None = None,
        outputscale_constraint: Interval | None = None,
        **kwargs: Unpack[KernelOptions],
    ) -> None:
        super().__init__(base_kernel, outputscale_prior, outputscale_constraint, **kwargs)
        check_wrapper_ard(self)
        given = kwargs.get("active_dims")
        inherited = base_kernel.active_dims
        if given is None or inherited is None:
            return
        if torch.as_tensor(given).flatten().tolist() != inherited.flatten().tolist():
            warn_ignored(self, "active_dims", "It takes its base kernel's; give them there alone.")


class AdditiveKernel(_Composite, stock.AdditiveKernel):
    """A sum of kernels, as made by ``k1 + k2``.

    Args:
        *kernels: The terms, each with its own ``active_dims``.

    Example:
        >>> kernel = RBFKernel(active_dims=[0]) + MaternKernel(active_dims=[1])
        >>> kernel(torch.rand(3, 2), diag=True).tolist()
        [2.0, 2.0, 2.0]
    """

    __init__ = stock.AdditiveKernel.__init__


class ProductKernel(_Composite, stock.ProductKernel):
    """A product of kernels, as made by ``k1 * k2``. Gradient kernels obey the product rule.

    Args:
        *kernels: The factors, each with its own ``active_dims``.

    Example:
        >>> kernel = ProductKernel(*(MaternKernel(active_dims=[j]) for j in range(3)))
        >>> kernel(torch.rand(4, 3)).to_dense().shape
        torch.Size([4, 4])
    """

    __init__ = stock.ProductKernel.__init__


def _has_partials(kernel: stock.Kernel) -> bool:
    """Whether it is a gradient kernel. GPyTorch's own are known only by their names."""
    return type(kernel).__name__.endswith("Grad") or hasattr(kernel, "gradient_columns")


def _flatten(composite: type[stock.Kernel], *kernels: stock.Kernel) -> list[stock.Kernel]:
    """The kernels, with each sum in a sum, or product in a product, replaced by its parts."""
    parts: list[stock.Kernel] = []
    for kernel in kernels:
        parts.extend(kernel.kernels if isinstance(kernel, composite) else [kernel])
    return parts


def _as_common_float(x: Tensor, other: Tensor) -> Tensor:
    """``x`` in the floating-point dtype that suits both tensors."""
    dtype = torch.promote_types(x.dtype, other.dtype)
    return x.to(dtype if dtype.is_floating_point else torch.get_default_dtype())


def _as_points(x: Tensor) -> Tensor:
    return x.unsqueeze(-1) if x.ndim == 1 else x


def _as_orders(order: Order, width: int) -> Orders:
    if not isinstance(order, Sequence):
        order = (order,) * width if order == 0 else (order,)
    orders = tuple(map(operator.index, order))
    if len(orders) != width or min(orders) < 0:
        raise ValueError(f"An order needs {width} counts of 0 or more, one an input; got {orders}.")
    return orders
