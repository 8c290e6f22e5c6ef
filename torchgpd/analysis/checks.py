"""The checks before and after a fit, and the signs that a model does not suit its data.

The ``check_*`` functions warn. The others, here and in the ``check_*`` modules, give a warning's
text, or None. docs/warnings.md explains each, and scripts/warning_sweep.py measures how often they
speak, on hard data and on sound fits.
"""

import contextlib
from dataclasses import replace

import numpy as np
import scipy
import torch
from torch import Tensor

from torchgpd.analysis.check_common import (
    MIN_RUNS,
    SingleProcess,
    detrended,
    precise_only,
    rounding_level,
    run_name,
)
from torchgpd.analysis.check_gradients import suspect_gradients, unseen_gradients
from torchgpd.analysis.check_hessians import suspect_hessians
from torchgpd.analysis.check_outliers import outlier_warnings
from torchgpd.analysis.check_scales import shared_lengthscale
from torchgpd.analysis.scores import Scores
from torchgpd.gp import Ability, ExactPosterior, Observations, shuffled
from torchgpd.runtime import as_array, inverse, silenced, warn

# Accuracy. Errors are in standard deviations of the values.
_MAX_INTERPOLATION_ERROR = 1e-2  # Beyond this, the nugget is acting as noise.
_USELESS_ERROR = 0.95  # The mean itself scores 1.
_OPTIMISM = 5  # Leave-one-out's possible flattery, for one hyperparameter per observation.
_MAX_ROWS_TO_REFIT = 500  # Refitting the folds is cheap up to this many observations.
_STEEP = 10.0  # A run this many times as steep as the median can bend a whole fit.
_MAX_OVERSHOOT = 0.5  # Of the mean, beyond the range of the values.
_OVERSHOOT_PROBES = 200  # The points at which that is measured.

# Error bars. Those from few runs are known to be a little narrow, so only a clear shortfall counts.
_MIN_COVERAGE = 0.7
_FAIR_COVERAGE = 0.9  # The null hypothesis of the binomial test.
_SIGNIFICANCE = 1e-3  # Of that test.
_MIN_CLUSTER_COVERAGE = 0.8  # With a whole cluster left out.

# Noise, in standard deviations of the values.
_NEGLIGIBLE_NOISE = 0.03  # Harmless, whatever its pattern.
_LARGE_NOISE = 0.35  # Suspect, if the gradients are far cleaner,
_CLEANER_GRADIENTS = 10  # by this factor.
_OVERWHELMING_NOISE = 0.75  # Suspect in itself.
_PATTERN_SIGMAS = 3  # Neighbouring residuals that agree by this many standard errors are no noise.
_MAX_PATTERN_RUNS = 100  # A faint pattern in many runs is harmless, so no more are counted.

# Clusters, in inputs that are scaled to their ranges.
_MIN_CLUSTER_RUNS = 3  # A pair is no cluster.
_MAX_CLUSTERS = 20  # More are a design that fills the space.
_MIN_DISTINCT_SHARE = 0.25  # An input with fewer levels per run is a design's choice.
_SPACING_QUANTILE = 0.7  # Of the single-linkage distances: the spacing within the clusters.
_GAP_IN_SPACINGS = 4  # Clusters are apart by this many spacings,
_MIN_GAP = 0.3  # and by this much of a range.


def check_before_fit(model: SingleProcess) -> None:
    """Warn of faulty gradients, and of a kernel that cannot suit the data."""
    warn(suspect_gradients(precise_only(model.data), model.schema.names))
    warn(suspect_hessians(model.data))
    warn(unseen_gradients(model.data))
    warn(shared_lengthscale(model.likelihood.kernel, model.data.x, model.schema.inputs))


def check_after_fit(model: SingleProcess) -> None:
    """Warn of faulty runs, and of a fit that does not suit the data. The solver must be exact."""
    posterior = model.solved.exact_posterior(Ability.LEAVE_ONE_OUT)
    warn(_failure_to_interpolate(model, posterior))
    warn(_derivatives_taken_for_noise(model.data, posterior))
    for message in _left_out_warnings(model, posterior):
        warn(message)


def check_scores(scores: Scores) -> None:
    """Warn of useless predictions, and of error bars that are too narrow."""
    warn(no_better_than_the_mean(scores))
    warn(_narrow_intervals(scores))


def _left_out_warnings(model: SingleProcess, posterior: ExactPosterior) -> list[str | None]:
    """Where one cause explains the rest, it alone is given."""
    data = model.data
    if not data.has_any_value:
        return _left_out_partials_warnings(model)
    if int(data.observed[:, 0].sum()) < MIN_RUNS or not _spread(data) > 0:
        return []
    try:
        left_out = Scores("leave-one-out", data, model.leave_one_out())
    except ValueError:  # Some run is needed to settle the trend.
        return []
    lone_outliers, adjacent_outliers = outlier_warnings(model, left_out.prediction)
    if lone_outliers:
        return [lone_outliers, adjacent_outliers]
    scores = _cross_validated_if_in_doubt(model, left_out)
    accuracy = no_better_than_the_mean(scores) or _swings_between_runs(model, left_out)
    intervals = _narrow_intervals(scores) or _narrow_between_clusters(data, posterior)
    return [adjacent_outliers, _signal_taken_for_noise(model), accuracy, intervals]


def _left_out_partials_warnings(model: SingleProcess) -> list[str | None]:
    """Without values, the gradients can be tested only against each other."""
    if int(model.data.observed.any(1).sum()) < MIN_RUNS:
        return []
    try:
        left_out = Scores("leave-one-out", model.data, model.leave_one_out())
    except ValueError:  # Some run is needed to settle the trend.
        return []
    return [no_better_than_the_mean(left_out), _narrow_intervals(left_out)]


def _spread(data: Observations) -> Tensor:
    return _nanstd(precise_only(data).y)


def _nanstd(values: Tensor) -> Tensor:
    return values[~values.isnan()].std(correction=0)


def _of_precise_runs(scores: Scores) -> Scores:
    """No model can predict the noise of a run with a large error bar."""
    return replace(scores, data=precise_only(scores.data))


# Accuracy.


def _failure_to_interpolate(model: SingleProcess, posterior: ExactPosterior) -> str | None:
    """Whether the nugget, which is meant to be negligible, is standing in for noise."""
    problem = model.likelihood
    if problem.levels.has("noise_ratio"):
        return None
    data = problem.data
    weights = posterior.factor.solved()[0].squeeze(-1)
    errors = (problem.criterion.nugget * posterior.factor.diagonal * weights).abs()
    is_exact = posterior.process.noise_on(data) == 0
    worst, row = (errors * is_exact * data.row_scales).max(0)
    if worst <= _MAX_INTERPOLATION_ERROR * problem.spread.sqrt():
        return None
    run = run_name(model.run_names, int(data.points[row]))
    return (
        f"The model cannot interpolate: it misses {run} by {float(errors[row]):.2g}. Points that "
        'close disagree, or the kernel does not suit the data; use noise="estimate".'
    )


def _cross_validated_if_in_doubt(model: SingleProcess, left_out: Scores) -> Scores:
    """Leave-one-out flatters a fit with few observations for each hyperparameter."""
    optimism = 1 + _OPTIMISM * len(model.likelihood.hyperparameters()) / len(model.data)
    error = _of_precise_runs(left_out).normalised_rmse
    if len(model.data) <= _MAX_ROWS_TO_REFIT and error < _USELESS_ERROR < optimism * error:
        with contextlib.suppress(ValueError), silenced():
            return model.cross_validate(starts=1, progress=False)
    return left_out


def no_better_than_the_mean(scores: Scores) -> str | None:
    """Whether the error on the precise runs is about their standard deviation, or more."""
    precise = _of_precise_runs(scores)
    if not precise.normalised_rmse >= _USELESS_ERROR:
        return None
    if scores.is_of_partials:
        return (
            f"The model predicts no better than a constant: its {scores.name} error is "
            f"{precise.normalised_rmse:.2f} times the partials' size. Add runs, or check that the "
            "columns are one function's partials, in the order of the inputs."
        )
    among = f", on the {precise.runs} most precise runs" if precise.runs < scores.runs else ""
    return (
        f"The model predicts no better than the mean: its {scores.name} error is "
        f"{precise.normalised_rmse:.2f} times the values' standard deviation{among}. Add runs or "
        "gradients, drop inputs that do not matter, or look for a missing one."
    )


def _swings_between_runs(model: SingleProcess, left_out: Scores) -> str | None:
    """A stationary kernel can only explain one very steep run by bending hard everywhere.

    It then shortens the lengthscale of an input in which that run stands apart, and inflates σ².
    """
    data = precise_only(model.data)
    spread = _nanstd(data.y)
    variances = left_out.prediction.variance - data.known_table[:, 0]  # The model's own part.
    error_bar = float(variances[~data.y.isnan()].mean().sqrt() / spread)
    slopes = (data.table[:, 1:] * data.spans[1:]).square().nansum(1).sqrt()
    steepest = float(slopes.max() / slopes[slopes > 0].median())
    has_steep_run = steepest > _STEEP
    if error_bar > 1:
        sign = f"its error bar on a left-out run is typically {error_bar:.1f}"
    else:
        overshoot = float(_overshoot(model) / spread) if has_steep_run else 0.0
        if not overshoot > _MAX_OVERSHOOT:
            return None
        sign = f"between the runs it overshoots all their values by typically {overshoot:.1f}"
    cause = ""
    if has_steep_run:
        run = run_name(model.run_names, int(slopes.argmax()))
        cause = f" It has bent to {run}, which is {steepest:.0f} times as steep as most runs."
    return (
        f"The model may predict no better than the mean: {sign} times the values' standard "
        f"deviation.{cause} Add runs where the output changes fastest, or model its logarithm."
    )


def _overshoot(model: SingleProcess) -> Tensor:
    """How far the mean leaves the values' range, at points spread and correlated as the runs."""
    x = model.data.x
    values = model.data.y[~model.data.y.isnan()]
    weights = np.random.default_rng(0).normal(size=(_OVERSHOOT_PROBES, len(x))) / len(x) ** 0.5
    probes = x.mean(0) + x.new_tensor(weights) @ (x - x.mean(0))[shuffled(x)]
    mean = model.posterior(probes.clamp(x.amin(0), x.amax(0)), noise=False).mean
    return (mean - mean.clamp(values.min(), values.max())).square().mean().sqrt()


# Noise.


def _signal_taken_for_noise(model: SingleProcess) -> str | None:
    data = precise_only(model.data)
    variances = model.noise_variance
    noise = variances[0].sqrt()
    share = float(noise / _spread(data))
    spread_about_trend = _nanstd(detrended(model.likelihood)[:, 0]).maximum(rounding_level(data))
    share_about_trend = float(noise / spread_about_trend)
    if max(share, share_about_trend) < _NEGLIGIBLE_NOISE:
        return None
    slopes = (data.table * data.spans)[:, 1:]
    slope_noise = ((variances + data.known_table) * data.spans.square())[:, 1:][~slopes.isnan()]
    share_of_slopes = float((slope_noise.mean() / slopes.square().nanmean()).sqrt())
    about = ""
    if _residual_correlation(model) > _PATTERN_SIGMAS:
        if share_about_trend > share:  # A steep trend must not hide a jump.
            share = share_about_trend
            about = " about the trend"
        sign = "neighbouring runs are off in the same direction, as across a jump"
    elif share > _LARGE_NOISE and share_of_slopes < share / _CLEANER_GRADIENTS:
        sign = "the gradients show none, as if the values jumped"
    elif share > _OVERWHELMING_NOISE:
        sign = "that leaves little signal"
    else:
        return None
    suspects = " and ".join(block.name for block in data.other_blocks)
    advice = f" First check the signs and units of the {suspects}." if suspects else ""
    return (
        f"The estimated noise is large, {noise:.3g} or {share:.0%} of the values' "
        f"standard deviation{about}, and {sign}. Intervals without the noise may miss the true "
        "values. If the runs are exact, fit each regime on its own; if not, give their error bars."
        f"{advice}"
    )


def _derivatives_taken_for_noise(data: Observations, posterior: ExactPosterior) -> str | None:
    """Slopes or Hessians that contradict the other observations end up as their own noise."""
    noise = (posterior.process.noise_on(data) - data.known_noise) * posterior.sigma2
    for block, columns in zip(data.other_blocks, data.block_columns[2:]):
        weights = (
            data.row_scales.square() * (columns.start <= data.kinds) * (data.kinds < columns.stop)
        )
        size = (weights * data.targets.square()).sum()
        share = float(((weights * noise).sum() / size).sqrt())
        if size > 0 and share > _LARGE_NOISE:
            return (
                f"The {block.name} do not agree with the other observations: their estimated noise "
                f"is {share:.0%} of their size. Unless they are that noisy, check their signs, "
                "their units and the order of the inputs."
            )
    return None


def _residual_correlation(model: SingleProcess) -> float:
    """The correlation of each run's residual with its nearest neighbour's, in standard errors."""
    data = model.data.subset((~model.data.y.isnan()).nonzero()[:, 0])
    residuals = as_array(data.y - model.posterior(data.x, noise=False).mean)
    x = as_array(data.x / data.spans[1:])
    first, second = scipy.spatial.KDTree(x).query(x, k=2)[1].T
    nearest = np.where(
        first == np.arange(len(x)), second, first
    )  # A repeat may come before itself.
    correlation = (residuals * residuals[nearest]).mean() / (residuals**2).mean()
    return float(correlation * min(len(x), _MAX_PATTERN_RUNS) ** 0.5)


# Error bars.


def _narrow_intervals(scores: Scores) -> str | None:
    coverage = scores.coverage
    if not coverage < _MIN_COVERAGE:
        return None
    p_value = scipy.special.bdtr(round(coverage * scores.runs), scores.runs, _FAIR_COVERAGE)
    if not p_value < _SIGNIFICANCE:
        return None
    return (
        f"The error bars are too narrow: the {scores.name} coverage of the 95% intervals is "
        f"{coverage:.2f}. Do not rely on them. Add runs, or try another trend or a rougher kernel."
    )


def _narrow_between_clusters(data: Observations, posterior: ExactPosterior) -> str | None:
    """Within tight clusters leave-one-out tests nothing, so each cluster is left out in turn."""
    labels = _cluster_labels(as_array(data.x / data.spans[1:]))
    clusters = np.flatnonzero(np.bincount(labels) >= _MIN_CLUSTER_RUNS)
    if not 2 <= len(clusters) <= _MAX_CLUSTERS:
        return None
    row_labels = torch.as_tensor(labels, device=data.x.device)[data.points]
    weights, trend_part = posterior.factor.solved()
    precision = inverse(posterior.factor.root).addmm_(trend_part, trend_part.mT, alpha=-1)
    z_scores = []
    for cluster in clusters.tolist():
        rows = (row_labels == cluster).nonzero()[:, 0]
        root, failed = torch.linalg.cholesky_ex(precision[rows[:, None], rows])
        if failed:
            return None
        covariance = torch.cholesky_inverse(root)
        errors = (covariance @ weights[rows])[:, 0]
        standardised = errors / (covariance.diagonal() * posterior.sigma2).sqrt()
        z_scores.append(standardised[data.kinds[rows] == 0])
    coverage = float((torch.cat(z_scores).abs() < 2).double().mean())
    if coverage >= _MIN_CLUSTER_COVERAGE:
        return None
    return (
        f"The runs lie in {len(clusters)} tight clusters, and with one left out, the 95% intervals "
        f"cover {coverage:.2f} of its runs. Do not rely on the error bars between the clusters; "
        "add runs there."
    )


def _cluster_labels(x: np.ndarray) -> np.ndarray:
    """Each point's cluster, from 1, by single linkage in the inputs that have many levels."""
    levels = 1 + np.count_nonzero(np.diff(np.sort(x, axis=0), axis=0), axis=0)
    varied = levels > _MIN_DISTINCT_SHARE * len(x)
    one_cluster = np.ones(len(x), dtype=int)
    if not varied.any():
        return one_cluster
    merges = scipy.cluster.hierarchy.linkage(scipy.spatial.distance.pdist(x[:, varied]), "single")
    distances = merges[merges[:, 2] > 0, 2]  # In rising order, and without repeated points.
    if len(distances) + 1 < MIN_RUNS:
        return one_cluster
    spacing = np.interp(_SPACING_QUANTILE, np.linspace(0, 1, len(distances)), distances)
    gap = max(_GAP_IN_SPACINGS * spacing, _MIN_GAP)
    if distances[-1] <= gap:
        return one_cluster
    return scipy.cluster.hierarchy.fcluster(merges, gap, "distance")
