"""The PyTorch back end, for any profile and device: a tile of rows at a time, and in place.

It has the kernel matrix of values, and the joint covariance with all ``d`` partials on both sides.
The notation is that of ``interface``.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import torch
from torch import Tensor

from torchgpd.kernels.backends.distance import DistancePullback, SquaredDistances
from torchgpd.kernels.backends.interface import Gradients, RadialTerm, Request
from torchgpd.runtime import (
    Scratch,
    assemble,
    folded,
    full_precision,
    has_values,
    is_symmetric,
    is_tracked,
    large_empty,
    row_tiles,
    torch_private,
)

# CPU tiles are this many times the usual size, to spread the cost of each tile's many calls.
_TILE_STRETCH = 4
# On fewer entries, calling code from torch.compile costs more than it saves.
_MIN_FUSED_ENTRIES = 2**15


@full_precision
def build(term: RadialTerm, request: Request) -> Tensor:
    if not request.values_only:
        return _joint(term)
    matrix = _values_by_product(term) if _suits_products(term) else _values_by_differences(term)
    return matrix[..., None, :, None]


@full_precision
def pullback(term: RadialTerm, request: Request, gradient: Tensor, need_points: bool) -> Gradients:
    totals = _Totals(term)
    if not request.values_only:
        _pull_back_joint(term, gradient, need_points, totals)
    elif _suits_products(term):
        _pull_back_by_product(term, gradient[..., 0, :, 0], need_points, totals)
    else:
        _pull_back_by_differences(term, gradient[..., 0, :, 0], need_points, totals)
    totals.apply_amplitude()
    return totals


@full_precision
def matmul(term: RadialTerm, request: Request, vectors: Tensor) -> Tensor:
    """The joint covariance times ``(..., m, d + 1, t)`` vectors, in ``O(n m d t)``.

    It is differentiable, and keeps only tiles when it is not being differentiated. Products of the
    points themselves would spare the differences, but lose close pairs to rounding.
    """
    values = vectors[..., 0, :]
    partials = vectors[..., 1:, :]
    d, t = partials.shape[-2:]
    weighted_partials = (partials * term.weights.unsqueeze(-1)).flatten(-2)
    products = []
    for rows in _row_tiles(term, max(d, t)):
        _, v, s = _pair_geometry(term, rows)
        slope = 2 * term.f(s, 1)
        curvature = 4 * term.f(s, 2)
        # v · partials for each pair, as (..., rows, m, t).
        along_v = (v.movedim(-1, -3).contiguous() @ partials).transpose(-3, -2)
        value_row = (term.f(s, 0) @ values).unsqueeze(-2) - slope.unsqueeze(-2) @ along_v
        factors = slope.unsqueeze(-1) * values.unsqueeze(-3) - curvature.unsqueeze(-1) * along_v
        partial_rows = v @ factors - (slope @ weighted_partials).unflatten(-1, (d, t))
        products.append(torch.cat([value_row, partial_rows], -2))
    return torch.cat(products, -3)


def _row_tiles(term: RadialTerm, per_pair: int) -> Iterator[slice]:
    """Tiles that suit work on ``per_pair`` numbers for each pair of points."""
    row_size = term.x2.shape[:-1].numel() * per_pair
    return row_tiles(term.x1.shape[-2], row_size, term.x1.device, _TILE_STRETCH)


def _differences(term: RadialTerm, rows: slice) -> Tensor:
    """``δ`` as ``(..., rows, d, m)``: a long last axis is what vectorises."""
    return term.x1[..., rows, :, None] - term.x2.mT.contiguous().unsqueeze(-3)


def _pair_geometry(term: RadialTerm, rows: slice) -> tuple[Tensor, Tensor, Tensor]:
    """``δ`` and ``v``, as ``(..., rows, d, m)``, and ``s``, as ``(..., rows, m)``."""
    delta = _differences(term, rows)
    v = delta * term.weights.unsqueeze(-1)
    return delta, v, (v * delta).sum(-2)


def _weighted_sum(weights: Tensor, tile: Tensor, overwrite: bool = False) -> Tensor:
    """``Σ w tile`` over the input axis of ``(..., rows, d, m)``."""
    if tile.shape[-2] == 1:
        tile = tile.squeeze(-2)
        return tile.mul_(weights) if overwrite else tile * weights
    # Expanded by hand, or matmul would transpose and copy the tile.
    weights = weights.unsqueeze(-3).expand(*tile.shape[:-2], -1, -1)
    flat = torch.bmm(weights.flatten(0, -3), tile.flatten(0, -3))
    return flat.view(*tile.shape[:-2], -1)


class _Totals(Gradients):
    """The running totals of a pullback, for unit amplitude until :meth:`apply_amplitude`."""

    def __init__(self, term: RadialTerm) -> None:
        super().__init__(term)
        self.term = term

    def add_profile(
        self, s: Tensor, order: int, coefficient: Tensor, values: Tensor | None = None
    ) -> None:
        """Add the gradients of ``Σ coefficient ∘ f⁽ᵒʳᵈᵉʳ⁾(s)`` in the amplitude and the shape.

        ``values`` is that derivative of the profile, if it is at hand.
        """
        term = self.term
        if term.amplitude is not None:
            if values is None:
                values = term.profile(s, order, *term.shape)
            self.amplitude += (coefficient * values).sum((-2, -1), keepdim=True)
        if term.shape:
            derivatives = term.profile.shape_derivatives(s, order, *term.shape)
            for total, derivative in zip(self.shape, derivatives):
                total += (coefficient * derivative).sum((-2, -1), keepdim=True)

    def add_weights(self, by_pair: Tensor) -> None:
        """``by_pair`` is each pair's gradient in the weights, ``(..., rows, d, m)``."""
        self.weights += by_pair.sum((-3, -1)).unsqueeze(-2)

    def add_points(self, rows: slice, by_pair: Tensor) -> None:
        """``w by_pair`` is each pair's gradient in ``δ``, ``(..., rows, d, m)``."""
        self.x1[..., rows, :] += by_pair.sum(-1) * self.term.weights
        self.x2 -= by_pair.sum(-3).mT * self.term.weights

    def apply_amplitude(self) -> None:
        if self.term.amplitude is not None:
            for total in (self.x1, self.x2, self.weights, *self.shape):
                total *= self.term.amplitude


# Values alone


def _suits_products(term: RadialTerm) -> bool:
    """Whether matrix products beat differences. An infinite slope would magnify their error."""
    return term.profile.smoothness >= 1 and term.x1.shape[-1] > 1


def _values_by_product(term: RadialTerm) -> Tensor:
    distances = SquaredDistances(term.x1, term.x2, term.weights)

    def tile(rows: slice, columns: slice) -> Tensor:
        return term.f(distances.tile(rows, columns), 0)

    return assemble(term.x1, term.x2, is_symmetric(term.x1, term.x2), tile)


def _values_by_differences(term: RadialTerm) -> Tensor:
    def tile(rows: slice) -> Tensor:
        squares = _differences(term, rows).square_()
        return term.f(_weighted_sum(term.weights, squares, overwrite=True), 0)

    tiles = list(_row_tiles(term, term.x1.shape[-1]))
    if len(tiles) == 1:
        return tile(tiles[0])
    out = large_empty(term.x1, *term.x1.shape[:-1], term.x2.shape[-2])
    for rows in tiles:
        out[..., rows, :] = tile(rows)
    return out


def _pull_back_by_product(
    term: RadialTerm, gradient: Tensor, need_points: bool, totals: _Totals
) -> None:
    distances = SquaredDistances(term.x1, term.x2, term.weights)
    chain = DistancePullback(term.x1, term.x2, term.weights)
    moments = gradient.new_zeros(*term.x1.shape[:-1], chain.powers.shape[-1])
    symmetric = is_symmetric(term.x1, term.x2) and not need_points
    for rows, columns, tile in folded(gradient, symmetric):
        s = distances.tile(rows, columns)
        totals.add_profile(s, 0, tile)
        grad_s = term.profile(s, 1, *term.shape).mul_(tile)
        moments[..., rows, :] += chain.moments(grad_s, columns)
        if need_points:
            totals.x2 += chain.grad_x2(grad_s, rows)
    totals.x1, totals.weights = chain.grad_x1_and_weights(moments)


def _pull_back_by_differences(
    term: RadialTerm, gradient: Tensor, need_points: bool, totals: _Totals
) -> None:
    for rows in _row_tiles(term, term.x1.shape[-1]):
        tile = gradient[..., rows, :]
        delta = _differences(term, rows)
        squares = delta.square() if need_points else delta.square_()
        s = _weighted_sum(term.weights, squares)
        totals.add_profile(s, 0, tile)
        grad_s = term.profile(s, 1, *term.shape).mul_(tile).unsqueeze(-2)
        totals.add_weights(squares.mul_(grad_s))
        if need_points:
            totals.add_points(rows, 2 * grad_s * delta)


# Values and gradients


def _joint(term: RadialTerm) -> Tensor:
    """The joint covariance, written straight into ``(..., n, d + 1, m, d + 1)``."""
    *batch, n, d = term.x1.shape
    m = term.x2.shape[-2]
    out = large_empty(term.x1, *batch, n, d + 1, m, d + 1)
    for rows in _row_tiles(term, d + 1):
        tile = out[..., rows, :, :, :]
        _, v, s = _pair_geometry(term, rows)
        slope = -2 * term.f(s, 1)
        _block_row(term.f(s, 0), slope, v, out=tile[..., 0, :, :])
        # Below a block's first row, row a is v[a] times one common row, plus a diagonal entry.
        common_row = _block_row(-slope, -4 * term.f(s, 2), v)
        torch.mul(v.unsqueeze(-1), common_row.unsqueeze(-3), out=tile[..., 1:, :, :])
        _partials_diagonal(tile).addcmul_(slope.unsqueeze(-2), term.weights.unsqueeze(-1))
    return out


def _block_row(first: Tensor, factor: Tensor, v: Tensor, out: Tensor | None = None) -> Tensor:
    """``[first, factor v]`` for each pair, as ``(..., rows, m, d + 1)``."""
    if out is None:
        out = first.new_empty(*first.shape, v.shape[-2] + 1)
    out[..., 0] = first
    out[..., 1:] = (factor.unsqueeze(-2) * v).mT
    return out


def _partials_diagonal(tile: Tensor) -> Tensor:
    """The view ``(..., rows, d, m)`` of the entries that pair a partial with itself."""
    return tile[..., 1:, :, 1:].diagonal(0, -3, -1).mT


def _pull_back_joint(
    term: RadialTerm, gradient: Tensor, need_points: bool, totals: _Totals
) -> None:
    """With ``G`` a pair's gradient, ``⟨G, block⟩ = f corner + f' linear + f'' quadratic``."""
    m, d = term.x2.shape[-2:]
    scratch = Scratch(gradient)
    # (..., 1, d, m (d + 1)): each coordinate, repeated over its point's columns.
    x2_by_column = term.x2.mT.repeat_interleave(d + 1, -1).unsqueeze(-3)
    for rows in _row_tiles(term, d + 1):
        tile = gradient[..., rows, :, :, :]
        delta, v, s = _pair_geometry(term, rows)
        f1, f2, f3 = (term.profile(s, order, *term.shape) for order in (1, 2, 3))

        # Row a of a block is v[a] times the common row. This is the only work of size d² a pair,
        # so it goes in smaller tiles. It gives vᵀ G, and the weights' gradient through that v[a].
        common_row = _block_row(2 * f1, -4 * f2, v).flatten(-2).unsqueeze(-2)
        partial_rows = tile[..., 1:, :, :].flatten(-2)
        x1 = term.x1[..., rows, :, None]
        row_size = partial_rows[..., 0, :, :].numel()
        pieces = []
        for part in row_tiles(s.shape[-2], row_size, s.device, _TILE_STRETCH):
            g = partial_rows[..., part, :, :]
            delta_g = torch.sub(x1[..., part, :, :], x2_by_column, out=scratch.take(*g.shape))
            delta_g *= g
            pieces.append(_weighted_sum(term.weights, delta_g))
            totals.weights += (common_row[..., part, :, :] @ delta_g.mT).sum(-3)
        v_g = torch.cat(pieces, -2).unflatten(-1, (m, d + 1)).mT.contiguous()
        v_g_value = v_g[..., 0, :]
        v_g_partials = v_g[..., 1:, :]

        # The amplitude and the shape.
        value_row = tile[..., 0, :, :].mT.contiguous()
        corner = value_row[..., 0, :]
        edge = value_row[..., 1:, :]
        diagonal = _partials_diagonal(tile).contiguous()
        linear = 2 * (v_g_value - (edge * v).sum(-2) - _weighted_sum(term.weights, diagonal))
        quadratic = -4 * (v_g_partials * v).sum(-2)
        totals.add_profile(s, 0, corner)
        totals.add_profile(s, 1, linear, values=f1)
        totals.add_profile(s, 2, quadratic, values=f2)

        # The weights and the points: through s = v · δ, the columns' v, and diag(w).
        through_s = (f1 * corner + f2 * linear + f3 * quadratic).unsqueeze(-2) * delta
        grad_v = through_s.addcmul(f1.unsqueeze(-2), edge, value=-2)
        grad_v.addcmul_(f2.unsqueeze(-2), v_g_partials, value=-4)
        totals.weights -= 2 * (f1.unsqueeze(-2) @ diagonal.mT).sum(-3)
        if need_points:
            through_rows = (partial_rows * common_row).unflatten(-1, (m, d + 1)).sum(-1)
            totals.add_points(rows, grad_v + through_s + through_rows)
        totals.add_weights(grad_v.mul_(delta))


class CompiledProfile:
    """A profile under ``torch.compile``, which fuses its passes over a tile into one.

    Tiles are flattened, so that one graph for each order serves every size.
    """

    def __init__(self, profile: Callable[..., Tensor]) -> None:
        self.profile = profile

    @cached_property
    def _compiled(self) -> Callable[..., Tensor]:
        return torch.compile(self.profile, dynamic=False)

    def __call__(self, s: Tensor, order: int, *shape: Tensor) -> Tensor:
        if not _suits_fusion(s, shape):
            return self.profile(s, order, *shape)
        flat = s.reshape(-1).detach()
        scalars = [parameter.reshape(-1).detach() for parameter in shape]
        torch_private.mark_dynamic(flat, 0)
        with torch.no_grad(), torch_private.constant_floats():
            values = self._compiled(flat, order, *scalars)
        return values.view(torch.broadcast_shapes(s.shape, *(part.shape for part in shape)))


def _suits_fusion(s: Tensor, shape: tuple[Tensor, ...]) -> bool:
    if torch.jit.is_tracing() or s.numel() < _MIN_FUSED_ENTRIES:
        return False
    all_scalars = all(parameter.numel() == 1 for parameter in shape)
    return all_scalars and has_values(s) and not is_tracked(s, *shape)
