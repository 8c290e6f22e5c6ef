"""Acquisition functions, in logarithms so that they keep a slope far from the best run.

Each gives ``(q,)`` values at ``q`` points. :func:`maximise` climbs a sum of them.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor
from torch.special import erfcx, ndtr

from torchgpd.gp import Prediction
from torchgpd.runtime import as_array, lapack

Acquisition = Callable[[Tensor], Tensor]

_TINY_SQUARE = 1e-18  # A floor on variances and squared distances, which are divided by.
_FAR_TAIL = -100.0  # Beyond this z, an asymptotic series is more exact than erfcx.
_MIN_HALF_WIDTH = 0.02  # No run is likely to hit an equality, so it is widened to this.
_BORDER_SHARPNESS = 5  # How fast the chance of success falls, past halfway to a failure.

_MAX_EVALUATIONS = 50  # Of the whole batch, in one climb.
_FIRST_STEP = 0.1  # Its length in the unit cube, while no curvature is known.
_TOLERANCE = 1e-5  # A rise in a logarithm that is too small to matter.
_ARMIJO = 1e-4  # The usual share of the predicted rise that a step must achieve.
_BACKTRACKING = 0.1, 0.5  # The usual limits on the factor that shortens a rejected step.
_DAMPING = 0.2  # Powell's: the least share of its curvature that a direction keeps in an update.


def log_expected_improvement(posterior: Prediction, best: float) -> Tensor:
    """``log E[max(best - f, 0)]``, exact even where the expectation underflows."""
    mean, std = _moments(posterior)
    return std.log() + _log_standard_improvement((best - mean) / std)


def log_feasibility(posterior: Prediction, lower: float, upper: float) -> Tensor:
    """The log probability that an output of unit spread lies within its limits."""
    mean, std = _moments(posterior)
    if math.isinf(lower) and math.isinf(upper):
        return torch.zeros_like(mean)
    if math.isinf(lower):
        return _log_cdf((upper - mean) / std)
    if math.isinf(upper):
        return _log_cdf((mean - lower) / std)
    # By symmetry, the interval is put in the lower tail, where probabilities keep their digits.
    half_width = max((upper - lower) / 2, _MIN_HALF_WIDTH)
    distance = (mean - (lower + upper) / 2).abs()
    near_end = _log_cdf((half_width - distance) / std)
    far_end = _log_cdf((-half_width - distance) / std)
    return near_end + torch.log(-torch.expm1(far_end - near_end))


def log_success(x: Tensor, failures: Tensor, successes: Tensor) -> Tensor:
    """Penalises being nearer to a failure than to a success, so that their border is bisected."""

    def squared_distance(points: Tensor) -> Tensor:
        return (x.unsqueeze(1) - points).square().sum(-1).amin(-1) + _TINY_SQUARE

    ratio = squared_distance(failures) / squared_distance(successes)
    return _log_cdf(_BORDER_SHARPNESS * ratio.log())


def _moments(posterior: Prediction) -> tuple[Tensor, Tensor]:
    return posterior.mean.double(), posterior.variance.double().clamp_min(_TINY_SQUARE).sqrt()


# Below, each branch gets a clamped argument, or its NaN would reach the other's gradient.


def _log_pdf(z: Tensor) -> Tensor:
    return -(z.square() + math.log(2 * math.pi)) / 2


def _cdf_over_pdf(z: Tensor) -> Tensor:
    return math.sqrt(math.pi / 2) * erfcx(-z / math.sqrt(2))


def _log_cdf(z: Tensor) -> Tensor:
    """``log Φ(z)``. The gradient of PyTorch's ``log_ndtr`` cancels in the far tail."""
    tail = z.clamp_max(0)
    return torch.where(
        z < 0, _log_pdf(tail) + _cdf_over_pdf(tail).log(), ndtr(z.clamp_min(0)).log()
    )


def _log_standard_improvement(z: Tensor) -> Tensor:
    """``log(φ(z) + z Φ(z))``. In the tail, ``φ(z)`` is taken out as a factor."""
    body = z.clamp_min(-1)
    direct = torch.log(_log_pdf(body).exp() + body * ndtr(body))
    tail = z.clamp(_FAR_TAIL, -1)
    factor = 1 + tail * _cdf_over_pdf(tail)
    w = z.clamp_max(_FAR_TAIL) ** -2
    series = w * (1 - 3 * w * (1 - 5 * w * (1 - 7 * w)))
    factored = _log_pdf(z) + torch.where(z < _FAR_TAIL, series, factor).log()
    return torch.where(z < -1, factored, direct)


def maximise(acquisition: Acquisition, starts: Tensor) -> tuple[Array, Array]:
    """Local maxima in the unit cube from ``(k, d)`` starts, and their values, highest first.

    It is projected BFGS with backtracking. Each start has its own Hessian and step, but all are
    evaluated in one call, which costs little more than one point. SciPy has no such batches.
    """

    def negated(points: Array) -> tuple[Array, Array]:
        x = starts.new_tensor(points).requires_grad_()
        losses = -acquisition(x)
        (gradients,) = torch.autograd.grad(losses.sum(), x)
        return as_array(losses), as_array(gradients)

    points = as_array(starts)
    with lapack.BlasThreads(1):
        descents = [_Descent(*start) for start in zip(points, *negated(points))]
        for _ in range(_MAX_EVALUATIONS):
            active = [descent for descent in descents if not descent.has_converged]
            if not active:
                break
            trials = np.array([descent.trial() for descent in active])
            for descent, *outcome in zip(active, trials, *negated(trials)):
                descent.update(*outcome)
    descents.sort(key=lambda descent: descent.loss)
    return np.array([each.x for each in descents]), -np.array([each.loss for each in descents])


class _Descent:
    """One start's minimisation: it names a trial point, and is updated with the loss there."""

    def __init__(self, x: Array, loss: float, gradient: Array) -> None:
        self.x = x
        self.loss = loss
        self.gradient = gradient
        self.hessian = np.eye(len(x)) * (np.linalg.norm(gradient) / _FIRST_STEP or 1)
        self.step = self._newton_step()

    @property
    def has_converged(self) -> bool:
        return not -self.gradient @ self.step > _TOLERANCE

    def trial(self) -> Array:
        return (self.x + self.step).clip(0, 1)

    def update(self, trial: Array, loss: float, gradient: Array) -> None:
        step = trial - self.x
        predicted = -self.gradient @ step
        achieved = self.loss - loss
        if achieved > _ARMIJO * max(predicted, 0) and np.isfinite(gradient).all():
            self._update_hessian(step, gradient - self.gradient)
            self.x = trial
            self.loss = loss
            self.gradient = gradient
            self.step = self._newton_step()
        else:  # Back to the least of the parabola through both ends.
            share = predicted / (predicted - achieved) / 2 if predicted > achieved else 0
            self.step = self.step * np.clip(share, *_BACKTRACKING)

    def _newton_step(self) -> Array:
        """In the inputs that the gradient does not press against a bound; at most a side long."""
        free = np.where(self.gradient > 0, self.x > 0, self.x < 1)
        step = np.zeros_like(self.x)
        step[free] = -np.linalg.solve(self.hessian[np.ix_(free, free)], self.gradient[free])
        return step / max(1, np.abs(step).max())

    def _update_hessian(self, step: Array, change: Array) -> None:
        """The BFGS update, damped so that the Hessian stays positive definite."""
        expected = self.hessian @ step
        curvature = step @ expected
        if step @ change < _DAMPING * curvature:
            share = (1 - _DAMPING) * curvature / (curvature - step @ change)
            change = share * change + (1 - share) * expected
        self.hessian += np.outer(change, change) / (step @ change)
        self.hessian -= np.outer(expected, expected) / curvature
