"""How well a prediction matches runs that its model did not see."""

import math
from dataclasses import dataclass

from torch import Tensor

from torchgpd.gp import Observations, Prediction


@dataclass(frozen=True, repr=False)
class Scores:
    """``prediction`` is at the points of ``data``. Only runs with a value are scored.

    >>> X = torch.linspace(0, 1, 12)
    >>> model = Kriging(X, (4 * X).sin()).fit()
    >>> scores = Scores("leave-one-out", model.data, model.leave_one_out())
    >>> scores.runs, scores.normalised_rmse < 0.05
    (12, True)
    """

    name: str
    data: Observations
    prediction: Prediction

    def __post_init__(self) -> None:
        points, runs = len(self.prediction.mean), len(self.data.x)
        if points != runs:
            raise ValueError(f"The prediction is at {points} points, but there are {runs} runs.")

    def __repr__(self) -> str:
        errors = f"RMSE {self.rmse:.4g}, normalised RMSE {self.normalised_rmse:.3f}"
        return f"{self.name}, {self.runs} runs: {errors}, 95% coverage {self.coverage:.3f}"

    def _scored(self, values: Tensor) -> Tensor:
        return values[~self.data.y.isnan()]

    @property
    def runs(self) -> int:
        return len(self._scored(self.data.y))

    @property
    def rmse(self) -> float:
        return float(self._scored(self.prediction.mean - self.data.y).square().mean().sqrt())

    @property
    def normalised_rmse(self) -> float:
        """Over the values' standard deviation, so 1 is as good as their mean; NaN if that is 0."""
        spread = float(self._scored(self.data.y).std(correction=0))
        return self.rmse / spread if spread > 0 else math.nan

    @property
    def coverage(self) -> float:
        """The share of the values that lie in their 95% intervals."""
        lower, upper = self.prediction.interval(0.95)
        return float(self._scored((lower <= self.data.y) & (self.data.y <= upper)).double().mean())
