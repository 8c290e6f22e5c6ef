"""The power-exponential correlation of DACE."""

from collections.abc import Sequence
from typing import Any

from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor

from torchgpd.functions.columns import Columns, take
from torchgpd.functions.formula import Formula, Product
from torchgpd.functions.power import RoughPowers
from torchgpd.kernels.base import Kernel
from torchgpd.kernels.bound import Builder
from torchgpd.kernels.parameters import (
    Typical,
    declare,
    declare_exponent,
    fixed_at_two,
    natural,
    typical_length,
)
from torchgpd.kernels.rbf import gaussian


class PowerExponentialKernel(Kernel):
    r""":math:`k = \exp(-\sum_j \theta_j |x_j - x'_j|^{p_j})` with :math:`0 < p_j \le 2`.

    The powers are fixed unless ``learn_power`` is set. Derivatives exist only in the inputs whose
    power is fixed at 2.
    """

    is_stationary = True
    theta = natural("theta")
    power = natural("power")

    def __init__(
        self,
        ard_num_dims: int | None = None,
        power: float | Sequence[float] | Tensor = 2.0,
        learn_power: bool = False,
        theta_prior: Prior | None = None,
        theta_constraint: Interval | None = None,
        power_prior: Prior | None = None,
        power_constraint: Interval | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(ard_num_dims=ard_num_dims, **kwargs)
        shape = (*self.batch_shape, 1, ard_num_dims or 1)
        declare(self, "theta", shape, theta_constraint, theta_prior)
        declare_exponent(self, "power", shape, power_constraint, power_prior, power, learn_power)

    def _formula(self, builder: Builder, columns: Columns) -> Formula:
        theta, power = (builder.per_input(p, columns, self) for p in (self.theta, self.power))
        at_two = fixed_at_two(self, "power")
        if len(at_two) != len(columns):
            at_two = (all(at_two),) * len(columns)
        parts: list[Formula] = []
        if smooth := tuple(i for i, flag in enumerate(at_two) if flag):
            parts.append(gaussian(builder, take(theta, smooth), tuple(columns[i] for i in smooth)))
        if rough := tuple(i for i, flag in enumerate(at_two) if not flag):
            slots = (builder.slot(take(values, rough)) for values in (theta, power))
            parts.append(RoughPowers(tuple(columns[i] for i in rough), *slots))
        return parts[0] if len(parts) == 1 else Product(tuple(parts))

    def _typical(self, x: Tensor) -> dict[str, Typical]:
        power = self.power.detach().flatten().to(x)
        length = typical_length(x, len(power))
        return {
            "theta": Typical(0.5 * length.value**-power, -power, width=power * length.width),
            "power": Typical(power.clamp_max(1.9), limits=(0.05, 40)),
        }
