"""The rational quadratic kernel."""

import math
from typing import Unpack

import torch
from gpytorch import kernels as stock
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor

from torchgpd.kernels.backends.compiled import RATIONAL, Family
from torchgpd.kernels.drop_in import DropIn
from torchgpd.kernels.keywords import RadialOptions, spelled_out
from torchgpd.kernels.parameters import SearchRange, declare, natural
from torchgpd.kernels.radial import RadialKernel

_FAMILY = Family(RATIONAL)


class RQKernel(RadialKernel, stock.RQKernel, metaclass=DropIn):
    r"""Rational quadratic: :math:`k = (1 + s / 2\alpha)^{-\alpha}`. It has all derivatives.

    Here :math:`s = \sum_i (x_i - x'_i)^2 / \ell_i^2`.

    Args:
        alpha_constraint, alpha_prior: For ``alpha``, of shape ``(*batch_shape, 1)``.
        **kwargs: ``ard_num_dims``, ``batch_shape``, ``active_dims``, ``lengthscale_prior`` and
            ``lengthscale_constraint``, as for :class:`RBFKernel`.

    Example:
        >>> kernel = RQKernel()
        >>> kernel.lengthscale, kernel.alpha = 1.0, 2.0
        >>> round(kernel(torch.zeros(1, 1), torch.ones(1, 1)).to_dense().item(), 4)
        0.64
    """

    smoothness = math.inf
    shape_parameters = ("alpha",)
    alpha = natural("alpha")

    @spelled_out()
    def __init__(
        self,
        alpha_constraint: Interval | None = None,
        alpha_prior: Prior | None = None,
        **kwargs: Unpack[RadialOptions],
    ) -> None:
        super().__init__(**kwargs)
        declare(self, "alpha", (*self.batch_shape, 1), alpha_constraint, alpha_prior)

    def profile(self, s: Tensor, order: int, *shape: Tensor) -> Tensor:
        (alpha,) = shape
        values = torch.exp(-(alpha + order) * torch.log1p(s / (2 * alpha)))
        factors = (-(alpha + i) / (2 * alpha) for i in range(order))
        return values * math.prod(factors) if order else values

    def shape_partials(self, s: Tensor, order: int, *shape: Tensor) -> tuple[Tensor, ...]:
        (alpha,) = shape
        ratio = s / (2 * alpha)
        in_factors = sum(1 / (alpha + i) - 1 / alpha for i in range(order))
        in_power = (1 + order / alpha) * ratio / (1 + ratio) - torch.log1p(ratio)
        return (self.profile(s, order, alpha) * (in_factors + in_power),)

    def _family(self) -> Family | None:
        return _FAMILY if self._has_profile_of(RQKernel) else None

    def search_ranges(self, x: Tensor) -> dict[str, SearchRange]:
        return super().search_ranges(x) | {"alpha": SearchRange(2.0, limits=(1e-3, 1e4))}
