"""Covariances and their closed-form derivatives, on plain tensors. Internal to torchgpd."""

from torchgpd.kernels.formulas.columns import Columns, Inputs, rearrange, take
from torchgpd.kernels.formulas.covariance import covariance_matrix
from torchgpd.kernels.formulas.dot_product import DotProduct, Linear
from torchgpd.kernels.formulas.elementwise import Profile, directional
from torchgpd.kernels.formulas.formula import Constant, Formula, Orders, Product, Sum, ValuesOnly
from torchgpd.kernels.formulas.fusion import CompiledProfile
from torchgpd.kernels.formulas.gibbs import Gibbs
from torchgpd.kernels.formulas.jet import Layout
from torchgpd.kernels.formulas.mapped import Mapped
from torchgpd.kernels.formulas.periodic import Periodic
from torchgpd.kernels.formulas.power import RoughPowers
from torchgpd.kernels.formulas.radial import Radial
from torchgpd.kernels.formulas.separable import product
from torchgpd.kernels.formulas.tangents import Tangents
