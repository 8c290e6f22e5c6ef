"""One output's Gaussian process on a few runs, in coordinates centred and scaled to them."""

from dataclasses import replace

import numpy as np
import torch
from numpy import ndarray as Array

from torchgpd.fitting import Objective, quick_search
from torchgpd.fitting.ranges import SearchRanges
from torchgpd.gp import (
    ExactPosterior,
    Observations,
    Options,
    Problem,
    Values,
    ValuesAndPartials,
    local_posterior,
)
from torchgpd.kernels import RBFKernel
from torchgpd.kernels.parameters import SearchRange
from torchgpd.optimize.local.metric import stretch

_LENGTH = SearchRange(3.0, width=1.5, limits=(1e-2, 1e2))
_NOISE = SearchRange(1e-12, width=8.0, limits=(1e-4, 1e12))
_FAINT = 1e-10  # A noise ratio below this is the prior's, and not the runs'.
_NUGGET = 1e-13
_OPTIONS = Options(restricted=True, noise="estimate", prior="weak", nugget=_NUGGET)
# From the priors' centres, in the logarithms of the lengthscale and of the two noise levels.
_STARTS = [
    (-2, 0, 0),
    (-1, 0, 0),
    (0, 0, 0),
    (1.5, 0, 0),
    (-1, 0, 14),
    (1, 0, 14),
    (-1, 14, 14),
    (1, 14, 14),
]


class LocalModel:
    """``z`` has the best run first, at the origin. The model is of the change from its value."""

    def __init__(self, z: Array, values: Array, slopes: Array) -> None:
        self.gradient, self.posterior = np.nan_to_num(slopes[0]), None
        table = np.column_stack([values - values[0] - z @ self.gradient, slopes - self.gradient])
        self.noise = 0.0  # Of a value, as a standard deviation.
        self.evidence = np.inf  # The runs' log density.
        self.scale = float(np.nanmax(np.abs(table)))
        rounding = 8 * np.finfo(float).eps * max(np.abs(values).max(), np.abs(self.gradient).sum())
        if self.scale <= rounding:
            return
        with torch.device("cpu"):
            found, noise, density = _fitted(torch.tensor(z), torch.tensor(table / self.scale))
        self.posterior, self.evidence = found, density - found.count * np.log(self.scale)
        weights, self.rate = np.zeros(table.shape), found.process.kernel.theta[0].numpy()
        weights[~np.isnan(table)] = found.weights[0][:, 0].numpy()
        if noise[0] > _FAINT:
            self.noise = self.scale * float(noise[0] * found.sigma2) ** 0.5
        self.v = -self.rate * z
        weights *= self.scale * np.exp((self.v * z).sum(1, keepdims=True) / 2)
        self.of_slopes = weights[:, 1:]
        self.terms = weights[:, 0] + (self.v * self.of_slopes).sum(1)
        smoothed = self.gradient + self.rate * self.of_slopes.sum(0) - self.terms @ self.v
        is_exact = ~np.isnan(slopes[0]) & (float(noise[1]) < _FAINT)
        self.gradient = np.where(is_exact, self.gradient, smoothed)

    def mean(self, z: Array) -> tuple[float, Array]:
        """With its gradient, at one point.

        The formula is written as its departure from the tangent plane at the origin. The plain one
        is a sum of huge terms, whose rounding would drown a short step.
        """
        if self.posterior is None:
            return z @ self.gradient, self.gradient
        moved, tangent = self.rate * z, -self.v @ z
        growth, added = np.expm1(tangent - moved @ z / 2), self.of_slopes @ moved
        changes = growth * (self.terms + added) + added
        value = (growth - tangent) @ self.terms + growth @ added
        slopes = self.rate * (growth @ self.of_slopes) - changes @ self.v
        slopes -= (self.terms.sum() + changes.sum()) * moved
        return value + z @ self.gradient, slopes + self.gradient

    def deviations(self, z: Array) -> Array:
        """At ``(q, d)`` points."""
        if self.posterior is None:
            return np.zeros(len(z))
        return self.scale * self.posterior.marginals(Values(torch.from_numpy(z)))[1].sqrt().numpy()


class StretchedModel:
    """A :class:`LocalModel` in the coordinates ``steps @ frame``, scaled to reach 1."""

    def __init__(self, steps: Array, values: Array, slopes: Array, frame: Array | None) -> None:
        self.frame = np.eye(steps.shape[1]) if frame is None else frame
        reach = np.linalg.norm(steps @ self.frame, axis=1).max() or 1.0
        self.frame = self.frame / reach
        slopes = slopes * reach if frame is None else np.linalg.solve(self.frame, slopes.T).T
        self.model = LocalModel(steps @ self.frame, values, slopes)
        self.noise = self.model.noise
        self.evidence = self.model.evidence - len(steps) * np.linalg.slogdet(self.frame)[1]

    @classmethod
    def of(cls, steps: Array, values: Array, slopes: Array) -> "StretchedModel":
        """The likelier of the plain one and, if the runs look badly scaled, one that mends that."""
        plain, frame = cls(steps, values, slopes, None), stretch(steps, slopes - slopes[0])
        if frame is None or plain.model.posterior is None:
            return plain
        return max(plain, cls(steps, values, slopes, frame), key=lambda model: model.evidence)

    def mean(self, step: Array) -> tuple[float, Array]:
        value, gradient = self.model.mean(step @ self.frame)
        return value, self.frame @ gradient

    def deviations(self, steps: Array) -> Array:
        return self.model.deviations(steps @ self.frame)


def _fitted(z: torch.Tensor, table: torch.Tensor) -> tuple[ExactPosterior, torch.Tensor, float]:
    kernel, data = RBFKernel().double(), Observations(z, table, has_dy=True)
    problem = Problem(kernel, data, _OPTIONS)
    problem.levels.spans.fill_(1)  # The noise is to be alike in every direction.
    ranges: SearchRanges = {(kernel, "raw_lengthscale"): _LENGTH}
    ranges |= {(problem.levels, f"raw_{kind}noise_ratio"): _NOISE for kind in ("", "gradient_")}
    objective = replace(Objective.of(problem), ranges=lambda: ranges)
    starts = objective.space.centre + z.new_tensor(_STARTS)[:, : len(objective.free)]
    best = quick_search(objective, starts, tolerance=0.3)
    process = problem.snapshot(best.tau)
    rows = ValuesAndPartials(z, tuple(range(z.shape[1]))) if data.dims else Values(z)
    observed = ~table[:, : rows.width].isnan().flatten()
    targets, noise = table[:, : rows.width].flatten(), process.noise[: rows.width].repeat(len(z))
    posterior = local_posterior(
        process.kernel, rows, targets, noise, observed, nugget=_NUGGET, estimate="reml"
    )
    return posterior, process.noise, best.value
