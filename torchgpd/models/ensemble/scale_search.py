"""Each column's scale, and the kernel's smoothness: those that make the runs, as given, likeliest.

Each candidate costs one rough fit to a sample of the runs, which starts from the best one's.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch.nn.functional import pad

from torchgpd.fitting import Objective, search_near
from torchgpd.gp import Observations
from torchgpd.models.ensemble.member import sample_of
from torchgpd.models.ensemble.processes import DEFAULT_NU, has_many_partials, process_on_axes
from torchgpd.models.ensemble.scales import ASINH, LINEAR, LOG, OUTPUT, Scales, crowded_interval
from torchgpd.runtime import InfeasibleError, as_arrays

_SEARCH_OBSERVATIONS = 200  # A rough fit to these takes a few hundredths of a second.
_MAX_PARTIALS = 15  # Of longer gradients, the steepest partials are kept.
_TOLERANCE = 0.2  # Of each fit's log posterior: well below the evidence that is asked for.
_MIN_RUNS = 8  # Fewer can be made likely by any curve.
_MAX_FLIPPED = 12  # More inputs than this are tried only all together, as each costs a fit.

_MIN_RATIO = 1.05  # Of the greatest entry to the least. Below it, a logarithm is all but linear.
_MIN_LEVELS = 3  # On two, every scale is the same.
_MIN_CROWDING = 4  # Over an even spread. Random and normal designs come to about 2.
_ROUGH_NU = 1.5  # The least that has a gradient. Runs that come with gradients are smoother.

# The log-likelihood that each choice must gain.
_LOG_EVIDENCE = 1.5
_DESIGN_WEIGHT = 8.0  # It is less by this times the log odds that the logarithm evens out the runs,
_MAX_DESIGN_CREDIT = 1.0  # by up to this; and more if the logarithm would bunch them.
# And this much less once the output's has won. Physical laws are near ridges in their logarithms,
# which the turned members exploit, but this search on the inputs' own axes cannot see.
_POWER_LAW_CREDIT = 4.0
_OUTPUT_EVIDENCE = 3.0  # Its logarithm changes what a prediction is,
_OUTPUT_EVIDENCE_EACH = (
    0.1  # and if it gains less an observation, a blend of both scales is better.
)
_ASINH_EVIDENCE = 4.0  # Its centre and width come from the same runs.
_ROUGH_EVIDENCE = 1.0  # A kernel that is too rough costs little.
_GAUSSIAN_EVIDENCE = 0.08  # For each observation, as one that is too smooth overshoots.
_GAUSSIAN_EVIDENCE_IN_PART = 0.2  # In its place if the sample may lack the roughest runs.

_Change = tuple[int, str]  # A column, and a scale other than the linear one.


@dataclass(frozen=True)
class _Candidate:
    changes: frozenset[_Change] = frozenset()
    nu: float = DEFAULT_NU


class _Fit(NamedTuple):
    """Of the runs in the user's units; and where its hyperparameters lie from the typical ones."""

    log_likelihood: float
    offset: np.ndarray | None


def can_take_log(data: Observations) -> set[int]:
    """The inputs that are positive throughout, and the output if it keeps its sign."""
    x, y = as_arrays(data.x, data.y)
    values = y[~np.isnan(y)]
    columns = set(np.flatnonzero((x > 0).all(0)).tolist())
    keeps_sign = len(values) and ((values > 0).all() or (values < 0).all())
    return columns | {OUTPUT} if keeps_sign else columns


def choose_scales(data: Observations, fixed: Mapping[int, str]) -> tuple[Scales, float]:
    """The scales, of which some are ``fixed``; and the Matérn's ν, infinite for a Gaussian."""
    given = {column: scale for column, scale in fixed.items() if scale != LINEAR}
    sample = _sample(data)
    possible = _worth_trying(data, len(sample))
    costs = {change: cost for change, cost in possible.items() if change[0] not in fixed}
    if (OUTPUT, LOG) in costs or OUTPUT in given:  # All must be scored on the same observations.
        sample = sample.subset(~sample.y.isnan())
    if len(sample.x) < _MIN_RUNS:
        return Scales.of(data, given), DEFAULT_NU

    search = _Search(data, sample, given, costs)
    logs = frozenset(change for change in costs if change[1] == LOG)
    of_output = logs & {(OUTPUT, LOG)}
    of_inputs = logs - of_output
    # A power law shows only when all its columns change together, so those are tried first.
    for changes in of_output, of_inputs, logs:
        search.consider(_Candidate(changes))
    if search.scales(search.best).output is not None:
        search.favour_power_laws()
    for change in [*_if_few(of_inputs), *(of_output - search.best.changes)]:
        search.consider(_Candidate(search.best.changes ^ {change}))
    for column, scale in _if_few(frozenset(costs) - logs):
        if (column, LOG) not in search.best.changes:
            search.consider(_Candidate(search.best.changes | {(column, scale)}))
    if not has_many_partials(data):
        search.consider(replace(search.best, nu=math.inf))
    if not data.dims and search.best.nu == DEFAULT_NU:
        # A kink that an input's scale has eased may be better met by the kernel.
        for changes in search.best.changes, search.best.changes & of_output:
            search.consider(_Candidate(changes, _ROUGH_NU))
    return search.scales(search.best), search.best.nu


def _if_few(changes: frozenset[_Change]) -> list[_Change]:
    return sorted(changes) if len(changes) <= _MAX_FLIPPED else []


class _Search:
    """It keeps the ``best`` candidate so far. ``costs`` has the evidence that each change needs."""

    def __init__(
        self,
        data: Observations,
        sample: Observations,
        given: dict[int, str],
        costs: dict[_Change, float],
    ) -> None:
        self.data = data
        self.sample = sample
        self.given = given
        self.costs = costs
        self.best = _Candidate()
        self._power_law_credit = 0.0
        self._fits: dict[_Candidate, _Fit] = {}

    def scales(self, candidate: _Candidate) -> Scales:
        return Scales.of(self.data, self.given | dict(candidate.changes))

    def consider(self, candidate: _Candidate) -> None:
        if candidate != self.best:  # So the first is fitted only if it has a rival.
            self.best = max(self.best, candidate, key=self._score)

    def favour_power_laws(self) -> None:
        """From now on, among those that take the output's logarithm as the best does."""
        self._power_law_credit = _POWER_LAW_CREDIT
        of_output = self.best.changes & {(OUTPUT, LOG)}
        for candidate in list(self._fits):
            if of_output <= candidate.changes:
                self.consider(candidate)

    def _score(self, candidate: _Candidate) -> float:
        if candidate not in self._fits:
            self._fits[candidate] = self._fitted(candidate)
        score = self._fits[candidate].log_likelihood
        for change in candidate.changes:
            score += self._power_law_credit * (change[1] == LOG) - self.costs[change]
        return score - self._cost_of(candidate.nu)

    def _cost_of(self, nu: float) -> float:
        if not math.isinf(nu):
            return 0 if nu == DEFAULT_NU else _ROUGH_EVIDENCE
        is_part = 2 * len(self.sample) < len(self.data)
        return len(self.sample) * (_GAUSSIAN_EVIDENCE_IN_PART if is_part else _GAUSSIAN_EVIDENCE)

    def _fitted(self, candidate: _Candidate) -> _Fit:
        """The likelihood is unrestricted, or it would depend on the user's units."""
        scales = self.scales(candidate)
        model = process_on_axes(scales.runs(self.sample), None, candidate.nu, method="ml")
        start = self._fits[self.best].offset if self._fits else None
        try:
            value, offset = search_near(Objective.of(model.likelihood), start, _TOLERANCE)
        except InfeasibleError:
            return _Fit(-math.inf, None)
        return _Fit(value + scales.log_jacobian(self.sample), offset)


def _sample(data: Observations) -> Observations:
    sample = sample_of(data, _SEARCH_OBSERVATIONS)
    if not has_many_partials(data):
        return sample
    steepness = (sample.table * sample.spans)[:, 1:].square().nansum(0)
    is_left_out = steepness.argsort(descending=True).argsort() >= _MAX_PARTIALS
    return replace(sample, table=sample.table.masked_fill(pad(is_left_out, (1, 0)), torch.nan))


def _worth_trying(data: Observations, sample_size: int) -> dict[_Change, float]:
    """The changes of scale that could matter, each with the evidence that it needs."""
    x, y = as_arrays(data.x, data.y)
    possible = can_take_log(data)
    costs = {}
    may_log_output = OUTPUT in possible and not data.has_lone_partials
    if may_log_output and _is_wide(np.unique(abs(y[~np.isnan(y)]))):
        costs[OUTPUT, LOG] = max(_OUTPUT_EVIDENCE, _OUTPUT_EVIDENCE_EACH * sample_size)
    for column, entries in enumerate(x.T):
        levels = np.unique(entries)
        if column in possible and _is_wide(levels):
            credit = min(_DESIGN_WEIGHT * _evening_by_log(levels), _MAX_DESIGN_CREDIT)
            costs[column, LOG] = _LOG_EVIDENCE - credit
        if len(levels) > _MIN_LEVELS and crowded_interval(levels).crowding > _MIN_CROWDING:
            costs[column, ASINH] = _ASINH_EVIDENCE
    return costs


def _is_wide(levels: np.ndarray) -> bool:
    return len(levels) >= _MIN_LEVELS and levels[-1] > _MIN_RATIO * levels[0]


def _evening_by_log(levels: np.ndarray) -> float:
    """The log odds, a level, that they were spread evenly in the logarithm.

    People space their runs by factors when they know that factors matter.
    """
    logs = np.log(levels)
    return float(np.log(np.ptp(levels) / np.ptp(logs)) - logs.mean())
