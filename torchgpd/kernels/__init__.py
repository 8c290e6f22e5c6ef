"""GPyTorch kernels with closed-form derivatives."""

import sys

from torchgpd.kernels.base import AdditiveKernel, ProductKernel, ScaleKernel
from torchgpd.kernels.config import build_kernel
from torchgpd.kernels.dot_product import ConstantKernel, LinearKernel, PolynomialKernel
from torchgpd.kernels.gibbs import ConstantWarping, GibbsKernel, InverseGaussianWarping, TanhWarping
from torchgpd.kernels.gradient import (
    GradientKernel,
    Matern52KernelGrad,
    PolynomialKernelGrad,
    RBFKernelGrad,
)
from torchgpd.kernels.mapped import Amplitude, LinearMap, MappedKernel
from torchgpd.kernels.radial import (
    ExponentialKernel,
    GammaExponentialKernel,
    MaternKernel,
    RadialKernel,
    RBFKernel,
    RQKernel,
)
from torchgpd.kernels.separable import PeriodicKernel, PowerExponentialKernel

__all__ = [
    "AdditiveKernel",
    "Amplitude",
    "ConstantKernel",
    "ConstantWarping",
    "ExponentialKernel",
    "GammaExponentialKernel",
    "GibbsKernel",
    "GradientKernel",
    "InverseGaussianWarping",
    "LinearKernel",
    "LinearMap",
    "MappedKernel",
    "Matern52KernelGrad",
    "MaternKernel",
    "PeriodicKernel",
    "PolynomialKernel",
    "PolynomialKernelGrad",
    "PowerExponentialKernel",
    "ProductKernel",
    "RBFKernel",
    "RBFKernelGrad",
    "RQKernel",
    "RadialKernel",
    "ScaleKernel",
    "TanhWarping",
    "build_kernel",
]

# A pickled kernel names its class's module. These are the names that earlier releases wrote.
_FORMER_MODULES = {
    "base": ["composites"],
    "gibbs": ["warpings"],
    "mapped": ["maps"],
    "radial": ["gamma_exponential", "matern", "rational_quadratic", "rbf"],
    "separable": ["periodic", "power_exponential"],
}
sys.modules.update(
    (f"{__name__}.{former}", sys.modules[f"{__name__}.{present}"])
    for present, names in _FORMER_MODULES.items()
    for former in names
)
