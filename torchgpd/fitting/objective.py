"""A log posterior as a function of the coordinates ``τ``: what fits and Laplace work on."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgpd.fitting import radial_hessian
from torchgpd.fitting.hessian import likelihood_hessian
from torchgpd.fitting.lean import LeanLikelihood
from torchgpd.fitting.priors import Priors
from torchgpd.fitting.ranges import SearchRanges, problem_ranges
from torchgpd.fitting.space import SearchSpace
from torchgpd.gp import Criterion, Factor, Problem, System, log_likelihood
from torchgpd.kernels.hyperparameters import Hyperparameters
from torchgpd.runtime import InfeasibleError, as_array, differentiating, full_precision

# The entries of all the covariance matrices that are factorised in one batch.
BATCH_ENTRIES = 2**21
_DIFFERENCE = 0.03


@dataclass
class Objective:
    """``system`` reads the module's hyperparameters; ``systems`` does so for a batch of ``τ``."""

    free: Hyperparameters
    system: Callable[[], System]
    criterion: Criterion
    ranges: Callable[[], SearchRanges] = dict
    weak: bool = False
    systems: Callable[[Tensor], System] | None = None
    problem: Problem | None = None

    @classmethod
    def of(cls, problem: Problem) -> "Objective":
        return cls(
            problem.hyperparameters(),
            problem.system,
            problem.criterion,
            ranges=partial(problem_ranges, problem),
            weak=problem.options.prior == "weak",
            systems=partial(_systems, problem) if problem.takes_batches else None,
            problem=problem,
        )

    def __getstate__(self) -> dict[str, Any]:
        """The lean step's buffers are not worth a copy."""
        return {name: value for name, value in vars(self).items() if name != "_lean"}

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

    @cached_property
    @differentiating
    def _lean(self) -> LeanLikelihood | None:
        return self.problem and LeanLikelihood.of(self.problem, self.free)

    def value_and_gradient(self, tau: Tensor) -> tuple[Tensor, Tensor]:
        if self._lean is None:
            return _with_gradient(self, tau)
        value, gradient = self.on_host((tau.detach() if tau.requires_grad else tau).numpy().copy())
        return torch.from_numpy(np.array(value)), torch.from_numpy(gradient)

    def on_host(self, tau: np.ndarray) -> tuple[float, np.ndarray]:
        """:meth:`value_and_gradient` for SciPy."""
        if self._lean is None:
            total, slopes = _with_gradient(self, self.free.like.new_tensor(tau))
            return float(total), as_array(slopes)
        value, gradient = self._lean.value_and_gradient(tau)
        if self.priors:
            own, slopes = _with_gradient(self.priors.log_density, torch.from_numpy(tau))
            value, gradient = value + float(own), gradient + as_array(slopes)
        if self.weak:
            weak, pull = self.space.weak_on_host(tau)
            value, gradient = value + weak, gradient + pull
        return value, gradient

    def lazily(self, tau: np.ndarray) -> tuple[float, Callable[[], np.ndarray]]:
        """The value, and a function for the gradient, which may never be needed."""
        if self._lean is None:
            value, gradient = self.on_host(tau)
            return value, lambda: gradient
        return float(self._batch(torch.from_numpy(tau)[None])), lambda: self.on_host(tau)[1]

    def rough_hessian(self, tau: Tensor) -> Tensor:
        """Good enough to guide a climb. Lean steps are so cheap that their differences win."""
        if self._lean is None:
            return self.hessian(tau)
        at = as_array(tau)
        steps = np.where(at + _DIFFERENCE < as_array(self.space.ceiling), _DIFFERENCE, -_DIFFERENCE)
        slopes = np.array([self.on_host(at + step)[1] for step in np.diag(steps)])
        rows = (slopes - self.on_host(at)[1]) / steps[:, None]
        return torch.from_numpy(rows + rows.T) / 2

    @differentiating
    @full_precision
    def hessian(self, tau: Tensor) -> Tensor:
        if not len(tau):
            return tau.new_zeros(0, 0)
        tau = tau.detach().clone().requires_grad_()
        if self.problem and radial_hessian.suits(self.problem):
            hessian = radial_hessian.radial_hessian(self.problem, self.free, tau)
        else:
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
        size = max(1, len(taus)) if self._lean else size
        values = torch.cat([taus.new_zeros(0), *map(self._batch, taus.split(size))])
        return values.nan_to_num(-torch.inf, -torch.inf, -torch.inf)

    def _batch(self, taus: Tensor) -> Tensor:
        try:
            if self._lean and len(taus):
                values = taus.new_tensor(self._lean.values(as_array(taus)))
            elif len(taus) <= 1 or self.systems is None:
                return torch.cat([taus.new_zeros(0), *(self(tau).view(1) for tau in taus)])
            else:
                values = Factor(self.systems(taus), self.criterion).log_likelihood()
            if self.priors:
                values = values + torch.stack([self.priors.log_density(tau) for tau in taus])
            return values + self.space.weak_log_density(taus) if self.weak else values
        except InfeasibleError:
            if len(taus) == 1:
                return taus.new_full((1,), -torch.inf)
            return torch.cat([self._batch(half) for half in taus.chunk(2)])


@differentiating
@full_precision
def _with_gradient(function: Callable[[Tensor], Tensor], tau: Tensor) -> tuple[Tensor, Tensor]:
    tau = tau.detach().clone().requires_grad_()
    value = function(tau)
    if not value.requires_grad:
        return value, torch.zeros_like(tau)
    return value.detach(), torch.autograd.grad(value, tau, materialize_grads=True)[0]


def _systems(problem: Problem, taus: Tensor) -> System:
    return problem.system(problem.snapshot(taus))
