"""The periodic kernel."""

import math
from typing import Unpack

from gpytorch import kernels as stock
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor

from torchgpd.kernels.base import Kernel
from torchgpd.kernels.bound import Builder
from torchgpd.kernels.drop_in import DropIn
from torchgpd.kernels.formulas import Columns, Formula, Periodic
from torchgpd.kernels.keywords import RadialOptions, spelled_out
from torchgpd.kernels.parameters import SearchRange, declare, natural, periodic_ranges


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

    @spelled_out()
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
