"""The log-likelihood and its gradient from a few compiled calls on buffers that are made once.

It is a back end of ``process/factor.py``, for sums of the kernels that the compiled loops know.
"""

import math
import threading
from functools import partial

import numpy as np
import torch
from numpy import ndarray as Array

from torchgpd.fitting.monomials import Monomials
from torchgpd.gp import Observations, Problem
from torchgpd.kernels.backends import compiled
from torchgpd.kernels.hyperparameters import Hyperparameters
from torchgpd.runtime import InfeasibleError, as_array, lapack
from torchgpd.runtime.triangular import failure

_ROWS_FOR_THREADS = 150


class _Covariance:
    """The kernel's lower triangle in ``matrix``, and the way back from there to ``totals``."""

    def __init__(self, law: Monomials, data: Observations, numbers: Array) -> None:
        n, width, x = len(data.x), 1 + len(data.dims), as_array(data.x)
        self.blocks = np.zeros((n, width, n, width))
        self.spare = np.zeros(self.blocks.shape) if len(law.terms) > 1 else self.blocks
        self.whole = self.blocks.reshape(n * width, -1)
        places = np.sort(data.places_in_sites.numpy())
        self.kept = None if len(places) == n * width else np.ix_(places, places)
        self.matrix = self.whole if self.kept is None else np.zeros((len(places),) * 2)
        self.below = np.tril_indices(width, -1) if data.dims else None
        self.writers, self.pullers, end = [], [], 0
        for term in law.terms:
            assert term.family
            points = x[:, term.partials_first(data.dims)]
            pairs = compiled.Pairs(term.family, points, points)
            if not end:
                self.totals = pairs.totals(len(numbers), self.blocks, compiled.LOWER)
            out, own = self.spare if end else self.blocks, slice(end, end + points.shape[1] + 2)
            if not (data.dims or law.powers[own][-2:].any()):
                pairs.keep_slopes()
            self.writers.append(pairs.write_task(numbers[own], out, compiled.LOWER))
            totals, end = self.totals[:, own], own.stop
            self.pullers.append(
                pairs.pullback_task(numbers[own], self.blocks, compiled.LOWER, totals)
            )

    def write(self) -> None:
        self.writers[0]()
        for writer in self.writers[1:]:
            writer()
            self.blocks += self.spare
        if self.kept is not None:
            self.matrix[:] = self.whole[self.kept]

    def pull_back(self) -> None:
        if self.kept is not None:
            self.whole.fill(0)
            self.whole[self.kept] = self.matrix
        if self.below:  # The loop reads the diagonal blocks whole.
            own, (rows, columns) = np.einsum("iaib->iab", self.blocks), self.below
            own[:, columns, rows] = own[:, rows, columns]
        for pullback_task in self.pullers:
            pullback_task()


class LeanLikelihood:
    """It works on plain arrays, and leaves the problem's modules alone."""

    @classmethod
    def of(cls, problem: Problem, free: Hyperparameters) -> "LeanLikelihood | None":
        """None unless it can stand in for the problem's own likelihood."""
        data = problem.data
        if data.x.dtype != torch.float64 or not compiled.can_read(data.x):
            return None
        if not data.fills_its_sites or problem.criterion.basis.shape[1] >= len(data):
            return None
        law = Monomials.of(problem, free)
        return cls(problem, law) if law else None

    def __init__(self, problem: Problem, law: Monomials) -> None:
        data, criterion, algebra = problem.data, problem.criterion, compiled.load("algebra")
        self.criterion, self.count = criterion, criterion.count
        self.floor, self.log_volume = float(criterion.floor), float(criterion.log_volume)
        numbers, order = np.empty_like(law.base), np.argsort(data.places_in_sites.numpy())
        self.covariance = covariance = _Covariance(law, data, numbers)
        self._in_use, self._found = threading.Lock(), (math.nan, math.nan)
        self._factorised_at: bytes | None = None

        sides = np.vstack([as_array(criterion.basis).T, as_array(problem.residuals)])[
            :, order
        ].copy()
        columns = slice(len(numbers) - data.table.shape[1], len(numbers))
        self.noise, self.kinds = numbers[columns], data.kinds.numpy()[order]
        self.known_noise = as_array(data.known_noise)[order]
        room = np.empty_like(sides), np.empty(2 * len(sides) + 1), *algebra.constants(len(data))
        shared = covariance.matrix, float(criterion.nugget), self.kinds, *room
        first = 0 if criterion.restricted else len(sides) - 1
        self._set = partial(algebra.numbers_at, law.base, law.powers, numbers)
        self._factorise = partial(algebra.factorise, *shared, self.noise, self.known_noise, sides)
        self._pull_back = partial(algebra.pull_back, *shared, covariance.totals[0, columns], first)
        self._in_tau = partial(algebra.add_tau_gradient, law.powers, numbers, covariance.totals)

    def _threads(self) -> lapack.BlasThreads:
        return lapack.BlasThreads(1 if self.count < _ROWS_FOR_THREADS else None)

    def values(self, taus: Array) -> list[float]:
        """NaN where the covariance cannot be factorised."""
        with self._in_use, self._threads():
            return [self._value(tau)[0] for tau in np.require(taus, requirements=["C", "W"])]

    def value_and_gradient(self, tau: Array) -> tuple[float, Array]:
        with self._in_use, self._threads():
            value, scale = self._value(tau)
            self._factorised_at = None  # The factor is about to be spent.
            if math.isnan(scale):
                self.covariance.write()
                noise = self.noise[self.kinds] + self.known_noise
                raise InfeasibleError(
                    failure(torch.tensor(self.covariance.matrix.diagonal() + noise))
                )
            self.covariance.totals.fill(0)
            self._pull_back(scale)
            self.covariance.pull_back()
            self._in_tau(gradient := np.zeros(len(tau)))
            return value, gradient

    def _value(self, tau: Array) -> tuple[float, float]:
        """The log-likelihood, and the whitened residual's signed norm over σ."""
        if tau.tobytes() == self._factorised_at:
            return self._found
        self._factorised_at = None
        self._set(tau)
        self.covariance.write()
        of_root, of_trend, norm = self._factorise()
        squares, count = norm * norm, self.count
        sigma2 = max(squares / count, self.floor) if self.criterion.profiled else 1.0
        value = -(squares / sigma2 + count * math.log(2 * math.pi * sigma2)) / 2 - of_root
        if self.criterion.restricted:
            value -= of_trend + self.log_volume
        self._factorised_at, self._found = tau.tobytes(), (value, norm / math.sqrt(sigma2))
        return self._found
