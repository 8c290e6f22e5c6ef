"""The log-likelihood and its gradient from a few compiled calls on buffers that are made once.

It is a back end of ``gp/factor.py``, for sums of the kernels that the compiled loops know.
"""

import math
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from numpy import ndarray as Array

from torchgpd.gp import Observations, Problem
from torchgpd.kernels.backends import compiled, fused, prefers_arrays
from torchgpd.kernels.formulas import Columns, Formula, Radial, Sum
from torchgpd.kernels.hyperparameters import Hyperparameters
from torchgpd.runtime import InfeasibleError, as_arrays, has_values, lapack
from torchgpd.runtime.triangular import failure

MIN_ROWS_FOR_THREADS = 150  # On a smaller matrix, BLAS's threads cost more than they save.
# Up to this size a whole step here costs about what the torch path spends in Python alone, so the
# data on a GPU are copied to the host.
MAX_ROWS_FROM_DEVICE = 256
RADIX = 8.0  # Powers are small whole numbers, so one probe reads several, as digits in this base.
DIGITS = 12  # This many of them stay well clear of float64's rounding.
MAX_LOG_ERROR = 1e-13  # A true power law holds to within rounding.


class CompiledLikelihood:
    """A problem's log-likelihood as a function of ``τ``, on plain arrays. It changes no module."""

    @classmethod
    def of(cls, problem: Problem, free: Hyperparameters) -> "CompiledLikelihood | None":
        """None unless it can stand in for the problem's own likelihood."""
        data = problem.data
        if data.x.dtype != torch.float64 or not _suits_host(data):
            return None
        if not data.fills_its_sites or problem.criterion.basis.shape[1] >= len(data):
            return None
        law = _PowerLaw.of(problem, free)
        return cls(problem, law) if law else None

    def __init__(self, problem: Problem, law: "_PowerLaw") -> None:
        data = problem.data
        self.criterion = criterion = problem.criterion
        self.count = criterion.count
        tensors = data.x, criterion.basis, problem.residuals, data.known_noise
        x, basis, residuals, known_noise, places, kinds = as_arrays(
            *tensors, data.places_in_sites, data.kinds
        )
        self.floor = float(criterion.floor)
        self.log_volume = float(criterion.log_volume)
        self._lock = threading.Lock()
        self._factorised_at: bytes | None = None
        self._last_result = math.nan, math.nan

        numbers = np.empty_like(law.base)
        noise_part = slice(len(numbers) - data.table.shape[1], len(numbers))
        point_major = places.argsort()
        self.covariance = _Covariance(law, x, data.dims, places[point_major].astype(int), numbers)
        self.noise = numbers[noise_part]
        self.kinds = kinds[point_major].astype(np.int64)
        self.known_noise = known_noise[point_major]
        # A row for each term of the trend, and the residuals last.
        sides = np.vstack([basis.T, residuals])
        sides = sides[:, point_major].copy()
        first_side = 0 if criterion.restricted else len(sides) - 1  # Only REML's W has the trend.

        # The arguments are bound once, so that a step is little but the compiled calls.
        algebra = compiled.load("algebra")
        matrix, totals = self.covariance.matrix, self.covariance.totals
        whitened = np.empty_like(sides)
        work = np.empty(2 * len(sides) + 1)
        integers, signs = algebra.constants(len(data))
        shared = matrix, float(criterion.nugget), self.kinds, whitened, work, integers, signs
        self._set_numbers = partial(algebra.numbers_at, law.base, law.powers, numbers)
        self._factorise = partial(algebra.factorise, *shared, self.noise, self.known_noise, sides)
        self._pull_back = partial(algebra.pull_back, *shared, totals[0, noise_part], first_side)
        self._add_tau_gradient = partial(algebra.add_tau_gradient, law.powers, numbers, totals)

    def _threads(self) -> lapack.BlasThreads:
        return lapack.BlasThreads(1 if self.count < MIN_ROWS_FOR_THREADS else None)

    def values(self, taus: Array) -> list[float]:
        """NaN where the covariance cannot be factorised."""
        with self._lock, self._threads():
            return [self._value(tau)[0] for tau in np.require(taus, requirements=["C", "W"])]

    def value_and_gradient(self, tau: Array) -> tuple[float, Array]:
        with self._lock, self._threads():
            value, scale = self._value(tau)
            self._factorised_at = None  # The factor is about to be overwritten.
            if math.isnan(scale):
                self.covariance.write()
                noise = self.noise[self.kinds] + self.known_noise
                diagonal = self.covariance.matrix.diagonal() + noise
                raise InfeasibleError(failure(torch.tensor(diagonal)))
            self.covariance.totals.fill(0)
            self._pull_back(scale)
            self.covariance.pull_back()
            gradient = np.zeros(len(tau))
            self._add_tau_gradient(gradient)
            return value, gradient

    def _value(self, tau: Array) -> tuple[float, float]:
        """The log-likelihood, and the whitened residual's signed norm over σ."""
        if tau.tobytes() == self._factorised_at:
            return self._last_result
        self._factorised_at = None
        self._set_numbers(tau)
        self.covariance.write()
        log_det_root, log_det_trend, norm = self._factorise()
        squares = norm * norm
        count = self.count
        sigma2 = max(squares / count, self.floor) if self.criterion.profiled else 1.0
        value = -(squares / sigma2 + count * math.log(2 * math.pi * sigma2)) / 2 - log_det_root
        if self.criterion.restricted:
            value -= log_det_trend + self.log_volume
        self._last_result = value, norm / math.sqrt(sigma2)
        self._factorised_at = tau.tobytes()
        return self._last_result


class _Covariance:
    """The kernel's matrix from ``numbers``, and the way back from a gradient in it to them.

    Attributes:
        blocks: ``(n, width, n, width)``, for every value and partial; ``whole`` is it as a matrix.
        matrix: The observed rows and columns of that. They are at ``places``, and
            only the lower triangle is written.
        totals: Rows that sum to -2 times the gradient in ``numbers``.
    """

    def __init__(
        self, law: "_PowerLaw", x: Array, dims: Columns, places: Array, numbers: Array
    ) -> None:
        n = len(x)
        width = 1 + len(dims)
        self.blocks = np.zeros((n, width, n, width))
        self.later_term = np.zeros(self.blocks.shape) if len(law.terms) > 1 else self.blocks
        self.whole = self.blocks.reshape(n * width, -1)
        self.observed = None if len(places) == n * width else np.ix_(places, places)
        self.matrix = self.whole if self.observed is None else np.zeros((len(places), len(places)))
        self.below_diagonal = np.tril_indices(width, -1) if dims else None

        self.write_tasks = []
        self.pullback_tasks = []
        start = 0
        for term in law.terms:
            assert term.family
            points = x[:, term.partials_first(dims)]
            pairs = compiled.Pairs(term.family, points, points)
            own = slice(start, start + points.shape[1] + 2)  # Weights, amplitude and shape.
            if start == 0:
                self.totals = pairs.totals(len(numbers), self.blocks, compiled.LOWER)
            only_weights_vary = not law.powers[own][-2:].any()
            if only_weights_vary and not dims:
                pairs.keep_slopes()
            out = self.blocks if start == 0 else self.later_term
            self.write_tasks.append(pairs.write_task(numbers[own], out, compiled.LOWER))
            self.pullback_tasks.append(
                pairs.pullback_task(numbers[own], self.blocks, compiled.LOWER, self.totals[:, own])
            )
            start = own.stop

    def write(self) -> None:
        self.write_tasks[0]()
        for task in self.write_tasks[1:]:
            task()
            self.blocks += self.later_term
        if self.observed is not None:
            self.matrix[:] = self.whole[self.observed]

    def pull_back(self) -> None:
        """Add to ``totals``, when ``matrix`` holds the gradient in itself."""
        if self.observed is not None:
            self.whole.fill(0)
            self.whole[self.observed] = self.matrix
        if self.below_diagonal:  # The loop reads the diagonal blocks whole.
            diagonal_blocks = np.einsum("iaib->iab", self.blocks)
            rows, columns = self.below_diagonal
            diagonal_blocks[:, columns, rows] = diagonal_blocks[:, rows, columns]
        for task in self.pullback_tasks:
            task()


@dataclass(frozen=True)
class _PowerLaw:
    """The numbers that the compiled loops read, as ``base * exp(powers @ τ)``.

    They are each term's weights, amplitude and shape, and then the noise of each column of the
    table. Each is a product of powers of the hyperparameters, which are found by probing.
    """

    terms: list[Radial]
    base: Array
    powers: Array

    @classmethod
    def of(cls, problem: Problem, free: Hyperparameters) -> "_PowerLaw | None":
        """None unless the kernel is a sum of ones that the loops know, and follows such a law."""
        if not all(entry.positive for entry in free.entries):
            return None

        # The origin, an arbitrary point to test the law at, and a probe for each group of digits.
        size = len(free)
        places = np.arange(size)
        probes = np.zeros((math.ceil(size / DIGITS), size))
        probes[places // DIGITS, places] = RADIX ** -(places % DIGITS)
        arbitrary = np.sin(1.0 + places)
        readings = []
        for tau in free.like.new_tensor(np.vstack([np.zeros(size), arbitrary, probes])):
            with torch.no_grad(), free.at(tau):
                process = problem.process()
            parts = list(_terms(process.kernel.formula))
            terms = [part for part in parts if isinstance(part, Radial) and part.family]
            if len(terms) < len(parts):
                return None
            readings.append(torch.cat([process.kernel.theta[0], process.noise]))
        width = len(process.noise)
        rows = torch.stack(readings).tolist()
        dims = problem.data.dims
        numbers = np.array([_numbers(terms, dims, row) + row[-width:] for row in rows])
        base = numbers[0]
        used = base > 0

        powers = np.zeros((len(base), size))
        with np.errstate(all="ignore"):
            log_ratios = np.log(numbers[1:, used] / base[used])
            powers[used] = _digits(log_ratios[1:].T)[:, :size]
            holds = (np.abs(powers[used] @ arbitrary - log_ratios[0]) < MAX_LOG_ERROR).all()
        return cls(terms, base, powers) if holds else None


def _digits(numbers: Array) -> Array:
    """``(k, m)`` numbers as ``(k, m DIGITS)`` signed digits, each number's from its units down."""
    leading = np.rint(numbers[..., None] * RADIX ** np.arange(DIGITS))
    leading[..., 1:] -= RADIX * leading[..., :-1]
    return leading.reshape(len(numbers), numbers.shape[1] * DIGITS)


def _suits_host(data: Observations) -> bool:
    """Whether the data are on the host, or are few enough to be copied there."""
    if data.x.is_cpu:
        return prefers_arrays(data.x)
    triton_is_forced = fused.setting()
    if triton_is_forced or len(data) > MAX_ROWS_FROM_DEVICE or not has_values(data.x):
        return False
    return compiled.can_read(data.x.new_empty(0, device="cpu"))  # It stands for the copy.


def _terms(formula: Formula) -> Iterator[Formula]:
    if isinstance(formula, Sum):
        for part in formula.parts:
            yield from _terms(part)
    else:
        yield formula


def _numbers(terms: list[Radial], dims: Columns, theta: list[float]) -> list[float]:
    numbers = []
    for term in terms:
        weights = dict(zip(term.columns, theta[term.weights]))
        numbers += [weights.get(column, 0.0) for column in term.partials_first(dims)]
        numbers.append(math.prod(theta[slot.start] for slot in term.amplitudes))
        numbers.append(theta[term.shape[0].start] if term.shape else 1.0)
    return numbers
