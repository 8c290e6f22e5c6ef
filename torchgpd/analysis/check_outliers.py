"""Single runs that contradict the rest.

A fit bends to such a run, with noise or a short lengthscale, so leave-one-out only gives
candidates. A local model of their neighbours, which has never seen them, then tests them. A run in
a steep corner surprises it too, but in value and gradient alike; a faulty run is mostly right in
one of them.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgpd.analysis.check_common import (
    SingleProcess,
    detrended,
    median_deviation,
    rounding_level,
    run_name,
)
from torchgpd.gp import Observations, Prediction

# Candidates. The check is for a few outliers: a tenth of the runs, within these limits.
_MIN_CANDIDATES = 3
_MAX_CANDIDATES = 10
_CANDIDATE_Z_RATIO = 4.5  # To the median z-score, as a bent fit's error bars are all off.
_LARGE_VALUE_ERROR = 0.5  # In median deviations of the values; a smaller one does little harm.
_LARGE_GRADIENT_ERROR = 2  # Likewise, in median slopes.

# The local model.
_LOCAL_ROWS = 300  # About this many observations keep its fit cheap,
_LOCAL_RUNS = 12  # but it takes this many runs if there are any,
_MIN_LOCAL_RUNS = 8  # and is not trusted with fewer than these.

# An error passes both limits of a pair: a z-score, and a ratio to the local model's worst error.
_OUTLIER_Z = 6
_OUTLIER_RATIO = 2.5
_GROSS_Z = 50  # No steep corner explains a gross error.
_GROSS_Z_WITH_GRADIENTS = 300
_GROSS_RATIO = 12
# In a steep corner the slope goes astray before the value does, so it must also pass one of these.
_GRADIENT_Z = 40
_GRADIENT_RATIO = 25
_ORDINARY_Z = 3  # Below this, a value or a gradient is right.
_MAX_MODEL_SHARE = 0.85  # Of a predictive variance. Below it, the noise counts for something.

# Two outliers support each other if they are
_ADJACENT = 1.5  # within this many nearest-neighbour distances,
_LIKE_ERRORS = 4  # and their errors agree within this factor.

_VALUE = 0
_GRADIENT = 1


@dataclass(frozen=True)
class _Errors:
    """``(n, 2)``, for the value and the gradient: in the values' units, and in standard errors."""

    size: Tensor
    z: Tensor

    @classmethod
    def of(
        cls, predicted: Prediction, data: Observations, weights: Tensor, noise: Tensor | None = None
    ) -> "_Errors":
        """For each entry of the table, ``weights`` scales its size and ``noise`` adds variance."""
        noise = torch.zeros_like(data.table) if noise is None else noise
        value_error = (data.y - predicted.mean).abs()
        value_size = value_error * weights[..., 0]
        value_z = value_error / (predicted.variance + noise[:, 0]).sqrt()
        gradient_size = gradient_z = torch.full_like(value_error, torch.nan)
        if predicted.gradient is not None and predicted.gradient_variance is not None:
            errors = data.table[:, 1:] - predicted.gradient
            gradient_size = _rms(errors * weights[..., 1:])
            gradient_z = _rms(errors / (predicted.gradient_variance + noise[:, 1:]).sqrt())
        size = torch.stack([value_size, gradient_size], 1)
        return cls(size, torch.stack([value_z, gradient_z], 1))


def _rms(rows: Tensor) -> Tensor:
    return rows.square().nanmean(1).sqrt()


def outlier_warnings(model: SingleProcess, left_out: Prediction) -> tuple[str | None, str | None]:
    """Of the runs that stand apart alone, and of those that do so with a neighbour."""
    data = model.data
    rows = _candidates(model, left_out)
    if not len(rows) or len(data.x) - len(rows) < _MIN_LOCAL_RUNS:
        return None, None
    try:
        local, rows = _local_model(model, rows)
        worst = _worst_errors(local, data.spans)
    except ValueError:  # The neighbours alone do not settle the trend.
        return None, None
    if local.likelihood.anchor is not None:  # Nor, without a value, its constant.
        return None, None
    candidates = data.subset(rows)
    noise = candidates.known_table + local.noise_variance  # Their own error bars.
    predicted = local.posterior(candidates.x, gradient=bool(data.dims), noise=False)
    errors = _Errors.of(predicted, candidates, data.spans, noise)
    is_noisy = predicted.variance < _MAX_MODEL_SHARE * (predicted.variance + noise[:, 0])
    is_outlier = _is_outlier(errors.z, errors.size / worst, is_noisy, bool(data.dims))

    offsets = torch.where(is_outlier[:, _VALUE], candidates.y - predicted.mean, torch.nan)
    is_supported = _has_like_neighbour(data, rows, offsets)
    lone: list[str] = []
    adjacent: list[str] = []
    for i in is_outlier.any(1).nonzero()[:, 0].tolist():
        if is_outlier[i, _VALUE]:
            sign = f"value {candidates.y[i]:.4g}, where they give {predicted.mean[i]:.4g}"
        else:
            sign = f"gradient off by {errors.z[i, _GRADIENT]:.3g} standard errors"
        group = adjacent if is_supported[i] else lone
        group.append(f"{run_name(model.run_names, int(rows[i]))} ({sign})")
    subject = "One run contradicts" if len(lone) == 1 else f"{len(lone)} runs contradict"
    of_lone = (
        f"{subject} the rest: {', '.join(lone)}. That distorts the whole fit. The cause is a "
        "failed or mistyped run, to correct or mark as missing, or a feature narrower than the "
        "spacing of the runs: add runs near it."
    )
    of_adjacent = (
        f"Neighbouring runs agree with each other but not with the rest: {', '.join(adjacent)}. "
        "Unless they share a fault, that is a feature narrower than the spacing of the runs: keep "
        "them, and add runs near it."
    )
    return of_lone if lone else None, of_adjacent if adjacent else None


def _is_outlier(z: Tensor, ratio: Tensor, is_noisy: Tensor, has_gradients: bool) -> Tensor:
    """``(n, 2)``: the large errors that a steep corner does not explain."""
    is_large = (z > _OUTLIER_Z) & (ratio > _OUTLIER_RATIO)
    other_is_right = z.flip(1) < _ORDINARY_Z
    gross_z = _GROSS_Z_WITH_GRADIENTS if has_gradients else _GROSS_Z
    is_gross = (z > gross_z) & (ratio > _GROSS_RATIO)
    is_noisy = is_noisy & z[:, _GRADIENT].isnan()  # Where there is a gradient, that tells more.
    found = is_large & (other_is_right | is_gross | is_noisy[:, None])
    found[:, _GRADIENT] &= (z[:, _GRADIENT] > _GRADIENT_Z) | (ratio[:, _GRADIENT] > _GRADIENT_RATIO)
    return found


def _has_like_neighbour(data: Observations, rows: Tensor, offsets: Tensor) -> Tensor:
    """Which of these runs are next to another whose value is off by a like amount."""
    distances = _distances_to(data, rows)
    distances[rows, torch.arange(len(rows), device=rows.device)] = torch.inf
    adjacent = distances[rows] <= _ADJACENT * distances.amin(0)
    ratios = offsets[:, None] / offsets
    alike = (ratios > 1 / _LIKE_ERRORS) & (ratios < _LIKE_ERRORS)
    return ((adjacent | adjacent.mT) & alike).any(1)


def _worst_errors(model: SingleProcess, spans: Tensor) -> Tensor:
    """``(2,)``: the largest leave-one-out errors, as if every run had the smallest error bar."""
    data = model.data
    left_out = model.leave_one_out()
    known = data.known_table
    excess = known - known.masked_fill(data.table.isnan(), torch.inf).amin(0)
    shares = torch.zeros_like(known)
    shares[:, 0] = excess[:, 0] / left_out.variance
    if left_out.gradient_variance is not None:
        shares[:, 1:] = excess[:, 1:] / left_out.gradient_variance
    weights = spans * (1 - shares).clamp_min(0).sqrt()
    return _Errors.of(left_out, data, weights).size.nan_to_num().amax(0)


def _local_model(model: SingleProcess, rows: Tensor) -> tuple[SingleProcess, Tensor]:
    """A model of the candidates' neighbours, and the candidates with any that they masked."""
    neighbours = _neighbours(model.data, rows)
    local = model.refitted(model.data.subset(neighbours), starts=1)
    masked = neighbours[_candidates(local, local.leave_one_out())]
    if not len(masked) or len(neighbours) - len(masked) < _MIN_LOCAL_RUNS:
        return local, rows
    rows = torch.cat([rows, masked]).sort().values
    neighbours = _neighbours(model.data, rows)
    return model.refitted(model.data.subset(neighbours), starts=1), rows


def _candidates(model: SingleProcess, left_out: Prediction) -> Tensor:
    """The runs whose errors are both unlikely and large enough to matter."""
    data = model.data
    table = detrended(model.likelihood)
    errors = _Errors.of(left_out, data, data.spans)
    value_limit = _LARGE_VALUE_ERROR * median_deviation(table[:, 0])
    gradient_limit = _LARGE_GRADIENT_ERROR * _rms(table[:, 1:] * data.spans[1:]).nanmedian()
    limits = torch.stack([value_limit, gradient_limit]).maximum(rounding_level(data))
    z_ratios = (errors.z / errors.z.nanmedian(0).values).nan_to_num() * (errors.size > limits)
    count = max(_MIN_CANDIDATES, min(_MAX_CANDIDATES, len(data.x) // 10))
    largest, rows = z_ratios.amax(1).topk(min(len(data.x), count))
    return rows[largest > _CANDIDATE_Z_RATIO].sort().values


def _distances_to(data: Observations, rows: Tensor) -> Tensor:
    """``(n, len(rows))``, in inputs that are scaled to their ranges."""
    x = (data.x - data.x.mean(0)) / data.spans[1:]
    return (x[:, None] - x[rows]).norm(dim=-1)


def _neighbours(data: Observations, rows: Tensor) -> Tensor:
    n = len(data.x)
    ranks = _distances_to(data, rows).argsort(0).argsort(0).amin(1)  # So that each has its share.
    ranks[rows] = n
    count = max(_LOCAL_RUNS, _LOCAL_ROWS * n // len(data))
    return ranks.argsort(stable=True)[: min(count, n - len(rows))]
