"""Which columns to take by their logarithms: those that make the runs, as given, likeliest."""

from collections.abc import Mapping
from functools import cache

import torch

from torchgpd.gp import Observations
from torchgpd.models.ensemble.member import sample_of
from torchgpd.models.ensemble.processes import fitted, process_on_axes
from torchgpd.models.ensemble.scales import Scales
from torchgpd.runtime import InfeasibleError, as_arrays

OUTPUT = -1  # Its place among the columns.

_SEARCH_OBSERVATIONS = 300  # One fit to these takes about a tenth of a second.
_MIN_RUNS = 8  # Fewer can be made likely by any curve.
_MIN_RATIO = 1.05  # Of the greatest entry to the least. Below it, a logarithm is all but linear.
_MIN_LEVELS = 3  # On two, every scale is the same.
_EVIDENCE = 1.0  # The log-likelihood that each logarithm must gain,
_OUTPUT_EVIDENCE = 3.0  # and the output's, which changes what a prediction is.
_MAX_FLIPPED = 12  # More inputs than this are tried only all together, as each costs a fit.


def can_take_log(data: Observations) -> set[int]:
    """The inputs that are positive throughout, and the output if it keeps its sign."""
    values = data.y[~data.y.isnan()]
    columns = set((data.x > 0).all(0).nonzero()[:, 0].tolist())
    keeps_sign = len(values) and bool((values > 0).all() | (values < 0).all())
    return columns | {OUTPUT} if keeps_sign else columns


def choose_scales(data: Observations, fixed: Mapping[int, bool]) -> Scales:
    """``fixed`` says, for some columns, whether they are logarithms."""
    given = frozenset(column for column, is_log in fixed.items() if is_log)
    free = frozenset(_worth_trying(data) - set(fixed))
    sample = sample_of(data, _SEARCH_OBSERVATIONS)
    if OUTPUT in free | given:  # Every candidate must be scored on the same observations.
        sample = sample.subset(~sample.y.isnan())

    def scales_of(logs: frozenset[int]) -> Scales:
        return Scales.of(data, logs - {OUTPUT}, OUTPUT in logs)

    if not free or len(sample.x) < _MIN_RUNS:
        return scales_of(given)

    @cache
    def score(logs: frozenset[int]) -> float:
        cost = _EVIDENCE * len(logs - {OUTPUT}) + _OUTPUT_EVIDENCE * (OUTPUT in logs)
        return _log_likelihood(sample, scales_of(logs | given)) - cost

    # A power law shows only when all its columns change together, so those are tried first.
    inputs = free - {OUTPUT}
    best = max([frozenset(), free - inputs, inputs, free], key=score)
    flipped = sorted(inputs) if len(inputs) <= _MAX_FLIPPED else []
    for column in [*flipped, *(free - inputs)]:
        best = max(best, best ^ {column}, key=score)
    return scales_of(best | given)


def _worth_trying(data: Observations) -> set[int]:
    possible = can_take_log(data)
    if not possible:
        return possible
    x, y = as_arrays(data.x, data.y)
    worthwhile = set()
    for column in possible:
        sizes = abs(y[y == y] if column == OUTPUT else x[:, column])
        has_levels = len(set(sizes.tolist())) >= _MIN_LEVELS
        if has_levels and sizes.max() > _MIN_RATIO * sizes.min():
            worthwhile.add(column)
    # Slopes without values, such as known ones, would be lost.
    if (data.observed[:, 1:].any(1) & ~data.observed[:, 0]).any():
        worthwhile.discard(OUTPUT)
    return worthwhile


def _log_likelihood(runs: Observations, scales: Scales) -> float:
    """Of the runs in the user's units. It is unrestricted, or it would depend on those units."""
    try:
        model = fitted(process_on_axes(scales.runs(runs), None, method="ml"), starts=1)
    except InfeasibleError:
        return -torch.inf
    assert model.report is not None
    log_stretches = scales.stretches(runs).abs().log().masked_fill(runs.table.isnan(), 0)
    return model.report.log_posterior + float(log_stretches.sum())
