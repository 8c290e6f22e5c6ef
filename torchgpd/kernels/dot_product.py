"""Constant, linear and polynomial kernels."""

import math
from collections.abc import Sequence
from typing import Any, Unpack

import torch
from gpytorch import kernels as stock
from gpytorch.constraints import Interval
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from gpytorch.priors import Prior
from linear_operator.operators import AddedDiagLinearOperator, RootLinearOperator
from torch import Tensor

from torchgpd.kernels.base import Kernel
from torchgpd.kernels.bound import Builder, low_rank_operator
from torchgpd.kernels.drop_in import (
    BatchOptions,
    DropIn,
    KernelOptions,
    lists_keywords,
    warn_ignored,
)
from torchgpd.kernels.formulas import Columns, Constant, DotProduct, Formula, Linear, Profile
from torchgpd.kernels.parameters import Natural, SearchRange, declare, natural
from torchgpd.kernels.tree import follows_formula
from torchgpd.runtime import messages


class ConstantKernel(Kernel, stock.ConstantKernel, metaclass=DropIn):
    """``k = constant``, for every pair of points.

    Args:
        batch_shape: Leading dimensions of the hyperparameters, for a batch of kernels.
        active_dims: The columns of the inputs that the kernel sees; by default all.
        constant_prior, constant_constraint: For ``constant``, of shape ``(*batch_shape, 1)``.

    Example:
        >>> kernel = ConstantKernel()
        >>> kernel.constant = 3.0
        >>> round(kernel(torch.zeros(1, 1), torch.ones(1, 1)).to_dense().item(), 4)
        3.0
    """

    per_input = ()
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

    def build_formula(self, builder: Builder, columns: Columns) -> Formula:
        return Constant(builder.slot(self.constant.unsqueeze(-1)))


class LinearKernel(Kernel, stock.LinearKernel, metaclass=DropIn):
    r""":math:`k = \sum_i v_i x_i x'_i`, with ``variance`` :math:`v`.

    Args:
        ard_num_dims: The number of inputs ``d``, to give each its own variance. ``variance`` has
            the shape ``(*batch_shape, 1, d or 1)``.
        variance_prior, variance_constraint: For ``variance``.
        **kwargs: ``batch_shape`` and ``active_dims``, as for :class:`RBFKernel`.

    Example:
        >>> kernel = LinearKernel(ard_num_dims=2)
        >>> kernel.variance = [1.0, 2.0]
        >>> round(kernel(torch.tensor([[1.0, 3.0]])).to_dense().item(), 4)
        19.0
    """

    per_input = ("variance",)
    variance = natural("variance")

    @lists_keywords()
    def __init__(
        self,
        ard_num_dims: int | None = None,
        variance_prior: Prior | None = None,
        variance_constraint: Interval | None = None,
        **kwargs: Unpack[BatchOptions],
    ) -> None:
        super().__init__(ard_num_dims=ard_num_dims, **kwargs)
        shape = (*self.batch_shape, 1, ard_num_dims or 1)
        declare(self, "variance", shape, variance_constraint, variance_prior)

    def build_formula(self, builder: Builder, columns: Columns) -> Formula:
        weights = builder.slot(builder.per_input(self.variance, columns, self))
        return Linear(Profile(_WholePower(1)), columns, weights)

    @follows_formula
    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Any:
        """The ``(..., n, m)`` matrix, in factors."""
        wants_matrix = not (diag or params.get("last_dim_is_batch"))
        same_float = x1.is_floating_point() and x1.dtype == x2.dtype
        right_width = self.ard_num_dims in (None, x1.shape[-1])
        if not (type(self) is LinearKernel and wants_matrix and same_float and right_width):
            return super().forward(x1, x2, diag=diag, **params)
        # The formula gives the same factors, but binding it is much of a small call.
        scales = self.variance.to(x1).sqrt()
        return low_rank_operator(scales.mul, x1, x2)

    def prediction_strategy(
        self, train_inputs: Any, train_prior_dist: Any, train_labels: Tensor, likelihood: Any
    ) -> Any:
        """GPyTorch's strategy in the space of the weights, wherever the prior stayed a root."""
        covariance = train_prior_dist.lazy_covariance_matrix.evaluate_kernel()
        # That strategy also needs independent noise, and has no way to leave out a NaN.
        suits = isinstance(covariance, RootLinearOperator) and not train_labels.isnan().any()
        if suits:
            noisy = likelihood(train_prior_dist, train_inputs).lazy_covariance_matrix
            suits = isinstance(noisy, AddedDiagLinearOperator)
        strategy = super().prediction_strategy if suits else DefaultPredictionStrategy
        return strategy(train_inputs, train_prior_dist, train_labels, likelihood)

    def search_ranges(self, x: Tensor) -> dict[str, SearchRange]:
        return {"variance": SearchRange(_inverse_squares(x, self.raw_variance.shape[-1]))}


class PolynomialKernel(Kernel, stock.PolynomialKernel, metaclass=DropIn):
    r""":math:`k = (\text{offset} + \sum_i w_i x_i x'_i)^p`.

    Only a whole power is sure to give a valid covariance. Any other, as with ``learn_power``, needs
    a positive base.

    Args:
        power: The exponent :math:`p`, 0 or more.
        offset_prior, offset_constraint: For ``offset``, of shape ``(*batch_shape, 1)``.
        learn_power: Whether a fit may change the exponent.
        weights_prior, weights_constraint: For ``weights``, of shape ``(*batch_shape, 1, d)``.
            They are hyperparameters if ``ard_num_dims=d`` is given, and 1 otherwise.
        **kwargs: ``ard_num_dims``, ``batch_shape`` and ``active_dims``, as for :class:`RBFKernel`.

    Example:
        >>> kernel = PolynomialKernel(power=2)
        >>> kernel.offset = 1.0
        >>> round(kernel(torch.tensor([[1.0, 2.0]])).to_dense().item(), 4)
        36.0
    """

    per_input = ("weights",)
    offset = natural("offset")
    weights = natural("weights")

    @lists_keywords()
    def __init__(
        self,
        power: float,
        offset_prior: Prior | None = None,
        offset_constraint: Interval | None = None,
        learn_power: bool = False,
        weights_prior: Prior | None = None,
        weights_constraint: Interval | None = None,
        **kwargs: Unpack[KernelOptions],
    ) -> None:
        if not power >= 0:
            raise ValueError(f"power must not be negative, but is {power}")
        super().__init__(**kwargs)
        self.learn_power = learn_power
        declare(self, "offset", (*self.batch_shape, 1), offset_constraint, offset_prior)
        if self.ard_num_dims:
            shape = (*self.batch_shape, 1, self.ard_num_dims)
            declare(self, "weights", shape, weights_constraint, weights_prior, value=1.0)
        elif weights_prior is not None or weights_constraint is not None:
            name = "weights_constraint" if weights_prior is None else "weights_prior"
            warn_ignored(self, name, "It has weights only if you also give ard_num_dims.")
        if learn_power:
            declare(self, "power", (*self.batch_shape, 1))
        self.power = power

    @property
    def power(self) -> Any:
        """The exponent, as a number, or a ``(*batch_shape, 1)`` tensor if it is learnt."""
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

    def build_formula(self, builder: Builder, columns: Columns) -> Formula:
        offset = self.offset.unsqueeze(-1)
        power = self.power
        weights = self.weights if self.ard_num_dims else torch.ones_like(offset)
        weights_at = builder.slot(builder.per_input(weights, columns, self))
        offset_at = builder.slot(offset)
        if isinstance(power, int):
            return DotProduct(Profile(_WholePower(power)), columns, weights_at, offset_at)
        exponent = power.unsqueeze(-1) if self.learn_power else builder.x.new_full((1, 1), power)
        exponent_at = builder.slot(exponent)
        profile = Profile(_real_power, _real_power_partials)
        return DotProduct(profile, columns, weights_at, offset_at, shape=(exponent_at,))

    def search_ranges(self, x: Tensor) -> dict[str, SearchRange]:
        if not self.ard_num_dims:
            return {"offset": SearchRange(1 / _inverse_squares(x, 1))}
        weights = SearchRange(_inverse_squares(x, x.shape[-1]))
        return {"offset": SearchRange(1.0), "weights": weights}


class _WholePower(int):
    """The profile ``t ** self``. Called, it gives the ``order``-th derivative at ``t``."""

    def __call__(self, t: Tensor, order: int) -> Tensor:
        return math.perm(self, order) * t ** max(self - order, 0)


def _real_power(t: Tensor, order: int, power: Tensor) -> Tensor:
    """The ``order``-th derivative of ``t ** power`` in ``t``."""
    need = "A learnt or fractional power needs offset + x·x' > 0 for all pairs of points."
    messages.require(t > 0, need)
    return math.prod(power - i for i in range(order)) * t ** (power - order)


def _real_power_partials(t: Tensor, order: int, power: Tensor) -> tuple[Tensor]:
    """The derivative of :func:`_real_power` in ``power``."""
    factors = [power - i for i in range(order)]
    slope = sum(math.prod(factors[:i] + factors[i + 1 :]) for i in range(order))
    return ((math.prod(factors) * t.log() + slope) * t ** (power - order),)


def _inverse_squares(x: Tensor, count: int) -> Tensor:
    """Weights under which ``Σ w x²`` averages 1: one for each input, or one if ``count`` is 1."""
    squares = x.square().mean(-2) * x.shape[-1]
    squares = squares.mean() if count == 1 else squares
    return torch.where(squares > 0, 1 / squares, 1)
