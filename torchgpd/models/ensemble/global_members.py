"""Members that are one exact Gaussian process."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchgpd.gp import Contents, GaussianFunction, Observations, estimate_new_noise
from torchgpd.gp.averaging import Request, WeightedPosteriors
from torchgpd.models.ensemble.geometry import gradient_axes, input_scales
from torchgpd.models.ensemble.member import (
    MAX_GLOBAL_OBSERVATIONS,
    Member,
    TrainingSet,
    at_both,
    outer,
    run_tensors,
    sample_of,
    stored_runs,
)
from torchgpd.models.ensemble.processes import (
    DEFAULT_NU,
    State,
    fit_by_search,
    fit_by_slopes,
    fit_two_scales,
    has_many_partials,
    nu_of,
    process_on_axes,
    two_scale_process,
)
from torchgpd.models.ensemble.scales import LogOutput, Scales
from torchgpd.models.kriging import Kriging
from torchgpd.runtime import free_memory
from torchgpd.storage.file import prefixed, tensors_under

_MIN_SHARE_SEEN = 0.05  # A process that sees less of the data gets no weight beside the experts.
_MAX_SOLVED_OBSERVATIONS = 8192  # One factorisation takes seconds, and its matrix half a gigabyte.
_MATRICES_HELD = 4  # Those of the two terms, their sum and its factor.
_MIN_SHARE_SOLVED = 0.25  # With less of the runs, it cannot match the members that see them all.
_MIN_RATIO_FOR_LOG = 1.5  # Of the greatest value to the least. Below it, the log is nearly linear.
_MIN_RUNS_FOR_AMPLITUDE = 8  # Fewer say too little of how the amplitude varies.
_MAX_LOG_AMPLITUDE = 3  # So that the error bars stay bounded far from the runs.


@dataclass
class GlobalProcess(Member):
    """One Gaussian process, with error bars times about ``exp(amplitude_slope · (x - mean x))``."""

    model: Kriging
    amplitude_slope: Tensor
    max_log_amplitude: float

    description = "a lengthscale for each input"
    takes_gradients_alone = True

    @classmethod
    def suits(cls, data: Observations) -> bool:
        return _MIN_SHARE_SEEN * len(data) <= MAX_GLOBAL_OBSERVATIONS

    @classmethod
    def fit(cls, training: TrainingSet) -> Self:
        return cls._fit_on_axes(training, None)

    @classmethod
    def _fit_on_axes(cls, training: TrainingSet, axes: Tensor | None) -> Self:
        runs = training.subsample
        if has_many_partials(training.final.data) and runs.dims:
            # So few runs beside so many inputs say nothing of how the amplitude varies.
            slopes = runs.table[:, 1:] if axes is None else filled_slopes(training, runs)
            return cls.plain(fit_by_slopes(runs, axes, slopes))
        model = fit_by_search(runs, axes, training.starts, training.final.nu)
        if model.data.dims and len(training.final.data.x) >= _MIN_RUNS_FOR_AMPLITUDE:
            return cls(model, _amplitude_slope(model), _MAX_LOG_AMPLITUDE)
        return cls.plain(model)

    @classmethod
    def plain(cls, model: Kriging) -> Self:
        """With a constant amplitude."""
        return cls(model, torch.zeros_like(model.data.x[0]), _MAX_LOG_AMPLITUDE)

    def moments(self, x: Tensor, gradient: bool, noise: bool) -> tuple[Tensor, Tensor]:
        found = self._posteriors.predict(x, Request(gradient, estimated_noise=noise))
        mean = found.mean.unsqueeze(-1)
        variance = found.variance.unsqueeze(-1)
        if found.gradient is not None and found.gradient_variance is not None:
            mean = torch.cat([mean, found.gradient], 1)
            variance = torch.cat([variance, found.gradient_variance], 1)
        return mean, variance * self._amplitude(x).square().unsqueeze(-1)

    def _amplitude(self, x: Tensor) -> Tensor:
        linear = (x - self.model.data.x.mean(0)) @ self.amplitude_slope
        return (self.max_log_amplitude * (linear / self.max_log_amplitude).tanh()).exp()

    def covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        amplitudes = outer(self._amplitude(x1), self._amplitude(x2))
        return amplitudes * GaussianFunction(self._posteriors).covariance(x1, x2)

    def conditioned(self, data: Observations, new: Observations) -> Self:
        return self.on(self.model.data.extended(new))

    def on(self, runs: Observations) -> Self:
        """With the same hyperparameters, on other runs."""
        runs = sample_of(runs, _MAX_SOLVED_OBSERVATIONS)
        state = self.model.likelihood.state_dict()
        options = self.model.likelihood.options.as_arguments()
        model = self._unfitted(runs, state, nu_of(self.model), options)
        model.solved.start_from(state)
        estimate_new_noise(model.likelihood)
        return replace(self, model=model)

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
        tensors = run_tensors(data) | {"x": data.x, "growth": self.amplitude_slope}
        tensors |= prefixed("state", self.model.likelihood.state_dict())
        options = self.model.likelihood.options.as_arguments() | {"nugget": self.model.nugget}
        description = {"options": options, "max_log_amplitude": self.max_log_amplitude}
        if nu_of(self.model) != DEFAULT_NU:  # Format 4 has no other.
            description["nu"] = str(nu_of(self.model))  # JSON has no infinity.
        return Contents(description, tensors)

    @property
    def first_format(self) -> int:
        return super().first_format if nu_of(self.model) == DEFAULT_NU else 5

    @classmethod
    def restore(cls, contents: Contents, data: Observations) -> Self:
        stored, tensors = contents
        state = tensors_under("state", tensors)
        runs = stored_runs(tensors["x"], tensors)
        model = cls._unfitted(runs, state, float(stored.get("nu", "2.5")), stored["options"])
        model.solved.start_from(state)
        return cls(model, tensors["growth"], stored["max_log_amplitude"])

    @staticmethod
    def _unfitted(runs: Observations, state: State, nu: float, options: dict[str, Any]) -> Kriging:
        return process_on_axes(runs, state.get("kernel.feature_map.matrix"), nu, **options)


class TwoScaleProcess(GlobalProcess):
    """A broad process plus a fine one, whose detail only many runs show."""

    description = "a broad and a fine lengthscale for each input"
    first_format = 5

    @classmethod
    def obstacle(cls, data: Observations) -> str | None:
        return None if data.y_var is None else "needs one unknown noise level for the values"

    @classmethod
    def suits(cls, data: Observations) -> bool:
        rows = min(len(data), _MAX_SOLVED_OBSERVATIONS)
        has_room = _MATRICES_HELD * rows**2 * data.x.element_size() < free_memory(data.x.device)
        is_many = MAX_GLOBAL_OBSERVATIONS < len(data) <= rows / _MIN_SHARE_SOLVED
        return is_many and has_room and not data.dims

    @classmethod
    def fit(cls, training: TrainingSet) -> Self:
        if training.whole is not None and training.is_large:
            # So few hyperparameters from so many runs hold nothing of any one.
            searched = training.whole.member(cls).model
        else:
            searched = fit_two_scales(training.subsample, training.member(GlobalProcess).model)
        model = two_scale_process(sample_of(training.data, _MAX_SOLVED_OBSERVATIONS))
        model.solved.start_from(searched.likelihood.state_dict())
        return cls.plain(model)

    @property
    def is_slow(self) -> bool:
        return len(self.model.data) > MAX_GLOBAL_OBSERVATIONS

    @staticmethod
    def _unfitted(runs: Observations, state: State, nu: float, options: dict[str, Any]) -> Kriging:
        return two_scale_process(runs, **options)


class RotatedProcess(GlobalProcess):
    """The same, on the principal axes of the gradients."""

    description = "axes turned to follow the gradients"

    @classmethod
    def suits(cls, data: Observations) -> bool:
        return data.x.shape[1] > 1 and super().suits(data)

    @classmethod
    def fit(cls, training: TrainingSet) -> Self:
        runs = training.subsample
        return cls._fit_on_axes(training, gradient_axes(runs.x, filled_slopes(training, runs)))


class LogProcess(GlobalProcess):
    """A rotated process of the output's logarithm. It predicts the output's median."""

    description = "the output's logarithm, on turned axes"
    takes_gradients_alone = False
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
        # A set of their own, as missing slopes must come from a process of the logarithms too.
        logs = TrainingSet(cls._logarithms(training.data), training.starts, training.final)
        seen = logs.subsample
        return cls._fit_on_axes(logs, gradient_axes(seen.x, filled_slopes(logs, seen)))

    @classmethod
    def _logarithms(cls, data: Observations) -> Observations:
        runs = data.subset(~data.y.isnan())  # A slope alone has no logarithm.
        return Scales(output=LogOutput(cls.sign, top=math.inf)).runs(runs)

    def conditioned(self, data: Observations, new: Observations) -> Self:
        if obstacle := self.obstacle(new):
            raise ValueError(f"The model takes the output's logarithm, so it {obstacle}. Fit anew.")
        return super().conditioned(data, self._logarithms(new))

    def covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        sizes = at_both(lambda x: self.means(x, gradient=False)[:, 0], x1, x2)
        return outer(*sizes) * super().covariance(x1, x2)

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


@torch.no_grad()
def filled_slopes(training: TrainingSet, runs: Observations) -> Tensor:
    """The runs' ``(n, d)`` gradients, with predictions in place of any that are missing."""
    slopes = runs.table[:, 1:]
    if not slopes.isnan().any():
        return slopes
    model = training.member(GlobalProcess).model
    predicted = model.predict(runs.x, gradient=True, variance=False).gradient
    assert predicted is not None
    return torch.where(slopes.isnan(), predicted, slopes)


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
