"""The models that a surrogate chooses among, each with a geometry learnt from the runs given."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from torchgpd.gp import Observations
from torchgpd.gp.subsets import shuffled
from torchgpd.kernels import LinearMap, MappedKernel, MaternKernel
from torchgpd.models.ensemble.expert import Settings
from torchgpd.models.ensemble.geometry import gradient_axes, gradient_metric, input_scales
from torchgpd.models.ensemble.local import LocalExperts
from torchgpd.models.ensemble.network import Network
from torchgpd.models.kriging import Kriging
from torchgpd.runtime import silenced

MEMBERS = {
    "axes": "a lengthscale for each input",
    "rotated": "axes turned to follow the gradients",
    "log": "the output's logarithm, on turned axes",
    "local": "local experts, each with its own metric",
    "network": "a neural network, with local experts on what it misses",
}
MOST_ROWS = 1800  # A member that spans the whole space sees no more observations than this.
_LEAST_SHARE_SEEN = 0.05  # With less of the data, such a member gets no weight beside the experts.
_FEWEST_FOR_A_NETWORK = 200


class Member(Protocol):
    def moments(self, x: Tensor, gradient: bool, noise: bool) -> tuple[Tensor, Tensor]:
        """``(m, 1)`` or ``(m, 1 + d)`` means and variances; with ``noise``, of a new run."""

    def mean(self, x: Tensor) -> Tensor:
        """``(m,)``, which may cost far less."""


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
        axes = None if slopes is None else gradient_axes(runs.x, slopes)
        model, seen = on_axes(runs, axes), runs.observed[:, 1:]
        with silenced():
            if axes is not None and torch.equal(seen.any(1), seen.all(1)):
                model.solved.start_from(_fitted_when_turned(runs, axes, starts))
            else:
                model.fit(starts, progress=False, check=False)
        return cls(model, _growth(model), logarithmic)

    def mean(self, x: Tensor) -> Tensor:
        mean = self.model.predict(x, variance=False).mean.unsqueeze(-1)
        if self.logarithmic:
            mean = _exponentiated(mean, torch.zeros_like(mean), self.model.data.y.max())[0]
        return mean[:, 0]

    def moments(self, x: Tensor, gradient: bool, noise: bool) -> tuple[Tensor, Tensor]:
        found = self.model.predict(x, gradient=gradient, noise=noise)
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


@dataclass
class Corrected:
    """A network, and experts on its residuals, which give it error bars."""

    network: Network
    experts: LocalExperts

    @classmethod
    def of(
        cls, network: Network, runs: Observations, metric: Tensor, settings: Settings
    ) -> "Corrected":
        trend = network(runs.x, gradient=True)
        residuals = replace(runs, table=runs.table - trend)
        slopes = residuals.table[:, 1:].nan_to_num() if runs.dims else trend[:, 1:]
        return cls(network, LocalExperts(residuals, slopes, metric, settings))

    def mean(self, x: Tensor) -> Tensor:
        return self.network(x, gradient=False)[:, 0] + self.experts.mean(x)

    def moments(self, x: Tensor, gradient: bool, noise: bool) -> tuple[Tensor, Tensor]:
        mean, variance = self.experts.moments(x, gradient, noise)
        return self.network(x, gradient) + mean, variance


def on_axes(runs: Observations, axes: Tensor | None) -> Kriging:
    """A model with a lengthscale along each row of ``axes``, or each input."""
    base = MaternKernel(ard_num_dims=runs.x.shape[1])
    kernel = None if axes is None else MappedKernel(base, LinearMap(axes))
    return Kriging(runs, None, kernel=kernel)


def _fitted_when_turned(runs: Observations, axes: Tensor, starts: int) -> dict[str, Tensor]:
    """Hyperparameters for :func:`on_axes`. Whole gradients can be turned, which is far quicker."""
    table = torch.cat([runs.table[:, :1], runs.table[:, 1:] @ torch.linalg.inv(axes)], 1)
    turned = on_axes(replace(runs, x=runs.x @ axes.mT, table=table), None)
    state = turned.fit(starts, progress=False, check=False).likelihood.state_dict()
    return {name.replace("kernel.", "kernel.base_kernel."): value for name, value in state.items()}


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
    useful["network"] = too_many and n >= _FEWEST_FOR_A_NETWORK
    if "local" in names and _LEAST_SHARE_SEEN * len(data) > MOST_ROWS:
        useful |= dict.fromkeys(["axes", "rotated", "log"], False)
    last_resort = "network" if "network" in names else "axes"  # Both work on any runs.
    return [name for name in MEMBERS if name in names and useful[name]] or [last_resort]


def affordable(data: Observations) -> Observations:
    """All the runs, or as many as a global member can take."""
    count = max(20, MOST_ROWS * len(data.x) // len(data))
    return data if count >= len(data.x) else data.subset(shuffled(data.x)[:count])


class Workshop:
    """Fits each member once, when it is first asked for, as some build on others.

    It knows of no runs but ``data``. Without ``settings``, the local experts choose their own.
    """

    def __init__(self, data: Observations, starts: int, settings: Settings | None = None) -> None:
        self.data, self.part, self.starts, self.settings = data, affordable(data), starts, settings

    def fit(self, names: Collection[str], tick: Callable[[], object]) -> dict[str, Member]:
        fitted = {}
        for name in names:
            fitted[name] = getattr(self, name)
            tick()
        return fitted

    @cached_property
    def axes(self) -> Global:
        return Global.fit(self.part, None, self.starts)

    @cached_property
    def rotated(self) -> Global:
        return Global.fit(self.part, self._slopes(self.part), self.starts)

    @cached_property
    def log(self) -> Global:
        part, values = self.part, self.part.table[:, :1]
        logs = replace(part, table=torch.cat([values.log(), part.table[:, 1:] / values], 1))
        return Global.fit(logs, self._slopes(part) / values, self.starts, logarithmic=True)

    @cached_property
    def local(self) -> LocalExperts:
        data, slopes = self.data, self._slopes(self.data)
        # Given more gradients than a global member can take, they make the better metric.
        if self.part is not data and len(data.dims) == data.x.shape[1]:
            metric = gradient_metric(data.x, slopes)
        else:
            kernel = self.rotated.model.kernel
            metric = (kernel.feature_map.matrix / kernel.base_kernel.lengthscale.mT).detach()
        if self.settings is None:
            return LocalExperts(data, slopes, metric).tuned()
        return LocalExperts(data, slopes, metric, self.settings)

    @cached_property
    def network(self) -> Corrected:
        data, network = self.data, Network.fit(self.data)
        given = data.table[:, 1:]
        slopes = torch.where(given.isnan(), network(data.x, gradient=True)[:, 1:], given)
        return Corrected.of(network, data, gradient_metric(data.x, slopes), Settings())

    @torch.no_grad()
    def _slopes(self, runs: Observations) -> Tensor:
        """The gradients, with the plain model's in place of any that were not observed."""
        slopes = runs.table[:, 1:]
        if not slopes.isnan().any():
            return slopes
        predicted = self.axes.model.predict(runs.x, gradient=True, variance=False).gradient
        assert predicted is not None
        return torch.where(slopes.isnan(), predicted, slopes)
