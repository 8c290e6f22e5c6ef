"""The solver that factorises the whole covariance matrix, and what only its factor can give."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchgpd.gp.factor import Factor
from torchgpd.gp.functionals import Axes, Functional, SecondPartials, covariance_with, with_values
from torchgpd.gp.noise import noise_in_residuals, nugget_hides_noise
from torchgpd.gp.observations import Observations
from torchgpd.gp.posterior import Ability, Posterior, Projection, Solver
from torchgpd.gp.prediction import Mixture
from torchgpd.gp.problem import Problem
from torchgpd.gp.process import Process
from torchgpd.gp.trends import Trend
from torchgpd.runtime import cholesky, free_memory, full_precision, inverse, torch_private, whiten

# The matrix, its factor, and the tiles and copies beside them.
_MATRICES_HELD = 3
# Asking for so little takes longer than using it.
_NEGLIGIBLE_BYTES = 2**20
# A precision that cancels to within this many roundings of zero is zero.
_ROUNDINGS = 1e3


@dataclass(frozen=True)
class Exact(Solver):
    """The Cholesky solver."""

    abilities = frozenset(Ability)

    def require_room(self, data: Observations) -> None:
        rows = sum(len(group.x) * group.width for group in data.groups)
        matrix_bytes = rows**2 * data.x.element_size()
        needed = _MATRICES_HELD * matrix_bytes
        if needed < _NEGLIGIBLE_BYTES:
            return
        free = free_memory(data.x.device)
        if needed > free:
            raise MemoryError(
                f"An exact model of {len(data):,} observations needs {needed / 1e9:.1f} GB "
                f"({_MATRICES_HELD} matrices of {matrix_bytes / 1e9:.1f} GB), and {data.x.device} "
                f'has {free / 1e9:.1f} GB free. Use solver="iterative", or "sparse" if '
                "the runs are noisy."
            )

    def solve(
        self, problem: Problem, start: Tensor | None, progress: bool | None, alone: bool
    ) -> Posterior:
        return ExactPosterior.of(problem, problem.snapshot())


@dataclass(frozen=True)
class _Update:
    """The block that new observations add to the Cholesky factor."""

    projection: Projection
    root: Tensor
    residual: Tensor


class ExactPosterior(Posterior):
    """The posterior from the ``factor`` of the covariance of the ``groups``.

    ``offset`` holds trend coefficients that were taken out of the targets before it was factorised.
    With the ``data`` that the groups lay out, ``noise`` includes what the nugget hides.
    """

    def __init__(
        self,
        process: Process,
        groups: Sequence[Functional],
        trend: Trend,
        factor: Factor,
        offset: Tensor | float = 0.0,
        data: Observations | None = None,
    ) -> None:
        self._data = data
        self.process = process
        self.groups = groups
        self.trend = trend
        self.factor = factor
        self.criterion = factor.criterion
        self.beta = offset + factor.beta
        self.sigma2 = factor.sigma2
        self.squares = factor.squares
        self.count = self.criterion.count
        self.updates: tuple[_Update, ...] = ()

    @classmethod
    def of(cls, problem: Problem, process: Process) -> "ExactPosterior":
        """Given the problem's data, at the hyperparameters of one of its snapshots."""
        factor = problem.factorise(process)
        return cls(
            process, problem.data.groups, problem.trend, factor, problem.offset, problem.data
        )

    @property
    def weights(self) -> Sequence[Tensor]:
        return self._weights

    @cached_property
    @torch_private.untraced()
    @torch.inference_mode(False)
    def _weights(self) -> Sequence[Tensor]:
        return self.factor.solved()[0].split([group.size for group in self.groups], -2)

    @property
    def noise(self) -> Tensor:
        return self._noise

    @cached_property
    @torch_private.for_keeping()
    def _noise(self) -> Tensor:
        data = self._data
        if data is None or not nugget_hides_noise(data):
            return self.process.noise
        added = self.process.noise_on(data) + self.criterion.nugget * self.factor.diagonal
        residuals = added * self.factor.solved()[0].squeeze(-1)
        errors = residuals.square() / self.factor.sigma2.unsqueeze(-1)
        return noise_in_residuals(self.process.noise, data, added, errors)

    def means(self, rows: Functional) -> Tensor:
        if self.updates:  # The weights are those of the first data alone.
            return self.project(rows).mean
        return super().means(rows)

    def _whitened(self, cross: Tensor) -> Tensor:
        return whiten(self.factor.root, cross)

    @full_precision
    def project(self, rows: Functional) -> Projection:
        factor = self.factor
        kernel = self.process.kernel
        basis = self.trend.rows(rows)
        whitened = self._whitened(covariance_with(rows, kernel, self.groups))
        mean = (basis @ self.beta.unsqueeze(-1) + whitened @ factor.residual).squeeze(-1)
        trend = whiten(factor.triangle.mT, basis) - whitened @ factor.q
        projection = Projection(rows, mean, trend, (whitened,))
        for update in self.updates:
            prior = rows.covariance(kernel, update.projection.rows)
            whitened = whiten(update.root, projection.covariance(update.projection, prior))
            mean = projection.mean + (whitened * update.residual).sum(-1)
            projection = Projection(rows, mean, trend, (*projection.explained, whitened))
        return projection

    def log_likelihood(self) -> Tensor:
        return self.factor.log_likelihood()

    def conditioned(self, rows: Functional, targets: Tensor, noise: Tensor) -> "ExactPosterior":
        """The posterior after more observations, whose ``noise`` is relative to σ².

        It extends the factor, and keeps the graph to ``rows`` and ``targets``. The result is that
        of a model built on all the data, with the trend and σ² estimated again.
        """
        projection, covariance, prior = self._joint(rows)
        added = noise + self.criterion.nugget * (prior + noise)
        root = cholesky(covariance, added + covariance.new_zeros(covariance.shape[:-1]))
        residual = whiten(root, (targets - projection.mean).unsqueeze(-2))
        new = copy.copy(self)
        new.updates = (*self.updates, _Update(projection, root, residual))
        new.squares = self.squares + residual.square().sum((-2, -1))
        new.count = self.count + targets.shape[-1]
        new.sigma2 = self.criterion.variance(new.squares, new.count)
        return new

    @full_precision
    def leave_one_out(self, data: Observations) -> Mixture:
        """Each run's value, partials and Hessian, given the others in the posterior's own ``data``.

        It holds NaN where nothing was observed.
        """
        residual, covariance = _left_out_residuals(self.factor, data)
        table = data.table if data.dims else data.table[:, :1]
        width = table.shape[1]
        originals = data.originals.to(table.device)
        residual = residual[originals]
        covariance = covariance[originals]
        own = covariance[:, :width, :width]
        if data.axes:
            mean, own = _in_the_inputs(data.axes, table, residual[:, :width], own)
        else:
            mean = table - residual[:, :width]
        variance = own.diagonal(0, 1, 2)
        for block, columns in zip(data.blocks, data.block_columns):
            if type(block.functional) is SecondPartials:
                mean = torch.cat([mean, block.targets - residual[:, columns]], 1)
                variance = torch.cat([variance, covariance.diagonal(0, 1, 2)[:, columns]], 1)
        variance = (variance * self.sigma2).masked_fill(mean.isnan(), torch.nan)
        freedom = self.criterion.degrees_of_freedom
        return Mixture(mean[None], variance[None], mean.new_ones(1), freedom)


def _left_out_residuals(factor: Factor, data: Observations) -> tuple[Tensor, Tensor]:
    """For each run's rows ``I``, the residual ``(P_II)⁻¹ a_I`` and its covariance ``(P_II)⁻¹``."""
    a, g = factor.solved()
    columns = len(data.column_scales) if data.has_derivatives else 1
    rows = data.points.new_full((len(data.x), columns), -1)
    rows[data.points, data.kinds] = torch.arange(len(data), device=rows.device)
    observed = rows >= 0

    precision = inverse(factor.root)[rows.unsqueeze(-1), rows.unsqueeze(-2)]
    both_observed = observed.unsqueeze(-1) & observed.unsqueeze(-2)
    blocks = (precision - g[rows] @ g[rows].mT) * both_observed
    # An identity stands in for what was not observed.
    root, failed = torch.linalg.cholesky_ex(blocks + (~observed).to(a).diag_embed())

    rounding = _ROUNDINGS * torch.finfo(a.dtype).eps * precision.diagonal(0, 1, 2) * observed
    indispensable = (failed > 0) | (root.diagonal(0, 1, 2).square() <= rounding).any(1)
    if indispensable.any():
        run = int(indispensable.nonzero()[0])
        raise ValueError(f"Row {run} cannot be left out: the others do not settle the trend.")
    residual = torch.cholesky_solve(a[rows] * observed.unsqueeze(-1), root).squeeze(-1)
    return residual, torch.cholesky_inverse(root)


def _in_the_inputs(
    axes: Axes, table: Tensor, residual: Tensor, covariance: Tensor
) -> tuple[Tensor, Tensor]:
    """The mean and covariance, from residuals along the axes. Along those left out it is zero."""
    every_input = tuple(range(table.shape[1] - 1))
    forward = with_values(axes.forward, every_input)
    backward = with_values(axes.backward, every_input)
    along_axes = forward @ table.nan_to_num().unsqueeze(-1) - residual.unsqueeze(-1)
    mean = (backward @ along_axes).squeeze(-1).masked_fill(table.isnan(), torch.nan)
    return mean, backward @ covariance @ backward.mT
