"""What a few fixed Gaussian processes make of the values, given the gradients.

Each process integrates the partials to values: ``y ≈ constant + Σ terms``, with one term for each
input, and errors of a known covariance up to a factor. The terms are linear in the partials, so one
factorisation serves every repair of them. No hyperparameter is searched for: the best process in a
short list stands in for a fit, at a small part of its cost.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg


class _Process(NamedTuple):
    """A squared exponential kernel, plus a linear trend."""

    lengthscale: float  # In typical distances between two runs.
    gradient_noise: float  # In variances of a partial, as is the next.
    trend: float = 0.0
    interaction: float = 1.0  # The kernel's share. The rest is a sum of one kernel for each input.
    follows_slopes: bool = False  # Whether a steeper input gets a shorter lengthscale.


# The rough and noisy ones let right gradients say little, which keeps sparse designs silent.
_PROCESSES = (
    _Process(2.5, 1e-7, trend=10, follows_slopes=True),
    _Process(1.2, 1e-7, trend=10, interaction=1e-3),
    _Process(1.2, 1e-5, trend=10),
    _Process(0.7, 1e-4, trend=1, follows_slopes=True),
    _Process(1.2, 0.03, trend=1),
    _Process(0.35, 1e-3),
    _Process(0.8, 1.0),
    _Process(0.8, 30.0),
)
_BLIND = _Process(0.8, math.inf)  # It ignores the gradients.
SMOOTH_PROCESSES = slice(1, 4)  # Those whose residuals show a step as two levels.
_VALUE_NOISES = np.array([1e-9, 1e-7, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1e1])  # In prior variances.
_LEAST_STEEPNESS = 0.05  # Of the steepest input's, as a wrong unit must not idle the others.
_MIN_CORRELATION = 0.3  # Below this, the gradients of nearest neighbours are unrelated.
_ROUNDING = 1e-12  # The share of a sum of squares that a subtraction cannot resolve.


class Misfits(NamedTuple):
    """For each of some explanations of the values, how the process that suits it best does.

    Attributes:
        log_variance: Of the errors. Times half the degrees of freedom, it is minus the likelihood.
        model: The index of that process and its noise on the values.
        coefficients: ``(explanations, regressors)``.
    """

    log_variance: np.ndarray
    model: np.ndarray
    coefficients: np.ndarray


class Quadrature:
    """The processes at points ``x`` in the unit cube, of which ``has_value`` says which have one.

    ``slopes`` are per range, with NaN for those that are missing.

    Attributes:
        weights: ``(processes, values, runs, inputs)``: what each partial adds to each value.
        freedom: The number of values, less one for the constant.
    """

    def __init__(self, x: np.ndarray, has_value: np.ndarray, slopes: np.ndarray) -> None:
        observed = ~np.isnan(slopes)
        steepness = np.sqrt((np.nan_to_num(slopes) ** 2).sum(0) / observed.sum(0).clip(1))
        steepness = np.where(observed.any(0), steepness / (steepness.max() or 1), 1)
        stretch = np.sqrt(steepness.clip(_LEAST_STEEPNESS))
        processes = _PROCESSES if _vary_smoothly(x, slopes) else (*_PROCESSES, _BLIND)
        weights, covariances = zip(
            *(_conditional(process, x, stretch, has_value, observed) for process in processes)
        )
        contrasts = scipy.linalg.helmert(int(has_value.sum()))
        variances, axes = np.linalg.eigh(contrasts @ np.stack(covariances) @ contrasts.T)
        variances = variances.clip(0)[:, None] + _VALUE_NOISES[:, None]
        self.weights = np.stack(weights)
        self.freedom = len(contrasts)
        self._rotation = axes.transpose(0, 2, 1) @ contrasts
        # With determinants of one, the likelihood depends on the sum of squares alone.
        self._precisions = np.exp(np.log(variances).mean(-1, keepdims=True)) / variances

    def misfits(self, residuals: np.ndarray, regressors: np.ndarray | None = None) -> Misfits:
        """Generalised least squares of each column of ``residuals`` on that of ``regressors``.

        Both are ``(processes, values, explanations)``, or broadcast to that.
        """
        residuals = self._rotation @ residuals
        squares = self._precisions @ residuals**2
        coefficients = np.zeros_like(squares)
        if regressors is not None:
            regressors = self._rotation @ regressors
            products = self._precisions @ (regressors * residuals)
            norms = self._precisions @ regressors**2
            coefficients = products / np.where(norms > 0, norms, 1)
            squares = np.maximum(squares - coefficients * products, _ROUNDING * squares)
        return _best(squares, coefficients[..., None])

    def joint_misfit(self, values: np.ndarray, regressors: np.ndarray) -> Misfits:
        """The same for one explanation, which has all the columns of ``regressors``."""
        roots = np.sqrt(self._precisions)[..., None]
        targets = roots * (self._rotation @ values[..., None])[:, None]
        design = roots * (self._rotation @ regressors)[:, None]
        norms = np.linalg.norm(design, axis=-2, keepdims=True)
        norms = np.where(norms > 0, norms, 1)
        design = design / norms
        transposed = design.swapaxes(-1, -2)
        gram = transposed @ design + _ROUNDING * np.eye(design.shape[-1])
        coefficients = np.linalg.solve(gram, transposed @ targets)
        squares = ((targets - design @ coefficients) ** 2).sum(-2)
        return _best(squares, coefficients.swapaxes(-1, -2) / norms)

    def process_of(self, model: int) -> int:
        return model // len(_VALUE_NOISES)

    def left_out_errors(self, residuals: np.ndarray, model: int) -> np.ndarray:
        """Each value's error when the others, and all the partials, predict it."""
        process, noise = divmod(model, len(_VALUE_NOISES))
        rotation = self._rotation[process]
        precision = (rotation.T * self._precisions[process, noise]) @ rotation
        return precision @ residuals / precision.diagonal()


def _vary_smoothly(x: np.ndarray, slopes: np.ndarray) -> bool:
    """If not, they may be right and yet tell only of ripples that are finer than the spacing."""
    distances = np.square(x[:, None] - x).sum(-1)
    np.fill_diagonal(distances, np.inf)
    nearest = slopes[distances.argmin(1)]
    return 2 * np.nansum(slopes * nearest) > _MIN_CORRELATION * np.nansum(slopes**2 + nearest**2)


def _best(squares: np.ndarray, coefficients: np.ndarray) -> Misfits:
    """The least over the two leading axes, which are the process and its noise."""
    explanations = np.arange(squares.shape[-1])
    squares = squares.reshape(-1, len(explanations))
    model = squares.argmin(0)
    least = squares[model, explanations].clip(np.finfo(float).tiny)
    coefficients = coefficients.reshape(*squares.shape, -1)
    return Misfits(np.log(least), model, coefficients[model, explanations])


def _conditional(
    process: _Process,
    x: np.ndarray,
    stretch: np.ndarray,
    has_value: np.ndarray,
    observed: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The weights of the partials in the values' mean, and the covariance about that mean."""
    rates = stretch if process.follows_slopes else np.ones_like(stretch)
    rates = rates / (process.lengthscale * np.sqrt(2 * (x * rates).var(0).sum()))
    if process is _BLIND:
        points = x[has_value] * rates
        covariance = np.exp(-np.square(points[:, None] - points).sum(-1) / 2)
        return np.zeros((len(points), *x.shape)), covariance
    of_values, crossed, of_partials = _covariances(process, (x - x.mean(0)) * rates)
    rows = observed.T.ravel()
    if not rows.all():
        crossed = crossed[rows]
        of_partials = of_partials[np.ix_(rows, rows)]
    crossed = crossed[:, has_value]
    of_partials.flat[:: len(of_partials) + 1] += process.gradient_noise
    # The noise keeps it positive definite. SciPy's own checks would cost more than the solve.
    _, solved, _ = scipy.linalg.lapack.dposv(of_partials.T, crossed, lower=True, overwrite_a=True)
    weights = np.zeros((len(rows), solved.shape[1]))
    weights[rows] = solved
    covariance = of_values[np.ix_(has_value, has_value)] - crossed.T @ solved
    return weights.reshape(*x.T.shape, -1).T / rates, covariance


def _covariances(process: _Process, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of values, partials with values, and partials, input by input. ``x`` is in lengthscales."""
    runs, inputs = x.shape
    steps = x.T[:, :, None] - x.T[:, None]
    squares = steps**2
    joint = process.interaction * np.exp(-squares.sum(0) / 2)
    of_values = joint + process.trend * x @ x.T
    crossed = -steps * joint
    of_partials = crossed[:, :, None] * np.ascontiguousarray(steps.transpose(1, 0, 2))
    crossed += process.trend * x.T[:, None]
    same_input = joint + process.trend
    if process.interaction < 1:
        # One input spans a smaller distance than all do, so its own lengthscale is shorter.
        additive = (1 - process.interaction) * np.exp(-inputs * squares / 2)
        of_values += additive.sum(0) / inputs
        crossed -= steps * additive
        same_input = same_input + (1 - inputs * squares) * additive
    each = np.arange(inputs)
    of_partials[each, :, each] += same_input
    return of_values, crossed.reshape(-1, runs), of_partials.reshape(runs * inputs, -1)
