"""How well a prediction matches runs that its model did not see, and cross-validation."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn.functional import pad

from torchgpd.gp import Mixture, Observations, Prediction
from torchgpd.runtime import input_ranges, progress_bar

# Fits a model to the first runs, and predicts the values of the second, noise included.
# If no run has a value, it predicts their gradients too.
FitAndPredict = Callable[[Observations, Observations], Prediction]

# Near-repeats. A distance is the greatest difference in any input, as a share of its range.
_NEAR = 0.02  # Runs that are farther apart each tell something of their own.
_ISOLATION = 20  # All other runs are this many times as far, which a merely dense design lacks.
_MAX_REPEATS = 64  # Beyond a stencil of differences. A larger cluster is a design of its own.
_MIN_SITES = 3  # No cluster holds over a third of the runs, as all do beside one far outlier.


@dataclass(frozen=True, repr=False)
class Scores:
    """``prediction`` is at the points of ``data``. Only runs with a value are scored.

    If no run has one and gradients were predicted, the partials are scored in their place. Each is
    multiplied by its input's range, which gives it the units of the values.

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
        runs = f"partials of {self.runs} runs" if self.is_of_partials else f"{self.runs} runs"
        return f"{self.name}, {runs}: {errors}, 95% coverage {self.coverage:.3f}"

    @property
    def is_of_partials(self) -> bool:
        return _scores_partials(self.data) and self.prediction.gradient is not None

    @property
    def actual(self) -> Tensor:
        """``(n, 1)`` values, or ``(n, d)`` partials times their inputs' ranges; NaN is unscored."""
        if self.is_of_partials:
            return self.data.table[:, 1:] * self.data.spans[1:]
        return self.data.table[:, :1]

    @property
    def predicted(self) -> Tensor:
        """The means, as :attr:`actual` is laid out."""
        gradient = self.prediction.gradient if self.is_of_partials else None
        return self.prediction.mean[:, None] if gradient is None else gradient * self.data.spans[1:]

    def interval(self) -> list[Tensor]:
        """The ends of the 95% intervals, likewise."""
        if self.is_of_partials:
            return [end * self.data.spans[1:] for end in self.prediction.gradient_interval(0.95)]
        return [end[:, None] for end in self.prediction.interval(0.95)]

    def _scored(self, entries: Tensor) -> Tensor:
        return entries[~self.actual.isnan()]

    @property
    def runs(self) -> int:
        return int((~self.actual.isnan()).any(1).sum())

    @property
    def rmse(self) -> float:
        return float(self._scored(self.predicted - self.actual).square().mean().sqrt())

    @property
    def normalised_rmse(self) -> float:
        """Over the values' standard deviation, so 1 is as good as their mean; NaN if that is 0."""
        spread = float(self._scored(self.actual).std(correction=0))
        if self.is_of_partials:  # A constant function, as the mean is, has partials of 0.
            spread = float(self._scored(self.actual).square().mean().sqrt())
        return self.rmse / spread if spread > 0 else math.nan

    @property
    def coverage(self) -> float:
        """The share of the values that lie in their 95% intervals."""
        lower, upper = self.interval()
        return float(self._scored((lower <= self.actual) & (self.actual <= upper)).double().mean())


def _scores_partials(data: Observations) -> bool:
    return not data.has_any_value and bool(data.dims)


def assign_folds(data: Observations, folds: int, seed: int = 0) -> Tensor:
    """Each run's fold, whatever the rows' order. Runs that coincide, or nearly, share a fold.

    That may leave the last folds empty. A run without a value, such as a known slope, is never
    held out; its fold is -1. If no run has a value, those with a partial are held out.
    """
    of_partials = _scores_partials(data)
    scored = (~data.table.isnan()).any(1) if of_partials else ~data.y.isnan()
    if not scored.any():
        raise ValueError("Cross-validation scores values, or else partials, and there are neither.")
    points, place = data.x[scored].unique(dim=0, return_inverse=True)
    if not isinstance(folds, numbers.Integral) or not 2 <= folds <= len(points):
        raise ValueError(
            f"folds must be a whole number from 2 to the {len(points)} distinct runs with a "
            f"{'partial' if of_partials else 'value'}, not {folds!r}."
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
    gradient = _scores_partials(data)
    mean = torch.full_like(data.table if gradient else data.table[:, :1], torch.nan)
    variance = torch.full_like(mean, torch.nan)
    freedom = math.inf
    with progress_bar("Cross-validating", progress, total=folds) as bar:
        for fold in range(folds):
            held = assigned == fold
            try:
                found = fit_and_predict(data.subset(~held), data.subset(held))
            except ValueError as error:
                raise ValueError(f"Without fold {fold + 1} of {folds}: {error}") from error
            if not gradient:
                mean[held] = found.mean[:, None]
                variance[held] = found.variance[:, None]
            elif found.gradient is None or found.gradient_variance is None:
                raise ValueError("No run has a value, so the folds must predict gradients.")
            else:  # The values stay NaN, as each fold has an anchor of its own.
                mean[held] = pad(found.gradient, (1, 0), value=torch.nan)
                variance[held] = pad(found.gradient_variance, (1, 0), value=torch.nan)
            freedom = min(freedom, found.degrees_of_freedom)
            bar.update()
    mixture = Mixture(mean[None], variance[None], mean.new_ones(1), freedom)
    prediction = Prediction.of(mixture, d=data.x.shape[1], gradient=gradient)
    return Scores("cross-validated", data, prediction)
