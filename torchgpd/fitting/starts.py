"""Where the climbs of a fit start. They are the same at every call, and in any units."""

import math

import numpy as np
import scipy
import torch
from torch import Tensor

from torchgpd.fitting.space import SearchSpace
from torchgpd.gp import Observations
from torchgpd.runtime import as_array, input_ranges, sobol

# In τ: how far a rival start raises a noise level, stretches all lengths, or shortens one.
_RAISES, _STRETCHES, _SHORTENINGS = (3.5, 7.0), (0.0, 0.5, 1.2), (1.0, 1.7, 2.4)
_EXCHANGED = 5
# A periodogram has this many frequencies for each cycle over the data, up to a limit.
_OVERSAMPLING, _MOST_FREQUENCIES, _MOST_POINTS, _PEAKS = 8, 8000, 2000, 6


def graded_starts(space: SearchSpace, current: Tensor, spacing: float) -> Tensor:
    """Starts that stretch all lengths together, each with every noise level low and high.

    They go down to the points' ``spacing``, as a share of the inputs' ranges.
    """
    count = max(3, round((1 - math.log(spacing)) / 1.25))
    stretches = 1 - 1.25 * torch.arange(count, device=current.device).to(current)
    noise = space.is_noise.to(current)
    patterns = torch.cat([0 * noise[None], _each(noise), noise[None]])
    shifts = stretches[:, None, None] * space.length_power + 1.5 * space.width * patterns
    starts = _from_centre(space, shifts.flatten(0, 1), current)
    return starts.unique(dim=0) if len(current) else starts


def scattered_starts(space: SearchSpace, current: Tensor, count: int) -> Tensor:
    """Quasi-random starts."""
    uniform = 2 * sobol(count, len(current) + 1, seed=0).to(current) - 1
    reach = torch.where(space.length_power == 0, 0.5 * space.width, space.length_power.abs())
    stretches = 2 * uniform[:, :1] - 0.8
    return _from_centre(space, stretches * space.length_power + reach * uniform[:, 1:], current)


def _from_centre(space: SearchSpace, shifts: Tensor, current: Tensor) -> Tensor:
    return space.clamp(torch.where(space.described, space.centre + shifts, current))


def _each(vector: Tensor) -> Tensor:
    """A row for each entry that is not zero, with that entry alone."""
    return vector.diag()[vector != 0]


def rival_starts(space: SearchSpace, tau: Tensor) -> list[Tensor]:
    """Families of starts that explain the data in another way than the maximum at ``tau``.

    What it takes for signal may be noise in one kind of observation, and what it takes for noise
    may be fine structure in one input. A climb finds neither, as the slope in a level that is far
    too low is zero. Or the wrong input may have been given the short length.
    """
    families, noise = [], space.is_noise.to(tau)
    if len(lengths := _each(space.length_power)):
        shortened = tau.new_tensor(_SHORTENINGS)[:, None, None] * lengths
        others = space.length_power - lengths
        families.append((tau - 3 * noise - shortened + 0.3 * others).flatten(0, 1))
    families.append(_exchanges(space, tau))
    other_lengths = [space.clamp(family) for family in families if len(family)]
    return noisier_starts(space, tau, space.is_noise) + other_lengths


def noisier_starts(space: SearchSpace, tau: Tensor, levels: Tensor) -> list[Tensor]:
    """For each noise level in the mask ``levels``, starts that raise it and stretch the lengths."""
    families = []
    quiet = torch.where(space.is_noise, tau.minimum(space.centre), tau)
    stretched = tau.new_tensor(_STRETCHES)[:, None] * space.length_power
    for level in _each(levels.to(tau)):
        bases = torch.where(level > 0, tau.maximum(space.centre), torch.stack([quiet, tau]))
        raised = tau.new_tensor(_RAISES)[:, None, None] * level
        family = bases.unique(dim=0)[:, None, None] + raised + stretched
        families.append(space.clamp(family.flatten(0, 2)))
    return families


def _exchanges(space: SearchSpace, tau: Tensor) -> Tensor:
    """``tau`` with two of its shortest lengths exchanged, for each pair that differs much."""
    places = space.length_power.nonzero()[:, 0]
    stretches = ((tau - space.centre) / space.length_power)[places]
    stretches, order = stretches.topk(min(_EXCHANGED, len(places)), largest=False)
    gaps = stretches - stretches[:, None]
    shorter, longer = (gaps > 0.4).nonzero().mT
    lengths = space.length_power.diag()[places[order]]
    return tau + gaps[shorter, longer, None] * (lengths[shorter] - lengths[longer])


def likely_periods(space: SearchSpace, data: Observations) -> dict[int, Tensor]:
    """For each coordinate that sets a period, values worth trying.

    The likelihood has a narrow peak at each, which scattered starts would miss.
    """
    found = {}
    for index, cycle in space.cycles:
        periods = np.concatenate([_peaks(column, data) for column in cycle.x.mT])
        if len(periods):
            # The strongest wave may be an overtone of the period.
            periods = np.outer([1, 2, 3], periods).ravel()
            # Over a cycle or two, the peak can lie far from the period.
            span = float(input_ranges(cycle.x).mean())
            if periods[: len(periods) // 3].max() > span / 3:
                periods = np.concatenate([periods, span / np.linspace(1.05, 3, 40)])
            values = data.x.new_tensor(np.log(cycle.factor * periods**cycle.power))
            found[index] = values.clamp(space.lower[index], space.upper[index])
    return found


def _peaks(column: Tensor, data: Observations) -> np.ndarray:
    """The periods of the strongest waves along one column, in the values or else in a partial."""
    observed = int(data.observed.sum(0).argmax())
    x, y = as_array(column), as_array(data.table[:, observed])
    x, y = x[~np.isnan(y)], y[~np.isnan(y)]
    first = x.argsort()[:_MOST_POINTS]
    x, y = x[first], y[first]
    if (distinct := len(np.unique(x))) < 4 or not y.std():
        return np.zeros(0)
    span = np.ptp(x)
    x = (x - x[0]) / span
    y = y - np.polynomial.Polynomial.fit(x, y, deg=1)(x)
    cycles = np.linspace(0.5, distinct / 2, min(_MOST_FREQUENCIES, _OVERSAMPLING * distinct // 2))
    blocks = np.array_split(2 * np.pi * cycles, 1 + len(cycles) // 500)
    power = np.concatenate([scipy.signal.lombscargle(x, y, block) for block in blocks])
    peaks = scipy.signal.find_peaks(power)[0]
    return span / cycles[peaks[power[peaks].argsort()[::-1][:_PEAKS]]]
