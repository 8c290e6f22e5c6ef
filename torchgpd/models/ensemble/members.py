"""The models that a surrogate chooses among, each with a geometry learnt from the runs given."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from torchgpd.backend import silenced
from torchgpd.kernels import LinearMap, MappedKernel, MaternKernel
from torchgpd.models.ensemble.geometry import gradient_axes, gradient_metric, input_scales
from torchgpd.models.ensemble.local import LocalExperts
from torchgpd.models.kriging import Kriging
from torchgpd.process import Observations
from torchgpd.process.subsets import shuffled

MEMBERS = {
    "axes": "a lengthscale for each input",
    "rotated": "axes turned to follow the gradients",
    "log": "the output's logarithm, on turned axes",
    "local": "local experts, each with its own metric",
}
MOST_ROWS = 1800  # A member that spans the whole space sees no more observations than this.


class Member(Protocol):
    def moments(self, x: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
        """``(m, 1)`` or ``(m, 1 + d)`` means and variances of a new run."""


@dataclass
class Global:
    """One Gaussian process. Its error bars are multiplied by ``exp(growth · (x - mean x))``."""

    model: Kriging
    growth: Tensor
    logarithmic: bool = False

    @classmethod
    def fit(
        cls, runs: Observations, slopes: Tensor | None, starts: int, logarithmic: bool = False
    ) -> "Global":
        """On the inputs' own axes, or on those of the ``slopes``."""
        model = on_axes(runs, None if slopes is None else gradient_axes(runs.x, slopes))
        with silenced():
            model.fit(starts, progress=False, check=False)
        return cls(model, _growth(model), logarithmic)

    def moments(self, x: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
        found = self.model.predict(x, gradient=gradient, noise=True)
        mean, variance = found.mean.unsqueeze(-1), found.variance.unsqueeze(-1)
        if found.gradient is not None and found.gradient_variance is not None:
            mean = torch.cat([mean, found.gradient], 1)
            variance = torch.cat([variance, found.gradient_variance], 1)
        exponent = 3 * ((x - self.model.data.x.mean(0)) @ self.growth / 3).tanh()
        variance = variance * (2 * exponent).exp().unsqueeze(-1)
        return (
            _exponentiated(mean, variance, self.model.data.y.max())
            if self.logarithmic
            else (mean, variance)
        )


def on_axes(runs: Observations, axes: Tensor | None) -> Kriging:
    """A model with a lengthscale along each row of ``axes``, or each input."""
    base = MaternKernel(ard_num_dims=runs.x.shape[1])
    kernel = None if axes is None else MappedKernel(base, LinearMap(axes))
    return Kriging(**runs.arguments(), kernel=kernel)


def _exponentiated(mean: Tensor, variance: Tensor, top: Tensor) -> tuple[Tensor, Tensor]:
    """The median of ``exp`` with its gradient, and their variances to first order.

    Above the ``top`` of the runs it goes on along its tangent, as a small error would explode.
    """
    logs, slopes = mean[:, :1], mean[:, 1:]
    rate = logs.minimum(top).exp()
    means = torch.cat([rate * (1 + (logs - top).relu()), rate * slopes], 1)
    variances = torch.cat([variance[:, :1], variance[:, 1:] + slopes.square() * variance[:, :1]], 1)
    return means, means[:, :1].square() * variances


@torch.no_grad()
def _growth(model: Kriging) -> Tensor:
    """The slope of the log amplitude, by ridge regression of each run's leave-one-out miss."""
    data = model.data
    if not data.dims or len(data.x) < 8:  # One value a run says too little of its amplitude.
        return torch.zeros_like(data.x[0])
    found = model.leave_one_out()
    assert found.gradient is not None and found.gradient_variance is not None
    squares = (data.table[:, 1:] - found.gradient).square() / found.gradient_variance
    sizes = squares.nanmean(1).log() / 2
    usable, scales = sizes.isfinite(), input_scales(data.x)
    u, sizes = ((data.x - data.x.mean(0)) / scales)[usable], sizes[usable]
    ridge = u.shape[1] * torch.eye(u.shape[1], dtype=u.dtype, device=u.device)
    return torch.linalg.solve(u.mT @ u + ridge, u.mT @ (sizes - sizes.mean())) / scales


def suitable(data: Observations, names: Collection[str]) -> list[str]:
    """Those of the members that could be of use on these runs."""
    (n, d), values = data.x.shape, data.y[~data.y.isnan()]
    skewed = len(values) == n and bool(values.min() > 0) and bool(values.max() > 1.5 * values.min())
    too_many = len(data) > MOST_ROWS
    useful = {"axes": True, "rotated": d > 1, "log": skewed, "local": bool(data.dims) or too_many}
    return [name for name in MEMBERS if name in names and useful[name]] or ["axes"]


def affordable(data: Observations) -> Observations:
    """All the runs, or as many as a global member can take."""
    count = max(20, MOST_ROWS * len(data.x) // len(data))
    return data if count >= len(data.x) else data.subset(shuffled(data.x)[:count])


def fit_members(data: Observations, names: Collection[str], starts: int) -> dict[str, Member]:
    """The named members, fitted as if no other runs existed."""
    part, fitted, plain = affordable(data), dict[str, Member](), None
    if "axes" in names or data.table[:, 1:].isnan().any():
        fitted["axes"] = axes = Global.fit(part, None, starts)
        plain = axes.model
    if set(names) == {"axes"}:
        return fitted
    slopes = _filled_slopes(part, plain)
    if "log" in names:
        values = part.table[:, :1]
        logs = replace(part, table=torch.cat([values.log(), part.table[:, 1:] / values], 1))
        fitted["log"] = Global.fit(logs, slopes / values, starts, logarithmic=True)
    # Given more gradients than a global member can take, they make the better metric.
    from_gradients = part is not data and len(data.dims) == data.x.shape[1]
    if "rotated" in names or ("local" in names and not from_gradients):
        fitted["rotated"] = rotated = Global.fit(part, slopes, starts)
    if "local" in names:
        every = slopes if part is data else _filled_slopes(data, plain)
        metric = gradient_metric(data.x, every) if from_gradients else _metric(rotated.model)
        fitted["local"] = LocalExperts(data, every, metric).tuned()
    return {name: fitted[name] for name in names}


def _metric(model: Kriging) -> Tensor:
    kernel = model.kernel
    return (kernel.feature_map.matrix / kernel.base_kernel.lengthscale.mT).detach()


@torch.no_grad()
def _filled_slopes(data: Observations, model: Kriging | None) -> Tensor:
    """The gradients, with the model's in place of any that were not observed."""
    slopes = data.table[:, 1:]
    if model is None or not slopes.isnan().any():
        return slopes
    predicted = model.predict(data.x, gradient=True).gradient
    assert predicted is not None
    return torch.where(slopes.isnan(), predicted, slopes)
