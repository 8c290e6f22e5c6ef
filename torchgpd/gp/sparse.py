"""Kriging of many noisy runs, through the process's values at a few inducing points."""

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchgpd.gp import inducing
from torchgpd.gp.collapsed import Regression, Stream, Sums, collapsed_bound
from torchgpd.gp.functionals import Functional, Values
from torchgpd.gp.observations import Observations
from torchgpd.gp.posterior import Ability, Posterior, Projection, Solver
from torchgpd.gp.problem import Problem
from torchgpd.gp.process import Process
from torchgpd.runtime import (
    InfeasibleError,
    Ranks,
    as_tensor,
    cholesky,
    free_memory,
    full_precision,
    progress_bar,
    refuse,
    whiten,
)

FIRST_COUNT = 128  # Unless it is given, a fit doubles the number of inducing points from this,
MAX_COUNT = 512  # up to this, as the time goes with its square.
_NUGGET_ROWS = 1024  # No matrix grows with the runs, so the nugget stops growing at this size.
_JITTERS = 4, 4e2, 4e4  # On K(Z, Z), in roundings. A solve takes the least that works.
_MATRICES_HELD = 12  # Of m × m, at the peak of a step.


@dataclass(frozen=True, eq=False)
class Sparse(Solver):
    """The sparse solver's settings; ``solver="sparse"`` takes these defaults.

    Args:
        inducing: The number of inducing points, or the ``(m, d)`` points themselves. By default a
            fit takes 128, 256 or 512, as the data need.
        fit_rows: The hyperparameters are fitted on a random subset of this many observations.
            Predictions use all of them.

    >>> X = torch.rand(2000, 1)
    >>> y = (6 * X[:, 0]).sin() + 0.3 * torch.randn(2000)
    >>> model = Kriging(X, y, solver=Sparse(inducing=20)).fit()
    >>> model.inducing_points.shape, round(float(model.noise_variance[0].sqrt()), 1)
    (torch.Size([20, 1]), 0.3)
    """

    inducing: Any = None
    fit_rows: int = 100_000

    abilities = frozenset({Ability.JOINT, Ability.LIKELIHOOD})

    def __post_init__(self) -> None:
        counts = {"fit_rows": self.fit_rows}
        if self.inducing is not None and not self.has_given_points:
            counts["inducing"] = self.inducing
        for name, count in counts.items():
            if not isinstance(count, numbers.Integral) or isinstance(count, bool) or count < 1:
                raise ValueError(f"{name} must be a whole number from 1 up, not {count!r}.")

    @property
    def has_given_points(self) -> bool:
        is_array = len(getattr(self.inducing, "shape", ())) > 0
        return is_array or isinstance(self.inducing, list | tuple)

    @property
    def first_count(self) -> int:
        if self.has_given_points:
            return len(self.inducing)
        return FIRST_COUNT if self.inducing is None else int(self.inducing)

    def require_room(self, data: Observations) -> None:
        count = self.first_count if self.has_given_points else min(self.first_count, 2 * len(data))
        needed = _MATRICES_HELD * count**2 * data.x.element_size()
        if needed > (free := free_memory(data.x.device)):
            raise MemoryError(
                f"{count:,} inducing points need {needed / 1e9:.1f} GB, and {data.x.device} has "
                f"{free / 1e9:.1f} GB free. Use fewer."
            )

    def prepare(self, problem: Problem) -> None:
        _require_noise(problem)
        problem.levels.split_by_column()
        problem.limit_nugget(max(_NUGGET_ROWS, self.first_count))
        problem.register_buffer("inducing_points", problem.data.x[:0])
        if self.has_given_points:
            problem.inducing_points = _checked(self.inducing, problem.data.x)
        else:
            place_points(problem, self.first_count)

    def carry_over(self, old: Problem, new: Problem) -> None:
        """The old points stay. New runs that those explain less than any old run join them."""
        new.inducing_points = old.inducing_points
        if self.has_given_points or len(new.data.x) <= len(old.data.x):
            return
        added = torch.arange(len(old.data.x), len(new.data.x), device=new.data.x.device)
        process = new.snapshot()
        kept = old.inducing_points
        root = _inducing_root(process, kept)
        newcomers = inducing.candidates(new.data.subset(added), 1)
        if len(kept) >= self.first_count:
            usual = _unexplained_shares(process, kept, root, inducing.candidates(old.data, 1))
            is_strange = _unexplained_shares(process, kept, root, newcomers) > usual.max()
            newcomers = newcomers[is_strange]
        count = len(kept) + max(self.first_count - len(kept), len(kept) // 2)
        new.inducing_points = inducing.choose(process.kernel, newcomers, count, kept)

    def solve(
        self, problem: Problem, start: Tensor | None, progress: bool | None, alone: bool
    ) -> Posterior:
        return SparsePosterior(problem, start, progress, Ranks(problem.data.x.device, alone))

    def objective(self) -> Callable[[Problem], Tensor]:
        return collapsed_bound

    def subset(self, likelihood: Problem) -> Problem:
        return likelihood.on_sample(self.fit_rows)


def place_points(problem: Problem, count: int, kept: Tensor | None = None) -> None:
    """Give the problem inducing points that suit its current hyperparameters."""
    points = inducing.candidates(problem.data, count)
    if kept is not None:
        points = points[(points.unsqueeze(1) != kept).any(-1).all(-1)]
    problem.inducing_points = inducing.choose(problem.snapshot().kernel, points, count, kept)


def _require_noise(problem: Problem) -> None:
    for block, observed in zip(problem.data.blocks, problem.data.observed_by_block):
        if problem.levels.has(block.noise_group) or not observed.any():
            continue
        if block.known_noise is None:
            raise ValueError(
                'The sparse solver needs noise, so it cannot go with noise="none". Leave that '
                'out, or interpolate with solver="iterative".'
            )
        if (block.known_noise.cpu()[observed] == 0).any():
            raise ValueError(
                "The sparse solver needs noise in every observation, but a given variance is 0. "
                'Make it positive, or use solver="iterative".'
            )


def _checked(given: Any, x: Tensor) -> Tensor:
    points = as_tensor("inducing", given, x).detach().clone()
    if points.ndim == 1 and x.shape[1] == 1:
        points = points.unsqueeze(1)
    if points.ndim != 2 or points.shape[1] != x.shape[1] or not len(points):
        raise ValueError(f"inducing must have shape (m, {x.shape[1]}); got {tuple(points.shape)}.")
    refuse("inducing", ~points.isfinite(), "NaN or infinite")
    return points


def _inducing_root(process: Process, points: Tensor) -> Tensor:
    matrix = process.kernel.matrix(points, points)
    rounding = torch.finfo(matrix.dtype).eps * matrix.diagonal()
    for jitter in _JITTERS[:-1]:
        try:
            return cholesky(matrix, jitter * rounding)
        except InfeasibleError:
            continue
    return cholesky(matrix, _JITTERS[-1] * rounding)


@torch.no_grad()
@full_precision
def _unexplained_shares(process: Process, points: Tensor, root: Tensor, x: Tensor) -> Tensor:
    features = whiten(root, process.kernel.matrix(x, points))
    return 1 - features.square().sum(1) / process.kernel.diagonal(x, x)


class SparsePosterior(Posterior):
    """The variational posterior at which the collapsed bound is reached.

    Its ``solution`` is the sums over the runs, as one vector.
    """

    solution: Tensor

    @torch.no_grad()
    @full_precision
    def __init__(
        self, problem: Problem, start: Tensor | None, progress: bool | None, ranks: Ranks
    ) -> None:
        self.process = problem.snapshot()
        self.trend = problem.trend
        points = problem.inducing_points.clone()
        self.groups = [Values(points)]
        count = len(points)

        if start is None:
            self._root = _inducing_root(self.process, points)
            require_same_problem(problem, ranks)
            stream = Stream(problem, self.process, self._root, ranks)
            with progress_bar("Solving", progress if ranks.rank == 0 else False) as bar:
                sums = stream.sums(stream.tiles(), bar.update)
        else:
            self._root, sums = _unpacked(start, count)
        self.solution = _packed(self._root, sums)

        self._regression = Regression(sums, count, problem.criterion)
        coefficients = self._regression.coefficients
        self.beta = problem.offset + coefficients[count:, 0]
        self.sigma2 = self._regression.sigma2
        self._weights = torch.linalg.solve_triangular(
            self._root.mT, coefficients[:count], upper=True
        )

    @property
    def weights(self) -> Sequence[Tensor]:
        return [self._weights]

    def log_likelihood(self) -> Tensor:
        return self._regression.bound

    @full_precision
    def project(self, rows: Functional) -> Projection:
        features = whiten(self._root, rows.covariance(self.process.kernel, self.groups[0]))
        basis = self.trend.rows(rows)
        coefficients = self._regression.coefficients[: len(self._root), 0]
        mean = basis @ self.beta + features @ coefficients
        uncertain = whiten(self._regression.root, torch.cat([features, basis], -1))
        return Projection(rows, mean, uncertain, (features,))


def require_same_problem(problem: Problem, ranks: Ranks) -> None:
    """Raise unless every rank has these runs and this kernel."""
    if ranks.count > 1:
        parts = problem.data.x, problem.residuals, problem.snapshot().kernel.theta
        checksums = torch.stack([part.abs().sum() for part in parts])
        ranks.require_equal(checksums, "data or hyperparameters")


def _packed(root: Tensor, sums: Sums) -> Tensor:
    parts = sums.log_noise, sums.unexplained, root, sums.gram
    return torch.cat([part.flatten() for part in parts])


def _unpacked(solution: Tensor, count: int) -> tuple[Tensor, Sums]:
    log_noise, unexplained = solution[:2]
    root, gram = solution[2:].tensor_split([count**2])
    size = math.isqrt(len(gram))
    return root.view(count, count), Sums(gram.view(size, size), log_noise, unexplained)
