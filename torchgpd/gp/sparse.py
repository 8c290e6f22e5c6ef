"""Kriging of many noisy runs, through the process's values at a few inducing points."""

import copy
import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchgpd.gp import inducing
from torchgpd.gp.collapsed import Regression, Stream, Sums, collapsed_bound
from torchgpd.gp.factor import Criterion
from torchgpd.gp.functionals import Functional, Values, ValuesAndPartials
from torchgpd.gp.observations import GRADIENT_NOISE, VALUE_NOISE, Observations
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
_JITTERS = 4, 4e2, 4e4  # On a diagonal, in roundings. A solve takes the least that works.
_NOISE_RUNS = 2048  # This many new runs give a column's noise to a few per cent.
_LONE_VALUE_NOISE = 1e-2  # Of the spread. One value beside gradients only sets the constant.
_MATRICES_HELD = 12  # Of m × m, at the peak of a step.


@dataclass(frozen=True, eq=False)
class Sparse(Solver):
    """The sparse solver's settings; ``solver="sparse"`` takes these defaults.

    Args:
        inducing: The number of inducing points, or the ``(m, d)`` points themselves; a frame's
            columns are matched by name. By default a fit takes 128, 256 or 512, as the data need.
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
        if self.has_given_points:  # Later models, such as the folds', read them again.
            given = self.inducing.detach() if isinstance(self.inducing, Tensor) else self.inducing
            object.__setattr__(self, "inducing", copy.deepcopy(given))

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
        problem.data.refuse_other_blocks("The sparse solver", ' Use solver="exact".')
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
        if len(new.data.x) <= len(old.data.x):
            return
        _estimate_new_noise(old, new)
        if self.has_given_points:
            return
        process = new.snapshot()
        kept = old.inducing_points
        root = _inducing_root(process, kept)
        newcomers = inducing.some_runs(new.data.x[len(old.data.x) :])
        if len(kept) >= self.first_count:
            usual = _unexplained_shares(process, kept, root, inducing.some_runs(old.data.x))
            is_strange = _unexplained_shares(process, kept, root, newcomers) > usual.max()
            newcomers = newcomers[is_strange]
        newcomers = inducing.with_points_off_plane(newcomers, new.data)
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


@torch.no_grad()
def _estimate_new_noise(old: Problem, new: Problem) -> None:
    """Set the noise of each column that only the new runs observe, from the old model's errors.

    Too low a level would swell σ², and with it every error bar.
    """
    is_new = new.data.observed.any(0) & ~old.data.observed.any(0)
    if not is_new.any():
        return
    posterior = SparsePosterior(old, None, False, Ranks(old.data.x.device, alone=True))
    levels = new.levels
    for column in is_new.nonzero().flatten().tolist():
        group = GRADIENT_NOISE if column else VALUE_NOISE
        if not levels.has(group):
            continue
        runs = new.data.observed[:, column].nonzero().flatten()
        runs = runs[:: math.ceil(len(runs) / _NOISE_RUNS)].to(new.data.x.device)
        rows = ValuesAndPartials(new.data.x[runs], (column - 1,) if column else ())
        means = posterior.project(rows).mean.view(len(runs), -1)[:, -1]
        errors = (new.data.table[runs, column] - means) * levels.spans[column]
        if not column and old.anchor is not None:  # The old means lack a constant.
            if len(errors) == 1:
                errors = old.spread.sqrt() * _LONE_VALUE_NOISE
            else:
                errors = errors - errors.mean()
        ratio = errors.square().mean() / (posterior.sigma2 * _process_variance(old))
        raw = levels.get_parameter(f"raw_{group}")
        raw.view(-1)[max(column - 1, 0)] = ratio.clamp_min(torch.finfo(ratio.dtype).eps).log()


def _process_variance(problem: Problem) -> Tensor | float:
    """The part of σ² that is not profiled."""
    return problem.levels.process_variance if problem.levels.has("process_variance") else 1.0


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


def _regression(sums: Sums, count: int, criterion: Criterion) -> Regression:
    """In float32, the rounding of sums over many precise runs can outweigh the prior."""
    rounding = torch.finfo(sums.gram.dtype).eps
    for jitter in 0, *_JITTERS:
        try:
            return Regression(sums, count, criterion, jitter * rounding)
        except InfeasibleError:
            continue
    raise InfeasibleError(
        f"The sparse solver's sums over the runs cannot be factorised in {sums.gram.dtype}. Use "
        'float64, or for precise runs solver="iterative".'
    )


def _noise_with_nugget(process: Process, problem: Problem) -> Tensor:
    """The nugget takes the place of some estimated noise, and in float32 perhaps of most."""
    dims = problem.data.dims
    rows = ValuesAndPartials(problem.inducing_points, dims)
    columns = [0, *(1 + dim for dim in dims)]
    prior = torch.zeros_like(process.noise)
    prior[columns] = rows.variances(process.kernel).view(-1, rows.width).mean(0)
    noise = process.noise + problem.criterion.nugget * (prior + process.noise)
    return torch.where(process.noise > 0, noise, 0)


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
        process = problem.snapshot()
        self.process = process
        self._noise = _noise_with_nugget(process, problem)
        self.trend = problem.trend
        points = problem.inducing_points.clone()
        self.groups = [Values(points)]
        count = len(points)

        if start is None:
            self._root = _inducing_root(process, points)
            require_same_problem(problem, ranks)
            stream = Stream(problem, process, self._root, ranks)
            with progress_bar("Solving", progress if ranks.rank == 0 else False) as bar:
                sums = stream.sums(stream.tiles(), bar.update)
        else:
            self._root, sums = _unpacked(start, count)
        self.solution = _packed(self._root, sums)

        self._regression = _regression(sums, count, problem.criterion)
        coefficients = self._regression.coefficients
        self.beta = problem.offset + coefficients[count:, 0]
        self.sigma2 = self._regression.sigma2
        self._weights = torch.linalg.solve_triangular(
            self._root.mT, coefficients[:count], upper=True
        )

    @property
    def weights(self) -> Sequence[Tensor]:
        return [self._weights]

    @property
    def noise(self) -> Tensor:
        return self._noise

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
