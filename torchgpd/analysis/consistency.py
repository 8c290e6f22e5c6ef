"""Whether the gradients agree with the values, and an exact model with both.

Between neighbouring runs the trapezoid rule gives ``Δy ≈ Σ c ḡ Δx`` with every ``c = 1``. A
regression finds each input's ``c``; a wrong sign or unit moves it far from 1.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchgpd.analysis.predictor import name_runs
from torchgpd.gp import ExactPosterior, Observations, Problem
from torchgpd.gp.blind_directions import unseen_share

_MOST_POINTS, _NEIGHBOURS = 2000, 3
_TOLERATED, _SIGMAS = (0.5, 2.0), 4.0


def suspect_gradients(data: Observations, names: Sequence[str] | None = None) -> str | None:
    """A description of the partials that contradict the values, if there are any."""
    names = names or [f"input {j}" for j in range(data.x.shape[1])]
    usable = (data.observed[:, 0] & data.observed[:, 1:].any(1)).nonzero()[:, 0]
    usable = usable[:: max(1, -(-len(usable) // _MOST_POINTS))]
    if len(usable) < 5:
        return None
    x, table, spans = (t.to("cpu", torch.float64) for t in (data.x, data.table, data.spans))
    x, y, slopes = x[usable], table[usable, 0], table[usable, 1:]
    first, second, distance = _neighbours((x - x.mean(0)) / spans[1:])
    if len(first) < 4:
        return None
    # The rule's error grows with the distance, and noise does not shrink with it.
    weight = 1 / (distance.square() + distance.median().square())
    step, change = (x[second] - x[first]) * weight[:, None], (y[second] - y[first]) * weight
    mean = (slopes[first] + slopes[second]) / 2
    missing, mean = mean.isnan(), mean.nan_to_num()

    # A missing partial is taken for an unknown constant, which is projected out of everything.
    unknown = _span(step * missing / spans[1:])
    terms, change = (v - unknown @ (unknown.mT @ v) for v in (mean * step, change))
    spare = len(usable) - 1 - unknown.shape[1]
    if spare >= 7 and (swap := _swap(mean, step, change - terms.sum(1), unknown)):
        return f"The partials in {names[swap[0]]} and {names[swap[1]]} seem to be swapped."

    # Where neighbours' slopes are unrelated, the runs are too sparse for the rule in that input;
    # unless the other inputs show that it holds, and this one brings most of the misfit.
    a, b = (slopes[end].masked_fill(missing, 0) for end in (first, second))
    coherent = 2 * (a * b).sum(0) > 0.4 * (a.square() + b.square()).sum(0)
    misfit = change - terms.sum(1)
    without = _trimmed_mean(misfit[:, None] + terms)
    to_blame = without < 0.5 * min(_trimmed_mean(misfit), _trimmed_mean(change))
    factors, errors = _regress(terms, change, spare)
    wrong = (factors - factors.clamp(*_TOLERATED)).abs() > _SIGMAS * errors
    residual = change - terms @ factors
    wrong &= _trimmed_mean(residual[:, None] + (factors - 1) * terms) > 1.5 * _trimmed_mean(
        residual
    )
    wrong &= coherent | (to_blame & (coherent.sum() > 1))
    found = [f"{names[j]} by {factors[j]:.3g}" for j in wrong.nonzero()[:, 0].tolist()]
    if not found:
        return None
    return (
        f"The gradients contradict the values, which suggest multiplying the partial in "
        f"{', '.join(found)}. Check signs (a force is minus a gradient), units and column order."
    )


def _neighbours(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    distances = torch.cdist(x, x, compute_mode="donot_use_mm_for_euclid_dist")
    distances[distances < 1e-9] = torch.inf
    nearest = distances.topk(min(_NEIGHBOURS, x.shape[1] + 1), largest=False).indices
    near = torch.zeros_like(distances, dtype=torch.bool).scatter_(1, nearest, True)
    first, second = ((near | near.mT) & distances.isfinite()).triu().nonzero().mT
    return first, second, distances[first, second]


def _trimmed_mean(errors: Tensor) -> Tensor:
    """The mean size without the largest fifth, as the rule fails across a sharp feature."""
    return errors.abs().sort(0).values[: 4 * len(errors) // 5].mean(0)


def _span(columns: Tensor) -> Tensor:
    left, singular, _ = torch.linalg.svd(columns, full_matrices=False)
    return left[:, singular > 1e-10 * singular.max()]


def _swap(mean: Tensor, step: Tensor, misfit: Tensor, unknown: Tensor) -> tuple[int, int] | None:
    """Two columns whose exchange removes most of the misfit, and more than rescaling one would."""

    def left(gains: Tensor) -> Tensor:
        return _trimmed_mean(misfit[:, None] - gains + unknown @ (unknown.mT @ gains))

    terms = mean * step
    factors = (misfit @ terms / terms.square().sum(0)).nan_to_num()
    best, pair = min(0.3 * _trimmed_mean(misfit), 0.5 * left(factors * terms).min()), None
    for j in range(mean.shape[1] - 1):
        gains = (mean[:, j + 1 :] - mean[:, j, None]) * (step[:, j, None] - step[:, j + 1 :])
        least, k = left(gains).min(0)
        if least < best:
            best, pair = least, (j, j + 1 + int(k))
    return pair


def _regress(terms: Tensor, change: Tensor, points: int) -> tuple[Tensor, Tensor]:
    """Coefficients and their standard errors, given how many independent ``points`` there are."""
    norms = terms.norm(dim=0)
    spare = points - int(norms.count_nonzero())
    if spare < 3:
        return torch.ones_like(norms), torch.ones_like(norms)
    norms = torch.where(norms > 0, norms, 1)
    scaled = terms / norms
    ridge = 1e-10 * torch.eye(len(norms), dtype=norms.dtype, device=norms.device)
    precision = torch.linalg.inv(scaled.mT @ scaled + ridge)
    influence = precision @ scaled.mT
    coefficients = influence @ change
    squares = (change - scaled @ coefficients).square()
    variance = (influence.square() @ squares).maximum(precision.diagonal() * squares.mean())
    # The pairs share points, and few spare points leave the errors themselves uncertain.
    inflation = len(terms) / spare * (1 + 8 / spare) ** 2
    return coefficients / norms, (variance * inflation).sqrt() / norms


def failure_to_interpolate(
    problem: Problem, posterior: ExactPosterior, names: Sequence[str] | None
) -> str | None:
    """Whether the nugget, which is meant to be negligible, is standing in for noise."""
    if problem.levels.has("noise_ratio"):
        return None
    data, factor = problem.data, posterior.factor
    misses = (problem.criterion.nugget * factor.diagonal * factor.solved()[0].squeeze(-1)).abs()
    exact = posterior.process.noise_on(data) == 0
    worst, row = (misses * exact * data.spans[data.kinds]).max(0)
    if worst <= 1e-2 * problem.spread.sqrt():
        return None
    return (
        f"The model cannot interpolate: it misses {name_runs(names, [int(data.points[row])])} by "
        f"{float(misses[row]):.2g}. Points that close disagree, or the kernel does not suit "
        'the data; use noise="estimate".'
    )


def unseen_gradients(data: Observations) -> str | None:
    """Whether much of the gradients lies in directions to which the kernel is blind."""
    if data.axes is None:
        return None
    share = unseen_share(data, data.axes)
    if not share > 0.25:
        return None
    return (
        f"{share:.0%} of the gradients' squared size lies in directions that the feature map "
        "cannot see, and is ignored. Unless that is noise, the map lacks a feature."
    )
