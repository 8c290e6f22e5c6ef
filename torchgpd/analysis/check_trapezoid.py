"""Wrong partials among many runs, by a rule that is rough but cheap enough to use them all.

Between neighbouring runs the trapezoid rule gives ``Δy ≈ Σ c ḡ Δx`` with every ``c = 1``. A
regression finds each input's ``c``; a wrong sign or unit moves it far from 1. Below, a row is a
pair of neighbours: ``change`` is its ``Δy``, and ``terms`` has each input's ``ḡ Δx``.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchgpd.analysis.check_repairs import Fault, Reordering, Rescaling, Runs

_MAX_RUNS = 2000  # The distances between them all are held at once.
_MIN_RUNS = 5  # Fewer runs leave nothing to test,
_MIN_PAIRS = 4  # as do fewer pairs.
_NEIGHBOURS = 3  # The rule holds only between near runs.
_SAME_POINT = 1e-9  # In ranges. Repeated runs say nothing about a slope.
_SINGULAR = 1e-10  # The relative size that counts as zero in least squares.

_MIN_FREEDOM = 3  # Degrees of freedom that a standard error needs.
_FEW_FREEDOM = 8  # At this many, the standard errors are doubled, as they are uncertain too.
_TOLERATED_FACTORS = (0.5, 2.0)  # The rule is too rough to tell these from 1.
_WRONG_SIGMAS = 4.0  # Standard errors by which a wrong factor lies beyond those.
_MIN_GAIN = 1.5  # The misfit is this many times as large without the suggested factor.
_MIN_CORRELATION = 0.4  # Below this, neighbours' slopes are unrelated.
_MISFIT_WITHOUT_CULPRIT = 0.5  # Dropping an input that is to blame leaves at most this share.

_MIN_FREEDOM_FOR_SWAP = 7  # With fewer, one of the many swaps may fit by chance.
_MISFIT_AFTER_SWAP = 0.3  # A true swap leaves at most this share of the misfit,
_SWAP_VERSUS_RESCALING = 0.5  # and this share of what the best rescaling leaves.


def trapezoid_fault(runs: Runs) -> Fault | None:
    """The partials that contradict the values of neighbouring runs, if there are any."""
    rows = np.flatnonzero(~np.isnan(runs.y) & ~np.isnan(runs.dy).all(1))
    if len(rows) < _MIN_RUNS:
        return None
    x, y, dy, ranges = map(torch.from_numpy, runs.rows(rows[:: math.ceil(len(rows) / _MAX_RUNS)]))
    first, second, distance = _neighbouring_pairs((x - x.mean(0)) / ranges)
    if len(first) < _MIN_PAIRS:
        return None

    # The rule's error grows with the distance, and noise does not shrink with it.
    weight = 1 / (distance.square() + distance.median().square())
    step = (x[second] - x[first]) * weight[:, None]
    change = (y[second] - y[first]) * weight
    slope = (dy[first] + dy[second]) / 2
    missing = slope.isnan()
    slope = slope.nan_to_num()

    # A missing partial is taken for an unknown constant, which is projected out of everything.
    unknown = _orthonormal_basis(step * missing / ranges)
    terms = _projected_out(slope * step, unknown)
    change = _projected_out(change, unknown)
    freedom = len(x) - 1 - unknown.shape[1]
    if freedom >= _MIN_FREEDOM_FOR_SWAP:
        swapped = _swapped_inputs(slope, step, change - terms.sum(1), unknown)
        if swapped:
            return Reordering({swapped[0]: swapped[1], swapped[1]: swapped[0]})

    factors, wrong = _wrong_factors(terms, change, freedom)
    at_first = dy[first].masked_fill(missing, 0)
    at_second = dy[second].masked_fill(missing, 0)
    wrong &= _rule_applies(at_first, at_second, terms, change)
    found = {j: float(factors[j]) for j in wrong.nonzero()[:, 0].tolist()}
    return Rescaling(found) if found else None


def _neighbouring_pairs(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each pair's two runs, and their distance."""
    distances = torch.cdist(x, x, compute_mode="donot_use_mm_for_euclid_dist")
    distances[distances < _SAME_POINT] = torch.inf
    nearest = distances.topk(min(_NEIGHBOURS, x.shape[1] + 1), largest=False).indices
    near = torch.zeros_like(distances, dtype=torch.bool).scatter_(1, nearest, True)
    first, second = ((near | near.mT) & distances.isfinite()).triu().nonzero().mT
    return first, second, distances[first, second]


def _trimmed_mean(errors: Tensor) -> Tensor:
    """The mean size without the largest fifth, as the rule fails across a sharp feature."""
    return errors.abs().sort(0).values[: 4 * len(errors) // 5].mean(0)


def _orthonormal_basis(columns: Tensor) -> Tensor:
    left, singular, _ = torch.linalg.svd(columns, full_matrices=False)
    return left[:, singular > _SINGULAR * singular.max()]


def _projected_out(columns: Tensor, basis: Tensor) -> Tensor:
    return columns - basis @ (basis.mT @ columns)


def _swapped_inputs(
    slope: Tensor, step: Tensor, misfit: Tensor, unknown: Tensor
) -> tuple[int, int] | None:
    """Two columns whose exchange removes most of the misfit, and more than rescaling one would."""

    def misfit_after(corrections: Tensor) -> Tensor:
        return _trimmed_mean(misfit[:, None] - corrections + unknown @ (unknown.mT @ corrections))

    terms = slope * step
    factors = (misfit @ terms / terms.square().sum(0)).nan_to_num()
    after_rescaling = misfit_after(factors * terms).min()
    best = min(_MISFIT_AFTER_SWAP * _trimmed_mean(misfit), _SWAP_VERSUS_RESCALING * after_rescaling)
    pair = None
    for j in range(slope.shape[1] - 1):
        swaps = (slope[:, j + 1 :] - slope[:, j, None]) * (step[:, j, None] - step[:, j + 1 :])
        least, k = misfit_after(swaps).min(0)
        if least < best:
            best = least
            pair = (j, j + 1 + int(k))
    return pair


def _wrong_factors(terms: Tensor, change: Tensor, freedom: int) -> tuple[Tensor, Tensor]:
    """Each input's ``c``, and whether it is both clearly far from 1 and needed for the fit."""
    factors, standard_errors = _regress(terms, change, freedom)
    excess = (factors - factors.clamp(*_TOLERATED_FACTORS)).abs()
    residual = change - terms @ factors
    misfit_at_one = _trimmed_mean(residual[:, None] + (factors - 1) * terms)
    is_needed = misfit_at_one > _MIN_GAIN * _trimmed_mean(residual)
    return factors, (excess > _WRONG_SIGMAS * standard_errors) & is_needed


def _rule_applies(at_first: Tensor, at_second: Tensor, terms: Tensor, change: Tensor) -> Tensor:
    """Where neighbours' slopes are unrelated, the runs are too sparse for the rule in that input;
    unless the other inputs show that it holds, and this one brings most of the misfit."""
    squares = (at_first.square() + at_second.square()).sum(0)
    correlated = 2 * (at_first * at_second).sum(0) > _MIN_CORRELATION * squares
    misfit = change - terms.sum(1)
    baseline = min(_trimmed_mean(misfit), _trimmed_mean(change))
    to_blame = _trimmed_mean(misfit[:, None] + terms) < _MISFIT_WITHOUT_CULPRIT * baseline
    return correlated | (to_blame & (correlated.sum() > 1))


def _regress(terms: Tensor, change: Tensor, freedom: int) -> tuple[Tensor, Tensor]:
    """Coefficients and their robust standard errors, given the data's degrees of freedom."""
    norms = terms.norm(dim=0)
    freedom -= int(norms.count_nonzero())
    if freedom < _MIN_FREEDOM:
        return torch.ones_like(norms), torch.ones_like(norms)
    norms = torch.where(norms > 0, norms, 1)
    scaled = terms / norms
    ridge = _SINGULAR * torch.eye(len(norms), dtype=norms.dtype, device=norms.device)
    gram_inverse = torch.linalg.inv(scaled.mT @ scaled + ridge)
    influence = gram_inverse @ scaled.mT
    coefficients = influence @ change
    squares = (change - scaled @ coefficients).square()
    variance = (influence.square() @ squares).maximum(gram_inverse.diagonal() * squares.mean())
    inflation = len(terms) / freedom * (1 + _FEW_FREEDOM / freedom) ** 2  # The pairs share runs.
    return coefficients / norms, (variance * inflation).sqrt() / norms
