"""One output's members, weighed by a cross-validation that learns their geometry anew each fold."""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchgpd.analysis import Scores
from torchgpd.analysis.scores import assign_folds
from torchgpd.data.repeats import first_copies
from torchgpd.gp import Contents, Observations, Prediction
from torchgpd.models.ensemble.blend import Blend
from torchgpd.models.ensemble.member import (
    MAX_GLOBAL_OBSERVATIONS,
    Member,
    TrainingSet,
    stored_runs,
)
from torchgpd.models.ensemble.members import MEMBERS, suitable
from torchgpd.models.ensemble.sparse_member import (
    MIN_NOISE_SHARE,
    SparseProcess,
    has_whole_gradients,
)
from torchgpd.runtime import share_out
from torchgpd.storage.file import prefixed, tensors_under

_RUNS_PER_FOLD = 400  # Large data get more folds, as each held-out run asks experts of its own.
_ENOUGH_HELD_OUT = 200  # On large data, no more folds are fitted once this many runs are held out.
_HELD_OUT_IF_NOISY = 2000  # In place of both: noise hides the members' differences in fewer.
_MIN_NOISY_RUNS = 64  # Fewer cannot tell noise from a lack of runs.
_SPARSE = "sparse"
_FINAL_STARTS = 4  # Of the search for the hyperparameters that are kept.
_FOLD_STARTS = 1  # A fold's members serve only to weigh those, so a quicker search will do.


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


@dataclass
class Ensemble:
    """The model of one output. ``members`` holds those that were tried and have any weight."""

    data: Observations
    held_out: HeldOutPredictions
    blend: Blend
    members: dict[str, Member]

    @classmethod
    def fit(
        cls, data: Observations, names: Collection[str] | None, folds: int, bar: tqdm
    ) -> "Ensemble":
        """Of the named members, or with None of those that suit the runs.

        ``bar`` counts the members that are fitted; its total grows as they become known.
        """
        data = _without_repeats(data)
        whole = TrainingSet(data, _FINAL_STARTS)
        held_out = _race(whole, names, folds, bar)
        table = data.table[held_out.rows, : held_out.means.shape[-1]]
        is_favoured = _leaves_only_noise(whole, held_out.names)
        favourite = held_out.names.index(_SPARSE) if is_favoured else None
        blend = Blend.fit(held_out.means, held_out.variances, table, favourite)
        chosen = [name for name, weight in zip(held_out.names, blend.weights) if weight]
        bar.total += len(chosen)
        return cls(data, held_out, blend, _fit_members(whole, chosen, bar))

    @property
    def weights(self) -> dict[str, float]:
        """Of each member that was tried."""
        return dict(zip(self.held_out.names, self.blend.weights.tolist()))

    @property
    def first_format(self) -> int:
        """Of the model files that can hold it."""
        return max(member.first_format for member in self.members.values())

    @property
    def leaves_only_noise(self) -> bool:
        """Whether the held-out errors are, as far as the fit could tell, the runs' own noise."""
        sparse = self.members.get(_SPARSE)
        return isinstance(sparse, SparseProcess) and sparse.leaves_only_noise

    @property
    def is_slow(self) -> bool:
        """Whether predictions cost so much that reports should ask for fewer."""
        return any(member.is_slow for member in self.members.values())

    def moments(self, x: Tensor, gradient: bool, noise: bool) -> tuple[Tensor, Tensor]:
        """``(m, 1)`` or ``(m, 1 + d)`` means and variances."""
        if not len(x):
            empty = x.new_zeros(0, 1 + x.shape[1] if gradient else 1)
            return empty, empty
        means, variances = _stacked_moments(self.members.values(), x, gradient, noise)
        return self.blend.moments(means, variances)

    def means(self, x: Tensor, gradient: bool) -> Tensor:
        """The means alone, which may cost far less."""
        if not len(x):
            return self.moments(x, gradient, noise=False)[0]
        return self.blend.means([member.means(x, gradient) for member in self.members.values()])

    def validation(self) -> Scores:
        """The blend's scores on the held-out runs. Its weights were taken from them."""
        held_out = self.held_out
        used = self.blend.used
        mean, variance = self.blend.moments(held_out.means[used], held_out.variances[used])
        mixture = self.blend.mixture(mean, variance)
        prediction = Prediction.of(mixture, self.data.x.shape[1], bool(self.data.dims))
        return Scores("cross-validated", self.data.subset(held_out.rows), prediction)

    def contents(self) -> Contents:
        """Its part of the model file, without the points, which the outputs mostly share."""
        held_out = {name: getattr(self.held_out, name) for name in ("rows", "means", "variances")}
        tensors = {"table": self.data.table}
        blend = self.blend.contents()
        tensors |= prefixed("blend", blend.tensors)
        tensors |= prefixed("trial", held_out)
        members = {}
        for name, member in self.members.items():
            contents = member.contents()
            members[name] = contents.description
            tensors |= prefixed(name, contents.tensors)
        description = {"tried": self.held_out.names, "members": members, "blend": blend.description}
        return Contents(description, tensors)

    @classmethod
    def restore(cls, contents: Contents, x: Tensor) -> "Ensemble":
        """The reverse of :meth:`contents`, given the points."""
        description, tensors = contents
        if unknown := [name for name in description["members"] if name not in MEMBERS]:
            raise ValueError(f"The file holds the member {unknown[0]!r}, which this release lacks.")
        data = stored_runs(x, tensors["table"])
        held_out = HeldOutPredictions(description["tried"], **tensors_under("trial", tensors))
        members = {
            name: MEMBERS[name].restore(Contents(stored, tensors_under(name, tensors)), data)
            for name, stored in description["members"].items()
        }
        blend = Blend(**(description["blend"] | tensors_under("blend", tensors)))
        return cls(data, held_out, blend, members)


def _without_repeats(data: Observations) -> Observations:
    """A run that is listed twice would pass for proof that there is no noise."""
    originals = sorted(set(first_copies(data.x, data.table).tolist()))
    if len(originals) == len(data.x):
        return data
    return data.subset(torch.tensor(originals, device=data.x.device))


def _race(
    whole: TrainingSet, names: Collection[str] | None, folds: int, bar: tqdm
) -> HeldOutPredictions:
    """The held-out predictions of the members that are named, or that prove worth trying."""
    data = whole.data
    tried = suitable(data, names)
    is_noisy = whole.is_large and _leaves_only_noise(whole, tried)
    if is_noisy and names is None:
        tried = [_SPARSE]  # The others would see fewer runs, or look for detail that is not there.
    masks = _held_out_masks(data, folds, is_noisy)
    held_out = _cross_validate(whole, tried, masks, bar)
    if names is None and _SPARSE not in tried and _may_be_noisy(data, held_out):
        return held_out.joined(_cross_validate(whole, [_SPARSE], masks, bar))
    return held_out


def _leaves_only_noise(whole: TrainingSet, tried: list[str]) -> bool:
    return _SPARSE in tried and whole.member(SparseProcess).leaves_only_noise


def _may_be_noisy(data: Observations, held_out: HeldOutPredictions) -> bool:
    """Whether every member leaves much unexplained, and the gradients could reduce the inputs."""
    if len(held_out.rows) < _MIN_NOISY_RUNS or not has_whole_gradients(data):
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
        members = _fit_members(fold, names, bar).values()
        return _stacked_moments(members, data.x[mask], gradient=bool(data.dims), noise=True)

    tasks = [partial(predict, mask) for mask in masks]
    by_fold = [part.to(data.x) for part in share_out(tasks, data.x, data.table, names, *masks)]
    rows, order = torch.cat([mask.nonzero()[:, 0] for mask in masks]).sort()
    means, variances = torch.cat(by_fold, 2)[:, :, order]
    return HeldOutPredictions(names, rows, means, variances)


def _held_out_masks(data: Observations, requested: int, is_noisy: bool) -> list[Tensor]:
    """For each fold that is to be fitted, a mask of the runs that it leaves out."""
    distinct_runs = len(data.x[~data.y.isnan()].unique(dim=0))
    if distinct_runs < 3:
        raise ValueError(
            f"A surrogate needs 3 distinct runs with a value; got {distinct_runs} sample(s)."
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


def _fit_members(training: TrainingSet, names: list[str], bar: tqdm) -> dict[str, Member]:
    members = {}
    for name in names:
        members[name] = training.member(MEMBERS[name])
        bar.update()
    return members


def _stacked_moments(members: Iterable[Member], x: Tensor, gradient: bool, noise: bool) -> Tensor:
    """``(2, members, m, width)``: means, then variances."""
    return torch.stack([torch.stack(member.moments(x, gradient, noise)) for member in members], 1)
