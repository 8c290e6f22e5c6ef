"""The rational quadratic kernel."""

import math
from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor

from torchgpd.kernels.parameters import Typical, declare, natural
from torchgpd.kernels.radial import RadialKernel


class RQKernel(RadialKernel):
    r"""Rational quadratic: :math:`k = (1 + s / 2\alpha)^{-\alpha}`."""

    smoothness = math.inf
    shape_parameters = ("alpha",)
    alpha = natural("alpha")

    def __init__(
        self,
        alpha_constraint: Interval | None = None,
        alpha_prior: Prior | None = None,
        **kwargs: Any,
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

    def _typical(self, x: Tensor) -> dict[str, Typical]:
        return super()._typical(x) | {"alpha": Typical(2.0, limits=(1e-3, 1e4))}
