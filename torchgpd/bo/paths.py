"""Functions drawn from the posterior, by random Fourier features and Matheron's rule."""

import copy
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from botorch.sampling.pathwise import SamplePath
from gpytorch import kernels as gpytorch_kernels
from scipy import special
from torch import Tensor

from torchgpd.bo.incremental import IncrementalKriging
from torchgpd.bo.transforms import Transforms
from torchgpd.gp import Functional, Projection, ValuesAndPartials
from torchgpd.kernels.bound import BoundKernel
from torchgpd.kernels.formulas import Columns, Constant, Formula, Product, Radial, Sum
from torchgpd.kernels.tree import Foreign
from torchgpd.runtime import as_array, standard_normal, whiten

# For each term of a sum. It sets the Monte Carlo error of the paths' variance.
_FREQUENCIES = 2048
# Tails are sampled down to a probability of exp(-this), as dense data leave their variance there.
_TAIL_DEPTH = 30.0
# Beyond about exp(this) cycles in a lengthscale, an optimiser would be handed nothing but ripples.
_MAX_LOG_FREQUENCY = 7.0
# Squared distances at which a profile is recognised, whichever class or setting produced it.
_PROBE_DISTANCES = 0.0, 0.1, 1.0, 3.0, 10.0


class KrigingPaths(SamplePath):
    """The posterior mean, plus the error that the model would make on a draw from its prior.

    That draw is observed as the data were: values and partials, with their noise. Its trend is
    estimated too, so the error has the posterior's covariance. Later changes to the model do not
    reach the paths.
    """

    def __init__(
        self, gp: IncrementalKriging, transforms: Transforms, sample_shape: torch.Size
    ) -> None:
        super().__init__()
        posterior = gp.posterior()
        kernel = posterior.process.kernel
        data = gp.kriging.data
        self._gp = gp
        self._posterior = posterior
        self._transforms = copy.deepcopy(transforms)
        self._ensemble_as_batch = False
        self._features = _FourierFeatures.draw(kernel, data.x)
        shape = (*sample_shape, *gp.batch_shape, len(self._features))
        self._weights = standard_normal(shape, data.x, seed=None)

        # The draw's whitened observations: of the training data, and then of each update.
        sizes = [rows.size for rows in posterior.groups]
        noises = posterior.process.noise_on(data).split(sizes, -1)
        observed = [self._observed(rows, noise) for rows, noise in zip(posterior.groups, noises)]
        self._whitened = [_whiten_vectors(posterior.factor.root, torch.cat(observed, -1))]
        self._trend = _matvec(posterior.factor.q.mT, self._whitened[0])
        for update, noise in zip(posterior.updates, gp.added_noise):
            projection = update.projection
            residual = self._observed(projection.rows, noise) - self._predicted(projection)
            self._whitened.append(_whiten_vectors(update.root, residual))

    def _observed(self, rows: Functional, noise: Tensor) -> Tensor:
        """The prior draw's rows, with their noise and the nugget."""
        if not isinstance(rows, ValuesAndPartials):
            given = type(rows).__name__
            raise NotImplementedError(f"Paths can follow values and partials alone, not {given}.")
        values = self._features.evaluate(rows, self._weights)
        prior = rows.variances(self._posterior.process.kernel)
        noise = noise + self._posterior.criterion.nugget * (prior + noise)
        return values + noise.sqrt() * torch.randn_like(values)

    def _predicted(self, projection: Projection) -> Tensor:
        """The prior draw's rows, as predicted from its observations."""
        total = _matvec(projection.trend_factor, self._trend)
        for explained, whitened in zip(projection.explained, self._whitened):
            total = total + _matvec(explained, whitened)
        return total

    def forward(self, x: Tensor) -> Tensor:
        """``(*sample_shape, *batch_shape, n)`` values at ``(n, d)`` points; batches broadcast."""
        points = self._transforms.prediction_points(x.to(self._weights))
        rows = self._gp.rows(points, per_member=self._ensemble_as_batch)
        projection = self._posterior.project(rows)
        error = self._features.evaluate(rows, self._weights) - self._predicted(projection)
        values = projection.mean + self._posterior.sigma2.sqrt().unsqueeze(-1) * error
        if self._transforms.outcomes is not None:
            values = self._transforms.outcomes.untransform(values.unsqueeze(-1))[0].squeeze(-1)
        return values.to(x)

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        self._ensemble_as_batch = ensemble_as_batch


def _whiten_vectors(root: Tensor, vectors: Tensor) -> Tensor:
    return whiten(root, vectors.unsqueeze(-2)).squeeze(-2)


def _matvec(matrix: Tensor, vectors: Tensor) -> Tensor:
    """Batched products. ``matmul`` would copy the matrix for each vector that shares it."""
    return torch.einsum("...nk,...k->...n", matrix, vectors)


@dataclass(frozen=True)
class _FourierFeatures:
    """Cosines and sines of ``(..., k, d)`` frequencies, with ``(..., 1, k)`` amplitudes."""

    frequencies: Tensor
    amplitudes: Tensor
    centre: Tensor

    @classmethod
    def draw(cls, kernel: BoundKernel, x: Tensor) -> "_FourierFeatures":
        """Features for points like ``x``, whose inner products estimate the kernel."""
        terms = [_draw_frequencies(term, kernel.theta, x) for term in _terms(kernel.formula)]
        frequencies, variances = zip(*terms)
        return cls(torch.cat(frequencies, -2), torch.cat(variances, -1).sqrt(), x.mean(0))

    def __len__(self) -> int:
        return 2 * self.frequencies.shape[-2]

    def evaluate(self, rows: ValuesAndPartials, weights: Tensor) -> Tensor:
        """The rows of the functions that have these ``(..., len(self))`` coefficients."""
        phases = (rows.x - self.centre) @ self.frequencies.mT
        cosines = phases.cos()
        sines = phases.sin()
        a, b = (half * self.amplitudes[..., 0, :] for half in weights.chunk(2, -1))
        derivatives = [_matvec(cosines, a) + _matvec(sines, b)]
        for dim in rows.dims:
            frequency = self.frequencies[..., dim]
            derivatives.append(_matvec(cosines, b * frequency) - _matvec(sines, a * frequency))
        return rows.select(torch.stack(derivatives, -1).flatten(-2), -1)


@dataclass(frozen=True)
class _SpectralDensity:
    """That of a radial kernel on ``columns``, whose ``weights`` are inverse squared lengthscales.

    Attributes:
        squared_radii: The frequencies' squared norms, from ``variables`` upper-tail probabilities.
        tail_depth: Those probabilities are sampled down to ``exp(-tail_depth)``.
    """

    columns: Columns
    weights: Tensor
    squared_radii: Callable[..., np.ndarray]
    variables: int = 1
    tail_depth: float = _TAIL_DEPTH


def _terms(formula: Formula) -> list[tuple[Formula, ...]]:
    """The formula as a sum of products."""
    if isinstance(formula, Sum):
        return [term for part in formula.parts for term in _terms(part)]
    if isinstance(formula, Product):
        choices = itertools.product(*map(_terms, formula.parts))
        return [tuple(itertools.chain(*choice)) for choice in choices]
    return [(formula,)]


def _draw_frequencies(
    factors: tuple[Formula, ...], theta: Tensor, x: Tensor
) -> tuple[Tensor, Tensor]:
    """A product's frequencies, which are the sums of its factors', and their variances."""
    variance = torch.ones_like(theta[..., :1])
    densities = []
    for factor in factors:
        if isinstance(factor, Constant):
            variance = variance * theta[..., factor.slot]
            continue
        densities.append(_spectral_density(factor, theta))
        if isinstance(factor, Radial):
            for slot in factor.amplitudes:
                variance = variance * theta[..., slot]
    if not densities:
        return x.new_zeros(*theta.shape[:-1], x.shape[-1]), variance

    depths = [density.tail_depth for density in densities for _ in range(density.variables)]
    tails, importance = _tail_probabilities(depths)
    tails_by_density = tails.split([density.variables for density in densities])
    frequencies = x.new_zeros(*theta.shape[:-2], _FREQUENCIES, x.shape[-1])
    for density, own_tails in zip(densities, tails_by_density):
        columns = list(density.columns)
        squared_radii = torch.from_numpy(density.squared_radii(*as_array(own_tails)))
        radii = squared_radii.to(x).sqrt().unsqueeze(-1)
        directions = torch.randn(_FREQUENCIES, len(columns), dtype=x.dtype, device=x.device)
        directions = directions / directions.norm(dim=-1, keepdim=True)
        frequencies[..., columns] += radii * directions * density.weights.sqrt()
    return frequencies, variance * importance.to(x)


def _tail_probabilities(depths: list[float]) -> tuple[Tensor, Tensor]:
    """``(len(depths), k)`` uniform variables, and their ``(k,)`` importance weights.

    Data, and gradients above all, settle the low frequencies. The variance that is left lies in a
    tail that plain draws would miss, so in half of them one variable is log-uniform instead.
    """
    count = len(depths)
    half = _FREQUENCIES // 2
    with torch.device("cpu"):
        depth = torch.tensor(depths, dtype=torch.float64).unsqueeze(-1)
        jitter = torch.rand(2, count, half, dtype=torch.float64)
        strata = torch.rand_like(jitter).argsort()
        first, second = 1 - (strata + jitter) / half  # Two Latin hypercubes.
        is_log_uniform = torch.arange(half) % count == torch.arange(count).unsqueeze(-1)
    second = torch.where(is_log_uniform, (-depth * second).exp(), second)
    tails = torch.cat([first, second], -1)
    log_uniform_density = (tails.log() >= -depth) / (depth * tails)
    importance = 1 / (1 + log_uniform_density.mean(0))
    return tails, importance / importance.sum()


def _spectral_density(formula: Formula, theta: Tensor) -> _SpectralDensity:
    if isinstance(formula, Radial):
        weights = theta[..., formula.weights]
        if formula.polynomial:
            return _matern(formula.columns, weights, nu=len(formula.polynomial) - 0.5)
        shape = [theta[..., slot] for slot in formula.shape]
        s = theta.new_tensor([_PROBE_DISTANCES])
        profile = formula.profile(s, 0, *shape)
        if torch.allclose(profile, (-s / 2).exp()):
            return _rbf(formula.columns, weights)
        if len(shape) == 1 and torch.allclose(profile, (1 + s / (2 * shape[0])) ** -shape[0]):
            return _rational_quadratic(formula.columns, weights, alpha=shape[0])
    name = getattr(formula, "name", f"A kernel of the {type(formula).__name__} kind")
    if isinstance(formula, Foreign):
        kernel = formula.kernel
        name = type(kernel).__name__
        if type(kernel) is gpytorch_kernels.RBFKernel:
            return _rbf(formula.columns, kernel.lengthscale**-2)
        if type(kernel) is gpytorch_kernels.MaternKernel:
            return _matern(formula.columns, kernel.lengthscale**-2, kernel.nu)
        if type(kernel) is gpytorch_kernels.RQKernel:
            return _rational_quadratic(formula.columns, kernel.lengthscale**-2, kernel.alpha[None])
    raise NotImplementedError(
        f"{name} has no spectrum to draw sample paths from. Use RBF, Matérn, RQ and constant "
        "kernels, their sums and products, and a trend; or sample at fixed points with "
        "posterior(X).rsample() or MaxPosteriorSampling."
    )


def _chi_squared_quantile(degrees: int, tail: np.ndarray) -> np.ndarray:
    return 2 * special.gammainccinv(degrees / 2, tail)


def _rbf(columns: Columns, weights: Tensor) -> _SpectralDensity:
    """A normal."""
    return _SpectralDensity(columns, weights, partial(_chi_squared_quantile, len(columns)))


def _matern(columns: Columns, weights: Tensor, nu: float) -> _SpectralDensity:
    """Student's t, with 2 ν degrees of freedom."""

    def squared_radii(tail: np.ndarray) -> np.ndarray:
        return 2 * nu * (1 / special.betaincinv(nu, len(columns) / 2, tail) - 1)

    depth = min(_TAIL_DEPTH, 2 * nu * _MAX_LOG_FREQUENCY)
    return _SpectralDensity(columns, weights, squared_radii, tail_depth=depth)


def _rational_quadratic(columns: Columns, weights: Tensor, alpha: Tensor) -> _SpectralDensity:
    """A normal, whose variance has a gamma distribution."""
    a = as_array(alpha[..., 0])

    def squared_radii(normal_tail: np.ndarray, gamma_tail: np.ndarray) -> np.ndarray:
        chi_squared = _chi_squared_quantile(len(columns), normal_tail)
        return chi_squared * special.gammainccinv(a, gamma_tail) / a

    return _SpectralDensity(columns, weights, squared_radii, variables=2)
