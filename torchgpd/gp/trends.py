"""The regression part of a kriging model."""

import itertools
import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchgpd.gp.functionals import Functional, Values
from torchgpd.kernels.formulas import Orders, directional
from torchgpd.runtime import as_tensor, full_precision, has_values, input_ranges

Basis = Callable[[Tensor], Tensor]
# A unit column that QR leaves within this many roundings of zero depends on those before it.
_ROUNDINGS = 10
DEGREES = {"zero": -1, "constant": 0, "linear": 1, "quadratic": 2}


class Trend:
    """A basis given as a function from ``(n, d)`` points to ``(n, k)`` terms.

    ``log_volume`` is the log determinant of the map from the terms of :meth:`rows` to the user's.
    """

    log_volume: Tensor | float = 0.0

    def __init__(self, basis: Basis) -> None:
        self.basis = basis

    def rows(self, rows: Functional) -> Tensor:
        """``(..., rows, k)``: each functional applied to each term."""
        each = [self._derivative(rows.x, orders) for orders in rows.orders]
        return rows.select(torch.stack(each, -2).flatten(-3, -2), -2)

    def _derivative(self, x: Tensor, orders: Orders) -> Tensor:
        function: Basis = self._terms
        for dim, order in enumerate(orders):
            for _ in range(order):
                function = directional(function, dim)
        try:
            return function(x.flatten(0, -2)).unflatten(0, x.shape[:-1])
        except (RuntimeError, TypeError) as error:
            need = "The trend must be made of torch operations on an (n, d) tensor"
            raise TypeError(f"{need}: {error}") from error

    def _terms(self, x: Tensor) -> Tensor:
        terms = as_tensor("The trend", self.basis(x), x)
        if terms.ndim not in (1, 2) or len(terms) != len(x):
            need = f"The trend must give (n, k) terms for n = {len(x)} points"
            raise ValueError(f"{need}, but gave {tuple(terms.shape)}.")
        if has_values(terms) and not terms.isfinite().all():
            raise ValueError("The trend gave a term that is NaN or infinite.")
        if has_values(x) and not x.requires_grad:  # The basis's own parameters are not fitted.
            terms = terms.detach()
        return terms.unsqueeze(-1) if terms.ndim == 1 else terms

    def coefficients(self, beta: Tensor) -> Tensor:
        """The coefficients of the user's terms, from those of :meth:`rows`."""
        return beta


class Constant(Trend):
    """The constant 1, or with ``count=0`` no term at all."""

    def __init__(self, count: int) -> None:
        self.count = count

    def rows(self, rows: Functional) -> Tensor:
        orders = rows.orders
        derivatives = rows.x.new_zeros(*rows.x.shape[:-1], len(orders), self.count)
        for place, order in enumerate(orders):
            if not any(order):
                derivatives[..., place, :].fill_(1)
        return rows.select(derivatives.flatten(-3, -2), -2)


class Polynomial(Trend):
    """``1``, then each ``x[i]``, then each ``x[i] x[j]`` with ``i ≤ j``.

    The work is done on centred and scaled inputs, or far-off data would make the terms collinear.
    """

    def __init__(self, degree: int, x: Tensor) -> None:
        self.centre = x.mean(0)
        self.scale = input_ranges(x)
        products = partial(itertools.combinations_with_replacement, range(x.shape[-1]))
        self.terms = [term for order in range(degree + 1) for term in products(order)]
        self.degree = degree
        appearances = sum(map(len, self.terms)) / len(self.scale)
        self.log_volume = appearances * self.scale.log().sum()

    def _derivative(self, x: Tensor, orders: Orders) -> Tensor:
        if self.degree < sum(orders):
            return x.new_zeros(*x.shape[:-1], len(self.terms))
        u = (x - self.centre) / self.scale
        d = x.shape[-1]
        # Every term is a product of two entries of [1, u], so the product rule is all it takes.
        factors = [torch.cat([torch.ones_like(u[..., :1]), u], -1)]
        slopes = torch.eye(d + 1, dtype=x.dtype, device=x.device)[1:] / self.scale.unsqueeze(-1)
        factors += [slopes[dim] for dim, order in enumerate(orders) for _ in range(order)]
        first, second = torch.triu_indices(d + 1, d + 1, device=x.device)[:, : len(self.terms)]
        if len(factors) == 1:
            return factors[0][..., first] * factors[0][..., second]
        a, b = factors[-2:]
        terms = a[..., first] * b[..., second] + b[..., first] * a[..., second]
        return terms.expand(*x.shape[:-1], -1)

    @full_precision
    def coefficients(self, beta: Tensor) -> Tensor:
        d = len(self.centre)
        first, second = torch.triu_indices(d + 1, d + 1, device=beta.device)[:, : len(self.terms)]
        # The polynomial is a quadratic form in [1, u], and [1, u] is linear in [1, x].
        form = beta.new_zeros(*beta.shape[:-1], d + 1, d + 1)
        form[..., first, second] = beta
        change = torch.cat([beta.new_ones(1), 1 / self.scale]).diag()
        change[1:, 0] = -self.centre / self.scale
        form = change.mT @ form @ change
        return (form + form.mT.triu(1))[..., first, second]


class WithoutConstant(Trend):
    """The ``whole`` trend less the term ``dropped``, for data that cannot see a constant.

    Attributes:
        constant: The coefficients with which the whole trend is 1 everywhere.
    """

    def __init__(self, whole: Trend, dropped: int, constant: Tensor) -> None:
        self.whole = whole
        self.dropped = dropped
        self.constant = constant
        self.log_volume = whole.log_volume

    @classmethod
    def of(cls, whole: Trend, x: Tensor, basis: Tensor) -> "WithoutConstant | None":
        """None if no sum of the terms is constant. ``basis`` holds their observed derivatives."""
        count = basis.shape[-1]
        if not count:
            return None
        if isinstance(whole, Constant | Polynomial):
            return cls(whole, 0, (torch.arange(count, device=x.device) == 0).to(x))
        # A constant is 1 at every run, and has no derivative at any.
        values = whole.rows(Values(x))
        system = torch.cat([values, basis]).to("cpu", torch.float64)
        wanted = (torch.arange(len(system), device="cpu") < len(x)).to(system)
        sizes = system.norm(dim=0).clamp_min(torch.finfo(x.dtype).tiny)
        shares = (system / sizes).pinverse() @ wanted
        constant = shares / sizes
        if (system @ constant - wanted).abs().max() > torch.finfo(x.dtype).eps ** 0.5:
            return None
        return cls(whole, int(shares.abs().argmax()), constant.to(x))

    def rows(self, rows: Functional) -> Tensor:
        terms = self.whole.rows(rows)
        return torch.cat([terms[..., : self.dropped], terms[..., self.dropped + 1 :]], -1)

    def with_level(self, beta: Tensor, level: Tensor) -> Tensor:
        """The whole trend's coefficients, from these terms' and a ``(..., 1)`` constant to add."""
        parts = beta[..., : self.dropped], torch.zeros_like(level), beta[..., self.dropped :]
        return torch.cat(parts, -1) + level * self.constant


def make_trend(trend: str | Basis, x: Tensor) -> Trend:
    if callable(trend):
        return Trend(trend)
    if not isinstance(trend, str) or trend not in DEGREES:
        raise ValueError(f"trend must be one of {', '.join(DEGREES)} or a callable, not {trend!r}.")
    if trend in ("zero", "constant"):
        return Constant(count=1 + DEGREES[trend])
    return Polynomial(DEGREES[trend], x)


def least_squares(basis: Tensor, targets: Tensor, weights: Tensor, spare: int) -> Tensor:
    """Ordinary trend coefficients. Raises unless the data settle them with ``spare`` rows over."""
    rows, k = basis.shape
    if rows < k + spare:
        also = " and the process variance" if spare else ""
        terms = "term" if k == 1 else "terms"
        raise ValueError(
            f"Too few observations ({rows}) to estimate {k} trend {terms}{also}. "
            "Add data, or use a simpler trend."
        )
    if not k or not has_values(basis):
        return basis.new_zeros(k)
    weighted = basis * weights.unsqueeze(-1)
    norms = weighted.norm(dim=0).clamp_min(torch.finfo(basis.dtype).tiny)
    q, r = torch.linalg.qr(weighted / norms)
    dependent = r.diagonal().abs() < _ROUNDINGS * math.sqrt(rows) * torch.finfo(basis.dtype).eps
    if dependent[0]:  # With no term before it, it can only be zero throughout.
        raise ValueError(
            "The data say nothing of the trend's first term, as of a constant when no value is "
            "observed, or of a slope from second derivatives alone. Give a value or a gradient, "
            "or use a simpler trend."
        )
    if dependent.any():
        raise ValueError(
            f"The data cannot tell trend term {int(dependent.nonzero()[0])} from those before it, "
            "as when an input is constant or no value is observed. Use a simpler trend."
        )
    projected = q.mT @ (targets * weights).unsqueeze(-1)
    return torch.linalg.solve_triangular(r, projected, upper=True).squeeze(-1) / norms
