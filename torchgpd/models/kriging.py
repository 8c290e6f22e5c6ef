"""The model that most users need: a table of runs in, predictions with error bars out."""

import copy
import numbers
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from torchgpd.analysis.check_common import run_name
from torchgpd.analysis.check_residuals import dominant_run
from torchgpd.analysis.check_scales import never_fitted
from torchgpd.analysis.checks import check_after_fit, check_before_fit, check_scores
from torchgpd.analysis.propagation import Propagation, propagate
from torchgpd.analysis.scores import Scores, cross_validate
from torchgpd.data.dataset import Dataset
from torchgpd.data.schema import Schema
from torchgpd.fitting import (
    FitReport,
    Laplace,
    Noise,
    ProfileLikelihood,
    SolvedProblem,
    amplitude,
    forget_fit,
    free_values,
)
from torchgpd.gp import (
    Ability,
    Basis,
    Contents,
    GaussianFunction,
    Iterative,
    Model,
    Observations,
    Prediction,
    RandomFunction,
    SecondPartials,
    Solver,
    SolveReport,
    Sparse,
    check_kernel,
    estimate_new_noise,
)
from torchgpd.gp.observations import refuse_arrays_beside
from torchgpd.kernels import MaternKernel
from torchgpd.models.exporting import Exportable, exportable
from torchgpd.runtime import deep_copy, differentiating, full_precision, silenced, warn
from torchgpd.storage.file import PathLike, encode_model, save_model
from torchgpd.storage.process_file import ProcessFile, metadata_of, process_contents, schema_of

# The default Matérn kernel. Under 5/2 a Hessian exists, but is too rough to say much nearby.
_NU = 2.5
_NU_WITH_HESSIANS = 3.5


class Kriging(Exportable):
    """A Gaussian process on values ``y`` and, if given, gradients ``dy``. NaN is "not observed".

    Args:
        X, y, dy: ``(n, d)``, ``(n,)`` and ``(n, d)`` tensors, arrays or frames, in any units.
            Or ``X`` is a :class:`Dataset` or :class:`Observations`, and ``y`` is None.
            For gradients alone ``y`` is None too; see :attr:`anchor`.
        kernel: A plain kernel, by default ARD Matérn 5/2, or 7/2 with ``d2y``. The model works on
            its own copy.
        trend: ``"zero"``, ``"constant"``, ``"linear"``, ``"quadratic"``, or a function from
            ``(n, d)`` points to ``(n, k)`` terms.
        method: ``"reml"`` integrates the trend and σ² out; ``"ml"`` maximises over them.
        prior: ``"weak"``, or None for flat in the log hyperparameters. A kernel's own count too.
        noise: ``"estimate"`` a level for each kind of observation; ``"none"`` interpolates.
        y_var, dy_var: Known noise variances, in place of the estimate.
        variance: The process variance σ², if it is known.
        nugget: Relative to the diagonal; by default the least that is safe.
        solver: ``"exact"``; ``"iterative"`` for many runs, or ``"sparse"`` for many noisy ones; or
            :class:`Iterative` or :class:`Sparse` settings.
        dtype: The runs are converted to it.
        directions: ``(n, p, d)``, or ``(p, d)`` for all runs. ``dy`` and ``dy_var`` are then
            ``(n, p)``, and of the slopes along these, which may have any length.
        d2y: ``(n, d, d)`` Hessians. One triangle is enough, with NaN in the other.

    Attributes:
        report: How the last fit went; None before any.
        run_names: What warnings call each run; None for its row number.
        likelihood: The :class:`ProfileLikelihood` that a fit maximises.
        solved: The engine behind the model, for torchgpd's own packages. It may change.

    >>> X = torch.rand(20, 2)
    >>> model = Kriging(X, (3 * X).sin().sum(1), 3 * (3 * X).cos()).fit()
    >>> prediction = model.predict([[0.5, 0.5]], gradient=True)
    >>> round(prediction.mean.item(), 1), prediction.gradient.shape
    (2.0, torch.Size([1, 2]))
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
        solver: str | Solver = "exact",
        dtype: torch.dtype = torch.float64,
        directions: Any = None,
        d2y: Any = None,
    ) -> None:
        if method not in ("reml", "ml"):
            raise ValueError(f'method must be "reml" or "ml", not {method!r}.')
        if dtype not in (torch.float32, torch.float64):
            raise ValueError(f"dtype must be torch.float64 or torch.float32, not {dtype}.")
        runs = _as_runs(X, y, dy, y_var, dy_var, dtype, directions=directions, d2y=d2y)
        data = runs if isinstance(runs, Observations) else Observations.of(runs, None)
        kernel = _own_kernel(kernel, data)
        if variance is None and amplitude.is_meant_in_units(kernel):
            variance = 1.0
        self._frozen = amplitude.freeze_redundant(kernel) if variance is None else {}
        self.likelihood = ProfileLikelihood(
            kernel,
            replace(data, copies_count_once=True),
            y=None,
            trend=trend,
            restricted=method == "reml",
            nugget=None if nugget is None else float(nugget),
            noise=noise,
            variance=None if variance is None else float(variance),
            prior=prior,
        )
        if isinstance(runs, Dataset):
            solver = _with_points_read(solver, runs)
        self.solved = SolvedProblem(self.likelihood, solver)
        self.report: FitReport | None = None
        self._column_metadata = metadata_of(runs.schema) if isinstance(runs, Dataset) else {}
        self.metadata = {}
        self.run_names = runs.run_names if isinstance(runs, Dataset) else None

    @full_precision
    def fit(self, starts: int = 4, progress: bool | None = None, check: bool = True) -> "Kriging":
        """Find the hyperparameters, and return the model.

        The search climbs from the best ``starts`` of many taken from the data's scales, and from
        the current values if any was set or fitted. ``progress`` forces the bar on or off.
        ``check`` warns of faulty data, and of a model that does not suit them.
        """
        if not isinstance(starts, numbers.Integral):
            raise TypeError(
                f"starts must be a whole number, not {type(starts).__name__}. The data go to the "
                "constructor: Kriging(X, y, dy).fit()."
            )
        if starts < 0:
            raise ValueError(f"starts must not be negative, but is {starts}.")
        if check:
            check_before_fit(self)
        amplitude.normalise(self.kernel, self._frozen, self.data.x)
        if not self.solved.is_fitted:
            self.solved.first_values = free_values(self.kernel)
        self._frozen = {}
        self.report = self.solved.fit(starts, progress)
        if check and isinstance(self.solved.solver, Sparse):
            warn(dominant_run(self))
        elif check:
            check_after_fit(self._exact_part())
        return self

    def _exact_part(self) -> "Kriging":
        """The exact model of the runs that the hyperparameters were fitted on, for the checks."""
        solver = self.solved.solver
        if solver.objective() is not None:  # Its fit may have seen more than can be factorised.
            solver = Iterative()
        part = solver.subset(self.likelihood.without_copies())
        if part is self.likelihood and Ability.LEAVE_ONE_OUT in solver.abilities:
            return self
        rows = range(len(self.data.x)) if part.rows is None else part.rows.tolist()
        exact = self._with_same_fit(part.data, solver="exact")
        exact.run_names = [run_name(self.run_names, row) for row in rows]
        return exact

    @property
    def metadata(self) -> dict[str, Any]:
        """Anything that JSON can hold; it is saved with the model.

        ``inputs``, ``target`` and ``time_units`` describe the columns. A frame fills them in.
        """
        return self._metadata

    @metadata.setter
    def metadata(self, value: dict[str, Any]) -> None:
        self._metadata = self._column_metadata | value if self._column_metadata else value

    @property
    def data(self) -> Observations:
        """The runs that the model was given."""
        return self.likelihood.data

    @property
    def schema(self) -> Schema:
        """The columns, as :attr:`metadata` describes them."""
        return schema_of(self.metadata, self.data.x.shape[1])

    def by_output(self) -> dict[str, Model]:
        """The model itself, by its one output's name."""
        return {self.target: self}

    @property
    def inputs(self) -> list[str]:
        """The inputs' names, from ``metadata["inputs"]``, or else ``x0``, ``x1``, ..."""
        return self.metadata.get("inputs", [f"x{j}" for j in range(self.data.x.shape[1])])

    @property
    def target(self) -> str:
        """The output's name, from ``metadata["target"]``, or else ``y``."""
        return self.metadata.get("target", "y")

    @property
    def has_gradient(self) -> bool:
        """Whether the kernel is smooth enough to predict a partial in every input."""
        return self.likelihood.has_gradient

    @property
    def kernel(self) -> Kernel:
        """The model's own kernel, with the fitted values."""
        return self.likelihood.kernel

    @property
    def hyperparameters(self) -> dict[str, float]:
        """The free hyperparameters, in natural units."""
        free = self.likelihood.hyperparameters()
        tau = free.get()
        return dict(zip(free.names, torch.where(free.positive, tau.exp(), tau).tolist()))

    @property
    def labels(self) -> list[str]:
        """The names of :attr:`hyperparameters`, with each input's name in place of its index."""
        return self.likelihood.labels(self.inputs)

    @property
    def beta(self) -> Tensor:
        """The trend's coefficients."""
        posterior = self.solved.posterior()
        return posterior.trend.coefficients(posterior.beta)

    @property
    def anchor(self) -> Tensor | None:
        """The ``(d,)`` point at which the function is taken to be 0, or None.

        Without any value, the data leave the trend's constant open. Predictions and their error
        bars are then of the change from the first run.
        """
        return self.likelihood.anchor

    @property
    def sigma2(self) -> Tensor:
        """The process variance, which multiplies the kernel."""
        profiled = self.likelihood.criterion.profiled
        return self.solved.posterior().sigma2.clone() if profiled else self.likelihood.sigma2

    @property
    def noise_variance(self) -> Tensor:
        """The estimated noise variance of a value, and of each partial, as ``(1 + d,)``."""
        posterior = self.solved.posterior()
        return posterior.noise[: self.data.table.shape[1]] * posterior.sigma2

    @property
    def nugget(self) -> float:
        """The share of its diagonal that is added to the covariance matrix."""
        return self.likelihood.nugget

    @property
    def solve_report(self) -> SolveReport | None:
        """The residual that the iterative solver reached; None for the exact one."""
        return self.solved.posterior().report

    @property
    def inducing_points(self) -> Tensor | None:
        """The sparse solver's ``(m, d)`` points; None for any other."""
        points = getattr(self.likelihood, "inducing_points", None)
        return None if points is None else points.clone()

    @exportable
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
        variance: bool = True,
    ) -> Prediction:
        """Predict at ``(m, d)`` points, differentiably in them.

        Args:
            draws: Average over this many draws of the hyperparameters, with ``"importance"`` or
                ``"equal"`` ``weights``.
            noise: Predict a new measurement, not the process. True adds the estimated noise, or a
                smooth fit to the error bars. Or give the variances, or a function of the points.
            variance: False gives the means alone, at a small part of the cost.
        """
        with self.solved.cache.held():
            x = self._points(Xs)
            request = self.solved.request(x, gradient, hessian, noise, variance)
            members = self.solved.posteriors(draws, weights, seed)
        return members.predict(x, request)

    def posterior(
        self, X: Any, gradient: bool = False, noise: bool = False, *, draws: int = 0, seed: int = 0
    ) -> Prediction:
        """:meth:`predict`, as every :class:`Model` offers it."""
        return self.predict(X, gradient, draws, noise=noise, seed=seed)

    def laplace(self) -> Laplace:
        """The hyperparameters' posterior, at the fitted values or else at the nearest mode."""
        return self.solved.laplace()

    def log_likelihood(self) -> Tensor:
        """The total, restricted under ``method="reml"``, without priors; if sparse, its bound."""
        return self.solved.posterior_for(Ability.LIKELIHOOD).log_likelihood()

    def leave_one_out(self) -> Prediction:
        """Each run's observations, noise included, as predicted from all the other runs."""
        mixture = self.solved.exact_posterior(Ability.LEAVE_ONE_OUT).leave_one_out(self.data)
        return Prediction.of(mixture, d=self.data.x.shape[1], gradient=bool(self.data.dims))

    def random_function(self) -> RandomFunction:
        """The posterior at the current hyperparameters, for torchgpd's own packages."""
        self.solved.posterior_for(Ability.JOINT)
        return GaussianFunction(self.solved.posteriors())

    def sample(self, Xs: Any, n: int = 1, seed: int | None = None) -> Tensor:
        """``(n, m)`` joint normal draws of the process at ``(m, d)`` points."""
        x = self._points(Xs)
        return self.random_function().sample(x, n, seed)

    def condition(
        self,
        X: Any,
        y: Any,
        dy: Any = None,
        y_var: Any = None,
        dy_var: Any = None,
        directions: Any = None,
        d2y: Any = None,
    ) -> "Kriging":
        """A new model on the old and the new runs, with the same hyperparameters.

        If the fit saw none of a kind of observation, and these are clearly noisy, they get a level.
        """
        if isinstance(X, Dataset):
            raise TypeError("condition takes the new runs as arrays or frames, not as a Dataset.")
        runs = Dataset.from_arrays(
            X,
            y,
            dy,
            y_var,
            dy_var,
            schema=self.schema,
            like=self.data.x,
            directions=directions,
            d2y=d2y,
        )
        data = self.data.extended(Observations.of(runs, None))
        new = self._with_same_fit(data, self.solved.choice)
        has_own_estimate = isinstance(self.solved.solver, Sparse)
        if self.solved.is_fitted and not has_own_estimate:
            estimate_new_noise(new.likelihood)
        return new

    def propagate(self, inputs: Any, *, seed: int = 0) -> Propagation:
        """The output's distribution, given a SciPy distribution or a number for each input."""
        return propagate(self, inputs, seed=seed)

    def _with_same_fit(self, data: Observations, solver: str | Solver) -> "Kriging":
        """A model of other data, with these hyperparameters."""
        new = self._with_same_options(data, self.kernel, solver)
        new.likelihood.levels.copy_from(self.likelihood.levels)
        new.solved.solver.carry_over(self.likelihood, new.likelihood)
        new.solved.is_fitted = self.solved.is_fitted
        new.solved.first_values = self.solved.first_values
        new.solved.alone = self.solved.alone
        new.metadata = copy.deepcopy(self.metadata)
        return new

    def _with_same_options(
        self, data: Observations, kernel: Kernel, solver: str | Solver
    ) -> "Kriging":
        """A model with these options on other data."""
        options = self.likelihood.options.as_arguments()
        return Kriging(data, None, kernel=kernel, solver=solver, dtype=data.x.dtype, **options)

    def refitted(self, data: Observations, starts: int = 4) -> "Kriging":
        """A model with these options, fitted to other runs as if it had never seen these."""
        kernel, frozen = copy.deepcopy((self.kernel, self._frozen))
        amplitude.normalise(kernel, frozen, self.data.x)
        if self.solved.is_fitted:
            forget_fit(kernel, self.solved.first_values)
        model = self._with_same_options(data, kernel, self.solved.choice)
        with silenced():
            return model.fit(starts, progress=False, check=False)

    def cross_validate(
        self, folds: int = 5, seed: int = 0, starts: int = 4, progress: bool | None = None
    ) -> Scores:
        """Score each run's value, noise included, by a model fitted anew to the other folds.

        Without any value, the partials are scored. The result has ``rmse``, ``normalised_rmse``,
        ``coverage`` and the ``prediction``.
        """

        def fit_and_predict(train: Observations, held: Observations) -> Prediction:
            model = self.refitted(train, starts)
            if not self.data.has_any_value:
                return model.predict(held.x, gradient=True, noise=True)
            return model.predict(held.x, noise=True if held.y_var is None else held.y_var)

        scores = cross_validate(self.data, fit_and_predict, folds, seed, progress)
        check_scores(scores)
        return scores

    def _points(self, Xs: Any) -> Tensor:
        if not self.solved.is_fitted:  # Through the cache, so that it warns once.
            self.solved.cache.get("scales", lambda: warn(never_fitted(self.kernel, self.data.x)))
        return self.schema.points("Xs", Xs, self.data.x)

    def __repr__(self) -> str:
        n, d = self.data.x.shape
        partials = int(self.data.observed[:, 1:].sum())
        size = f"{n} runs in {d} {'inputs' if d > 1 else 'input'}, {partials} partials"
        size = ", ".join([size, *self.data.other_counts()])
        if copies := int((~self.data.is_original).sum()):
            size += f", {copies} copies counted once"
        if self.anchor is not None:
            size += ", no values: 0 at the first run"
        state = "fitted" if self.solved.is_fitted else "not fitted"
        trend = getattr(self.likelihood.options.trend, "__name__", self.likelihood.options.trend)
        return (
            f"Kriging({self.target}: {size}; {type(self.kernel).__name__}, {trend} trend; {state})"
        )

    def save(self, path: PathLike) -> None:
        """Write one file, atomically. In a directory it is named ``model.safetensors``."""
        save_model(self, path)

    def to_bytes(self) -> bytes:
        """What :meth:`save` writes."""
        return encode_model(self)

    def contents(self) -> Contents:
        """What its file holds."""
        report = self.report and asdict(self.report)
        return process_contents(self.solved, report=report, metadata=self.metadata)

    @classmethod
    @differentiating
    def load(
        cls,
        path: PathLike,
        *,
        kernel: Kernel | None = None,
        warping: nn.Module | Sequence[nn.Module] | None = None,
        trend: Basis | None = None,
        device: torch.device | str = "cpu",
        feature_map: Callable | Sequence[Callable] | None = None,
    ) -> "Kriging":
        """Open a saved model. For a kernel, warping, map or trend of your own, pass one like it."""
        file = ProcessFile(path)
        kernel = file.kernel(kernel, warping=warping, feature_map=feature_map)
        model = cls(**file.arguments(trend, device), kernel=kernel)
        file.restore(model.solved)
        report = file.description["report"]
        model.report = report and FitReport(**report)
        model.metadata = file.description["metadata"]
        return model


def _as_runs(
    X: Any, y: Any, dy: Any, y_var: Any, dy_var: Any, dtype: torch.dtype, **others: Any
) -> Dataset | Observations:
    """The constructor's data as one object, in ``dtype``."""
    if not isinstance(X, Dataset | Observations):
        return Dataset.from_arrays(X, y, dy, y_var, dy_var, dtype=dtype, **others)
    refuse_arrays_beside(X, y, dy, y_var, dy_var, *others.values())
    data = X if isinstance(X, Observations) else Observations.of(X, None)
    if isinstance(X, Dataset) and X.schema.categories:
        names = ", ".join(X.schema.categories)
        raise ValueError(f"Kriging's inputs are numbers, and {names} is not. Use a Surrogate.")
    if data.x.dtype == dtype:
        return X
    # This checks their range anew.
    converted = Dataset.from_arrays(**data.table_arguments(), dtype=dtype, others=data.others)
    if isinstance(X, Observations):
        return converted
    outputs = dict.fromkeys(X.outputs, converted.only_output)
    return replace(
        X, x=converted.x, outputs=outputs, others=dict.fromkeys(X.others, converted.only_others)
    )


def _with_points_read(solver: str | Solver, runs: Dataset) -> str | Solver:
    """A table of inducing points is read as any points are: by name, and in the runs' units."""
    if not isinstance(solver, Sparse) or not solver.has_given_points:
        return solver
    if isinstance(solver.inducing, Tensor | list | tuple):  # They have no names.
        return solver
    return replace(solver, inducing=runs.schema.points("inducing", solver.inducing, runs.x))


def _own_kernel(kernel: Kernel | None, data: Observations) -> Kernel:
    x = data.x
    if kernel is None:
        has_hessians = any(isinstance(block.functional, SecondPartials) for block in data.blocks)
        nu = _NU_WITH_HESSIANS if has_hessians else _NU
        with torch.device("cpu"):
            return MaternKernel(nu=nu, ard_num_dims=x.shape[1]).to(x.device, x.dtype)
    check_kernel(kernel)
    return deep_copy(kernel).to(x.device, x.dtype)
