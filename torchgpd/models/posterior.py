"""The kriging equations, for any linear functionals, and their update by new observations."""

import copy
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgpd.functions.triangular import cholesky, whiten
from torchgpd.likelihoods.factor import Factor
from torchgpd.likelihoods.process import Process
from torchgpd.likelihoods.profile import ProfileLikelihood
from torchgpd.likelihoods.sites import Rows, Sites, covariance_with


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


class Posterior:
    """A process given the data, at fixed hyperparameters or at a batch of them."""

    def __init__(self, likelihood: ProfileLikelihood, process: Process) -> None:
        self.process, self.trend, self.form = process, likelihood.trend, likelihood.form
        self.groups = likelihood.data.groups
        with torch.no_grad():
            self.factor = Factor(likelihood._system(process), self.form)
        self.beta = likelihood.offset + self.factor.beta
        self.squares, self.count = self.factor.squares, self.form.count
        self.updates: tuple[_Update, ...] = ()

    @property
    def sigma2(self) -> Tensor:
        if not self.form.profiled:
            return torch.ones_like(self.squares)
        return (self.squares / self.count).clamp_min(self.form.floor)

    @property
    def cost(self) -> int:
        """About how many numbers it takes to predict one row."""
        return self.factor.residual.numel()

    def project(self, rows: Rows) -> Projection:
        factor, basis = self.factor, self.trend.rows(rows)
        white = whiten(factor.root, covariance_with(rows, self.process.kernel, self.groups))
        mean = (basis @ self.beta.unsqueeze(-1) + white @ factor.residual).squeeze(-1)
        trend = whiten(factor.triangle.mT, basis) - white @ factor.q
        found = Projection(rows, mean, trend, (white,))
        for update in self.updates:
            prior = rows.covariance(self.process.kernel, update.sites)
            white = whiten(update.root, self._covariance(found, update.projection, prior))
            mean = found.mean + (white * update.residual).sum(-1)
            found = Projection(rows, mean, trend, (*found.explained, white))
        return found

    def _covariance(self, a: Projection, b: Projection, prior: Tensor) -> Tensor:
        total = prior + a.trend @ b.trend.mT
        for left, right in zip(a.explained, b.explained):
            total = total - left @ right.mT
        return total

    def _joint(self, sites: Sites) -> tuple[Projection, Tensor, Tensor]:
        """The projection, and the posterior covariance and prior variances over σ²."""
        found, prior = self.project(sites), sites.covariance(self.process.kernel, sites)
        return found, self._covariance(found, found, prior), prior.diagonal(0, -2, -1)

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

    def conditioned(self, sites: Sites, targets: Tensor, noise: Tensor) -> "Posterior":
        """The posterior after more observations, whose ``noise`` is relative to σ².

        It extends the factor, and keeps the graph to ``sites`` and ``targets``. The result is that
        of a model built on all the data, with the trend and σ² estimated again.
        """
        found, covariance, prior = self._joint(sites)
        added = noise + self.form.nugget * (prior + noise)
        root = cholesky(covariance, added + covariance.new_zeros(covariance.shape[:-1]))
        residual = whiten(root, (targets - found.mean).unsqueeze(-2))
        new = copy.copy(self)
        new.updates = (*self.updates, _Update(sites, found, root, residual))
        new.squares = self.squares + residual.square().sum((-2, -1))
        new.count = self.count + targets.shape[-1]
        return new
