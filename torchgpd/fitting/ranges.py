"""Where each hyperparameter is likely to lie, from the scales of the data."""

from gpytorch import kernels as stock
from torch import Tensor, nn

from torchgpd.gp import Problem
from torchgpd.kernels import Amplitude, LinearKernel, LinearMap, MappedKernel, tree
from torchgpd.kernels.gibbs import Warping
from torchgpd.kernels.parameters import (
    SearchRange,
    lengthscale_ranges,
    period_range,
    periodic_ranges,
)
from torchgpd.runtime import input_ranges

SearchRanges = dict[tuple[nn.Module, str], SearchRange]
_NOISE = SearchRange(1e-4, width=4.0, limits=(1e-10, 1e8))


def kernel_ranges(kernel: stock.Kernel, x: Tensor, variance: Tensor | float) -> SearchRanges:
    """The ranges for a kernel whose variance should come to about ``variance``."""
    found: SearchRanges = {}
    for part, columns in tree.walk(kernel, tree.active_columns(kernel, tuple(range(x.shape[1])))):
        seen = x[:, list(columns)]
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
    ranges = kernel_ranges(problem.kernel, problem.data.x, variance)
    for group, _ in levels.noise_groups:
        ranges[levels, f"raw_{group}"] = noise
    ranges[levels, "raw_process_variance"] = SearchRange(problem.spread, limits=(1e-12, 1e16))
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
        widths = SearchRange(0.2 / input_ranges(x), length_power=-1.0)
        weights = SearchRange(1 / kernel.num_mixtures)
        return {"mixture_means": frequencies, "mixture_scales": widths, "mixture_weights": weights}
    if isinstance(kernel, stock.LinearKernel):
        return LinearKernel.search_ranges(kernel, x)
    return lengthscale_ranges(kernel, x)
