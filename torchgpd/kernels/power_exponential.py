"""The power-exponential correlation of DACE."""

from collections.abc import Sequence
from typing import Unpack

from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor

from torchgpd.kernels import parameters
from torchgpd.kernels.base import Kernel
from torchgpd.kernels.bound import Builder
from torchgpd.kernels.formulas import Columns, Formula, Product, RoughPowers, take
from torchgpd.kernels.keywords import BatchOptions, spelled_out
from torchgpd.kernels.parameters import SearchRange, declare, declare_exponent, natural
from torchgpd.kernels.rbf import gaussian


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

    @spelled_out()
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
        theta, power = (builder.per_input(p, columns, self) for p in (self.theta, self.power))
        at_two = parameters.fixed_at_two(self, "power")
        if len(at_two) != len(columns):
            at_two = (all(at_two),) * len(columns)
        parts: list[Formula] = []
        if smooth := tuple(i for i, flag in enumerate(at_two) if flag):
            parts.append(gaussian(builder, take(theta, smooth), tuple(columns[i] for i in smooth)))
        if rough := tuple(i for i, flag in enumerate(at_two) if not flag):
            rates, powers = (builder.slot(take(values, rough)) for values in (theta, power))
            parts.append(RoughPowers(tuple(columns[i] for i in rough), rates, powers))
        return parts[0] if len(parts) == 1 else Product(tuple(parts))

    def search_ranges(self, x: Tensor) -> dict[str, SearchRange]:
        power = self.power.detach().flatten().to(x)
        length = parameters.length_range(x, len(power))
        rate = 0.5 * length.value**-power
        theta = SearchRange(rate, length_power=-power, width=power * length.width)
        return {"theta": theta, "power": SearchRange(power.clamp_max(1.9), limits=(0.05, 40))}
