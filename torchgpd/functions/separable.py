"""Products of Matérn kernels along single inputs, the usual form in computer experiments."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchgpd.functions.columns import take
from torchgpd.functions.formula import Formula, Needs, Product
from torchgpd.functions.jet import Layout
from torchgpd.functions.memory import Scratch
from torchgpd.functions.patches import assemble, folded, is_symmetric
from torchgpd.functions.radial import Radial

# Factors with this many polynomial terms in all share one exponential. With more, it could
# underflow in float32 where their product still matters.
_GROUP_TERMS = 24


def product(parts: tuple[Formula, ...]) -> Product:
    """The product of the parts, on the fast path if they allow it."""
    kinds = {
        part.polynomial
        if isinstance(part, Radial) and len(part.columns) == 1 and part.amplitude is None
        else ()
        for part in parts
    }
    return Separable(parts) if len(kinds) == 1 and all(kinds) else Product(parts)


class Separable(Product):
    """On values alone the factors ``P(u) exp(-u)`` are one stack, with ``u = rate |δ|``."""

    @property
    def _factors(self) -> Sequence[Radial]:
        return cast(Sequence[Radial], self.parts)

    def _stacks(self, z1: Tensor, z2: Tensor, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """``(k, ..., n, 1)`` and ``(k, ..., 1, m)`` coordinates, and ``(k, ..., 1, 1)`` weights."""
        columns = tuple(factor.columns[0] for factor in self._factors)
        slots = tuple(factor.weights.start for factor in self._factors)
        x1, x2, weights = (
            part.movedim(-1, 0).contiguous()
            for part in (take(z1, columns), take(z2, columns), take(theta, slots))
        )
        weights = weights.clamp_min(torch.finfo(weights.dtype).tiny)
        return x1.unsqueeze(-1), x2.unsqueeze(-2), weights.unsqueeze(-1)

    def _tile(self, x1: Tensor, x2: Tensor, weights: Tensor, scratch: Scratch) -> list[Tensor]:
        """The product, and stacks of ``u``, of ``P(u)`` and of spare room."""
        polynomial = self._factors[0].polynomial
        u, values, spare = scratch.take(3, *x1.shape[:-1], x2.shape[-1])
        torch.sub(x1, x2, out=u).abs_().mul_(((2 * len(polynomial) - 1) * weights).sqrt())
        u.clamp_max_(-math.log(torch.finfo(u.dtype).tiny))  # Or a power of it could overflow.
        size = max(1, _GROUP_TERMS // len(polynomial))
        groups = u.split(size), _horner(polynomial, u, values).split(size)
        return [reduce(Tensor.mul_, map(_group_product, *groups)), u, values, spare]

    def build(self, z1: Tensor, z2: Tensor, theta: Tensor, layout: Layout) -> Tensor:
        if layout.dims:
            return super().build(z1, z2, theta, layout)
        (x1, x2, weights), scratch = self._stacks(z1, z2, theta), Scratch(z1)

        def tile(rows: slice, columns: slice) -> Tensor:
            return self._tile(x1[..., rows, :], x2[..., columns], weights, scratch)[0]

        return assemble(z1, z2, is_symmetric(z1, z2), tile, len(x1))[..., None, :, None]

    def pullback(
        self, gradient: Tensor, z1: Tensor, z2: Tensor, theta: Tensor, layout: Layout, needs: Needs
    ) -> list[Tensor]:
        if layout.dims or needs[0] or needs[1]:
            return super().pullback(gradient, z1, z2, theta, layout, needs)
        (x1, x2, weights), scratch = self._stacks(z1, z2, theta), Scratch(z1)
        # A factor's logarithm has the derivative u (P' - P) / P in log u.
        polynomial = self._factors[0].polynomial
        slope = np.polysub(np.polyder(polynomial), polynomial).tolist() + [0.0]
        total = torch.zeros_like(weights)
        for rows, columns, tile in folded(gradient[..., 0, :, 0], is_symmetric(z1, z2), len(x1)):
            pair = x1[..., rows, :], x2[..., columns]
            kernel, u, values, spare = self._tile(*pair, weights, scratch)
            terms = _horner(slope, u, spare).div_(values).mul_(kernel.mul_(tile))
            total += terms.sum((-2, -1), keepdim=True)
        in_theta = torch.zeros_like(theta)
        for factor, part in zip(self._factors, total / (2 * weights)):
            in_theta[..., factor.weights] += part
        return [torch.zeros_like(z1), torch.zeros_like(z2), in_theta]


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
