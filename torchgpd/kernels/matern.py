"""Matérn kernels of half-integer order."""

import math
from functools import cache
from typing import Any, Unpack

import torch
from gpytorch import kernels as stock
from torch import Tensor

from torchgpd.kernels.backends.compiled import MATERN, ORDERS, Family
from torchgpd.kernels.drop_in import DropIn
from torchgpd.kernels.keywords import RadialOptions, spelled_out
from torchgpd.kernels.radial import RadialKernel

MAX_NU = 500.5


class MaternKernel(RadialKernel, stock.MaternKernel, metaclass=DropIn):
    r"""Matérn of order :math:`\nu = p + 1/2`, whose process has :math:`p` derivatives.

    With the squared scaled distance :math:`s`, :math:`u = \sqrt{2 \nu s}` and the reverse Bessel
    polynomials :math:`B`, :math:`k = e^{-u} B_p(u) / B_p(0)`. Its derivatives in :math:`s` are
    :math:`f^{(m)} = (-\nu)^m e^{-u} B_{p-m}(u) / B_p(0)`.

    Args:
        nu: Any half-integer: 0.5, 1.5, 2.5, ..., up to 500.5.
        **kwargs: ``ard_num_dims``, ``batch_shape``, ``active_dims``, ``lengthscale_prior`` and
            ``lengthscale_constraint``, as for :class:`RBFKernel`.

    Example:
        >>> kernel = MaternKernel(nu=1.5)
        >>> kernel.lengthscale = 1.0
        >>> round(kernel(torch.zeros(1, 1), torch.ones(1, 1)).to_dense().item(), 4)
        0.4834
    """

    @spelled_out()
    def __init__(self, nu: float = 2.5, **kwargs: Unpack[RadialOptions]) -> None:
        if not (nu > 0 and nu % 1 == 0.5):
            raise ValueError(f"nu must be a half-integer (0.5, 1.5, 2.5, ...), not {nu}")
        if nu > MAX_NU:
            raise ValueError(f"nu is over the limit of {MAX_NU}; RBFKernel is as good as the same.")
        super().__init__(**kwargs)
        self.nu = float(nu)

    @property
    def smoothness(self) -> int:
        """The number of derivatives that the process has, ``nu - 1/2``."""
        return int(self.nu)

    def profile(self, s: Tensor, order: int) -> Tensor:  # type: ignore[override]
        leading, *rest = _coefficients(self.smoothness, order)
        u = (2 * self.nu * s).sqrt_()
        if len(rest) > 3:  # The result is 0 by now, and a high power of u could overflow.
            u = u.clamp_max(-math.log(torch.finfo(u.dtype).tiny))
        polynomial: Any = leading
        if rest:
            polynomial = (u * leading).add_(rest[0])
            for coefficient in rest[1:]:
                polynomial.mul_(u).add_(coefficient)
        if order > self.smoothness:  # B(-q) = B(q - 1) / u^(2q - 1)
            polynomial = polynomial / u ** (2 * (order - self.smoothness) - 1)
        if torch.jit.is_tracing():  # Autograd will go through a trace's operations themselves.
            return torch.exp(-u) * polynomial
        return u.neg_().exp_().mul_(polynomial)

    def _family(self) -> Family | None:
        return _family(self.smoothness) if self._has_profile_of(MaternKernel) else None

    def _title(self) -> str:
        return f"The Matérn kernel with nu={self.nu}"


@cache
def _family(p: int) -> Family:
    return Family(MATERN, p, tuple(tuple(_coefficients(p, order)) for order in range(ORDERS)))


def _coefficients(p: int, order: int) -> list[float]:
    """The polynomial in the profile's ``order``-th derivative, highest power first."""
    factor, at_zero = (-p - 0.5) ** order, _reverse_bessel(p)[-1]
    degree = p - order if order <= p else order - p - 1
    return [factor * (coefficient / at_zero) for coefficient in _reverse_bessel(degree)]


def _reverse_bessel(q: int) -> list[int]:
    return [math.perm(q + z, 2 * z) // (math.factorial(z) * 2**z) for z in range(q + 1)]


class ExponentialKernel(MaternKernel):
    r"""Exponential: :math:`k = \exp(-\sqrt{s})`, the Matérn kernel of order 1/2.

    Here :math:`s = \sum_i (x_i - x'_i)^2 / \ell_i^2`. The process has no derivatives.

    Args:
        **kwargs: ``ard_num_dims``, ``batch_shape``, ``active_dims``, ``lengthscale_prior`` and
            ``lengthscale_constraint``, as for :class:`RBFKernel`.

    Example:
        >>> kernel = ExponentialKernel()
        >>> kernel.lengthscale = 1.0
        >>> round(kernel(torch.zeros(1, 1), torch.ones(1, 1)).to_dense().item(), 4)
        0.3679
    """

    @spelled_out()
    def __init__(self, **kwargs: Unpack[RadialOptions]) -> None:
        super().__init__(nu=0.5, **kwargs)

    def _title(self) -> str:
        return "ExponentialKernel"
