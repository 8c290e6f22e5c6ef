"""Products of Matérn kernels along single inputs, the usual form in computer experiments."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from torchgpd.kernels.formulas.columns import Inputs, take
from torchgpd.kernels.formulas.formula import Formula, Needs, Product
from torchgpd.kernels.formulas.jet import Layout
from torchgpd.kernels.formulas.radial import Radial
from torchgpd.runtime import Scratch, assemble, folded, is_symmetric

# Factors with this many polynomial terms in all share one exponential. With more, it could
# underflow in float32 where their product still matters.
_GROUP_TERMS = 24


def product(parts: tuple[Formula, ...]) -> Product:
    """The product of the parts, on the fast path if they allow it."""
    bare = [p for p in parts if isinstance(p, Radial) and p.polynomial and not p.amplitudes]
    one_input = [part for part in bare if len(part.columns) == 1]
    alike = len(one_input) == len(parts) and len({part.polynomial for part in one_input}) == 1
    return Separable(parts) if alike else Product(parts)


class Separable(Product):
    """On values alone the factors ``P(u) exp(-u)`` are one stack, with ``u = rate |δ|``."""

    parts: tuple[Radial, ...]

    def _stacks(self, inputs: Inputs) -> tuple[Tensor, Tensor, Tensor]:
        """``(k, ..., n, 1)`` and ``(k, ..., 1, m)`` coordinates, and ``(k, ..., 1, 1)`` weights."""
        columns = tuple(factor.columns[0] for factor in self.parts)
        slots = tuple(factor.weights.start for factor in self.parts)
        selected = *inputs.points(columns), take(inputs.theta, slots)
        x1, x2, weights = (part.movedim(-1, 0).contiguous() for part in selected)
        weights = weights.clamp_min(torch.finfo(weights.dtype).tiny)
        return x1.unsqueeze(-1), x2.unsqueeze(-2), weights.unsqueeze(-1)

    def _tile(self, x1: Tensor, x2: Tensor, weights: Tensor, scratch: Scratch) -> list[Tensor]:
        """The product, and stacks of ``u``, of ``P(u)`` and of spare room."""
        polynomial = self.parts[0].polynomial
        u, values, spare = scratch.take(3, *x1.shape[:-1], x2.shape[-1])
        torch.sub(x1, x2, out=u).abs_().mul_(((2 * len(polynomial) - 1) * weights).sqrt())
        u.clamp_max_(-math.log(torch.finfo(u.dtype).tiny))  # Or a power of it could overflow.
        size = max(1, _GROUP_TERMS // len(polynomial))
        groups = u.split(size), _horner(polynomial, u, values).split(size)
        return [reduce(Tensor.mul_, map(_group_product, *groups)), u, values, spare]

    def build(self, inputs: Inputs, layout: Layout) -> Tensor:
        if layout.dims:
            return super().build(inputs, layout)
        z1, z2, _ = inputs
        (x1, x2, weights), scratch = self._stacks(inputs), Scratch(z1)

        def tile(rows: slice, columns: slice) -> Tensor:
            return self._tile(x1[..., rows, :], x2[..., columns], weights, scratch)[0]

        return assemble(z1, z2, is_symmetric(z1, z2), tile, depth=len(x1))[..., None, :, None]

    def pullback(self, gradient: Tensor, inputs: Inputs, layout: Layout, needs: Needs) -> Inputs:
        if layout.dims or needs[0] or needs[1]:
            return super().pullback(gradient, inputs, layout, needs)
        (x1, x2, weights), scratch = self._stacks(inputs), Scratch(inputs.z1)
        # A factor's logarithm has the derivative u (P' - P) / P in log u.
        polynomial = self.parts[0].polynomial
        slope = np.polysub(np.polyder(polynomial), polynomial).tolist() + [0.0]
        total = torch.zeros_like(weights)
        mirrored = is_symmetric(inputs.z1, inputs.z2)
        for rows, columns, tile in folded(gradient[..., 0, :, 0], mirrored, depth=len(x1)):
            k, u, values, spare = self._tile(x1[..., rows, :], x2[..., columns], weights, scratch)
            terms = _horner(slope, u, spare).div_(values).mul_(k.mul_(tile))
            total += terms.sum((-2, -1), keepdim=True)
        found = Inputs(*map(torch.zeros_like, inputs))
        for factor, part in zip(self.parts, total / (2 * weights)):
            found.theta[..., factor.weights] += part
        return found


def _group_product(u: Tensor, values: Tensor) -> Tensor:
    finite = values.prod(0).clamp_max_(torch.finfo(u.dtype).max)
    return u.sum(0).neg_().exp_().mul_(finite)


def _horner(coefficients: Sequence[float], u: Tensor, out: Tensor) -> Tensor:
    leading, *rest = coefficients
    if not rest:
        return out.fill_(leading)
    second, *others = (u.new_full((), coefficient) for coefficient in rest)
    torch.add(second, u, alpha=leading, out=out)
    for coefficient in others:
        torch.addcmul(coefficient, out, u, out=out)
    return out
