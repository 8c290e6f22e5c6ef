"""An expert around each run, blended by weights that fade smoothly to zero."""

from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgpd.gp import Observations
from torchgpd.gp.subsets import shuffled
from torchgpd.models.ensemble.expert import Expert, Settings
from torchgpd.runtime import is_tracked, progress_bar, share_out

_ROWS, _FEWEST, _MOST = 510, 20, 200  # An expert's observations, and the limits on its runs.
_KEPT_EXPERTS, _PAIRS_AT_ONCE = 32, 2**19
_EXPERTS_IN_A_TASK = 32
# With many runs, few points ask the same expert. A higher cut has each ask fewer.
_CUT, _CUT_WITH_MANY, _MANY_RUNS = 0.3, 0.7, 1000
_TUNING_RUNS, _CLEARLY = 16, 0.75
_CHOICES = {"noise": (1e-2, 1.0), "reach": (2.0,)}


@dataclass
class LocalExperts:
    """Nothing is solved until it is asked for, so memory is that of the runs.

    ``metric`` has the rows by which distance is measured, and ``slopes`` every run's gradient.
    """

    data: Observations
    slopes: Tensor
    metric: Tensor
    settings: Settings = field(default_factory=Settings)

    def __post_init__(self) -> None:
        x = self.data.x
        self.origin = x.mean(0)
        self.points = (x - self.origin) @ self.metric.mT
        per_run = max(1.0, float(self.data.observed.sum()) / len(x))
        self.size = min(len(x), max(_FEWEST, min(_MOST, round(_ROWS / per_run))))
        self._experts: dict[tuple[int, ...], Expert] = {}

        # The growth of the distances to the nearest runs tells how many dimensions they fill.
        centres = self.points.unique(dim=0)
        some = centres[:: max(1, len(centres) // 200)]
        near = torch.cdist(some, centres).topk(min(9, len(centres)), largest=False).values[:, 1:]
        self.spacing, self.sharpness = 1.0, 2.0
        if near.shape[1] > 1 and near[:, 0].median() > 0:
            growth = (near[:, -1:] / near[:, :-1]).log().mean(1).nanmedian()
            self.spacing = float(near[:, -1].median())
            self.sharpness = float((1 / growth).clamp(2, max(2, x.shape[1])))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_experts": {}}

    def tuned(self) -> "LocalExperts":
        """With the settings under which a few experts best predict runs left out of them."""
        scored = (~self.data.y.isnan()).nonzero()[:, 0]
        runs = scored[shuffled(self.data.x[scored])[:_TUNING_RUNS]].tolist()
        neighbourhoods = [self._neighbours(run) for run in runs]

        @cache
        def loss(settings: Settings) -> float:
            misses = []
            for run, rows in zip(runs, neighbourhoods):
                expert = self._solve(rows[rows != run], settings)
                mean = expert.moments(self.data.x[run, None], gradient=bool(self.data.dims))[0][0]
                miss = mean - self.data.table[run, : len(mean)]
                # A partial counts by what it does to the value over the distance to a neighbour.
                steps = self.data.x[rows].std(0)[: len(mean) - 1]
                misses.append((miss * pad(steps, (1, 0), value=1.0)).square().nansum().sqrt())
            return float(torch.stack(misses).mean())

        best = Settings()
        for name, values in _CHOICES.items():
            rival = min((replace(best, **{name: value}) for value in values), key=loss)
            # So few runs can show only a large gain.
            best = rival if loss(rival) < _CLEARLY * loss(best) else best
        self.settings = best
        return self

    def _neighbours(self, run: int) -> Tensor:
        distances = (self.points - self.points[run]).square().sum(1)
        return distances.topk(self.size, largest=False).indices.sort().values

    @torch.inference_mode(False)  # It is kept, and a later prediction may need autograd.
    def _solve(self, rows: Tensor, settings: Settings) -> Expert:
        return Expert(self.data.x[rows], self.data.table[rows], self.slopes[rows], settings)

    def expert(self, run: int) -> Expert:
        rows = self._neighbours(run)
        key = tuple(rows.tolist())
        found = self._experts.pop(key) if key in self._experts else self._solve(rows, self.settings)
        self._experts[key] = found  # Last, as the most recently used.
        if len(self._experts) > _KEPT_EXPERTS:
            del self._experts[next(iter(self._experts))]
        return found

    def weights(self, x: Tensor) -> Tensor:
        """``(m, n)``, mostly zero, and twice differentiable in ``x``."""
        z, runs = (x - self.origin) @ self.metric.mT / self.spacing, self.points / self.spacing
        squares = z.square().sum(1, keepdim=True) - 2 * z @ runs.mT + runs.square().sum(1)
        # A power of the distance suits any density of runs; far outside them, the rest takes over.
        shares = (-self.sharpness * (squares + 0.01).log() - squares / 8).softmax(1)
        # The greatest share is never below the mean share, so some expert is always left.
        cut = _CUT if len(runs) <= _MANY_RUNS else _CUT_WITH_MANY
        excess = (shares / shares.square().sum(1, keepdim=True) - cut).relu() ** 3
        return excess / excess.sum(1, keepdim=True)

    def mean(self, x: Tensor) -> Tensor:
        return self.moments(x, gradient=False)[0][:, 0]

    def moments(self, x: Tensor, gradient: bool, noise: bool = True) -> tuple[Tensor, Tensor]:
        """``(m, 1)`` or ``(m, 1 + d)`` means and variances."""
        blocks = x.split(max(1, _PAIRS_AT_ONCE // len(self.points)))
        pairs, weights = zip(*map(self._sparse_weights, blocks))
        starts = range(0, len(x), len(blocks[0]))
        points = torch.cat([start + part[:, 0] for start, part in zip(starts, pairs)])
        runs = torch.cat([part[:, 1] for part in pairs])
        answers = self._answers(x, points, runs, gradient, noise).split(
            [len(part) for part in pairs]
        )
        means, variances = zip(*map(self._blend, blocks, pairs, weights, answers))
        return torch.cat(means), torch.cat(variances)

    def _sparse_weights(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The ``(point, run)`` pairs that have any weight, and those weights."""
        weights = self.weights(x)
        pairs = weights.detach().nonzero()
        return pairs, weights[pairs.unbind(1)]

    def _answers(
        self, x: Tensor, points: Tensor, runs: Tensor, gradient: bool, noise: bool
    ) -> Tensor:
        """``(pairs, 2, width)``. Each expert is solved once, for all the points that ask it."""
        order = runs.argsort(stable=True)
        distinct, counts = runs[order].unique_consecutive(return_counts=True)
        questions = list(zip(distinct.tolist(), points[order].split(counts.tolist())))
        bar = progress_bar("Predicting", None, total=len(questions))

        def answer(start: int) -> Tensor:
            part = questions[start : start + _EXPERTS_IN_A_TASK]
            each = [self.expert(run).moments(x[asked], gradient, noise) for run, asked in part]
            bar.update(len(part))
            return torch.cat([torch.stack(moments, 1) for moments in each])

        tasks = [partial(answer, start) for start in range(0, len(questions), _EXPERTS_IN_A_TASK)]
        model = self.data.x, self.data.table, self.slopes, self.metric, self.settings
        # A result from another rank would come without its graph.
        found = (
            (task() for task in tasks)
            if is_tracked(x)
            else share_out(tasks, *model, x, gradient, noise)
        )
        with bar:
            return torch.cat([part.to(x) for part in found])[order.argsort()]

    def _blend(
        self, x: Tensor, pairs: Tensor, weights: Tensor, answers: Tensor
    ) -> tuple[Tensor, Tensor]:
        (points, runs), (means, variances) = pairs.unbind(1), answers.unbind(1)

        def average(each: Tensor) -> Tensor:
            return each.new_zeros(len(x), each.shape[1]).index_add(
                0, points, weights[:, None] * each
            )

        mean = average(means)
        gaps = means - mean[points]
        variance = average(variances + gaps.square())
        if means.shape[1] > 1:  # The weights' own slopes are part of the mean's.
            pullback = torch.func.vjp(lambda x: self.weights(x)[points, runs], x)[1]
            mean = mean + pad(pullback(gaps[:, 0])[0], (1, 0))
        return mean, variance
