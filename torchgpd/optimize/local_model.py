"""Gaussian processes on the few runs nearest the best one, in coordinates that suit them."""

import itertools
from dataclasses import replace

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from torchgpd.fitting import Objective, quick_search
from torchgpd.fitting.ranges import SearchRanges
from torchgpd.gp import (
    ExactPosterior,
    Observations,
    Options,
    Problem,
    Values,
    ValuesAndPartials,
    local_posterior,
)
from torchgpd.gp.observations import GRADIENT_NOISE, VALUE_NOISE
from torchgpd.kernels import RBFKernel, tree
from torchgpd.kernels.parameters import SearchRange
from torchgpd.optimize.runs import UnitRuns
from torchgpd.optimize.trust_region import NEAR, TrustRegion

_RUNS = 20  # The usual number in a model, with whole gradients.
_MIN_RUNS = 6  # Kept however many partials each has.
_MAX_RUNS = 300  # A bound on a fit's cost, on values alone.
_MAX_OBSERVATIONS = 900  # The same, with gradients.
_LATEST_RADII = 10  # The latest run is modelled if this near, or a miss would be repeated.
_OUTLIER_CURVATURE = 1e4  # Times that of all nearer runs: no smooth model could fit both.
_OUTLIER_RISE = 10  # Times what a parabola through the nearer runs, or its own slope, explains.

# The runs lie in the unit ball, over which a function is nearly quadratic and seldom noisy.
_LENGTHSCALE = SearchRange(3.0, width=1.5, limits=(1e-2, 1e2))
_NOISE_RATIO = SearchRange(1e-12, width=8.0, limits=(1e-4, 1e12))
_NO_NOISE = 1e-10  # A noise ratio below this is the prior's, and not the runs'.
_NUGGET = 1e-13  # Small, since it limits the digits of the minimum.
_OPTIONS = Options(restricted=True, noise="estimate", prior="weak", nugget=_NUGGET)
_FIT_TOLERANCE = 0.3  # In the log density. A rough fit gives much the same step.
_ROUNDINGS = 8  # Runs that are within this many roundings of a plane need no process.
# From the priors' centres, in the logarithms of the lengthscale and of the two noise levels.
_STARTS = [
    (-2, 0, 0),
    (-1, 0, 0),
    (0, 0, 0),
    (1.5, 0, 0),
    (-1, 0, 14),
    (1, 0, 14),
    (-1, 14, 14),
    (1, 14, 14),
]
# Known noise is in the outputs' units, so σ² is searched too. A smooth kernel's is often huge.
_VARIANCE = SearchRange(1.0, width=8.0, limits=(1e-6, 1e14))
_LOG_VARIANCE_STARTS = 0, 6, 12
_LEAST_NOISE = 1e-20  # So that runs at one point may differ.

# The known variances of the ``(n, 1)`` values and of the ``(n, d)`` partials.
KnownNoise = tuple[Array | None, Array | None]

_MAX_CONDITION = 1e4  # The ratio of curvatures that a model bears without a preconditioner.
_TARGET_CONDITION = 30.0  # What one leaves of it, as the curvatures are rough.
_CURVATURE_ROUNDING = 1e-13  # Of the greatest curvature. Less is lost in rounding.
_REGULARISER = 1e-6  # The weight of a guess for directions in which no run has moved.


class LocalModels:
    """A model of each output, as a function of the step from the trust region's centre.

    Attributes:
        centre, outputs: The best run's ``(d,)`` point and ``(1 + m,)`` outputs.
        levels: Those outputs, less what the models take for their known noise.
        jacobian: ``(1 + m, d)``, the models' at the centre.
        noise: The standard deviation of the objective's noise.
    """

    def __init__(self, runs: UnitRuns, region: TrustRegion) -> None:
        self.centre = runs.x[region.best]
        self.outputs = runs.outputs[region.best]
        near = runs.rows(_nearest(runs, region))
        steps = near.x - self.centre
        self._models = []
        for k, (values, gradients) in enumerate(zip(near.outputs.T, near.jacobians.swapaxes(0, 1))):
            used = ~_outliers(steps, values, gradients, region.radius)
            known = near.rows(used).known_noise(k)
            self._models.append(_likeliest_model(steps[used], values[used], gradients[used], known))
        self.levels = self.outputs + [model.process.shift for model in self._models]
        self.jacobian = self.changes(np.zeros_like(self.centre))[1]
        self.noise = self._models[0].process.noise

    def changes(self, step: Array) -> tuple[Array, Array]:
        """Each output's change from the centre, and their Jacobian."""
        values, gradients = zip(*(model.mean(step) for model in self._models))
        return np.array(values), np.array(gradients)

    def deviations(self, step: Array) -> Array:
        """Each output's posterior standard deviation."""
        return np.array([model.deviation(step) for model in self._models])


class LocalProcess:
    """An RBF process of one output's change from the first run, which is at the origin of ``z``.

    It is fitted to what that run's tangent plane leaves, over ``scale``.

    Attributes:
        posterior: The engine's; None if the plane leaves only rounding.
        gradient: At the origin: the run's own where that is exact, and else the posterior's.
        shift: The posterior's value there less the run's own, if that has known noise.
        noise: The standard deviation of a value's.
        log_density: Of the runs.
    """

    def __init__(
        self, z: Array, values: Array, gradients: Array, known: KnownNoise = (None, None)
    ) -> None:
        y_var, dy_var = known
        self.gradient = np.nan_to_num(gradients[0])
        self.posterior = None
        self.shift = 0.0
        self.noise = 0.0
        self.log_density = np.inf
        table = np.column_stack([values - values[0] - z @ self.gradient, gradients - self.gradient])
        self.scale = float(np.nanmax(np.abs(table)))
        if y_var is not None:
            self.scale = max(self.scale, float(y_var.min()) ** 0.5)
        size = max(np.abs(values).max(), np.abs(self.gradient).sum())
        if self.scale <= _ROUNDINGS * np.finfo(float).eps * size:
            return
        with torch.device("cpu"):
            scaled = [
                None if part is None else torch.tensor(part / self.scale**2).clamp_min(_LEAST_NOISE)
                for part in known
            ]
            data = Observations(
                torch.tensor(z), torch.tensor(table / self.scale), scaled[0], scaled[1], has_dy=True
            )
            posterior, noise, self._sigma2, log_density = _fit(data)
        self.posterior = posterior
        self.log_density = log_density - posterior.count * np.log(self.scale)
        if y_var is not None:
            self.noise = float(y_var[0, 0]) ** 0.5
            self.shift = self.scale * float(posterior.means(Values(data.x[:1])))
        elif noise[0] > _NO_NOISE:
            self.noise = self.scale * float(noise[0] * self._sigma2) ** 0.5

        # The parts of the posterior's mean that do not depend on the point; see `mean`.
        weights = np.zeros(table.shape)
        weights[~np.isnan(table)] = posterior.weights[0][:, 0].numpy()
        self._theta = posterior.process.kernel.theta[0].numpy()
        self._v = -self._theta * z
        weights *= self.scale * np.exp((self._v * z).sum(1, keepdims=True) / 2)
        self._b = weights[:, 1:]
        self._c = weights[:, 0] + (self._v * self._b).sum(1)

        smoothed = self.gradient + self._theta * self._b.sum(0) - self._c @ self._v
        is_exact = ~np.isnan(gradients[0]) & (float(noise[1]) < _NO_NOISE)
        if dy_var is not None:
            is_exact &= dy_var[0] == 0
        self.gradient = np.where(is_exact, self.gradient, smoothed)

    def mean(self, z: Array) -> tuple[float, Array]:
        """With its gradient, at one point: ``posterior.means``, rearranged about the origin.

        With ``k(z, zᵢ) = exp(-θ |z - zᵢ|² / 2)``, and the posterior's weights ``αᵢ`` on run i's
        value and ``βᵢ`` on its gradient, that mean is a constant plus::

            Σᵢ k(z, zᵢ) (αᵢ + θ βᵢ·(z - zᵢ))  =  Σᵢ exp(-vᵢ·z - θ z·z / 2) (cᵢ + θ bᵢ·z)

        where ``vᵢ = -θ zᵢ``, ``bᵢ = k(0, zᵢ) βᵢ`` and ``cᵢ = k(0, zᵢ) αᵢ + vᵢ·bᵢ``. The terms are
        huge, and their rounding would drown a short step. So each one's tangent plane at the origin
        is taken out before the sum, and ``gradient`` stands in for them all.
        """
        if self.posterior is None:
            return z @ self.gradient, self.gradient
        theta_z = self._theta * z
        linear = -self._v @ z
        growth = np.expm1(linear - theta_z @ z / 2)
        b_terms = self._b @ theta_z
        value = (growth - linear) @ self._c + growth @ b_terms
        term_changes = growth * (self._c + b_terms) + b_terms
        gradient = self._theta * (growth @ self._b) - term_changes @ self._v
        gradient -= (self._c.sum() + term_changes.sum()) * theta_z
        return value + z @ self.gradient, gradient + self.gradient

    def deviation(self, z: Array) -> float:
        if self.posterior is None:
            return 0.0
        variance = self.posterior.marginals(Values(torch.from_numpy(z[None])))[1]
        return self.scale * float(variance * (self._sigma2 / self.posterior.sigma2)) ** 0.5


def _fit(data: Observations) -> tuple[ExactPosterior, Tensor, Tensor, float]:
    """The posterior, each column's estimated noise ratio, σ², and the runs' log density."""
    z = data.x
    kernel = RBFKernel().double()
    problem = Problem(kernel, data, _OPTIONS)
    problem.levels.spans.fill_(1)  # The noise is to be alike in every direction.
    ranges: SearchRanges = {
        (kernel, "raw_lengthscale"): _LENGTHSCALE,
        (problem.levels, "raw_noise_ratio"): _NOISE_RATIO,
        (problem.levels, "raw_gradient_noise_ratio"): _NOISE_RATIO,
        (problem.levels, "raw_process_variance"): _VARIANCE,
    }
    objective = replace(Objective.of(problem), ranges=lambda: ranges)
    starts = objective.space.centre + z.new_tensor(_starts(objective.free.names))
    best = quick_search(objective, starts, tolerance=_FIT_TOLERANCE)
    with objective.free.at(best.tau):
        unscaled = tree.bind(kernel, z, snapshot=True)
        sigma2 = problem.levels.process_variance.detach() if data.has_known_noise else None
        ratios = problem.snapshot().noise / (sigma2 or 1)
    rows = ValuesAndPartials(z, tuple(range(z.shape[1]))) if data.dims else Values(z)
    targets = data.table[:, : rows.width].flatten()
    noise = (ratios + data.known_table / (sigma2 or 1))[:, : rows.width].flatten()
    posterior = local_posterior(
        unscaled, rows, targets, noise, ~targets.isnan(), nugget=_NUGGET, estimate="reml"
    )
    return posterior, ratios, sigma2 or posterior.sigma2, best.value


def _starts(names: list[str]) -> list[list[float]]:
    """From the priors' centres, for these hyperparameters."""
    variances = _LOG_VARIANCE_STARTS if "process_variance" in names else (0,)
    starts = []
    for (length, values, gradients), variance in itertools.product(_STARTS, variances):
        offsets = {VALUE_NOISE: values, GRADIENT_NOISE: gradients, "process_variance": variance}
        starts.append([offsets.get(name, length) for name in names])
    return starts


class _OutputModel:
    """A :class:`LocalProcess` on ``steps @ preconditioner``, scaled into the unit ball."""

    def __init__(
        self,
        steps: Array,
        values: Array,
        gradients: Array,
        known: KnownNoise,
        preconditioner: Array | None,
    ) -> None:
        y_var, dy_var = known
        transform = np.eye(steps.shape[1]) if preconditioner is None else preconditioner
        extent = np.linalg.norm(steps @ transform, axis=1).max() or 1.0
        self.transform = transform / extent
        if preconditioner is None:  # A solve would spread a missing partial's NaN.
            gradients = gradients * extent
            dy_var = None if dy_var is None else dy_var * extent**2
        else:
            gradients = np.linalg.solve(self.transform, gradients.T).T
        self.process = LocalProcess(steps @ self.transform, values, gradients, (y_var, dy_var))
        log_jacobian = len(steps) * np.linalg.slogdet(self.transform)[1]
        self.log_density = self.process.log_density - log_jacobian

    def mean(self, step: Array) -> tuple[float, Array]:
        value, gradient = self.process.mean(step @ self.transform)
        return value, self.transform @ gradient

    def deviation(self, step: Array) -> float:
        return self.process.deviation(step @ self.transform)


def _likeliest_model(
    steps: Array, values: Array, gradients: Array, known: KnownNoise
) -> _OutputModel:
    """The plain one or, if the runs look badly scaled, a preconditioned one."""
    plain = _OutputModel(steps, values, gradients, known, None)
    if known[1] is not None:  # A preconditioner would correlate the partials' noise.
        return plain
    preconditioner = _preconditioner(steps, gradients - gradients[0])
    if preconditioner is None or plain.process.posterior is None:
        return plain
    preconditioned = _OutputModel(steps, values, gradients, known, preconditioner)
    return max(plain, preconditioned, key=lambda model: model.log_density)


def _preconditioner(steps: Array, changes: Array) -> Array | None:
    """A symmetric matrix that lengthens the stiff directions, or None if there is no need.

    ``changes`` are the gradient's, over the ``(n, d)`` steps. The curvature is the positive
    definite ``H`` with ``H SᵀS H = YᵀY``, which is a convex quadratic's own.
    """
    lengths = np.linalg.norm(steps, axis=1, keepdims=True)
    usable = (lengths[:, 0] > 0) & (np.abs(changes).max(1) > 0)
    if usable.sum() < 2 or np.isnan(changes).any():
        return None
    s = steps[usable] / lengths[usable]
    y = changes[usable] / lengths[usable]
    guess = _REGULARISER * np.eye(s.shape[1])
    y = np.vstack([y / np.linalg.norm(y, axis=1).min(), guess])
    root = _root_of_gram(np.vstack([s, guess]))
    inverse = np.linalg.inv(root)
    curvatures, axes = np.linalg.eigh(inverse @ _root_of_gram(y @ root) @ inverse)
    least = max(curvatures[0], _CURVATURE_ROUNDING * curvatures[-1])
    if curvatures[-1] < _MAX_CONDITION * least:
        return None
    stretches = np.sqrt(np.maximum(curvatures / (_TARGET_CONDITION * least), 1))
    return (axes * stretches) @ axes.T


def _root_of_gram(rows: Array) -> Array:
    _, singular_values, axes = np.linalg.svd(rows, full_matrices=False)
    return (axes.T * singular_values) @ axes


def _nearest(runs: UnitRuns, region: TrustRegion) -> Array:
    """The runs to model, the best first."""
    succeeded = np.flatnonzero(runs.succeeded)
    d = runs.x.shape[1]
    observations_each = 1 + d - np.isnan(runs.jacobians[succeeded]).sum(-1).max(-1).mean()
    # Without gradients it takes more runs to settle a curvature.
    quadratic_terms = (d + 1) * (d + 2) / 2
    wanted = max(_RUNS, min(quadratic_terms + d, _RUNS * (1 + d)) / observations_each)
    affordable = _MAX_OBSERVATIONS / observations_each
    count = int(np.clip(min(wanted, affordable), _MIN_RUNS, _MAX_RUNS))
    distances = np.linalg.norm(runs.x[succeeded] - runs.x[region.best], axis=1)
    chosen = [region.best, *succeeded[np.argsort(distances, kind="stable")[:count]]]
    if distances[-1] < _LATEST_RADII * region.radius:
        chosen.append(succeeded[-1])
    return np.array(list(dict.fromkeys(chosen)))


def _outliers(steps: Array, values: Array, gradients: Array, radius: float) -> Array:
    """The distant runs whose curvature or rise dwarfs all the nearer ones'.

    They may be penalties that are not yet known as such. A local model loses little without them.
    """
    lengths = np.linalg.norm(steps, axis=1)
    gradient = np.nan_to_num(gradients[0])
    misfits = np.abs(values - values[0] - steps @ gradient)
    misfits += lengths * np.linalg.norm(np.nan_to_num(gradients - gradient), axis=1)
    greatest = np.linalg.norm(gradient)  # The curvature that would turn the slope within the box.
    always_used = max(NEAR * radius, lengths[lengths > 0].min(initial=np.inf))
    slopes = np.linalg.norm(np.nan_to_num(gradients), axis=1)
    steepest = slopes[0]
    extent = always_used
    outliers = np.zeros(len(steps), dtype=bool)
    for run in np.argsort(lengths, kind="stable"):
        if lengths[run] == 0:
            continue
        curvature = misfits[run] / lengths[run] ** 2
        secant = abs(values[run] - values[0]) / lengths[run]
        explained = max(slopes[run], steepest * lengths[run] / extent) or np.inf
        is_smooth = curvature <= _OUTLIER_CURVATURE * greatest
        if lengths[run] <= always_used or (is_smooth and secant <= _OUTLIER_RISE * explained):
            greatest = max(greatest, curvature)
            steepest = max(steepest, secant, slopes[run])
            extent = max(extent, lengths[run])
        else:
            outliers[run] = True
    return outliers
