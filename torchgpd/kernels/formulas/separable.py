"""Products of Matérn kernels along single inputs, the usual form in computer experiments."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgpd.kernels.formulas.formula import Formula, Needs, Product, needs_points
from torchgpd.kernels.formulas.inputs import Inputs, Layout, take
from torchgpd.kernels.formulas.radial import Radial
from torchgpd.runtime import Scratch, assemble, folded, is_symmetric

# Factors with this many polynomial terms in all share one exponential. With more, it could
# underflow in float32 where their product still matters.
_GROUP_TERMS = 24


def product(parts: tuple[Formula, ...]) -> Product:
    """The product of the parts, on the fast path if they allow it."""
    polynomials = set()
    for part in parts:
        if not (isinstance(part, Radial) and _is_unit_matern_in_one_input(part)):
            return Product(parts)
        polynomials.add(part.polynomial)
    return Separable(parts) if len(polynomials) == 1 else Product(parts)


def _is_unit_matern_in_one_input(part: Radial) -> bool:
    return bool(part.polynomial) and not part.amplitudes and len(part.columns) == 1


class _Tile(NamedTuple):
    """A tile of the matrix, and three ``(k, ..., rows, columns)`` stacks in scratch memory."""

    matrix: Tensor
    u: Tensor
    polynomials: Tensor  # P(u)
    spare: Tensor


class Separable(Product):
    """``k`` factors ``P(u) exp(-u)`` with one ``P``, where ``u = sqrt(2 ν w) |δ|``.

    On values alone, they are computed as one stack.
    """

    parts: tuple[Radial, ...]

    def _stacks(self, inputs: Inputs) -> tuple[Tensor, Tensor, Tensor]:
        """``(k, ..., n, 1)`` and ``(k, ..., 1, m)`` coordinates, and ``(k, ..., 1, 1)`` weights."""
        columns = tuple(factor.columns[0] for factor in self.parts)
        slots = tuple(factor.weights.start for factor in self.parts)
        selected = *inputs.points(columns), take(inputs.theta, slots)
        x1, x2, weights = (part.movedim(-1, 0).contiguous() for part in selected)
        weights = weights.clamp_min(torch.finfo(weights.dtype).tiny)
        return x1.unsqueeze(-1), x2.unsqueeze(-2), weights.unsqueeze(-1)

    def _tile(self, x1: Tensor, x2: Tensor, weights: Tensor, scratch: Scratch) -> _Tile:
        polynomial = self.parts[0].polynomial
        two_nu = 2 * len(polynomial) - 1
        u, polynomials, spare = scratch.take(3, *x1.shape[:-1], x2.shape[-1])
        torch.sub(x1, x2, out=u).abs_().mul_((two_nu * weights).sqrt())
        u.clamp_max_(-math.log(torch.finfo(u.dtype).tiny))  # Or a power of it could overflow.
        _horner(polynomial, u, out=polynomials)
        group_size = max(1, _GROUP_TERMS // len(polynomial))
        groups = map(_group_product, u.split(group_size), polynomials.split(group_size))
        return _Tile(reduce(Tensor.mul_, groups), u, polynomials, spare)

    def build(self, inputs: Inputs, layout: Layout) -> Tensor:
        if layout.dims:
            return super().build(inputs, layout)
        z1, z2, _ = inputs
        x1, x2, weights = self._stacks(inputs)
        scratch = Scratch(z1)

        def tile(rows: slice, columns: slice) -> Tensor:
            return self._tile(x1[..., rows, :], x2[..., columns], weights, scratch).matrix

        matrix = assemble(z1, z2, is_symmetric(z1, z2), tile, depth=len(self.parts))
        return matrix[..., None, :, None]

    def pullback(self, gradient: Tensor, inputs: Inputs, layout: Layout, needs: Needs) -> Inputs:
        if layout.dims or needs_points(needs):
            return super().pullback(gradient, inputs, layout, needs)
        x1, x2, weights = self._stacks(inputs)
        scratch = Scratch(inputs.z1)
        # A factor's logarithm has the derivative u (P' - P) / P in log u.
        polynomial = self.parts[0].polynomial
        numerator = np.polysub(np.polyder(polynomial), polynomial).tolist() + [0.0]
        grad_log_u = torch.zeros_like(weights)
        symmetric = is_symmetric(inputs.z1, inputs.z2)
        for rows, columns, grad_tile in folded(gradient[..., 0, :, 0], symmetric, len(self.parts)):
            tile = self._tile(x1[..., rows, :], x2[..., columns], weights, scratch)
            terms = _horner(numerator, tile.u, out=tile.spare).div_(tile.polynomials)
            terms.mul_(tile.matrix.mul_(grad_tile))
            grad_log_u += terms.sum((-2, -1), keepdim=True)
        grads = inputs.zero_gradients()
        for factor, grad_weight in zip(self.parts, grad_log_u / (2 * weights)):
            grads.theta[..., factor.weights] += grad_weight
        return grads


def _group_product(u: Tensor, polynomials: Tensor) -> Tensor:
    """``Π P(u) exp(-u)`` over the first axis, with one exponential."""
    finite = polynomials.prod(0).clamp_max_(torch.finfo(u.dtype).max)
    return u.sum(0).neg_().exp_().mul_(finite)


def _horner(coefficients: Sequence[float], u: Tensor, out: Tensor) -> Tensor:
    """A polynomial in ``u``, highest power first, with one pass for each power."""
    leading, *rest = coefficients
    if not rest:
        return out.fill_(leading)
    constants = [u.new_full((), coefficient) for coefficient in rest]
    torch.add(constants[0], u, alpha=leading, out=out)
    for constant in constants[1:]:
        torch.addcmul(constant, out, u, out=out)
    return out
