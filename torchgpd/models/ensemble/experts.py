"""Local experts: a small Gaussian process around each run, with weights that fade to zero."""

from collections.abc import Callable
from dataclasses import astuple, dataclass, replace
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgpd.fitting import quick_search
from torchgpd.gp import Observations, suits_arrays
from torchgpd.gp.subsets import shuffled
from torchgpd.models.ensemble.expert_batch import ExpertSettings, unit_kernel
from torchgpd.models.ensemble.expert_pool import ExpertPool, Neighbourhood, SolvedBatches
from torchgpd.models.ensemble.layout import ExpertLayout
from torchgpd.runtime import row_tiles

_PAIRS_AT_ONCE = 2**19  # Bounds the memory of the (points, runs) weights.

# Tuning.
_TUNING_RUNS = 16  # Each costs one expert for each candidate.
_CLEAR_GAIN = 0.75  # So few runs can show only a large gain: an error must fall below this share.
_ALTERNATIVES = {"noise": (1e-2, 1.0), "lengthscale": (2.0,)}  # For noisy and for rough outputs.

# From the points, and the neighbourhood and the point of each pair, to a tensor for each pair.
Ask = Callable[[Tensor, list[Neighbourhood], list[int]], Tensor]


class LocalExperts:
    """An expert on each run's neighbours. None is solved until it is asked, which saves memory.

    Attributes:
        slopes: ``(n, d)``, every run's gradient, without gaps.
        metric: ``(d, d)`` rows, by which the distance to a run is measured.
        layout: By default, the one that suits ``data``.
    """

    def __init__(
        self,
        data: Observations,
        slopes: Tensor,
        metric: Tensor,
        settings: ExpertSettings | None = None,
        layout: ExpertLayout | None = None,
    ) -> None:
        self.data = data
        self.slopes = slopes
        self.metric = metric
        self.settings = settings or ExpertSettings()
        self.layout = layout or ExpertLayout.of(data)
        self.origin = data.x.mean(0)
        self.points = (data.x - self.origin) @ metric.mT
        self.spacing, self.dimension = _spacing_and_dimension(self.points, self.layout)
        self.neighbour_count = min(self.layout.neighbours, len(data.x))
        self._observed = data.observed.numpy()  # Now, as torch.func would refuse it later.
        self._known_neighbourhoods: dict[int, Neighbourhood] = {}
        self._kept_pool: ExpertPool | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept_pool": None}

    def _pool(self, settings: ExpertSettings) -> ExpertPool:
        pool = self._kept_pool
        if pool is None or pool.settings != settings:
            pool = ExpertPool(self.data, self._observed, self.slopes, settings, self.layout)
            self._kept_pool = pool
        return pool

    def _neighbourhoods(self, runs: list[int]) -> list[Neighbourhood]:
        if self.neighbour_count == len(self.points):
            return [tuple(range(self.neighbour_count))] * len(runs)
        known = self._known_neighbourhoods
        if new := [run for run in set(runs) if run not in known]:
            centres = self.points[new].unsqueeze(1)
            nearest = []
            for tile in row_tiles(len(new), self.points.numel(), centres.device):
                distances = (self.points - centres[tile]).square().sum(-1)
                nearest.append(distances.topk(self.neighbour_count, largest=False).indices)
            known.update(zip(new, map(tuple, torch.cat(nearest).sort().values.tolist())))
        return [known[run] for run in runs]

    def tune(self) -> None:
        """Choose the settings, one at a time, by how well a few runs are predicted if left out."""
        with_values = (~self.data.y.isnan()).nonzero()[:, 0]
        runs = with_values[shuffled(self.data.x[with_values])[:_TUNING_RUNS]].tolist()
        mean_error = cache(partial(self._held_out_error, runs))
        for name, values in _ALTERNATIVES.items():
            current = self.settings  # It comes first, so that it wins a tie.
            choices = [current] + [replace(current, **{name: value}) for value in values]
            rows = [astuple(choice) for choice in choices]
            candidates = torch.tensor(rows, dtype=torch.float64, device="cpu")
            best = quick_search(_TuningObjective(mean_error, current), candidates)
            self.settings = ExpertSettings(*best.tau.tolist())
        self._kept_pool = None  # Its experts each lack a run.

    def _held_out_error(self, runs: list[int], settings: ExpertSettings) -> float:
        """The mean error of these runs, each as predicted by its neighbours alone."""
        data = self.data
        neighbourhoods = self._neighbourhoods(runs)
        others = [
            tuple(other for other in neighbours if other != run)
            for run, neighbours in zip(runs, neighbourhoods)
        ]
        pool = self._pool(settings)
        means = pool.moments(data.x, others, runs, gradient=bool(data.dims), noise=False)[:, 0]
        width = means.shape[1]
        errors = means - data.table[runs, :width]
        # A partial counts by what it does to the value over the distance to a neighbour.
        steps = data.x[torch.tensor(neighbourhoods, device="cpu")].std(1)[:, : width - 1]
        return float((errors * pad(steps, (1, 0), value=1.0)).square().nansum(1).sqrt().mean())

    def weights(self, x: Tensor) -> Tensor:
        """``(m, n)``, mostly zero, and twice differentiable in ``x``."""
        layout = self.layout
        z = self._in_spacings(x)
        runs = self.points / self.spacing
        squares = z.square().sum(1, keepdim=True) - 2 * z @ runs.mT + runs.square().sum(1)
        # A power of the distance suits any density of runs; far outside them, the Gaussian rules.
        log_power = -self.dimension * (squares + layout.softening).log()
        shares = torch.softmax(log_power - squares / (2 * layout.decay_length**2), 1)
        # The greatest share is never below this weighted mean, so some expert is always left.
        mean_share = shares.square().sum(1, keepdim=True)
        excess = (shares / mean_share - layout.cutoff).relu() ** layout.sharpness
        return excess / excess.sum(1, keepdim=True)

    def moments(self, x: Tensor, gradient: bool, noise: bool = True) -> tuple[Tensor, Tensor]:
        """``(m, 1)`` or ``(m, 1 + d)`` means and variances."""
        ask = partial(self._pool(self.settings).moments, gradient=gradient, noise=noise)
        mean, variance = self._mixed(x, ask)
        return mean, variance

    def means(self, x: Tensor, gradient: bool) -> Tensor:
        """The means alone, which on a CPU cost far less."""
        if not suits_arrays(x):
            return self.moments(x, gradient)[0]
        return self._mixed(x, partial(self._pool(self.settings).means, gradient=gradient))[0]

    def solve_all(self) -> tuple[list[Neighbourhood], SolvedBatches]:
        """Each run's neighbourhood, and the experts on those."""
        neighbourhoods = self._neighbourhoods(list(range(len(self.points))))
        return neighbourhoods, self._pool(self.settings).solve(neighbourhoods)

    def correlation(self, x1: Tensor, x2: Tensor) -> Tensor:
        """Of the errors at two batches of points.

        No expert sees two distant points, so it is a stand-in that fades over the runs' spacing.
        """
        kernel = unit_kernel(x1.shape[-1], x1.dtype, x1.device)
        return kernel.matrix(self._in_spacings(x1), self._in_spacings(x2))

    def _in_spacings(self, x: Tensor) -> Tensor:
        return (x - self.origin) @ self.metric.mT / self.spacing

    def _mixed(self, x: Tensor, ask: Ask) -> list[Tensor]:
        """The mixture's means, and its variances if ``ask`` gives the experts'."""
        block_size = max(1, _PAIRS_AT_ONCE // len(self.points))
        blocks = x.split(block_size)
        pairs, weights = zip(*map(self._sparse_weights, blocks))
        points = torch.cat([i * block_size + part[:, 0] for i, part in enumerate(pairs)])
        runs = torch.cat([part[:, 1] for part in pairs])
        point_list, run_list = torch.stack([points, runs]).tolist()
        moments = ask(x, self._neighbourhoods(run_list), point_list)
        moments_by_block = moments.split([len(part) for part in pairs])
        by_block = map(self._mix, blocks, pairs, weights, moments_by_block)
        return [torch.cat(parts) for parts in zip(*by_block)]

    def _sparse_weights(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The ``(point, run)`` pairs that have any weight, and those weights."""
        weights = self.weights(x)
        pairs = weights.detach().nonzero()
        return pairs, weights[pairs.unbind(1)]

    def _mix(self, x: Tensor, pairs: Tensor, weights: Tensor, moments: Tensor) -> list[Tensor]:
        """Each point's mean, and its variance if each pair has one."""
        points, runs = pairs.unbind(1)
        means, *variances = moments.unbind(1)

        def average(by_pair: Tensor) -> Tensor:
            zeros = by_pair.new_zeros(len(x), by_pair.shape[1])
            return zeros.index_add(0, points, weights[:, None] * by_pair)

        mean = average(means)
        deviations = means - mean[points]
        variance = [average(each + deviations.square()) for each in variances]
        if means.shape[1] > 1:  # The weights' own slopes are part of the mean's.
            pullback = torch.func.vjp(lambda x: self.weights(x)[points, runs], x)[1]
            (slopes,) = pullback(deviations[:, 0])
            mean = mean + pad(slopes, (1, 0))
        return [mean, *variance]


@dataclass(frozen=True)
class _TuningObjective:
    """Minus the held-out error, with a penalty for leaving the ``current`` settings."""

    error: Callable[[ExpertSettings], float]
    current: ExpertSettings

    def values(self, candidates: Tensor) -> Tensor:
        """``(count,)``, from ``(count, 2)`` lengthscales and noises."""
        values = []
        for row in candidates.tolist():
            settings = ExpertSettings(*row)
            error = self.error(settings)
            if settings == self.current:
                error *= _CLEAR_GAIN  # The same as penalising every other candidate.
            values.append(-error)
        return candidates.new_tensor(values)


def _spacing_and_dimension(points: Tensor, layout: ExpertLayout) -> tuple[float, float]:
    """How far apart the points lie, and how many dimensions they fill.

    The latter is read from how fast the distances to a point's nearest neighbours grow.
    """
    least = layout.min_dimension
    distinct = points.unique(dim=0)
    sample = distinct[:: max(1, len(distinct) // layout.spacing_sample)]
    count = min(1 + layout.spacing_neighbours, len(distinct))  # The nearest is the point itself.
    distances = torch.cdist(sample, distinct).topk(count, largest=False).values[:, 1:]
    if distances.shape[1] < 2:
        return 1.0, float(least)
    log_ratio = (distances[:, -1:] / distances[:, :-1]).log().mean(1).nanmedian()
    filled = (1 / log_ratio).clamp(least, max(least, points.shape[1]))
    medians = [distances[:, 0].median(), distances[:, -1].median()]
    nearest, spacing, dimension = torch.stack([*medians, filled]).tolist()
    return (spacing, dimension) if nearest > 0 else (1.0, float(least))
