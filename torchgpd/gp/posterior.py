"""The kriging equations, written once, and what a solver must supply to them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import ClassVar

import torch
from torch import Tensor

from torchgpd.gp.functionals import Functional
from torchgpd.gp.observations import Observations
from torchgpd.gp.problem import Problem
from torchgpd.gp.process import Process
from torchgpd.gp.trends import Trend
from torchgpd.runtime import full_precision


@dataclass(frozen=True)
class SolveReport:
    """How the iterative solver ended; ``residual`` is relative.

    >>> print(SolveReport(converged=True, residual=1e-7, iterations=12))
    Conjugate gradients reached a residual of 1.0e-07 in 12 steps.
    """

    converged: bool
    residual: float
    iterations: int

    def __str__(self) -> str:
        verdict = "reached" if self.converged else "stopped short of the tolerance, at"
        outcome = f"a residual of {self.residual:.1e} in {self.iterations} steps"
        return f"Conjugate gradients {verdict} {outcome}."


@dataclass(frozen=True)
class Projection:
    """Functionals with their ``mean``, and the posterior covariance ``σ² (prior + U Uᵀ - Σ V Vᵀ)``.

    Attributes:
        trend_factor: ``U``, as ``(..., rows, terms)``: what unknown coefficients add.
        explained: Each ``V``, as ``(..., rows, k)``: what a part of the data takes away.
    """

    rows: Functional
    mean: Tensor
    trend_factor: Tensor
    explained: tuple[Tensor, ...]

    def covariance(self, other: "Projection", prior: Tensor) -> Tensor:
        """The posterior covariance of the two's rows, over σ²."""
        total = prior + self.trend_factor @ other.trend_factor.mT
        for left, right in zip(self.explained, other.explained):
            total = total - left @ right.mT
        return total

    def less(self, origin: "Projection") -> "Projection":
        """The mean and factors of ``f - f(origin)``, given the projection of that one value."""
        is_value = self.rows.of_constant()
        mean = self.mean - is_value.squeeze(-1) * origin.mean
        trend_factor = self.trend_factor - is_value * origin.trend_factor
        pairs = zip(self.explained, origin.explained)
        explained = tuple(own - is_value * theirs for own, theirs in pairs)
        return Projection(self.rows, mean, trend_factor, explained)


class Posterior(ABC):
    """A process given the data, at one value of the hyperparameters or at a batch of them.

    A solver's subclass sets the attributes, and supplies ``weights`` and :meth:`project`.

    Attributes:
        groups: The functionals that the mean is a weighted sum over: as a rule, the observations.
        beta: ``(..., terms)``, the coefficients of ``trend.rows``.
        sigma2: ``(...)``, the factor on the process's covariance.
        report: How the solve went, if it can fall short.
        solution: What a model file keeps, if anything, to spare solving again.
    """

    process: Process
    trend: Trend
    groups: Sequence[Functional]
    beta: Tensor
    sigma2: Tensor
    report: SolveReport | None = None
    solution: Tensor | None = None

    @property
    @abstractmethod
    def weights(self) -> Sequence[Tensor]:
        """``R⁻¹ (y - F β)``, as a ``(..., size, 1)`` column for each of the ``groups``."""

    @abstractmethod
    def project(self, rows: Functional) -> Projection:
        """The rows' means, and the factors of their covariance."""

    def project_change(self, rows: Functional, origin: Functional) -> Projection:
        """:meth:`project` for ``f - f(origin)``. Override it if projections are not ``JOINT``."""
        return self.project(rows).less(self.project(origin))

    @property
    def noise(self) -> Tensor:
        """Each column's estimated noise variance over σ², with any that the nugget hides."""
        return self.process.noise

    @property
    def cost(self) -> int:
        """About how many numbers it takes to predict one row. It sizes the chunks of points."""
        return self.sigma2.numel() * sum(group.size for group in self.groups)

    @full_precision
    def means(self, rows: Functional) -> Tensor:
        """Each row's mean, at a cost in proportion to the observations."""
        total = self.trend.rows(rows) @ self.beta.unsqueeze(-1)
        for group, weights in zip(self.groups, self.weights):
            total = total + rows.covariance_times(self.process.kernel, group, weights)
        return total.squeeze(-1)

    @full_precision
    def marginals(self, rows: Functional) -> tuple[Tensor, Tensor]:
        """Each row's mean and variance."""
        projection = self.project(rows)
        variance = rows.variances(self.process.kernel) + projection.trend_factor.square().sum(-1)
        for factor in projection.explained:
            variance = variance - factor.square().sum(-1)
        return projection.mean, variance.clamp_min(0) * self.sigma2.unsqueeze(-1)

    @full_precision
    def _joint(self, rows: Functional) -> tuple[Projection, Tensor, Tensor]:
        """The projection, and the posterior covariance and prior variances over σ²."""
        projection = self.project(rows)
        prior = rows.covariance(self.process.kernel, rows)
        return projection, projection.covariance(projection, prior), prior.diagonal(0, -2, -1)

    def joint(self, rows: Functional) -> tuple[Tensor, Tensor]:
        """The mean and covariance. A variance that rounding has made negative is raised."""
        projection, covariance, prior = self._joint(rows)
        shortfall = torch.finfo(prior.dtype).eps * prior - covariance.diagonal(0, -2, -1)
        covariance = covariance + shortfall.detach().clamp_min(0).diag_embed()
        return projection.mean, covariance * self.sigma2[..., None, None]

    @full_precision
    def covariance(self, rows: Functional, others: Functional) -> Tensor:
        """Between two sets of rows."""
        prior = rows.covariance(self.process.kernel, others)
        covariance = self.project(rows).covariance(self.project(others), prior)
        return covariance * self.sigma2[..., None, None]

    def log_likelihood(self) -> Tensor:
        """Of the data, or a bound on it. Only a solver with that ability need supply it."""
        raise NotImplementedError


class Ability(Enum):
    """What a solver may offer beyond means and variances. The text begins the refusal.

    ``JOINT`` needs projections that hold between points, and ``LIKELIHOOD`` the posterior's
    ``log_likelihood``. The others need an ``ExactPosterior``.
    """

    JOINT = "Sampling, or any joint covariance,"
    LEAVE_ONE_OUT = "Leave-one-out"
    LIKELIHOOD = "The log-likelihood"
    DRAWS = "Averaging over draws"
    UPDATES = "BoTorch's model"


class Solver(ABC):
    """A way from a problem to its posterior. A subclass is a frozen dataclass of settings.

    It must supply :meth:`solve`. By default it has no ``abilities``, fits the hyperparameters by
    the exact likelihood of all the data, and works alone.
    """

    abilities: ClassVar[frozenset[Ability]] = frozenset()

    @abstractmethod
    def solve(
        self, problem: Problem, start: Tensor | None, progress: bool | None, alone: bool
    ) -> Posterior:
        """The posterior at the current hyperparameters.

        ``start`` is a saved ``solution``. ``progress`` forces any bar on or off. With ``alone``,
        the other ranks of ``torchrun`` take no part. A simple solver ignores all three.
        """

    def objective(self) -> Callable[[Problem], Tensor] | None:
        """What a fit maximises in place of the exact log-likelihood; None for that one.

        It gives a total, without priors, with first derivatives in the problem's parameters, as
        ``problem.process()`` has. Where it is undefined, it raises ``InfeasibleError``.
        """
        return None

    def require_room(self, data: Observations) -> None:
        """Raise, before any work, if the data will not fit in memory."""
        return

    def prepare(self, problem: Problem) -> None:
        """Add any state of its own to a new problem, or raise if it cannot solve that."""
        return

    def carry_over(self, old: Problem, new: Problem) -> None:
        """Pass that state to a problem with the same hyperparameters, and runs added at the end."""
        return

    def subset(self, likelihood: Problem) -> Problem:
        """The part of the data that the hyperparameters are fitted on."""
        return likelihood

    def share(self, likelihood: Problem) -> None:
        """Make all ranks that solve together hold the same hyperparameters."""
        return
