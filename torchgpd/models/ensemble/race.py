"""Trying members in folds, each of which learns their geometry anew."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchgpd.analysis.scores import assign_folds
from torchgpd.gp import Observations
from torchgpd.models.ensemble.member import (
    MAX_GLOBAL_OBSERVATIONS,
    Member,
    TrainingSet,
)
from torchgpd.models.ensemble.members import CORRECTED, kind_of
from torchgpd.models.ensemble.sparse_member import (
    MIN_NOISE_SHARE,
    SparseProcess,
    has_whole_gradients,
)
from torchgpd.runtime import share_out

_RUNS_PER_FOLD = 400  # Large data get more folds, as each held-out run asks experts of its own.
_ENOUGH_HELD_OUT = 200  # On large data, no more folds are fitted once this many runs are held out.
_HELD_OUT_IF_NOISY = 2000  # In place of both: noise hides the members' differences in fewer.
_MIN_NOISY_RUNS = 64  # Fewer cannot tell noise from a lack of runs.
SPARSE = "sparse"
_FOLD_STARTS = (
    1  # A fold's members serve only to weigh the final ones, so a quicker search will do.
)


@dataclass
class HeldOutPredictions:
    """The named members' ``(members, m, width)`` predictions of the ``(m,)`` runs ``rows``."""

    names: list[str]
    rows: Tensor
    means: Tensor
    variances: Tensor

    def joined(self, other: "HeldOutPredictions") -> "HeldOutPredictions":
        """With other members' predictions of the same runs."""
        means = torch.cat([self.means, other.means])
        variances = torch.cat([self.variances, other.variances])
        return HeldOutPredictions(self.names + other.names, self.rows, means, variances)


def race(
    whole: TrainingSet, tried: list[str], is_named: bool, folds: int, bar: tqdm
) -> HeldOutPredictions:
    """The held-out predictions of the members. Unless they are named, it may try others."""
    data = whole.data
    is_noisy = whole.is_large and leaves_only_noise(whole, tried)
    if is_noisy and not is_named:
        tried = [SPARSE]  # The others would see fewer runs, or look for detail that is not there.
    if whole.cheaper is not None:
        tried = [*tried, CORRECTED]
    masks = _held_out_masks(data, folds, is_noisy)
    held_out = _cross_validate(whole, tried, masks, bar)
    if not is_named and SPARSE not in tried and _may_be_noisy(data, held_out):
        return held_out.joined(_cross_validate(whole, [SPARSE], masks, bar))
    return held_out


def leaves_only_noise(whole: TrainingSet, tried: list[str]) -> bool:
    return SPARSE in tried and whole.member(SparseProcess).leaves_only_noise


def _may_be_noisy(data: Observations, held_out: HeldOutPredictions) -> bool:
    """Whether every member leaves much unexplained, and the gradients could reduce the inputs."""
    if (
        len(held_out.rows) < _MIN_NOISY_RUNS
        or not data.has_any_value
        or not has_whole_gradients(data)
        or SparseProcess.obstacle(data)
    ):
        return False
    values = data.y[held_out.rows]
    errors = (held_out.means[..., 0] - values).square().mean(1)
    return bool(errors.min() > MIN_NOISE_SHARE * values.var())


@torch.no_grad()
def _cross_validate(
    whole: TrainingSet, names: list[str], masks: list[Tensor], bar: tqdm
) -> HeldOutPredictions:
    data = whole.data
    bar.total += len(masks) * len(names)

    def predict(mask: Tensor) -> Tensor:
        fold = TrainingSet(data.subset(~mask), _FOLD_STARTS, whole)
        members = fit_members(fold, names, bar).values()
        moments = stacked_moments(members, data.x[mask], gradient=bool(data.dims), noise=True)
        moments[1] += data.known_table[mask, : moments.shape[-1]]
        return moments

    tasks = [partial(predict, mask) for mask in masks]
    by_fold = [part.to(data.x) for part in share_out(tasks, data.x, data.table, names, *masks)]
    rows, order = torch.cat([mask.nonzero()[:, 0] for mask in masks]).sort()
    means, variances = torch.cat(by_fold, 2)[:, :, order]
    return HeldOutPredictions(names, rows, means, variances)


def _held_out_masks(data: Observations, requested: int, is_noisy: bool) -> list[Tensor]:
    """For each fold that is to be fitted, a mask of the runs that it leaves out."""
    scored = data.observed[:, 0] if data.has_any_value else data.observed.any(1)
    distinct_runs = len(data.x[scored.to(data.x.device)].unique(dim=0))
    if distinct_runs < 3:
        result = "value" if data.has_any_value else "partial"
        raise ValueError(
            f"A surrogate needs 3 distinct runs with a {result}; got {distinct_runs} sample(s)."
        )
    runs_per_fold = _HELD_OUT_IF_NOISY if is_noisy else _RUNS_PER_FOLD
    enough = _HELD_OUT_IF_NOISY if is_noisy else _ENOUGH_HELD_OUT
    folds = max(requested, distinct_runs // runs_per_fold)
    if distinct_runs < 4 or distinct_runs < folds:
        folds = distinct_runs  # Leave one out, so that each fit keeps two runs.

    assigned = assign_folds(data, folds)
    fitted_folds = int(assigned.max()) + 1
    if len(data) > MAX_GLOBAL_OBSERVATIONS:
        fitted_folds = min(fitted_folds, math.ceil(enough * folds / distinct_runs))
    return [assigned == fold for fold in range(fitted_folds)]


def fit_members(training: TrainingSet, names: list[str], bar: tqdm) -> dict[str, Member]:
    members = {}
    for name in names:
        members[name] = training.member(kind_of(name))
        bar.update()
    return members


def stacked_moments(members: Iterable[Member], x: Tensor, gradient: bool, noise: bool) -> Tensor:
    """``(2, members, m, width)``: means, then variances."""
    return torch.stack([torch.stack(member.moments(x, gradient, noise)) for member in members], 1)
