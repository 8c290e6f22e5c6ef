"""A problem with its solver, and what the two give at the current hyperparameters."""

import copy
from typing import Any, cast

import numpy as np
from torch import Tensor

from torchgpd.fitting.cache import Cache
from torchgpd.fitting.error_bars import given_noise, smoothed_error_bars
from torchgpd.fitting.laplace import Laplace
from torchgpd.fitting.objective import Objective
from torchgpd.fitting.optimise import climb
from torchgpd.fitting.search import FitReport, maximise_posterior
from torchgpd.gp import SOLVERS, Problem
from torchgpd.gp.averaging import Request, WeightedPosteriors
from torchgpd.gp.exact import ExactPosterior
from torchgpd.gp.posterior import Ability, Posterior, Solver
from torchgpd.kernels import jacobians
from torchgpd.runtime import differentiating, full_precision, warn


class SolvedProblem:
    """Each result is computed when first asked for, and forgotten when a hyperparameter changes.

    Attributes:
        warm: Whether the hyperparameters come from a fit, and so are a good start for the next.
        first_values: The kernel's parameters before any fit, if they are known.
        alone: Whether a solve leaves the other ranks out. They can be counted on only in a fit, and
            in the first solve of a model that they have all just made.
    """

    alone = False

    def __init__(self, problem: Problem, choice: str | Solver) -> None:
        self.problem, self.choice, self.warm = problem, choice, False
        self.solver = _solver(choice)
        self.solver.require_room(problem.data)
        self.first_values: dict[str, Tensor] | None = None
        self.cache = Cache(problem)

    @differentiating
    @full_precision
    @jacobians.caching()
    def fit(self, starts: int, progress: bool | None) -> FitReport:
        self.alone = False
        self.cache.clear()  # Or a rank that kept its posterior would leave the others waiting.
        part = self.solver.subset(self.problem)
        report = maximise_posterior(part, starts, self.warm, progress)
        self.solver.share(part)
        self.warm = True
        self.cache.get("at mode", lambda: True)
        self.posterior(progress=progress)
        return report

    def start_from(self, state: dict[str, Tensor]) -> None:
        """Make another problem's fitted hyperparameters a start of the next fit."""
        spans = {"levels.spans": self.problem.levels.spans}  # These belong to the data.
        self.problem.load_state_dict(state | spans, strict=False)
        self.warm = True

    def posterior(self, start: Tensor | None = None, progress: bool | None = None) -> Posterior:
        def solve() -> Posterior:
            alone, self.alone = self.alone, True
            return self.solver.solve(self.problem, start, progress, alone)

        return self.cache.get("posterior", solve)

    def able_to(self, ability: Ability) -> ExactPosterior:
        """The posterior, for a use that not every solver offers."""
        if ability not in self.solver.abilities:
            raise ValueError(f'{ability.value} needs solver="exact".')
        return cast(ExactPosterior, self.posterior())

    def laplace(self) -> Laplace:
        return self.cache.get("laplace", self._laplace)

    @full_precision
    def _laplace(self) -> Laplace:
        # A copy, as the result evaluates it later, when this problem may have changed.
        objective = Objective.of(copy.deepcopy(self.solver.subset(self.problem)))
        tau = objective.current()
        return Laplace(objective, tau if self.cache.peek("at mode") else climb(objective, tau).tau)

    @full_precision
    def members(self, draws: int, weights: str, seed: int) -> WeightedPosteriors:
        """The posteriors at ``draws`` draws of the hyperparameters; for 0, at the current ones."""
        if not draws:
            return WeightedPosteriors.single(self.problem, self.posterior())
        self.able_to(Ability.DRAWS)
        key = draws, weights, seed
        found = self.cache.get(key, lambda: self.laplace().draws(draws, weights, seed))
        if (size := found.effective_size) < min(10, draws / 4):
            hopeless = size < 2 and draws >= 100
            advice = (
                "the posterior is too far from normal: use draws=0" if hopeless else "ask for more"
            )
            warn(f"Only {size:.1f} of the {draws} draws are effective; {advice}.")
        return WeightedPosteriors.at_draws(self.problem, found.tau, found.weights, size)

    def request(
        self, x: Tensor, gradient: bool, hessian: bool, noise: Any, variance: bool = True
    ) -> Request:
        """What ``Kriging.predict``'s arguments of these names ask for."""
        data, known = self.problem.data, None
        is_flag = isinstance(noise, bool | np.bool_)
        estimated = is_flag and bool(noise)
        if not variance and (estimated or not is_flag):
            raise ValueError(
                "noise changes the variances alone, so it cannot go with variance=False."
            )
        if not is_flag:
            known = given_noise(noise(x) if callable(noise) else noise, x)
        elif estimated and (data.y_var is not None or data.dy_var is not None):
            width = data.table.shape[1] if gradient else 1
            known = self.cache.get(("noise", width), lambda: smoothed_error_bars(data, width))(x)
        return Request(bool(gradient), bool(hessian), estimated, known, bool(variance))


def _solver(choice: Any) -> Solver:
    if isinstance(choice, Solver):
        return choice
    if not isinstance(choice, str) or choice not in SOLVERS:
        names = " or ".join(f'"{name}"' for name in SOLVERS)
        raise ValueError(f"solver must be {names}, not {choice!r}.")
    return SOLVERS[choice]()
