"""The DACE profile likelihood, and its restricted form."""

import threading
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast
from weakref import WeakKeyDictionary

import gpytorch
import torch
from torch import Tensor

from torchgpd.fitting.kept import KeptObjective
from torchgpd.fitting.objective import Objective
from torchgpd.gp import (
    Basis,
    Criterion,
    Observations,
    Options,
    Problem,
    log_likelihood,
)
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
        self._kept = KeptObjective()

    @_one_thread_at_a_time
    def forward(self) -> Tensor:
        objective = Objective.of(self)
        total = log_likelihood(self.system(), self.criterion)
        if objective.weak or objective.priors:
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
            objective = self._kept.current(self)
            if tau.shape != (len(names := objective.free.names),):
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
        return self.trend.coefficients(self.offset + self.factorise().beta)

    @property
    @torch.no_grad()
    @_one_thread_at_a_time
    def sigma2(self) -> Tensor:
        """The process variance, which multiplies the kernel."""
        return self.factorise().sigma2 if self.criterion.profiled else self.levels.process_variance
