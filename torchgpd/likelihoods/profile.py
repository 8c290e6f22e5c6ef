"""The DACE profile likelihood, and its restricted form."""

import copy
import math
from dataclasses import replace
from typing import Any, NamedTuple

import gpytorch
import torch
from torch import Tensor

from torchgpd.functions.runtime import differentiating
from torchgpd.functions.triangular import safe_nugget
from torchgpd.kernels import tree
from torchgpd.kernels.hyperparameters import Hyperparameters
from torchgpd.kernels.parameters import Typical
from torchgpd.likelihoods.factor import Factor, Form, System, log_likelihood
from torchgpd.likelihoods.objective import Objective
from torchgpd.likelihoods.observations import Observations
from torchgpd.likelihoods.process import NOISE, Levels, Process
from torchgpd.likelihoods.sites import joined
from torchgpd.likelihoods.space import Typicals, kernel_typicals
from torchgpd.likelihoods.trend import Basis, least_squares, make_trend


class _Options(NamedTuple):
    trend: str | Basis
    restricted: bool
    nugget: float | None
    variance: float | None
    weak: bool


class ProfileLikelihood(gpytorch.Module):
    """The log-likelihood of values ``y`` and partials ``dy``, with the trend and σ² profiled out.

    Calling it gives the total, plus the log densities of any priors, and is differentiable in the
    kernel's parameters. :meth:`gradient` and :meth:`hessian` are in the logarithm of each free
    positive hyperparameter, in the order of :attr:`names`.

    :param restricted: Integrate the trend and σ² out (REML) instead of maximising over them.
    :param nugget: Relative to the diagonal; by default the least that is safe.
    :param noise: ``"estimate"`` adds one noise level for values and one for partials.
    :param y_var: Known noise variances, in place of the estimate; likewise ``dy_var``. σ² then
        cannot be profiled, and joins the hyperparameters as ``process_variance``.
    :param variance: σ², if it is known.
    :param prior: ``"weak"`` puts a wide prior on each hyperparameter that has none of its own.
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
        super().__init__()
        _check_options(kernel, nugget, noise, variance, prior)
        data = Observations.of(X, y, dy, y_var, dy_var)
        self.kernel, self.levels = kernel, Levels(data, noise == "estimate")
        self._options = _Options(trend, bool(restricted), nugget, variance, prior == "weak")
        self._observe(data)
        if not self.form.profiled:
            start = self.spread if variance is None else variance
            self.levels.add("process_variance", start, free=variance is None)

    def _observe(self, data: Observations) -> None:
        options = self._options
        self.data, self.trend = data, make_trend(options.trend, data.x)
        tree.bind(self.kernel, data.x).check_partials(data.dims, data.x.shape[1])
        data.refuse_contradictions(*map(self.levels.has, ("noise_ratio", "gradient_noise_ratio")))

        # An ordinary fit is taken out first, so that a large offset costs no digits later.
        basis = joined([self.trend.rows(group) for group in data.groups], -2)
        spans = data.spans[data.kinds]
        self.offset = least_squares(basis, data.targets, spans, int(options.variance is None))
        self.residuals = data.targets - basis @ self.offset
        info = torch.finfo(basis.dtype)
        floor = (8 * info.eps * (data.targets * spans).abs().max()).square() + info.tiny**0.8
        self.spread = (self.residuals * spans).square().mean().maximum(floor)

        profiled = options.variance is None and data.y_var is None and data.dy_var is None
        nugget = safe_nugget(len(data), basis.dtype) if options.nugget is None else options.nugget
        self.form = Form(basis, options.restricted, profiled, nugget, floor, self.trend.log_volume)

    def _on_subset(self, points: Tensor) -> "ProfileLikelihood":
        """The likelihood of some of the points, sharing this one's hyperparameters."""
        part = copy.copy(self)
        part._observe(self.data.subset(points))
        return part

    def forward(self) -> Tensor:
        objective = self._objective()
        total = log_likelihood(self._system(), self.form)
        if objective.weak or objective.priors:
            total = total + objective.log_prior(objective.free.get(differentiable=True))
        return total

    def gradient(self) -> Tensor:
        objective = self._objective()
        return objective.value_and_gradient(objective.free.get())[1]

    def hessian(self) -> Tensor:
        objective = self._objective()
        return objective.hessian(objective.free.get())

    @property
    def names(self) -> list[str]:
        return self._free().names

    @property
    def nugget(self) -> float:
        return self.form.nugget

    @property
    @torch.no_grad()
    def beta(self) -> Tensor:
        """The trend's coefficients, in the user's units."""
        return self.trend.coefficients(self.offset + Factor(self._system(), self.form).beta)

    @property
    @torch.no_grad()
    def sigma2(self) -> Tensor:
        """The process variance, which multiplies the kernel."""
        if self.form.profiled:
            return Factor(self._system(), self.form).sigma2
        return self.levels.process_variance

    def _free(self) -> Hyperparameters:
        return Hyperparameters(self, self.data.x, ("kernel.", "levels."))

    def _objective(self) -> Objective:
        stacks = not any(
            isinstance(part, gpytorch.kernels.Kernel) and tree.is_foreign(part)
            for part in self.kernel.modules()
        )
        systems = (lambda taus: self._system(self._snapshot(taus))) if stacks else None
        weak = self._options.weak
        return Objective(self._free(), self._system, self.form, self._typicals, weak, systems)

    def _system(self, process: Process | None = None) -> System:
        if process is None:
            process = self.levels.apply_to(
                tree.bind(self.kernel, self.data.x, bool(self.data.dims))
            )
        return System(process.matrix(self.data), process.noise_on(self.data), self.residuals)

    @torch.no_grad()
    def _snapshot(self, tau: Tensor | None = None) -> Process:
        """The process as it is now, or at ``tau``, or as a batch for each row of ``tau``."""
        if tau is None:
            return self.levels.apply_to(tree.bind(self.kernel, self.data.x, snapshot=True))
        free = self._free()

        def at(row: Tensor) -> Process:
            with free.at(row):
                return self._snapshot()

        def numbers(row: Tensor) -> tuple[Tensor, Tensor]:
            process = at(row)
            return process.kernel.theta, process.noise

        first = at(torch.atleast_2d(tau)[0])
        if tau.ndim == 1:
            return first
        if first.kernel.features or not first.kernel.formula.self_contained or not len(free):
            return Process.stack([first, *map(at, tau[1:])])
        theta, noise = torch.func.vmap(numbers)(tau)
        return Process(replace(first.kernel, theta=theta), noise)

    def _typicals(self) -> Typicals:
        levels, variance = self.levels, 1.0
        if levels.has("process_variance") and not levels.raw_process_variance.requires_grad:
            variance = self.spread / levels.process_variance
        found = kernel_typicals(self.kernel, self.data.x, variance)
        # Noise is measured against σ², but is likely to be small against the whole variance.
        noise = NOISE.times(variance) if tree.amplitudes(self.kernel) else NOISE
        return found | {
            (levels, "raw_noise_ratio"): noise,
            (levels, "raw_gradient_noise_ratio"): noise,
            (levels, "raw_process_variance"): Typical(self.spread, limits=(1e-12, 1e16)),
        }


def _check_options(
    kernel: Any, nugget: float | None, noise: str, variance: float | None, prior: str | None
) -> None:
    if not isinstance(kernel, gpytorch.kernels.Kernel):
        raise TypeError(f"kernel must be a kernel such as MaternKernel(), not {kernel!r}.")
    if kernel.batch_shape:
        raise ValueError(
            f"The kernel must have no batch shape, but has {tuple(kernel.batch_shape)}."
        )
    if not isinstance(noise, str) or noise not in ("estimate", "none"):
        raise ValueError(
            f'noise must be "estimate" or "none", not {noise!r}; a known one is y_var.'
        )
    if prior not in ("weak", None):
        raise ValueError(f'prior must be "weak" or None, not {prior!r}.')
    if nugget is not None and not 0 <= nugget < math.inf:
        raise ValueError(f"nugget must be finite and not negative, but is {nugget}.")
    if variance is not None and not 0 < variance < math.inf:
        raise ValueError(f"variance must be finite and positive, but is {variance}.")
