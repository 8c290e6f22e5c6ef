"""What a model may ask of any solver, and of the posterior that it gives."""

from dataclasses import dataclass
from enum import Enum
from typing import Any, ClassVar, Protocol

from torch import Tensor

from torchgpd.gp.functionals import Rows
from torchgpd.gp.observations import Observations
from torchgpd.gp.problem import Problem
from torchgpd.gp.process import Process


class Ability(Enum):
    """What a solver may offer beyond means and variances."""

    JOINT = "Sampling, or any joint covariance,"
    LEAVE_ONE_OUT = "Leave-one-out"
    LIKELIHOOD = "The log-likelihood"
    DRAWS = "Averaging over draws"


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


class Posterior(Protocol):
    """A process given the data, at one value of the hyperparameters or at a batch of them.

    ``cost`` is about how many numbers it takes to predict one row. ``solution`` is what a model
    file keeps, if anything, to spare solving again.
    """

    process: Process
    beta: Tensor
    sigma2: Tensor
    cost: int
    report: SolveReport | None
    solution: Any

    def means(self, rows: Rows) -> Tensor:
        """Each functional's mean, at a cost in proportion to the observations."""

    def marginals(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """Each functional's mean and variance."""


class Solver:
    """A dataclass of settings. Its posteriors have a method for each of its ``abilities``.

    By default it has none, fits on all the data, and works alone.
    """

    abilities: ClassVar[frozenset[Ability]] = frozenset()

    def require_room(self, data: Observations) -> None:
        """Raise, before any work, if the data will not fit in memory."""

    def subset(self, likelihood: Problem) -> Problem:
        """The part of the data that the hyperparameters are fitted on."""
        return likelihood

    def share(self, likelihood: Problem) -> None:
        """Make all processes that solve together hold the same hyperparameters."""

    def solve(
        self, problem: Problem, start: Tensor | None, progress: bool | None, alone: bool
    ) -> Posterior:
        """The posterior at the current hyperparameters.

        ``start`` is a saved ``solution``. With ``alone``, no other process takes part.
        """
        raise NotImplementedError
