"""Where each hyperparameter is likely to lie: the box that a fit searches, and the weak prior."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from gpytorch import kernels as stock
from numpy import ndarray as Array
from torch import Tensor, nn

from torchgpd.fitting.priors import Priors
from torchgpd.gp import Problem
from torchgpd.kernels import Amplitude, LinearKernel, LinearMap, MappedKernel, tree
from torchgpd.kernels.formulas import take
from torchgpd.kernels.gibbs import Warping
from torchgpd.kernels.hyperparameters import Hyperparameters
from torchgpd.kernels.parameters import (
    PRIOR_STD,
    Cycle,
    SearchRange,
    lengthscale_ranges,
    period_range,
    periodic_ranges,
)
from torchgpd.runtime import as_arrays, input_ranges

SearchRanges = dict[tuple[nn.Module, str], SearchRange]

NOISE_RATIO = SearchRange(1e-4, width=4.0, limits=(1e-10, 1e8))  # Small, but it can be anything.
VARIANCE_LIMITS = (
    1e-12,
    1e16,
)  # Factors on the data's spread, which a smooth kernel's σ² far exceeds.
SPECTRAL_WIDTH = 0.2  # Over an input's range: a wave that stays in phase across most of the data.
LOG_REACH = 30  # In τ: how far a positive hyperparameter without a range may move.
LINEAR_PRIOR_STD = 2  # In typical steps: the weak prior of one that may be negative,
LINEAR_REACH = 4  # and how far it may move.


def kernel_ranges(kernel: stock.Kernel, x: Tensor, variance: Tensor | float) -> SearchRanges:
    """The ranges for a kernel whose variance should come to about ``variance``."""
    found: SearchRanges = {}
    for part, columns in tree.walk(kernel, tree.active_columns(kernel, tuple(range(x.shape[1])))):
        seen = take(x, columns)
        own = getattr(type(part), "search_ranges", _stock_ranges)(part, seen)
        if isinstance(part, stock.ScaleKernel):
            own["outputscale"] = SearchRange(1.0)
        if classes := getattr(part, "classes", None):
            own |= {name: own[name].of_classes(classes) for name in part.per_input}
        if isinstance(part, MappedKernel):
            found |= kernel_ranges(part.base_kernel, part.features(seen), variance=1.0)
            if isinstance(part.feature_map, LinearMap | Amplitude):
                ranges = part.feature_map.search_ranges(seen)
                found |= {(part.feature_map, name): where for name, where in ranges.items()}
        found |= {(part, f"raw_{name}"): where for name, where in own.items()}
        if isinstance(warping := getattr(part, "warping", None), Warping):
            ranges = warping.search_ranges(seen)
            found |= {(warping, f"raw_{name}"): where for name, where in ranges.items()}
    for key in tree.amplitudes(kernel):
        found[key] = SearchRange(found.get(key, SearchRange(1.0)).value * variance)
    return found


def problem_ranges(problem: Problem) -> SearchRanges:
    """The kernel's ranges, and those of the noise levels and the process variance."""
    levels = problem.levels
    variance = 1.0
    if levels.has("process_variance") and not levels.raw_process_variance.requires_grad:
        variance = problem.spread / levels.process_variance
    # Noise is measured against σ², but is likely to be small against the whole variance.
    noise = NOISE_RATIO.times(variance) if tree.amplitudes(problem.kernel) else NOISE_RATIO
    ranges = kernel_ranges(problem.kernel, problem.data.x, variance)
    for group, _ in levels.noise_groups:
        ranges[levels, f"raw_{group}"] = noise
    ranges[levels, "raw_process_variance"] = SearchRange(problem.spread, limits=VARIANCE_LIMITS)
    return ranges


def _stock_ranges(kernel: stock.Kernel, x: Tensor) -> dict[str, SearchRange]:
    """The ranges for those of GPyTorch's own parameters that depend on the inputs' units."""
    if isinstance(kernel, stock.PeriodicKernel):
        return periodic_ranges(kernel, x)
    if isinstance(kernel, stock.CosineKernel):  # Its period_length is half of its period.
        return {"period_length": period_range(x, count=1, factor=0.5)}
    if isinstance(kernel, stock.SpectralMixtureKernel):
        x = x.repeat(1, kernel.num_mixtures)
        frequencies = period_range(x, x.shape[1], power=-1)
        widths = SearchRange(SPECTRAL_WIDTH / input_ranges(x), length_power=-1.0)
        weights = SearchRange(1 / kernel.num_mixtures)
        return {"mixture_means": frequencies, "mixture_scales": widths, "mixture_weights": weights}
    if isinstance(kernel, stock.LinearKernel):
        return LinearKernel.search_ranges(kernel, x)
    return lengthscale_ranges(kernel, x)


class SearchSpace:
    """The ranges, constraints and priors together, as ``(p,)`` vectors over the coordinates ``τ``.

    Attributes:
        floor, ceiling: The limits of constraints and priors.
        lower, upper: Those, narrowed to what is worth searching.
        centre, width: The weak prior's mean and standard deviation.
        unit: A substantial step.
        length_power: The change when all lengths are stretched by a factor of e.
        has_centre: Whether starts are placed about the centre, and not at the current value.
        has_prior: Whether a prior of its own takes the weak one's place.
        cycles: Each coordinate that sets a period, and how it does.
    """

    def __init__(self, free: Hyperparameters, ranges: SearchRanges) -> None:
        current = free.get()
        self.centre = torch.zeros_like(current)
        self.width = torch.full_like(current, PRIOR_STD)
        self.unit = torch.ones_like(current)
        self.length_power = torch.zeros_like(current)
        self.has_centre = torch.zeros_like(current, dtype=torch.bool)
        positive = free.positive
        self.lower = torch.where(positive, current.clamp_max(0) - LOG_REACH, -torch.inf)
        self.upper = torch.where(positive, current.clamp_min(0) + LOG_REACH, torch.inf)
        self.cycles: list[tuple[int, Cycle]] = []
        for entry in free.entries:
            if entry.owners[0] in ranges:
                self._set_range(entry.place, entry.positive, ranges[entry.owners[0]])

        self.has_prior, prior_floor, prior_ceiling = Priors(free).coverage()
        floor, ceiling = free.bounds()
        self.floor = floor.maximum(prior_floor)
        self.ceiling = ceiling.minimum(prior_ceiling)
        # A user's range that lies outside the usual one takes its place.
        extent = self.upper - self.lower
        apart = (self.upper <= self.floor) | (self.lower >= self.ceiling)
        lower = torch.where(apart, (self.ceiling - extent).minimum(self.lower), self.lower)
        upper = torch.where(apart, (self.floor + extent).maximum(self.upper), self.upper)
        self.lower = lower.maximum(self.floor)
        self.upper = upper.minimum(self.ceiling)
        self.centre = self.clamp(self.centre)

    def _set_range(self, place: slice, positive: bool, wanted: SearchRange) -> None:
        def vector(part: Tensor | float) -> Tensor:
            if isinstance(part, Tensor):
                return part.to(self.unit).flatten()
            return self.unit.new_full((1,), part)  # A copy would make the host wait.

        self.cycles += zip(range(place.start, place.stop), wanted.cycles)
        if positive and wanted.is_location:  # The range says nothing of its logarithm.
            return
        self.has_centre[place] = not wanted.keeps_start
        value = vector(wanted.value)
        if positive:
            least, most = wanted.limits
            centre = value.log()
            self.centre[place] = centre
            self.width[place] = vector(wanted.width)
            self.length_power[place] = vector(wanted.length_power)
            self.lower[place] = centre + math.log(least)
            self.upper[place] = centre + math.log(most)
        else:
            unit = vector(wanted.spread) if wanted.is_location else value
            self.centre[place] = value
            self.width[place] = LINEAR_PRIOR_STD * unit
            self.unit[place] = unit
            if not wanted.keeps_start:
                self.lower[place] = value - LINEAR_REACH * unit
                self.upper[place] = value + LINEAR_REACH * unit

    def clamp(self, tau: Tensor) -> Tensor:
        return tau.clamp(self.lower, self.upper)

    @property
    def weak_precision(self) -> Tensor:
        return (1 / self.width.square()).masked_fill(self.has_prior, 0)

    def weak_log_density(self, tau: Tensor) -> Tensor:
        """A wide normal about the typical value, on each coordinate without a prior of its own."""
        each = -0.5 * ((tau - self.centre) / self.width).square() - self.width.log()
        return torch.where(self.has_prior, 0, each - 0.5 * math.log(2 * math.pi)).sum(-1)

    @cached_property
    def on_host(self) -> "HostSpace":
        bounds = self.floor, self.ceiling, self.lower, self.upper
        scales = self.centre, self.width, self.unit, self.length_power
        floor, ceiling, lower, upper, centre, width, unit, power, has_centre, has_prior = as_arrays(
            *bounds, *scales, self.has_centre, self.has_prior
        )
        is_weak = has_prior == 0
        return HostSpace(
            floor=floor,
            ceiling=ceiling,
            lower=lower,
            upper=upper,
            centre=centre,
            width=width,
            unit=unit,
            length_power=power,
            has_centre=has_centre != 0,
            is_noise=(power == 0) & (width > PRIOR_STD * unit),
            weak_precision=is_weak / width**2,
            weak_peak=-float(np.log(math.sqrt(2 * math.pi) * width[is_weak]).sum()),
        )


@dataclass(frozen=True)
class HostSpace:
    """A :class:`SearchSpace` as arrays, for the search, which runs on the host.

    Attributes:
        is_noise: The noise levels, whose prior alone is so wide.
        weak_peak: The weak prior's log density at its centre.
    """

    floor: Array
    ceiling: Array
    lower: Array
    upper: Array
    centre: Array
    width: Array
    unit: Array
    length_power: Array
    has_centre: Array
    is_noise: Array
    weak_precision: Array
    weak_peak: float

    def clamp(self, tau: Array) -> Array:
        return np.minimum(np.maximum(tau, self.lower), self.upper)

    def weak_log_densities(self, taus: Array) -> Array:
        return self.weak_peak - (taus - self.centre) ** 2 @ self.weak_precision / 2

    def weak_log_density_and_gradient(self, tau: Array) -> tuple[float, Array]:
        offset = self.centre - tau
        gradient = offset * self.weak_precision
        return self.weak_peak - float(gradient.dot(offset)) / 2, gradient
