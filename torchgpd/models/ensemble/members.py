"""The models that a surrogate blends. To add one, write a ``Member`` and list it in ``MEMBERS``."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self, TypeVar

import torch
from torch import Tensor

from torchgpd.gp import Contents, Observations
from torchgpd.gp.averaging import WeightedPosteriors
from torchgpd.gp.subsets import shuffled
from torchgpd.models.ensemble.expert_batch import ExpertSettings
from torchgpd.models.ensemble.experts import LocalExperts
from torchgpd.models.ensemble.geometry import gradient_axes, gradient_metric, input_scales
from torchgpd.models.ensemble.layout import ExpertLayout
from torchgpd.models.ensemble.network import Network
from torchgpd.models.ensemble.processes import (
    fit_by_search,
    fit_by_slopes,
    has_many_partials,
    process_on_axes,
)
from torchgpd.models.kriging import Kriging
from torchgpd.storage.file import prefixed, tensors_under

MAX_GLOBAL_OBSERVATIONS = 1800  # For one Gaussian process: accuracy against its cubic cost.
_MIN_GLOBAL_RUNS = 20  # However many partials each run has.
_MIN_SHARE_SEEN = 0.05  # A process that sees less of the data gets no weight beside the experts.
_MIN_RATIO_FOR_LOG = 1.5  # Of the greatest value to the least. Below it, the log is nearly linear.
_MIN_RUNS_FOR_NETWORK = 200  # Its training time, against the chance that it earns a weight.
_MIN_RUNS_FOR_AMPLITUDE = 8  # Fewer say too little of how the amplitude varies.
_MAX_LOG_AMPLITUDE = 3  # So that the error bars stay bounded far from the runs.
_MANY_EXPERTS = 500  # With more, new points mostly ask experts that have yet to be solved.


class Member(ABC):
    """All that an ensemble knows of one kind of model."""

    description: ClassVar[str]  # As the summary prints it.

    @classmethod
    def obstacle(cls, data: Observations) -> str | None:
        """Why it cannot be fitted to these runs, if it cannot."""
        return None

    @classmethod
    def suits(cls, data: Observations) -> bool:
        """Whether it is worth trying on these runs, if nobody asked for it."""
        return True

    @classmethod
    @abstractmethod
    def fit(cls, training: "TrainingSet") -> Self:
        """Fitted to the set's runs. It may build on the set's other members."""

    @property
    def is_slow(self) -> bool:
        """Whether predictions cost so much that reports should ask for fewer."""
        return False

    @abstractmethod
    def moments(self, x: Tensor, gradient: bool, noise: bool) -> tuple[Tensor, Tensor]:
        """``(m, 1)`` or ``(m, 1 + d)`` means and variances; with ``noise``, of a new run."""

    def means(self, x: Tensor, gradient: bool) -> Tensor:
        """The means alone. Override it if they cost less."""
        return self.moments(x, gradient, noise=False)[0]

    @abstractmethod
    def contents(self) -> Contents:
        """Its part of the model file."""

    @classmethod
    @abstractmethod
    def restore(cls, contents: Contents, data: Observations) -> Self:
        """The reverse of :meth:`contents`, given the ensemble's runs."""


_M = TypeVar("_M", bound=Member)


@dataclass
class TrainingSet:
    """Runs, and the members fitted to them. Each is fitted once, when it is first asked for.

    Attributes:
        starts: Of each search for hyperparameters.
        whole: For a fold, the set of all the runs.
    """

    data: Observations
    starts: int
    whole: "TrainingSet | None" = None
    _members: dict[type[Member], Any] = field(default_factory=dict, init=False)

    def member(self, kind: type[_M]) -> _M:
        if kind not in self._members:
            self._members[kind] = kind.fit(self)
        return self._members[kind]

    @property
    def final(self) -> "TrainingSet":
        """The set whose members are kept. Rules of size read it, so that folds test those."""
        return self.whole or self

    @cached_property
    def subsample(self) -> Observations:
        """All the runs, or as many as one Gaussian process can take."""
        data = self.data
        count = max(_MIN_GLOBAL_RUNS, MAX_GLOBAL_OBSERVATIONS * len(data.x) // len(data))
        return data if count >= len(data.x) else data.subset(shuffled(data.x)[:count])

    @torch.no_grad()
    def slopes(self, runs: Observations) -> Tensor:
        """The runs' ``(n, d)`` gradients, with predictions in place of any that are missing."""
        slopes = runs.table[:, 1:]
        if not slopes.isnan().any():
            return slopes
        model = self.member(GlobalProcess).model
        predicted = model.predict(runs.x, gradient=True, variance=False).gradient
        assert predicted is not None
        return torch.where(slopes.isnan(), predicted, slopes)


@dataclass
class GlobalProcess(Member):
    """One Gaussian process, with error bars times about ``exp(amplitude_slope · (x - mean x))``."""

    model: Kriging
    amplitude_slope: Tensor
    max_log_amplitude: float

    description = "a lengthscale for each input"

    @classmethod
    def suits(cls, data: Observations) -> bool:
        return _MIN_SHARE_SEEN * len(data) <= MAX_GLOBAL_OBSERVATIONS

    @classmethod
    def fit(cls, training: TrainingSet) -> Self:
        return cls._fit_on_axes(training, None)

    @classmethod
    def _fit_on_axes(cls, training: TrainingSet, axes: Tensor | None) -> Self:
        runs = training.subsample
        flat = torch.zeros_like(runs.x[0])
        if has_many_partials(training.final.data) and runs.dims:
            # So few runs beside so many inputs say nothing of how the amplitude varies.
            slopes = runs.table[:, 1:] if axes is None else training.slopes(runs)
            return cls(fit_by_slopes(runs, axes, slopes), flat, _MAX_LOG_AMPLITUDE)
        model = fit_by_search(runs, axes, training.starts)
        varies = runs.dims and len(training.final.data.x) >= _MIN_RUNS_FOR_AMPLITUDE
        return cls(model, _amplitude_slope(model) if varies else flat, _MAX_LOG_AMPLITUDE)

    def moments(self, x: Tensor, gradient: bool, noise: bool) -> tuple[Tensor, Tensor]:
        found = self.model.predict(x, gradient=gradient, noise=noise)
        mean = found.mean.unsqueeze(-1)
        variance = found.variance.unsqueeze(-1)
        if found.gradient is not None and found.gradient_variance is not None:
            mean = torch.cat([mean, found.gradient], 1)
            variance = torch.cat([variance, found.gradient_variance], 1)
        linear = (x - self.model.data.x.mean(0)) @ self.amplitude_slope
        log_amplitude = self.max_log_amplitude * (linear / self.max_log_amplitude).tanh()
        return mean, variance * (2 * log_amplitude).exp().unsqueeze(-1)

    def means(self, x: Tensor, gradient: bool) -> Tensor:
        return self._posteriors.means(x, gradient)

    @cached_property
    def _posteriors(self) -> WeightedPosteriors:
        """Nothing else can change the model, so its checks at each call are spared."""
        return self.model.solved.posteriors()

    def __getstate__(self) -> dict[str, Any]:
        return {name: part for name, part in vars(self).items() if name != "_posteriors"}

    def contents(self) -> Contents:
        data = self.model.data
        tensors = {"x": data.x, "table": data.table, "growth": self.amplitude_slope}
        tensors |= prefixed("state", self.model.likelihood.state_dict())
        options = self.model.likelihood.options.as_arguments() | {"nugget": self.model.nugget}
        return Contents({"options": options, "max_log_amplitude": self.max_log_amplitude}, tensors)

    @classmethod
    def restore(cls, contents: Contents, data: Observations) -> Self:
        stored, tensors = contents
        state = tensors_under("state", tensors)
        runs = stored_runs(tensors["x"], tensors["table"])
        model = process_on_axes(runs, state.get("kernel.feature_map.matrix"), **stored["options"])
        model.solved.start_from(state)
        return cls(model, tensors["growth"], stored["max_log_amplitude"])


class RotatedProcess(GlobalProcess):
    """The same, on the principal axes of the gradients."""

    description = "axes turned to follow the gradients"

    @classmethod
    def suits(cls, data: Observations) -> bool:
        return data.x.shape[1] > 1 and super().suits(data)

    @classmethod
    def fit(cls, training: TrainingSet) -> Self:
        runs = training.subsample
        return cls._fit_on_axes(training, gradient_axes(runs.x, training.slopes(runs)))


class LogProcess(GlobalProcess):
    """A rotated process of the output's logarithm. It predicts the output's median."""

    description = "the output's logarithm, on turned axes"
    sign: ClassVar[int] = 1  # Of every value.

    @classmethod
    def obstacle(cls, data: Observations) -> str | None:
        values = data.y[cls.sign * data.y <= 0]
        if not len(values):
            return None
        side = "positive" if cls.sign > 0 else "negative"
        return f"needs every value to be {side}, but one is {float(values[0]):g}"

    @classmethod
    def suits(cls, data: Observations) -> bool:
        sizes = data.y[~data.y.isnan()].abs()
        is_wide = len(sizes) > 0 and bool(sizes.max() > _MIN_RATIO_FOR_LOG * sizes.min())
        return is_wide and super().suits(data)

    @classmethod
    def fit(cls, training: TrainingSet) -> Self:
        runs = training.data.subset(~training.data.y.isnan())  # A slope alone has no logarithm.
        values = runs.table[:, :1]
        table = torch.cat([(cls.sign * values).log(), runs.table[:, 1:] / values], 1)
        # A set of their own, as missing slopes must come from a process of the logarithms too.
        logs = TrainingSet(replace(runs, table=table), training.starts, training.final)
        seen = logs.subsample
        return cls._fit_on_axes(logs, gradient_axes(seen.x, logs.slopes(seen)))

    def moments(self, x: Tensor, gradient: bool, noise: bool) -> tuple[Tensor, Tensor]:
        """The variances are to first order."""
        mean, variance = super().moments(x, gradient, noise)
        value, derivative = self._exp(mean[:, :1])
        slopes = mean[:, 1:]
        of_value = variance[:, :1]
        of_partials = variance[:, 1:] + slopes.square() * of_value
        mean = self.sign * torch.cat([value, derivative * slopes], 1)
        return mean, value.square() * torch.cat([of_value, of_partials], 1)

    def means(self, x: Tensor, gradient: bool) -> Tensor:
        logs = super().means(x, gradient)
        if gradient:
            value, derivative = self._exp(logs[:, :1])
            sizes = torch.cat([value, derivative * logs[:, 1:]], 1)
        else:
            sizes = self._exp(logs)[0]
        return sizes if self.sign > 0 else -sizes

    @cached_property
    def _top(self) -> float:
        return float(self.model.data.y.max())

    def _exp(self, logs: Tensor) -> tuple[Tensor, Tensor]:
        """``exp`` and its derivative. Above the runs it is linear, or an error would explode."""
        capped = logs.clamp_max(self._top)
        derivative = capped.exp()
        return torch.addcmul(derivative, derivative, logs - capped), derivative


class NegativeLogProcess(LogProcess):
    """The same, for an output that is always negative."""

    description = "the logarithm of minus the output, on turned axes"
    sign = -1


@dataclass
class ExpertMixture(Member):
    """Local experts on all the runs."""

    experts: LocalExperts

    description = "local experts, each with its own metric"

    @classmethod
    def suits(cls, data: Observations) -> bool:
        return bool(data.dims) or len(data) > MAX_GLOBAL_OBSERVATIONS

    @classmethod
    def fit(cls, training: TrainingSet) -> Self:
        data = training.data
        final = training.final
        slopes = training.slopes(data)
        # Given more gradients than one process can take, they make the better metric.
        if final.subsample is not final.data and len(final.data.dims) == data.x.shape[1]:
            metric = gradient_metric(data.x, slopes)
        else:
            kernel = training.member(RotatedProcess).model.kernel
            metric = (kernel.feature_map.matrix / kernel.base_kernel.lengthscale.mT).detach()
        experts = LocalExperts(data, slopes, metric, layout=ExpertLayout.of(final.data))
        if training.whole is None:
            experts.tune()
        else:  # Error bars that the folds size under one setting do not hold under another.
            experts.settings = training.whole.member(cls).experts.settings
        return cls(experts)

    @property
    def is_slow(self) -> bool:
        return len(self.experts.data.x) > _MANY_EXPERTS

    def moments(self, x: Tensor, gradient: bool, noise: bool) -> tuple[Tensor, Tensor]:
        return self.experts.moments(x, gradient, noise)

    def means(self, x: Tensor, gradient: bool) -> Tensor:
        return self.experts.means(x, gradient)

    def contents(self) -> Contents:
        experts = self.experts
        description: dict[str, Any] = {
            "reach": experts.settings.lengthscale,
            "noise": experts.settings.noise,
        }
        description |= {"layout": asdict(experts.layout)}
        return Contents(description, {"slopes": experts.slopes, "metric": experts.metric})

    @classmethod
    def restore(cls, contents: Contents, data: Observations) -> Self:
        stored, tensors = contents
        return cls(LocalExperts(data, tensors["slopes"], tensors["metric"], *_settings(stored)))


@dataclass
class NetworkWithExperts(ExpertMixture):
    """A network, and ``experts`` on its residuals, which give it error bars."""

    network: Network

    description = "a neural network, with local experts on what it misses"

    @classmethod
    def suits(cls, data: Observations) -> bool:
        return len(data) > MAX_GLOBAL_OBSERVATIONS and len(data.x) >= _MIN_RUNS_FOR_NETWORK

    @classmethod
    def fit(cls, training: TrainingSet) -> Self:
        data = training.data
        network = Network.fit(data)
        given = data.table[:, 1:]
        slopes = torch.where(given.isnan(), network(data.x, gradient=True)[:, 1:], given)
        metric = gradient_metric(data.x, slopes)
        layout = ExpertLayout.of(training.final.data)
        return cls._on_residuals(network, data, metric, ExpertSettings(), layout)

    @classmethod
    def _on_residuals(
        cls,
        network: Network,
        data: Observations,
        metric: Tensor,
        settings: ExpertSettings,
        layout: ExpertLayout,
    ) -> Self:
        trend = network(data.x, gradient=True)
        residuals = replace(data, table=data.table - trend)
        slopes = residuals.table[:, 1:].nan_to_num() if data.dims else trend[:, 1:]
        return cls(LocalExperts(residuals, slopes, metric, settings, layout), network)

    def moments(self, x: Tensor, gradient: bool, noise: bool) -> tuple[Tensor, Tensor]:
        mean, variance = self.experts.moments(x, gradient, noise)
        return self.network(x, gradient) + mean, variance

    def means(self, x: Tensor, gradient: bool) -> Tensor:
        return self.network(x, gradient) + self.experts.means(x, gradient)

    def contents(self) -> Contents:
        network = self.network
        tensors = {"centre": network.centre, "scales": network.scales}
        tensors["metric"] = self.experts.metric
        tensors |= {f"layers.{depth}": layer for depth, layer in enumerate(network.layers)}
        return Contents(super().contents().description, tensors)

    @classmethod
    def restore(cls, contents: Contents, data: Observations) -> Self:
        stored, tensors = contents
        by_depth = tensors_under("layers", tensors)
        layers = [by_depth[str(depth)] for depth in range(len(by_depth))]
        network = Network(tensors["centre"], tensors["scales"], layers)
        return cls._on_residuals(network, data, tensors["metric"], *_settings(stored))


# Users and model files know the members by these names.
MEMBERS: dict[str, type[Member]] = {
    "axes": GlobalProcess,
    "rotated": RotatedProcess,
    "log": LogProcess,
    "negative_log": NegativeLogProcess,
    "local": ExpertMixture,
    "network": NetworkWithExperts,
}


class NoMemberError(ValueError):
    """None of the members that were named can be fitted to the runs."""


def suitable(data: Observations, names: Collection[str] | None) -> list[str]:
    """The named members that can be fitted to the runs, or with None all that suit them."""
    kinds = {name: kind for name, kind in MEMBERS.items() if names is None or name in names}
    obstacles = {name: kind.obstacle(data) for name, kind in kinds.items()}
    possible = [name for name, obstacle in obstacles.items() if obstacle is None]
    if not possible:
        reasons = "; ".join(f"{name!r} {obstacle}" for name, obstacle in obstacles.items())
        raise NoMemberError(f"No member can be fitted: {reasons}. Name others, or none.")
    return [name for name in possible if names is not None or kinds[name].suits(data)]


@torch.no_grad()
def _amplitude_slope(model: Kriging) -> Tensor:
    """The slope of the log amplitude, by ridge regression of the partials' leave-one-out errors."""
    data = model.data
    found = model.leave_one_out()
    assert found.gradient is not None and found.gradient_variance is not None
    squares = (data.table[:, 1:] - found.gradient).square() / found.gradient_variance
    log_amplitudes = squares.nanmean(1).log() / 2
    usable = log_amplitudes.isfinite()
    targets = log_amplitudes[usable]
    scales = input_scales(data.x)
    u = ((data.x - data.x.mean(0)) / scales)[usable]
    ridge = u.shape[1] * torch.eye(u.shape[1], dtype=u.dtype, device=u.device)
    return torch.linalg.solve(u.mT @ u + ridge, u.mT @ (targets - targets.mean())) / scales


def _settings(stored: dict[str, Any]) -> tuple[ExpertSettings, ExpertLayout]:
    settings = ExpertSettings(lengthscale=stored["reach"], noise=stored["noise"])
    return settings, ExpertLayout(**stored["layout"])


def stored_runs(x: Tensor, table: Tensor) -> Observations:
    """Runs from a model file, which does not say whether they came with gradients."""
    return Observations(x, table, has_dy=not table[:, 1:].isnan().all())
