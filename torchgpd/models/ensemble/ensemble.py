"""One output's members, weighed by folds in which their geometry is learnt again."""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchgpd.analysis import Scores
from torchgpd.analysis.cross_validation import assign_folds
from torchgpd.gp import Observations, Prediction
from torchgpd.models.ensemble.blend import Blend, distribution
from torchgpd.models.ensemble.members import MOST_ROWS, Member, Workshop, suitable
from torchgpd.runtime import share_out

# Large data have folds of about the first size, and stop once the second is held out.
_FOLD_RUNS, _ENOUGH_HELD = 400, 200
_STARTS, _FOLD_STARTS = 4, 1


@dataclass
class Trial:
    """Each member's ``(members, m, width)`` predictions of the held-out runs ``rows``."""

    names: list[str]
    rows: Tensor
    means: Tensor
    variances: Tensor

    @classmethod
    @torch.no_grad()
    def run(cls, whole: Workshop, names: list[str], folds: int, bar: tqdm) -> "Trial":
        data = whole.data
        held = _held_out(data, folds)
        bar.total += len(held) * len(names)
        # Error bars that were sized under one setting of the experts do not hold under another.
        settings = whole.local.settings if "local" in names else None

        def predict(rows: Tensor) -> Tensor:
            workshop = Workshop(data.subset(~rows), _FOLD_STARTS, settings)
            members = workshop.fit(names, bar.update).values()
            return _moments(members, data.x[rows], gradient=bool(data.dims), noise=True)

        tasks = [partial(predict, rows) for rows in held]
        found = [part.to(data.x) for part in share_out(tasks, data.x, data.table, names, folds)]
        rows, order = torch.cat([rows.nonzero()[:, 0] for rows in held]).sort()
        return cls(names, rows, *torch.cat(found, 2)[:, :, order])


def _held_out(data: Observations, folds: int) -> list[Tensor]:
    """For each fold that is to be fitted, a mask of the runs that it leaves out."""
    distinct = len(data.x[~data.y.isnan()].unique(dim=0))
    if distinct < 3:
        raise ValueError(
            f"A surrogate needs 3 distinct runs with a value; got {distinct} sample(s)."
        )
    folds = min(distinct, max(folds, 3 * (distinct < 4), distinct // _FOLD_RUNS))
    enough = math.ceil(_ENOUGH_HELD * folds / distinct) if len(data) > MOST_ROWS else folds
    assigned = assign_folds(data, folds)
    return [assigned == fold for fold in range(min(folds, enough))]


@dataclass
class Ensemble:
    """``members`` holds those of the trial's that have any weight."""

    data: Observations
    trial: Trial
    blend: Blend
    members: dict[str, Member]

    @classmethod
    def fit(cls, data: Observations, names: Collection[str], folds: int, bar: tqdm) -> "Ensemble":
        """``bar`` counts the members that are fitted; its total grows as they become known."""
        data = _without_repeats(data)
        whole = Workshop(data, _STARTS)
        trial = Trial.run(whole, suitable(data, names), folds, bar)
        table = data.table[trial.rows, : trial.means.shape[-1]]
        blend = Blend.of(trial.means, trial.variances, table)
        chosen = [name for name, weight in zip(trial.names, blend.weights) if weight]
        bar.total += len(chosen)
        return cls(data, trial, blend, whole.fit(chosen, bar.update))

    @property
    def weights(self) -> dict[str, float]:
        return dict(zip(self.trial.names, self.blend.weights.tolist()))

    @property
    def has_experts(self) -> bool:
        return any(name in self.members for name in ("local", "network"))

    def moments(self, x: Tensor, gradient: bool, noise: bool) -> tuple[Tensor, Tensor]:
        """``(m, 1)`` or ``(m, 1 + d)`` means and variances."""
        if not len(x):
            return (x.new_zeros(0, 1 + x.shape[1] * gradient),) * 2
        return self.blend.trimmed().moments(*_moments(self.members.values(), x, gradient, noise))

    def mean(self, x: Tensor) -> Tensor:
        means = torch.stack(
            [member.mean(x) if len(x) else x[:, 0] for member in self.members.values()]
        )
        return self.blend.trimmed().weights @ means

    def validation(self) -> Scores:
        """The blend's scores on the held-out runs. Its weights were taken from them."""
        trial, used = self.trial, self.blend.weights > 0
        moments = self.blend.trimmed().moments(trial.means[used], trial.variances[used])
        mixtures = [distribution(*moments)].__iter__
        prediction = Prediction(mixtures, self.data.x.shape[1], gradient=bool(self.data.dims))
        return Scores("cross-validated", self.data.subset(trial.rows), prediction)


def _without_repeats(data: Observations) -> Observations:
    """A run that is listed twice would pass for proof that there is no noise."""
    rows = torch.cat([data.x, data.table.nan_to_num(torch.inf)], 1)
    distinct, kind = rows.unique(dim=0, return_inverse=True)
    if len(distinct) == len(rows):
        return data
    places = torch.arange(len(rows), device=kind.device)
    first = kind.new_zeros(len(distinct)).scatter_reduce(
        0, kind, places, "amin", include_self=False
    )
    return data.subset(first.sort().values)


def _moments(members: Iterable[Member], x: Tensor, gradient: bool, noise: bool) -> Tensor:
    """``(2, members, m, width)``: means, then variances."""
    return torch.stack([torch.stack(member.moments(x, gradient, noise)) for member in members], 1)
