"""The member for many or noisy runs: a sparse process on the few directions that matter."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from torchgpd.gp import Contents, GaussianFunction, InputPartials, Observations, Sparse, shuffled
from torchgpd.gp.averaging import WeightedPosteriors
from torchgpd.models.ensemble.geometry import input_scales, leading_axes
from torchgpd.models.ensemble.member import MAX_GLOBAL_OBSERVATIONS, Member, TrainingSet, at_both
from torchgpd.models.ensemble.processes import fitted, process_on_axes
from torchgpd.models.kriging import Kriging
from torchgpd.runtime import as_array, row_tiles
from torchgpd.storage.file import prefixed, tensors_under

_QUICK = Sparse(inducing=64, fit_rows=3200)  # Enough to see whether what it misses is noise.
_THOROUGH = Sparse(fit_rows=25_000)
_MIN_WHOLE_GRADIENTS = 0.9  # Axes can be turned if this share of the runs' gradients have no gaps.
_NEIGHBOUR_RUNS = 10_000  # The residuals' pattern is read from this many runs,
_PATTERN_SIGMAS = 3  # and counts if it passes this many standard errors,
_FAINT_CORRELATION = 0.1  # and this correlation between neighbours.
_TILE_STRETCH = 24  # A tile of points reads the whole factor, so it outgrows the cache.
MIN_NOISE_SHARE = 0.1  # Of the values' variance. A smaller residual may be detail beyond its reach.


@dataclass(frozen=True)
class Reduction:
    """Coordinates ``x @ axes.mT``, in which a gradient is ``gradient @ gradient_map``.

    Without whole gradients they are the inputs themselves, and the map is None.
    """

    axes: Tensor
    gradient_map: Tensor | None

    @classmethod
    def of(cls, data: Observations) -> "Reduction":
        if not has_whole_gradients(data):
            return cls(torch.ones_like(data.x[0]).diag(), None)
        slopes = data.table[~data.table[:, 1:].isnan().any(1), 1:]
        values = data.y[~data.y.isnan()]
        # The values' mean is itself unsure by this much.
        negligible = values.var() / len(data.x) if len(values) > 1 else slopes.new_zeros(())
        return cls(*leading_axes(data.x, slopes, negligible))

    def runs(self, data: Observations) -> Observations:
        if self.gradient_map is None:
            return data
        table = torch.column_stack([data.y, data.table[:, 1:] @ self.gradient_map])
        return replace(data, x=data.x @ self.axes.mT, table=table)


def has_whole_gradients(data: Observations) -> bool:
    """Whether the gradients can be turned to other axes, with the loss of few that have gaps."""
    if data.dy_var is not None:
        return False
    observed = data.observed[:, 1:]
    whole = int(observed.all(1).sum())
    return whole > data.x.shape[1] and whole >= _MIN_WHOLE_GRADIENTS * int(observed.any(1).sum())


@dataclass
class SparseProcess(Member):
    """A sparse ``model`` on the coordinates of a ``reduction``.

    Attributes:
        noise: ``(1 + d,)``, the mean squared residuals of the values and of the partials.
        leaves_only_noise: Whether the fit saw much noise, and no sign of anything else unexplained.
    """

    model: Kriging
    reduction: Reduction
    noise: Tensor
    leaves_only_noise: bool = False

    description = "a sparse process on the directions that matter"
    first_format = 5
    takes_gradients_alone = True

    @classmethod
    def obstacle(cls, data: Observations) -> str | None:
        for block in data.blocks:
            if (
                block.known_noise is not None
                and (block.known_noise[~block.targets.isnan()] == 0).any()
            ):
                return "needs noise in every observation, but an error bar is 0"
        return None

    @classmethod
    def suits(cls, data: Observations) -> bool:
        return len(data) > MAX_GLOBAL_OBSERVATIONS

    @classmethod
    def fit(cls, training: TrainingSet) -> Self:
        data = training.data
        if training.whole is not None and training.is_large:
            # A few axes and hyperparameters from so many runs hold nothing of any one.
            whole = training.whole.member(cls)
            state = whole.model.likelihood.state_dict()
            return cls._rebuilt(data, whole.reduction, whole.noise, state)

        reduction = Reduction.of(data)
        if not data.has_any_value:  # Nothing tells whether a quick fit misses only noise.
            return cls._searched(data, reduction, _THOROUGH)
        member = cls._searched(data, reduction, _QUICK)
        if not member.misses_only_noise(data):
            return member
        member = cls._searched(data, reduction, _THOROUGH)
        has_enough_points = member.model.solved.shortfall is None
        member.leaves_only_noise = has_enough_points and member.misses_only_noise(data)
        return member

    def with_error_bars(self, data: Observations) -> Self:
        """On the same runs, which now have error bars on their values. It makes no new search."""
        old = self.model
        solver = Sparse(inducing=old.inducing_points)
        model = process_on_axes(self.reduction.runs(data), None, solver=solver)
        model.solved.start_from(old.likelihood.state_dict())
        model.likelihood.levels.process_variance = old.sigma2
        model.solved.alone = True
        return replace(self, model=model)

    @classmethod
    def _searched(cls, data: Observations, reduction: Reduction, solver: Sparse) -> Self:
        model = fitted(process_on_axes(reduction.runs(data), None, solver=solver), starts=1)
        member = cls(model, reduction, data.table.new_zeros(data.table.shape[1]))
        member.noise = member._residuals(data).square().nanmean(0).nan_to_num()
        return member

    @property
    def axes(self) -> Tensor:
        return self.reduction.axes

    @torch.no_grad()
    def _residuals(self, data: Observations) -> Tensor:
        return data.table - self.means(data.x, gradient=True)

    def misses_only_noise(self, data: Observations) -> bool:
        """Whether the residuals are large, and no more alike at neighbouring runs than at any."""
        values = data.y[~data.y.isnan()]
        if not self.noise[0] > MIN_NOISE_SHARE * values.var():
            return False
        sample = data.subset(shuffled(data.x)[:_NEIGHBOUR_RUNS])
        sample = sample.subset(~sample.y.isnan())
        residuals = as_array(self._residuals(sample)[:, 0])
        in_lengthscales = sample.x @ self.axes.mT / self.model.kernel.lengthscale.detach()
        views = in_lengthscales, sample.x / input_scales(sample.x)
        pattern = max(_neighbour_correlation(as_array(points), residuals) for points in views)
        return pattern < max(_FAINT_CORRELATION, _PATTERN_SIGMAS / math.sqrt(len(residuals)))

    def moments(self, x: Tensor, gradient: bool, noise: bool) -> tuple[Tensor, Tensor]:
        posterior = self._posteriors.only
        assert posterior is not None
        dims = tuple(range(len(self.axes))) if gradient else ()
        width = len(self.noise) if gradient else 1
        parts = []
        for tile in row_tiles(len(x), width * posterior.cost, x.device, stretch=_TILE_STRETCH):
            rows = InputPartials(x[tile] @ self.axes.mT, dims, metric=self.axes)
            parts.append(torch.stack(posterior.marginals(rows)).view(2, -1, width))
        mean, variance = torch.cat(parts, 1)
        if not noise:
            return mean, variance
        data = self.model.data
        of_value = self.noise[:1] * (data.y_var is None)
        of_partials = self.noise[1:width] * (data.dy_var is None)
        return mean, variance + torch.cat([of_value, of_partials])

    def means(self, x: Tensor, gradient: bool) -> Tensor:
        table = self._posteriors.means(x @ self.axes.mT, gradient)
        return torch.cat([table[:, :1], table[:, 1:] @ self.axes], 1) if gradient else table

    def covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        reduced = at_both(lambda x: x @ self.axes.mT, x1, x2)
        return GaussianFunction(self._posteriors).covariance(*reduced)

    def conditioned(self, data: Observations, new: Observations) -> Self:
        if obstacle := self.obstacle(new):
            raise ValueError(f"The sparse member {obstacle}. Make it positive, or fit anew.")
        model = self.model.condition(**self.reduction.runs(new).arguments())
        return replace(self, model=model)

    @cached_property
    def _posteriors(self) -> WeightedPosteriors:
        return self.model.solved.posteriors()

    def __getstate__(self) -> dict[str, Any]:
        return {name: part for name, part in vars(self).items() if name != "_posteriors"}

    def contents(self) -> Contents:
        solution = self.model.solved.posterior().solution
        assert solution is not None
        tensors = {"axes": self.axes, "noise": self.noise, "solution": solution}
        tensors |= prefixed("state", self.model.likelihood.state_dict())
        if self.reduction.gradient_map is not None:
            tensors["gradient_map"] = self.reduction.gradient_map
        return Contents({"leaves_only_noise": self.leaves_only_noise}, tensors)

    @classmethod
    def restore(cls, contents: Contents, data: Observations) -> Self:
        tensors = contents.tensors
        reduction = Reduction(tensors["axes"], tensors.get("gradient_map"))
        member = cls._rebuilt(data, reduction, tensors["noise"], tensors_under("state", tensors))
        member.leaves_only_noise = contents.description["leaves_only_noise"]
        member.model.solved.posterior(start=tensors["solution"])
        return member

    @classmethod
    def _rebuilt(
        cls, data: Observations, reduction: Reduction, noise: Tensor, state: dict[str, Tensor]
    ) -> Self:
        solver = Sparse(inducing=state["inducing_points"])
        model = process_on_axes(reduction.runs(data), None, solver=solver)
        model.likelihood.load_state_dict(state, strict=False)
        model.solved.is_fitted = model.solved.alone = True
        return cls(model, reduction, noise)


def _neighbour_correlation(points: np.ndarray, residuals: np.ndarray) -> float:
    """Of each run's residual with its nearest neighbour's."""
    first, second = KDTree(points).query(points, k=2)[1].T
    nearest = np.where(first == np.arange(len(points)), second, first)  # A repeat may come first.
    return float((residuals * residuals[nearest]).mean() / (residuals**2).mean())
