"""One small Gaussian process on neighbouring runs, in a metric of their own."""

from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

from torchgpd.gp.factor import Criterion, Factor, System
from torchgpd.kernels import MaternKernel, tree
from torchgpd.kernels.bound import BoundKernel
from torchgpd.models.ensemble.geometry import input_scales, local_metric
from torchgpd.runtime import safe_nugget

_NUGGET = 1e-9


@dataclass(frozen=True)
class Settings:
    """``reach`` is the lengthscale in mean distances; ``noise``, a share of the signal in one."""

    reach: float = 20.0
    noise: float = 0.0


@cache
def _unit_kernel(d: int, dtype: torch.dtype, device: torch.device) -> BoundKernel:
    with torch.inference_mode(False):
        kernel = MaternKernel().to(device, dtype).requires_grad_(False)
        kernel.lengthscale = 1.0
        return tree.bind(kernel, torch.zeros(1, d, dtype=dtype, device=device))


class Expert:
    """``table`` holds values and partials, with NaN; ``slopes`` has the latter filled in."""

    def __init__(self, x: Tensor, table: Tensor, slopes: Tensor, settings: Settings) -> None:
        d, self.centre, scales = x.shape[1], x.mean(0), input_scales(x)
        self.kernel = _unit_kernel(d, x.dtype, x.device)
        metric = local_metric(slopes * scales) / scales
        size = torch.pdist((x - self.centre) @ metric.mT).mean().nan_to_num()
        self.metric = metric / (settings.reach * torch.where(size > 0, size, 1))
        self.points = (x - self.centre) @ self.metric.mT

        self.dims = tuple(range(d)) if (~table[:, 1:].isnan()).any() else ()
        self.slope = slopes.mean(0) * bool(self.dims)
        values = table[:, 0] - (x - self.centre) @ self.slope
        self.level = values.nanmean().nan_to_num()
        partials = (table[:, 1:] - self.slope)[:, : len(self.dims)]
        # Whole gradients turn into the metric's axes. If some partials lack, the matrix turns.
        self.turned = not partials.isnan().any()
        if self.dims and self.turned:
            partials = torch.linalg.solve_triangular(self.metric, partials, upper=True, left=False)
        targets = torch.column_stack([values - self.level, partials])
        is_value = torch.zeros_like(targets).index_fill(1, targets.new_zeros(1).long(), 1).flatten()
        self.kept = None if not targets.isnan().any() else ~targets.isnan().flatten()

        matrix = self._with_runs(self.points, self.dims)
        if self.kept is not None:
            matrix = self._observed(matrix.mT)
        targets, is_value = self._kept(targets.flatten()), self._kept(is_value)
        # Beyond a plane, neighbours differ by about reach⁻² in value and by reach⁻¹ in slope.
        self.noise = settings.noise * settings.reach**-4
        share = self.noise * (is_value + (1 - is_value) * settings.reach**2)
        nugget, floor = safe_nugget(len(targets), x.dtype), torch.finfo(x.dtype).tiny ** 0.5
        criterion = Criterion(
            is_value.unsqueeze(-1), profiled=True, nugget=max(nugget, _NUGGET), floor=floor
        )
        self.factor = Factor(System(matrix, share * matrix.diagonal(), targets), criterion)

    def _kept(self, rows: Tensor) -> Tensor:
        return rows if self.kept is None else rows[self.kept]

    def _observed(self, rows: Tensor) -> Tensor:
        """From a row for each value and each partial along the metric, those that were observed."""
        return self._kept(rows if self.turned else self._in_inputs(rows))

    def _in_inputs(self, rows: Tensor) -> Tensor:
        blocks = rows.unflatten(0, (-1, 1 + len(self.metric)))
        return torch.cat([blocks[:, :1], self.metric.mT @ blocks[:, 1:]], 1).flatten(0, 1)

    def _with_runs(self, points: Tensor, dims: tuple[int, ...]) -> Tensor:
        return self._observed(self.kernel.matrix(self.points, points, self.dims, dims))

    def moments(self, x: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
        """``(m, 1)`` or ``(m, 1 + d)`` means and variances."""
        factor, offsets = self.factor, x - self.centre
        cross = self._with_runs(offsets @ self.metric.mT, tuple(range(x.shape[1] * gradient)))
        prior, trend = x.new_ones(1), (self.level + offsets @ self.slope).unsqueeze(-1)
        if gradient:
            cross = self._in_inputs(cross.mT).mT
            prior = torch.cat([prior, 5 / 3 * self.metric.square().sum(0)])
            trend = torch.column_stack([trend, self.slope.expand_as(x)])
        white = torch.linalg.solve_triangular(factor.root, cross, upper=False)
        is_value = torch.eye(1, len(prior), dtype=x.dtype, device=x.device)
        mean = trend + factor.beta * is_value + (factor.residual.mT @ white).view_as(trend)
        unknown_level = is_value / factor.triangle - (factor.q.mT @ white).view_as(trend)
        left = prior - white.square().sum(0).view_as(trend) + unknown_level.square()
        return mean, factor.sigma2 * (left.clamp_min(0) + self.noise * is_value)
