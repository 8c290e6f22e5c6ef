"""The simplest repair, if any, after which the gradients explain the values far better.

A repair rescales partials, reorders them, or takes a step out of the values. Its evidence is its
log likelihood ratio to the data as given, less a price for the numbers and choices that it fits.
Values are in their standard deviation, and a leading axis runs over the quadrature's processes.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchgpd.analysis.check_quadrature import SMOOTH_PROCESSES, Misfits, Quadrature

_PRICE_OF_A_NUMBER = 2.0  # In log likelihood, for each fitted factor or height.
_MIN_FREEDOM = 2  # A repair must leave this many degrees of freedom to test it by.

# A repair convinces by its evidence, and by its gain: the ratio by which it cuts the typical error.
_MIN_EVIDENCE = 5.5
_MIN_EVIDENCE_IF_SPARSE = 9.0  # No process is to be trusted with as few values as inputs,
_MANY_INPUTS = 12  # or with this many inputs, which a sample cannot fill.
_MIN_GAIN = 2.0
_MIN_EFFECT = 0.02  # A repair that moves the values by less is harmless.

_MILD_FACTORS = (0.6, 1.6)  # A process that suits the data badly is off by as much,
_MIN_GAIN_IF_MILD = 6.0  # so these need a greater gain.
_RIGHT_FACTORS = (0.95, 1.05)  # Adjoints and finite differences are often off by as much.
_NAMED_EFFECT = 3  # Of several factors, name those that move the values by this many errors.

_MIN_SIDE = 2  # One run beyond a step is an outlier, which another check names.
_MIN_HEIGHT = 0.1  # A lower step does little harm.
_MILD_HEIGHT = 0.75  # A smooth process can be off by as much beside a kink.
_SUDDEN = 10  # One of several steps is this many times the typical rise between two runs.
_RUNS_PER_STAIR = 4  # With fewer, steps could follow any curve,
_MIN_GAIN_OF_STAIRS = 6.0  # and even with these they follow a ripple fairly well.
_KINK_SHARE = 0.6  # Of the gap times the change of slope. A kink at its very end makes up a half.
_CLUSTER_GAP = 0.3  # Two sides are separate clusters if they are this many ranges apart,
_CLUSTER_SPACINGS = 4  # and this many times as far as typical neighbours.
_MAX_OUTLIERS = 3  # So many wrong values compete with a repair.


class Runs(NamedTuple):
    """In the user's units, with NaN for what is missing; and the range of each input."""

    x: np.ndarray
    y: np.ndarray
    dy: np.ndarray
    ranges: np.ndarray

    @property
    def slopes(self) -> np.ndarray:
        return self.dy * self.ranges

    def rows(self, index: np.ndarray) -> "Runs":
        return Runs(self.x[index], self.y[index], self.dy[index], self.ranges)


class Rescaling(NamedTuple):
    """What to multiply the partials in some inputs by."""

    factors: dict[int, float]


class Reordering(NamedTuple):
    """For some inputs, the column that holds their partial."""

    columns: dict[int, int]


class Step(NamedTuple):
    """A jump in the values; if it lies ``across`` one input, then near the value ``at``."""

    height: float
    across: int | None = None
    at: float = math.nan


Fault = Rescaling | Reordering | Step


class Repair(NamedTuple):
    """One explanation of the values.

    Attributes:
        evidence: The log likelihood ratio, less the price.
        model: The quadrature's model that suits it best.
        residuals: The values, less what that model makes of the repaired data.
        fault: What it mends; None if that is nothing to warn of.
        min_gain: The gain that it needs.
    """

    evidence: float
    model: int
    residuals: np.ndarray
    fault: Fault | None = None
    min_gain: float = _MIN_GAIN


class _Best(NamedTuple):
    column: int
    evidence: float
    model: int
    process: int
    coefficients: np.ndarray


class Repairs:
    """The candidates for some runs, whose values must not all be equal."""

    def __init__(self, runs: Runs) -> None:
        has_value = ~np.isnan(runs.y)
        values = runs.y[has_value]
        unit = (runs.x - runs.x.mean(0)) / runs.ranges
        self.runs = runs.rows(has_value)
        self.x = unit[has_value]
        self.spread = float(values.std())
        self.y = (values - values.mean()) / self.spread
        self.given = np.flatnonzero(~np.isnan(runs.dy).all(0))
        self.quadrature = Quadrature(unit, has_value, runs.slopes / self.spread)
        # What each column (the last axis) adds to the values, if read as each input's partial.
        weights = (self.quadrature.weights * runs.ranges)[..., self.given].swapaxes(-1, -2)
        self.readings = weights @ np.nan_to_num(runs.dy[:, self.given] / self.spread)
        self.terms = self.readings.diagonal(axis1=-2, axis2=-1)
        self.residuals = self.y[:, None] - self.terms.sum(-1, keepdims=True)
        misfit = self.quadrature.misfits(self.residuals)
        self.log_variance = float(misfit.log_variance[0])
        best = self._best(misfit, numbers=0)
        self.as_given = Repair(0.0, best.model, self.residuals[best.process, :, 0])

    def convincing(self) -> Repair | None:
        """The repair with the most evidence, unless the data could well do without it."""
        repairs = [*self._rescalings(), *self._own_factors(), *self._reorderings()]
        repairs += [*self._steps(), *self._staircases()]
        best = max(repairs, key=lambda repair: repair.evidence)
        is_sparse = len(self.given) >= min(len(self.y), _MANY_INPUTS)
        needed = _MIN_EVIDENCE_IF_SPARSE if is_sparse else _MIN_EVIDENCE
        if best.fault is None or not best.evidence > needed:
            return None
        unrepaired = self.residuals[self.quadrature.process_of(best.model), :, 0]
        if (unrepaired - best.residuals).std() < _MIN_EFFECT:
            return None
        if self._typical_error(self.as_given) < best.min_gain * self._typical_error(best):
            return None
        return best if best.evidence > self._evidence_of_outliers() else None

    def score(self, repair: Repair) -> float:
        """The log likelihood of the values in their own units, less the price, up to a constant."""
        log_deviation = self.log_variance / 2 + math.log(self.spread)
        return repair.evidence - self.quadrature.freedom * log_deviation

    def _typical_error(self, repair: Repair) -> float:
        """On a left-out value, without the worst fifth, as one sharp feature proves nothing."""
        errors = np.abs(self.quadrature.left_out_errors(repair.residuals, repair.model))
        return float(np.sort(errors)[: 4 * len(errors) // 5].mean())

    def _best(self, misfits: Misfits, numbers: int, prices: np.ndarray | float = 0) -> _Best:
        """Of explanations that each fit so many numbers, and pay ``prices`` for their choices."""
        freedom = self.quadrature.freedom - numbers
        evidence = freedom / 2 * (self.log_variance - misfits.log_variance)
        evidence -= prices + numbers * _PRICE_OF_A_NUMBER
        best = int(evidence.argmax())
        model = int(misfits.model[best])
        process = self.quadrature.process_of(model)
        return _Best(best, float(evidence[best]), model, process, misfits.coefficients[best])

    def _rescalings(self) -> Iterator[Repair]:
        """A flipped sign, and any factor, on all partials or on one."""
        count = len(self.given)
        groups = np.vstack([np.ones(count, dtype=bool), np.eye(count, dtype=bool)])
        prices = math.log(count) * (np.arange(len(groups)) > 0)
        inside = self.terms @ groups.T
        rest = self.y[:, None] - self.terms @ ~groups.T
        best = self._best(self.quadrature.misfits(rest + inside), 0, prices)
        yield self._rescaled(best, np.where(groups[best.column], -1.0, 1.0))
        best = self._best(self.quadrature.misfits(rest, inside), 1, prices)
        yield self._rescaled(best, np.where(groups[best.column], best.coefficients, 1.0))

    def _own_factors(self) -> Iterator[Repair]:
        """A factor for each partial, as a scaler of the inputs calls for."""
        matters = self.terms.any((0, 1))
        numbers = int(matters.sum())
        if not 1 < numbers <= self.quadrature.freedom - _MIN_FREEDOM:
            return
        best = self._best(self.quadrature.joint_misfit(self.y, self.terms), numbers)
        factors = np.where(matters, best.coefficients, 1)
        repair = self._rescaled(best, factors)
        effects = np.abs(factors - 1) * self.terms[best.process].std(0)
        is_clear = effects >= min(_NAMED_EFFECT * self._typical_error(repair), effects.max())
        yield self._rescaled(best, factors, is_clear)

    def _rescaled(
        self, best: _Best, factors: np.ndarray, named: np.ndarray | bool = True
    ) -> Repair:
        wrong = named & ((factors < _RIGHT_FACTORS[0]) | (factors > _RIGHT_FACTORS[1]))
        is_mild = (_MILD_FACTORS[0] < factors) & (factors < _MILD_FACTORS[1])
        found = dict(zip(self.given[wrong].tolist(), factors[wrong].tolist()))
        return Repair(
            best.evidence,
            best.model,
            self.y - self.terms[best.process] @ factors,
            Rescaling(found) if found else None,
            _MIN_GAIN_IF_MILD if is_mild[wrong].all() else _MIN_GAIN,
        )

    def _reorderings(self) -> Iterator[Repair]:
        """Two columns swapped; or all reversed, or shifted by one."""
        places = np.arange(len(self.given))
        if len(places) < 2:
            return
        first, second = np.triu_indices(len(places), 1)
        moved = self.readings - self.terms[..., None]
        orders = [places[::-1], np.roll(places, 1), np.roll(places, -1)]
        changes = [moved[..., first, second] + moved[..., second, first]]
        changes.append(moved[..., places, orders].sum(-1))
        residuals = self.residuals - np.concatenate(changes, -1)
        best = self._best(self.quadrature.misfits(residuals), 0, math.log(residuals.shape[-1]))
        if best.column < len(first):
            pair = [first[best.column], second[best.column]]
            order = places.copy()
            order[pair] = pair[::-1]
        else:
            order = orders[best.column - len(first)]
        columns = {int(j): int(k) for j, k in zip(self.given, self.given[order]) if j != k}
        fault = Reordering(columns)
        yield Repair(best.evidence, best.model, residuals[best.process, :, best.column], fault)

    def _steps(self) -> Iterator[Repair]:
        """Across one input; across the residuals' own slope; or between their two levels."""
        runs, inputs = self.x.shape
        levels = self.residuals[SMOOTH_PROCESSES, :, 0].T
        planes = self.x @ np.linalg.lstsq(self.x, levels - levels.mean(0), rcond=None)[0]
        keys = np.hstack([self.x, planes, levels])
        # Each pays the logarithm of how many ways its kind could split the runs.
        any_split = runs * math.log(2)
        by_kind = [math.log(runs * inputs), min(inputs * math.log(runs), any_split), any_split]
        prices = np.repeat(by_kind, [inputs, planes.shape[1], levels.shape[1]])
        thresholds = np.sort(keys, 0)[_MIN_SIDE - 1 : -_MIN_SIDE]
        sides = (keys[:, None] > thresholds).reshape(runs, -1)
        prices = np.where(sides.sum(0) >= _MIN_SIDE, np.tile(prices, len(thresholds)), np.inf)
        best = self._best(self.quadrature.misfits(self.residuals, sides.astype(float)), 1, prices)
        beyond = sides[:, best.column]
        height = float(best.coefficients[0])
        key = best.column % keys.shape[1]
        fault = None
        if abs(height) > _MIN_HEIGHT and math.isfinite(best.evidence):
            fault = self._step(beyond, height * self.spread, key if key < inputs else None)
        residuals = self.residuals[best.process, :, 0] - height * beyond
        min_gain = _MIN_GAIN_IF_MILD if abs(height) < _MILD_HEIGHT else _MIN_GAIN
        yield Repair(best.evidence, best.model, residuals, fault, min_gain)

    def _staircases(self) -> Iterator[Repair]:
        """Several steps across the input along which the residuals are otherwise most level."""
        order = self.x.argsort(0)
        rises = np.abs(np.diff(self.residuals[SMOOTH_PROCESSES, :, 0][:, order], axis=1))
        typical = np.median(rises, axis=1)
        process, across = map(int, np.unravel_index(typical.argmin(), typical.shape))
        is_step = rises[process, :, across] > max(_MIN_HEIGHT, _SUDDEN * typical.min())
        numbers = int(is_step.sum())
        if not 1 < numbers <= len(self.y) // _RUNS_PER_STAIR:
            return
        column = self.x[:, across]
        sides = column[:, None] > column[order[:-1, across][is_step]]
        misfit = self.quadrature.joint_misfit(self.residuals[..., 0], sides.astype(float))
        ways = self.x.shape[1] * math.comb(len(self.y) - 1, numbers)
        best = self._best(misfit, numbers, math.log(ways))
        highest = np.abs(best.coefficients).argmax()
        height = float(best.coefficients[highest])
        if abs(height) > _MIN_HEIGHT and sides[:, highest].any():
            fault = self._step(sides[:, highest], height * self.spread, across)
            residuals = self.residuals[best.process, :, 0] - sides @ best.coefficients
            yield Repair(best.evidence, best.model, residuals, fault, _MIN_GAIN_OF_STAIRS)

    def _step(self, beyond: np.ndarray, height: float, across: int | None) -> Step | None:
        """None if a kink or a bend, in the gap between the two sides, could make up the height."""
        inputs = slice(None) if across is None else [across]
        x = self.runs.x[:, inputs]
        dy = self.runs.dy[:, inputs]
        gaps = x[beyond, None] - x[~beyond]
        distances = np.square(gaps / self.runs.ranges[inputs]).sum(-1)
        far, near = np.unravel_index(distances.argmin(), distances.shape)
        bend = np.nansum((dy[beyond][far] - dy[~beyond][near]) * gaps[far, near]) / x.shape[1]
        if abs(height) < _KINK_SHARE * abs(bend) or _between_clusters(self.x, beyond):
            return None
        if self._is_bridged(beyond, height):
            return None
        if across is None:  # A few scattered runs are outliers, even if they are off alike.
            return Step(height) if min(beyond.sum(), (~beyond).sum()) > _MAX_OUTLIERS else None
        return Step(height, across, float(x[beyond].min() + x[~beyond].max()) / 2)

    def _is_bridged(self, beyond: np.ndarray, height: float) -> bool:
        """Whether the slopes of the nearest two runs across a step show that there is none."""
        x, y, dy, _ = self.runs
        distances = np.square(self.x[beyond, None] - self.x[~beyond]).sum(-1)
        far, near = np.unravel_index(distances.argmin(), distances.shape)
        pair = [np.flatnonzero(beyond)[far], np.flatnonzero(~beyond)[near]]
        misses = y[pair[0]] - y[pair[1]] - dy[pair] @ (x[pair[0]] - x[pair[1]])
        return bool(np.ptp(misses) < 2 * abs(height) and misses.mean() / height < 1 / 2)

    def _evidence_of_outliers(self) -> float:
        """That of a few wrong values, which are found one by one."""
        each = np.eye(len(self.y))
        residuals = self.residuals
        suspects: list[int] = []
        evidence = 0.0
        for count in range(1, min(_MAX_OUTLIERS, self.quadrature.freedom - _MIN_FREEDOM) + 1):
            prices = np.where(each[suspects].any(0), np.inf, 0)
            suspects.append(self._best(self.quadrature.misfits(residuals, each), 1, prices).column)
            misfit = self.quadrature.joint_misfit(self.residuals[..., 0], each[:, suspects])
            best = self._best(misfit, count, math.log(math.comb(len(each), count)))
            residuals = self.residuals - each[:, suspects] @ best.coefficients[:, None]
            evidence = max(evidence, best.evidence)
        return evidence


def _between_clusters(x: np.ndarray, beyond: np.ndarray) -> bool:
    """A smooth function can do anything in so wide a gap."""
    distances = np.linalg.norm(x[:, None] - x, axis=-1)
    spacing = np.median(np.sort(distances)[:, 1])
    gap = distances[beyond][:, ~beyond].min()
    return bool(gap > max(_CLUSTER_GAP, _CLUSTER_SPACINGS * spacing))
