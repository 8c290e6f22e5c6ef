"""Noise that varies over the inputs: smoothed from given error bars, or learnt from residuals."""

from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgpd.gp import Observations, Sparse, shuffled
from torchgpd.models.ensemble.expert_batch import unit_kernel
from torchgpd.models.ensemble.processes import fitted, process_on_axes
from torchgpd.models.kriging import Kriging

_MAX_EXACT_RUNS = 1000  # More are smoothed by a sparse process,
_SMOOTHER = Sparse(inducing=48, fit_rows=3000)  # which need not be fine.
MAX_RUNS = 10_000  # A variance is known well enough from these.
_MIN_ERROR_BARS = 4  # Fewer are too few to fit a process to, and are averaged,
_EQUAL_ERROR_BARS = 1e-6  # as are those whose logarithms spread less than this.


@dataclass(frozen=True)
class NoiseProfile:
    """A new run's noise variances, where the members do not estimate them.

    The value's logarithm is ``level`` plus Matérn kernels at ``points``, within ``limits``.
    ``partials`` has a constant for each input.
    """

    points: Tensor
    lengthscales: Tensor
    weights: Tensor
    level: Tensor
    limits: Tensor
    partials: Tensor

    def __call__(self, x: Tensor, width: int) -> Tensor:
        """``(m, width)``, for the value and any partials."""
        kernel = unit_kernel(x.shape[1], x.dtype, x.device)
        new, known = (points / self.lengthscales for points in (x, self.points))
        logs = self.level + kernel.times(new, known, (), (), self.weights)
        values = logs.clamp(self.limits[0], self.limits[1]).exp()
        return pad(values, (0, width - 1)) + pad(self.partials, (1, 0))[:width]

    @property
    def tensors(self) -> dict[str, Tensor]:
        """The constructor's arguments."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def constant(cls, x: Tensor, variance: Tensor) -> "NoiseProfile":
        level = variance.log()
        ones = torch.ones_like(x[0])
        return cls(x[:1], ones, x.new_zeros(1, 1), level, level.repeat(2), 0 * ones)

    @classmethod
    def of_error_bars(cls, data: Observations) -> "NoiseProfile":
        """Exact observations, whose variances are 0, say nothing of a new run's."""
        known = data.known_table.masked_fill(
            (data.known_table == 0) | data.table.isnan(), torch.nan
        )
        has_bar = ~known[:, 0].isnan()
        x = data.x[has_bar]
        logs = known[has_bar, 0].log()
        if len(logs) < _MIN_ERROR_BARS or logs.std() < _EQUAL_ERROR_BARS:
            profile = cls.constant(data.x, known[:, 0].nanmean().nan_to_num())
        else:
            profile = cls.of_model(smoothed(Observations.of(x, logs)))
        return replace(profile, partials=known[:, 1:].nanmean(0).nan_to_num())

    @classmethod
    @torch.no_grad()
    def of_model(cls, model: Kriging) -> "NoiseProfile":
        """From a process of the variances' logarithms."""
        posterior = model.solved.posterior()
        amplitude = 1 if model.likelihood.criterion.profiled else model.sigma2
        at_runs = model.predict(model.data.x, variance=False).mean
        return cls(
            posterior.groups[0].x,
            model.kernel.lengthscale[0].clone(),
            amplitude * posterior.weights[0],
            posterior.beta[0],
            torch.stack(at_runs.aminmax()),
            torch.zeros_like(model.data.x[0]),
        )


def smoothed(logs: Observations) -> Kriging:
    """A process fitted to the logarithms of variances."""
    if len(logs.x) > MAX_RUNS:
        logs = logs.subset(shuffled(logs.x)[:MAX_RUNS])
    solver = "exact" if len(logs.x) <= _MAX_EXACT_RUNS else _SMOOTHER
    return fitted(process_on_axes(logs, None, solver=solver), starts=1)
