"""Single runs that contradict the rest.

A fit bends to such a run, with noise or a short lengthscale, so leave-one-out only points at
suspects. A model of their neighbours, which has never seen them, then judges them. A run in a steep
corner surprises it too, but in value and gradient alike; a faulty run is mostly right in one.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgpd.analysis.predictor import Predictor, name_runs
from torchgpd.process import Observations
from torchgpd.solvers import Prediction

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
    def of(cls, prediction: Prediction, data: Observations, spans: Tensor) -> "_Misses":
        value = data.y - prediction.mean
        unseen = torch.full_like(value, torch.nan)
        size, sigmas = [value.abs(), unseen], [value.abs() / prediction.std, unseen]
        if prediction.gradient is not None and prediction.gradient_variance is not None:
            slopes = data.table[:, 1:] - prediction.gradient
            size[1] = _rms(slopes * spans[1:])
            sigmas[1] = (slopes.square() / prediction.gradient_variance).nanmean(1).sqrt()
        return cls(torch.stack(size, 1), torch.stack(sigmas, 1))


def _rms(rows: Tensor) -> Tensor:
    return rows.square().nanmean(1).sqrt()


def contradicting_runs(model: Predictor, left_out: Prediction) -> str | None:
    """A warning that names them, if there are any."""
    data = model.data
    suspects = _suspects(data, left_out)
    if not len(suspects) or len(data.x) - len(suspects) < _FEWEST:
        return None
    try:
        judge, suspects = _judge(model, suspects)
        usual = _Misses.of(judge.leave_one_out(), judge.data, data.spans)
    except ValueError:  # The neighbours alone do not settle the trend.
        return None
    accused = data.subset(suspects)
    found = judge.predict(accused.x, gradient=bool(data.dims), noise=True)
    misses = _Misses.of(found, accused, data.spans)
    amid_noise = judge.predict(accused.x).variance < 0.85 * found.variance
    amid_noise &= misses.sigmas[:, 1].isnan()  # Where there is a gradient, that tells more.

    times_worst = misses.size / usual.size.nan_to_num().amax(0)
    odd = (misses.sigmas > 6) & (times_worst > 2.5)
    right_in_the_other = misses.sigmas.flip(1) < 3
    absurd = (misses.sigmas > (300 if data.dims else 50)) & (times_worst > 12)
    guilty = odd & (right_in_the_other | absurd | amid_noise[:, None])
    # In a steep corner the slope goes astray before the value does.
    guilty[:, 1] &= (misses.sigmas[:, 1] > 40) | (times_worst[:, 1] > 25)
    faults = []
    for i in guilty.any(1).nonzero()[:, 0].tolist():
        name = name_runs(model.run_names, [int(suspects[i])])
        if guilty[i, 0]:
            faults.append(f"{name} (value {accused.y[i]:.4g}, where they give {found.mean[i]:.4g})")
        else:
            faults.append(f"{name} (gradient off by {misses.sigmas[i, 1]:.3g} standard errors)")
    if not faults:
        return None
    subject = "One run contradicts" if len(faults) == 1 else f"{len(faults)} runs contradict"
    return (
        f"{subject} the rest: {', '.join(faults)}. That distorts the whole fit. Check for a failed "
        "or mistyped run, and correct it or mark its entries as missing."
    )


def _judge(model: Predictor, suspects: Tensor) -> tuple[Predictor, Tensor]:
    """A model of the suspects' neighbours, and the suspects with any that they were hiding."""
    neighbours = _neighbours(model.data, suspects)
    judge = model.refitted(model.data.subset(neighbours), starts=1)
    hidden = neighbours[_suspects(judge.data, judge.leave_one_out())]
    if not len(hidden) or len(neighbours) - len(hidden) < _FEWEST:
        return judge, suspects
    suspects = torch.cat([suspects, hidden]).sort().values
    return model.refitted(model.data.subset(_neighbours(model.data, suspects)), starts=1), suspects


def _suspects(data: Observations, left_out: Prediction) -> Tensor:
    """The runs whose misses are both unlikely and large enough to matter."""
    misses = _Misses.of(left_out, data, data.spans)
    spread = (data.y - data.y.nanmedian()).abs().nanmedian()
    slope = _rms(data.table[:, 1:] * data.spans[1:]).nanmedian()
    matters = misses.size > torch.stack([spread / 2, 2 * slope])
    surprise = (misses.sigmas / misses.sigmas.nanmedian(0).values).nan_to_num() * matters
    surprise, runs = surprise.amax(1).topk(min(len(data.x), max(3, min(10, len(data.x) // 10))))
    return runs[surprise > _SUSPECT].sort().values


def _neighbours(data: Observations, suspects: Tensor) -> Tensor:
    x = (data.x - data.x.mean(0)) / data.spans[1:]
    distances = (x[:, None] - x[suspects]).norm(dim=-1)
    ranks = distances.argsort(0).argsort(0).amin(1)  # So that each suspect has its share.
    ranks[suspects] = len(x)
    count = max(_JUDGE_RUNS, _JUDGE_ROWS * len(x) // len(data))
    return ranks.argsort(stable=True)[: min(count, len(x) - len(suspects))]
