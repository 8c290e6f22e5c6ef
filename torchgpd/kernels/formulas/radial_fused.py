"""The fast paths that all radial kernels share: tiled, in place, and recomputed in backward.

With ``δ = x - x'`` and ``v = w δ``, a pair's block of the joint covariance is
``[[f, -2f' vᵀ], [2f' v, -2f' diag(w) - 4f'' v vᵀ]]``. All tensors have one batch shape.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgpd.kernels.formulas import distance
from torchgpd.kernels.formulas.elementwise import Profile
from torchgpd.runtime import Scratch, full_precision, large_empty, tiles


@dataclass
class RadialTerm:
    """A radial kernel at given points and parameters."""

    x1: Tensor
    x2: Tensor
    weights: Tensor
    profile: Profile
    shape: list[Tensor]
    amplitude: Tensor | None

    def f(self, s: Tensor, order: int) -> Tensor:
        """The ``order``-th derivative of the profile, times the amplitude."""
        values = self.profile(s, order, *self.shape)
        return values if self.amplitude is None else values * self.amplitude

    def tiles(self, per_pair: int = 1, stretch: int = 1) -> Iterator[slice]:
        row_size = self.x2.shape[:-1].numel() * per_pair
        return tiles.row_tiles(self.x1.shape[-2], row_size, self.x1.device, stretch)

    def differences(self, rows: slice) -> Tensor:
        """``δ`` as ``(..., rows, d, m)``: a long last axis is what vectorises."""
        return self.x1[..., rows, :, None] - self.x2.mT.contiguous().unsqueeze(-3)

    def weighted_sum(self, tile: Tensor, spend: bool = False) -> Tensor:
        """``Σ w tile`` over the input axis of ``(..., rows, d, m)``; ``spend`` may overwrite it."""
        if tile.shape[-2] == 1:
            return tile.squeeze(-2).mul_(self.weights) if spend else tile.squeeze(-2) * self.weights
        # Expanded by hand, or matmul would transpose and copy the tile.
        weights = self.weights.unsqueeze(-3).expand(*tile.shape[:-2], -1, -1)
        flat = torch.bmm(weights.flatten(0, -3), tile.flatten(0, -3))
        return flat.view(*tile.shape[:-2], -1)

    @property
    def by_product(self) -> bool:
        """Whether matrix products beat differences. An infinite slope would magnify their error."""
        return self.profile.smoothness >= 1 and self.x1.shape[-1] > 1


class Gradients:
    """Running totals of a pullback, for unit amplitude until :meth:`finish`."""

    def __init__(self, term: RadialTerm) -> None:
        self.term = term
        self.x1, self.x2, self.weights = map(torch.zeros_like, (term.x1, term.x2, term.weights))
        self.shape = [torch.zeros_like(parameter) for parameter in term.shape]
        self.amplitude = torch.zeros_like(term.weights[..., :1])

    def add_profile(
        self, s: Tensor, order: int, coefficient: Tensor, known: Tensor | None = None
    ) -> None:
        """Count the term ``Σ coefficient ∘ f⁽ᵒʳᵈᵉʳ⁾(s)`` for the amplitude and the shape."""
        profile, shape = self.term.profile, self.term.shape
        if self.term.amplitude is not None:
            values = profile(s, order, *shape) if known is None else known
            self.amplitude += (coefficient * values).sum((-2, -1), keepdim=True)
        if shape:
            for total, partial in zip(self.shape, profile.in_shape(s, order, *shape)):
                total += (coefficient * partial).sum((-2, -1), keepdim=True)

    def add_pairs(self, rows: slice, in_weights: Tensor, in_delta: Tensor | None) -> None:
        """Add ``Σ in_weights`` to the weights and ``±Σ w in_delta`` to the points."""
        self.weights += in_weights.sum((-3, -1)).unsqueeze(-2)
        if in_delta is not None:
            self.x1[..., rows, :] += in_delta.sum(-1) * self.term.weights
            self.x2 -= in_delta.sum(-3).mT * self.term.weights

    def finish(self) -> "Gradients":
        if self.term.amplitude is not None:
            for total in (self.x1, self.x2, self.weights, *self.shape):
                total *= self.term.amplitude
        return self


@full_precision
def plain(term: RadialTerm) -> Tensor:
    """The kernel matrix, as ``(..., n, 1, m, 1)``."""
    x1, x2 = term.x1, term.x2
    if term.by_product:
        tile_of = distance.SquaredDistances(x1, x2, term.weights).tile
        mirrored = tiles.is_symmetric(x1, x2)
        matrix = tiles.assemble(x1, x2, mirrored, lambda *at: term.f(tile_of(*at), 0))
        return matrix[..., None, :, None]
    parts = list(term.tiles(x1.shape[-1], stretch=4))
    squares = (term.differences(rows).square_() for rows in parts)
    values = (term.f(term.weighted_sum(tile, spend=True), 0) for tile in squares)
    if len(parts) == 1:
        return next(values)[..., None, :, None]
    out = large_empty(x1, *x1.shape[:-1], x2.shape[-2])
    for rows, tile in zip(parts, values):
        out[..., rows, :] = tile
    return out[..., None, :, None]


@full_precision
def plain_pullback(term: RadialTerm, gradient: Tensor, need_points: bool) -> Gradients:
    found, gradient = Gradients(term), gradient[..., 0, :, 0]
    if not term.by_product:
        for rows in term.tiles(term.x1.shape[-1], stretch=4):
            delta, tile = term.differences(rows), gradient[..., rows, :]
            squares = delta.square() if need_points else delta.square_()
            s = term.weighted_sum(squares)
            found.add_profile(s, 0, tile)
            in_s = term.profile(s, 1, *term.shape).mul_(tile).unsqueeze(-2)
            found.add_pairs(rows, squares.mul_(in_s), 2 * in_s * delta if need_points else None)
        return found.finish()

    distances = distance.SquaredDistances(term.x1, term.x2, term.weights)
    pullback = distance.DistancePullback(term.x1, term.x2, term.weights)
    moments = gradient.new_zeros(*term.x1.shape[:-1], pullback.powers.shape[-1])
    for rows, columns, tile in tiles.folded(
        gradient, tiles.is_symmetric(term.x1, term.x2) and not need_points
    ):
        s = distances.tile(rows, columns)
        found.add_profile(s, 0, tile)
        in_s = term.profile(s, 1, *term.shape).mul_(tile)
        moments[..., rows, :] += pullback.moments(in_s, columns)
        if need_points:
            found.x2 += pullback.in_x2(in_s, rows)
    found.x1, found.weights = pullback.in_x1_and_weights(moments)
    return found.finish()


def _spread(x2: Tensor) -> Tensor:
    """``(..., 1, d, m (d + 1))``: each coordinate, repeated over its point's columns."""
    return x2.mT.repeat_interleave(x2.shape[-1] + 1, -1).unsqueeze(-3)


def _block_row(first: Tensor, factor: Tensor, v: Tensor, out: Tensor | None = None) -> Tensor:
    """``[first, factor v]`` for each pair, as ``(..., rows, m, d + 1)``."""
    out = first.new_empty(*first.shape, v.shape[-2] + 1) if out is None else out
    out[..., 0] = first
    out[..., 1:] = (factor.unsqueeze(-2) * v).mT
    return out


@full_precision
def joint(term: RadialTerm) -> Tensor:
    """The joint covariance, written straight into ``(..., n, d + 1, m, d + 1)``."""
    (*batch, n, d), m = term.x1.shape, term.x2.shape[-2]
    out = large_empty(term.x1, *batch, n, d + 1, m, d + 1)
    weights = term.weights.unsqueeze(-1)
    for rows in term.tiles(d + 1, stretch=4):
        delta, tile = term.differences(rows), out[..., rows, :, :, :]
        v = delta * weights
        s = (v * delta).sum(-2)
        slope = -2 * term.f(s, 1)
        _block_row(term.f(s, 0), slope, v, out=tile[..., 0, :, :])
        # Below a block's first row, row a is v[a] times one common row, plus a diagonal entry.
        common = _block_row(-slope, -4 * term.f(s, 2), v)
        torch.mul(v.unsqueeze(-1), common.unsqueeze(-3), out=tile[..., 1:, :, :])
        _cross_diagonal(tile).addcmul_(slope.unsqueeze(-2), weights)
    return out


def _cross_diagonal(tile: Tensor) -> Tensor:
    """The view ``(..., rows, d, m)`` of the entries that pair a partial with itself."""
    return tile[..., 1:, :, 1:].diagonal(0, -3, -1).mT


@full_precision
def joint_pullback(term: RadialTerm, gradient: Tensor, need_points: bool) -> Gradients:
    """Contracts ``G`` pair by pair: ``⟨G, block⟩ = f G₀₀ + f' linear + f'' quadratic``."""
    found, weights, spread = Gradients(term), term.weights.unsqueeze(-1), _spread(term.x2)
    (m, d), scratch = term.x2.shape[-2:], Scratch(gradient)
    for rows in term.tiles(d + 1, stretch=4):
        delta, tile = term.differences(rows), gradient[..., rows, :, :, :]
        v = delta * weights
        s = (v * delta).sum(-2)
        f1, f2, f3 = (term.profile(s, order, *term.shape) for order in (1, 2, 3))

        # The entries' factor v[a], on the left: the only work of size d² a pair.
        common = _block_row(2 * f1, -4 * f2, v).flatten(-2).unsqueeze(-2)
        lower, left = tile[..., 1:, :, :].flatten(-2), term.x1[..., rows, :, None]
        contracted = []
        for part in tiles.row_tiles(s.shape[-2], lower[..., 0, :, :].numel(), s.device, stretch=4):
            block_rows, factor = lower[..., part, :, :], common[..., part, :, :]
            moved = torch.sub(left[..., part, :, :], spread, out=scratch.take(*block_rows.shape))
            moved *= block_rows
            contracted.append(term.weighted_sum(moved))
            found.weights += (factor @ moved.mT).sum(-3)
        v_times_g = torch.cat(contracted, -2).unflatten(-1, (m, d + 1)).mT.contiguous()

        top, diagonal = tile[..., 0, :, :].mT.contiguous(), _cross_diagonal(tile).contiguous()
        corner, edge, inner = top[..., 0, :], top[..., 1:, :], v_times_g[..., 1:, :]
        linear = 2 * (v_times_g[..., 0, :] - (edge * v).sum(-2) - term.weighted_sum(diagonal))
        quadratic = -4 * (inner * v).sum(-2)
        found.add_profile(s, 0, corner)
        found.add_profile(s, 1, linear, known=f1)
        found.add_profile(s, 2, quadratic, known=f2)

        through_s = (f1 * corner + f2 * linear + f3 * quadratic).unsqueeze(-2) * delta
        in_v = through_s.addcmul(f1.unsqueeze(-2), edge, value=-2)
        in_v.addcmul_(f2.unsqueeze(-2), inner, value=-4)
        found.weights -= 2 * (f1.unsqueeze(-2) @ diagonal.mT).sum(-3)
        in_delta = None
        if need_points:
            left_factor = (lower * common).unflatten(-1, (m, d + 1)).sum(-1)
            in_delta = in_v + through_s + left_factor
        found.add_pairs(rows, in_v.mul_(delta), in_delta)
    return found.finish()


@full_precision
def joint_matmul(term: RadialTerm, vectors: Tensor) -> Tensor:
    """The joint covariance times ``(..., m, d + 1, t)`` vectors, in ``O(n m d t)``.

    It is differentiable, and keeps only tiles when it is not being differentiated. Products of the
    points themselves would spare the differences, but lose close pairs to rounding.
    """
    (d, t), weights = vectors[..., 1:, :].shape[-2:], term.weights.unsqueeze(-1)
    values, partials = vectors[..., 0, :], vectors[..., 1:, :]
    weighted, parts = (partials * weights).flatten(-2), []
    for rows in term.tiles(max(d, t), stretch=4):
        delta = term.differences(rows)
        v = delta * weights
        s = (v * delta).sum(-2)
        slope, curvature = 2 * term.f(s, 1), 4 * term.f(s, 2)
        along = (v.movedim(-1, -3).contiguous() @ partials).transpose(-3, -2)  # (..., rows, m, t)
        top = (term.f(s, 0) @ values).unsqueeze(-2) - slope.unsqueeze(-2) @ along
        factors = slope.unsqueeze(-1) * values.unsqueeze(-3) - curvature.unsqueeze(-1) * along
        lower = v @ factors - (slope @ weighted).unflatten(-1, (d, t))
        parts.append(torch.cat([top, lower], -2))
    return torch.cat(parts, -3)
