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

from torchgpd.fitting.laplace import Laplace
from torchgpd.fitting.local_maximum import climb
from torchgpd.fitting.objective import Objective
from torchgpd.fitting.profile_likelihood import ProfileLikelihood
from torchgpd.gp import Criterion, Factor, System, ValuesAndPartials, log_likelihood, trends
from torchgpd.kernels import tree
from torchgpd.kernels.formulas import Columns
from torchgpd.kernels.hyperparameters import Hyperparameters
from torchgpd.runtime import InfeasibleError, has_values, refuse, safe_nugget

LAPLACE_NUGGET_DIVISOR = 100  # The user's model has no nugget, so Laplace adds next to none.


class ExactMarginalLogLikelihood(gpytorch.mlls.ExactMarginalLogLikelihood):
    """GPyTorch's objective with a closed-form backward pass.

    It is exact at any size, whatever GPyTorch's settings. A NaN target is not observed.
    Targets are ``(..., n)``, or ``(..., n, 1 + d)`` with gradients; the result is ``(...)``.

    >>> X = torch.rand(8, 2)
    >>> model = SingleTaskGP(X, X.sum(1, keepdim=True))
    >>> mll = ExactMarginalLogLikelihood(model.likelihood, model)
    >>> (-mll(model(X), model.train_targets)).backward()
    """

    def forward(
        self, function_dist: MultivariateNormal, target: Tensor, *params: Any, **kwargs: Any
    ) -> Tensor:
        system = self._system(function_dist, target, *params, **kwargs)
        total = _total(system, self._criterion(function_dist, system))
        return self._add_other_terms(total, params) / function_dist.event_shape.numel()

    def _system(
        self, prior: MultivariateNormal, target: Tensor, *args: Any, **kwargs: Any
    ) -> System:
        if not isinstance(prior, MultivariateNormal):
            given = type(prior).__name__
            raise TypeError(f"The model must give a MultivariateNormal, not {given}.")
        shape = tuple(target.shape)
        event = tuple(prior.event_shape)
        if shape[-len(event) :] != event:
            raise ValueError(f"The targets have shape {shape}, but the model gives {event}.")
        refuse("target", target.isinf(), "infinite; use NaN for what was not observed")
        marginal = self.likelihood(prior, *args, **kwargs)
        if isinstance(marginal, MultitaskMultivariateNormal):
            target = (target if marginal._interleaved else target.mT).flatten(-2)
        return System(*_split_diagonal(marginal.lazy_covariance_matrix), target - marginal.loc)

    def _criterion(self, prior: MultivariateNormal, system: System) -> Criterion:
        return Criterion(system.targets.new_zeros(system.targets.shape[-1], 0))

    def _training_system(self) -> tuple[System, Criterion]:
        model = self.model
        transform = getattr(model, "transform_inputs", lambda x: x)  # BoTorch's models have one.
        prior = model(*model.train_inputs)
        system = self._system(prior, model.train_targets, *map(transform, model.train_inputs))
        if system.targets.ndim > 1:
            raise ValueError("This needs a model without a batch shape.")
        return _observed(system, self._criterion(prior, system))

    def objective(self) -> Objective:
        """The log posterior as a function of the coordinates that :func:`laplace` uses."""
        _, criterion = self._twice_differentiable()
        if list(self.model.added_loss_terms()):
            raise ValueError("laplace does not support a model with added loss terms.")
        basis = criterion.basis
        nugget = safe_nugget(len(basis), basis.dtype) / LAPLACE_NUGGET_DIVISOR
        criterion = replace(criterion, nugget=nugget)
        return Objective(Hyperparameters(self.model, basis), self._objective_system, criterion)

    def _twice_differentiable(self) -> tuple[System, Criterion]:
        # trace_mode avoids GPyTorch's own backward, whose second derivatives are wrong.
        with _training(self.model), gpytorch.settings.trace_mode(True):
            return self._training_system()

    def _objective_system(self) -> System:
        return self._twice_differentiable()[0]


class ProfileMarginalLogLikelihood(ExactMarginalLogLikelihood):
    """The same, with a ``trend`` and a factor σ² on the whole covariance profiled out.

    The model does not know either, so call :meth:`absorb` before it predicts.

    Args:
        trend: As for ``Kriging``, on top of the model's own mean.
        restricted: Integrate the trend and σ² out (REML) instead of maximising over them.

    >>> X = torch.rand(8, 2)
    >>> model = SingleTaskGP(X, X.sum(1, keepdim=True))
    >>> ProfileMarginalLogLikelihood(model.likelihood, model, trend="linear").beta.shape
    torch.Size([3])
    """

    def __init__(
        self,
        likelihood: gpytorch.likelihoods.Likelihood,
        model: gpytorch.models.ExactGP,
        trend: str | trends.Basis = "constant",
        restricted: bool = False,
    ) -> None:
        if isinstance(likelihood, gpytorch.likelihoods.FixedNoiseGaussianLikelihood):
            raise ValueError("Known noise rules out profiling σ²; use ExactMarginalLogLikelihood.")
        super().__init__(likelihood, model)
        self.trend = trend
        self.restricted = restricted
        self._trend()  # It refuses a bad trend at once.

    def _trend(self) -> trends.Trend:
        return trends.make_trend(self.trend, self.model.train_inputs[0].flatten(0, -2))

    def _criterion(self, prior: MultivariateNormal, system: System) -> Criterion:
        basis = super()._criterion(prior, system).basis
        trend = self._trend()
        if self.trend != "zero":
            basis = trend.rows(ValuesAndPartials(self.model.train_inputs[0], self._partials(prior)))
            if basis.ndim == 2 and system.targets.ndim == 1:
                _require_settled_trend(system, basis)
        floor = torch.finfo(basis.dtype).tiny ** 0.5  # It keeps σ² positive.
        volume = trend.log_volume
        return Criterion(basis, self.restricted, profiled=True, floor=floor, log_volume=volume)

    def _partials(self, prior: MultivariateNormal) -> Columns:
        """The inputs in which the model's outputs are partials."""
        if not isinstance(prior, MultitaskMultivariateNormal):
            return ()
        every = tuple(range(self.model.train_inputs[0].shape[-1]))
        for kernel in self.model.modules():
            if isinstance(kernel, gpytorch.kernels.Kernel):
                columns = tree.active_columns(kernel, every)
                stock = tree.is_foreign(kernel) and type(kernel).__name__.endswith("KernelGrad")
                dims = columns if stock else tree.partial_columns(kernel, columns)
                if dims:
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
        kernel = getattr(self.model, "covar_module", None)
        mean = getattr(self.model, "mean_module", None)
        holdable = ("zero", "constant") if hasattr(mean, "constant") else ("zero",)
        noises = Hyperparameters(self.likelihood, self.model.train_targets, frozen=True)
        if not (isinstance(kernel, gpytorch.kernels.ScaleKernel) and self.trend in holdable):
            raise ValueError(
                "absorb needs a ScaleKernel as covar_module, and the zero trend or the constant "
                "one with a constant mean_module. Kriging predicts with any trend."
            )
        beta = self.beta
        sigma2 = self.sigma2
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
        objective = Objective.of(mll)
    elif isinstance(mll, ExactMarginalLogLikelihood):
        objective = mll.objective()
    elif type(mll) is gpytorch.mlls.ExactMarginalLogLikelihood:
        objective = ExactMarginalLogLikelihood(mll.likelihood, mll.model).objective()
    else:
        raise TypeError(f"laplace needs an exact marginal likelihood, not {type(mll).__name__}.")
    posterior = Laplace(objective, climb(objective, objective.current()).tau)
    posterior.interval()  # It probes the model, which the caller may go on to change.
    return posterior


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
    if len(others) != 1:
        matrix = covariance.to_dense()
        return matrix, matrix.new_zeros(matrix.shape[-1])
    matrix = others[0].to_dense()
    diagonals = (term.diagonal() for term in terms if term is not others[0])
    return matrix, sum(diagonals, matrix.new_zeros(matrix.shape[-1]))


def _require_settled_trend(system: System, basis: Tensor) -> None:
    """Least squares raises if the observed rows do not settle the coefficients and σ²."""
    if has_values(basis):
        basis = _observed(system, Criterion(basis))[1].basis
    ones = basis.new_ones(len(basis))
    trends.least_squares(basis, targets=torch.zeros_like(ones), weights=ones, spare=1)


def _observed(system: System, criterion: Criterion) -> tuple[System, Criterion]:
    """Both without the rows whose targets are NaN."""
    matrix, noise, targets = system
    if not has_values(targets) or not targets.isnan().any():
        return system, criterion
    seen = (~targets.isnan()).nonzero()[:, 0]
    system = System(matrix[seen][:, seen], noise[seen], targets[seen])
    return system, replace(criterion, basis=criterion.basis[seen])


def _total(system: System, criterion: Criterion) -> Tensor:
    """The log-likelihood of what was observed, with a nugget only if it needs one."""
    matrix, noise, targets = system
    if targets.ndim == 1:
        system, criterion = _observed(system, criterion)
    elif has_values(targets) and targets.isnan().any():  # Each member has its own missing rows.
        batch = targets.shape[:-1]
        systems = map(System, matrix.expand(*batch, -1, -1), noise.expand_as(targets), targets)
        criteria = [replace(criterion, basis=b) for b in criterion.basis.expand(*batch, -1, -1)]
        return torch.stack(list(map(_total, systems, criteria)))
    try:
        return log_likelihood(system, criterion)
    except InfeasibleError:
        nugget = safe_nugget(targets.shape[-1], targets.dtype)
        total = log_likelihood(system, replace(criterion, nugget=nugget))
        message = f"The covariance is singular; a nugget of {nugget:.1e} of its diagonal was added."
        warnings.warn(message, NumericalWarning, stacklevel=2)
        return total
