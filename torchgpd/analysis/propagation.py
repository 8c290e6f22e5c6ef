"""The distribution of an output, given those of the inputs."""

import math
import numbers
from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from torchgpd.analysis import propagation_plot
from torchgpd.analysis.check_distribution import beyond_the_runs
from torchgpd.analysis.coded_function import CodedFunction
from torchgpd.analysis.estimate import Estimate
from torchgpd.analysis.input_distribution import InputDistribution, scrambled_points
from torchgpd.analysis.output_sample import OutputSample
from torchgpd.analysis.plots import aligned
from torchgpd.analysis.uncertain_sensitivity import UncertainSensitivity, uncertain_sensitivity
from torchgpd.gp import Model
from torchgpd.runtime import progress_default, warn

if TYPE_CHECKING:
    from matplotlib.figure import Figure, SubFigure

_REPLICATES = 16  # Independent sets of points, whose spread gives the sampling error.
_POINTS = 2**12  # In each. Together they resolve a probability of about 1e-4,
_LEAST_TAIL = 1e-4  # which leaves six points beyond the quantile.
_REPORTED_QUANTILES = (0.05, 0.5, 0.95)


def propagate(model: Model, inputs: Any, *, seed: int = 0) -> "Propagation":
    """Of a model of one output, given a distribution or a value for each input."""
    if not isinstance(seed, numbers.Integral) or seed < 0:
        raise ValueError(f"seed must be a whole number from 0 up, not {seed!r}.")
    function = CodedFunction.of(model)
    distribution = InputDistribution.of(inputs, model.schema)
    model.posterior(model.schema.codes(model.data.x[:1]))  # It warns if it was never fitted.
    rng = np.random.default_rng(seed)
    codes = distribution.codes(
        scrambled_points(_REPLICATES, _POINTS, len(distribution.varying), rng)
    )
    for doubt in beyond_the_runs(model, np.concatenate(codes)):
        warn(doubt)
    return Propagation(function, distribution, OutputSample.of(function, codes, rng), seed)


class Propagation:
    """What ``model.propagate(inputs)`` gives: an output's distribution, without its noise.

    Each statistic is that of the model's predictions, as an :class:`Estimate`, whose uncertainty
    holds the model's error and the sampling error.

    >>> from scipy.stats import norm
    >>> X = torch.rand(20, 2)
    >>> out = Surrogate().fit(X, X.square().sum(1), 2 * X).propagate([norm(0.5, 0.1), 0.5])
    >>> round(out.mean, 2), round(out.probability(above=0.5), 1), out.mean.std < 0.01
    (0.51, 0.5, True)
    """

    def __init__(
        self, function: CodedFunction, inputs: InputDistribution, sample: OutputSample, seed: int
    ) -> None:
        self._schema = function.schema
        self._sample = sample
        rng = np.random.default_rng([seed, 1])  # Apart from the sample's stream.
        self._indices: UncertainSensitivity | Callable[[], UncertainSensitivity]
        self._indices = partial(uncertain_sensitivity, function, inputs, rng)

    def __getstate__(self) -> dict[str, Any]:
        self.sensitivity()  # After this it needs neither the model nor the distributions.
        return vars(self)

    @cached_property
    def mean(self) -> Estimate:
        """The output's mean."""
        return self._sample.mean()

    @cached_property
    def variance(self) -> Estimate:
        """The output's variance over the inputs' distribution."""
        return self._sample.variance()

    @cached_property
    def std(self) -> Estimate:
        """Its square root: the output's spread, and not the uncertainty of the mean."""
        return Estimate(math.sqrt(self.variance), np.sqrt(self.variance.draws))

    def quantile(self, probability: Any) -> Any:
        """The :class:`Estimate` of the value with this probability below it; of a list, a list."""
        probabilities = np.asarray(probability, dtype=float)
        is_resolved = (probabilities >= _LEAST_TAIL) & (probabilities <= 1 - _LEAST_TAIL)
        if probabilities.ndim > 1 or not is_resolved.all():
            raise ValueError(
                f"A quantile needs a probability from {_LEAST_TAIL:g} to {1 - _LEAST_TAIL:g}, as "
                f"the sample resolves no smaller tail; got {probability!r}."
            )
        estimates = self._sample.quantiles(probabilities.reshape(-1))
        return estimates if probabilities.ndim else estimates[0]

    def probability(self, *, above: float | None = None, below: float | None = None) -> Estimate:
        """That the output is above one limit, or below one; given both, that it lies between."""
        if above is None and below is None:
            raise TypeError("probability needs a limit: above=, below= or both.")
        return self._sample.probability(*_limits(above, below))

    def sensitivity(self) -> UncertainSensitivity:
        """Sobol indices under these distributions. The first call computes them."""
        if callable(self._indices):
            with progress_default(False):
                self._indices = self._indices()
        return self._indices

    def plot(
        self,
        *,
        above: float | None = None,
        below: float | None = None,
        canvas: "Figure | SubFigure | None" = None,
    ) -> "Figure | SubFigure":
        """A Matplotlib figure of the distribution, with any limits, and of the Sobol indices.

        It is drawn on ``canvas``, if one is given.
        """
        from matplotlib.figure import Figure

        limits = [limit for limit in _limits(above, below) if math.isfinite(limit)]
        if canvas is None:
            canvas = Figure(propagation_plot.INCHES, layout="constrained")
        propagation_plot.draw(canvas, self._schema, self._sample, self.sensitivity(), limits)
        return canvas

    def __repr__(self) -> str:
        statistics = {"mean": self.mean, "standard deviation": self.std}
        for probability, estimate in zip(_REPORTED_QUANTILES, self.quantile(_REPORTED_QUANTILES)):
            statistics[f"{probability:.0%} quantile"] = estimate
        return self.report(statistics)

    def report(self, statistics: dict[str, Estimate]) -> str:
        """A table of these statistics, by their names. ``print`` shows one of the usual few."""
        (target,) = self._schema.targets
        unit = self._schema.units.get(target)
        rows = [[f"{target} [{unit}]" if unit else target, "Estimate", "95% interval"]]
        for name, estimate in statistics.items():
            interval = " to ".join(map(estimate.formatted, estimate.interval()))
            rows.append([f"  {name}", repr(estimate), interval])
        return "\n".join(aligned(rows))


def _limits(above: Any, below: Any) -> tuple[float, float]:
    """The ends of the range that is asked for."""
    lower = -math.inf if above is None else _limit("above", above)
    upper = math.inf if below is None else _limit("below", below)
    if above is not None and below is not None and lower >= upper:
        raise ValueError(
            f"No value is both above {lower:g} and below {upper:g}. For the probability of lying "
            "outside a range, take that of lying inside it from 1."
        )
    return lower, upper


def _limit(name: str, value: Any) -> float:
    try:
        limit = float(value)
    except (TypeError, ValueError, RuntimeError):
        limit = math.nan
    if math.isnan(limit):
        raise ValueError(f"{name} must be one number, not {value!r}.")
    return limit
