"""A kernel as a tree of formulas over points ``z`` and one row ``theta`` of parameters.

Points are ``(..., n, columns)`` and ``theta`` is ``(..., 1, size)``. A formula only records which
columns and which slots of ``theta`` it reads, so autograd and linear operators see three tensors
whatever the kernel.
"""

import itertools
import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from torchgpd.functions.jet import Jet, Layout
from torchgpd.functions.memory import Scratch, large_empty
from torchgpd.functions.patches import assemble, folded, is_symmetric
from torchgpd.functions.runtime import batch_shape, row_tiles

Orders = tuple[int, ...]
Needs = tuple[bool, bool, bool]


class Formula(ABC):
    """Subclasses give values, jets and derivatives; the tiled operations here follow from those."""

    #: False if the formula reads parameters that are not in ``theta``, and so cannot be replayed.
    self_contained = True

    @abstractmethod
    def values(self, z1: Tensor, z2: Tensor, theta: Tensor) -> Tensor:
        """The kernel matrix, differentiable to any order."""

    @abstractmethod
    def jet(self, z1: Tensor, z2: Tensor, theta: Tensor, layout: Layout) -> Jet:
        """The value and the first derivatives that ``layout`` asks for."""

    @abstractmethod
    def derivative(self, z1: Tensor, z2: Tensor, theta: Tensor, a: Orders, b: Orders) -> Tensor:
        """The derivative of orders ``a`` in the first argument and ``b`` in the second."""

    def check_orders(self, orders: Orders) -> None:  # noqa: B027
        """Raise if the process lacks this derivative."""

    def scaled(self, slot: slice) -> "Formula":
        """This formula times the parameter in ``slot``."""
        return Product((Constant(slot), self))

    def blocks(self, z1: Tensor, z2: Tensor, theta: Tensor, layout: Layout) -> Tensor:
        """``(..., n, height, m, width)`` blocks, differentiable to any order."""
        return self._jet(z1, z2, theta, layout).dense(layout)

    def _jet(self, z1: Tensor, z2: Tensor, theta: Tensor, layout: Layout) -> Jet:
        return self.jet(z1, z2, theta, layout) if layout.dims else Jet(self.values(z1, z2, theta))

    # The next three take tensors of one batch shape, and work on a tile of rows at a time.

    def build(self, z1: Tensor, z2: Tensor, theta: Tensor, layout: Layout) -> Tensor:
        """The same as :meth:`blocks`, outside autograd."""
        out = large_empty(z1, *z1.shape[:-1], layout.height, z2.shape[-2], layout.width)
        for rows in _tiles(z1, z2, layout.height * layout.width):
            out[..., rows, :, :, :] = self.blocks(z1[..., rows, :], z2, theta, layout)
        return out

    def pullback(
        self, gradient: Tensor, z1: Tensor, z2: Tensor, theta: Tensor, layout: Layout, needs: Needs
    ) -> list[Tensor]:
        """The gradients of ``Σ gradient ∘ blocks`` in ``z1``, ``z2`` and ``theta``."""
        totals = [torch.zeros_like(tensor) for tensor in (z1, z2, theta)]
        for rows in _tiles(z1, z2, layout.height * layout.width):
            tile = (z1[..., rows, :], z2, theta)
            leaves = [tensor.detach().requires_grad_(need) for tensor, need in zip(tile, needs)]
            with torch.enable_grad():
                jet = self._jet(leaves[0], leaves[1], leaves[2], layout)
                total = jet.contract(gradient[..., rows, :, :, :], layout)
            if not total.requires_grad:
                break
            wanted = list(itertools.compress(leaves, needs))
            targets = itertools.compress([totals[0][..., rows, :], *totals[1:]], needs)
            parts = torch.autograd.grad(total, wanted, materialize_grads=True)
            for target, part in zip(targets, parts):
                target += part
        return totals

    def matmul(
        self, z1: Tensor, z2: Tensor, theta: Tensor, layout: Layout, vectors: Tensor
    ) -> Tensor:
        """The product with ``(..., m, width, t)`` vectors, without the matrix."""
        parts = [
            self._jet(z1[..., rows, :], z2, theta, layout).matmul(vectors, layout)
            for rows in _tiles(z1, z2, vectors.shape[-1])
        ]
        return torch.cat(parts, -3)


def _tiles(z1: Tensor, z2: Tensor, per_pair: int) -> Iterator[slice]:
    row_size = z2.shape[:-1].numel() * max(per_pair, z2.shape[-1])
    return row_tiles(z1.shape[-2], row_size, z1.device, stretch=8)


def zeros(z1: Tensor, z2: Tensor, theta: Tensor) -> Tensor:
    """A kernel matrix of zeros."""
    return z1.new_zeros(*batch_shape(z1, z2, theta), z1.shape[-2], z2.shape[-2])


class ValuesOnly(Formula):
    """A formula that is only ever differentiated in inputs on which it does not depend."""

    def jet(self, z1: Tensor, z2: Tensor, theta: Tensor, layout: Layout) -> Jet:
        return Jet(self.values(z1, z2, theta))

    def derivative(self, z1: Tensor, z2: Tensor, theta: Tensor, a: Orders, b: Orders) -> Tensor:
        return zeros(z1, z2, theta) if any(a + b) else self.values(z1, z2, theta)


@dataclass(frozen=True)
class Constant(ValuesOnly):
    slot: slice

    def values(self, z1: Tensor, z2: Tensor, theta: Tensor) -> Tensor:
        return zeros(z1, z2, theta) + theta[..., self.slot]


@dataclass(frozen=True)
class Combination(Formula):
    parts: tuple[Formula, ...]

    @property
    def self_contained(self) -> bool:  # type: ignore[override]
        return all(part.self_contained for part in self.parts)

    def check_orders(self, orders: Orders) -> None:
        for part in self.parts:
            part.check_orders(orders)


class Sum(Combination):
    """Every operation is the sum of the terms' own, so each term keeps its fast path."""

    def values(self, z1: Tensor, z2: Tensor, theta: Tensor) -> Tensor:
        return reduce(operator.add, (part.values(z1, z2, theta) for part in self.parts))

    def jet(self, z1: Tensor, z2: Tensor, theta: Tensor, layout: Layout) -> Jet:
        return reduce(operator.add, (part.jet(z1, z2, theta, layout) for part in self.parts))

    def derivative(self, z1: Tensor, z2: Tensor, theta: Tensor, a: Orders, b: Orders) -> Tensor:
        return reduce(operator.add, (part.derivative(z1, z2, theta, a, b) for part in self.parts))

    def scaled(self, slot: slice) -> Formula:
        return Sum(tuple(part.scaled(slot) for part in self.parts))

    def build(self, z1: Tensor, z2: Tensor, theta: Tensor, layout: Layout) -> Tensor:
        return reduce(operator.iadd, (part.build(z1, z2, theta, layout) for part in self.parts))

    def pullback(
        self, gradient: Tensor, z1: Tensor, z2: Tensor, theta: Tensor, layout: Layout, needs: Needs
    ) -> list[Tensor]:
        terms = [part.pullback(gradient, z1, z2, theta, layout, needs) for part in self.parts]
        return [reduce(operator.add, gradients) for gradients in zip(*terms)]

    def matmul(
        self, z1: Tensor, z2: Tensor, theta: Tensor, layout: Layout, vectors: Tensor
    ) -> Tensor:
        terms = (part.matmul(z1, z2, theta, layout, vectors) for part in self.parts)
        return reduce(operator.add, terms)


class Product(Combination):
    """The product rule. Nothing is divided by a factor, which may be zero."""

    def values(self, z1: Tensor, z2: Tensor, theta: Tensor) -> Tensor:
        return reduce(operator.mul, (part.values(z1, z2, theta) for part in self.parts))

    def jet(self, z1: Tensor, z2: Tensor, theta: Tensor, layout: Layout) -> Jet:
        return reduce(operator.mul, (part.jet(z1, z2, theta, layout) for part in self.parts))

    def derivative(self, z1: Tensor, z2: Tensor, theta: Tensor, a: Orders, b: Orders) -> Tensor:
        d, orders = len(a), a + b
        splits = list(itertools.product(*(range(order + 1) for order in orders)))
        # Leibniz's rule, a factor at a time, for every order up to the one asked for.
        first, *rest = (
            {s: part.derivative(z1, z2, theta, s[:d], s[d:]) for s in splits} for part in self.parts
        )
        for factor in rest:
            first = {target: _leibniz(first, factor, target) for target in splits}
        return first[orders]

    # On values alone, each factor keeps its own fast path.

    def build(self, z1: Tensor, z2: Tensor, theta: Tensor, layout: Layout) -> Tensor:
        if layout.dims:
            return super().build(z1, z2, theta, layout)

        def tile(rows: slice, columns: slice) -> Tensor:
            inputs = z1[..., rows, :], z2[..., columns, :], theta, layout
            return reduce(operator.imul, (part.build(*inputs) for part in self.parts))[..., 0, :, 0]

        return assemble(z1, z2, is_symmetric(z1, z2), tile)[..., None, :, None]

    def pullback(
        self, gradient: Tensor, z1: Tensor, z2: Tensor, theta: Tensor, layout: Layout, needs: Needs
    ) -> list[Tensor]:
        if layout.dims:
            return super().pullback(gradient, z1, z2, theta, layout, needs)
        totals = [torch.zeros_like(tensor) for tensor in (z1, z2, theta)]
        mirrored, scratch = is_symmetric(z1, z2) and not (needs[0] or needs[1]), Scratch(gradient)
        for rows, columns, tile in folded(gradient[..., 0, :, 0], mirrored):
            inputs = z1[..., rows, :], z2[..., columns, :], theta, layout
            factors = [part.build(*inputs) for part in self.parts]
            others = scratch.take(len(factors), *factors[0].shape).unbind()
            _all_but_each(tile[..., None, :, None], factors, others)
            targets = totals[0][..., rows, :], totals[1][..., columns, :], totals[2]
            for part, weight in zip(self.parts, others):
                found = part.pullback(weight, *inputs, needs)
                for target, term in itertools.compress(zip(targets, found), needs):
                    target += term
        return totals


def _all_but_each(first: Tensor, factors: Sequence[Tensor], out: Sequence[Tensor]) -> None:
    """``out[i]`` becomes ``first`` times all the other factors, which are spent."""
    out[0].copy_(first)
    for i in range(1, len(factors)):
        torch.mul(out[i - 1], factors[i - 1], out=out[i])
    for i in reversed(range(len(factors) - 1)):
        out[i].mul_(factors[-1])
        factors[-1].mul_(factors[i])


def _leibniz(f: dict[Orders, Tensor], g: dict[Orders, Tensor], orders: Orders) -> Tensor:
    terms = (
        math.prod(map(math.comb, orders, s)) * f[s] * g[tuple(map(operator.sub, orders, s))]
        for s in itertools.product(*(range(order + 1) for order in orders))
    )
    return reduce(operator.add, terms)
