"""The names under which configs and model files know kernels, warpings, maps and priors."""

from typing import Any

from gpytorch import priors

from torchgpd.kernels.base import AdditiveKernel, ProductKernel, ScaleKernel
from torchgpd.kernels.dot_product import ConstantKernel, LinearKernel, PolynomialKernel
from torchgpd.kernels.gibbs import ConstantWarping, GibbsKernel, InverseGaussianWarping, TanhWarping
from torchgpd.kernels.mapped import Amplitude, LinearMap, MappedKernel
from torchgpd.kernels.radial import (
    ExponentialKernel,
    GammaExponentialKernel,
    MaternKernel,
    RBFKernel,
    RQKernel,
)
from torchgpd.kernels.separable import PeriodicKernel, PowerExponentialKernel

# Each name's class, and the attributes that are also its constructor's arguments.
KERNELS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "rbf": (RBFKernel, ("ard_num_dims",)),
    "matern": (MaternKernel, ("ard_num_dims", "nu")),
    "exponential": (ExponentialKernel, ("ard_num_dims",)),
    "rq": (RQKernel, ("ard_num_dims",)),
    "gamma_exponential": (GammaExponentialKernel, ("ard_num_dims",)),
    "power_exponential": (PowerExponentialKernel, ("ard_num_dims",)),
    "constant": (ConstantKernel, ()),
    "linear": (LinearKernel, ("ard_num_dims",)),
    "polynomial": (PolynomialKernel, ("ard_num_dims", "power", "learn_power")),
    "periodic": (PeriodicKernel, ("ard_num_dims",)),
    "mapped": (MappedKernel, ("permutations",)),
    "gibbs": (GibbsKernel, ()),
    "scale": (ScaleKernel, ()),
    "sum": (AdditiveKernel, ()),
    "product": (ProductKernel, ()),
}
WARPINGS: dict[str, Any] = {
    "constant": ConstantWarping,
    "inverse_gaussian": InverseGaussianWarping,
    "tanh": TanhWarping,
}
MAPS: dict[str, Any] = {"linear": LinearMap, "amplitude": Amplitude}
# Likewise, each prior's class and arguments.
PRIORS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "normal": (priors.NormalPrior, ("loc", "scale")),
    "lognormal": (priors.LogNormalPrior, ("loc", "scale")),
    "gamma": (priors.GammaPrior, ("concentration", "rate")),
    "uniform": (priors.UniformPrior, ("low", "high")),
    "half_normal": (priors.HalfNormalPrior, ("scale",)),
    "half_cauchy": (priors.HalfCauchyPrior, ("scale",)),
    "smoothed_box": (priors.SmoothedBoxPrior, ("a", "b", "sigma")),
}
