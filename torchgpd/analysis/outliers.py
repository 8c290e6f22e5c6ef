"""Single runs that contradict the rest.

A fit bends to such a run, with noise or a short lengthscale, so leave-one-out only points at
suspects. A model of their neighbours, which has never seen them, then judges them. A run in a steep
corner surprises it too, but in value and gradient alike; a faulty run is mostly right in one.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgpd.analysis.predictor import Predictor, name_runs
from torchgpd.analysis.yardsticks import detrended, rounding
from torchgpd.gp import Observations, Prediction

# A suspect's standardised miss is this many times the median one.
_SUSPECT = 4.5
# The judge sees about this many observations, and at least this many runs.
_JUDGE_ROWS, _JUDGE_RUNS, _FEWEST = 300, 12, 8


@dataclass(frozen=True)
class _Misses:
    """``(n, 2)`` for the value and the gradient: in the values' units, and in standard errors."""

    size: Tensor
    sigmas: Tensor

    @classmethod
    def of(
        cls, found: Prediction, data: Observations, weights: Tensor, noise: Tensor | None = None
    ) -> "_Misses":
        """For each entry of the table, ``weights`` scales its size and ``noise`` adds variance."""
        noise = torch.zeros_like(data.table) if noise is None else noise
        value = data.y - found.mean
        unseen = torch.full_like(value, torch.nan)
        size = [value.abs() * weights[..., 0], unseen]
        sigmas = [value.abs() / (found.variance + noise[:, 0]).sqrt(), unseen]
        if found.gradient is not None and found.gradient_variance is not None:
            slopes = data.table[:, 1:] - found.gradient
            size[1] = _rms(slopes * weights[..., 1:])
            sigmas[1] = _rms(slopes / (found.gradient_variance + noise[:, 1:]).sqrt())
        return cls(torch.stack(size, 1), torch.stack(sigmas, 1))


def _rms(rows: Tensor) -> Tensor:
    return rows.square().nanmean(1).sqrt()


def odd_runs(model: Predictor, left_out: Prediction) -> tuple[str | None, str | None]:
    """Warnings that name the runs that stand apart alone, and those that do so with a neighbour."""
    data = model.data
    suspects = _suspects(model, left_out)
    if not len(suspects) or len(data.x) - len(suspects) < _FEWEST:
        return None, None
    try:
        judge, suspects = _judge(model, suspects)
        worst = _worst_misses(judge, data.spans)
    except ValueError:  # The neighbours alone do not settle the trend.
        return None, None
    accused = data.subset(suspects)
    noise = accused.known_table + judge.noise_variance  # Their own error bars, not the neighbours'.
    found = judge.predict(accused.x, gradient=bool(data.dims))
    misses = _Misses.of(found, accused, data.spans, noise)
    amid_noise = found.variance < 0.85 * (found.variance + noise[:, 0])
    amid_noise &= misses.sigmas[:, 1].isnan()  # Where there is a gradient, that tells more.

    times_worst = misses.size / worst
    odd = (misses.sigmas > 6) & (times_worst > 2.5)
    right_in_the_other = misses.sigmas.flip(1) < 3
    absurd = (misses.sigmas > (300 if data.dims else 50)) & (times_worst > 12)
    guilty = odd & (right_in_the_other | absurd | amid_noise[:, None])
    # In a steep corner the slope goes astray before the value does.
    guilty[:, 1] &= (misses.sigmas[:, 1] > 40) | (times_worst[:, 1] > 25)
    offsets = torch.where(guilty[:, 0], accused.y - found.mean, torch.nan)
    backed = _backed_up(data, suspects, offsets)
    alone: list[str] = []
    together: list[str] = []
    for i in guilty.any(1).nonzero()[:, 0].tolist():
        if guilty[i, 0]:
            sign = f"value {accused.y[i]:.4g}, where they give {found.mean[i]:.4g}"
        else:
            sign = f"gradient off by {misses.sigmas[i, 1]:.3g} standard errors"
        name = name_runs(model.run_names, [int(suspects[i])])
        (together if backed[i] else alone).append(f"{name} ({sign})")
    subject = "One run contradicts" if len(alone) == 1 else f"{len(alone)} runs contradict"
    fault = (
        f"{subject} the rest: {', '.join(alone)}. That distorts the whole fit. The cause is a "
        "failed or mistyped run, to correct or mark as missing, or a feature narrower than the "
        "spacing of the runs: add runs near it."
    )
    feature = (
        f"Neighbouring runs agree with each other but not with the rest: {', '.join(together)}. "
        "Unless they share a fault, that is a feature narrower than the spacing of the runs: keep "
        "them, and add runs near it."
    )
    return fault if alone else None, feature if together else None


def _backed_up(data: Observations, suspects: Tensor, offsets: Tensor) -> Tensor:
    """Which of the suspects are next to another whose value is off by a like amount."""
    distances = _distances(data, suspects)
    distances[suspects, torch.arange(len(suspects), device=suspects.device)] = torch.inf
    adjacent = distances[suspects] <= 1.5 * distances.amin(0)
    ratios = offsets[:, None] / offsets
    return ((adjacent | adjacent.mT) & (ratios > 1 / 4) & (ratios < 4)).any(1)


def _worst_misses(judge: Predictor, spans: Tensor) -> Tensor:
    """``(2,)``: the judge's largest misses of its own runs, had all the smallest error bar."""
    data, left_out = judge.data, judge.leave_one_out()
    known = data.known_table
    extra = known - known.masked_fill(data.table.isnan(), torch.inf).amin(0)
    shares = torch.zeros_like(known)
    shares[:, 0] = extra[:, 0] / left_out.variance
    if left_out.gradient_variance is not None:
        shares[:, 1:] = extra[:, 1:] / left_out.gradient_variance
    weights = spans * (1 - shares).clamp_min(0).sqrt()
    return _Misses.of(left_out, data, weights).size.nan_to_num().amax(0)


def _judge(model: Predictor, suspects: Tensor) -> tuple[Predictor, Tensor]:
    """A model of the suspects' neighbours, and the suspects with any that they were hiding."""
    neighbours = _neighbours(model.data, suspects)
    judge = model.refitted(model.data.subset(neighbours), starts=1)
    hidden = neighbours[_suspects(judge, judge.leave_one_out())]
    if not len(hidden) or len(neighbours) - len(hidden) < _FEWEST:
        return judge, suspects
    suspects = torch.cat([suspects, hidden]).sort().values
    return model.refitted(model.data.subset(_neighbours(model.data, suspects)), starts=1), suspects


def _suspects(model: Predictor, left_out: Prediction) -> Tensor:
    """The runs whose misses are both unlikely and large enough to matter."""
    data, table = model.data, detrended(model.likelihood)
    misses = _Misses.of(left_out, data, data.spans)
    spread = (table[:, 0] - table[:, 0].nanmedian()).abs().nanmedian()
    slope = _rms(table[:, 1:] * data.spans[1:]).nanmedian()
    matters = misses.size > torch.stack([spread / 2, 2 * slope]).maximum(rounding(data))
    surprise = (misses.sigmas / misses.sigmas.nanmedian(0).values).nan_to_num() * matters
    surprise, runs = surprise.amax(1).topk(min(len(data.x), max(3, min(10, len(data.x) // 10))))
    return runs[surprise > _SUSPECT].sort().values


def _distances(data: Observations, suspects: Tensor) -> Tensor:
    x = (data.x - data.x.mean(0)) / data.spans[1:]
    return (x[:, None] - x[suspects]).norm(dim=-1)


def _neighbours(data: Observations, suspects: Tensor) -> Tensor:
    x, distances = data.x, _distances(data, suspects)
    ranks = distances.argsort(0).argsort(0).amin(1)  # So that each suspect has its share.
    ranks[suspects] = len(x)
    count = max(_JUDGE_RUNS, _JUDGE_ROWS * len(x) // len(data))
    return ranks.argsort(stable=True)[: min(count, len(x) - len(suspects))]
