"""Linear relations among inputs that every run keeps, such as fractions that sum to 1.

One is believed if each run keeps it to the rounding of its digits, and chance could hardly do that.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
from numpy import ndarray as Array

_WHOLES = 1, 100  # What fractions and percentages sum to.
_MAX_INPUTS_COMBINED = 12  # Among more, only neighbouring columns are tried for such a sum.
_SINGLE_PRECISION = 1e-7  # Numbers may have passed through float32, whatever digits they show.
_DOUBLE_ROUNDING = 1e-12  # Of the terms' sizes. A smaller miss is the arithmetic's own.
_GRID_ROUNDING = 1e-9  # Of an input's range. Levels that are nearer are one.
_FITTED_SLACK = 2  # Least squares may miss a run by more than the true relation does.
_SIMPLER_MISS = 1.5  # A relation with a term or a digit fewer may miss by this factor more.
_DIGITS = 12  # The most that a coefficient is rounded to.

# For one run, and for all, the greatest chance of keeping a relation by luck. A sum to 1 or 100 is
# common in real tables, and so needs less evidence than a relation with fitted coefficients.
_SUM_CHANCES = 0.5, 2e-3
_FITTED_CHANCES = 0.2, 1e-5
_MAX_FITTED_MISS = 0.02  # Of the spread. Beyond this the inputs are merely correlated.


@dataclass(frozen=True)
class Relation:
    """``x @ coefficients = total``, with ``(d,)`` coefficients."""

    coefficients: Array
    total: float

    @property
    def inputs(self) -> Array:
        return np.flatnonzero(self.coefficients)

    def describe(self, names: Sequence[str]) -> str:
        """Such as ``a + b - 2 c = 1``."""
        terms = []
        for j in self.inputs:
            size = f"{abs(self.coefficients[j]):.6g}"
            sign = "+" if self.coefficients[j] > 0 else "-"
            terms.append(f"{sign} {names[j]}" if size == "1" else f"{sign} {size} {names[j]}")
        return f"{' '.join(terms).removeprefix('+ ')} = {self.total + 0:.6g}"


def find_relations(x: Array) -> list[Relation]:
    """Independent relations that the ``(n, d)`` runs keep. A constant input is in none."""
    runs = _Runs(np.unique(x, axis=0))
    varying = np.flatnonzero(np.ptp(x, axis=0) > _SINGLE_PRECISION * np.abs(x).max(0)).tolist()
    relations = runs.sums(varying)
    determined = {relation.inputs[-1] for relation in relations}
    independent: list[int] = []
    for j in varying:
        if j in determined:
            continue
        if relation := runs.relation_of(j, independent):
            relations.append(relation)
        else:
            independent.append(j)
    return relations


class _Runs:
    """Distinct runs, and how finely they are written.

    Attributes:
        rounding: ``(n, d)``: how far each number may be from what it was before it was written.
        steps: ``(d,)``: the spacing of the grid that each input's levels lie on.
    """

    def __init__(self, x: Array) -> None:
        self.x = x
        last_digits = np.column_stack([_last_digits(column) for column in x.T])
        self.rounding = last_digits / 2 + _SINGLE_PRECISION * np.abs(x)
        self.steps = np.array([_grid_step(column) for column in x.T])

    def sums(self, inputs: list[int]) -> list[Relation]:
        """Separate groups of the ``inputs``, each of which sums to a whole."""
        found = []
        for group in _groups([j for j in inputs if self.x[:, j].min() >= 0]):
            coefficients = np.zeros(self.x.shape[1])
            coefficients[list(group)] = 1
            for whole in _WHOLES:
                relation = Relation(coefficients, whole)
                trials = math.comb(len(inputs), len(group))
                if self._holds(relation) and self._is_no_accident(relation, trials, fitted=False):
                    found.append(relation)
        found.sort(
            key=lambda each: self._miss(each) / each.total * _SIMPLER_MISS ** len(each.inputs)
        )
        separate: list[Relation] = []
        for relation in found:
            if not any(relation.coefficients @ other.coefficients for other in separate):
                separate.append(relation)
        return separate

    def relation_of(self, j: int, others: list[int]) -> Relation | None:
        """The simplest that gives input ``j`` from some of the ``others``, if there is one."""
        if not others or len(self.x) <= len(others) + 1:  # So few runs would fit any.
            return None
        relation = self._fitted(j, others)
        if not self._holds(relation, _FITTED_SLACK):
            return None
        kept = others
        for other in others:
            fewer = [k for k in kept if k != other]
            if fewer and self._is_as_good(simpler := self._fitted(j, fewer), relation):
                kept, relation = fewer, simpler
        trials = math.comb(self.x.shape[1], len(relation.inputs))
        if not self._is_no_accident(relation, trials, fitted=True):
            return None
        return self._with_round_numbers(relation)

    def _fitted(self, j: int, others: list[int]) -> Relation:
        """By least squares, in which a finely written run counts for more."""
        centre = self.x.mean(0)
        scales = np.ptp(self.x[:, others], axis=0)
        basis = np.column_stack([(self.x - centre)[:, others] / scales, np.ones(len(self.x))])
        coefficients = np.zeros_like(centre)
        coefficients[j] = -1
        weights = np.ones(len(self.x))
        for _ in range(2):  # The weights depend on the coefficients.
            target = weights * (self.x - centre)[:, j]
            solution = np.linalg.lstsq(weights[:, None] * basis, target, rcond=None)[0]
            coefficients[others] = solution[:-1] / scales
            weights = 1 / (self.rounding @ np.abs(coefficients))
        return Relation(coefficients, centre @ coefficients - solution[-1])

    def _with_round_numbers(self, fitted: Relation) -> Relation:
        """With as few digits as the runs allow, and a first coefficient that is positive."""
        sign = np.sign(fitted.coefficients[fitted.inputs[0]])
        for digits in range(1, _DIGITS):
            coefficients = np.array([_rounded(sign * c, digits) for c in fitted.coefficients])
            total = float(np.median(self.x @ coefficients))
            for simple in 0, *(_rounded(total, kept) for kept in range(1, _DIGITS)):
                relation = Relation(coefficients, simple)
                if self._holds(relation) and self._is_as_good(relation, fitted):
                    return relation
        return Relation(sign * fitted.coefficients, sign * fitted.total)

    def _misses(self, relation: Relation) -> Array:
        return np.abs(self.x @ relation.coefficients - relation.total)

    def _miss(self, relation: Relation) -> float:
        """The root mean square, but no less than the arithmetic's rounding."""
        floor = _DOUBLE_ROUNDING * np.abs(self.x).max(0) @ np.abs(relation.coefficients)
        return max(floor, math.sqrt(np.mean(self._misses(relation) ** 2)))

    def _holds(self, relation: Relation, slack: float = 1) -> bool:
        allowed = slack * self.rounding @ np.abs(relation.coefficients)
        return bool((self._misses(relation) <= allowed).all())

    def _is_as_good(self, simpler: Relation, fitted: Relation) -> bool:
        # A fit misses by less for each number that it is free to choose.
        flattery = math.sqrt(len(self.x) / (len(self.x) - len(fitted.inputs)))
        is_as_near = self._miss(simpler) <= _SIMPLER_MISS * flattery * self._miss(fitted)
        return is_as_near and self._holds(simpler, _FITTED_SLACK)

    def _is_no_accident(self, relation: Relation, trials: int, fitted: bool) -> bool:
        """Whether unrelated inputs would hardly keep any of so many ``trials`` this well."""
        inputs = relation.inputs
        sizes = np.abs(relation.coefficients[inputs])
        x = np.unique(self.x[:, inputs], axis=0)
        # A normal density's peak is one over this.
        spread = math.sqrt(2 * math.pi) * np.linalg.norm(sizes * x.std(0))
        miss = self._misses(relation).max()
        if fitted and miss > _MAX_FITTED_MISS * spread:
            return False
        chance = max(2 * miss, (sizes * self.steps[inputs]).max()) / spread
        witnesses = len(x) - len(inputs) if fitted else len(x)
        for_one, for_all = _FITTED_CHANCES if fitted else _SUM_CHANCES
        return witnesses > 1 and chance <= for_one and trials * chance**witnesses <= for_all


def _groups(inputs: list[int]) -> Iterator[Sequence[int]]:
    for size in range(2, len(inputs) + 1):
        if len(inputs) <= _MAX_INPUTS_COMBINED:
            yield from itertools.combinations(inputs, size)
        else:
            yield from (inputs[start : start + size] for start in range(len(inputs) - size + 1))


def _last_digits(column: Array) -> Array:
    """The place value of each number's last digit, or 1 for a whole number."""
    exponents = [
        Decimal(repr(number)).normalize().as_tuple().exponent for number in column.tolist()
    ]
    places = 10.0 ** np.minimum(0, np.array(exponents, dtype=int))
    fractional = places[places < 1]
    if len(fractional):  # Among fractions, 0 and 1 have only lost their trailing zeros.
        places[np.isin(column, (0, 1))] = fractional.max()
    return places


def _grid_step(column: Array) -> float:
    """The greatest common divisor of the gaps between its levels, by Euclid's algorithm."""
    step = 0.0
    rounding = _GRID_ROUNDING * np.ptp(column)
    for gap in np.diff(np.unique(column)).tolist():
        while gap > rounding:
            step, gap = gap, abs(math.remainder(step, gap))
    return step


def _rounded(number: float, digits: int) -> float:
    return float(f"{number:.{digits}g}")
