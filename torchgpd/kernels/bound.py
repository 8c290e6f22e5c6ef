"""A kernel's formula together with the values of its hyperparameters."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from linear_operator.operators import DenseLinearOperator, LinearOperator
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
from torchgpd.kernels.operator import JointCovarianceOperator
from torchgpd.runtime import expand_batch, full_precision, torch_private, transforms_active

Feature = Callable[[Tensor], Tensor]


def lift(x: Tensor, features: Sequence[Feature]) -> Tensor:
    """The points, with each feature's columns after their own."""
    if not features:
        return x
    return torch.cat(expand_batch(x, *(feature(x) for feature in features)), -1)


@dataclass(frozen=True)
class BoundKernel:
    """``features`` compute extra columns for the formula, such as warped lengthscales."""

    formula: Formula
    theta: Tensor
    features: tuple[Feature, ...] = ()
    learnt_features: bool = False  # Whether they depend on hyperparameters that theta lacks.

    def _inputs(self, x1: Tensor, x2: Tensor, dims: Columns = ()) -> Inputs:
        self.check_partials(dims, x1.shape[-1])
        z1 = lift(x1, self.features)
        return Inputs(z1, z1 if x2 is x1 else lift(x2, self.features), self.theta)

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
        inputs = Inputs(*expand_batch(*self._inputs(x1, x2, dims)))
        return self.formula.diagonal(inputs, Layout.of(dims, dims))

    def operator(self, x1: Tensor, x2: Tensor, dims: Columns) -> LinearOperator:
        if not self.formula.self_contained:
            return DenseLinearOperator(self.matrix(x1, x2, dims, dims))
        return JointCovarianceOperator(*self._inputs(x1, x2, dims), formula=self.formula, dims=dims)

    def derivative(self, x1: Tensor, x2: Tensor, a: Orders, b: Orders) -> Tensor:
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

    def scaled(self, variance: Tensor) -> "BoundKernel":
        size = self.theta.shape[-1]
        theta = torch.cat(expand_batch(self.theta, variance[..., None, None]), -1)
        return replace(self, formula=self.formula.scaled(slice(size, size + 1)), theta=theta)

    @staticmethod
    def stack(members: Sequence["BoundKernel"]) -> "BoundKernel":
        """One kernel at several hyperparameter values, along a new last batch dimension."""
        if not members[0].formula.self_contained:
            raise TypeError("An ensemble needs a kernel made of torchgpd's kernels alone.")
        each = zip(*(member.features for member in members))
        features = tuple(partial(_stacked_feature, feature) for feature in each)
        theta = torch.stack([member.theta for member in members])
        return replace(members[0], theta=theta, features=features)


def _lowered(orders: Orders) -> tuple[int, Orders]:
    """A column that is differentiated in, and the orders with one less of it."""
    column = next(i for i, order in enumerate(orders) if order)
    return column, tuple(order - (i == column) for i, order in enumerate(orders))


def _stacked_feature(members: Sequence[Feature], x: Tensor) -> Tensor:
    x = x.expand(*x.shape[:-3], len(members), -1, -1)
    return torch.stack([member(part) for member, part in zip(members, x.unbind(-3))], -3)


def is_learnt(module: Any) -> bool:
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
        self._kept: list[Any] = []
        self.features: list[Feature] = []
        self.width = int(self.x.shape[-1])

    def points(self) -> Tensor:
        """Points on which a kernel may try the user's code."""
        return self.x

    def nested(self, count: int, points: Callable[[], Tensor]) -> "Builder":
        """For a kernel on the ``count`` features in ``points``. It fills the same ``theta``."""
        inner = replace(self, x=self.x.new_empty(0, count), single_input=False)
        vars(inner).update(_parameters=self._parameters, _kept=self._kept, points=points)
        return inner

    def slot(self, values: Tensor) -> slice:
        """Store a ``(..., 1, k)`` parameter, and return its place in ``theta``."""
        start = sum(int(stored.shape[-1]) for stored in self._parameters)
        self._parameters.append(values.to(self.x))
        return slice(start, start + int(values.shape[-1]))  # While tracing, a size is a tensor.

    def per_input(self, values: Tensor, columns: Columns, owner: object) -> Tensor:
        """``values`` with one entry for each column, in the inputs' dtype."""
        if (classes := getattr(owner, "classes", None)) and values.shape[-1] == max(classes) + 1:
            values = take(values, classes)
        if self.single_input and values.shape[-1] == self.x.shape[-1]:
            values = take(values, columns)
        if values.shape[-1] not in (1, len(columns)):
            made = f"{type(owner).__name__} was made for {values.shape[-1]} inputs (ard_num_dims)"
            raise ValueError(f"{made}, but got {len(columns)}.")
        values, d = values.to(self.x), len(columns)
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
        self._kept.append(module)
        if not self.snapshot or transforms_active():  # A transform is after theta alone.
            return module
        return copy.deepcopy(module).requires_grad_(False)

    def finish(self, formula: Formula) -> BoundKernel:
        parameters = self._parameters or [self.x.new_zeros(1, 1)]
        theta = parameters[0] if len(parameters) == 1 else torch.cat(expand_batch(*parameters), -1)
        theta = theta.detach() if self.snapshot else theta
        return BoundKernel(formula, theta, (*self.features,), any(map(is_learnt, self._kept)))
