"""Small Gaussian processes, each in the metric of its own runs, solved as one batch."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import torch
from numpy import ndarray as Array
from torch import Tensor
from torch.nn.functional import pad

from torchgpd.gp import CompiledMean, InputPartials, Values, ValuesAndPartials, local_posterior
from torchgpd.kernels import MaternKernel, tree
from torchgpd.kernels.bound import BoundKernel
from torchgpd.models.ensemble.geometry import local_metric
from torchgpd.models.ensemble.layout import ExpertLayout
from torchgpd.runtime import as_array


@dataclass(frozen=True)
class ExpertSettings:
    """The hyperparameters that all experts share.

    Attributes:
        lengthscale: In mean distances between an expert's runs.
        noise: The noise variance, as a share of what the signal varies over one such distance.
    """

    lengthscale: float = 20.0
    noise: float = 0.0


class Pattern(NamedTuple):
    """How much an expert observes. Those in one batch have the same."""

    runs: int
    observations: int
    has_partials: bool
    has_all_partials: bool

    @classmethod
    def of(cls, observed: Array) -> "Pattern":
        """From a ``(runs, 1 + d)`` mask."""
        partials = observed[:, 1:]
        return cls(len(observed), int(observed.sum()), bool(partials.any()), bool(partials.all()))


@cache
def unit_kernel(d: int, dtype: torch.dtype, device: torch.device) -> BoundKernel:
    """The Matérn 5/2 with a lengthscale of 1."""
    with torch.inference_mode(False), torch.device("cpu"):
        kernel = MaternKernel(nu=2.5).to(dtype).requires_grad_(False)
        kernel.lengthscale = 1.0
        bound = tree.bind(kernel, torch.zeros(1, d, dtype=dtype))
        return BoundKernel(bound.formula, bound.theta.to(device))


class ExpertBatch:
    """Isotropic processes in their runs' own ``metric``, on the residuals from their mean planes.

    ``x`` is ``(experts, runs, d)``. ``table`` holds values and partials, with NaN; ``slopes`` has
    the latter filled in.
    """

    def __init__(
        self,
        x: Tensor,
        table: Tensor,
        slopes: Tensor,
        pattern: Pattern,
        settings: ExpertSettings,
        layout: ExpertLayout,
    ) -> None:
        lengthscale = settings.lengthscale
        self.centre = x.mean(1, keepdim=True)
        offsets = x - self.centre
        metric = local_metric(x, slopes, layout.metric_floor)
        distance = _mean_distances(offsets @ metric.mT)[:, None, None]
        self.metric = metric / (lengthscale * torch.where(distance > 0, distance, 1))
        points = offsets @ self.metric.mT

        self.slope = slopes.mean(1, keepdim=True)
        if not pattern.has_partials:
            self.slope = torch.zeros_like(self.slope)
        values = table[..., :1] - offsets @ self.slope.mT
        self.level = values.nanmean(1, keepdim=True).nan_to_num()
        rows, partials = self._rows(points, table[..., 1:] - self.slope, pattern)
        targets = torch.cat([values - self.level, partials], -1).flatten(1)

        # Beyond a plane, neighbours differ by lengthscale⁻² in value and lengthscale⁻¹ in slope.
        self.value_noise = settings.noise * lengthscale**-4
        kernel = unit_kernel(x.shape[-1], x.dtype, x.device)
        noise = torch.zeros_like(targets)
        if settings.noise:
            ratios = pad(torch.full_like(partials, lengthscale**2), (1, 0), value=1.0)
            noise = self.value_noise * ratios.flatten(1) * rows.variances(kernel)

        if pattern.observations < rows.size:
            observed_first = targets.isnan().byte().argsort(dim=1, stable=True)
            kept = observed_first[:, : pattern.observations]
            rows = rows.keeping(kept)
            targets = targets.gather(1, kept)
            noise = noise.gather(1, kept)
        self.posterior = local_posterior(
            kernel, rows, targets, noise, nugget=layout.nugget, estimate="ml"
        )

    def __len__(self) -> int:
        return len(self.centre)

    def _rows(
        self, points: Tensor, partials: Tensor, pattern: Pattern
    ) -> tuple[ValuesAndPartials, Tensor]:
        """What was observed at the points, and the partials as those rows read them."""
        if not pattern.has_partials:
            return Values(points), partials[..., :0]
        every_input = tuple(range(points.shape[-1]))
        if not pattern.has_all_partials:
            return InputPartials(points, every_input, metric=self.metric), partials
        # Whole gradients can be mapped to the metric's axes, which spares mapping the matrix.
        mapped = torch.linalg.solve_triangular(self.metric, partials, upper=True, left=False)
        return ValuesAndPartials(points, every_input), mapped

    def moments(self, x: Tensor, gradient: bool, noise: bool = True) -> tuple[Tensor, Tensor]:
        """Means and variances at ``(experts, m, d)`` points, with 1 or ``1 + d`` columns."""
        offsets = x - self.centre
        dims = tuple(range(x.shape[-1])) if gradient else ()
        rows = InputPartials(offsets @ self.metric.mT, dims, metric=self.metric)
        plane = self.level + offsets @ self.slope.mT
        if gradient:
            plane = torch.cat([plane, self.slope.expand_as(x)], -1)
        mean, variance = self.posterior.marginals(rows)
        variance = variance.view_as(plane)
        if noise and self.value_noise:
            value_noise = self.value_noise * self.posterior.sigma2.view(-1, 1, 1)
            variance = variance + pad(value_noise, (0, len(dims)))
        return plane + mean.view_as(plane), variance

    def compiled_mean(self, expert: int) -> "ExpertMean":
        """One expert's mean. It needs a CPU, and Numba."""
        residual = CompiledMean.of(self.posterior, (expert,))
        assert residual is not None
        parts = self.centre, self.metric, self.slope, self.level
        return ExpertMean(residual, *(as_array(part[expert]).copy() for part in parts))


class ExpertMean(NamedTuple):
    """An expert's mean on arrays. It is small, as it holds no factor."""

    residual: CompiledMean
    centre: Array
    metric: Array
    slope: Array
    level: Array

    def __call__(self, x: Array, gradient: bool) -> Array:
        offsets = x - self.centre
        table = self.residual(offsets @ self.metric.T, gradient)
        table[:, :1] += self.level + offsets @ self.slope.T
        if gradient:
            table[:, 1:] = table[:, 1:] @ self.metric + self.slope
        return table


def _mean_distances(points: Tensor) -> Tensor:
    """Between each expert's points; 0 for a single one."""
    count = points.shape[1]
    first, second = torch.triu_indices(count, count, 1, device=points.device)
    distances = torch.cdist(points, points, compute_mode="donot_use_mm_for_euclid_dist")
    return distances[:, first, second].mean(1).nan_to_num()
