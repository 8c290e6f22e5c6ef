"""Local experts: a small Gaussian process around each run, with weights that fade to zero."""

from collections.abc import Callable
from dataclasses import astuple, dataclass, replace
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgpd.fitting import quick_search
from torchgpd.gp import InputPartials, Observations, Values, ValuesAndPartials, local_posterior
from torchgpd.gp.subsets import shuffled
from torchgpd.kernels import MaternKernel, tree
from torchgpd.kernels.bound import BoundKernel
from torchgpd.models.ensemble.geometry import local_metric
from torchgpd.models.ensemble.layout import ExpertLayout
from torchgpd.runtime import is_tracked, progress_bar, share_out

# Predicting.
_CACHED_EXPERTS = 32  # Each holds a Cholesky factor.
_PAIRS_AT_ONCE = 2**19  # Bounds the memory of the (points, runs) weights.
_EXPERTS_PER_TASK = 32  # What a rank takes on at a time, under torchrun.

# Tuning.
_TUNING_RUNS = 16  # Each costs one expert for each candidate.
_CLEAR_GAIN = 0.75  # So few runs can show only a large gain: an error must fall below this share.
_ALTERNATIVES = {"noise": (1e-2, 1.0), "lengthscale": (2.0,)}  # For noisy and for rough outputs.


@dataclass(frozen=True)
class ExpertSettings:
    """The hyperparameters that all experts share.

    Attributes:
        lengthscale: In mean distances between an expert's runs.
        noise: The noise variance, as a share of what the signal varies over one such distance.
    """

    lengthscale: float = 20.0
    noise: float = 0.0


@cache
def _unit_kernel(d: int, dtype: torch.dtype, device: torch.device) -> BoundKernel:
    with torch.inference_mode(False), torch.device("cpu"):
        kernel = MaternKernel(nu=2.5).to(device, dtype).requires_grad_(False)
        kernel.lengthscale = 1.0
        return tree.bind(kernel, torch.zeros(1, d, dtype=dtype, device=device))


class Expert:
    """An isotropic process in the runs' own ``metric``, on the residuals from their mean plane.

    ``table`` holds values and partials, with NaN; ``slopes`` has the latter filled in.
    """

    def __init__(
        self,
        x: Tensor,
        table: Tensor,
        slopes: Tensor,
        settings: ExpertSettings,
        layout: ExpertLayout,
    ) -> None:
        lengthscale = settings.lengthscale
        self.centre = x.mean(0)
        offsets = x - self.centre
        metric = local_metric(x, slopes, layout.metric_floor)
        distance = torch.pdist(offsets @ metric.mT).mean().nan_to_num()
        self.metric = metric / (lengthscale * torch.where(distance > 0, distance, 1))
        points = offsets @ self.metric.mT

        has_partials = not table[:, 1:].isnan().all()
        self.slope = slopes.mean(0) if has_partials else torch.zeros_like(self.centre)
        values = table[:, 0] - offsets @ self.slope
        self.level = values.nanmean().nan_to_num()
        rows, partials = self._rows(points, table[:, 1:] - self.slope, has_partials)
        targets = torch.column_stack([values - self.level, partials]).flatten()

        # Beyond a plane, neighbours differ by lengthscale⁻² in value and lengthscale⁻¹ in slope.
        self.value_noise = settings.noise * lengthscale**-4
        kernel = _unit_kernel(x.shape[1], x.dtype, x.device)
        noise = torch.zeros_like(targets)
        if settings.noise:
            ratios = pad(torch.full_like(partials, lengthscale**2), (1, 0), value=1.0)
            noise = self.value_noise * ratios.flatten() * rows.variances(kernel)

        observed = ~targets.isnan()
        count = int(observed.sum())
        self.posterior = local_posterior(
            kernel,
            rows,
            targets,
            noise,
            observed if count < len(targets) else None,
            nugget=layout.nugget,
            estimate="ml",
        )

    def _rows(
        self, points: Tensor, partials: Tensor, has_partials: bool
    ) -> tuple[ValuesAndPartials, Tensor]:
        """What was observed at the points, and the partials as those rows read them."""
        if not has_partials:
            return Values(points), partials[:, :0]
        every_input = tuple(range(points.shape[1]))
        if partials.isnan().any():
            return InputPartials(points, every_input, metric=self.metric), partials
        # Whole gradients can be mapped to the metric's axes, which spares mapping the matrix.
        mapped = torch.linalg.solve_triangular(self.metric, partials, upper=True, left=False)
        return ValuesAndPartials(points, every_input), mapped

    def moments(self, x: Tensor, gradient: bool, noise: bool = True) -> tuple[Tensor, Tensor]:
        """``(m, 1)`` or ``(m, 1 + d)`` means and variances."""
        offsets = x - self.centre
        dims = tuple(range(x.shape[1])) if gradient else ()
        rows = InputPartials(offsets @ self.metric.mT, dims, metric=self.metric)
        plane = (self.level + offsets @ self.slope).unsqueeze(-1)
        if gradient:
            plane = torch.column_stack([plane, self.slope.expand_as(x)])
        mean, variance = self.posterior.marginals(rows)
        variance = variance.view_as(plane)
        if noise and self.value_noise:
            value_noise = (self.value_noise * self.posterior.sigma2).view(1)
            variance = variance + pad(value_noise, (0, len(dims)))
        return plane + mean.view_as(plane), variance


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
        self._cache: dict[tuple[int, ...], Expert] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_cache": {}}

    def _neighbours(self, run: int) -> Tensor:
        distances = (self.points - self.points[run]).square().sum(1)
        return distances.topk(self.neighbour_count, largest=False).indices.sort().values

    @torch.inference_mode(False)  # It is cached, and a later prediction may need autograd.
    def _solve(self, rows: Tensor, settings: ExpertSettings) -> Expert:
        data = self.data
        return Expert(data.x[rows], data.table[rows], self.slopes[rows], settings, self.layout)

    def _expert(self, run: int) -> Expert:
        rows = self._neighbours(run)
        key = tuple(rows.tolist())
        expert = self._cache.pop(key, None) or self._solve(rows, self.settings)
        self._cache[key] = expert  # Last, as the most recently used.
        if len(self._cache) > _CACHED_EXPERTS:
            del self._cache[next(iter(self._cache))]
        return expert

    def tune(self) -> None:
        """Choose the settings, one at a time, by how well a few runs are predicted if left out."""
        with_values = (~self.data.y.isnan()).nonzero()[:, 0]
        runs = with_values[shuffled(self.data.x[with_values])[:_TUNING_RUNS]].tolist()
        neighbourhoods = {run: self._neighbours(run) for run in runs}

        @cache
        def mean_error(settings: ExpertSettings) -> float:
            errors = [self._held_out_error(*each, settings) for each in neighbourhoods.items()]
            return float(torch.stack(errors).mean())

        for name, values in _ALTERNATIVES.items():
            current = self.settings  # It comes first, so that it wins a tie.
            choices = [current] + [replace(current, **{name: value}) for value in values]
            rows = [astuple(choice) for choice in choices]
            candidates = torch.tensor(rows, dtype=torch.float64, device="cpu")
            best = quick_search(_TuningObjective(mean_error, current), candidates)
            self.settings = ExpertSettings(*best.tau.tolist())

    def _held_out_error(self, run: int, neighbours: Tensor, settings: ExpertSettings) -> Tensor:
        expert = self._solve(neighbours[neighbours != run], settings)
        means, _ = expert.moments(self.data.x[run, None], gradient=bool(self.data.dims))
        width = means.shape[1]
        errors = means[0] - self.data.table[run, :width]
        # A partial counts by what it does to the value over the distance to a neighbour.
        steps = self.data.x[neighbours].std(0)[: width - 1]
        return (errors * pad(steps, (1, 0), value=1.0)).square().nansum().sqrt()

    def weights(self, x: Tensor) -> Tensor:
        """``(m, n)``, mostly zero, and twice differentiable in ``x``."""
        layout = self.layout
        z = (x - self.origin) @ self.metric.mT / self.spacing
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
        block_size = max(1, _PAIRS_AT_ONCE // len(self.points))
        blocks = x.split(block_size)
        pairs, weights = zip(*map(self._sparse_weights, blocks))
        points = torch.cat([i * block_size + part[:, 0] for i, part in enumerate(pairs)])
        runs = torch.cat([part[:, 1] for part in pairs])
        moments = self._moments_by_pair(x, points, runs, gradient, noise)
        moments_by_block = moments.split([len(part) for part in pairs])
        means, variances = zip(*map(self._mix, blocks, pairs, weights, moments_by_block))
        return torch.cat(means), torch.cat(variances)

    def _sparse_weights(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The ``(point, run)`` pairs that have any weight, and those weights."""
        weights = self.weights(x)
        pairs = weights.detach().nonzero()
        return pairs, weights[pairs.unbind(1)]

    def _moments_by_pair(
        self, x: Tensor, points: Tensor, runs: Tensor, gradient: bool, noise: bool
    ) -> Tensor:
        """``(pairs, 2, width)``. Each expert is solved once, for all the points that ask it."""
        order = runs.argsort(stable=True)
        distinct, counts = runs[order].unique_consecutive(return_counts=True)
        points_by_run = list(zip(distinct.tolist(), points[order].split(counts.tolist())))
        bar = progress_bar("Predicting", None, total=len(points_by_run))

        def predict(start: int) -> Tensor:
            part = points_by_run[start : start + _EXPERTS_PER_TASK]
            each = [self._expert(run).moments(x[rows], gradient, noise) for run, rows in part]
            bar.update(len(part))
            return torch.cat([torch.stack(moments, 1) for moments in each])

        tasks = [partial(predict, i) for i in range(0, len(points_by_run), _EXPERTS_PER_TASK)]
        model = (self.data.x, self.data.table, self.slopes, self.metric, self.settings, self.layout)
        with bar:
            if is_tracked(x):  # A result from another rank would come without its graph.
                results = [task() for task in tasks]
            else:
                results = [part.to(x) for part in share_out(tasks, *model, x, gradient, noise)]
        return torch.cat(results)[order.argsort()]

    def _mix(
        self, x: Tensor, pairs: Tensor, weights: Tensor, moments: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The mean and variance of each point's mixture of experts."""
        points, runs = pairs.unbind(1)
        means, variances = moments.unbind(1)

        def average(by_pair: Tensor) -> Tensor:
            zeros = by_pair.new_zeros(len(x), by_pair.shape[1])
            return zeros.index_add(0, points, weights[:, None] * by_pair)

        mean = average(means)
        deviations = means - mean[points]
        variance = average(variances + deviations.square())
        if means.shape[1] > 1:  # The weights' own slopes are part of the mean's.
            pullback = torch.func.vjp(lambda x: self.weights(x)[points, runs], x)[1]
            (slopes,) = pullback(deviations[:, 0])
            mean = mean + pad(slopes, (1, 0))
        return mean, variance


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
    if distances.shape[1] > 1 and distances[:, 0].median() > 0:
        log_ratio = (distances[:, -1:] / distances[:, :-1]).log().mean(1).nanmedian()
        dimension = (1 / log_ratio).clamp(least, max(least, points.shape[1]))
        return float(distances[:, -1].median()), float(dimension)
    return 1.0, float(least)
