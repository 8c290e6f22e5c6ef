"""Stationary kernels that are products over the inputs: DACE's power-exponential, and periodic."""

import math
from collections.abc import Sequence
from typing import Unpack

from gpytorch import kernels as stock
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor

from torchgpd.kernels.base import Kernel
from torchgpd.kernels.bound import Builder
from torchgpd.kernels.drop_in import BatchOptions, DropIn, RadialOptions, lists_keywords
from torchgpd.kernels.formulas import Columns, Formula, Periodic, Product, RoughPowers, take
from torchgpd.kernels.parameters import (
    SearchRange,
    declare,
    declare_exponent,
    fixed_at_two,
    length_range,
    natural,
    periodic_ranges,
)
from torchgpd.kernels.radial import gaussian_formula

_MAX_STARTING_POWER = 1.9  # A search starts inside the powers' range, which ends at 2.
_POWER_LIMITS = (0.05, 40)  # Factors on the start, wide enough to reach 2 from a low one.


class PowerExponentialKernel(Kernel):
    r""":math:`k = \exp(-\sum_j \theta_j |x_j - x'_j|^{p_j})` with :math:`0 < p_j \le 2`.

    Derivatives exist only in the inputs whose power is fixed at 2.

    Args:
        ard_num_dims: The number of inputs ``d``, to give each its own ``theta`` and ``power``.
            Both have the shape ``(*batch_shape, 1, d or 1)``.
        power: One power for all inputs, or one for each.
        learn_power: Whether a fit may change the powers.
        theta_prior, theta_constraint: For ``theta``.
        power_prior, power_constraint: For ``power``.
        **kwargs: ``batch_shape`` and ``active_dims``, as for :class:`RBFKernel`.

    Example:
        >>> kernel = PowerExponentialKernel(power=1.5)
        >>> kernel.theta = 2.0
        >>> round(kernel(torch.zeros(1, 1), torch.ones(1, 1)).to_dense().item(), 4)
        0.1353
    """

    is_stationary = True
    theta = natural("theta")
    power = natural("power")

    @lists_keywords()
    def __init__(
        self,
        ard_num_dims: int | None = None,
        power: float | Sequence[float] | Tensor = 2.0,
        learn_power: bool = False,
        theta_prior: Prior | None = None,
        theta_constraint: Interval | None = None,
        power_prior: Prior | None = None,
        power_constraint: Interval | None = None,
        **kwargs: Unpack[BatchOptions],
    ) -> None:
        super().__init__(ard_num_dims=ard_num_dims, **kwargs)
        shape = (*self.batch_shape, 1, ard_num_dims or 1)
        declare(self, "theta", shape, theta_constraint, theta_prior)
        declare_exponent(self, "power", shape, power_constraint, power_prior, power, learn_power)

    def build_formula(self, builder: Builder, columns: Columns) -> Formula:
        theta = builder.per_input(self.theta, columns, self)
        power = builder.per_input(self.power, columns, self)
        at_two = fixed_at_two(self, "power")
        if len(at_two) != len(columns):
            at_two = (all(at_two),) * len(columns)
        smooth = tuple(i for i, is_two in enumerate(at_two) if is_two)
        rough = tuple(i for i, is_two in enumerate(at_two) if not is_two)
        factors: list[Formula] = []
        if smooth:
            smooth_columns = tuple(columns[i] for i in smooth)
            factors.append(gaussian_formula(builder, take(theta, smooth), smooth_columns))
        if rough:
            rates = builder.slot(take(theta, rough))
            powers = builder.slot(take(power, rough))
            factors.append(RoughPowers(tuple(columns[i] for i in rough), rates, powers))
        return factors[0] if len(factors) == 1 else Product(tuple(factors))

    def search_ranges(self, x: Tensor) -> dict[str, SearchRange]:
        power = self.power.detach().flatten().to(x)
        length = length_range(x, len(power))
        rate = 0.5 * length.value**-power  # At a power of 2, this is the RBF of that lengthscale.
        return {
            "theta": SearchRange(rate, length_power=-power, width=power * length.width),
            "power": SearchRange(power.clamp_max(_MAX_STARTING_POWER), limits=_POWER_LIMITS),
        }


class PeriodicKernel(Kernel, stock.PeriodicKernel, metaclass=DropIn):
    r""":math:`k = \exp(-2 \sum_i \sin^2(\pi (x_i - x'_i) / p_i) / \lambda_i)`.

    As in GPyTorch, the ``lengthscale`` :math:`\lambda` is not squared, and has no units.

    Args:
        period_length_prior, period_length_constraint: For ``period_length``, the period :math:`p`.
            It has the shape of ``lengthscale``.
        **kwargs: ``ard_num_dims``, ``batch_shape``, ``active_dims``, ``lengthscale_prior`` and
            ``lengthscale_constraint``, as for :class:`RBFKernel`.

    Example:
        >>> kernel = PeriodicKernel()
        >>> kernel.period_length = 12.0
        >>> round(kernel(torch.zeros(1, 1), torch.full((1, 1), 36.0)).to_dense().item(), 4)
        1.0
    """

    has_lengthscale = True
    per_input = ("lengthscale", "period_length")
    period_length = natural("period_length")

    @lists_keywords()
    def __init__(
        self,
        period_length_prior: Prior | None = None,
        period_length_constraint: Interval | None = None,
        **kwargs: Unpack[RadialOptions],
    ) -> None:
        super().__init__(**kwargs)
        shape = self.raw_lengthscale.shape
        declare(self, "period_length", shape, period_length_constraint, period_length_prior)

    def build_formula(self, builder: Builder, columns: Columns) -> Formula:
        rates = 1 / builder.per_input(self.lengthscale, columns, self)
        frequencies = 2 * math.pi / builder.per_input(self.period_length, columns, self)
        return Periodic(columns, builder.slot(rates), builder.slot(frequencies))

    def search_ranges(self, x: Tensor) -> dict[str, SearchRange]:
        return periodic_ranges(self, x)
