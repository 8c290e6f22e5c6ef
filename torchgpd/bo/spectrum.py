"""Random Fourier features of a stationary kernel, with their partials."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from gpytorch import kernels as stock
from scipy import special
from torch import Tensor

from torchgpd.gp import ValuesAndPartials
from torchgpd.kernels.bound import BoundKernel
from torchgpd.kernels.formulas import Columns, Constant, Formula, Product, Radial, Sum
from torchgpd.kernels.tree import Foreign
from torchgpd.runtime import as_array

_FREQUENCIES = 2048  # For each term of a sum.
# Tails are sampled down to a probability of exp(-_DEPTH), but not beyond about exp(_REACH) cycles
# in a lengthscale, which would hand an optimiser nothing but ripples.
_DEPTH, _REACH = 30.0, 7.0


@dataclass(frozen=True)
class Features:
    """Sines and cosines of ``(..., k, d)`` frequencies, with ``(..., 1, k)`` amplitudes."""

    frequencies: Tensor
    amplitudes: Tensor
    centre: Tensor

    @classmethod
    def draw(cls, kernel: BoundKernel, x: Tensor) -> "Features":
        """Features for points like ``x``, whose inner products estimate the kernel."""
        terms = [_sampled(term, kernel.theta, x) for term in _terms(kernel.formula)]
        frequencies, variances = zip(*terms)
        return cls(torch.cat(frequencies, -2), torch.cat(variances, -1).sqrt(), x.mean(0))

    def __len__(self) -> int:
        return 2 * self.frequencies.shape[-2]

    def combined(self, sites: ValuesAndPartials, weights: Tensor) -> Tensor:
        """The rows of the functions that have these ``(..., len(self))`` coefficients."""
        phases = (sites.x - self.centre) @ self.frequencies.mT
        cosines, sines = phases.cos(), phases.sin()
        a, b = (part * self.amplitudes[..., 0, :] for part in weights.chunk(2, -1))
        rows = [apply(cosines, a) + apply(sines, b)]
        for dim in sites.dims:
            rates = self.frequencies[..., dim]
            rows.append(apply(cosines, b * rates) - apply(sines, a * rates))
        return sites.select(torch.stack(rows, -1).flatten(-2), -1)


def apply(matrix: Tensor, vectors: Tensor) -> Tensor:
    """Batched products. ``matmul`` would copy the matrix for each vector that shares it."""
    return torch.einsum("...nk,...k->...n", matrix, vectors)


@dataclass(frozen=True)
class _Law:
    """A radial kernel's spectrum. ``squares`` gives squared radii from ``tails`` probabilities."""

    columns: Columns
    weights: Tensor
    squares: Callable[..., Any]
    tails: int = 1
    depth: float = _DEPTH


def _terms(formula: Formula) -> list[tuple[Formula, ...]]:
    """The formula as a sum of products."""
    if isinstance(formula, Sum):
        return [term for part in formula.parts for term in _terms(part)]
    if isinstance(formula, Product):
        return [sum(terms, ()) for terms in itertools.product(*map(_terms, formula.parts))]
    return [(formula,)]


def _sampled(factors: tuple[Formula, ...], theta: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """A product's frequencies, which are the sums of its factors', and their variances."""
    variance, laws = torch.ones_like(theta[..., :1]), []
    for factor in factors:
        if isinstance(factor, Constant):
            variance = variance * theta[..., factor.slot]
            continue
        laws.append(_law(factor, theta))
        for slot in factor.amplitudes if isinstance(factor, Radial) else ():
            variance = variance * theta[..., slot]
    if not laws:
        return x.new_zeros(*theta.shape[:-1], x.shape[-1]), variance
    tails, shares = _tail_probabilities([law.depth for law in laws for _ in range(law.tails)])
    frequencies = x.new_zeros(*theta.shape[:-2], _FREQUENCIES, x.shape[-1])
    for law, own in zip(laws, tails.split([law.tails for law in laws])):
        radii = torch.from_numpy(law.squares(*as_array(own))).to(x).sqrt().unsqueeze(-1)
        directions = torch.randn(_FREQUENCIES, len(law.columns), dtype=x.dtype, device=x.device)
        directions = directions / directions.norm(dim=-1, keepdim=True)
        frequencies[..., list(law.columns)] += radii * directions * law.weights.sqrt()
    return frequencies, variance * shares.to(x)


def _tail_probabilities(depths: list[float]) -> tuple[Tensor, Tensor]:
    """``(len(depths), k)`` uniform variables, and their ``(k,)`` importance weights.

    Data, and gradients above all, settle the low frequencies. The variance that is left lies in a
    tail that plain draws would miss, so in half of them one variable is log-uniform instead.
    """
    count, half = len(depths), _FREQUENCIES // 2
    with torch.device("cpu"):
        depth = torch.tensor(depths, dtype=torch.float64).unsqueeze(-1)
        jitter = torch.rand(2, count, half, dtype=torch.float64)
        plain, deep = 1 - (torch.rand_like(jitter).argsort() + jitter) / half
        chosen = torch.arange(half) % count == torch.arange(count).unsqueeze(-1)
    tails = torch.cat([plain, torch.where(chosen, (-depth * deep).exp(), deep)], -1)
    density = 1 + ((tails.log() >= -depth) / (depth * tails)).mean(0)
    return tails, 1 / density / (1 / density).sum()


def _law(formula: Formula, theta: Tensor) -> _Law:
    if isinstance(formula, Radial):
        columns, weights = formula.columns, theta[..., formula.weights]
        shape = [theta[..., slot] for slot in formula.shape]
        # The numbers tell which profile it is, whichever class or setting produced it.
        s = theta.new_tensor([[0.0, 0.1, 1.0, 3.0, 10.0]])
        values = formula.profile(s, 0, *shape)
        if formula.polynomial:
            return _matern(columns, weights, len(formula.polynomial) - 0.5)
        if torch.allclose(values, (-s / 2).exp()):
            return _gaussian(columns, weights)
        if len(shape) == 1 and torch.allclose(values, (1 + s / (2 * shape[0])) ** -shape[0]):
            return _rational(columns, weights, shape[0])
    name = getattr(formula, "name", f"A kernel of the {type(formula).__name__} kind")
    if isinstance(formula, Foreign):
        kernel, name = formula.kernel, type(formula.kernel).__name__
        if type(kernel) is stock.RBFKernel:
            return _gaussian(formula.columns, kernel.lengthscale**-2)
        if type(kernel) is stock.MaternKernel:
            return _matern(formula.columns, kernel.lengthscale**-2, kernel.nu)
        if type(kernel) is stock.RQKernel:
            return _rational(formula.columns, kernel.lengthscale**-2, kernel.alpha[None])
    raise NotImplementedError(
        f"{name} has no spectrum to draw sample paths from. Use RBF, Matérn, RQ and constant "
        "kernels, their sums and products, and a trend; or sample at fixed points with "
        "posterior(X).rsample() or MaxPosteriorSampling."
    )


def _chi_squared(d: int, tail: Any) -> Any:
    return 2 * special.gammainccinv(d / 2, tail)


def _gaussian(columns: Columns, weights: Tensor) -> _Law:
    return _Law(columns, weights, lambda tail: _chi_squared(len(columns), tail))


def _matern(columns: Columns, weights: Tensor, nu: float) -> _Law:
    """Student's t, with 2 ν degrees of freedom."""

    def squares(tail: Any) -> Any:
        return 2 * nu * (1 / special.betaincinv(nu, len(columns) / 2, tail) - 1)

    return _Law(columns, weights, squares, depth=min(_DEPTH, 2 * nu * _REACH))


def _rational(columns: Columns, weights: Tensor, alpha: Tensor) -> _Law:
    """A normal, whose variance has a gamma distribution."""
    a = as_array(alpha[..., 0])

    def squares(radius: Any, scale: Any) -> Any:
        return _chi_squared(len(columns), radius) * special.gammainccinv(a, scale) / a

    return _Law(columns, weights, squares, tails=2)
