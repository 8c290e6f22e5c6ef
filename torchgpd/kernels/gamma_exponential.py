"""The γ-exponential kernel."""

import math
from typing import Unpack

import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor

from torchgpd.kernels.bound import Builder
from torchgpd.kernels.formulas import Columns, Formula
from torchgpd.kernels.keywords import RadialOptions, spelled_out
from torchgpd.kernels.parameters import SearchRange, declare_exponent, fixed_at_two, natural
from torchgpd.kernels.radial import RadialKernel
from torchgpd.kernels.rbf import gaussian


class GammaExponentialKernel(RadialKernel):
    r""":math:`k = \exp(-s^{\gamma/2})` with :math:`0 < \gamma \le 2`.

    Here :math:`s = \sum_i (x_i - x'_i)^2 / \ell_i^2`.
    It has derivatives only when ``gamma`` is frozen at 2.

    Args:
        gamma: The exponent's starting value. It has the shape ``(*batch_shape, 1)``.
        learn_gamma: Whether a fit may change it.
        gamma_prior, gamma_constraint: For ``gamma``.
        **kwargs: ``ard_num_dims``, ``batch_shape``, ``active_dims``, ``lengthscale_prior`` and
            ``lengthscale_constraint``, as for :class:`RBFKernel`.

    Example:
        >>> kernel = GammaExponentialKernel(gamma=1.0)
        >>> kernel.lengthscale = 2.0
        >>> round(kernel(torch.zeros(1, 1), torch.ones(1, 1)).to_dense().item(), 4)
        0.6065
    """

    shape_parameters = ("gamma",)
    gamma = natural("gamma")

    @spelled_out()
    def __init__(
        self,
        gamma: float = 1.5,
        learn_gamma: bool = True,
        gamma_prior: Prior | None = None,
        gamma_constraint: Interval | None = None,
        **kwargs: Unpack[RadialOptions],
    ) -> None:
        super().__init__(**kwargs)
        shape = (*self.batch_shape, 1)
        declare_exponent(self, "gamma", shape, gamma_constraint, gamma_prior, gamma, learn_gamma)

    def build_formula(self, builder: Builder, columns: Columns) -> Formula:
        if not all(fixed_at_two(self, "gamma")):
            return super().build_formula(builder, columns)
        return gaussian(builder, builder.per_input(self.lengthscale, columns, self) ** -2, columns)

    def profile(self, s: Tensor, order: int, *shape: Tensor) -> Tensor:
        # f' = g' f with g = -s^c, so Leibniz's rule gives each derivative from the lower ones.
        c = shape[0] / 2
        inner, falling = [], -torch.ones_like(c)
        for m in range(order + 1):
            inner.append(falling * s ** (c - m))
            falling = falling * (c - m)
        f = [torch.exp(inner[0])]
        for m in range(order):
            terms = [math.comb(m, j) * inner[j + 1] * f[m - j] for j in range(m + 1)]
            f.append(sum(terms[1:], terms[0]))
        return f[order]

    def shape_partials(self, s: Tensor, order: int, *shape: Tensor) -> tuple[Tensor, ...]:
        if order:
            return super().shape_partials(s, order, *shape)
        origin = s == 0
        log = s.masked_fill(origin, 1).log()
        power = torch.exp(shape[0] / 2 * log)
        return (-0.5 * power * log * torch.exp(-power),)

    def search_ranges(self, x: Tensor) -> dict[str, SearchRange]:
        return super().search_ranges(x) | {"gamma": SearchRange(1.5, limits=(0.05, 2))}
