"""A log posterior as a function of the coordinates ``τ``: what fits and Laplace work on."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from torchgpd.fitting.compiled_likelihood import CompiledLikelihood
from torchgpd.fitting.hessian import general_hessian
from torchgpd.fitting.priors import Priors
from torchgpd.fitting.radial_hessian import radial_hessian, suits_radial_hessian
from torchgpd.fitting.ranges import SearchRanges, SearchSpace, problem_ranges
from torchgpd.gp import Criterion, Factor, Problem, System, log_likelihood
from torchgpd.kernels.hyperparameters import Hyperparameters
from torchgpd.runtime import InfeasibleError, as_array, as_arrays, differentiating, full_precision

BATCH_ENTRIES = 2**21  # Of all the matrices that are factorised in one batch: it caps the memory.
CENTRAL_STEP_POWER = 0.25  # Of the epsilon. Above a cube root, as gradients lose digits too.
DIFFERENCE_STEP = 0.03  # In τ. It is coarse, as a rough Hessian only starts a climb.


@dataclass
class Objective:
    """The log-likelihood plus the log priors, in the ``free`` hyperparameters of a module.

    Attributes:
        system: The covariance and targets at the module's hyperparameters.
        ranges: Where each hyperparameter is likely to lie. It is called when first needed.
        systems: The ``system`` at a batch of ``τ``, if they can be factorised together.
        problem: The module, if it is a problem.
        solver_objective: A function of the problem that replaces the exact log-likelihood. It is
            differentiated by autograd, and raises ``InfeasibleError`` where it is undefined.
    """

    free: Hyperparameters
    system: Callable[[], System]
    criterion: Criterion
    ranges: Callable[[], SearchRanges] = dict
    has_weak_prior: bool = False
    systems: Callable[[Tensor], System] | None = None
    problem: Problem | None = None
    solver_objective: Callable[[Problem], Tensor] | None = None

    @classmethod
    def of(
        cls, problem: Problem, solver_objective: Callable[[Problem], Tensor] | None = None
    ) -> "Objective":
        batched = solver_objective is None and problem.takes_batches
        return cls(
            problem.hyperparameters(),
            problem.system,
            problem.criterion,
            ranges=partial(problem_ranges, problem),
            has_weak_prior=problem.options.prior == "weak",
            systems=partial(_systems, problem) if batched else None,
            problem=problem,
            solver_objective=solver_objective,
        )

    def __getstate__(self) -> dict[str, Any]:
        """The compiled likelihood's buffers are not worth a copy."""
        return {name: value for name, value in vars(self).items() if name != "_compiled"}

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

    @cached_property
    @differentiating
    def _compiled(self) -> CompiledLikelihood | None:
        if self.problem is None or self.solver_objective is not None:
            return None
        return CompiledLikelihood.of(self.problem, self.free)

    @property
    def rows(self) -> int:
        """The number of observations."""
        return self.criterion.basis.shape[-2]

    def __call__(self, tau: Tensor) -> Tensor:
        if self.solver_objective is not None:
            return self.log_prior(tau) + self._solver_objective_at(tau)
        return self.log_prior(tau) + log_likelihood(self._system_at(tau), self.criterion)

    def log_prior(self, tau: Tensor) -> Tensor:
        if not self.has_weak_prior:
            return self.priors.log_density(tau)
        weak = self.space.weak_log_density(tau)
        return weak + self.priors.log_density(tau) if self.priors else weak

    @full_precision
    def _solver_objective_at(self, tau: Tensor) -> Tensor:
        assert self.problem is not None and self.solver_objective is not None
        with self.free.at(tau):
            return self.solver_objective(self.problem)

    @full_precision
    def _system_at(self, tau: Tensor) -> System:
        with self.free.at(tau):
            return self.system()

    def value_and_gradient(self, tau: Tensor) -> tuple[Tensor, Tensor]:
        if not tau.is_cpu or self._compiled is None:
            return _with_gradient(self, tau)
        value, gradient = self.on_host(np.array(tau.tolist()))  # Sooner than by tau.numpy().
        return torch.from_numpy(np.array(value)), torch.from_numpy(gradient)

    def on_host(self, tau: Array) -> tuple[float, Array]:
        """:meth:`value_and_gradient` for the search."""
        if self._compiled is None:
            return self._differentiated(self, tau)
        value, gradient = self._compiled.value_and_gradient(tau)
        if self.priors:
            own, slopes = self._differentiated(self.priors.log_density, tau)
            value += own
            gradient += slopes
        if self.has_weak_prior:
            weak, slopes = self.space.on_host.weak_log_density_and_gradient(tau)
            value += weak
            gradient += slopes
        return value, gradient

    def _differentiated(
        self, function: Callable[[Tensor], Tensor], tau: Array
    ) -> tuple[float, Array]:
        value, gradient = as_arrays(*_with_gradient(function, self.free.like.new_tensor(tau)))
        return float(value), gradient

    def value_and_lazy_gradient(self, tau: Array) -> tuple[float, Callable[[], Array]]:
        """The value, and a function for the gradient, which may never be needed."""
        if self._compiled is None:
            value, gradient = self.on_host(tau)
            return value, lambda: gradient
        return float(self.values_on_host(tau[None])[0]), lambda: self.on_host(tau)[1]

    def rough_hessian(self, tau: Array) -> Array:
        """Good enough to start a climb. Compiled gradients are so cheap that differences win."""
        if self._compiled is None:
            return as_array(self.hessian(self.free.like.new_tensor(tau)))
        has_room = tau + DIFFERENCE_STEP < self.space.on_host.ceiling
        steps = np.where(has_room, DIFFERENCE_STEP, -DIFFERENCE_STEP)
        slopes = np.array([self.on_host(tau + step)[1] for step in np.diag(steps)])
        rows = (slopes - self.on_host(tau)[1]) / steps[:, None]
        return (rows + rows.T) / 2

    @differentiating
    @full_precision
    def hessian(self, tau: Tensor) -> Tensor:
        if not len(tau):
            return tau.new_zeros(0, 0)
        tau = tau.detach().clone().requires_grad_()
        if self.solver_objective is not None:
            hessian = self._hessian_by_differences(tau)
        elif self.problem and suits_radial_hessian(self.problem):
            hessian = radial_hessian(self.problem, self.free, tau)
        else:
            hessian = general_hessian(self._system_at(tau), self.criterion, tau)
        if self.priors:
            hessian += torch.autograd.functional.hessian(self.priors.log_density, tau)
        if self.has_weak_prior:
            hessian.diagonal().sub_(self.space.weak_precision)
        return hessian

    def _hessian_by_differences(self, tau: Tensor) -> Tensor:
        """Of a solver's objective, which need have first derivatives only."""
        sizes = torch.finfo(tau.dtype).eps ** CENTRAL_STEP_POWER * self.space.unit
        slopes = partial(_with_gradient, self._solver_objective_at)
        changes = [slopes(tau + step)[1] - slopes(tau - step)[1] for step in sizes.diag()]
        rows = torch.stack(changes) / (2 * sizes[:, None])
        return (rows + rows.mT) / 2

    @differentiating
    @torch.no_grad()
    @full_precision
    def values(self, taus: Tensor) -> Tensor:
        """The objective at each row of ``taus``; -inf where the model is undefined."""
        if self._compiled and not self.priors:
            return taus.new_tensor(self.values_on_host(as_array(taus)))
        size = BATCH_ENTRIES // self.rows**2 if self.systems else 1
        values = torch.cat([taus.new_zeros(0), *map(self._batch, taus.split(max(1, size)))])
        return values.nan_to_num(-torch.inf, -torch.inf, -torch.inf)

    def values_on_host(self, taus: Array) -> Array:
        """:meth:`values` for the search."""
        if self._compiled is None or self.priors:
            return as_array(self.values(self.free.like.new_tensor(taus)))
        values = np.array(self._compiled.values(taus))
        if self.has_weak_prior:
            values += self.space.on_host.weak_log_densities(taus)
        return np.where(np.isfinite(values), values, -np.inf)

    def _batch(self, taus: Tensor) -> Tensor:
        """A batch with an infeasible row is halved until that row is alone."""
        try:
            if self._compiled and len(taus):
                values = taus.new_tensor(self._compiled.values(as_array(taus)))
            elif len(taus) <= 1 or self.systems is None:
                return torch.cat([taus.new_zeros(0), *(self(tau).view(1) for tau in taus)])
            else:
                values = Factor(self.systems(taus), self.criterion).log_likelihood()
            if self.priors:
                values = values + torch.stack([self.priors.log_density(tau) for tau in taus])
            return values + self.space.weak_log_density(taus) if self.has_weak_prior else values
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
