"""One small Gaussian process on neighbouring runs, in a metric of their own."""

from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgpd.gp import InputPartials, Values, ValuesAndPartials, local_posterior
from torchgpd.kernels import MaternKernel, tree
from torchgpd.kernels.bound import BoundKernel
from torchgpd.models.ensemble.geometry import input_scales, local_metric
from torchgpd.runtime import safe_nugget

# A lengthscale far beyond the neighbourhood leaves the matrix nearly singular.
_MIN_NUGGET = 1e-9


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
    """An isotropic process in the runs' own ``metric``, on what their mean plane leaves.

    ``table`` holds values and partials, with NaN; ``slopes`` has the latter filled in.
    """

    def __init__(self, x: Tensor, table: Tensor, slopes: Tensor, settings: Settings) -> None:
        self.centre = x.mean(0)
        offsets = x - self.centre
        self.metric = _metric(offsets, input_scales(x), slopes, settings.reach)
        points = offsets @ self.metric.mT

        has_partials = not table[:, 1:].isnan().all()
        self.slope = slopes.mean(0) if has_partials else torch.zeros_like(self.centre)
        values = table[:, 0] - offsets @ self.slope
        self.level = values.nanmean().nan_to_num()
        rows, partials = self._rows(points, table[:, 1:] - self.slope, has_partials)
        targets = torch.column_stack([values - self.level, partials]).flatten()

        # Beyond a plane, neighbours differ by about reach⁻² in value and by reach⁻¹ in slope.
        self.value_noise = settings.noise * settings.reach**-4
        kernel = _unit_kernel(x.shape[1], x.dtype, x.device)
        noise = torch.zeros_like(targets)
        if settings.noise:
            shares = pad(torch.full_like(partials, settings.reach**2), (1, 0), value=1.0)
            noise = self.value_noise * shares.flatten() * rows.variances(kernel)

        observed = ~targets.isnan()
        count = int(observed.sum())
        self.posterior = local_posterior(
            kernel,
            rows,
            targets,
            noise,
            observed if count < len(targets) else None,
            nugget=max(safe_nugget(count, x.dtype), _MIN_NUGGET),
            estimate="ml",
        )

    def _rows(
        self, points: Tensor, partials: Tensor, has_partials: bool
    ) -> tuple[ValuesAndPartials, Tensor]:
        """What was observed at the points, and the partials as those rows read them."""
        if not has_partials:
            return Values(points), partials[:, :0]
        every_input = tuple(range(points.shape[1]))
        if partials.isnan().any():
            return InputPartials(points, every_input, metric=self.metric), partials
        # Whole gradients can be turned into the metric's axes, which spares turning the matrix.
        turned = torch.linalg.solve_triangular(self.metric, partials, upper=True, left=False)
        return ValuesAndPartials(points, every_input), turned

    def moments(self, x: Tensor, gradient: bool, noise: bool = True) -> tuple[Tensor, Tensor]:
        """``(m, 1)`` or ``(m, 1 + d)`` means and variances."""
        offsets = x - self.centre
        dims = tuple(range(x.shape[1])) if gradient else ()
        rows = InputPartials(offsets @ self.metric.mT, dims, metric=self.metric)
        plane = (self.level + offsets @ self.slope).unsqueeze(-1)
        if gradient:
            plane = torch.column_stack([plane, self.slope.expand_as(x)])
        mean, variance = self.posterior.marginals(rows)
        variance = variance.view_as(plane)
        if noise and self.value_noise:
            of_a_value = (self.value_noise * self.posterior.sigma2).view(1)
            variance = variance + pad(of_a_value, (0, len(dims)))
        return plane + mean.view_as(plane), variance


def _metric(offsets: Tensor, scales: Tensor, slopes: Tensor, reach: float) -> Tensor:
    """An upper triangle under which the runs lie ``1 / reach`` apart on average."""
    metric = local_metric(slopes * scales) / scales
    distance = torch.pdist(offsets @ metric.mT).mean().nan_to_num()
    return metric / (reach * torch.where(distance > 0, distance, 1))
