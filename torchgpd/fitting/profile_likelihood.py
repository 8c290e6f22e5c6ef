"""The DACE profile likelihood, and its restricted form."""

import threading
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar, cast
from weakref import WeakKeyDictionary

import gpytorch
import torch
from gpytorch.priors import Prior
from torch import Tensor, nn

from torchgpd.fitting.objective import Objective
from torchgpd.gp import (
    Basis,
    Criterion,
    ExactPosterior,
    Observations,
    Options,
    Problem,
    log_likelihood,
)
from torchgpd.gp.anchored import anchored
from torchgpd.kernels import MappedKernel
from torchgpd.kernels.backends import compiled
from torchgpd.runtime import as_tensor, differentiating, torch_private

Method = TypeVar("Method", bound=Callable[..., Any])
_LOCKS: WeakKeyDictionary[gpytorch.kernels.Kernel, Any] = WeakKeyDictionary()


def _lock_of(problem: Problem) -> Any:
    kernel = torch_private.registries(problem)[2]["kernel"]  # As an attribute, it is slow to find.
    return _LOCKS.get(kernel) or _LOCKS.setdefault(kernel, threading.RLock())


def _one_thread_at_a_time(method: Method) -> Method:
    """A step lends the kernel other values, which no other thread may see."""

    @wraps(method)
    def locked(self: Problem, *arguments: Any, **keywords: Any) -> Any:
        if torch.compiler.is_compiling():
            return method(self, *arguments, **keywords)
        with _lock_of(self):
            return method(self, *arguments, **keywords)

    return cast(Method, locked)


class ProfileLikelihood(Problem):
    """The log-likelihood of values ``y`` and partials ``dy``, with the trend and σ² profiled out.

    Calling it gives the total, plus the log densities of any priors, and is differentiable in the
    kernel's parameters. :meth:`gradient` and :meth:`hessian` are in the logarithm of each free
    positive hyperparameter, in the order of :attr:`names`.

    Args:
        X, y, dy: ``(n, d)``, ``(n,)`` and ``(n, d)``. NaN is "not observed".
        restricted: Integrate the trend and σ² out (REML) instead of maximising over them.
        nugget: Relative to the diagonal; by default the least that is safe.
        noise: ``"estimate"`` adds one noise level for values and one for partials.
        y_var: Known noise variances, in place of the estimate; likewise ``dy_var``. σ² then cannot
            be profiled, and joins the hyperparameters as ``process_variance``.
        variance: σ², if it is known.
        prior: ``"weak"`` puts a wide prior on each hyperparameter that has none of its own.

    >>> X = torch.rand(8, 2)
    >>> likelihood = ProfileLikelihood(RBFKernel(ard_num_dims=2), X, X.sum(1).sin())
    >>> likelihood.names, likelihood.hessian().shape
    (['lengthscale[0]', 'lengthscale[1]'], torch.Size([2, 2]))
    """

    @differentiating
    def __init__(
        self,
        kernel: gpytorch.kernels.Kernel,
        X: Any,
        y: Any,
        dy: Any = None,
        trend: str | Basis = "constant",
        restricted: bool = False,
        nugget: float | None = None,
        *,
        noise: str = "none",
        y_var: Any = None,
        dy_var: Any = None,
        variance: float | None = None,
        prior: str | None = None,
    ) -> None:
        options = Options(trend, bool(restricted), nugget, noise, variance, prior)
        data = Observations.of(X, y, dy, y_var, dy_var)
        super().__init__(kernel, data, options)
        self._objective = CachedObjective()

    @_one_thread_at_a_time
    def forward(self) -> Tensor:
        objective = Objective.of(self)
        total = log_likelihood(self.system(), self.criterion)
        if objective.has_weak_prior or objective.priors:
            total = total + objective.log_prior(objective.free.get(differentiable=True))
        return total

    def value_and_gradient(self, tau: Any) -> tuple[Tensor, Tensor]:
        """What a call and :meth:`gradient` would give at the ``(p,)`` coordinates ``tau``.

        It changes no hyperparameter and builds no graph. A fit takes the same step. Threads that
        share the kernel take turns. A weak prior is centred by a feature map as that stands.
        """
        x = self.data.x
        if not (isinstance(tau, Tensor) and tau.dtype is x.dtype and tau.is_cpu and x.is_cpu):
            tau = as_tensor("tau", tau, like=x)
        with _lock_of(self):
            objective = self._objective.current(self)
            names = objective.free.names
            if tau.shape != (len(names),):
                need = f"({len(names)},), an entry for each of {names}"
                raise ValueError(f"tau must have shape {need}; got {tuple(tau.shape)}.")
            return objective.value_and_gradient(tau)

    @_one_thread_at_a_time
    def gradient(self) -> Tensor:
        """``(p,)``, at the current hyperparameters."""
        objective = Objective.of(self)
        return objective.value_and_gradient(objective.free.get())[1]

    @_one_thread_at_a_time
    def hessian(self) -> Tensor:
        """``(p, p)``, at the current hyperparameters."""
        objective = Objective.of(self)
        return objective.hessian(objective.free.get())

    @property
    def names(self) -> list[str]:
        return self.hyperparameters().names

    @property
    def form(self) -> Criterion:
        """Another name for ``criterion``."""
        return self.criterion

    @property
    def nugget(self) -> float:
        return self.criterion.nugget

    @property
    @_one_thread_at_a_time
    def beta(self) -> Tensor:
        """The trend's coefficients, in the user's units."""
        posterior = anchored(self, ExactPosterior.of(self, self.snapshot()))
        return posterior.trend.coefficients(posterior.beta)

    @property
    @torch.no_grad()
    @_one_thread_at_a_time
    def sigma2(self) -> Tensor:
        """The process variance, which multiplies the kernel."""
        return self.factorise().sigma2 if self.criterion.profiled else self.levels.process_variance


class CachedObjective:
    """An objective that is set up once, while its problem stays the same. A copy starts empty."""

    def __init__(self) -> None:
        self._cached: tuple[list[Any], Objective] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return CachedObjective, ()

    def current(self, problem: Problem) -> Objective:
        state = _add_state(problem, [id(problem.data), compiled.is_switched_off()])
        if self._cached is None or self._cached[0] != state:
            self._cached = state, Objective.of(problem)
        return self._cached[1]


@cache  # Asking an abstract class takes a fair part of a small step.
def _is_prior(kind: type) -> bool:
    return issubclass(kind, Prior)


def _add_state(module: nn.Module, state: list[Any]) -> list[Any]:
    """Adds all that the objective depends on. Most free parameters' values are not among it."""
    parameters, buffers, children = torch_private.registries(module)
    state += module, vars(module).get("nu"), vars(module).get("classes")
    for raw in parameters.values():
        state.append(id(raw) if raw is None or raw.requires_grad else raw.tolist())
    if isinstance(module, MappedKernel):  # The weak prior is centred on the features' extent.
        feature_map = module.feature_map
        state.append(feature_map)
        if isinstance(feature_map, nn.Module):
            state += (raw.tolist() for raw in feature_map.parameters())
    for buffer in buffers.values():
        state.append(buffer if buffer is None else buffer.tolist())
    for child in children.values():
        if child is not None:
            _add_state(child, state)
            kind: type = type(child)
            if _is_prior(kind):  # What it is a prior on can change without it.
                state += (closure for _, _, _, closure, _ in gpytorch.Module.named_priors(module))
    return state
