"""The model that most users need: a table of runs in, predictions with error bars out."""

import copy
import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from torchgpd.files import write_atomically
from torchgpd.functions.runtime import differentiating
from torchgpd.functions.sampling import standard_normal
from torchgpd.kernels import MaternKernel
from torchgpd.likelihoods.approximation import Laplace
from torchgpd.likelihoods.observations import Observations, as_points
from torchgpd.likelihoods.optimise import climb
from torchgpd.likelihoods.profile import ProfileLikelihood
from torchgpd.likelihoods.sites import Sites
from torchgpd.likelihoods.trend import Basis
from torchgpd.models import amplitude, archive, ensemble, fitting, storage, validation
from torchgpd.models.cache import Cache
from torchgpd.models.consistency import suspect_gradients
from torchgpd.models.error_bars import Noise, given_noise, smoothed_error_bars
from torchgpd.models.iterative import Iterative, IterativePosterior, SolveReport
from torchgpd.models.limits import require_room
from torchgpd.models.posterior import Posterior
from torchgpd.models.prediction import Prediction, Request, Solvers, mixtures


class Kriging:
    """A Gaussian process on values ``y`` and, if given, gradients ``dy``. NaN is "not observed".

    :param X, y, dy: ``(n, d)``, ``(n,)`` and ``(n, d)`` tensors or arrays, in any units.
    :param kernel: A plain kernel, by default ARD Matérn 5/2. The model works on its own copy.
    :param trend: ``"zero"``, ``"constant"``, ``"linear"``, ``"quadratic"``, or a function from
        ``(n, d)`` points to ``(n, k)`` terms.
    :param method: ``"reml"`` integrates the trend and σ² out; ``"ml"`` maximises over them.
    :param prior: ``"weak"``, or None for flat in the log hyperparameters. A kernel's own count too.
    :param noise: ``"estimate"`` a level for values and one for gradients; ``"none"`` interpolates.
    :param y_var, dy_var: Known noise variances, in place of the estimate.
    :param variance: The process variance σ², if it is known.
    :param nugget: Relative to the diagonal; by default the least that is safe.
    :param solver: ``"exact"``, ``"iterative"``, or :class:`Iterative` settings.

    :ivar report: How the last fit went; None before any.
    :ivar metadata: Anything that JSON can hold. It is saved with the model, and warnings name the
        inputs by its ``"inputs"``.
    """

    @differentiating
    def __init__(
        self,
        X: Any,
        y: Any,
        dy: Any = None,
        kernel: Kernel | None = None,
        trend: str | Basis = "constant",
        method: str = "reml",
        prior: str | None = "weak",
        noise: str = "estimate",
        y_var: Any = None,
        dy_var: Any = None,
        variance: float | None = None,
        nugget: float | None = None,
        solver: str | Iterative = "exact",
        dtype: torch.dtype = torch.float64,
    ) -> None:
        if method not in ("reml", "ml"):
            raise ValueError(f'method must be "reml" or "ml", not {method!r}.')
        if not (solver in ("exact", "iterative") or isinstance(solver, Iterative)):
            raise ValueError(f'solver must be "exact" or "iterative", not {solver!r}.')
        if dtype not in (torch.float32, torch.float64):
            raise ValueError(f"dtype must be torch.float64 or torch.float32, not {dtype}.")
        x = as_points("X", X).to(dtype)
        if kernel is None:
            with torch.device("cpu"):
                kernel = MaternKernel(ard_num_dims=x.shape[1])
        self._held = []
        if isinstance(kernel, Kernel):
            kernel = copy.deepcopy(kernel).to(x.device, dtype)
            if variance is None and amplitude.is_meant_in_units(kernel):
                variance = 1.0
            self._held = amplitude.hold(kernel) if variance is None else []
        variance, nugget = (None if value is None else float(value) for value in (variance, nugget))
        shared: dict[str, Any] = {"prior": prior, "noise": noise, "variance": variance}
        shared |= {"trend": trend, "nugget": nugget}
        self._likelihood = ProfileLikelihood(
            kernel, x, y, dy, restricted=method == "reml", y_var=y_var, dy_var=dy_var, **shared
        )
        self._options: dict[str, Any] = shared | {"method": method}
        self._iterative = Iterative() if solver == "iterative" else None
        if isinstance(solver, Iterative):
            self._iterative = solver
        if self._iterative is None:
            require_room(self._likelihood.data)
        self._cache, self._warm = Cache(self._likelihood), False
        self.report: fitting.FitReport | None = None
        self.metadata: dict[str, Any] = {}

    def fit(self, starts: int = 4, progress: bool | None = None, check: bool = True) -> "Kriging":
        """Find the hyperparameters, and return the model.

        The search climbs from the best ``starts`` of many taken from the data's scales, and from
        the current values if any was set or fitted. ``progress`` forces the bar on or off.
        ``check`` warns of gradients that contradict the values, and of a failure to interpolate.
        """
        if starts < 0:
            raise ValueError(f"starts must not be negative, but is {starts}.")
        likelihood = self._likelihood
        if check and (suspicion := suspect_gradients(likelihood.data, self.metadata.get("inputs"))):
            fitting.warn(suspicion)
        self._fit(starts, progress)
        if self._iterative:
            self._cache.get("posterior", lambda: self._solve(progress=progress))
        elif check and not likelihood.levels.has("noise_ratio"):
            validation.check_interpolation(likelihood, self._exact("This"))
        return self

    @differentiating
    def _fit(self, starts: int, progress: bool | None) -> None:
        amplitude.normalise(self.kernel, self._held, self._likelihood.data.x)
        likelihood = self._fitted_part()
        self.report = fitting.fit(likelihood, starts, self._warm, progress)
        if self._iterative:
            self._iterative.share(likelihood)
        self._held, self._warm = [], True
        self._cache.get("at mode", lambda: True)

    def _start_from(self, state: dict[str, Tensor]) -> None:
        """Make another likelihood's fitted hyperparameters a start of the next fit."""
        spans = {"levels.spans": self._likelihood.levels.spans}  # These belong to the data.
        self._likelihood.load_state_dict(state | spans, strict=False)
        self._warm = True

    def _fitted_part(self) -> ProfileLikelihood:
        return self._iterative.subset(self._likelihood) if self._iterative else self._likelihood

    def _solve(self, start: Tensor | None = None, progress: bool | None = None) -> Any:
        likelihood, process = self._likelihood, self._likelihood._snapshot()
        if self._iterative is None:
            return Posterior(likelihood, process)
        return IterativePosterior(likelihood, process, self._iterative, start, progress)

    def _posterior(self) -> Posterior | IterativePosterior:
        return self._cache.get("posterior", self._solve)

    def _exact(self, what: str) -> Posterior:
        if self._iterative:
            raise ValueError(f'{what} needs solver="exact".')
        return self._cache.get("posterior", self._solve)

    @property
    def kernel(self) -> Kernel:
        """The model's own kernel, with the fitted values."""
        return self._likelihood.kernel

    @property
    def hyperparameters(self) -> dict[str, float]:
        """The free hyperparameters, in natural units."""
        free = self._likelihood._free()
        tau = free.get()
        return dict(zip(free.names, torch.where(free.positive, tau.exp(), tau).tolist()))

    @property
    def beta(self) -> Tensor:
        """The trend's coefficients."""
        return self._likelihood.trend.coefficients(self._posterior().beta)

    @property
    def sigma2(self) -> Tensor:
        """The process variance, which multiplies the kernel."""
        likelihood = self._likelihood
        return self._posterior().sigma2 if likelihood.form.profiled else likelihood.sigma2

    @property
    def noise_variance(self) -> Tensor:
        """``(1 + d,)``: the estimated noise variance of a value, and of each partial."""
        return self._posterior().process.noise * self._posterior().sigma2

    @property
    def nugget(self) -> float:
        return self._likelihood.nugget

    @property
    def solve_report(self) -> SolveReport | None:
        """The residual that the iterative solver reached; None for the exact one."""
        return getattr(self._posterior(), "report", None)

    @property
    def _dof(self) -> float:
        form = self._likelihood.form
        return form.count if form.profiled and form.restricted else math.inf

    def predict(
        self,
        Xs: Any,
        gradient: bool = False,
        draws: int = 0,
        *,
        hessian: bool = False,
        noise: bool | Noise | Tensor | float = False,
        weights: str = "importance",
        seed: int = 0,
    ) -> Prediction:
        """Predict at ``(m, d)`` points, differentiably in them.

        :param draws: Average over this many draws of the hyperparameters, with ``"importance"`` or
            ``"equal"`` ``weights``.
        :param noise: Predict a new measurement, not the process. True adds the estimated noise, or
            a smooth fit to the error bars. Or give the variances, or a function of the points.
        """
        data = self._likelihood.data
        x = as_points("Xs", Xs, data.x)
        noise = bool(noise) if isinstance(noise, np.bool_) else noise
        request = Request(
            bool(gradient), bool(hessian), noise is True, self._noise(noise, x, gradient)
        )
        solvers: Solvers
        if not draws:
            solvers, shares, size = [self._posterior()].__iter__, x.new_ones(1), None
        else:
            self._exact("Averaging over draws")
            key = draws, weights, seed
            found = self._cache.get(key, lambda: self.laplace().draws(*key))
            solvers, shares = ensemble.members(self._likelihood, found)
            size = found.effective_size
            if size < min(10, draws / 4):
                fitting.warn(f"Only {size:.1f} of the {draws} draws are effective; ask for more.")
        parts = mixtures(solvers, shares, self._dof, request, x)
        return Prediction(parts, x.shape[1], bool(gradient), size)

    def _noise(self, noise: Any, x: Tensor, gradient: bool) -> Tensor | None:
        data = self._likelihood.data
        if not isinstance(noise, bool):
            return given_noise(noise(x) if callable(noise) else noise, x)
        if not noise or (data.y_var is None and data.dy_var is None):
            return None
        columns = data.table.shape[1] if gradient else 1
        return self._cache.get(("noise", columns), lambda: smoothed_error_bars(data, columns))(x)

    def laplace(self) -> Laplace:
        """The hyperparameters' posterior, at the fitted values or else at the nearest mode."""

        def make() -> Laplace:
            # A copy, as the result evaluates it later, when this model may have changed.
            objective = copy.deepcopy(self._fitted_part())._objective()
            tau = objective.free.get().clamp(objective.space.floor, objective.space.ceiling)
            return Laplace(
                objective, tau if self._cache.peek("at mode") else climb(objective, tau).tau
            )

        return self._cache.get("laplace", make)

    def log_likelihood(self) -> Tensor:
        """The total, restricted under ``method="reml"``, without priors."""
        return self._exact("The log-likelihood").factor.log_likelihood()

    def leave_one_out(self) -> Prediction:
        """Each run's observations, noise included, as predicted from all the other runs."""
        data = self._likelihood.data
        mixture = validation.leave_one_out(data, self._exact("Leave-one-out"), self._dof)
        return Prediction([mixture].__iter__, data.x.shape[1], bool(data.dims))

    def sample(self, Xs: Any, n: int = 1, seed: int | None = None) -> Tensor:
        """``(n, m)`` joint normal draws of the process at ``Xs``."""
        x = as_points("Xs", Xs, self._likelihood.data.x)
        mean, covariance = self._exact("Sampling").joint(Sites(x))
        variances, axes = torch.linalg.eigh(covariance.detach())
        return (
            mean + standard_normal((n, len(x)), x, seed) @ (axes * variances.clamp_min(0).sqrt()).mT
        )

    def condition(
        self, X: Any, y: Any, dy: Any = None, y_var: Any = None, dy_var: Any = None
    ) -> "Kriging":
        """A new model on the old and the new runs, with the same hyperparameters."""
        data = self._likelihood.data
        joined = data.extended(Observations.of(X, y, dy, y_var, dy_var, like=data.x))
        solver: Any = self._iterative or "exact"
        new = Kriging(
            **joined.arguments() | self._options,
            kernel=self.kernel,
            solver=solver,
            dtype=data.x.dtype,
        )
        new._likelihood.levels.adopt(self._likelihood.levels.state_dict())
        new._warm, new.metadata = self._warm, copy.deepcopy(self.metadata)
        return new

    def save(self, path: storage.PathLike) -> None:
        """Write one file, atomically. In a directory it is named ``model.safetensors``."""
        write_atomically({storage.file_at(path): self._encoded()})

    def _encoded(self) -> bytes:
        description, tensors = archive.pack(self._likelihood, self._options)
        if self._iterative and (solved := self._cache.peek("posterior")):
            tensors["solution"] = solved.solution
        description |= {
            "iterative": self._iterative and asdict(self._iterative),
            "report": self.report and asdict(self.report),
            "state": {"warm": self._warm, "at_mode": bool(self._cache.peek("at mode"))},
            "metadata": self.metadata,
        }
        return storage.encode(description, tensors)

    @classmethod
    @differentiating
    def load(
        cls,
        path: storage.PathLike,
        *,
        kernel: Kernel | None = None,
        warping: nn.Module | Sequence[nn.Module] | None = None,
        trend: Basis | None = None,
        device: torch.device | str = "cpu",
    ) -> "Kriging":
        """Open a saved model. If it had your own kernel, warping or trend, pass one like it."""
        description, tensors = storage.read(path)
        with torch.device("cpu"):
            arguments = archive.arguments(description, tensors, kernel, warping, trend)
        if description["iterative"]:
            arguments["solver"] = Iterative(**description["iterative"])
        arguments["X"] = tensors["X"].to(device)
        model = cls(**arguments)
        model._likelihood.levels.adopt(archive.section(tensors, "levels"))
        archive.check_probe(model._likelihood, tensors["probe"])
        model.report = description["report"] and fitting.FitReport(**description["report"])
        model.metadata, model._warm = description["metadata"], description["state"]["warm"]
        model._cache.get("at mode", lambda: description["state"]["at_mode"])
        if "solution" in tensors:
            model._cache.get("posterior", lambda: model._solve(tensors["solution"].to(device)))
        return model
