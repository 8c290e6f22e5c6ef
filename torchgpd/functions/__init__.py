"""Covariances and their closed-form derivatives, on plain tensors. Internal to torchgpd."""

from torchgpd.functions.columns import Columns, Inputs, rearrange, take
from torchgpd.functions.covariance import covariance_matrix
from torchgpd.functions.dot_product import DotProduct, Linear
from torchgpd.functions.elementwise import Profile, directional
from torchgpd.functions.formula import Constant, Formula, Orders, Product, Sum, ValuesOnly
from torchgpd.functions.fusion import CompiledProfile
from torchgpd.functions.gibbs import Gibbs
from torchgpd.functions.jet import Layout
from torchgpd.functions.mapped import Mapped
from torchgpd.functions.periodic import Periodic
from torchgpd.functions.power import RoughPowers
from torchgpd.functions.radial import Radial
from torchgpd.functions.separable import product
from torchgpd.functions.tangents import Tangents
