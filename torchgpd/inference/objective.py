"""A log posterior as a function of the coordinates ``τ``: what fits and Laplace work on."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from torchgpd.backend import InfeasibleError, differentiating, full_precision
from torchgpd.inference.hessian import likelihood_hessian
from torchgpd.inference.priors import Priors
from torchgpd.inference.ranges import SearchRanges, problem_ranges
from torchgpd.inference.space import SearchSpace
from torchgpd.kernels.hyperparameters import Hyperparameters
from torchgpd.process import Criterion, Factor, Problem, System, log_likelihood

# The entries of all the covariance matrices that are factorised in one batch.
BATCH_ENTRIES = 2**21


@dataclass
class Objective:
    """``system`` reads the module's hyperparameters; ``systems`` does so for a batch of ``τ``."""

    free: Hyperparameters
    system: Callable[[], System]
    criterion: Criterion
    ranges: Callable[[], SearchRanges] = dict
    weak: bool = False
    systems: Callable[[Tensor], System] | None = None

    @classmethod
    def of(cls, problem: Problem) -> "Objective":
        return cls(
            problem.hyperparameters(),
            problem.system,
            problem.criterion,
            ranges=partial(problem_ranges, problem),
            weak=problem.options.prior == "weak",
            systems=partial(_systems, problem) if problem.takes_batches else None,
        )

    def current(self) -> Tensor:
        """The module's hyperparameters as they are, within their constraints and priors."""
        return self.free.get().clamp(self.space.floor, self.space.ceiling)

    @cached_property
    def priors(self) -> Priors:
        return Priors(self.free)

    @cached_property
    @differentiating
    def space(self) -> SearchSpace:
        return SearchSpace(self.free, self.ranges())

    @property
    def rows(self) -> int:
        return self.criterion.basis.shape[-2]

    def log_prior(self, tau: Tensor) -> Tensor:
        own = self.priors.log_density(tau)
        return own + self.space.weak_log_density(tau) if self.weak else own

    @full_precision
    def _system_at(self, tau: Tensor) -> System:
        with self.free.at(tau):
            return self.system()

    def __call__(self, tau: Tensor) -> Tensor:
        return self.log_prior(tau) + log_likelihood(self._system_at(tau), self.criterion)

    @differentiating
    @full_precision
    def value_and_gradient(self, tau: Tensor) -> tuple[Tensor, Tensor]:
        tau = tau.detach().clone().requires_grad_()
        value = self(tau)
        if not value.requires_grad:
            return value, torch.zeros_like(tau)
        return value.detach(), torch.autograd.grad(value, tau, materialize_grads=True)[0]

    @differentiating
    @full_precision
    def hessian(self, tau: Tensor) -> Tensor:
        if not len(tau):
            return tau.new_zeros(0, 0)
        tau = tau.detach().clone().requires_grad_()
        hessian = likelihood_hessian(self._system_at(tau), self.criterion, tau)
        if self.priors:
            hessian += torch.autograd.functional.hessian(self.priors.log_density, tau)
        if self.weak:
            hessian.diagonal().sub_(~self.space.has_prior / self.space.width.square())
        return hessian

    @differentiating
    @torch.no_grad()
    @full_precision
    def values(self, taus: Tensor) -> Tensor:
        """The objective at each row of ``taus``; -inf where the model is undefined."""
        size = max(1, BATCH_ENTRIES // self.rows**2) if self.systems else 1
        values = torch.cat([taus.new_zeros(0), *map(self._batch, taus.split(size))])
        return values.nan_to_num(-torch.inf, -torch.inf, -torch.inf)

    def _batch(self, taus: Tensor) -> Tensor:
        try:
            if len(taus) <= 1 or self.systems is None:
                return torch.cat([taus.new_zeros(0), *(self(tau).view(1) for tau in taus)])
            values = Factor(self.systems(taus), self.criterion).log_likelihood()
            if self.priors:
                values = values + torch.stack([self.priors.log_density(tau) for tau in taus])
            return values + self.space.weak_log_density(taus) if self.weak else values
        except InfeasibleError:
            if len(taus) == 1:
                return taus.new_full((1,), -torch.inf)
            return torch.cat([self._batch(half) for half in taus.chunk(2)])


def _systems(problem: Problem, taus: Tensor) -> System:
    return problem.system(problem.snapshot(taus))
