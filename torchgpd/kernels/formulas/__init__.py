"""Covariances and their closed-form derivatives, on plain tensors. Internal to torchgpd.

Start at ``formula``, which says what a kernel must provide. ``radial`` alone hands its large
matrices to ``kernels.backends``, which knows nothing of this package.
"""

from torchgpd.kernels.backends.tiled import CompiledProfile
from torchgpd.kernels.formulas.autodiff import Profile, Tangents, directional
from torchgpd.kernels.formulas.covariance import covariance_matrix
from torchgpd.kernels.formulas.dot_product import DotProduct, Linear
from torchgpd.kernels.formulas.formula import Constant, Formula, Orders, Product, Sum, ValuesOnly
from torchgpd.kernels.formulas.gibbs import Gibbs
from torchgpd.kernels.formulas.inputs import Columns, Inputs, Layout, rearrange, take
from torchgpd.kernels.formulas.mapped import Mapped
from torchgpd.kernels.formulas.radial import Radial
from torchgpd.kernels.formulas.separable import product
from torchgpd.kernels.formulas.stationary import Periodic, RoughPowers
