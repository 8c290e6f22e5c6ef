"""Signs that a fitted model does not suit its data. Each check gives a warning's text, or None.

scripts/warning_sweep.py measures how often they speak, on hard data and on sound fits.
"""

import contextlib
from dataclasses import replace

import numpy as np
import scipy
import torch
from torch import Tensor

from torchgpd.analysis.outliers import odd_runs
from torchgpd.analysis.predictor import Predictor, name_runs
from torchgpd.analysis.scores import Scores
from torchgpd.analysis.yardsticks import FEWEST_RUNS, detrended, precise, rounding
from torchgpd.gp import ExactPosterior, Observations, shuffled
from torchgpd.runtime import as_array, inverse, silenced

_USELESS = 0.95  # The normalised error from which a model is no better than the mean.
_STEEP, _OVERSHOOT = 10.0, 0.5
_CHEAP_ROWS = 500


def doubts(model: Predictor, posterior: ExactPosterior) -> list[str]:
    """What is wrong with the fit. Where one cause explains the rest, it alone is given."""
    data = model.data
    if int(data.observed[:, 0].sum()) < FEWEST_RUNS or not _spread(data) > 0:
        return []
    try:
        left_out = Scores("leave-one-out", data, model.leave_one_out())
    except ValueError:  # Some run is needed to settle the trend.
        return []
    fault, feature = odd_runs(model, left_out.prediction)
    if fault:
        return [fault, feature] if feature else [fault]
    scores = _honest_scores(model, left_out)
    accuracy = no_better_than_the_mean(scores) or _swings(model, left_out)
    intervals = intervals_miss(scores) or _misses_between_clusters(data, posterior)
    return [doubt for doubt in (feature, _signal_as_noise(model), accuracy, intervals) if doubt]


def _spread(data: Observations) -> Tensor:
    return _deviation(precise(data).y)


def _deviation(values: Tensor) -> Tensor:
    return values[~values.isnan()].std(correction=0)


def _of_precise_runs(scores: Scores) -> Scores:
    """No model can predict the noise of a run with a large error bar."""
    return replace(scores, data=precise(scores.data))


def _honest_scores(model: Predictor, left_out: Scores) -> Scores:
    """Leave-one-out flatters a fit with few observations for each hyperparameter."""
    flattery = 1 + 5 * len(model.hyperparameters) / len(model.data)
    error = _of_precise_runs(left_out).normalised_rmse
    if len(model.data) <= _CHEAP_ROWS and error < _USELESS < flattery * error:
        with contextlib.suppress(ValueError), silenced():
            return model.cross_validate(starts=1, progress=False)
    return left_out


def no_better_than_the_mean(scores: Scores) -> str | None:
    counted = _of_precise_runs(scores)
    if not counted.normalised_rmse >= _USELESS:
        return None
    among = f", on the {counted.runs} most precise runs" * (counted.runs < scores.runs)
    return (
        f"The model predicts no better than the mean: its {scores.name} error is "
        f"{counted.normalised_rmse:.2f} times the values' standard deviation{among}. Add runs or "
        "gradients, drop inputs that do not matter, or look for a missing one."
    )


def intervals_miss(scores: Scores) -> str | None:
    coverage = scores.coverage
    # Intervals from few runs are known to be a little narrow, so only a clear shortfall counts.
    chance = scipy.special.bdtr(round(coverage * scores.runs), scores.runs, 0.9)
    if not (coverage < 0.7 and chance < 1e-3):
        return None
    return (
        f"The error bars are too narrow: the {scores.name} coverage of the 95% intervals is "
        f"{coverage:.2f}. Do not rely on them. Add runs, or try another trend or a rougher kernel."
    )


def _swings(model: Predictor, left_out: Scores) -> str | None:
    """A stationary kernel can only explain one very steep run by bending hard everywhere.

    It then shortens the lengthscale of an input in which that run stands apart, and inflates σ².
    """
    data, spread = precise(model.data), _spread(model.data)
    variances = left_out.prediction.variance - data.known_table[:, 0]  # The model's own part.
    doubt = float(variances[~data.y.isnan()].mean().sqrt() / spread)
    slopes = (data.table[:, 1:] * data.spans[1:]).square().nansum(1).sqrt()
    steepest = float(slopes.max() / slopes[slopes > 0].median())
    if doubt > 1:
        sign = f"its error bar on a left-out run is typically {doubt:.1f}"
    elif steepest > _STEEP and (excess := float(_overshoot(model) / spread)) > _OVERSHOOT:
        sign = f"between the runs it overshoots all their values by typically {excess:.1f}"
    else:
        return None
    cause = ""
    if steepest > _STEEP:
        run = name_runs(model.run_names, [int(slopes.argmax())])
        cause = f" It has bent to {run}, which is {steepest:.0f} times as steep as most runs."
    return (
        f"The model may predict no better than the mean: {sign} times the values' standard "
        f"deviation.{cause} Add runs where the output changes fastest, or model its logarithm."
    )


def _overshoot(model: Predictor) -> Tensor:
    """How far the mean leaves the values' range, at points spread and correlated as the runs."""
    x, values = model.data.x, model.data.y[~model.data.y.isnan()]
    mixes = np.random.default_rng(0).normal(size=(200, len(x))) / len(x) ** 0.5
    probes = x.mean(0) + x.new_tensor(mixes) @ (x - x.mean(0))[shuffled(x)]
    mean = model.predict(probes.clamp(x.amin(0), x.amax(0))).mean
    return (mean - mean.clamp(values.min(), values.max())).square().mean().sqrt()


def _signal_as_noise(model: Predictor) -> str | None:
    data, noise = precise(model.data), model.noise_variance
    share, about = float(noise[0].sqrt() / _spread(data)), ""
    rest = _deviation(detrended(model.likelihood)[:, 0]).maximum(rounding(data))
    share_of_rest = float(noise[0].sqrt() / rest)
    if max(share, share_of_rest) < 0.03:
        return None
    slopes = (data.table * data.spans)[:, 1:]
    slope_noise = ((noise + data.known_table) * data.spans.square())[:, 1:][~slopes.isnan()]
    slope_share = float((slope_noise.mean() / slopes.square().nanmean()).sqrt())
    if _residual_pattern(model) > 3:
        if share_of_rest > share:  # A steep trend must not hide a jump.
            share, about = share_of_rest, " about the trend"
        sign = "neighbouring runs are off in the same direction, as across a jump"
    elif share > 0.35 and slope_share < share / 10:
        sign = "the gradients show none, as if the values jumped"
    elif share > 0.75:
        sign = "that leaves little signal"
    else:
        return None
    return (
        f"The estimated noise is large, {noise[0].sqrt():.3g} or {share:.0%} of the values' "
        f"standard deviation{about}, and {sign}. Intervals without the noise may miss the true "
        "values. If the runs are exact, fit each regime on its own; if not, give their error bars."
    )


def _residual_pattern(model: Predictor) -> float:
    """The correlation of each run's residual with its nearest neighbour's, in standard errors."""
    data = model.data.subset((~model.data.y.isnan()).nonzero()[:, 0])
    residuals = as_array(data.y - model.predict(data.x).mean)
    x = as_array(data.x / data.spans[1:])
    pair = scipy.spatial.KDTree(x).query(x, k=2)[1]
    nearest = np.where(pair[:, 0] == np.arange(len(x)), pair[:, 1], pair[:, 0])
    correlation = (residuals * residuals[nearest]).mean() / (residuals**2).mean()
    return float(correlation * min(len(x), 100) ** 0.5)  # A faint pattern in many runs is harmless.


def _misses_between_clusters(data: Observations, posterior: ExactPosterior) -> str | None:
    """Within tight clusters leave-one-out tests nothing, so each cluster is left out in turn."""
    labels = _clusters(as_array(data.x / data.spans[1:]))
    crowded = np.flatnonzero(np.bincount(labels) >= 3)
    if not 2 <= len(crowded) <= 20:
        return None
    clusters = torch.as_tensor(labels, device=data.x.device)[data.points]
    a, g = posterior.factor.solved()
    precision, sigmas = inverse(posterior.factor.root).addmm_(g, g.mT, alpha=-1), []
    for label in crowded.tolist():
        rows = (clusters == label).nonzero()[:, 0]
        root, failed = torch.linalg.cholesky_ex(precision[rows[:, None], rows])
        if failed:
            return None
        covariance = torch.cholesky_inverse(root)
        misses = (covariance @ a[rows])[:, 0] / (covariance.diagonal() * posterior.sigma2).sqrt()
        sigmas.append(misses[data.kinds[rows] == 0])
    coverage = float((torch.cat(sigmas).abs() < 2).double().mean())
    if coverage >= 0.8:
        return None
    return (
        f"The runs lie in {len(crowded)} tight clusters, and with one left out, the 95% intervals "
        f"cover {coverage:.2f} of its runs. Do not rely on the error bars between the clusters; "
        "add runs there."
    )


def _clusters(x: np.ndarray) -> np.ndarray:
    """Labels from 1. An input with few levels is a design's choice, and makes no clusters."""
    varied = [len(np.unique(column)) > len(x) / 4 for column in x.T]
    points, place = np.unique(x[:, varied], axis=0, return_inverse=True)
    if not any(varied) or len(points) < FEWEST_RUNS:
        return np.ones(len(x), dtype=int)
    merges = scipy.cluster.hierarchy.linkage(points, "single")
    gap = max(4 * np.quantile(merges[:, 2], 0.7), 0.3)
    return scipy.cluster.hierarchy.fcluster(merges, gap, "distance")[place]
