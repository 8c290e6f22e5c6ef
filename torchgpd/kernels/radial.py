"""Kernels that depend on the scaled distance alone."""

import math
from functools import cache
from typing import Any, Self, Unpack

import torch
from gpytorch import kernels as stock
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor

from torchgpd.kernels.backends.compiled import GAUSSIAN, MATERN, ORDERS, RATIONAL, Family
from torchgpd.kernels.base import Kernel
from torchgpd.kernels.bound import Builder
from torchgpd.kernels.drop_in import DropIn, RadialOptions, lists_keywords
from torchgpd.kernels.formulas import Columns, CompiledProfile, Formula, Profile, Radial
from torchgpd.kernels.parameters import (
    SearchRange,
    declare,
    declare_exponent,
    fixed_at_two,
    natural,
)

MAX_NU = 500.5  # Beyond it, a Matérn kernel hardly differs from an RBF.
_MAX_UNCLAMPED_DEGREE = 3  # Of a Matérn's polynomial. A higher power of a distance could overflow.
_ALPHA_RANGE = SearchRange(2.0, limits=(1e-3, 1e4))  # From very heavy tails to nearly an RBF.
_GAMMA_RANGE = SearchRange(1.5, limits=(0.05, 2))  # About the default; its constraint ends at 2.

_GAUSSIAN_FAMILY = Family(GAUSSIAN)
_RATIONAL_FAMILY = Family(RATIONAL)


class RadialKernel(Kernel):
    r"""A kernel :math:`k = f(s)` with :math:`s = \sum_i (x_i - x'_i)^2 / \ell_i^2`.

    A subclass gives :meth:`profile` and ``smoothness``, the number of derivatives that the process
    has. Derivatives of :math:`f` above that order may be infinite at 0. Hyperparameters of
    :math:`f` itself are named in ``shape_parameters``, and have shape ``(*batch_shape, 1)``.
    The arguments are those of :class:`RBFKernel`.

    Example:
        >>> import math
        >>> class CauchyKernel(RadialKernel):
        ...     smoothness = math.inf
        ...
        ...     def profile(self, s, order):
        ...         return (-1) ** order * math.factorial(order) * (1 + s) ** -(order + 1)
        >>> GradientKernel(CauchyKernel())(torch.rand(4, 2)).to_dense().shape
        torch.Size([12, 12])
    """

    has_lengthscale = True
    per_input = ("lengthscale",)
    smoothness: Any = 0
    shape_parameters: tuple[str, ...] = ()
    _profile_is_compiled = False

    def profile(self, s: Tensor, order: int, *shape: Tensor) -> Tensor:
        """The ``order``-th derivative of :math:`f` at each entry of ``s``, as a new tensor.

        ``shape`` holds the values of ``shape_parameters``, which broadcast against ``s``.
        """
        raise NotImplementedError(f"{type(self).__name__} must define profile(s, order)")

    def shape_partials(self, s: Tensor, order: int, *shape: Tensor) -> tuple[Tensor, ...]:
        """The derivatives of :meth:`profile` in the shape parameters; by default from autograd."""
        # A copy of each parameter for each entry of s, so that one pullback gives every partial.
        copies = [parameter + torch.zeros_like(s) for parameter in shape]
        values, pullback = torch.func.vjp(lambda *p: self.profile(s, order, *p), *copies)[:2]
        return pullback(torch.ones_like(values))

    def compile_profile(self) -> Self:
        """Run :meth:`profile` under ``torch.compile`` on large matrices, and return the kernel.

        It needs a C++ compiler, and the first use of each order of derivative takes seconds.
        """
        self._profile_is_compiled = True
        return self

    def build_formula(self, builder: Builder, columns: Columns) -> Formula:
        weights = builder.slot(builder.per_input(self.lengthscale, columns, self).pow(-2))
        shape = (builder.slot(getattr(self, name).unsqueeze(-1)) for name in self.shape_parameters)
        owner = _with_own_settings(self) if builder.snapshot else self
        function = CompiledProfile(self.profile) if self._profile_is_compiled else owner.profile
        profile = Profile(function, owner.shape_partials, self.smoothness)
        family = self._compiled_family()
        return Radial(self._title(), profile, columns, weights, tuple(shape), family=family)

    def _compiled_family(self) -> Family | None:
        """The profile as the compiled loops know it, if they do."""
        return None

    def _has_profile_of(self, kind: type["RadialKernel"]) -> bool:
        """Whether neither a subclass nor this kernel has put another in its place."""
        profile = getattr(self.profile, "__func__", self.profile)
        shape_partials = getattr(self.shape_partials, "__func__", self.shape_partials)
        return profile == kind.profile and shape_partials == kind.shape_partials

    def _title(self) -> str:
        """What messages call this kernel."""
        return type(self).__name__


def _with_own_settings(kernel: RadialKernel) -> RadialKernel:
    """A copy that a later change of ``nu`` misses. GPyTorch's ``copy.copy`` would share that."""
    twin: Any = object.__new__(type(kernel))
    twin.__dict__.update(vars(kernel))
    return twin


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

    def _compiled_family(self) -> Family | None:
        return _GAUSSIAN_FAMILY if self._has_profile_of(RBFKernel) else None


def gaussian_formula(builder: Builder, rates: Tensor, columns: Columns) -> Formula:
    """``exp(-Σ rates δ²)``, which other kernels become when an exponent is fixed at 2."""
    weights = builder.slot(2 * rates)
    return Radial(
        "RBFKernel", Profile(RBFKernel.profile), columns, weights, family=_GAUSSIAN_FAMILY
    )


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

    @lists_keywords()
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
        leading, *rest = _matern_coefficients(self.smoothness, order)
        u = (2 * self.nu * s).sqrt_()
        if len(rest) > _MAX_UNCLAMPED_DEGREE:  # Clamp where exp(-u) underflows anyway.
            u = u.clamp_max(-math.log(torch.finfo(u.dtype).tiny))
        polynomial: Any = leading
        if rest:  # Horner's rule, in place.
            polynomial = (u * leading).add_(rest[0])
            for coefficient in rest[1:]:
                polynomial.mul_(u).add_(coefficient)
        if order > self.smoothness:  # B(-q) = B(q - 1) / u^(2q - 1)
            polynomial = polynomial / u ** (2 * (order - self.smoothness) - 1)
        if torch.jit.is_tracing():  # Autograd will go through a trace's operations themselves.
            return torch.exp(-u) * polynomial
        return u.neg_().exp_().mul_(polynomial)

    def _compiled_family(self) -> Family | None:
        return _matern_family(self.smoothness) if self._has_profile_of(MaternKernel) else None

    def _title(self) -> str:
        return f"The Matérn kernel with nu={self.nu}"


@cache
def _matern_family(p: int) -> Family:
    coefficients = tuple(tuple(_matern_coefficients(p, order)) for order in range(ORDERS))
    return Family(MATERN, p, coefficients)


def _matern_coefficients(p: int, order: int) -> list[float]:
    """The polynomial in the profile's ``order``-th derivative, highest power first."""
    factor = (-p - 0.5) ** order
    at_zero = _reverse_bessel(p)[-1]
    degree = p - order if order <= p else order - p - 1
    return [factor * (coefficient / at_zero) for coefficient in _reverse_bessel(degree)]


def _reverse_bessel(q: int) -> list[int]:
    """The coefficients of the reverse Bessel polynomial of degree ``q``, highest power first."""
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

    @lists_keywords()
    def __init__(self, **kwargs: Unpack[RadialOptions]) -> None:
        super().__init__(nu=0.5, **kwargs)

    def _title(self) -> str:
        return "ExponentialKernel"


class RQKernel(RadialKernel, stock.RQKernel, metaclass=DropIn):
    r"""Rational quadratic: :math:`k = (1 + s / 2\alpha)^{-\alpha}`. It has all derivatives.

    Here :math:`s = \sum_i (x_i - x'_i)^2 / \ell_i^2`.

    Args:
        alpha_constraint, alpha_prior: For ``alpha``, of shape ``(*batch_shape, 1)``.
        **kwargs: ``ard_num_dims``, ``batch_shape``, ``active_dims``, ``lengthscale_prior`` and
            ``lengthscale_constraint``, as for :class:`RBFKernel`.

    Example:
        >>> kernel = RQKernel()
        >>> kernel.lengthscale, kernel.alpha = 1.0, 2.0
        >>> round(kernel(torch.zeros(1, 1), torch.ones(1, 1)).to_dense().item(), 4)
        0.64
    """

    smoothness = math.inf
    shape_parameters = ("alpha",)
    alpha = natural("alpha")

    @lists_keywords()
    def __init__(
        self,
        alpha_constraint: Interval | None = None,
        alpha_prior: Prior | None = None,
        **kwargs: Unpack[RadialOptions],
    ) -> None:
        super().__init__(**kwargs)
        declare(self, "alpha", (*self.batch_shape, 1), alpha_constraint, alpha_prior)

    def profile(self, s: Tensor, order: int, *shape: Tensor) -> Tensor:
        (alpha,) = shape
        values = torch.exp(-(alpha + order) * torch.log1p(s / (2 * alpha)))
        factors = (-(alpha + i) / (2 * alpha) for i in range(order))
        return values * math.prod(factors) if order else values

    def shape_partials(self, s: Tensor, order: int, *shape: Tensor) -> tuple[Tensor, ...]:
        (alpha,) = shape
        ratio = s / (2 * alpha)
        # The derivative of the profile's logarithm, from its leading factors and from its power.
        in_factors = sum(1 / (alpha + i) - 1 / alpha for i in range(order))
        in_power = (1 + order / alpha) * ratio / (1 + ratio) - torch.log1p(ratio)
        return (self.profile(s, order, alpha) * (in_factors + in_power),)

    def _compiled_family(self) -> Family | None:
        return _RATIONAL_FAMILY if self._has_profile_of(RQKernel) else None

    def search_ranges(self, x: Tensor) -> dict[str, SearchRange]:
        return super().search_ranges(x) | {"alpha": _ALPHA_RANGE}


class GammaExponentialKernel(RadialKernel):
    r""":math:`k = \exp(-s^{\gamma/2})` with :math:`0 < \gamma \le 2`.

    Here :math:`s = \sum_i (x_i - x'_i)^2 / \ell_i^2`.
    It has derivatives only when ``gamma`` is frozen at 2.

    Args:
        gamma: The exponent's starting value. It has the shape ``(*batch_shape, 1)``.
        learn_gamma: Whether a fit may change it.
        gamma_prior, gamma_constraint: For ``gamma``.
        **kwargs: ``ard_num_dims``, ``batch_shape``, ``active_dims``, ``lengthscale_prior`` and
            ``lengthscale_constraint``, as for :class:`RBFKernel`.

    Example:
        >>> kernel = GammaExponentialKernel(gamma=1.0)
        >>> kernel.lengthscale = 2.0
        >>> round(kernel(torch.zeros(1, 1), torch.ones(1, 1)).to_dense().item(), 4)
        0.6065
    """

    shape_parameters = ("gamma",)
    gamma = natural("gamma")

    @lists_keywords()
    def __init__(
        self,
        gamma: float = 1.5,
        learn_gamma: bool = True,
        gamma_prior: Prior | None = None,
        gamma_constraint: Interval | None = None,
        **kwargs: Unpack[RadialOptions],
    ) -> None:
        super().__init__(**kwargs)
        shape = (*self.batch_shape, 1)
        declare_exponent(self, "gamma", shape, gamma_constraint, gamma_prior, gamma, learn_gamma)

    def build_formula(self, builder: Builder, columns: Columns) -> Formula:
        if not all(fixed_at_two(self, "gamma")):
            return super().build_formula(builder, columns)
        rates = builder.per_input(self.lengthscale, columns, self) ** -2
        return gaussian_formula(builder, rates, columns)

    def profile(self, s: Tensor, order: int, *shape: Tensor) -> Tensor:
        # f' = g' f with g = -s^c, so Leibniz's rule gives each derivative from the lower ones.
        c = shape[0] / 2
        g = []  # g[m] and f[m] are m-th derivatives.
        coefficient = -torch.ones_like(c)
        for m in range(order + 1):
            g.append(coefficient * s ** (c - m))
            coefficient = coefficient * (c - m)
        f = [torch.exp(g[0])]
        for m in range(order):
            terms = [math.comb(m, j) * g[j + 1] * f[m - j] for j in range(m + 1)]
            f.append(sum(terms[1:], terms[0]))
        return f[order]

    def shape_partials(self, s: Tensor, order: int, *shape: Tensor) -> tuple[Tensor, ...]:
        if order:
            return super().shape_partials(s, order, *shape)
        log = s.masked_fill(s == 0, 1).log()  # The partial's limit at s = 0 is 0.
        power = torch.exp(shape[0] / 2 * log)
        return (-0.5 * power * log * torch.exp(-power),)

    def search_ranges(self, x: Tensor) -> dict[str, SearchRange]:
        return super().search_ranges(x) | {"gamma": _GAMMA_RANGE}
