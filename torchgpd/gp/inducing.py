"""Choosing inducing points, by a randomly pivoted Cholesky factorisation.

Each point is drawn in proportion to the variance that those before it leave unexplained. Taking the
greatest would spend them on outlying runs, and taking any would spend them on clusters.
"""

import torch
from torch import Tensor

from torchgpd.gp.observations import Observations
from torchgpd.gp.subsets import shuffled
from torchgpd.kernels.bound import BoundKernel
from torchgpd.runtime import full_precision, standard_normal

_CANDIDATES_PER_POINT = 8  # More hardly lower the unexplained variance.
_MIN_CANDIDATES = 2048  # These cost little, and a cluster of one run in 500 is then seen.
_NEIGHBOUR_REACH = 0.3  # A point beside a run lies this share of the way to the nearest other.
_FLAT_SPREAD = 0.01  # In standard deviations: along a direction with less, the runs lie in a plane,
_PLANE_REACH = 0.3  # and points lie this far off it.
_ROUNDINGS = 100  # An unexplained share of the variance below this many roundings is none.


def candidates(data: Observations, count: int) -> Tensor:
    """Distinct points from which to choose ``count``: runs, and if those are few, points nearby.

    Values at the runs alone could not follow the runs' derivatives too.
    """
    wanted = max(_MIN_CANDIDATES, _CANDIDATES_PER_POINT * count)
    runs = some_runs(data.x, wanted)
    if len(runs) >= count or not data.has_derivatives:
        return with_points_off_plane(runs, data)
    ranges = data.spans[1:]
    d = len(ranges)
    scaled = (runs - runs.mean(0)) / ranges
    spacing = scaled.new_ones(1, 1)
    if len(runs) > 1:
        spacing = torch.cdist(scaled, scaled).topk(2, largest=False).values[:, 1:]
    copies = min(wanted, 2 * len(data)) // len(runs)
    directions = standard_normal((copies, len(runs), d), runs, seed=0) / d**0.5
    nearby = runs + _NEIGHBOUR_REACH * spacing * directions * ranges
    return torch.cat([runs, nearby.flatten(0, 1)])


def some_runs(x: Tensor, most: int = _MIN_CANDIDATES) -> Tensor:
    """The distinct points of a fixed random sample."""
    return x[shuffled(x)[:most]].unique(dim=0)


@full_precision
def with_points_off_plane(points: Tensor, data: Observations) -> Tensor:
    """The points, and if the runs lie in a plane, as with a constant input, as many beside it.

    Values in the plane say nothing of a slope across it.
    """
    if not data.dims:
        return points
    dims = list(data.dims)
    x = data.x[:, dims]
    is_constant = x.amax(0) == x.amin(0)
    units = torch.where(is_constant, data.spans[1:][dims], x.std(0, correction=0))
    scaled = (x - x[0]).div_(units)
    scaled -= scaled.mean(0)
    variances, axes = torch.linalg.eigh(scaled.mT @ scaled / len(x))
    across = axes[:, variances < _FLAT_SPREAD**2]
    if not across.numel():
        return points
    steps = standard_normal((len(points), len(dims)), points, seed=0) @ across @ across.mT
    beside = points.clone()
    beside[:, dims] += _PLANE_REACH * steps * units
    return torch.cat([points, beside])


@torch.no_grad()
@full_precision
def choose(kernel: BoundKernel, points: Tensor, count: int, kept: Tensor | None = None) -> Tensor:
    """Up to ``count`` inducing points: those that are ``kept``, and then some of the ``points``."""
    if kept is None:
        kept = points[:0]
    points = torch.cat([kept, points])
    count = min(count, len(points))
    if count == len(points):
        return points

    prior = kernel.diagonal(points, points)
    limits = torch.finfo(prior.dtype)
    floor = _ROUNDINGS * limits.eps * prior + limits.tiny
    unexplained = prior + floor
    factor = points.new_zeros(count, len(points))
    is_taken = torch.zeros_like(prior, dtype=torch.bool)
    # The greatest of weight / exponential is a draw by weight, and needs no wait for a GPU.
    exponentials = standard_normal((2, count, len(points)), points, seed=0).square_().sum(0)
    places = torch.arange(count, device=points.device)
    for step in range(count):
        place = places[step : step + 1]
        if step >= len(kept):
            place.copy_((unexplained / exponentials[step]).masked_fill_(is_taken, -1).argmax())
        is_taken.index_fill_(0, place, True)
        column = kernel.matrix(points[place], points) - factor[:step, place].mT @ factor[:step]
        # Cauchy-Schwarz holds it, where rounding would not once the kernel's rank is used up.
        bound = unexplained.sqrt()
        factor[step] = (column[0] / bound[place]).clamp(-bound, bound)
        unexplained = (unexplained - factor[step].square()).maximum(floor)
    return points[places]
