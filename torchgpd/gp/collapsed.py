"""Titsias's collapsed bound on the log-likelihood, from sums over tiles of the observations.

With ``K(Z, Z) = L Lᵀ`` at the inducing points ``Z``, an observation's *features* are
``a = L⁻¹ K(Z, ·)``. The bound is the log-likelihood of a regression on those with standard normal
coefficients, less half the sum of the variances that they leave unexplained, over the noise's.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchgpd.gp.factor import Criterion
from torchgpd.gp.functionals import Functional, Values
from torchgpd.gp.observations import GRADIENT_NOISE
from torchgpd.gp.problem import Problem
from torchgpd.gp.process import Process
from torchgpd.runtime import Ranks, cholesky, full_precision, row_tiles, whiten

_TILE_STRETCH = 4  # On a CPU, tiles of 4 MB: matrix products need more than the cache's size.
_MAX_KEPT_ENTRIES = 2**23  # Up to this many features are kept for the backward pass: 128 MB.
# The jitter on K(Z, Z) in a fit, in roundings for each point. Less would leave the bound rough.
_FIT_JITTER = 16
_AMPLIFICATIONS = 1.0, 2.0, 4.0, 8.0, 16.0, 64.0
# Over its input's range, a partial counts as varying by at least this share of what the values do.
# A constant one would gain without limit as its noise fell, and would drag the whole kernel along.
_LEAST_SCATTER = 1e-2


class Tile(NamedTuple):
    """Some observations. The first three keep their graph to the hyperparameters.

    Attributes:
        cross, prior, noise: Their covariance with the inducing values, and their two variances.
        sides: The trend's terms, and then the target.
        weighted: The features and the ``sides``, over the noise's standard deviation.
        padding: What is added to the squared residuals; see :func:`column_paddings`.
    """

    cross: Tensor
    prior: Tensor
    noise: Tensor
    sides: Tensor
    weighted: Tensor
    padding: Tensor


@dataclass(frozen=True)
class Sums:
    """All that the bound and the posterior need of the observations.

    Attributes:
        gram: Of the tiles' ``weighted``.
        log_noise: The sum of the noise variances' logarithms.
        unexplained: The sum of the variances that the features leave, each over its noise.
    """

    gram: Tensor
    log_noise: Tensor
    unexplained: Tensor

    def amplified(self, factor: float, count: int) -> "Sums":
        """As if the kernel were this many times as great, for ``count`` features."""
        scales = torch.ones_like(self.gram[0])
        scales[:count] = factor**0.5
        return Sums(self.gram * scales * scales[:, None], self.log_noise, factor * self.unexplained)


class Regression:
    """The posterior of the ``count`` features' coefficients and the trend's, together.

    Attributes:
        root: The Cholesky factor of their precision, times σ². ``jitter`` is a share of its
            diagonal that is added first.
        coefficients: Their means, as a column.
    """

    def __init__(self, sums: Sums, count: int, criterion: Criterion, jitter: float = 0.0) -> None:
        gram = sums.gram
        prior_precision = (torch.arange(len(gram) - 1, device=gram.device) < count).to(gram)
        self.root = cholesky(gram[:-1, :-1], prior_precision + jitter * gram.diagonal()[:-1])
        explained = whiten(self.root, gram[-1:, :-1])
        self.coefficients = torch.linalg.solve_triangular(self.root.mT, explained.mT, upper=True)
        squares = (gram[-1, -1] - explained.square().sum()).clamp_min(0)
        self.sigma2 = criterion.variance(squares, criterion.count)
        pivots = self.root.diagonal()
        half_log_det = pivots[:count].log().sum() + sums.log_noise / 2
        log_likelihood = criterion.log_likelihood(squares, half_log_det, pivots[count:])
        self.bound = log_likelihood - sums.unexplained / 2
        self._count = count
        self._integrated = len(pivots) if criterion.restricted else count

    def slope_in_gram(self) -> Tensor:
        """The bound's gradient in the Gram matrix, with the prior variances held."""
        residual = torch.cat([-self.coefficients, self.coefficients.new_ones(1, 1)])
        slope = residual @ residual.mT / -self.sigma2
        integrated = slice(self._integrated)
        slope[integrated, integrated] -= torch.cholesky_inverse(self.root[integrated, integrated])
        slope.diagonal()[: self._count] += 1
        return slope / 2


class Stream:
    """One rank's share of a problem's observations, as features under the inducing ``root``."""

    def __init__(self, problem: Problem, process: Process, root: Tensor, ranks: Ranks) -> None:
        self.problem = problem
        self.process = process
        self.root = root
        self.ranks = ranks
        self.paddings = column_paddings(problem)

    def tiles(self) -> Iterator[Tile]:
        first_row = 0
        place = 0
        for group in self.problem.data.groups:
            entries_each = group.width * len(self.root)
            for points in row_tiles(len(group.x), entries_each, group.x.device, _TILE_STRETCH):
                rows = group.between(points.start, points.stop)
                if place % self.ranks.count == self.ranks.rank:
                    yield self._tile(rows, slice(first_row, first_row + rows.size))
                first_row += rows.size
                place += 1

    def _tile(self, rows: Functional, places: slice) -> Tile:
        problem = self.problem
        data = problem.data
        kernel = self.process.kernel
        cross = rows.covariance(kernel, Values(problem.inducing_points))
        prior = rows.variances(kernel)
        noise = self.process.noise[data.kinds[places]] + data.known_noise[places]
        noise = noise + problem.criterion.nugget * (prior + noise)  # As the exact solver adds it.
        sides = torch.column_stack([problem.criterion.basis[places], problem.residuals[places]])
        with torch.no_grad():
            weighted = torch.cat([whiten(self.root, cross), sides], 1).mul_(noise.rsqrt()[:, None])
        return Tile(cross, prior, noise, sides, weighted, self.paddings[data.kinds[places]])

    def sums(self, tiles: Iterator[Tile], tick: Callable[[], object] = lambda: None) -> Sums:
        """Over every rank's tiles."""
        count = len(self.root)
        size = count + self.problem.criterion.basis.shape[1] + 1
        gram = self.root.new_zeros(size, size)
        log_noise = self.root.new_zeros(())
        unexplained = self.root.new_zeros(())
        for _, prior, noise, _, weighted, padding in tiles:
            with torch.no_grad():
                gram.addmm_(weighted.mT, weighted)
                gram[-1, -1] += (padding / noise).sum()
                log_noise += noise.log().sum()
                explained = torch.linalg.vector_norm(weighted[:, :count], dim=1).square()
                unexplained += (prior / noise - explained).clamp_min(0).sum()
            tick()
        return Sums(*self.ranks.totals([gram, log_noise, unexplained]))


def column_paddings(problem: Problem) -> Tensor:
    """For each column, a variance below which its estimated noise will not fall.

    It is zero but for partials that hardly vary, and it can only lower the bound.
    """
    data = problem.data
    paddings = torch.zeros_like(data.column_scales)
    if not problem.levels.has(GRADIENT_NOISE) or data.axes is not None:
        return paddings
    deviations = data.table - data.table.nanmean(0)
    variances = deviations.square_().nanmean(0).nan_to_num()
    usual = torch.where(variances[0] > 0, variances[0].minimum(problem.spread), problem.spread)
    least = _LEAST_SCATTER**2 * usual / data.spans[1:].square()
    paddings[1 : len(variances)] = (least - variances[1:]).clamp_min(0)
    return paddings


@full_precision
def collapsed_bound(problem: Problem, alone: bool = True) -> Tensor:
    """The bound, with first derivatives in the problem's parameters.

    They are worked out at once, in a second pass, so that no tile's graph outlives the tile.
    """
    matrix, stream = _begin(problem, alone)
    root = stream.root
    count = len(root)
    parameters = [raw for raw in problem.parameters() if raw.requires_grad]
    needs_slopes = bool(parameters) and torch.is_grad_enabled()
    is_small = len(problem.data) * count <= _MAX_KEPT_ENTRIES
    kept = list(stream.tiles()) if needs_slopes and is_small else None
    sums = stream.sums(stream.tiles() if kept is None else iter(kept))
    regression = Regression(sums, count, problem.criterion)
    if not needs_slopes:
        return stream.ranks.agreed(regression.bound)

    slope = regression.slope_in_gram()
    unwhitened = torch.cat([_unwhitened(root, slope[:, :count]), slope[:, count:]], 1)
    gradients = [torch.zeros_like(raw) for raw in parameters]
    if stream.ranks.rank == 0:
        in_matrix = -_unwhitened(root, _unwhitened(root, slope[:count] @ sums.gram[:, :count]).mT)
        _accumulate(gradients, parameters, [(matrix, (in_matrix + in_matrix.mT) / 2)])
    for tile in stream.tiles() if kept is None else kept:
        _accumulate(gradients, parameters, _slopes_in(tile, unwhitened))

    bound = stream.ranks.agreed(regression.bound)
    for raw, gradient in zip(parameters, stream.ranks.totals(gradients)):
        bound = bound + (gradient * (raw - raw.detach())).sum()
    return bound


@torch.no_grad()
@full_precision
def amplified_bound(problem: Problem, alone: bool) -> Tensor:
    """The bound at the best of several amplitudes of the kernel, from one pass.

    Few inducing points hold the amplitude down, so that more would seem to add nothing at it.
    """
    _, stream = _begin(problem, alone)
    count = len(stream.root)
    sums = stream.sums(stream.tiles())
    each = (sums.amplified(factor, count) for factor in _AMPLIFICATIONS)
    bounds = [Regression(amplified, count, problem.criterion).bound for amplified in each]
    return stream.ranks.agreed(torch.stack(bounds).max())


def _begin(problem: Problem, alone: bool) -> tuple[Tensor, Stream]:
    """``K(Z, Z)`` with its jitter and its graph, and the observations under its factor."""
    process = problem.process()
    matrix = process.kernel.matrix(problem.inducing_points, problem.inducing_points)
    jitter = _FIT_JITTER * len(matrix) * torch.finfo(matrix.dtype).eps
    matrix = matrix + (jitter * matrix.diagonal()).diag()
    root = cholesky(matrix.detach(), matrix.new_zeros(len(matrix)))
    return matrix, Stream(problem, process, root, Ranks(matrix.device, alone))


def _unwhitened(root: Tensor, rows: Tensor) -> Tensor:
    """``rows L⁻¹``: from a gradient in features, that in covariances."""
    return torch.linalg.solve_triangular(root, rows, upper=False, left=False)


@torch.no_grad()
def _slopes_in(tile: Tile, unwhitened_slope: Tensor) -> list[tuple[Tensor, Tensor]]:
    """Each of the tile's tensors that has a graph, with the bound's gradient in it."""
    cross, prior, noise, sides, weighted, padding = tile
    count = cross.shape[1]
    half = (weighted @ unwhitened_slope).mul_(noise.rsqrt()[:, None])
    quadratic = torch.linalg.vecdot(half[:, :count], cross)
    quadratic += torch.linalg.vecdot(half[:, count:], sides)
    quadratic += unwhitened_slope[-1, -1] * padding / noise
    in_noise = ((prior / noise - 1) / 2 - quadratic) / noise
    return [(cross, 2 * half[:, :count]), (prior, -0.5 / noise), (noise, in_noise)]


def _accumulate(
    gradients: list[Tensor], parameters: list[Tensor], slopes: list[tuple[Tensor, Tensor]]
) -> None:
    tracked = [(tensor, slope) for tensor, slope in slopes if tensor.requires_grad]
    if not tracked:
        return
    outputs, weights = zip(*tracked)
    # The graph from the parameters to the process serves every tile.
    parts = torch.autograd.grad(
        outputs, parameters, weights, retain_graph=True, materialize_grads=True
    )
    for gradient, part in zip(gradients, parts):
        gradient += part
