"""GPyTorch kernels with closed-form derivatives."""

from torchgpd.kernels.composites import AdditiveKernel, ProductKernel, ScaleKernel
from torchgpd.kernels.config import build_kernel
from torchgpd.kernels.dot_product import ConstantKernel, LinearKernel, PolynomialKernel
from torchgpd.kernels.gamma_exponential import GammaExponentialKernel
from torchgpd.kernels.gibbs import GibbsKernel
from torchgpd.kernels.gradient import (
    GradientKernel,
    Matern52KernelGrad,
    PolynomialKernelGrad,
    RBFKernelGrad,
)
from torchgpd.kernels.mapped import MappedKernel
from torchgpd.kernels.maps import Amplitude, LinearMap
from torchgpd.kernels.matern import ExponentialKernel, MaternKernel
from torchgpd.kernels.periodic import PeriodicKernel
from torchgpd.kernels.power_exponential import PowerExponentialKernel
from torchgpd.kernels.radial import RadialKernel
from torchgpd.kernels.rational_quadratic import RQKernel
from torchgpd.kernels.rbf import RBFKernel
from torchgpd.kernels.warpings import ConstantWarping, InverseGaussianWarping, TanhWarping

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
