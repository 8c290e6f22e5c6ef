"""What every torchgpd kernel can do, and the sums, products and scales of kernels."""

import copy
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from gpytorch import kernels as stock
from gpytorch.kernels import Kernel as StockKernel
from linear_operator.operators import LinearOperator
from torch import Tensor, nn

from torchgpd.functions.columns import Columns
from torchgpd.functions.formula import Formula, Orders
from torchgpd.functions.runtime import differentiating
from torchgpd.functions.tangents import Tangents
from torchgpd.kernels import tree
from torchgpd.kernels.bound import Builder
from torchgpd.kernels.hyperparameters import Hyperparameters
from torchgpd.kernels.parameters import Natural, Typical, natural, on_host

Order = int | Sequence[int]


class Kernel(StockKernel):
    """A kernel that states a formula, from which its matrices and derivatives all follow."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if self.active_dims is not None:
            on_host(self, "active_dims", self.active_dims, self.active_dims.flatten)

    def _formula(self, builder: Builder, columns: Columns) -> Formula:
        raise NotImplementedError(f"{type(self).__name__} states no formula")

    def _typical(self, x: Tensor) -> dict[str, Typical]:
        """Where to look for each hyperparameter, given the training inputs."""
        return {}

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
        if last_dim_is_batch:
            return self._forward_per_input(x1, x2, diag)
        same = x2 is x1
        x1 = _floating(x1, x2)
        x2 = x1 if same else x2.to(x1.dtype)
        columns = tuple(range(x1.shape[-1]))
        dims = tree.partial_columns(self, columns)
        builder = Builder(x1, derivatives=bool(dims), snapshot=False)
        bound = builder.finish(tree.describe(self, builder, columns, own=True))
        if diag:
            return bound.diagonal(x1, x2, dims)
        return bound.operator(x1, x2, dims) if dims else bound.matrix(x1, x2)

    def _forward_per_input(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        """GPyTorch's deprecated ``last_dim_is_batch``: one kernel matrix for each input."""
        if tree.partial_columns(self, tuple(range(x1.shape[-1]))):
            raise ValueError("A gradient kernel does not support last_dim_is_batch.")
        matrices = []
        for column in range(x1.shape[-1]):
            builder = Builder(x1, derivatives=False, snapshot=False, single_input=True)
            bound = builder.finish(tree.describe(self, builder, (column,), own=True))
            matrices.append(bound.diagonal(x1, x2) if diag else bound.matrix(x1, x2))
        return torch.stack(matrices, -2 if diag else -3)

    def __call__(
        self, x1: Tensor, x2: Tensor | None = None, diag: bool = False, *args: Any, **kwargs: Any
    ) -> Any:
        if diag and self.batch_shape:
            # GPyTorch would take an (n, n) result for n unbatched points to be a full matrix.
            x1 = _points(x1)
            x1 = x1.expand(*torch.broadcast_shapes(x1.shape[:-2], self.batch_shape), -1, -1)
        return super().__call__(x1, x2, diag, *args, **kwargs)

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        return 1 + len(tree.partial_columns(self, tuple(range(x1.shape[-1]))))

    def derivative(self, x1: Tensor, x2: Tensor, order1: Order = 0, order2: Order = 0) -> Tensor:
        """The ``n × m`` matrix ``∂^order1 ∂'^order2 k(x1, x2)``.

        An order holds one count for each column of the inputs. For one input it may be an int.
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
        """
        free = Hyperparameters(self, _floating(x1, x2))
        tau = free.get().requires_grad_()
        with free.at(tau):
            matrix = self.derivative(x1.clone(), x2.clone(), order1, order2)
        tangents = Tangents([matrix], tau, [torch.ones_like(matrix)])
        divisors = torch.where(free.positive & (not log), tau.detach().exp(), 1)
        return {name: tangents[i][0][0] / divisors[i] for i, name in enumerate(free.names)}

    def __add__(self, other: StockKernel) -> "AdditiveKernel":
        return AdditiveKernel(*_flatten(stock.AdditiveKernel, self, other))

    def __mul__(self, other: StockKernel) -> "ProductKernel":
        return ProductKernel(*_flatten(stock.ProductKernel, self, other))

    # GPyTorch's versions of these two treat active_dims as batched, and corrupt it.

    def __getitem__(self, index: Any) -> "Kernel":
        index = index if isinstance(index, tuple) else (index,)
        return self._rebatched(self.batch_shape, index) if self.batch_shape else self

    def expand_batch(self, *sizes: Any) -> "Kernel":
        shape = torch.Size(sizes if isinstance(sizes[0], int) else sizes[0])
        return self if shape == self.batch_shape else self._rebatched(shape, ())

    def _rebatched(self, shape: torch.Size, index: tuple[Any, ...]) -> "Kernel":
        def rebatch(kernel: StockKernel) -> StockKernel:
            return kernel.expand_batch(shape)[index] if index else kernel.expand_batch(shape)

        new = copy.deepcopy(self)
        new._batch_shape = torch.empty(shape, device="meta")[index].shape
        own = len(self.batch_shape if isinstance(self, ScaleKernel) else self._batch_shape)
        for name, parameter in self.named_parameters(recurse=False):
            expanded = parameter.detach().expand((*shape, *parameter.shape[own:]))
            getattr(new, name).data = expanded[index].clone()
        for name, child in self.named_children():
            if isinstance(child, StockKernel):
                setattr(new, name, rebatch(child))
            elif isinstance(child, nn.ModuleList):
                setattr(new, name, nn.ModuleList(map(rebatch, child)))
        return new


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


def _flatten(kind: type[StockKernel], *kernels: StockKernel) -> list[StockKernel]:
    return [part for k in kernels for part in (k.kernels if isinstance(k, kind) else [k])]


class _Composite(Kernel):
    """Defers to GPyTorch when a part is not torchgpd's, to keep that part's structure."""

    _stock: Any

    def _choose(self, method: str, x: Tensor) -> Callable[..., Any]:
        columns = tuple(range(x.shape[-1]))
        _, *parts = (part for part, _ in tree.walk(self, columns))
        foreign = [part for part in parts if tree.is_foreign(part)]
        if foreign and isinstance(self, ProductKernel):
            for part in parts:
                if type(part).__name__.endswith("Grad") or hasattr(part, "_partial_columns"):
                    raise TypeError(
                        f"Cannot apply the product rule: {type(foreign[0]).__name__} is not a "
                        "torchgpd kernel, and has no derivative rule."
                    )
        return partial(getattr(self._stock if foreign else Kernel, method), self)

    @tree.follows_formula
    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Any:
        return self._choose("forward", x1)(x1, x2, diag=diag, **params)

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        return self._choose("num_outputs_per_input", x1)(x1, x2)


class ScaleKernel(_Composite, stock.ScaleKernel):
    """``outputscale`` times ``base_kernel``, with GPyTorch's arguments."""

    _stock = stock.ScaleKernel
    outputscale = natural("outputscale")


class AdditiveKernel(_Composite, stock.AdditiveKernel):
    """A sum of kernels, as made by ``k1 + k2``."""

    _stock = stock.AdditiveKernel


class ProductKernel(_Composite, stock.ProductKernel):
    """A product of kernels, as made by ``k1 * k2``. Gradient kernels obey the product rule."""

    _stock = stock.ProductKernel
