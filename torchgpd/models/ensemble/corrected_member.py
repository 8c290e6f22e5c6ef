"""The member that builds on cheaper runs: their model times a factor, plus a process."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchgpd.gp import Ability, Contents, Observations
from torchgpd.models.ensemble.global_members import GlobalProcess
from torchgpd.models.ensemble.member import CheaperModel, Member, TrainingSet, at_both
from torchgpd.models.ensemble.processes import fit_by_search
from torchgpd.models.kriging import Kriging
from torchgpd.runtime import cholesky, torch_private, whiten

FIDELITY_FORMAT = 6
_SITE_JITTER = 1e-3  # Of the variance at each site. It keeps the slopes of the shares modest.
_MAX_SITES = 256  # Each prediction reads the cheaper model's covariance with them,
_POINTS_AT_ONCE = 1024  # for this many points at a time, which bounds the memory.


@dataclass
class CorrectedModel(Member):
    """``factor * cheaper + correction``: Le Gratiet's recursive form of co-kriging.

    The correction is fitted to what the cheaper model's mean misses, so the runs of the two need
    not coincide.
    """

    cheaper: CheaperModel
    factor: float
    correction: GlobalProcess

    description = "the model of the cheaper runs, with a correction"
    first_format = FIDELITY_FORMAT

    @classmethod
    def fit(cls, training: TrainingSet) -> Self:
        cheaper = training.final.cheaper
        assert cheaper is not None
        runs = training.subsample
        predicted = cheaper.scaled_means(runs.x, gradient=True).detach()
        factor = _ordinary_factor(runs, predicted)
        model = fit_by_search(_less(runs, factor * predicted), None, 1, training.final.nu)
        factor += _generalised_factor(model, predicted)
        residuals = _less(runs, factor * predicted)
        model = fit_by_search(residuals, None, training.starts, training.final.nu)
        return cls(cheaper, factor, GlobalProcess.plain(model))

    @property
    def is_slow(self) -> bool:
        return self.cheaper.is_slow

    def means(self, x: Tensor, gradient: bool) -> Tensor:
        cheap = self.cheaper.scaled_means(x, gradient)
        return self.factor * cheap + self.correction.means(x, gradient)

    def moments(self, x: Tensor, gradient: bool, noise: bool) -> tuple[Tensor, Tensor]:
        cheap_mean, cheap_variance = self.cheaper.scaled_moments(x, gradient, noise=False)
        settled = torch.cat(
            [self._settled(part).square().sum(-1) for part in x.split(_POINTS_AT_ONCE)]
        )
        of_value = (cheap_variance[:, 0] - settled).clamp_min(0)
        cheap_variance = torch.column_stack([of_value, cheap_variance[:, 1:]])
        mean, variance = self.correction.moments(x, gradient, noise)
        return self.factor * cheap_mean + mean, self.factor**2 * cheap_variance + variance

    def covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        first, second = at_both(self._settled, x1, x2)
        cheap = self.cheaper.scaled_covariance(x1, x2) - first @ second.mT
        return self.factor**2 * cheap + self.correction.covariance(x1, x2)

    def _settled(self, x: Tensor) -> Tensor:
        """``(m, sites)`` factors of the cheaper model's error that the costly runs make known."""
        sites, root = self._sites
        return whiten(root, self.cheaper.scaled_covariance(x, sites))

    @cached_property
    @torch_private.for_keeping()
    def _sites(self) -> tuple[Tensor, Tensor]:
        """Costly runs with a value, and the Cholesky factor of the cheaper model's errors there."""
        runs = self.correction.model.data
        sites = runs.x[~runs.y.isnan()][-_MAX_SITES:]
        covariance = self.cheaper.scaled_covariance(sites, sites)
        variances = covariance.diagonal()
        # Rounding leaves the covariance of a nearly exact model indefinite.
        deficit = -torch.linalg.eigvalsh(covariance)[0].clamp_max(0)
        floor = _SITE_JITTER * variances.max() + torch.finfo(sites.dtype).tiny
        return sites, cholesky(covariance, (floor + 2 * deficit).expand_as(variances))

    def conditioned(self, data: Observations, new: Observations) -> Self:
        return self.on(self.cheaper, data)

    def on(self, cheaper: CheaperModel, data: Observations) -> Self:
        """With the same hyperparameters, on this cheaper model and these costly runs."""
        predicted = cheaper.scaled_means(data.x, gradient=True).detach()
        correction = self.correction.on(_less(data, self.factor * predicted))
        return replace(self, cheaper=cheaper, correction=correction)

    def contents(self) -> Contents:
        description, tensors = self.correction.contents()
        return Contents(description | {"factor": self.factor}, tensors)

    @classmethod
    def restore(
        cls, contents: Contents, data: Observations, cheaper: CheaperModel | None = None
    ) -> Self:
        """The ``cheaper`` model is stored beside it."""
        assert cheaper is not None
        return cls(cheaper, contents.description["factor"], GlobalProcess.restore(contents, data))


def _less(runs: Observations, table: Tensor) -> Observations:
    return replace(runs, table=runs.table - table)


def _ordinary_factor(runs: Observations, predicted: Tensor) -> float:
    """By least squares, over the centred values and the partials in the values' units."""

    def comparable(table: Tensor) -> Tensor:
        table = (table * runs.spans).masked_fill(runs.table.isnan(), torch.nan)
        table[:, 0] -= table[:, 0].nanmean()
        return table.nan_to_num().flatten()

    return _slope(comparable(predicted), comparable(runs.table))


@torch.no_grad()
def _generalised_factor(model: Kriging, predicted: Tensor) -> float:
    """The coefficient that the ``predicted`` table would get as one more term of the trend."""
    factor = model.solved.exact_posterior(Ability.JOINT).factor
    whitened = whiten(factor.root, predicted[model.data.points, model.data.kinds][None])[0]
    return _slope(whitened - factor.q @ (whitened @ factor.q), factor.residual[:, 0])


def _slope(term: Tensor, targets: Tensor) -> float:
    """0 if the term is nothing but rounding beside the targets."""
    size = term.square().sum()
    is_nil = size <= torch.finfo(term.dtype).eps ** 2 * targets.square().sum()
    return 0.0 if is_nil else float(term @ targets / size)
