"""Closed-form objectives for a user's own ``ExactGP``, and Laplace uncertainty on its fit."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import DiagLinearOperator, LinearOperator, SumLinearOperator
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from torchgpd.functions.columns import Columns
from torchgpd.functions.runtime import InfeasibleError, has_values
from torchgpd.functions.triangular import safe_nugget
from torchgpd.kernels import tree
from torchgpd.kernels.hyperparameters import Hyperparameters
from torchgpd.likelihoods.approximation import Laplace
from torchgpd.likelihoods.factor import Factor, Form, System, log_likelihood
from torchgpd.likelihoods.objective import Objective
from torchgpd.likelihoods.observations import refuse
from torchgpd.likelihoods.optimise import climb
from torchgpd.likelihoods.profile import ProfileLikelihood
from torchgpd.likelihoods.sites import Sites
from torchgpd.likelihoods.trend import Basis, Trend, least_squares, make_trend


class ExactMarginalLogLikelihood(gpytorch.mlls.ExactMarginalLogLikelihood):
    """GPyTorch's objective with a closed-form backward pass.

    It is exact at any size, whatever GPyTorch's settings. A NaN target is not observed.
    """

    def forward(
        self, function_dist: MultivariateNormal, target: Tensor, *params: Any, **kwargs: Any
    ) -> Tensor:
        system = self._system(function_dist, target, *params, **kwargs)
        total = _total(system, self._form(function_dist, system))
        return self._add_other_terms(total, params) / function_dist.event_shape.numel()

    def _system(
        self, prior: MultivariateNormal, target: Tensor, *args: Any, **kwargs: Any
    ) -> System:
        if not isinstance(prior, MultivariateNormal):
            raise TypeError(
                f"The model must give a MultivariateNormal, not {type(prior).__name__}."
            )
        if target.shape[-len(prior.event_shape) :] != prior.event_shape:
            raise ValueError(
                f"The targets have shape {tuple(target.shape)}, "
                f"but the model gives {tuple(prior.event_shape)}."
            )
        refuse("target", target.isinf(), "infinite; use NaN for what was not observed")
        marginal = self.likelihood(prior, *args, **kwargs)
        if isinstance(marginal, MultitaskMultivariateNormal):
            target = (target if marginal._interleaved else target.mT).flatten(-2)
        return System(*_split_diagonal(marginal.lazy_covariance_matrix), target - marginal.loc)

    def _form(self, prior: MultivariateNormal, system: System) -> Form:
        return Form(system.targets.new_zeros(system.targets.shape[-1], 0))

    def _training_system(self) -> tuple[System, Form]:
        model = self.model
        transform = getattr(model, "transform_inputs", lambda x: x)  # BoTorch's models have one.
        prior = model(*model.train_inputs)
        system = self._system(prior, model.train_targets, *map(transform, model.train_inputs))
        if system.targets.ndim > 1:
            raise ValueError("This needs a model without a batch shape.")
        return _observed(system, self._form(prior, system))


class ProfileMarginalLogLikelihood(ExactMarginalLogLikelihood):
    """The same, with a ``trend`` and a factor σ² on the whole covariance profiled out.

    The model does not know either, so call :meth:`absorb` before it predicts.
    """

    def __init__(
        self,
        likelihood: gpytorch.likelihoods.Likelihood,
        model: gpytorch.models.ExactGP,
        trend: str | Basis = "constant",
        restricted: bool = False,
    ) -> None:
        if isinstance(likelihood, gpytorch.likelihoods.FixedNoiseGaussianLikelihood):
            raise ValueError("Known noise rules out profiling σ²; use ExactMarginalLogLikelihood.")
        super().__init__(likelihood, model)
        self.trend, self.restricted = trend, restricted
        self._trend()

    def _trend(self) -> Trend:
        return make_trend(self.trend, self.model.train_inputs[0].flatten(0, -2))

    def _form(self, prior: MultivariateNormal, system: System) -> Form:
        basis, trend = super()._form(prior, system).basis, self._trend()
        if self.trend != "zero":
            basis = trend.rows(Sites(self.model.train_inputs[0], self._partials(prior)))
            if basis.ndim == 2 and system.targets.ndim == 1:
                seen = _observed(system, Form(basis))[1].basis if has_values(basis) else basis
                least_squares(seen, seen.new_zeros(len(seen)), seen.new_ones(len(seen)), spare=1)
        floor = torch.finfo(basis.dtype).tiny ** 0.5
        return Form(basis, self.restricted, True, 0.0, floor, trend.log_volume)

    def _partials(self, prior: MultivariateNormal) -> Columns:
        if not isinstance(prior, MultitaskMultivariateNormal):
            return ()
        every = tuple(range(self.model.train_inputs[0].shape[-1]))
        for kernel in self.model.modules():
            if isinstance(kernel, gpytorch.kernels.Kernel):
                columns = tree.active_columns(kernel, every)
                stock = tree.is_foreign(kernel) and type(kernel).__name__.endswith("KernelGrad")
                if dims := columns if stock else tree.partial_columns(kernel, columns):
                    return dims
        raise ValueError('A trend needs one output, or a gradient kernel; use trend="zero".')

    @torch.no_grad()
    def _factor(self) -> Factor:
        with _training(self.model):
            return Factor(*self._training_system())

    @property
    def beta(self) -> Tensor:
        """The trend's coefficients, on top of the model's own mean."""
        return self._trend().coefficients(self._factor().beta)

    @property
    def sigma2(self) -> Tensor:
        """The factor on the model's covariance, noise included."""
        return self._factor().sigma2

    @torch.no_grad()
    def absorb(self) -> None:
        """Move σ² into the model's scale and noise, and a constant trend into its mean."""
        kernel, mean = (getattr(self.model, key, None) for key in ("covar_module", "mean_module"))
        holds_trend = self.trend == "zero" or (
            self.trend == "constant" and hasattr(mean, "constant")
        )
        noises = Hyperparameters(self.likelihood, self.model.train_targets, frozen=True)
        if not (isinstance(kernel, gpytorch.kernels.ScaleKernel) and holds_trend):
            raise ValueError(
                "absorb needs a ScaleKernel as covar_module, and the zero trend or the constant "
                "one with a constant mean_module. Kriging predicts with any trend."
            )
        beta, sigma2 = self.beta, self.sigma2
        scaled = noises.get() + sigma2.log()
        if not noises.positive.all() or (scaled < noises.bounds()[0]).any():
            raise ValueError("The likelihood cannot hold the scaled noise; loosen its constraint.")
        kernel.outputscale = kernel.outputscale * sigma2
        noises.set(scaled)
        if self.trend == "constant" and mean is not None:
            mean.initialize(constant=mean.constant + beta[0])
        self.model.prediction_strategy = None


def laplace(mll: gpytorch.mlls.ExactMarginalLogLikelihood | ProfileLikelihood) -> Laplace:
    """The Laplace approximation to the posterior of the objective's free hyperparameters.

    It is taken at the mode nearest their current values, which it leaves as they are.
    """
    if isinstance(mll, ProfileLikelihood):
        objective = mll._objective()
    elif isinstance(mll, ExactMarginalLogLikelihood):
        objective = _objective(mll)
    elif type(mll) is gpytorch.mlls.ExactMarginalLogLikelihood:
        objective = _objective(ExactMarginalLogLikelihood(mll.likelihood, mll.model))
    else:
        raise TypeError(f"laplace needs an exact marginal likelihood, not {type(mll).__name__}.")
    start = objective.free.get().clamp(objective.space.floor, objective.space.ceiling)
    posterior = Laplace(objective, climb(objective, start).tau)
    posterior.interval()  # It probes the model, which the caller may go on to change.
    return posterior


def _objective(mll: ExactMarginalLogLikelihood) -> Objective:
    def problem() -> tuple[System, Form]:
        # trace_mode avoids GPyTorch's hand-written backward, whose second derivatives are wrong.
        with _training(mll.model), gpytorch.settings.trace_mode(True):
            return mll._training_system()

    form = problem()[1]
    if list(mll.model.added_loss_terms()):
        raise ValueError("laplace does not support a model with added loss terms.")
    form = replace(form, nugget=safe_nugget(form.basis.shape[-2], form.basis.dtype) / 100)
    return Objective(Hyperparameters(mll.model, form.basis), lambda: problem()[0], form, dict)


@contextmanager
def _training(model: torch.nn.Module) -> Iterator[None]:
    was_training = model.training
    try:
        model.train()
        yield
    finally:
        model.train(was_training)


def _split_diagonal(covariance: LinearOperator) -> tuple[Tensor, Tensor]:
    """A dense matrix and a diagonal to add to it, which spares forming their sum."""
    terms = covariance.linear_ops if isinstance(covariance, SumLinearOperator) else ()
    others = [term for term in terms if not isinstance(term, DiagLinearOperator)]
    matrix = (others[0] if len(others) == 1 else covariance).to_dense()
    noise = matrix.new_zeros(matrix.shape[-1])
    if len(others) == 1:
        noise = sum((term.diagonal() for term in terms if term is not others[0]), noise)
    return matrix, noise


def _observed(system: System, form: Form) -> tuple[System, Form]:
    matrix, noise, targets = system
    if not has_values(targets) or not targets.isnan().any():
        return system, form
    kept = (~targets.isnan()).nonzero()[:, 0]
    system = System(matrix[kept][:, kept], noise[kept], targets[kept])
    return system, replace(form, basis=form.basis[kept])


def _total(system: System, form: Form) -> Tensor:
    matrix, noise, targets = system
    if targets.ndim == 1:
        system, form = _observed(system, form)
    elif has_values(targets) and targets.isnan().any():  # Each member has its own missing rows.
        batch = targets.shape[:-1]
        matrix, basis = (part.expand(*batch, -1, -1) for part in (matrix, form.basis))
        members = zip(matrix, noise.expand_as(targets), targets, basis)
        return torch.stack([_total(System(*m[:3]), replace(form, basis=m[3])) for m in members])
    try:
        return log_likelihood(system, form)
    except InfeasibleError:
        nugget = safe_nugget(targets.shape[-1], targets.dtype)
        total = log_likelihood(system, replace(form, nugget=nugget))
        message = f"The covariance is singular; a nugget of {nugget:.1e} of its diagonal was added."
        warnings.warn(message, NumericalWarning, stacklevel=2)
        return total
