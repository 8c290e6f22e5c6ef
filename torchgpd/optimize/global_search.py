"""Bayesian optimisation over the whole unit cube, on a :class:`Kriging` of each output."""

import contextlib
import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import scipy.optimize
import scipy.spatial
import torch
from gpytorch.kernels import Kernel
from gpytorch.priors import LogNormalPrior
from numpy import ndarray as Array
from torch import Tensor

from torchgpd.gp import Prediction
from torchgpd.gp.averaging import Request
from torchgpd.kernels import MaternKernel, RBFKernel, ScaleKernel
from torchgpd.models import Kriging
from torchgpd.optimize.acquisition import (
    Acquisition,
    log_expected_improvement,
    log_feasibility,
    log_success,
    maximise,
)
from torchgpd.optimize.exploration import VarianceReduction
from torchgpd.optimize.runs import UnitRuns
from torchgpd.optimize.space import Space
from torchgpd.optimize.trust_region import Subproblem, TrustRegion
from torchgpd.runtime import as_array, lapack, silenced, sobol, standard_normal

# To the predicted minimum; by expected improvement; or to lower the variance everywhere.
Aim = Literal["descend", "improve", "explore"]

_RIPPLE_LENGTH = 0.05  # Short beside the cube, so that the Matérn keeps the broad trend.
_RIPPLE_SHARE = 1e-4  # The prior's median variance: most functions have no ripples.
_RIPPLE_SHARE_WIDTH = 4.0  # In its logarithm: wide, so that the runs can overrule it.
_RIPPLE_FIRST_SHARE = 1e-3  # Where the first fit starts.
_FIRST_FIT_STARTS = 4  # At a milestone. The fits until the next one start from it alone.
_LEAST_NOISE = 1e-14  # Of the values' variance, so that runs at one point may differ.
_MIN_RUNS = 8  # A model keeps this many, however many partials each has.
_BEST_SHARE = 1 / 3  # Of the runs that a full model keeps. The rest are the most isolated.
_CANDIDATES = 256  # Scored in each of two pools: anywhere, and around the best run.
_STARTS = 4  # The best of each pool, from which the acquisition is climbed.
_LOG10_RADII = -4, -0.7  # Late in a search, the highest peak is a narrow one by the best run.
_DESCENT_ITERATIONS = 60  # A bound on the cost of minimising the mean.
_SHORT_STEP = 1e-3  # A shorter one is found again at this scale, to mend a slight violation.
_CLEAR_OF_SUCCESS = 1e-9  # A nearer point would repeat the run.
_CLEAR_OF_FAILURE = 1e-3  # A nearer point would fail too, or repeat a pending run.
_MIN_GAIN = 1e-7  # Of the values' spread. A smaller predicted gain is not worth a run.


@dataclass(frozen=True)
class GlobalModels:
    """A model of each output, less its offset and over its scale.

    ``best`` is the best run's point. The objective's offset is that run's merit, under
    ``penalties``, and an improvement is a value below ``threshold``: 0, unless the run is noisy.
    """

    krigings: list[Kriging]
    offsets: Array
    scales: Array
    best: Array
    penalties: Array
    threshold: float

    def predict(self, x: Array) -> tuple[Array, Array]:
        """``(q, 1 + m)`` means and standard deviations."""
        posteriors = [kriging.posterior(x) for kriging in self.krigings]
        mean = np.column_stack([as_array(each.mean) for each in posteriors])
        std = np.column_stack([as_array(each.std) for each in posteriors])
        return self.offsets + self.scales * mean, self.scales * std

    def means(self, point: Array) -> tuple[Array, Array]:
        """The ``(1 + m,)`` means at one point, and their Jacobian."""
        means, gradients = zip(*(_mean(kriging, point) for kriging in self.krigings))
        return self.offsets + self.scales * means, self.scales[:, None] * gradients


class GlobalSearch:
    """Fits models to the runs as they grow, and proposes points from them.

    Args:
        options: Those of :class:`Kriging`, and ``draws``.
        separation: No point is proposed this near a run, nor modelled this near a better one.
        max_observations: Beyond this many, the most crowded runs are left out of the models.
    """

    def __init__(
        self, space: Space, options: dict[str, Any], separation: float, max_observations: int
    ) -> None:
        self._space = space
        self._separation = separation
        self._max_observations = max_observations
        with torch.device("cpu"):  # Whatever the default is; a model moves its kernel to the runs.
            self._options, self._draws = _read_options(options, space)
        self._fitted: dict[bytes, GlobalModels | None] = {}

    def models(self, runs: UnitRuns) -> GlobalModels | None:
        """None until the runs' outputs differ, as there is nothing to model."""
        if runs.key not in self._fitted:
            earlier = runs.at_milestone()
            start = self.models(earlier) if len(earlier.x) < len(runs.x) else None
            models = self._fit(runs, start) if runs.succeeded.any() else None
            self._fitted = {earlier.key: start, runs.key: models}
        return self._fitted[runs.key]

    def propose(self, runs: UnitRuns, seed: int, aim: Aim) -> tuple[Array, float]:
        """A new point, and its predicted gain."""
        anywhere = as_array(sobol(_CANDIDATES, self._space.free_count, seed))
        models = self.models(runs)
        if models is not None:
            if aim == "descend":
                point, gain = _predicted_minimum(models, runs)
                if gain > _MIN_GAIN * models.scales[0] and self._is_new(point, runs):
                    return point, gain
            acquisition = self._acquisition(models, runs, aim, seed)
            starts = self._starts(acquisition, anywhere, models.best, seed)
            for point, log_gain in zip(*maximise(acquisition, starts)):
                if self._is_new(point, runs):
                    return point, np.exp(log_gain) * models.scales[0]
        gaps = scipy.spatial.distance.cdist(anywhere, runs.taken)
        emptiest = gaps.min(1, initial=np.inf).argmax()
        return anywhere[emptiest], 0.0

    def _fit(self, runs: UnitRuns, start: GlobalModels | None) -> GlobalModels | None:
        penalties = runs.initial_penalties()
        used = runs.rows(self._uncrowded(runs, penalties))
        varies = np.ptp(used.outputs, axis=0) > 0
        if not varies.any():
            return None
        if runs.eligible.any():
            best = TrustRegion.of(runs, penalties).best
        else:
            best = int(runs.succeeded.argmax())
        offsets = np.append(runs.merit(runs.outputs[best], penalties), used.outputs[:, 1:].mean(0))
        scales = np.where(varies, used.outputs.std(0, ddof=1), 1)
        scaled = replace(
            used,
            outputs=(used.outputs - offsets) / scales,
            jacobians=used.jacobians / scales[:, None],
            variances=used.variances / scales[:, None] ** 2,
        )
        krigings = [self._fit_output(k, scaled, start) for k in range(len(scales))]
        centre = runs.x[best].clip(0, 1)
        threshold = 0.0
        if runs.variances[best, 0, 0] > 0:  # A lucky value is no level to improve on.
            penalty = (offsets[0] - runs.outputs[best, 0]) / scales[0]
            threshold = _mean(krigings[0], centre)[0] + penalty
        return GlobalModels(krigings, offsets, scales, centre, penalties, threshold)

    def _fit_output(self, k: int, runs: UnitRuns, start: GlobalModels | None) -> Kriging:
        tensor = self._space.tensor
        known: dict[str, Any] = {
            name: tensor(variances.clip(_LEAST_NOISE))
            for name, variances in zip(("y_var", "dy_var"), runs.known_noise(k))
            if variances is not None
        }
        values = tensor(runs.outputs[:, k])
        gradients = tensor(runs.jacobians[:, k])
        kriging = Kriging(tensor(runs.x), values, gradients, **known, **self._options)
        starts = _FIRST_FIT_STARTS
        if start is not None:
            kriging.solved.start_from(start.krigings[k].likelihood.state_dict())
            starts = 1
        # A rough fit of a constraint, or beside a local search, is no cause for alarm.
        with silenced() if k > 0 or self._separation > 0 else contextlib.nullcontext():
            kriging.fit(starts, progress=False, check=False)
        return kriging

    def _uncrowded(self, runs: UnitRuns, penalties: Array) -> Array:
        """The runs to model: the best, and then those that are farthest from any better one."""
        succeeded = np.flatnonzero(runs.succeeded)
        merits = runs.merit(runs.outputs[succeeded], penalties)
        ranked = succeeded[np.argsort(merits, kind="stable")]
        x = runs.x[ranked]
        gaps = np.array([np.abs(x[:i] - x[i]).max(1).min(initial=np.inf) for i in range(len(x))])
        observations_each = 1 + np.isfinite(runs.jacobians[succeeded]).sum(-1).max(-1).mean()
        count = max(_MIN_RUNS, int(self._max_observations / observations_each))
        priority = np.where(np.arange(len(x)) < _BEST_SHARE * count, np.inf, gaps)
        separate = np.flatnonzero(gaps >= self._separation)
        chosen = separate[np.argsort(-priority[separate], kind="stable")[:count]]
        return np.sort(ranked[chosen])

    def _is_new(self, point: Array, runs: UnitRuns) -> bool:
        succeeded = np.append(runs.succeeded, np.zeros(len(runs.pending), dtype=bool))
        clearances = np.where(succeeded, _CLEAR_OF_SUCCESS, _CLEAR_OF_FAILURE)
        distances = np.abs(runs.taken - point).max(1)
        return bool((distances > np.maximum(clearances, self._separation)).all())

    def _acquisition(
        self, models: GlobalModels, runs: UnitRuns, aim: Aim, seed: int
    ) -> Acquisition:
        tensor = self._space.tensor
        failures = tensor(runs.x[~runs.succeeded])
        successes = tensor(runs.x[runs.succeeded])
        gain: Acquisition
        if aim == "explore":
            gain = VarianceReduction(models.krigings[0], tensor(_unknown_points(runs)), seed)
        else:
            gain = _improvement(models, runs, self._draws)
        constraints = [_posterior(each, self._draws) for each in models.krigings[1:]]
        limits = runs.limits.relative_to(models.offsets[1:])
        lowers = (limits.lower / models.scales[1:]).tolist()
        uppers = (limits.upper / models.scales[1:]).tolist()

        def acquisition(x: Tensor) -> Tensor:
            total = gain(x)
            for constraint, lower, upper in zip(constraints, lowers, uppers):
                total = total + log_feasibility(constraint(x), lower, upper)
            if len(failures):
                total = total + log_success(x, failures, successes)
            return total

        return acquisition

    @torch.no_grad()
    def _starts(self, acquisition: Acquisition, anywhere: Array, best: Array, seed: int) -> Tensor:
        tensor = self._space.tensor
        radii = tensor(np.logspace(*_LOG10_RADII, len(anywhere))[:, None])
        nearby = tensor(best) + radii * standard_normal(anywhere.shape, radii, seed)
        pools = tensor(anywhere), nearby.clamp(0, 1)
        return torch.cat([pool[acquisition(pool).topk(_STARTS).indices] for pool in pools])


def _read_options(given: dict[str, Any], space: Space) -> tuple[dict[str, Any], int]:
    """The arguments for :class:`Kriging`, and the number of draws."""
    options = dict(given)
    for name in ("y_var", "dy_var", "variance", "train_Yvar", "train_dYvar"):
        if name in options:
            raise ValueError(
                f"minimize rescales the values, so it cannot take {name}. Known noise is "
                "noise_variance."
            )
    for name in ("input_transform", "outcome_transform"):
        if options.pop(name, None) is not None:
            raise ValueError(f"minimize rescales the data itself, so it cannot take {name}.")
    if options.get("solver", "exact") != "exact":
        raise ValueError('Acquisitions need joint covariances, and so solver="exact".')
    draws = options.pop("draws", 0)
    if draws < 0:
        raise ValueError(f"draws must not be negative, but is {draws}.")
    if options:  # A faulty one should fail now, and not after the first runs have been paid for.
        quadratic_terms = math.comb(space.free_count + 2, 2)
        x = sobol(quadratic_terms + 1, space.free_count, 0).to(space.lower)
        Kriging(x, x[:, 0], **options)
    options["kernel"] = copy.deepcopy(options.get("kernel", _default_kernel(space.free_count)))
    return options, draws


def _default_kernel(d: int) -> Kernel:
    """A Matérn kernel plus small ripples, which would otherwise dictate its lengthscales."""
    ripples = ScaleKernel(
        RBFKernel(lengthscale_prior=LogNormalPrior(math.log(_RIPPLE_LENGTH), 1.0)),
        outputscale_prior=LogNormalPrior(math.log(_RIPPLE_SHARE), _RIPPLE_SHARE_WIDTH),
    )
    ripples.base_kernel.lengthscale = _RIPPLE_LENGTH
    ripples.outputscale = _RIPPLE_FIRST_SHARE
    return MaternKernel(ard_num_dims=d) + ripples


def _improvement(models: GlobalModels, runs: UnitRuns, draws: int) -> Acquisition:
    objective = _posterior(_with_unknown_runs(models, runs), draws)
    return lambda x: log_expected_improvement(objective(x), best=models.threshold)


def _unknown_points(runs: UnitRuns) -> Array:
    """Of failed and pending runs."""
    unknown = np.unique(np.vstack([runs.x[~runs.succeeded], runs.pending]), axis=0)
    repeats_a_success = (unknown[:, None] == runs.x[runs.succeeded]).all(-1).any(1)
    return unknown[~repeats_a_success]


def _with_unknown_runs(models: GlobalModels, runs: UnitRuns) -> Kriging:
    """So that they attract no more, failed and pending runs get their means, but beat no run."""
    kriging = models.krigings[0]
    unknown = _unknown_points(runs)
    if not len(unknown):
        return kriging
    values = kriging.posterior(unknown).mean.clamp_min(models.threshold)
    y_var = None if kriging.data.y_var is None else _LEAST_NOISE
    return kriging.condition(unknown, values, y_var=y_var)


def _posterior(kriging: Kriging, draws: int) -> Callable[[Tensor], Prediction]:
    """``kriging.posterior(x, draws=draws)``, but with each draw factorised once for all calls."""
    if not draws:
        return kriging.posterior
    with silenced():  # Few effective draws are enough to choose a point by.
        posteriors = kriging.solved.posteriors(draws, "importance", seed=0)
    batches = list(posteriors.batches())
    posteriors = replace(posteriors, batches=lambda: batches)
    return lambda x: posteriors.predict(x.to(kriging.data.x), Request())


def _mean(kriging: Kriging, point: Array) -> tuple[float, Array]:
    """With its gradient. The variances of all the partials would cost far more."""
    prediction = kriging.predict(point[None], gradient=True, variance=False)
    assert prediction.gradient is not None
    return float(prediction.mean), as_array(prediction.gradient[0])


def _predicted_minimum(models: GlobalModels, runs: UnitRuns) -> tuple[Array, float]:
    """The means' minimum downhill of the best run, at most halfway to a failure, and its gain."""
    best = models.best
    failures = runs.x[~runs.succeeded]
    reach = np.abs(failures - best).max(-1).min() / 2 if len(failures) else 1.0
    lower = (best - reach).clip(0, 1)
    upper = (best + reach).clip(0, 1)
    start = models.means(best)[0]
    if len(runs.limits):

        def changes(step: Array) -> tuple[Array, Array]:
            outputs, jacobian = models.means(best + step)
            return outputs - start, jacobian

        limits = runs.limits.relative_to(start[1:])
        subproblem = partial(Subproblem, changes, limits, lower - best, upper - best)
        step = subproblem(radius=2 * len(best) ** 0.5).solve()  # So wide that only the box binds.
        if np.linalg.norm(step) < _SHORT_STEP:
            step = subproblem(radius=_SHORT_STEP).solve()
        point = best + step
    else:
        with lapack.BlasThreads(1):
            point = scipy.optimize.minimize(
                lambda x: _mean(models.krigings[0], x),
                best,
                jac=True,
                method="L-BFGS-B",
                bounds=scipy.optimize.Bounds(lower, upper),
                options={"maxiter": _DESCENT_ITERATIONS},
            ).x
    before, after = runs.merit(np.stack([start, models.means(point)[0]]), models.penalties)
    return point, abs(before - after)
