"""Where the climbs of a fit start. They are the same at every call, and in any units.

A family of starts is a ``(k, p)`` array of ``τ``. To stretch is to add to the lengths' logarithms.
"""

import copy
import math
from functools import cache
from typing import Any

import numpy as np
import scipy
import torch
from gpytorch.kernels import Kernel
from numpy import ndarray as Array
from torch import Tensor, nn

from torchgpd.fitting.ranges import HostSpace, SearchSpace
from torchgpd.gp import Observations
from torchgpd.runtime import as_array, input_ranges, sobol

LONGEST_STRETCH = 1  # Graded starts begin above the typical lengths,
STRETCH_STEP = 1.25  # and go down in steps that a climb can bridge,
MIN_GRADES = 3  # to well below the typical lengths even if the points are few.
HIGH_NOISE = 1.5  # In prior widths above the centre: a noise level that a climb can feel.
SCATTERED_COUNT = 40  # They break the graded starts' symmetry, for one evaluation each.
SCATTERED_STRETCH = 2  # Their common stretch lies within this
SCATTERED_MEAN_STRETCH = -0.8  # of this, about the middle of the graded ones.
SCATTERED_WIDTHS = 0.5  # What is not a length stays within this many prior widths of its centre.

# An alternative explanation of the data moves τ by these.
NOISE_RAISES = 3.5, 7.0  # More noise, in long steps as the slope is zero until it matters,
NOISY_STRETCHES = 0.0, 0.5, 1.2  # leaves a smoother signal.
SHORTENINGS = 1.0, 1.7, 2.4  # Fine structure in one input
FINE_NOISE_DROP = 3  # leaves less noise,
FINE_STRETCH = 0.3  # and less for the other inputs to explain.
MAX_EXCHANGED = 5  # Only the shortest lengths are exchanged, as the pairs grow with the square,
MIN_EXCHANGE_GAP = 0.4  # and only if they differ enough to make a new start.

MIN_PERIODOGRAM_POINTS = 4  # Fewer show no wave beside a straight line.
MAX_PERIODOGRAM_POINTS = 2000  # Its time goes as the points times the frequencies,
MAX_FREQUENCIES = 8000  # so both are capped,
FREQUENCIES_PER_BLOCK = 500  # and its memory too.
OVERSAMPLING = 8  # Frequencies for each cycle over the data, so that no peak falls between two.
PEAKS = 6  # The likelihood need not prefer the periodogram's highest peak.
HARMONICS = 1, 2, 3  # The strongest wave may be an overtone of the period.
FEW_CYCLES = 3  # With fewer over the data, a peak can lie far from the period,
FEW_CYCLES_GRID = np.linspace(1.05, FEW_CYCLES, 40)  # so these numbers of cycles are tried too.


def graded_starts(space: HostSpace, current: Array, spacing: float) -> Array:
    """Starts that stretch all lengths together, each with every noise level low and high.

    They go down to the points' ``spacing``, as a share of the inputs' ranges.
    """
    count = max(MIN_GRADES, round((LONGEST_STRETCH - math.log(spacing)) / STRETCH_STEP))
    stretches = LONGEST_STRETCH - STRETCH_STEP * np.arange(count)
    high = np.array([np.zeros_like(current), *_one_at_a_time(space.is_noise), space.is_noise])
    shifts = stretches[:, None, None] * space.length_power + HIGH_NOISE * space.width * high
    return _distinct(_from_centre(space, np.concatenate(shifts), current))


def scattered_starts(space: HostSpace, current: Array) -> Array:
    """Quasi-random starts: a common stretch, and a shift of each coordinate."""
    uniform = _scatter(len(current) + 1)
    stretches = SCATTERED_STRETCH * uniform[:, :1] + SCATTERED_MEAN_STRETCH
    is_length = space.length_power != 0
    reach = np.where(is_length, np.abs(space.length_power), SCATTERED_WIDTHS * space.width)
    return _from_centre(space, stretches * space.length_power + reach * uniform[:, 1:], current)


@cache
def _scatter(columns: int) -> Array:
    """Sobol points between -1 and 1."""
    return 2 * sobol(SCATTERED_COUNT, columns, seed=0).numpy() - 1


def _from_centre(space: HostSpace, shifts: Array, current: Array) -> Array:
    return space.clamp(np.where(space.has_centre, space.centre + shifts, current))


def _distinct(rows: Array) -> Array:
    """In lexical order. On so few rows, ``np.unique`` takes ten times as long."""
    return np.array(sorted(set(map(tuple, rows.tolist()))))


def _one_at_a_time(vector: Array) -> Array:
    """A row for each entry that is not zero, with that entry alone."""
    return np.diag(vector)[vector != 0]


def with_each(tau: Array, index: int, values: Array) -> Array:
    """Copies of ``tau``, with each of the ``values`` at ``index``."""
    family = np.tile(tau, (len(values), 1))
    family[:, index] = values
    return family


def alternative_starts(space: HostSpace, tau: Array, periods: dict[int, Array]) -> list[Array]:
    """Families of starts that explain the data in another way than the maximum at ``tau``.

    What it takes for signal may be noise in one kind of observation, and what it takes for noise
    may be fine structure in one input. A climb finds neither, as the slope in a level that is far
    too low is zero. Or the wrong input may have the short length, or a period may be wrong.
    """
    families = noisier_starts(space, tau, space.is_noise)
    for family in _finer_starts(space, tau), _exchanged_starts(space, tau):
        if len(family):
            families.append(space.clamp(family))
    return families + [with_each(tau, index, values) for index, values in periods.items()]


def noisier_starts(space: HostSpace, tau: Array, levels: Array) -> list[Array]:
    """For each noise level in the mask ``levels``, starts that raise it and stretch the lengths."""
    families = []
    quiet = np.where(space.is_noise, np.minimum(tau, space.centre), tau)
    stretched = np.outer(NOISY_STRETCHES, space.length_power)
    for level in _one_at_a_time(levels):
        # The other levels are either quiet or as they are.
        bases = _distinct(np.where(level, np.maximum(tau, space.centre), [quiet, tau]))
        raised = np.outer(NOISE_RAISES, level)
        family = bases[:, None, None] + raised[:, None] + stretched
        families.append(space.clamp(family.reshape(-1, len(tau))))
    return families


def _finer_starts(space: HostSpace, tau: Array) -> Array:
    """``tau`` with less noise, and each length in turn shortened."""
    lengths = _one_at_a_time(space.length_power)
    quieter = tau - FINE_NOISE_DROP * space.is_noise
    shortened = np.multiply.outer(SHORTENINGS, lengths)
    others = space.length_power - lengths
    return np.concatenate(quieter - shortened + FINE_STRETCH * others)


def _exchanged_starts(space: HostSpace, tau: Array) -> Array:
    """``tau`` with two of its shortest lengths exchanged, for each pair that differs much."""
    (places,) = space.length_power.nonzero()
    stretches = (tau - space.centre)[places] / space.length_power[places]
    shortest = stretches.argsort(kind="stable")[:MAX_EXCHANGED]
    gaps = stretches[shortest] - stretches[shortest, None]
    shorter, longer = (gaps > MIN_EXCHANGE_GAP).nonzero()
    lengths = _one_at_a_time(space.length_power)[shortest]
    return tau + gaps[shorter, longer, None] * (lengths[shorter] - lengths[longer])


def likely_periods(space: SearchSpace, data: Observations) -> dict[int, Array]:
    """For each coordinate that sets a period, values worth trying.

    The likelihood has a narrow peak at each, which scattered starts would miss.
    """
    found = {}
    for index, cycle in space.cycles:
        peaks = np.concatenate([_periodogram_peaks(column, data) for column in cycle.x.mT])
        if not len(peaks):
            continue
        periods = np.outer(HARMONICS, peaks).ravel()
        span = float(input_ranges(cycle.x).mean())
        if peaks.max() > span / FEW_CYCLES:
            periods = np.concatenate([periods, span / FEW_CYCLES_GRID])
        values = np.log(cycle.factor * periods**cycle.power)
        found[index] = values.clip(space.on_host.lower[index], space.on_host.upper[index])
    return found


def _periodogram_peaks(column: Tensor, data: Observations) -> Array:
    """The periods of the strongest waves along one column, in the values or else in a partial."""
    most_observed = int(data.observed.sum(0).argmax())
    x = as_array(column)
    y = as_array(data.table[:, most_observed])
    x, y = x[~np.isnan(y)], y[~np.isnan(y)]
    first = x.argsort()[:MAX_PERIODOGRAM_POINTS]
    x, y = x[first], y[first]
    distinct = len(np.unique(x))
    if distinct < MIN_PERIODOGRAM_POINTS or not y.std():
        return np.zeros(0)
    span = np.ptp(x)
    x = (x - x[0]) / span
    y = y - np.polynomial.Polynomial.fit(x, y, deg=1)(x)
    # From half a cycle over the data to the Nyquist frequency.
    cycles = np.linspace(0.5, distinct / 2, min(MAX_FREQUENCIES, OVERSAMPLING * distinct // 2))
    blocks = np.array_split(2 * np.pi * cycles, 1 + len(cycles) // FREQUENCIES_PER_BLOCK)
    power = np.concatenate([scipy.signal.lombscargle(x, y, block) for block in blocks])
    peaks, _ = scipy.signal.find_peaks(power)
    strongest = peaks[power[peaks].argsort()[::-1][:PEAKS]]
    return span / cycles[strongest]


def free_values(kernel: Kernel) -> dict[str, Tensor]:
    """A copy of the raw parameters, for :func:`forget_fit`."""
    return {name: raw.detach().clone() for name, raw in kernel.named_parameters()}


@torch.no_grad()
def forget_fit(kernel: Kernel, first_values: dict[str, Tensor] | None) -> None:
    """Give the free parameters their ``first_values``, or else their defaults.

    A new fit then learns nothing from an old one's data.
    """
    for name, raw in kernel.named_parameters():
        path, _, key = name.rpartition(".")
        if not raw.requires_grad:
            continue
        if first_values and name in first_values:
            raw.copy_(first_values[name])
        elif key.startswith("raw_"):
            raw.zero_()
        else:
            raw.copy_(_initialised(kernel.get_submodule(path), name).get_parameter(key))


def _initialised(module: nn.Module, name: str) -> nn.Module:
    """A copy with fresh, seeded weights."""
    if not hasattr(module, "reset_parameters"):
        raise ValueError(
            f"the value that {name} had before it was fitted is not known. Build the model anew "
            "with an unfitted kernel, or give that module a reset_parameters method."
        )
    fresh: Any = copy.deepcopy(module).cpu()
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        fresh.reset_parameters()
    return fresh
