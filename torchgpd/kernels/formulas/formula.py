"""A kernel as a tree of formulas over points ``z`` and one row ``theta`` of parameters.

A formula only records which columns and which slots of ``theta`` it reads, so autograd and linear
operators see the three tensors of :class:`Inputs` whatever the kernel.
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

from torchgpd.kernels.formulas.columns import Inputs
from torchgpd.kernels.formulas.jet import Jet, Layout
from torchgpd.runtime import (
    Scratch,
    assemble,
    folded,
    is_symmetric,
    is_tracked,
    large_empty,
    row_tiles,
)

Orders = tuple[int, ...]
Needs = tuple[bool, bool, bool]  # Whether a gradient is wanted in z1, in z2 and in theta.


class Formula(ABC):
    """Subclasses give values, jets and derivatives; the tiled operations here follow from those."""

    #: False if the formula reads parameters that are not in ``theta``, and so cannot be replayed.
    self_contained = True

    @abstractmethod
    def values(self, inputs: Inputs) -> Tensor:
        """The kernel matrix, differentiable to any order."""

    @abstractmethod
    def jet(self, inputs: Inputs, layout: Layout) -> Jet:
        """The value and the first derivatives that ``layout`` asks for."""

    @abstractmethod
    def derivative(self, inputs: Inputs, a: Orders, b: Orders) -> Tensor:
        """The derivative of orders ``a`` in the first argument and ``b`` in the second."""

    @property
    def rank(self) -> float:
        """The columns of :meth:`root`; infinite if there is none."""
        return math.inf

    def root(self, z: Tensor, theta: Tensor) -> Tensor:
        """``R(z)``, such that the matrix is ``R(z1) R(z2)ᵀ``. Both have one batch shape."""
        raise NotImplementedError(f"{type(self).__name__} has no finite rank")

    def check_orders(self, orders: Orders) -> None:  # noqa: B027
        """Raise if the process lacks this derivative."""

    @property
    def smoothness(self) -> float:
        """An order up to which every derivative is sure to exist."""
        return 0

    def derivative_from_blocks(self, inputs: Inputs, a: Orders, b: Orders) -> Tensor:
        """:meth:`derivative`, of the first order at most in each argument."""
        first, second = ([i for i, order in enumerate(orders) if order] for orders in (a, b))
        dims = tuple(sorted({*first, *second}))
        row, column = (1 + dims.index(side[0]) if side else 0 for side in (first, second))
        return self.blocks(inputs, Layout(dims, bool(first), bool(second)))[..., row, :, column]

    def scaled(self, slot: slice) -> "Formula":
        """This formula times the parameter in ``slot``."""
        return Product((Constant(slot), self))

    def blocks(self, inputs: Inputs, layout: Layout) -> Tensor:
        """``(..., n, height, m, width)`` blocks, differentiable to any order."""
        return self._jet(inputs, layout).dense(layout)

    def _jet(self, inputs: Inputs, layout: Layout) -> Jet:
        return self.jet(inputs, layout) if layout.dims else Jet(self.values(inputs))

    # The rest take tensors of one batch shape.

    def is_compiled(self, inputs: Inputs, layout: Layout) -> bool:
        """Whether :meth:`build` is a compiled loop here, and so the quickest way at any size."""
        return False

    def diagonal(self, inputs: Inputs, layout: Layout) -> Tensor:
        """The diagonal of the matrix for as many ``z1`` as ``z2``, in linear memory."""
        # Each pair is a batch member. That dimension leads, as a foreign kernel's own come last.
        z1, z2 = (z.movedim(-2, 0).unsqueeze(-2) for z in (inputs.z1, inputs.z2))
        pairs = Inputs(z1, z2, inputs.theta)
        if not layout.dims:
            return self.values(pairs)[..., 0, 0].movedim(0, -1)
        diagonals = self.jet(pairs, layout).block_diagonals(len(layout.dims))
        return diagonals[..., 0, 0, :].movedim(0, -2).flatten(-2)

    def build(self, inputs: Inputs, layout: Layout) -> Tensor:
        """The same as :meth:`blocks`, outside autograd and a tile of rows at a time."""
        z1, z2, _ = inputs
        out = large_empty(z1, *z1.shape[:-1], layout.height, z2.shape[-2], layout.width)
        mirrored = layout.cross and is_symmetric(z1, z2)
        for rows in _tiles(inputs, layout.height * layout.width):
            columns = slice(rows.start * mirrored, None)
            self._jet(inputs.tile(rows, columns), layout).write(
                out[..., rows, :, columns, :], layout
            )
            if mirrored:
                earlier = slice(rows.start)
                out[..., rows, :, earlier, :] = _transposed(out[..., earlier, :, rows, :])
        return out

    def pullback(self, gradient: Tensor, inputs: Inputs, layout: Layout, needs: Needs) -> Inputs:
        """The gradients of ``Σ gradient ∘ blocks`` in the inputs."""
        totals = Inputs(*map(torch.zeros_like, inputs))
        mirrored = layout.cross and is_symmetric(inputs.z1, inputs.z2) and not any(needs[:2])
        for rows in _tiles(inputs, layout.height * layout.width):
            columns = slice(rows.start * mirrored, None)
            here, weights = inputs.tile(rows, columns), gradient[..., rows, :, columns, :]
            if mirrored:  # The pairs below the diagonal add their weights to those above it.
                weights, below = weights.clone(), gradient[..., rows.stop :, :, rows, :]
                weights[..., rows.stop - rows.start :, :] += _transposed(below)
            leaves = [x.detach().requires_grad_(need) for x, need in zip(here, needs)]
            with torch.enable_grad():
                jet = self._jet(Inputs(*leaves), layout)
                total = jet.contract(weights, layout)
            if not total.requires_grad:
                break
            wanted = list(itertools.compress(leaves, needs))
            parts = torch.autograd.grad(total, wanted, materialize_grads=True)
            for target, part in zip(itertools.compress(totals.tile(rows), needs), parts):
                target += part
        return totals

    def matmul(self, inputs: Inputs, layout: Layout, vectors: Tensor) -> Tensor:
        """The product with ``(..., m, width, t)`` vectors, without the matrix."""
        if torch.jit.is_tracing():  # A trace would keep the tiles that suit its example's size.
            return self._jet(inputs, layout).matmul(vectors, layout)
        tiles = list(_tiles(inputs, vectors.shape[-1]))
        parts = (self._jet(inputs.tile(rows), layout).matmul(vectors, layout) for rows in tiles)
        if is_tracked(*inputs, vectors):
            return torch.cat(list(parts), -3)
        # One output, as small results scattered among large temporaries would fragment the heap.
        out = vectors.new_empty(*inputs.z1.shape[:-1], layout.height, vectors.shape[-1])
        for rows, part in zip(tiles, parts):
            out[..., rows, :, :] = part
        return out


def _transposed(blocks: Tensor) -> Tensor:
    return blocks.movedim((-2, -1), (-4, -3))


def _tiles(inputs: Inputs, per_pair: int) -> Iterator[slice]:
    z1, z2, _ = inputs
    row_size = z2.shape[:-1].numel() * max(per_pair, z2.shape[-1])
    return row_tiles(z1.shape[-2], row_size, z1.device, stretch=8)


class ValuesOnly(Formula):
    """A formula that is only ever differentiated in inputs on which it does not depend."""

    def jet(self, inputs: Inputs, layout: Layout) -> Jet:
        return Jet(self.values(inputs))

    def derivative(self, inputs: Inputs, a: Orders, b: Orders) -> Tensor:
        return inputs.zeros() if any(a + b) else self.values(inputs)


@dataclass(frozen=True)
class Constant(ValuesOnly):
    slot: slice
    smoothness = math.inf

    @property
    def rank(self) -> float:
        return 1

    def root(self, z: Tensor, theta: Tensor) -> Tensor:
        return theta[..., self.slot].sqrt().expand_as(z[..., :1])

    def values(self, inputs: Inputs) -> Tensor:
        return inputs.zeros() + inputs.theta[..., self.slot]


@dataclass(frozen=True)
class Combination(Formula):
    parts: tuple[Formula, ...]

    @property
    def self_contained(self) -> bool:  # type: ignore[override]
        return all(part.self_contained for part in self.parts)

    @property
    def smoothness(self) -> float:
        return min(part.smoothness for part in self.parts)

    def check_orders(self, orders: Orders) -> None:
        for part in self.parts:
            part.check_orders(orders)


class Sum(Combination):
    """Every operation is the sum of the terms' own, so each term keeps its fast path."""

    @property
    def rank(self) -> float:
        return sum(part.rank for part in self.parts)

    def root(self, z: Tensor, theta: Tensor) -> Tensor:
        return torch.cat([part.root(z, theta) for part in self.parts], -1)

    def values(self, inputs: Inputs) -> Tensor:
        return reduce(operator.add, (part.values(inputs) for part in self.parts))

    def jet(self, inputs: Inputs, layout: Layout) -> Jet:
        return reduce(operator.add, (part.jet(inputs, layout) for part in self.parts))

    def derivative(self, inputs: Inputs, a: Orders, b: Orders) -> Tensor:
        return reduce(operator.add, (part.derivative(inputs, a, b) for part in self.parts))

    def scaled(self, slot: slice) -> Formula:
        return Sum(tuple(part.scaled(slot) for part in self.parts))

    def is_compiled(self, inputs: Inputs, layout: Layout) -> bool:
        return all(part.is_compiled(inputs, layout) for part in self.parts)

    def build(self, inputs: Inputs, layout: Layout) -> Tensor:
        return reduce(operator.iadd, (part.build(inputs, layout) for part in self.parts))

    def pullback(self, gradient: Tensor, inputs: Inputs, layout: Layout, needs: Needs) -> Inputs:
        terms = [part.pullback(gradient, inputs, layout, needs) for part in self.parts]
        return Inputs(*(reduce(operator.add, gradients) for gradients in zip(*terms)))

    def matmul(self, inputs: Inputs, layout: Layout, vectors: Tensor) -> Tensor:
        return reduce(operator.add, (part.matmul(inputs, layout, vectors) for part in self.parts))


class Product(Combination):
    """The product rule. Nothing is divided by a factor, which may be zero."""

    @property
    def rank(self) -> float:
        return math.prod(float(part.rank) for part in self.parts)

    def root(self, z: Tensor, theta: Tensor) -> Tensor:
        return reduce(_column_products, (part.root(z, theta) for part in self.parts))

    def values(self, inputs: Inputs) -> Tensor:
        return reduce(operator.mul, (part.values(inputs) for part in self.parts))

    def jet(self, inputs: Inputs, layout: Layout) -> Jet:
        return reduce(operator.mul, (part.jet(inputs, layout) for part in self.parts))

    def derivative(self, inputs: Inputs, a: Orders, b: Orders) -> Tensor:
        d, orders = len(a), a + b
        splits = list(itertools.product(*(range(order + 1) for order in orders)))
        # Leibniz's rule, a factor at a time, for every order up to the one asked for.
        each = ({s: p.derivative(inputs, s[:d], s[d:]) for s in splits} for p in self.parts)
        first, *rest = each
        for factor in rest:
            first = {target: _leibniz(first, factor, target) for target in splits}
        return first[orders]

    # On values alone, each factor keeps its own fast path.

    def build(self, inputs: Inputs, layout: Layout) -> Tensor:
        if layout.dims:
            return super().build(inputs, layout)

        def tile(rows: slice, columns: slice) -> Tensor:
            factors = (part.build(inputs.tile(rows, columns), layout) for part in self.parts)
            return reduce(operator.imul, factors)[..., 0, :, 0]

        z1, z2, _ = inputs
        return assemble(z1, z2, is_symmetric(z1, z2), tile)[..., None, :, None]

    def pullback(self, gradient: Tensor, inputs: Inputs, layout: Layout, needs: Needs) -> Inputs:
        if layout.dims:
            return super().pullback(gradient, inputs, layout, needs)
        totals, scratch = Inputs(*map(torch.zeros_like, inputs)), Scratch(gradient)
        mirrored = is_symmetric(inputs.z1, inputs.z2) and not (needs[0] or needs[1])
        for rows, columns, tile in folded(gradient[..., 0, :, 0], mirrored):
            here, targets = inputs.tile(rows, columns), totals.tile(rows, columns)
            factors = [part.build(here, layout) for part in self.parts]
            others = scratch.take(len(factors), *factors[0].shape).unbind()
            _all_but_each(tile[..., None, :, None], factors, out=others)
            for part, weight in zip(self.parts, others):
                found = part.pullback(weight, here, layout, needs)
                for target, term in itertools.compress(zip(targets, found), needs):
                    target += term
        return totals


def _column_products(a: Tensor, b: Tensor) -> Tensor:
    """Each column of ``a`` times each column of ``b``."""
    return (a.unsqueeze(-1) * b.unsqueeze(-2)).flatten(-2)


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
