"""Directions in which a gradient says nothing, such as the rigid motions of a molecule.

A feature map may be blind to some directions at every point. The partials along them have no
variance, and would count as exact observations of zero: the noise and σ² would both shrink. So each
point's partials are turned into axes of which the blind ones are left out.
"""

import copy
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import torch
from gpytorch import kernels as stock
from torch import Tensor, nn

from torchgpd.gp.functionals import Axes, ValuesAndPartials
from torchgpd.gp.observations import Observations
from torchgpd.gp.trends import Trend
from torchgpd.kernels import MappedKernel, jacobians, tree
from torchgpd.kernels.bound import is_learnt
from torchgpd.kernels.formulas import take
from torchgpd.runtime import has_values

# With less than this share of their squared size in blind directions, gradients were projected.
_PROJECTED_SHARE = 1e-6
# A direction is seen if its eigenvalue is this share of the largest, and above rounding.
_SEEN_SHARE = 1e-13
_ROUNDINGS = 30
# Learnt weights are perturbed by this share of their size, to find all that a map could see.
_PERTURBATION = 0.3


def without_blind_directions(
    data: Observations, kernel: stock.Kernel, trend: Trend, noise_is_estimated: bool
) -> Observations:
    """The same runs, with ``axes`` if any direction is to be left out."""
    maps = [part for part in kernel.modules() if isinstance(part, MappedKernel)]
    if not (maps and data.dims and has_values(data.x)):
        return data
    # Gradients that lack even noise where a map is blind were projected, whoever else looks there.
    if noise_is_estimated and not all(is_learnt(part.feature_map) for part in maps):
        axes = _axes(data, [_seen_directions(kernel, data.x, fixed_maps_alone=True)])
        if axes is not None and unseen_share(data, axes) < _PROJECTED_SHARE:
            return replace(data, axes=axes)

    n, d = data.x.shape
    slopes = (
        trend.rows(ValuesAndPartials(data.x, tuple(range(d)))).unflatten(0, (n, d + 1))[:, 1:].mT
    )
    # A learnt map is blind to a direction only if no weights would let it see.
    trials = (_seen_directions(trial, data.x) for trial in _other_weights(kernel))
    axes = _axes(data, (torch.cat([slopes, rows], 1) for rows in trials))
    return data if axes is None else replace(data, axes=axes)


def unseen_share(data: Observations, axes: Axes) -> float:
    """The share of the gradients' squared size that lies outside these axes."""
    slopes = data.table[:, 1:].nan_to_num().div(axes.units).unsqueeze(-1)
    unseen = slopes - axes.rows.mT @ (axes.rows @ slopes)
    return float(unseen.square().sum() / slopes.square().sum())


def _axes(data: Observations, seen: Iterable[Tensor]) -> Axes | None:
    """Axes that span batches of ``(n, rows, d)`` directions; None if those span all the partials.

    It stops at the first batch that adds nothing.
    """
    observed = ~data.table[:, 1:].isnan()
    known = data.known_table[:, 1:].sqrt()
    # In these units a point's partials have equal noise, which turning them leaves as it is.
    noisy = ((known > 0) | ~observed).all(1, keepdim=True)
    units = torch.where(noisy & observed, known, 1 / data.spans[1:])
    least_share = max(_SEEN_SHARE, (_ROUNDINGS * torch.finfo(data.x.dtype).eps) ** 2)
    gram = data.x.new_zeros((), dtype=torch.float64)
    ranks = None
    for rows in seen:
        rows = rows * (observed / units).unsqueeze(-2)
        sizes = rows.square().sum(-1).mean(0).sqrt().unsqueeze(-1)
        rows = torch.where(sizes > 0, rows / sizes, 0).double()
        gram = gram + rows.mT @ rows
        strengths, vectors = (part.flip(-1) for part in torch.linalg.eigh(gram))
        before = ranks
        ranks = (strengths > least_share * strengths[:, :1]).sum(1)
        if torch.equal(ranks, observed.sum(1)):
            return None
        if before is not None and torch.equal(ranks, before):
            break
    assert ranks is not None
    if (~noisy & (known > 0) & observed).any():
        raise ValueError(
            "Under a feature map that is blind to some direction, a run's partials must all have "
            "a positive dy_var, or all have 0."
        )

    # The k-th axis takes the place of the point's k-th observed partial.
    place = (observed.cumsum(1) - 1).clamp_min(0)
    turned = vectors.to(data.x).mT.take_along_dim(place.unsqueeze(-1), 1)
    used = observed & (place < ranks.unsqueeze(-1))
    return Axes(turned * used.unsqueeze(-1) * observed.unsqueeze(-2), units)


@torch.no_grad()
def _seen_directions(kernel: stock.Kernel, x: Tensor, fixed_maps_alone: bool = False) -> Tensor:
    """``(n, rows, d)``: at each point, directions that span those along which the kernel varies."""
    n, d = x.shape
    rows = [x.new_zeros(n, 0, d)]
    for part, columns in tree.walk(kernel, tree.active_columns(kernel, tuple(range(d)))):
        if tree.children(part, columns) or isinstance(part, stock.ConstantKernel):
            continue
        is_fixed_map = isinstance(part, MappedKernel) and not is_learnt(part.feature_map)
        if fixed_maps_alone and not is_fixed_map:
            continue
        own = torch.eye(d, dtype=x.dtype, device=x.device)[list(columns)].expand(n, -1, -1)
        if isinstance(part, MappedKernel):
            seen = take(x, columns)
            features, jacobian = part.method(seen)(part.feature_map, seen)
            jacobians.require_finite(jacobian, "a derivative")
            own = _seen_directions(part.base_kernel, features) @ jacobian @ own
        rows.append(own)
    return torch.cat(rows, 1)


def _other_weights(kernel: stock.Kernel) -> Iterator[stock.Kernel]:
    """The kernel, and then without end copies whose learnt maps have been perturbed."""
    yield kernel
    random = np.random.default_rng(0)
    while True:
        perturbed = copy.deepcopy(kernel)
        maps = [part.feature_map for part in perturbed.modules() if isinstance(part, MappedKernel)]
        modules = nn.ModuleList(each for each in maps if isinstance(each, nn.Module))
        weights = [raw for raw in modules.parameters() if raw.requires_grad]
        if not weights:
            return
        for raw in weights:
            size = raw.detach().square().mean().sqrt()
            size = torch.where(size > 0, size, 1)
            raw.data += _PERTURBATION * size * raw.new_tensor(random.normal(size=raw.shape))
        yield perturbed
