"""Kriging without the matrix, by preconditioned conjugate gradients."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgpd.gp.functionals import Functional, ValuesAndPartials
from torchgpd.gp.neighbours import Neighbourhoods
from torchgpd.gp.noise import noise_in_residuals, nugget_hides_noise
from torchgpd.gp.posterior import Posterior, Projection, Solver, SolveReport
from torchgpd.gp.problem import Problem
from torchgpd.gp.process import Process
from torchgpd.runtime import Ranks, cholesky, full_precision, progress_bar, warn, whiten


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

    def prepare(self, problem: Problem) -> None:
        problem.data.refuse_other_blocks("The iterative solver", ' Use solver="exact".')

    def solve(
        self, problem: Problem, start: Tensor | None, progress: bool | None, alone: bool
    ) -> Posterior:
        return IterativePosterior(problem, self, start, progress, alone)

    def subset(self, likelihood: Problem) -> Problem:
        """The part of the data that the hyperparameters are fitted on: a fixed random sample."""
        return likelihood.on_sample(self.fit_rows)

    @staticmethod
    def share(likelihood: Problem) -> None:
        """Give every rank the first one's hyperparameters."""
        ranks = Ranks(likelihood.data.x.device)
        if ranks.count > 1:
            free = likelihood.hyperparameters()
            free.set(ranks.agreed(free.get()))


class IterativePosterior(Posterior):
    """Means are exact up to the residual. Variances are upper bounds, from nearby points.

    Every run gets all its rows, and those that were not observed stay at zero. ``solution`` is
    ``R⁻¹ [F, y]`` on those rows.
    """

    solution: Tensor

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
        self.process = problem.snapshot()
        if not self.process.kernel.formula.self_contained:
            raise TypeError("The iterative solver needs a kernel made of torchgpd's kernels alone.")
        self.trend = problem.trend
        self.groups = [problem.data.sites]

        system = _MatrixFreeSystem(problem, self.process, Ranks(problem.data.x.device, alone))
        self._neighbourhoods = system.neighbourhoods
        self.solution, self.report = _conjugate_gradients(system, start, settings, progress)
        if not self.report.converged:
            warn(f"{self.report} Predictions may be inaccurate; allow noise, or more iterations.")

        # Generalised least squares for the trend, from [F, y]ᵀ R⁻¹ [F, y].
        gram = system.right_sides.mT @ self.solution
        gram = (gram + gram.mT) / 2
        self._trend_root = cholesky(gram[:-1, :-1], gram.new_zeros(len(gram) - 1))
        beta = torch.cholesky_solve(gram[:-1, -1:], self._trend_root)
        self.beta = problem.offset + beta.squeeze(-1)
        self._weights = self.solution[:, -1:] - self.solution[:, :-1] @ beta
        squares = (system.right_sides[:, -1] @ self._weights).squeeze(-1)
        self.sigma2 = problem.criterion.variance(squares, problem.criterion.count)

        self._noise = self.process.noise
        if nugget_hides_noise(problem.data):
            places = problem.data.places_in_sites
            added = system.added[places]
            errors = (added * self._weights[places, 0]).square() / self.sigma2
            self._noise = noise_in_residuals(self._noise, problem.data, added, errors)

    @property
    def noise(self) -> Tensor:
        return self._noise

    @property
    def weights(self) -> Sequence[Tensor]:
        return [self._weights]

    def means(self, rows: Functional) -> Tensor:
        return super().means(_first_order(rows))

    @full_precision
    def project(self, rows: Functional) -> Projection:
        rows = _first_order(rows)
        return replace(self._unexplained(rows), explained=(self._neighbourhoods.explained(rows),))

    @full_precision
    def project_change(self, rows: Functional, origin: Functional) -> Projection:
        rows = _first_order(rows)
        change = self._unexplained(rows).less(self._unexplained(origin))
        return replace(change, explained=(self._neighbourhoods.explained(rows, origin),))

    def _unexplained(self, rows: Functional) -> Projection:
        """The mean, and what the trend adds to the variance."""
        basis = self.trend.rows(rows)
        cross = rows.covariance(self.process.kernel, self.groups[0])
        mean = basis @ self.beta + (cross @ self._weights).squeeze(-1)
        trend = whiten(self._trend_root, basis - cross @ self.solution[:, :-1])
        return Projection(rows, mean, trend, ())


def _first_order(rows: Functional) -> ValuesAndPartials:
    if not isinstance(rows, ValuesAndPartials):
        raise ValueError('Second derivatives need solver="exact".')
    return rows


class _MatrixFreeSystem:
    """``R X = [F, y]`` on every run's rows, with the products shared among the ``ranks``."""

    def __init__(self, problem: Problem, process: Process, ranks: Ranks) -> None:
        data = problem.data
        kernel = process.kernel
        self.ranks = ranks
        self._rows = data.sites
        places = data.places_in_sites
        observed = data.used[:, [0, *(1 + dim for dim in data.dims)]].to(data.x.device)
        self._observed = observed.view(-1, 1)

        def on_all_rows(entries: Tensor) -> Tensor:
            zeros = entries.new_zeros(observed.numel(), *entries.shape[1:])
            return zeros.index_copy_(0, places, entries)

        basis_and_targets = [problem.criterion.basis, problem.residuals.unsqueeze(-1)]
        self.right_sides = on_all_rows(torch.cat(basis_and_targets, -1))
        noise = on_all_rows(process.noise_on(data))
        diagonal = self._rows.variances(kernel) + noise
        self.added = noise + problem.criterion.nugget * diagonal
        self._scale = torch.where(self._observed, diagonal.unsqueeze(-1).rsqrt(), 0)
        self._operator = kernel.operator(data.x, data.x, data.dims)
        added_by_run = self.added.view_as(observed)
        self.neighbourhoods = Neighbourhoods(kernel, self._rows, observed, added_by_run)

        parts = (data.x, self.right_sides, diagonal, kernel.theta)
        checksums = torch.stack([part.abs().sum() for part in parts])
        ranks.require_equal(checksums, "data or hyperparameters")
        self._sizes = self._norms(self.right_sides).clamp_min(torch.finfo(noise.dtype).tiny)

    def times(self, vectors: Tensor) -> Tensor:
        along_inputs = self._rows.combine(vectors, transposed=True)
        product = self.ranks.matmul(self._operator, along_inputs, self._rows.width)
        product = self._rows.combine(product)
        return product.addcmul_(self.added.unsqueeze(-1), vectors).mul_(self._observed)

    def _norms(self, vectors: Tensor) -> Tensor:
        """Of each column, with the matrix scaled to a unit diagonal."""
        return (self._scale * vectors).norm(dim=0)

    def relative_size(self, residual: Tensor) -> float:
        """The largest among the columns. All ranks get the same number, and so stop together."""
        largest = (self._norms(residual) / self._sizes).max()
        return float(self.ranks.agreed(largest[None]))


def _conjugate_gradients(
    system: _MatrixFreeSystem, start: Tensor | None, settings: Iterative, progress: bool | None
) -> tuple[Tensor, SolveReport]:
    solution = torch.zeros_like(system.right_sides) if start is None else start.clone()
    residual = system.right_sides - system.times(solution)
    if (size := system.relative_size(residual)) <= settings.tolerance:
        return solution, SolveReport(converged=True, residual=size, iterations=0)

    tiny = torch.finfo(solution.dtype).tiny
    # Half the tolerance leaves room for the recurrence's drift from the true residual.
    goal = settings.tolerance / 2
    steps = 0
    with progress_bar("Solving", progress if system.ranks.rank == 0 else False) as bar:
        precondition = system.neighbourhoods.vecchia()
        direction = torch.zeros_like(solution)
        energy = torch.ones_like(solution[0])
        while steps < settings.max_iterations and system.relative_size(residual) > goal:
            preconditioned = precondition(residual)
            last_energy = energy
            energy = (residual * preconditioned).sum(0)
            direction = preconditioned.addcmul_(direction, energy / last_energy.clamp_min(tiny))
            # A GPU sums in no fixed order, and all shares must be of one vector's product.
            direction = system.ranks.agreed(direction)
            product = system.times(direction)
            length = energy / (direction * product).sum(0).clamp_min(tiny)
            solution.addcmul_(direction, length)
            residual.addcmul_(product, -length)
            steps += 1
            bar.update()
    solution = system.ranks.agreed(solution)
    size = system.relative_size(system.right_sides - system.times(solution))
    return solution, SolveReport(size <= settings.tolerance, size, steps)
