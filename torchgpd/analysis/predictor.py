"""What the checks ask of a model."""

from collections.abc import Sequence
from typing import Any, Protocol

from torch import Tensor

from torchgpd.analysis.scores import Scores
from torchgpd.gp import Observations, Prediction, Problem


class Predictor(Protocol):
    """``Kriging`` documents each member."""

    run_names: list[str] | None

    @property
    def data(self) -> Observations: ...
    @property
    def likelihood(self) -> Problem: ...
    @property
    def inputs(self) -> list[str]: ...
    @property
    def hyperparameters(self) -> dict[str, float]: ...
    @property
    def noise_variance(self) -> Tensor: ...
    def predict(self, Xs: Any, gradient: bool = ..., *, noise: Any = ...) -> Prediction: ...
    def leave_one_out(self) -> Prediction: ...
    def cross_validate(self, *, starts: int = ..., progress: bool | None = ...) -> Scores: ...
    def refitted(self, data: Observations, starts: int = ...) -> "Predictor": ...


def name_runs(names: Sequence[str] | None, rows: Sequence[int], most: int = 8) -> str:
    shown = [names[row] if names else f"row {row}" for row in rows[:most]]
    return ", ".join(shown) + (f" and {len(rows) - most} more" if len(rows) > most else "")
