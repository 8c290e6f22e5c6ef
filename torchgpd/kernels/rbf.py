"""The squared exponential kernel."""

import math

from gpytorch import kernels as stock
from torch import Tensor

from torchgpd.kernels.backends.compiled import GAUSSIAN, Family
from torchgpd.kernels.bound import Builder
from torchgpd.kernels.drop_in import DropIn
from torchgpd.kernels.formulas import Columns, Formula, Profile, Radial
from torchgpd.kernels.radial import RadialKernel

_FAMILY = Family(GAUSSIAN)


class RBFKernel(RadialKernel, stock.RBFKernel, metaclass=DropIn):
    r"""Squared exponential: :math:`k = \exp(-s/2)`, with derivatives of every order.

    Here :math:`s = \sum_i (x_i - x'_i)^2 / \ell_i^2`.

    Args:
        ard_num_dims: The number of inputs ``d``, to give each its own lengthscale; by default
            they share one. ``lengthscale`` has the shape ``(*batch_shape, 1, d or 1)``.
        batch_shape: Leading dimensions of the hyperparameters, for a batch of kernels.
        active_dims: The columns of the inputs that the kernel sees; by default all.
        lengthscale_prior: A GPyTorch prior.
        lengthscale_constraint: A GPyTorch constraint; by default ``Positive()``.

    Example:
        >>> kernel = RBFKernel()
        >>> kernel.lengthscale = 1.0
        >>> round(kernel(torch.zeros(1, 1), torch.ones(1, 1)).to_dense().item(), 4)
        0.6065
    """

    smoothness = math.inf

    @staticmethod
    def profile(s: Tensor, order: int) -> Tensor:  # type: ignore[override]
        values = (-0.5 * s).exp_()
        return values * (-0.5) ** order if order else values

    def _family(self) -> Family | None:
        return _FAMILY if self._has_profile_of(RBFKernel) else None


def gaussian(builder: Builder, rates: Tensor, columns: Columns) -> Formula:
    """``exp(-Σ rates δ²)``, which other kernels become when an exponent is fixed at 2."""
    weights = builder.slot(2 * rates)
    return Radial("RBFKernel", Profile(RBFKernel.profile), columns, weights, family=_FAMILY)
