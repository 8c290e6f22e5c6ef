"""The squared exponential kernel."""

import math

from torch import Tensor

from torchgpd.functions.columns import Columns
from torchgpd.functions.elementwise import Profile
from torchgpd.functions.formula import Formula
from torchgpd.functions.radial import Radial
from torchgpd.kernels.bound import Builder
from torchgpd.kernels.radial import RadialKernel


class RBFKernel(RadialKernel):
    r"""Squared exponential: :math:`k = \exp(-s/2)`, with :math:`s` the squared scaled distance."""

    smoothness = math.inf

    @staticmethod
    def profile(s: Tensor, order: int) -> Tensor:  # type: ignore[override]
        values = (-0.5 * s).exp_()
        return values * (-0.5) ** order if order else values


def gaussian(builder: Builder, rates: Tensor, columns: Columns) -> Formula:
    """``exp(-Σ rates δ²)``, which other kernels become when an exponent is fixed at 2."""
    profile = Profile(RBFKernel.profile, None, math.inf)
    return Radial("RBFKernel", profile, columns, builder.slot(2 * rates))
