"""Scores from folds in which everything is fitted again."""

import math
import numbers
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchgpd.analysis.scores import Scores
from torchgpd.gp import Mixture, Observations, Prediction
from torchgpd.runtime import progress_bar

# Fits a model to the first runs, and predicts the values of the second, noise included.
FitAndPredict = Callable[[Observations, Observations], Prediction]


def assign_folds(data: Observations, folds: int, seed: int = 0) -> Tensor:
    """Each run's fold, whatever the rows' order. Runs at one point share a fold.

    A run without a value, such as a known slope, is never held out; its fold is -1.
    """
    scored = ~data.y.isnan()
    points, place = data.x[scored].unique(dim=0, return_inverse=True)
    if not isinstance(folds, numbers.Integral) or not 2 <= folds <= len(points):
        raise ValueError(
            f"folds must be a whole number from 2 to the {len(points)} distinct runs with a value, "
            f"not {folds!r}."
        )
    order = np.random.default_rng(seed).permutation(len(points))
    assigned = torch.full_like(data.y, -1, dtype=torch.long)
    assigned[scored] = place.new_tensor(order % folds)[place]
    return assigned


def cross_validate(
    data: Observations,
    fit_and_predict: FitAndPredict,
    folds: int = 5,
    seed: int = 0,
    progress: bool | None = None,
) -> Scores:
    """The scores of each run's value, as predicted by a model fitted to the other folds."""
    assigned = assign_folds(data, folds, seed)
    mean, variance = torch.full_like(data.y, torch.nan), torch.full_like(data.y, torch.nan)
    freedom = math.inf
    with progress_bar("Cross-validating", progress, total=folds) as bar:
        for fold in range(folds):
            held = assigned == fold
            try:
                found = fit_and_predict(data.subset(~held), data.subset(held))
            except ValueError as error:
                raise ValueError(f"Without fold {fold + 1} of {folds}: {error}") from error
            mean[held], variance[held] = found.mean, found.variance
            freedom = min(freedom, found.degrees_of_freedom)
            bar.update()
    mixture = Mixture(mean[None, :, None], variance[None, :, None], mean.new_ones(1), freedom)
    prediction = Prediction([mixture].__iter__, d=data.x.shape[1], gradient=False)
    return Scores("cross-validated", data, prediction)
