"""Kriging without the matrix, by preconditioned conjugate gradients."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchgpd.gp.functionals import Rows, Sites
from torchgpd.gp.neighbours import Neighbourhoods
from torchgpd.gp.problem import Problem
from torchgpd.gp.solver import Posterior, Solver, SolveReport
from torchgpd.gp.subsets import shuffled
from torchgpd.runtime import Ranks, cholesky, full_precision, progress_bar, warn, whiten

Map = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Iterative(Solver):
    """The iterative solver's settings; ``solver="iterative"`` takes these defaults.

    Args:
        tolerance: The relative residual to reach, with the matrix scaled to a unit diagonal.
        fit_rows: The hyperparameters are fitted exactly on a subset of this many observations.

    >>> X = torch.linspace(0, 1, 30)
    >>> model = Kriging(X, (6 * X).sin(), solver=Iterative(fit_rows=10)).fit()
    >>> model.report.points, model.solve_report.converged
    (10, True)
    """

    tolerance: float = 1e-6
    max_iterations: int = 1000
    fit_rows: int = 4000

    def __post_init__(self) -> None:
        if not (0 < self.tolerance < 1 and self.max_iterations >= 1 and self.fit_rows >= 1):
            raise ValueError(f"The tolerance must be in (0, 1) and the counts positive: {self}")

    def solve(
        self, problem: Problem, start: Tensor | None, progress: bool | None, alone: bool
    ) -> Posterior:
        return IterativePosterior(problem, self, start, progress, alone)

    def subset(self, likelihood: Problem) -> Problem:
        """The part of the data that the hyperparameters are fitted on: a fixed random sample."""
        data = likelihood.data
        if len(data) <= self.fit_rows:
            return likelihood
        count = max(2, self.fit_rows * len(data.x) // len(data))
        return likelihood.on_subset(shuffled(data.x)[:count])

    @staticmethod
    def share(likelihood: Problem) -> None:
        """Give every rank the first one's hyperparameters."""
        ranks, free = Ranks(likelihood.data.x.device), likelihood.hyperparameters()
        if ranks.count > 1:
            free.set(ranks.agreed(free.get()))


class IterativePosterior:
    """Means are exact up to the residual. Variances are upper bounds, from nearby points."""

    @torch.no_grad()
    @full_precision
    def __init__(
        self,
        problem: Problem,
        settings: Iterative,
        start: Tensor | None,
        progress: bool | None,
        alone: bool,
    ) -> None:
        process = problem.snapshot()
        data, criterion, kernel = problem.data, problem.criterion, process.kernel
        if not kernel.formula.self_contained:
            raise TypeError("The iterative solver needs a kernel made of torchgpd's kernels alone.")
        self.process, self.trend, self.sites = process, problem.trend, data.sites
        self._ranks = Ranks(data.x.device, alone)

        # Every point gets all its rows; those that were not observed stay at zero.
        seen = data.used[:, [0, *(1 + dim for dim in data.dims)]].to(data.x.device)
        place = data.places_in_sites
        known = torch.cat([criterion.basis, problem.residuals.unsqueeze(-1)], -1)
        rhs = known.new_zeros(seen.numel(), known.shape[1]).index_copy_(0, place, known)
        noise = known.new_zeros(seen.numel()).index_copy_(0, place, process.noise_on(data))
        diagonal = self.sites.variances(kernel) + noise
        added = noise + criterion.nugget * diagonal
        self._near = Neighbourhoods(kernel, self.sites, seen, added.view_as(seen))
        summary = [data.x.abs().sum(), rhs.abs().sum(), diagonal.sum(), kernel.theta.abs().sum()]
        self._ranks.require_equal(torch.stack(summary), "data or hyperparameters")

        operator, mask = kernel.operator(data.x, data.x, data.dims), seen.view(-1, 1)

        def product(vectors: Tensor) -> Tensor:
            plain = self.sites.turned(vectors, transposed=True)
            full = self.sites.turned(self._ranks.matmul(operator, plain, seen.shape[1]))
            return full.addcmul_(added.unsqueeze(-1), vectors).mul_(mask)

        scale = torch.where(mask, diagonal.unsqueeze(-1).rsqrt(), 0)
        self.solution = torch.zeros_like(rhs) if start is None else start.clone()
        self.report: Any = self._solve(product, rhs, scale, settings, progress)
        if not self.report.converged:
            warn(f"{self.report} Predictions may be inaccurate; allow noise, or more iterations.")

        gram = rhs.mT @ self.solution
        gram = (gram + gram.mT) / 2
        self._trend_root = cholesky(gram[:-1, :-1], gram.new_zeros(len(gram) - 1))
        beta = torch.cholesky_solve(gram[:-1, -1:], self._trend_root)
        self.beta = problem.offset + beta.squeeze(-1)
        self._weights = self.solution[:, -1:] - self.solution[:, :-1] @ beta
        squares = (rhs[:, -1] @ self._weights).squeeze(-1)
        self.sigma2, self.cost = criterion.variance(squares, criterion.count), len(self.solution)

    def _solve(
        self, product: Map, rhs: Tensor, scale: Tensor, settings: Iterative, progress: bool | None
    ) -> SolveReport:
        tiny, steps = torch.finfo(rhs.dtype).tiny, 0
        norms = (scale * rhs).norm(dim=0).clamp_min(tiny)

        def size(residual: Tensor) -> float:
            return float(self._ranks.agreed(((scale * residual).norm(dim=0) / norms).max()[None]))

        residual = rhs - product(self.solution)
        if size(residual) <= settings.tolerance:
            return SolveReport(True, size(residual), 0)
        with progress_bar("Solving", progress if self._ranks.rank == 0 else False) as bar:
            precondition = self._near.vecchia()
            direction, energy = torch.zeros_like(rhs), torch.ones_like(norms)
            # Half the tolerance leaves room for the recurrence's drift from the true residual.
            while steps < settings.max_iterations and size(residual) > settings.tolerance / 2:
                search = precondition(residual)
                energy, before = (residual * search).sum(0), energy
                direction = search.addcmul_(direction, energy / before.clamp_min(tiny))
                # A GPU sums in no fixed order, and all shares must be of one vector's product.
                direction = self._ranks.agreed(direction)
                moved = product(direction)
                length = energy / (direction * moved).sum(0).clamp_min(tiny)
                self.solution.addcmul_(direction, length)
                residual.addcmul_(moved, -length)
                steps += 1
                bar.update()
        self.solution = self._ranks.agreed(self.solution)
        reached = size(rhs - product(self.solution))
        return SolveReport(reached <= settings.tolerance, reached, steps)

    @full_precision
    def means(self, rows: Rows) -> Tensor:
        beyond = _first_order(rows).covariance_times(self.process.kernel, self.sites, self._weights)
        return self.trend.rows(rows) @ self.beta + beyond.squeeze(-1)

    @full_precision
    def marginals(self, rows: Rows) -> tuple[Tensor, Tensor]:
        rows = _first_order(rows)
        kernel, basis = self.process.kernel, self.trend.rows(rows)
        cross = rows.covariance(kernel, self.sites)
        mean = basis @ self.beta + (cross @ self._weights).squeeze(-1)
        trend = whiten(self._trend_root, basis - cross @ self.solution[:, :-1]).square().sum(-1)
        left = rows.variances(kernel) - self._near.explained_variance(rows)
        return mean, (left.clamp_min(0) + trend) * self.sigma2


def _first_order(rows: Rows) -> Sites:
    if not isinstance(rows, Sites):
        raise ValueError('Second derivatives need solver="exact".')
    return rows
