"""Where a fit starts and looks, and the weak prior: all from the scales of the data."""

import math

import torch
from gpytorch import kernels as stock
from torch import Tensor, nn

from torchgpd.backend import sobol
from torchgpd.inference.priors import Priors
from torchgpd.kernels import tree
from torchgpd.kernels.hyperparameters import Hyperparameters
from torchgpd.kernels.parameters import WIDTH, SearchRange, lengthscale_ranges
from torchgpd.kernels.warpings import Warping
from torchgpd.process import Problem

SearchRanges = dict[tuple[nn.Module, str], SearchRange]
_NOISE = SearchRange(1e-4, width=4.0, limits=(1e-10, 1e8))


def kernel_ranges(kernel: stock.Kernel, x: Tensor, variance: Tensor | float) -> SearchRanges:
    """The ranges for a kernel whose variance should come to about ``variance``."""
    found: SearchRanges = {}
    for part, columns in tree.walk(kernel, tree.active_columns(kernel, tuple(range(x.shape[1])))):
        seen = x[:, list(columns)]
        own = getattr(type(part), "search_ranges", lengthscale_ranges)(part, seen)
        if isinstance(part, stock.ScaleKernel):
            own["outputscale"] = SearchRange(1.0)
        found |= {(part, f"raw_{name}"): where for name, where in own.items()}
        if isinstance(warping := getattr(part, "warping", None), Warping):
            found |= {(warping, f"raw_{n}"): t for n, t in warping.search_ranges(seen).items()}
    for key in tree.amplitudes(kernel):
        found[key] = SearchRange(found.get(key, SearchRange(1.0)).value * variance)
    return found


def problem_ranges(problem: Problem) -> SearchRanges:
    """The kernel's ranges, and those of the noise levels and the process variance."""
    levels, variance = problem.levels, 1.0
    if levels.has("process_variance") and not levels.raw_process_variance.requires_grad:
        variance = problem.spread / levels.process_variance
    # Noise is measured against σ², but is likely to be small against the whole variance.
    noise = _NOISE.times(variance) if tree.amplitudes(problem.kernel) else _NOISE
    return kernel_ranges(problem.kernel, problem.data.x, variance) | {
        (levels, "raw_noise_ratio"): noise,
        (levels, "raw_gradient_noise_ratio"): noise,
        (levels, "raw_process_variance"): SearchRange(problem.spread, limits=(1e-12, 1e16)),
    }


class SearchSpace:
    """Vectors over the coordinates ``τ``.

    ``floor`` and ``ceiling`` are the limits of constraints and priors; ``lower`` and ``upper``
    narrow them to what is worth searching. ``unit`` is a substantial step.
    """

    def __init__(self, free: Hyperparameters, ranges: SearchRanges) -> None:
        now = free.get()
        self.centre, self.length_power = torch.zeros_like(now), torch.zeros_like(now)
        self.unit, self.width = torch.ones_like(now), torch.full_like(now, WIDTH)
        self.described = torch.zeros_like(now, dtype=torch.bool)
        lower = torch.where(free.positive, now.clamp_max(0) - 30, -torch.inf)
        upper = torch.where(free.positive, now.clamp_min(0) + 30, torch.inf)
        for entry in free.entries:
            if (wanted := ranges.get(entry.owners[0])) is None:
                continue
            place = entry.place
            value, power, width, spread = (
                torch.as_tensor(part, dtype=now.dtype, device=now.device).flatten()
                for part in (wanted.value, wanted.length_power, wanted.width, wanted.spread)
            )
            self.described[place] = True
            if entry.positive and not wanted.is_location:
                self.centre[place], self.length_power[place] = value.log(), power
                self.width[place] = width
                lower[place], upper[place] = (value.log() + math.log(f) for f in wanted.limits)
            elif not entry.positive:
                self.unit[place] = spread if wanted.is_location else value
                self.centre[place], self.width[place] = value, 2 * self.unit[place]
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

    def clamp(self, tau: Tensor) -> Tensor:
        return tau.clamp(self.lower, self.upper)

    def weak_log_density(self, tau: Tensor) -> Tensor:
        """A wide normal about the typical value, on each coordinate without a prior of its own."""
        each = -0.5 * ((tau - self.centre) / self.width).square() - self.width.log()
        return torch.where(self.has_prior, 0, each - 0.5 * math.log(2 * math.pi)).sum(-1)

    def graded_starts(self, current: Tensor, spacing: float) -> Tensor:
        """Starts that stretch all lengths together, each with the noise low and high.

        They go down to the points' ``spacing``, as a share of the inputs' ranges.
        """
        count = max(3, round((1 - math.log(spacing)) / 1.25))
        grid = [(1 - 1.25 * step, level) for step in range(count) for level in (0.0, 1.0)]
        stretch, level = current.new_tensor(grid).unsqueeze(-1).unbind(-2)
        noise_like = (self.length_power == 0) & (self.width > WIDTH * self.unit)
        starts = self._starts(stretch, 1.5 * level * self.width * noise_like, current)
        return starts.unique(dim=0) if len(current) else starts

    def scattered_starts(self, current: Tensor, count: int) -> Tensor:
        """Quasi-random starts. They are the same at every call, and in any units."""
        uniform = 2 * sobol(count, len(current) + 1, seed=0).to(current) - 1
        reach = torch.where(self.length_power == 0, 0.5 * self.width, self.length_power.abs())
        return self._starts(2 * uniform[:, :1] - 0.8, reach * uniform[:, 1:], current)

    def _starts(self, stretch: Tensor, shift: Tensor, current: Tensor) -> Tensor:
        starts = self.centre + stretch * self.length_power + shift
        return self.clamp(torch.where(self.described, starts, current))
