"""Climbing an objective from one start."""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.optimize
from torch import Tensor

from torchgpd.fitting.objective import Objective
from torchgpd.runtime import InfeasibleError, as_array, lapack

MAX_ITERATIONS, GUIDED_ITERATIONS, _RESTARTS = 500, 60, 3
_LONGEST, _SHORTENINGS = 2.0, 6  # Of a guided move, in the search space's units.


@dataclass(frozen=True)
class Maximum:
    """``slope`` is the largest gradient entry that a bound does not block."""

    tau: Tensor
    value: float
    slope: float
    converged: bool
    evaluations: int
    hessian: Tensor | None = None  # What a guided climb has learnt of it.


class _Climb:
    """It works in steps from the start, so that its path does not depend on the data's units."""

    def __init__(self, objective: Objective, start: Tensor, tick: Callable[[], object]) -> None:
        self.objective, self.start, self.tick, space = objective, start, tick, objective.space
        lower, upper = space.lower.minimum(start), space.upper.maximum(start)
        self.lower, self.upper = (as_array((end - start) / space.unit) for end in (lower, upper))
        self.step, self.value, self.gradient = np.zeros(len(start)), -math.inf, np.zeros(len(start))
        self.origin, self.unit, self.evaluations = as_array(start), as_array(space.unit), 0
        self.width, self.curvature = as_array(space.width), np.zeros((0, 0))

    def tau(self, step: np.ndarray) -> Tensor:
        return self.start.new_tensor(self.origin + step * self.unit)

    def evaluate(self, step: np.ndarray) -> tuple[float, np.ndarray]:
        if self.evaluations and np.array_equal(step, self.step):
            return self.value, self.gradient
        self.evaluations += 1
        self.tick()
        value, slopes = self.objective.on_host(self.origin + step * self.unit)
        gradient = slopes * self.unit
        if not (math.isfinite(value) and np.isfinite(gradient).all()):
            raise InfeasibleError("The likelihood is not finite at these hyperparameters.")
        if value > self.value:
            self.step, self.value, self.gradient = step.copy(), value, gradient
        return value, gradient

    def _evaluate_or_wall(self, step: np.ndarray, tolerance: float) -> tuple[float, np.ndarray]:
        """Where the model is undefined, a wall from which the line search backs away."""
        try:
            return self.evaluate(step)
        except InfeasibleError:
            rise = abs(self.gradient @ (step - self.step)) + tolerance
            return self.value - rise, -3 * self.gradient

    @property
    def slope(self) -> float:
        blocked = np.where(self.gradient > 0, self.upper - self.step, self.step - self.lower) < 1e-6
        return float(np.abs(np.where(blocked, 0, self.gradient)).max(initial=0))

    def approaches(self, maximum: Maximum) -> bool:
        if not maximum.value - 3 - 0.05 * self.objective.rows < self.value < maximum.value:
            return False
        gap = self.origin + self.step * self.unit - as_array(maximum.tau)
        return bool(np.abs(gap / self.width).max() < 0.2)

    def run(self, tolerance: float, known: Sequence[Maximum]) -> bool:
        """Climb on from the best point so far. False if the iterations run out."""
        # Its first step is the gradient itself, so that is scaled to a modest length.
        base, scale, history = self.value, max(1.0, self.slope), [self.value]

        def loss(step: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self._evaluate_or_wall(step, tolerance)
            return (base - value) / scale, -gradient / scale

        def stop_when_level(_: np.ndarray) -> None:
            history.append(self.value)
            level = len(history) > 3 and history[-1] - history[-4] < tolerance
            if level or any(map(self.approaches, known)):
                raise StopIteration

        options = {"maxiter": MAX_ITERATIONS, "maxcor": 30, "maxls": 8, "ftol": 0}
        scipy.optimize.minimize(
            loss,
            self.step,
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(self.lower, self.upper),
            callback=stop_when_level,
            options=options | {"gtol": 0.1 * math.sqrt(tolerance) / scale},
        )
        return len(history) <= MAX_ITERATIONS

    def run_guided(self, hessian: Tensor, tolerance: float) -> bool:
        """Climb by BFGS from an estimate of the Hessian. False if it gave up."""
        curvatures, axes = np.linalg.eigh(-as_array(hessian) * np.outer(self.unit, self.unit))
        # The floor keeps the first step modest along each axis.
        floor = np.maximum(np.abs(self.gradient @ axes) / 1.5, 0.3)
        self.curvature = (axes * np.maximum(np.abs(curvatures), floor)) @ axes.T
        for _ in range(GUIDED_ITERATIONS):
            here, gradient = self.step, self.gradient
            room = np.maximum(self.lower - here, -_LONGEST), np.minimum(self.upper - here, _LONGEST)
            move = _best_move(self.curvature, gradient, *room)
            if gradient @ move - move @ self.curvature @ move / 2 < tolerance:
                return True
            if not self._advance(move):
                return False
            self.curvature = _updated(self.curvature, self.step - here, gradient - self.gradient)
        return False

    def _advance(self, move: np.ndarray) -> bool:
        """Shorten the move until it gains. A gradient is paid for only at the point that does."""
        here, before = self.step, self.value
        for _ in range(_SHORTENINGS):
            promised, value = self.gradient @ move, -math.inf
            self.evaluations += 1
            self.tick()
            with contextlib.suppress(InfeasibleError):
                value, slopes = self.objective.lazily(self.origin + (here + move) * self.unit)
                if value > before + 0.05 * promised and np.isfinite(found := slopes()).all():
                    self.step, self.value, self.gradient = here + move, value, found * self.unit
                    return True
            shortfall = promised - (value - before)
            move = move * (min(max(promised / shortfall / 2, 0.1), 0.6) if shortfall > 0 else 0.1)
        return False


def _best_move(
    curvature: np.ndarray, gradient: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """The top of a quadratic within bounds."""
    move = np.linalg.solve(curvature, gradient)
    if ((lower <= move) & (move <= upper)).all():
        return move
    curvatures, axes = np.linalg.eigh(curvature)
    roots = np.sqrt(curvatures.clip(1e-12 * curvatures[-1]))
    bounds = lower, np.maximum(upper, lower + 1e-12)
    return scipy.optimize.lsq_linear((axes * roots).T, gradient @ axes / roots, bounds, "bvls").x


def _updated(curvature: np.ndarray, move: np.ndarray, change: np.ndarray) -> np.ndarray:
    """BFGS, with Powell's damping to keep it positive definite."""
    expected = curvature @ move
    if change @ move < 0.2 * (expected @ move):
        share = 0.8 * (expected @ move) / ((expected - change) @ move)
        change = share * change + (1 - share) * expected
    gained, lost = (np.outer(each, each) / (each @ move) for each in (change, expected))
    return curvature + gained - lost


def climb(
    objective: Objective,
    start: Tensor,
    tolerance: float | None = None,
    known: Sequence[Maximum] = (),
    tick: Callable[[], object] = lambda: None,
    hessian: Tensor | None = None,
) -> Maximum:
    """The local maximum above ``start``, to about ``tolerance`` in the log posterior.

    The climb ends early if it is about to reach a maximum that is ``known``. An estimate of the
    ``hessian`` at the start about halves its evaluations.
    """
    if tolerance is None:  # Rounding errors grow with the size, and so does the price of a digit.
        tolerance = min(1e-2, max(1e-9, 1e-11 * objective.rows**3))
    state, finished = _Climb(objective, start, tick), True
    state.evaluate(state.step)
    steep = 0.05 * math.sqrt(objective.rows) + 10 * math.sqrt(tolerance)
    with lapack.BlasThreads(1):
        arrived = hessian is not None and state.run_guided(hessian, tolerance)
        done = not len(start) or (arrived and state.slope < steep)
        for _ in range(0 if done else _RESTARTS):
            before = state.value
            finished = state.run(tolerance, known)
            if any(map(state.approaches, known)):
                break
            if not finished or state.slope < steep or state.value - before < tolerance:
                break
    converged = finished and state.slope < steep
    if hessian is not None:
        hessian = hessian.new_tensor(-state.curvature / np.outer(state.unit, state.unit))
    end = state.tau(state.step)
    return Maximum(end, state.value, state.slope, converged, state.evaluations, hessian)
