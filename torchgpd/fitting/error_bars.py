"""The measurement noise at new points."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchgpd.fitting.search import maximise_posterior
from torchgpd.gp import Observations, Options, Problem, Values, spread_out
from torchgpd.gp.exact import ExactPosterior
from torchgpd.kernels import MaternKernel
from torchgpd.runtime import as_tensor, refuse

Noise = Callable[[Tensor], Tensor]
_MOST_POINTS = 400


def smoothed_error_bars(data: Observations, columns: int) -> Noise:
    """``(m, columns)`` variances from a smooth fit to the known ones, exact zeros aside."""
    given = (data.known_table > 0) & ~data.table.isnan()
    each = [_smooth(data.subset(given[:, j].nonzero()[:, 0]), j) for j in range(columns)]
    return lambda x: torch.stack([function(x) for function in each], -1)


def _smooth(data: Observations, column: int) -> Noise:
    if len(data.x) > _MOST_POINTS:
        data = data.subset(spread_out(data, _MOST_POINTS))
    logs = data.known_table[:, column].log()
    if len(logs) < 4 or logs.std() < 1e-6:
        level = logs.exp().mean().nan_to_num()
        return lambda x: level.expand(x.shape[0])
    kernel = MaternKernel(ard_num_dims=data.x.shape[1]).to(logs)
    options = Options(restricted=True, noise="estimate", prior="weak")
    problem = Problem(kernel, Observations.of(data.x, logs), options)
    maximise_posterior(problem, starts=2, warm=False, progress=False)
    posterior = ExactPosterior.of(problem, problem.snapshot())

    def variance(x: Tensor) -> Tensor:
        means = [posterior.project(Values(chunk)).mean for chunk in x.split(4096)]
        return torch.cat(means).clamp(logs.min(), logs.max()).exp()

    return variance


def given_noise(values: Any, x: Tensor) -> Tensor:
    """``(m, 1)`` variances from one number, or from one for each point."""
    variance = as_tensor("noise", values, x)
    if variance.shape not in ((), (len(x),), (len(x), 1)):
        shape = tuple(variance.shape)
        raise ValueError(f"noise must give a variance for each of {len(x)} points, not {shape}.")
    refuse("noise", ~(variance.isfinite() & (variance >= 0)), "not a finite variance")
    return variance.reshape(-1, 1).expand(x.shape[0], 1)
