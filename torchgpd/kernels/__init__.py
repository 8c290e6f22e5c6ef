"""GPyTorch kernels with closed-form derivatives."""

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
