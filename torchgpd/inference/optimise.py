"""Climbing an objective from one start."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import scipy.optimize
import threadpoolctl
import torch
from torch import Tensor

from torchgpd.backend import InfeasibleError, as_array
from torchgpd.inference.objective import Objective

MAX_ITERATIONS, GUIDED_ITERATIONS, _RESTARTS = 500, 60, 3


@dataclass(frozen=True)
class Maximum:
    """``slope`` is the largest gradient entry that a bound does not block."""

    tau: Tensor
    value: float
    slope: float
    converged: bool
    evaluations: int


@cache
def _scipy_threads() -> threadpoolctl.ThreadpoolController:
    """NumPy's and SciPy's own BLAS, whose idle threads spin and would slow PyTorch's down."""
    pools = threadpoolctl.ThreadpoolController()
    paths = [pool["filepath"] for pool in pools.info()]
    return pools.select(filepath=list(filter(_is_bundled_with_scipy, paths)))


def _is_bundled_with_scipy(library: str) -> bool:
    """By the library's own folder alone, as any name may come higher up its path."""
    folder = Path(library).parent
    package = folder.parent.name if folder.name == ".dylibs" else folder.name.removesuffix(".libs")
    return package in ("numpy", "scipy")


class _Climb:
    """It works in steps from the start, so that its path does not depend on the data's units."""

    def __init__(self, objective: Objective, start: Tensor, tick: Callable[[], object]) -> None:
        self.objective, self.start, self.tick, space = objective, start, tick, objective.space
        lower, upper = space.lower.minimum(start), space.upper.maximum(start)
        self.lower, self.upper = (as_array((end - start) / space.unit) for end in (lower, upper))
        self.step, self.value, self.gradient = np.zeros(len(start)), -math.inf, np.zeros(len(start))
        self.evaluations = 0

    def tau(self, step: np.ndarray) -> Tensor:
        return self.start + self.start.new_tensor(step) * self.objective.space.unit

    def evaluate(self, step: np.ndarray) -> tuple[float, np.ndarray]:
        if self.evaluations and np.array_equal(step, self.step):
            return self.value, self.gradient
        self.evaluations += 1
        self.tick()
        found, slopes = self.objective.value_and_gradient(self.tau(step))
        value, gradient = float(found), as_array(slopes * self.objective.space.unit)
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
        gap = (self.tau(self.step) - maximum.tau) / self.objective.space.width
        just_below = maximum.value - 3 - 0.05 * self.objective.rows < self.value < maximum.value
        return just_below and bool(gap.abs().max() < 0.2)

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
        """Climb from the start in coordinates that whiten an estimate of the Hessian.

        The bounds become linear constraints there, which SLSQP takes. False if it gave up.
        """
        unit, base = self.objective.space.unit, self.value
        curvatures, axes = np.linalg.eigh(as_array(-hessian * torch.outer(unit, unit)))
        # The floor keeps the first step within a unit along each axis.
        floor = np.maximum(np.abs(self.gradient @ axes), 1)
        basis = axes / np.sqrt(np.maximum(np.abs(curvatures), floor))
        lower, upper = self.lower, self.upper

        def loss(white: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self._evaluate_or_wall((basis @ white).clip(lower, upper), tolerance)
            return base - value, -gradient @ basis

        bounded = np.isfinite(lower) | np.isfinite(upper)
        limits = scipy.optimize.LinearConstraint(basis[bounded], lower[bounded], upper[bounded])
        result = scipy.optimize.minimize(
            loss,
            np.zeros(len(basis)),
            jac=True,
            method="SLSQP",
            constraints=[limits] if bounded.any() else [],
            options={"maxiter": GUIDED_ITERATIONS, "ftol": tolerance / 3},
        )
        return bool(result.success)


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
    with _scipy_threads().limit(limits=1):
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
    return Maximum(state.tau(state.step), state.value, state.slope, converged, state.evaluations)
