"""The local maximum of an objective above one start, by L-BFGS-B or by BFGS from a Hessian."""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Generic, TypeVar

import numpy as np
import scipy.optimize
from numpy import ndarray as Array
from torch import Tensor

from torchgpd.fitting.objective import Objective
from torchgpd.runtime import InfeasibleError, as_array, lapack

Vector = TypeVar("Vector", Array, Tensor)

# Lengths are in the search space's units, and values are of the log posterior.
MIN_TOLERANCE = 1e-9  # The default for the smallest problems,
MAX_TOLERANCE = 1e-2  # and for the largest.
TOLERANCE_PER_CUBED_ROW = 1e-11  # Rounding errors grow with the size, as does the cost of a digit.
FLAT_SLOPE_PER_ROOT_ROW = 0.05  # The slope that counts as flat grows with the data,
FLAT_SLOPE_PER_ROOT_TOLERANCE = 10  # and with the tolerance.
AT_BOUND = 1e-6  # A bound this close blocks the slope towards it.
KNOWN_DISTANCE = 0.2  # A climb is bound for a known maximum within this many prior widths of it,
KNOWN_GAP = 3  # if it is no further below it than this,
KNOWN_GAP_PER_ROW = 0.05  # and this much for each observation.

MAX_LBFGS_RUNS = 3  # A run that stalls on a slope is tried again with an empty memory.
MAX_LBFGS_ITERATIONS = 500  # Beyond these, the climb is reported as not converged.
LBFGS_MEMORY = 30  # Its own algebra is cheap beside an evaluation.
MAX_LINE_SEARCH_STEPS = 8  # Each costs a factorisation.
LEVEL_ITERATIONS = 3  # A run ends when this many together gain less than the tolerance.
GTOL_PER_ROOT_TOLERANCE = 0.1  # The gain that is left goes as the square of the slope.
WALL_STEEPNESS = 3  # Against the best point's slope, so that the line search backs well away.

MAX_BFGS_ITERATIONS = 60  # After these, L-BFGS-B takes over.
MAX_MOVE = 2.0  # The quadratic model is not trusted further.
MAX_FIRST_MOVE = 1.5  # Nor further than this along an axis of the estimated Hessian,
MIN_CURVATURE = 0.3  # which may be flat along some.
MAX_BACKTRACKS = 6  # A move that still does not gain shows that the model is wrong.
ARMIJO_SHARE = 0.05  # A move must gain this share of what the slope promises.
MIN_SHRINK = 0.1  # A backtrack keeps at least this share of the move,
MAX_SHRINK = 0.6  # and at most this.
POWELL_DAMPING = 0.2  # An update keeps this share of the curvature along the move.
TINY = 1e-12  # Bounded least squares needs positive curvatures, and bounds that differ.


@dataclass(frozen=True)
class Maximum(Generic[Vector]):
    """Where a climb ended. ``slope`` is the largest gradient entry that a bound does not block."""

    tau: Vector
    value: float
    slope: float
    converged: bool
    evaluations: int
    hessian: Array | None = None  # BFGS's last estimate, if the climb began with one.


def climb(
    objective: Objective,
    start: Tensor,
    tolerance: float | None = None,
    hessian: Tensor | None = None,
) -> Maximum[Tensor]:
    """:func:`climb_on_host`, from a tensor to a tensor."""
    guide = None if hessian is None else as_array(hessian)
    found: Any = climb_on_host(objective, as_array(start), tolerance, hessian=guide)
    return replace(found, tau=start.new_tensor(found.tau))


def climb_on_host(
    objective: Objective,
    start: Array,
    tolerance: float | None = None,
    known: Sequence[Maximum] = (),
    tick: Callable[[], object] = lambda: None,
    hessian: Array | None = None,
) -> Maximum[Array]:
    """The local maximum above ``start``, to about ``tolerance`` in the log posterior.

    The climb ends early if it is about to reach a maximum that is ``known``. An estimate of the
    ``hessian`` at the start about halves its evaluations, at each of which it calls ``tick``.
    """
    if tolerance is None:
        tolerance = TOLERANCE_PER_CUBED_ROW * objective.rows**3
        tolerance = min(MAX_TOLERANCE, max(MIN_TOLERANCE, tolerance))
    flat = FLAT_SLOPE_PER_ROOT_ROW * math.sqrt(objective.rows)
    flat += FLAT_SLOPE_PER_ROOT_TOLERANCE * math.sqrt(tolerance)

    state = _Ascent(objective, start, tick)
    state.evaluate(state.position)
    finished = True
    with lapack.BlasThreads(1):
        arrived = hessian is not None and state.run_bfgs(hessian, tolerance) and state.slope < flat
        if len(start) and not arrived:
            for _ in range(MAX_LBFGS_RUNS):
                before = state.value
                finished = state.run_lbfgs(tolerance, known)
                if any(map(state.approaches, known)):
                    break
                if not finished or state.slope < flat or state.value - before < tolerance:
                    break

    converged = finished and state.slope < flat
    if hessian is not None:
        hessian = -state.curvature / np.outer(state.unit, state.unit)
    tau = state.origin + state.position * state.unit
    return Maximum(tau, state.value, state.slope, converged, state.evaluations, hessian)


class _Ascent:
    """The best ``position`` so far, with its ``value`` and ``gradient``.

    Positions are in the search space's units from the start, so that the path does not depend on
    the units of the data.
    """

    def __init__(self, objective: Objective, start: Array, tick: Callable[[], object]) -> None:
        space = objective.space.on_host
        self.objective = objective
        self.tick = tick
        self.origin = start
        self.unit = space.unit
        self.width = space.width
        self.lower = (np.minimum(space.lower, start) - start) / space.unit
        self.upper = (np.maximum(space.upper, start) - start) / space.unit
        self.position = np.zeros(len(start))
        self.value = -math.inf
        self.gradient = np.zeros(len(start))
        self.curvature = np.zeros((0, 0))  # BFGS's estimate of minus the Hessian.
        self.evaluations = 0

    def evaluate(self, position: Array) -> tuple[float, Array]:
        """The value and gradient there. It moves there if that is higher."""
        if self.evaluations and position.tobytes() == self.position.tobytes():
            return self.value, self.gradient
        self.evaluations += 1
        self.tick()
        value, slopes = self.objective.on_host(self.origin + position * self.unit)
        gradient = slopes * self.unit
        if not (math.isfinite(value) and np.isfinite(gradient).all()):
            raise InfeasibleError("The likelihood is not finite at these hyperparameters.")
        if value > self.value:
            self.position, self.value, self.gradient = position.copy(), value, gradient
        return value, gradient

    @property
    def slope(self) -> float:
        room = np.where(self.gradient > 0, self.upper - self.position, self.position - self.lower)
        return float(np.abs(np.where(room < AT_BOUND, 0, self.gradient)).max(initial=0))

    def approaches(self, maximum: Maximum) -> bool:
        lowest = maximum.value - KNOWN_GAP - KNOWN_GAP_PER_ROW * self.objective.rows
        if not lowest < self.value < maximum.value:
            return False
        gap = self.origin + self.position * self.unit - maximum.tau
        return bool(np.abs(gap / self.width).max() < KNOWN_DISTANCE)

    def run_lbfgs(self, tolerance: float, known: Sequence[Maximum]) -> bool:
        """Climb on from the best point so far. False if the iterations run out."""
        base = self.value
        scale = max(1.0, self.slope)  # The first step is the gradient itself, so keep that modest.
        history = [self.value]

        @lru_cache(maxsize=1)  # SciPy's own cache, without fprime, is slow beside a small step.
        def loss(packed_position: bytes) -> tuple[float, Array]:
            position = np.frombuffer(packed_position)
            try:
                value, gradient = self.evaluate(position)
            except InfeasibleError:  # Where the model is undefined, show the line search a wall.
                drop = abs(float(self.gradient @ (position - self.position))) + tolerance
                value = self.value - drop
                gradient = -WALL_STEEPNESS * self.gradient
            return (base - value) / scale, -gradient / scale

        def stop_when_level(_: Array) -> None:
            history.append(self.value)
            is_level = (
                len(history) > LEVEL_ITERATIONS
                and self.value - history[-1 - LEVEL_ITERATIONS] < tolerance
            )
            if is_level or any(map(self.approaches, known)):
                raise StopIteration

        scipy.optimize.fmin_l_bfgs_b(  # The same as by minimize, which is slower to start.
            lambda position: loss(position.tobytes())[0],
            self.position,
            fprime=lambda position: loss(position.tobytes())[1],
            bounds=list(zip(self.lower.tolist(), self.upper.tolist())),
            callback=stop_when_level,
            maxiter=MAX_LBFGS_ITERATIONS,
            m=LBFGS_MEMORY,
            maxls=MAX_LINE_SEARCH_STEPS,
            factr=0,
            pgtol=GTOL_PER_ROOT_TOLERANCE * math.sqrt(tolerance) / scale,
        )
        return len(history) <= MAX_LBFGS_ITERATIONS

    def run_bfgs(self, hessian: Array, tolerance: float) -> bool:
        """Climb from an estimate of the Hessian. False if it gave up."""
        curvatures, axes = np.linalg.eigh(-hessian * np.outer(self.unit, self.unit))
        floor = np.maximum(np.abs(self.gradient @ axes) / MAX_FIRST_MOVE, MIN_CURVATURE)
        self.curvature = (axes * np.maximum(np.abs(curvatures), floor)) @ axes.T
        for _ in range(MAX_BFGS_ITERATIONS):
            here, gradient = self.position, self.gradient
            lower = np.maximum(self.lower - here, -MAX_MOVE)
            upper = np.minimum(self.upper - here, MAX_MOVE)
            move = _top_of_quadratic(self.curvature, gradient, lower, upper)
            expected_gain = gradient @ move - move @ self.curvature @ move / 2
            if expected_gain < tolerance:
                return True
            if not self._line_search(move):
                return False
            moved = self.position - here
            self.curvature = _bfgs_update(self.curvature, moved, gradient - self.gradient)
        return False

    def _line_search(self, move: Array) -> bool:
        """Shorten the move until it gains. A gradient is paid for only at the point that does."""
        for _ in range(MAX_BACKTRACKS):
            position = self.position + move
            promised = self.gradient @ move
            value = -math.inf
            self.evaluations += 1
            self.tick()
            with contextlib.suppress(InfeasibleError):
                tau = self.origin + position * self.unit
                value, get_slopes = self.objective.value_and_lazy_gradient(tau)
                if value > self.value + ARMIJO_SHARE * promised:
                    slopes = get_slopes()
                    if np.isfinite(slopes).all():
                        gradient = slopes * self.unit
                        self.position, self.value, self.gradient = position, value, gradient
                        return True
            shortfall = promised - (value - self.value)
            top_of_parabola = promised / shortfall / 2 if shortfall > 0 else 0.0
            move = move * min(max(top_of_parabola, MIN_SHRINK), MAX_SHRINK)
        return False


def _top_of_quadratic(curvature: Array, gradient: Array, lower: Array, upper: Array) -> Array:
    """The move that maximises a quadratic within bounds."""
    move = np.linalg.solve(curvature, gradient)
    if ((lower <= move) & (move <= upper)).all():
        return move
    curvatures, axes = np.linalg.eigh(curvature)
    roots = np.sqrt(curvatures.clip(TINY * curvatures[-1]))
    bounds = lower, np.maximum(upper, lower + TINY)
    return scipy.optimize.lsq_linear((axes * roots).T, gradient @ axes / roots, bounds, "bvls").x


def _bfgs_update(curvature: Array, move: Array, change: Array) -> Array:
    """Given the ``change`` in minus the gradient. Powell's damping keeps it positive definite."""
    expected = curvature @ move
    if change @ move < POWELL_DAMPING * (expected @ move):
        share = (1 - POWELL_DAMPING) * (expected @ move) / ((expected - change) @ move)
        change = share * change + (1 - share) * expected
    gained = np.outer(change, change) / (change @ move)
    lost = np.outer(expected, expected) / (expected @ move)
    return curvature + gained - lost
