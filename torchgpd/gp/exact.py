"""The kriging equations, for any linear functionals, and their update by new observations."""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchgpd.gp.functionals import Rows, Sites, covariance_with, with_values
from torchgpd.gp.observations import Observations
from torchgpd.gp.prediction import Mixture
from torchgpd.gp.problem import Problem
from torchgpd.gp.process import Process
from torchgpd.gp.solver import Ability, Posterior, Solver, SolveReport
from torchgpd.runtime import capacity, cholesky, full_precision, inverse, torch_private, whiten

# The matrix, its factor, and the tiles and copies beside them.
_MATRICES = 3


@dataclass(frozen=True)
class Projection:
    """Functionals with posterior covariance ``σ² (prior + U Uᵀ - Σ V Vᵀ)``.

    ``trend`` is ``U``, and ``explained`` holds a ``V`` for the training data and for each update.
    """

    rows: Rows
    mean: Tensor
    trend: Tensor
    explained: tuple[Tensor, ...]


@dataclass(frozen=True)
class _Update:
    """The block that new observations add to the Cholesky factor."""

    sites: Sites
    projection: Projection
    root: Tensor
    residual: Tensor


@dataclass(frozen=True)
class Exact(Solver):
    """The solver that factorises the whole covariance matrix."""

    abilities = frozenset(Ability)

    def require_room(self, data: Observations) -> None:
        rows = sum(len(group.x) * (1 + len(group.dims)) for group in data.groups)
        matrix, room = rows**2 * data.x.element_size(), capacity(data.x.device)
        if _MATRICES * matrix > room:
            need, device = _MATRICES * matrix / 1e9, data.x.device
            raise MemoryError(
                f"An exact model of {len(data):,} observations needs {need:.1f} GB "
                f"({_MATRICES} matrices of {matrix / 1e9:.1f} GB), and {device} has "
                f'{room / 1e9:.1f} GB free. Use solver="iterative", or fewer runs.'
            )

    def solve(
        self, problem: Problem, start: Tensor | None, progress: bool | None, alone: bool
    ) -> Posterior:
        return ExactPosterior(problem, problem.snapshot())


class ExactPosterior:
    """A process given the data, at fixed hyperparameters or at a batch of them."""

    report: SolveReport | None = None
    solution: Any = None

    def __init__(self, problem: Problem, process: Process) -> None:
        self.process, self.trend, self.criterion = process, problem.trend, problem.criterion
        self.data, self.factor = problem.data, problem.factorise(process)
        self.beta = problem.offset + self.factor.beta
        self.squares, self.count = self.factor.squares, self.criterion.count
        self.sigma2, self.cost = self.factor.sigma2, self.factor.residual.numel()
        self.updates: tuple[_Update, ...] = ()

    @full_precision
    def project(self, rows: Rows) -> Projection:
        factor, basis = self.factor, self.trend.rows(rows)
        white = whiten(factor.root, covariance_with(rows, self.process.kernel, self.data.groups))
        mean = (basis @ self.beta.unsqueeze(-1) + white @ factor.residual).squeeze(-1)
        trend = whiten(factor.triangle.mT, basis) - white @ factor.q
        found = Projection(rows, mean, trend, (white,))
        for update in self.updates:
            prior = rows.covariance(self.process.kernel, update.sites)
            white = whiten(update.root, self._covariance(found, update.projection, prior))
            mean = found.mean + (white * update.residual).sum(-1)
            found = Projection(rows, mean, trend, (*found.explained, white))
        return found

    @full_precision
    def _covariance(self, a: Projection, b: Projection, prior: Tensor) -> Tensor:
        total = prior + a.trend @ b.trend.mT
        for left, right in zip(a.explained, b.explained):
            total = total - left @ right.mT
        return total

    @full_precision
    def _joint(self, sites: Sites) -> tuple[Projection, Tensor, Tensor]:
        """The projection, and the posterior covariance and prior variances over σ²."""
        found, prior = self.project(sites), sites.covariance(self.process.kernel, sites)
        return found, self._covariance(found, found, prior), prior.diagonal(0, -2, -1)

    @cached_property
    @torch_private.untraced()
    @torch.inference_mode(False)
    def _weights(self) -> tuple[Tensor, ...]:
        """``R⁻¹`` times the residuals, for each group of the observations."""
        return self.factor.solved()[0].split([group.size for group in self.data.groups], -2)

    @full_precision
    def means(self, rows: Rows) -> Tensor:
        if self.updates:
            return self.project(rows).mean
        total = self.trend.rows(rows) @ self.beta.unsqueeze(-1)
        for group, weights in zip(self.data.groups, self._weights):
            total = total + rows.covariance_times(self.process.kernel, group, weights)
        return total.squeeze(-1)

    @full_precision
    def marginals(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """Each functional's mean and variance."""
        found = self.project(rows)
        variance = rows.variances(self.process.kernel) + found.trend.square().sum(-1)
        for white in found.explained:
            variance = variance - white.square().sum(-1)
        return found.mean, variance.clamp_min(0) * self.sigma2.unsqueeze(-1)

    def joint(self, sites: Sites) -> tuple[Tensor, Tensor]:
        """The mean and covariance. A variance that rounding has made negative is raised."""
        found, covariance, prior = self._joint(sites)
        short = torch.finfo(prior.dtype).eps * prior - covariance.diagonal(0, -2, -1)
        covariance = covariance + short.detach().clamp_min(0).diag_embed()
        return found.mean, covariance * self.sigma2[..., None, None]

    @full_precision
    def leave_one_out(self) -> Mixture:
        """Each point's observations given all other points; NaN where nothing was observed."""
        data = self.data
        a, g = self.factor.solved()
        precision = inverse(self.factor.root)
        # For each point, the rows of its observations; an identity stands in for the missing ones.
        rows = torch.full_like(data.table, -1, dtype=torch.long)
        rows[data.points, data.kinds] = torch.arange(len(data), device=rows.device)
        rows = rows if data.dims else rows[:, :1]
        seen = rows >= 0
        whole = precision[rows.unsqueeze(-1), rows.unsqueeze(-2)]
        blocks = (whole - g[rows] @ g[rows].mT) * (seen.unsqueeze(-1) & seen.unsqueeze(-2))
        root, info = torch.linalg.cholesky_ex(blocks + (~seen).to(a).diag_embed())
        rounding = 1e3 * torch.finfo(a.dtype).eps * whole.diagonal(0, 1, 2) * seen
        needed = (info > 0) | (root.diagonal(0, 1, 2).square() <= rounding).any(1)
        if needed.any():
            row = int(needed.nonzero()[0])
            raise ValueError(f"Row {row} cannot be left out: the others do not settle the trend.")
        residual = torch.cholesky_solve(a[rows] * seen.unsqueeze(-1), root).squeeze(-1)
        covariance, table = torch.cholesky_inverse(root), data.table[:, : rows.shape[1]]
        mean = table - residual
        if data.axes:  # Along the axes that were left out, the prediction is zero.
            every = tuple(range(data.x.shape[1]))
            forward, back = (with_values(m, every) for m in (data.axes.forward, data.axes.backward))
            turned = forward @ table.nan_to_num().unsqueeze(-1) - residual.unsqueeze(-1)
            mean, covariance = (back @ turned).squeeze(-1) + 0 * table, back @ covariance @ back.mT
        variance = (covariance.diagonal(0, 1, 2) * self.sigma2).masked_fill(
            table.isnan(), torch.nan
        )
        return Mixture(mean[None], variance[None], a.new_ones(1), self.criterion.degrees_of_freedom)

    def conditioned(self, sites: Sites, targets: Tensor, noise: Tensor) -> "ExactPosterior":
        """The posterior after more observations, whose ``noise`` is relative to σ².

        It extends the factor, and keeps the graph to ``sites`` and ``targets``. The result is that
        of a model built on all the data, with the trend and σ² estimated again.
        """
        found, covariance, prior = self._joint(sites)
        added = noise + self.criterion.nugget * (prior + noise)
        root = cholesky(covariance, added + covariance.new_zeros(covariance.shape[:-1]))
        residual = whiten(root, (targets - found.mean).unsqueeze(-2))
        new = copy.copy(self)
        new.updates = (*self.updates, _Update(sites, found, root, residual))
        new.squares = self.squares + residual.square().sum((-2, -1))
        new.count = self.count + targets.shape[-1]
        new.sigma2 = self.criterion.variance(new.squares, new.count)
        return new
