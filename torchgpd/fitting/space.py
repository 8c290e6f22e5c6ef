"""The box in which a fit looks, and the weak prior."""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchgpd.fitting.priors import Priors
from torchgpd.fitting.ranges import SearchRanges
from torchgpd.kernels.hyperparameters import Hyperparameters
from torchgpd.kernels.parameters import PRIOR_STD, Cycle
from torchgpd.runtime import as_array


class SearchSpace:
    """Vectors over the coordinates ``τ``.

    ``floor`` and ``ceiling`` are the limits of constraints and priors; ``lower`` and ``upper``
    narrow them to what is worth searching. ``unit`` is a substantial step.
    """

    def __init__(self, free: Hyperparameters, ranges: SearchRanges) -> None:
        now = free.get()
        self.centre, self.length_power = torch.zeros_like(now), torch.zeros_like(now)
        self.unit, self.width = torch.ones_like(now), torch.full_like(now, PRIOR_STD)
        self.described = torch.zeros_like(now, dtype=torch.bool)
        lower = torch.where(free.positive, now.clamp_max(0) - 30, -torch.inf)
        upper = torch.where(free.positive, now.clamp_min(0) + 30, torch.inf)
        self.cycles: list[tuple[int, Cycle]] = []
        for entry in free.entries:
            if (wanted := ranges.get(entry.owners[0])) is None:
                continue
            place = entry.place
            value, power, width, spread = (
                torch.as_tensor(part, dtype=now.dtype, device=now.device).flatten()
                for part in (wanted.value, wanted.length_power, wanted.width, wanted.spread)
            )
            self.described[place] = not wanted.keeps_start
            self.cycles += zip(range(place.start, place.stop), wanted.cycles)
            if entry.positive and not wanted.is_location:
                self.centre[place], self.length_power[place] = value.log(), power
                self.width[place] = width
                lower[place], upper[place] = (value.log() + math.log(f) for f in wanted.limits)
            elif not entry.positive:
                self.unit[place] = spread if wanted.is_location else value
                self.centre[place], self.width[place] = value, 2 * self.unit[place]
                if not wanted.keeps_start:
                    lower[place], upper[place] = (value + s * self.unit[place] for s in (-4, 4))
            else:
                self.described[place] = False
        self.has_prior, low, high = Priors(free).reach()
        self.floor, self.ceiling = free.bounds()
        self.floor, self.ceiling = self.floor.maximum(low), self.ceiling.minimum(high)
        # A user's range that lies outside the usual one takes its place.
        extent = upper - lower
        apart = (upper <= self.floor) | (lower >= self.ceiling)
        lower = torch.where(apart, (self.ceiling - extent).minimum(lower), lower)
        upper = torch.where(apart, (self.floor + extent).maximum(upper), upper)
        self.lower, self.upper = lower.maximum(self.floor), upper.minimum(self.ceiling)
        self.centre = self.clamp(self.centre)

    @property
    def is_noise(self) -> Tensor:
        """The noise levels, whose prior alone is this wide."""
        return (self.length_power == 0) & (self.width > PRIOR_STD * self.unit)

    def clamp(self, tau: Tensor) -> Tensor:
        return tau.clamp(self.lower, self.upper)

    @cached_property
    def _weak_normal(self) -> tuple[np.ndarray, np.ndarray, float]:
        precision = as_array(~self.has_prior / self.width.square())
        return as_array(self.centre), precision, float(self.weak_log_density(self.centre))

    def weak_on_host(self, tau: np.ndarray) -> tuple[float, np.ndarray]:
        """:meth:`weak_log_density` and its gradient."""
        centre, precision, peak = self._weak_normal
        pull = (centre - tau) * precision
        return peak - float(pull @ (centre - tau)) / 2, pull

    def weak_log_density(self, tau: Tensor) -> Tensor:
        """A wide normal about the typical value, on each coordinate without a prior of its own."""
        each = -0.5 * ((tau - self.centre) / self.width).square() - self.width.log()
        return torch.where(self.has_prior, 0, each - 0.5 * math.log(2 * math.pi)).sum(-1)
