"""How well a prediction matches runs that its model did not see, and cross-validation."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from torchgpd.gp import Mixture, Observations, Prediction
from torchgpd.runtime import input_ranges, progress_bar

# Fits a model to the first runs, and predicts the values of the second, noise included.
FitAndPredict = Callable[[Observations, Observations], Prediction]

# Near-repeats. A distance is the greatest difference in any input, as a share of its range.
_NEAR = 0.02  # Runs that are farther apart each tell something of their own.
_ISOLATION = 20  # All other runs are this many times as far, which a merely dense design lacks.
_MAX_REPEATS = 64  # Beyond a stencil of differences. A larger cluster is a design of its own.
_MIN_SITES = 3  # No cluster holds over a third of the runs, as all do beside one far outlier.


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
        points = len(self.prediction.mean)
        runs = len(self.data.x)
        if points != runs:
            raise ValueError(f"The prediction is at {points} points, but there are {runs} runs.")

    def __repr__(self) -> str:
        relative = self.normalised_rmse
        shown = f"{relative:.2g}" if relative < 0.01 else f"{relative:.3f}"  # Two digits at least.
        errors = f"RMSE {self.rmse:.4g}, normalised RMSE {shown}"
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


def assign_folds(data: Observations, folds: int, seed: int = 0) -> Tensor:
    """Each run's fold, whatever the rows' order. Runs that coincide, or nearly, share a fold.

    That may leave the last folds empty. A run without a value, such as a known slope, is never
    held out; its fold is -1.
    """
    scored = ~data.y.isnan()
    points, place = data.x[scored].unique(dim=0, return_inverse=True)
    if not isinstance(folds, numbers.Integral) or not 2 <= folds <= len(points):
        raise ValueError(
            f"folds must be a whole number from 2 to the {len(points)} distinct runs with a value, "
            f"not {folds!r}."
        )
    sites = _sites(points)
    order = np.random.default_rng(seed).permutation(sites.max() + 1)
    assigned = torch.full_like(data.y, -1, dtype=torch.long)
    assigned[scored] = place.new_tensor(order[sites] % folds)[place]
    return assigned


def _sites(points: Tensor) -> np.ndarray:
    """A number from 0 up for each distinct point, which the points of a tight cluster share.

    One of those would give the others away, if they were held out without it.
    """
    n, d = points.shape
    sites = np.arange(n)
    largest = min(n // _MIN_SITES, _MAX_REPEATS + 2 * d)
    if largest < 2:
        return sites
    unit = ((points - points.amin(0)) / input_ranges(points)).detach().cpu().double().numpy()
    tree = KDTree(unit)
    gaps, _ = tree.query(unit, k=[2], p=np.inf, distance_upper_bound=_NEAR)
    for point in np.flatnonzero(np.isfinite(gaps)):
        if sites[point] != point:
            continue
        distances, neighbours = tree.query(unit[point], k=largest + 1, p=np.inf)
        radii = distances[:-1]
        is_isolated = (radii < _NEAR) & (distances[1:] >= _ISOLATION * radii)
        cluster = neighbours[: np.flatnonzero(is_isolated).max(initial=0) + 1]
        sites[cluster] = sites[cluster].min()
    return np.unique(sites, return_inverse=True)[1]


def cross_validate(
    data: Observations,
    fit_and_predict: FitAndPredict,
    folds: int = 5,
    seed: int = 0,
    progress: bool | None = None,
) -> Scores:
    """The scores of each run's value, as predicted by a model fitted to the other folds."""
    assigned = assign_folds(data, folds, seed)
    folds = int(assigned.max()) + 1
    mean = torch.full_like(data.y, torch.nan)
    variance = torch.full_like(data.y, torch.nan)
    freedom = math.inf
    with progress_bar("Cross-validating", progress, total=folds) as bar:
        for fold in range(folds):
            held = assigned == fold
            try:
                found = fit_and_predict(data.subset(~held), data.subset(held))
            except ValueError as error:
                raise ValueError(f"Without fold {fold + 1} of {folds}: {error}") from error
            mean[held] = found.mean
            variance[held] = found.variance
            freedom = min(freedom, found.degrees_of_freedom)
            bar.update()
    mixture = Mixture(mean[None, :, None], variance[None, :, None], mean.new_ones(1), freedom)
    prediction = Prediction.of(mixture, d=data.x.shape[1], gradient=False)
    return Scores("cross-validated", data, prediction)
