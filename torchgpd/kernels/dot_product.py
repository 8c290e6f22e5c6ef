"""Constant, linear and polynomial kernels."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from linear_operator.operators import LowRankRootLinearOperator, MatmulLinearOperator
from torch import Tensor

from torchgpd.functions.columns import Columns
from torchgpd.functions.dot_product import DotProduct
from torchgpd.functions.elementwise import Profile
from torchgpd.functions.formula import Constant, Formula
from torchgpd.functions.runtime import expand_batch, require, transforms_active
from torchgpd.kernels.base import Kernel
from torchgpd.kernels.bound import Builder
from torchgpd.kernels.parameters import Natural, Typical, declare, natural
from torchgpd.kernels.tree import follows_formula


class ConstantKernel(Kernel):
    """``k = constant``."""

    constant = natural("constant")

    def __init__(
        self,
        batch_shape: torch.Size | None = None,
        constant_prior: Prior | None = None,
        constant_constraint: Interval | None = None,
        active_dims: Sequence[int] | None = None,
    ) -> None:
        super().__init__(batch_shape=batch_shape, active_dims=active_dims)
        declare(self, "constant", (*self.batch_shape, 1), constant_constraint, constant_prior)

    def _formula(self, builder: Builder, columns: Columns) -> Formula:
        return Constant(builder.slot(self.constant.unsqueeze(-1)))


class LinearKernel(Kernel):
    r""":math:`k = \sum_i v_i x_i x'_i`, with ``variance`` :math:`v`."""

    variance = natural("variance")

    def __init__(
        self,
        ard_num_dims: int | None = None,
        variance_prior: Prior | None = None,
        variance_constraint: Interval | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(ard_num_dims=ard_num_dims, **kwargs)
        shape = (*self.batch_shape, 1, ard_num_dims or 1)
        declare(self, "variance", shape, variance_constraint, variance_prior)

    def _formula(self, builder: Builder, columns: Columns) -> Formula:
        weights = builder.slot(builder.per_input(self.variance, columns, self))
        return DotProduct(Profile(_WholePower(1), None, math.inf), columns, weights)

    @follows_formula
    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Any:
        thin = x1.is_floating_point() and x1.shape[-1] < min(x1.shape[-2], x2.shape[-2])
        if diag or params.get("last_dim_is_batch") or transforms_active() or not thin:
            return super().forward(x1, x2, diag, **params)
        # As in GPyTorch, a matrix of low rank stays factored, which makes its solves cheap.
        root = self.variance.to(x1).sqrt()
        if x1 is x2:
            return LowRankRootLinearOperator(x1 * root)
        left, right = expand_batch(x1 * root, x2 * root)
        return MatmulLinearOperator(left, right.mT)

    def _typical(self, x: Tensor) -> dict[str, Typical]:
        return {"variance": Typical(_inverse_squares(x, self.raw_variance.shape[-1]))}


class PolynomialKernel(Kernel):
    r""":math:`k = (\text{offset} + \sum_i w_i x_i x'_i)^p`.

    The ``weights`` are hyperparameters if ``ard_num_dims`` is given, and 1 otherwise. Only a whole
    power is sure to give a valid covariance. Any other, as with ``learn_power``, needs a positive
    base.
    """

    offset = natural("offset")
    weights = natural("weights")

    def __init__(
        self,
        power: float,
        offset_prior: Prior | None = None,
        offset_constraint: Interval | None = None,
        learn_power: bool = False,
        weights_prior: Prior | None = None,
        weights_constraint: Interval | None = None,
        **kwargs: Any,
    ) -> None:
        if not power >= 0:
            raise ValueError(f"power must not be negative, but is {power}")
        super().__init__(**kwargs)
        self.learn_power = learn_power
        declare(self, "offset", (*self.batch_shape, 1), offset_constraint, offset_prior)
        if self.ard_num_dims:
            shape = (*self.batch_shape, 1, self.ard_num_dims)
            declare(self, "weights", shape, weights_constraint, weights_prior, value=1.0)
        if learn_power:
            declare(self, "power", (*self.batch_shape, 1))
        self.power = power

    @property
    def power(self) -> Any:
        return Natural("power").get(self) if self.learn_power else self._power

    @power.setter
    def power(self, value: Any) -> None:
        if self.learn_power:
            Natural("power").set(self, value)
        else:
            self._power = int(value) if value % 1 == 0 else float(value)

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *args: Any) -> None:
        if self.ard_num_dims and f"{prefix}raw_weights" not in state:  # GPyTorch's has no weights.
            ones = torch.ones_like(self.raw_weights)
            state[f"{prefix}raw_weights"] = self.raw_weights_constraint.inverse_transform(ones)
        super()._load_from_state_dict(state, prefix, *args)

    def _formula(self, builder: Builder, columns: Columns) -> Formula:
        offset, power = self.offset.unsqueeze(-1), self.power
        weights = self.weights if self.ard_num_dims else torch.ones_like(offset)
        slots = builder.slot(builder.per_input(weights, columns, self)), builder.slot(offset)
        if isinstance(power, int):
            return DotProduct(Profile(_WholePower(power), None, math.inf), columns, *slots)
        power = power.unsqueeze(-1) if self.learn_power else builder.x.new_full((1, 1), power)
        profile = Profile(_real_power, _real_power_partials, math.inf)
        return DotProduct(profile, columns, *slots, (builder.slot(power),))

    def _typical(self, x: Tensor) -> dict[str, Typical]:
        if not self.ard_num_dims:
            return {"offset": Typical(1 / _inverse_squares(x, 1))}
        return {"offset": Typical(1.0), "weights": Typical(_inverse_squares(x, x.shape[-1]))}


class _WholePower(int):
    def __call__(self, t: Tensor, order: int) -> Tensor:
        return math.perm(self, order) * t ** max(self - order, 0)


def _real_power(t: Tensor, order: int, power: Tensor) -> Tensor:
    require(t > 0, "A learnt or fractional power needs offset + x·x' > 0 for all pairs of points.")
    return math.prod(power - i for i in range(order)) * t ** (power - order)


def _real_power_partials(t: Tensor, order: int, power: Tensor) -> tuple[Tensor]:
    factors = [power - i for i in range(order)]
    slope = sum(math.prod(factors[:i] + factors[i + 1 :]) for i in range(order))
    return ((math.prod(factors) * t.log() + slope) * t ** (power - order),)


def _inverse_squares(x: Tensor, count: int) -> Tensor:
    """Weights under which ``Σ w x²`` averages 1."""
    squares = x.square().mean(-2) * x.shape[-1]
    squares = squares.mean() if count == 1 else squares
    return torch.where(squares > 0, 1 / squares, 1)
