"""A kernel's formula together with the values of its hyperparameters.

A :class:`Builder` gathers those values into one row, ``theta``, and gives a :class:`BoundKernel`,
which computes covariances on plain tensors. Linear kernels' matrices can be left in factors.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from gpytorch import kernels as stock
from linear_operator.operators import (
    DenseLinearOperator,
    LinearOperator,
    LowRankRootLinearOperator,
    MatmulLinearOperator,
    RootLinearOperator,
)
from torch import Tensor, nn

from torchgpd.kernels.formulas import (
    Columns,
    Formula,
    Inputs,
    Layout,
    Orders,
    covariance_matrix,
    directional,
    take,
)
from torchgpd.kernels.formulas.directions import Directions
from torchgpd.kernels.operator import JointCovarianceOperator
from torchgpd.runtime import (
    deep_copy,
    expand_batch,
    full_precision,
    has_values,
    is_tracked,
    torch_private,
    transforms_active,
)

Feature = Callable[[Tensor], Tensor]  # From (..., n, d) points to (..., n, k) extra columns.


def append_features(x: Tensor, features: Sequence[Feature]) -> Tensor:
    """The points, with each feature's columns after their own."""
    if not features:
        return x
    return torch.cat(expand_batch(x, *(feature(x) for feature in features)), -1)


@dataclass(frozen=True)
class BoundKernel:
    """A kernel at given hyperparameters. Points are ``(..., n, d)`` and ``(..., m, d)``.

    Attributes:
        formula: The maths, which reads columns of the points and slices of ``theta``.
        theta: The formula's parameters as one row, ``(..., 1, size)``.
        features: They append columns for the formula to read, such as warped lengthscales.
        learnt_features: Whether those depend on hyperparameters that ``theta`` lacks.
    """

    formula: Formula
    theta: Tensor
    features: tuple[Feature, ...] = ()
    learnt_features: bool = False

    def _inputs(self, x1: Tensor, x2: Tensor, dims: Columns = ()) -> Inputs:
        self.check_partials(dims, x1.shape[-1])
        z1 = append_features(x1, self.features)
        z2 = z1 if x2 is x1 else append_features(x2, self.features)
        return Inputs(z1, z2, self.theta)

    def check_partials(self, dims: Columns, width: int) -> None:
        """Raise unless the process has a first derivative in each of ``dims``."""
        for dim in dims:
            self.formula.check_orders(unit_orders(width, dim))

    def matrix(self, x1: Tensor, x2: Tensor, rows: Columns = (), columns: Columns = ()) -> Tensor:
        """The covariance of values and ``rows`` partials with values and ``columns`` partials."""
        layout = Layout.of(rows, columns)
        return covariance_matrix(self.formula, self._inputs(x1, x2, layout.dims), layout)

    @full_precision
    def times(
        self, x1: Tensor, x2: Tensor, rows: Columns, columns: Columns, vector: Tensor
    ) -> Tensor:
        """:meth:`matrix` times an ``(..., N, 1)`` vector, without the matrix."""
        layout = Layout.of(rows, columns)
        if not self.formula.self_contained:
            return self.matrix(x1, x2, rows, columns) @ vector
        *inputs, vector = expand_batch(*self._inputs(x1, x2, layout.dims), vector)
        by_point = vector.unflatten(-2, (-1, layout.width))
        return self.formula.matmul(Inputs(*inputs), layout, by_point).flatten(-3, -2)

    def root(self, x: Tensor) -> Tensor:
        """The ``(..., n, rank)`` factor of the matrix, for a formula of finite rank."""
        return self.formula.root(*expand_batch(x, self.theta))

    def diagonal(self, x1: Tensor, x2: Tensor, dims: Columns = ()) -> Tensor:
        """The diagonal of the joint covariance of values and the partials in ``dims``."""
        inputs = Inputs(*expand_batch(*self._inputs(x1, x2, dims)))
        return self.formula.diagonal(inputs, Layout.of(dims, dims))

    def operator(self, x1: Tensor, x2: Tensor, dims: Columns) -> LinearOperator:
        """That joint covariance, without its matrix if the formula allows."""
        if not self.formula.self_contained:
            return DenseLinearOperator(self.matrix(x1, x2, dims, dims))
        return JointCovarianceOperator(*self._inputs(x1, x2, dims), formula=self.formula, dims=dims)

    def derivative(self, x1: Tensor, x2: Tensor, a: Orders, b: Orders) -> Tensor:
        """The ``(..., n, m)`` derivative, of orders ``a`` in ``x1`` and ``b`` in ``x2``."""
        self.formula.check_orders(a)
        self.formula.check_orders(b)
        # Features bring their first derivatives along; autograd supplies any beyond those.
        if self.features and sum(a) > 1:
            column, lower = _lowered(a)
            return directional(lambda x: self.derivative(x, x2, lower, b), column)(x1)
        if self.features and sum(b) > 1:
            column, lower = _lowered(b)
            return directional(lambda x: self.derivative(x1, x, a, lower), column)(x2)
        return self.formula.derivative(self._inputs(x1, x2), a, b)

    @full_precision
    def along(self, x1: Tensor, x2: Tensor, left: Directions, right: Directions) -> Tensor:
        """The ``(..., n, rows, m, rows)`` derivatives along directions, if the formula takes those.

        It is for the caller to check that the process has them.
        """
        blocks = self.formula.along(self._inputs(x1, x2), left, right)
        height, width = (side[0].shape[-2] if side else 1 for side in (left, right))
        return blocks.expand(*blocks.shape[:-3], height, -1, width)

    def scaled(self, variance: Tensor) -> "BoundKernel":
        """This kernel times ``variance``, which has the batch shape."""
        size = self.theta.shape[-1]
        theta = torch.cat(expand_batch(self.theta, variance[..., None, None]), -1)
        return replace(self, formula=self.formula.scaled(slice(size, size + 1)), theta=theta)

    @staticmethod
    def stack(members: Sequence["BoundKernel"]) -> "BoundKernel":
        """One kernel at several hyperparameter values, along a new last batch dimension."""
        if not members[0].formula.self_contained:
            raise TypeError("An ensemble needs a kernel made of torchgpd's kernels alone.")
        by_feature = zip(*(member.features for member in members))
        features = tuple(partial(_stacked_feature, versions) for versions in by_feature)
        theta = torch.stack([member.theta for member in members])
        return replace(members[0], theta=theta, features=features)


def _lowered(orders: Orders) -> tuple[int, Orders]:
    """A column that is differentiated in, and the orders with one less of it."""
    column = next(i for i, order in enumerate(orders) if order)
    lower = list(orders)
    lower[column] -= 1
    return column, tuple(lower)


def _stacked_feature(members: Sequence[Feature], x: Tensor) -> Tensor:
    x = x.expand(*x.shape[:-3], len(members), -1, -1)
    return torch.stack([member(part) for member, part in zip(members, x.unbind(-3))], -3)


def is_learnt(module: Any) -> bool:
    """Whether it is a module with a parameter that is being differentiated."""
    parameters = module.parameters() if isinstance(module, nn.Module) else ()
    return any(raw.requires_grad or torch_private.is_transformed(raw) for raw in parameters)


def unit_orders(width: int, *dims: int) -> Orders:
    """The multi-index of the derivative in ``dims``."""
    orders = [0] * width
    for dim in dims:
        orders[dim] += 1
    return tuple(orders)


@dataclass
class Builder:
    """Collects the parameters and features of a tree of kernels, for inputs like ``x``."""

    x: Tensor
    derivatives: bool = False  # Whether the formula will be differentiated in the points.
    snapshot: bool = False  # Whether to cut it off from autograd and from later changes.
    single_input: bool = False  # Whether it is for one of the kernel's inputs on its own.

    def __post_init__(self) -> None:
        self._parameters: list[Tensor] = []
        self._modules: list[Any] = []
        self.features: list[Feature] = []
        self.width = int(self.x.shape[-1])  # Of a point, with the features so far.

    def points(self) -> Tensor:
        """Points on which a kernel may try the user's code."""
        return self.x

    def nested(self, count: int, points: Callable[[], Tensor]) -> "Builder":
        """For a kernel on the ``count`` features in ``points``. It fills the same ``theta``."""
        inner = replace(self, x=self.x.new_empty(0, count), single_input=False)
        vars(inner).update(_parameters=self._parameters, _modules=self._modules, points=points)
        return inner

    def slot(self, values: Tensor) -> slice:
        """Store a ``(..., 1, k)`` parameter, and return its place in ``theta``."""
        start = sum(int(stored.shape[-1]) for stored in self._parameters)
        self._parameters.append(values.to(self.x))
        return slice(start, start + int(values.shape[-1]))  # While tracing, a size is a tensor.

    def per_input(self, values: Tensor, columns: Columns, owner: object) -> Tensor:
        """``values`` with one entry for each column, in the inputs' dtype."""
        classes = getattr(owner, "classes", None)
        if classes and values.shape[-1] == max(classes) + 1:
            values = take(values, classes)
        if self.single_input and values.shape[-1] == self.x.shape[-1]:
            values = take(values, columns)
        if values.shape[-1] not in (1, len(columns)):
            made = f"{type(owner).__name__} was made for {values.shape[-1]} inputs (ard_num_dims)"
            raise ValueError(f"{made}, but got {len(columns)}.")
        values = values.to(self.x)
        d = len(columns)
        return values if values.shape[-1] == d else values.expand(*values.shape[:-1], d)

    def feature(self, function: Feature, count: int) -> Columns:
        """Append ``count`` columns to each point, and return their numbers."""
        self.features.append(function)
        self.width += count
        return tuple(range(self.width - count, self.width))

    def keep(self, module: Any) -> Any:
        """A module that the formula will call later: in a snapshot, a frozen copy of it."""
        if not isinstance(module, nn.Module):
            return module
        self._modules.append(module)
        if not self.snapshot or transforms_active():  # A transform is after theta alone.
            return module
        return deep_copy(module).requires_grad_(False)

    def finish(self, formula: Formula) -> BoundKernel:
        """The formula, bound to everything that was collected."""
        parameters = self._parameters or [self.x.new_zeros(1, 1)]
        theta = parameters[0] if len(parameters) == 1 else torch.cat(expand_batch(*parameters), -1)
        if self.snapshot:
            theta = theta.detach()
        learnt_features = any(map(is_learnt, self._modules))
        return BoundKernel(formula, theta, tuple(self.features), learnt_features)


def suits_low_rank(kernel: stock.Kernel, bound: BoundKernel, x1: Tensor, x2: Tensor) -> bool:
    """Whether the covariance of these points is best left in factors."""
    rank = bound.formula.rank
    if math.isinf(rank):
        return False
    # Constants alone stay dense, as in GPyTorch, whose sums decompose what a root is added to.
    if not any(isinstance(part, stock.LinearKernel) for part in kernel.modules()):
        return False
    # The linear prediction strategy needs the factors, however few the points.
    if rank > x1.shape[-1] and rank >= min(x1.shape[-2], x2.shape[-2]):
        return False
    # A constraint may allow a scale that has no square root.
    return not has_values(bound.theta) or bool((bound.theta > 0).all())


def low_rank_operator(root: Callable[[Tensor], Tensor], x1: Tensor, x2: Tensor) -> LinearOperator:
    """``root(x1) root(x2)ᵀ``, in the classes that GPyTorch's ``LinearKernel`` gives."""
    left = root(x1)
    # A root's own methods branch on its values, which torch.func does not allow.
    if transforms_active() or not _same_points(x1, x2):
        left, right = expand_batch(left, root(x2))
        return MatmulLinearOperator(left, right.mT)
    rows, rank = left.shape[-2:]
    return LowRankRootLinearOperator(left) if rank <= rows else RootLinearOperator(left)


def _same_points(x1: Tensor, x2: Tensor) -> bool:
    if x1 is x2:
        return True
    # Equal values are not enough if each has a gradient of its own, or a trace will get others.
    fixed = has_values(x1) and not (is_tracked(x1, x2) or torch.jit.is_tracing())
    return fixed and torch.equal(x1, x2)
