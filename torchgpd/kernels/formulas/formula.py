"""A kernel as a tree of formulas over points ``z`` and one row ``theta`` of parameters.

A formula only records which columns and which slots (slices) of ``theta`` it reads, so autograd and
linear operators see the three tensors of :class:`Inputs` whatever the kernel. A *pullback* is a
backward pass: it turns a gradient in the matrix into gradients in those three.
"""

import itertools
import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from torchgpd.kernels.formulas.directions import Directions, at_pairs
from torchgpd.kernels.formulas.inputs import Inputs, Layout
from torchgpd.kernels.formulas.jet import Jet
from torchgpd.runtime import (
    Scratch,
    assemble,
    folded,
    is_symmetric,
    is_tracked,
    large_empty,
    row_tiles,
)

Orders = tuple[int, ...]  # How many times each input is differentiated.
Needs = tuple[bool, bool, bool]  # Whether a gradient is wanted in z1, in z2 and in theta.

# CPU tiles are this many times the usual size, to spread the cost of a jet's many calls.
_TILE_STRETCH = 8


class Formula(ABC):
    """Subclasses give values, jets and derivatives; the tiled operations here follow from those."""

    #: False if the formula reads parameters that are not in ``theta``, and so cannot be replayed.
    self_contained = True

    @abstractmethod
    def values(self, inputs: Inputs) -> Tensor:
        """The kernel matrix, ``(..., n, m)``, differentiable to any order."""

    @abstractmethod
    def jet(self, inputs: Inputs, layout: Layout) -> Jet:
        """The value and the first derivatives that ``layout`` asks for."""

    @abstractmethod
    def derivative(self, inputs: Inputs, a: Orders, b: Orders) -> Tensor:
        """The derivative of orders ``a`` in the first argument and ``b`` in the second."""

    @property
    def takes_directions(self) -> bool:
        """Whether it has :meth:`along`."""
        return False

    def along(self, inputs: Inputs, left: Directions, right: Directions) -> Tensor:
        """The derivative along ``left`` in the first argument and ``right`` in the second."""
        raise NotImplementedError(f"{type(self).__name__} takes no directions")

    @property
    def rank(self) -> float:
        """The number of columns of :meth:`root`; infinite if there is none."""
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
        row_dims = [i for i, order in enumerate(a) if order]
        column_dims = [i for i, order in enumerate(b) if order]
        dims = tuple(sorted({*row_dims, *column_dims}))
        row = 1 + dims.index(row_dims[0]) if row_dims else 0
        column = 1 + dims.index(column_dims[0]) if column_dims else 0
        layout = Layout(dims, left=bool(row_dims), right=bool(column_dims))
        return self.blocks(inputs, layout)[..., row, :, column]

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
        symmetric = layout.cross and is_symmetric(z1, z2)
        for rows in _row_tiles(inputs, layout.height * layout.width):
            columns = slice(rows.start if symmetric else 0, None)
            tile = inputs.tile(rows, columns)
            self._jet(tile, layout).write(out[..., rows, :, columns, :], layout)
            if symmetric:
                earlier = slice(rows.start)
                out[..., rows, :, earlier, :] = _transposed(out[..., earlier, :, rows, :])
        return out

    def build_onto(self, blocks: Tensor, inputs: Inputs, layout: Layout) -> Tensor:
        """:meth:`build` plus ``blocks``, which may be overwritten."""
        return blocks.add_(self.build(inputs, layout))

    def pullback(self, gradient: Tensor, inputs: Inputs, layout: Layout, needs: Needs) -> Inputs:
        """The gradients of ``Σ gradient ∘ blocks`` in the inputs."""
        totals = inputs.zero_gradients()
        symmetric = layout.cross and is_symmetric(inputs.z1, inputs.z2) and not needs_points(needs)
        for rows in _row_tiles(inputs, layout.height * layout.width):
            columns = slice(rows.start if symmetric else 0, None)
            weights = gradient[..., rows, :, columns, :]
            if symmetric:  # The pairs below the diagonal add their weights to those above it.
                below = gradient[..., rows.stop :, :, rows, :]
                weights = weights.clone()
                weights[..., rows.stop - rows.start :, :] += _transposed(below)
            tile = inputs.tile(rows, columns)
            leaves = [x.detach().requires_grad_(need) for x, need in zip(tile, needs)]
            with torch.enable_grad():
                jet = self._jet(Inputs(*leaves), layout)
                inner_product = jet.contract(weights, layout)
            if not inner_product.requires_grad:
                break
            wanted = list(itertools.compress(leaves, needs))
            grads = torch.autograd.grad(inner_product, wanted, materialize_grads=True)
            for total, grad in zip(itertools.compress(totals.tile(rows), needs), grads):
                total += grad
        return totals

    def matmul(self, inputs: Inputs, layout: Layout, vectors: Tensor) -> Tensor:
        """The product with ``(..., m, width, t)`` vectors, without the matrix."""
        if torch.jit.is_tracing():  # A trace would keep the tiles that suit its example's size.
            return self._jet(inputs, layout).matmul(vectors, layout)

        def product(rows: slice) -> Tensor:
            return self._jet(inputs.tile(rows), layout).matmul(vectors, layout)

        tiles = _row_tiles(inputs, vectors.shape[-1])
        if is_tracked(*inputs, vectors):
            return torch.cat([product(rows) for rows in tiles], -3)
        # One output, as small results scattered among large temporaries would fragment the heap.
        out = vectors.new_empty(*inputs.z1.shape[:-1], layout.height, vectors.shape[-1])
        for rows in tiles:
            out[..., rows, :, :] = product(rows)
        return out


def needs_points(needs: Needs) -> bool:
    return needs[0] or needs[1]


def _transposed(blocks: Tensor) -> Tensor:
    return blocks.movedim((-2, -1), (-4, -3))


def _row_tiles(inputs: Inputs, per_pair: int) -> Iterator[slice]:
    """Tiles that suit ``per_pair`` numbers for each pair of points, or else their differences."""
    z1, z2, _ = inputs
    row_size = z2.shape[:-1].numel() * max(per_pair, z2.shape[-1])
    return row_tiles(z1.shape[-2], row_size, z1.device, _TILE_STRETCH)


class ValuesOnly(Formula):
    """A formula that is only ever differentiated in inputs on which it does not depend."""

    def jet(self, inputs: Inputs, layout: Layout) -> Jet:
        return Jet(self.values(inputs))

    def derivative(self, inputs: Inputs, a: Orders, b: Orders) -> Tensor:
        return inputs.zeros() if any(a + b) else self.values(inputs)


@dataclass(frozen=True)
class Constant(ValuesOnly):
    """The parameter in ``slot``, at every pair of points."""

    slot: slice
    smoothness = math.inf
    takes_directions = True

    def along(self, inputs: Inputs, left: Directions, right: Directions) -> Tensor:
        return at_pairs(inputs.zeros() if left or right else self.values(inputs))

    @property
    def rank(self) -> float:
        return 1

    def root(self, z: Tensor, theta: Tensor) -> Tensor:
        return theta[..., self.slot].sqrt().expand_as(z[..., :1])

    def values(self, inputs: Inputs) -> Tensor:
        return inputs.zeros() + inputs.theta[..., self.slot]


@dataclass(frozen=True)
class Combination(Formula):
    """What a sum and a product have in common."""

    parts: tuple[Formula, ...]

    @property
    def self_contained(self) -> bool:  # type: ignore[override]
        return all(part.self_contained for part in self.parts)

    @property
    def smoothness(self) -> float:
        return min(part.smoothness for part in self.parts)

    @property
    def takes_directions(self) -> bool:
        return all(part.takes_directions for part in self.parts)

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

    def along(self, inputs: Inputs, left: Directions, right: Directions) -> Tensor:
        return reduce(operator.add, (part.along(inputs, left, right) for part in self.parts))

    def scaled(self, slot: slice) -> Formula:
        return Sum(tuple(part.scaled(slot) for part in self.parts))

    def is_compiled(self, inputs: Inputs, layout: Layout) -> bool:
        return all(part.is_compiled(inputs, layout) for part in self.parts)

    def build(self, inputs: Inputs, layout: Layout) -> Tensor:
        first, *rest = self.parts
        blocks = first.build(inputs, layout)
        for part in rest:
            blocks = part.build_onto(blocks, inputs, layout)
        return blocks

    def pullback(self, gradient: Tensor, inputs: Inputs, layout: Layout, needs: Needs) -> Inputs:
        terms = [part.pullback(gradient, inputs, layout, needs) for part in self.parts]
        return Inputs(*(reduce(operator.add, grads) for grads in zip(*terms)))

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
        d = len(a)
        return self._by_leibniz(a + b, lambda part, own: part.derivative(inputs, own[:d], own[d:]))

    def along(self, inputs: Inputs, left: Directions, right: Directions) -> Tensor:
        def along_some(part: Formula, chosen: Orders) -> Tensor:
            own_left = list(itertools.compress(left, chosen))
            own_right = list(itertools.compress(right, chosen[len(left) :]))
            return part.along(inputs, own_left, own_right)

        return self._by_leibniz((1,) * (len(left) + len(right)), along_some)

    def _by_leibniz(self, top: Orders, derivative: Callable[[Formula, Orders], Tensor]) -> Tensor:
        """A factor at a time, for every order up to ``top``."""
        lower_orders = list(_orders_up_to(top))
        product, *factors = (
            {orders: derivative(part, orders) for orders in lower_orders} for part in self.parts
        )
        for factor in factors:
            product = {orders: _leibniz(product, factor, orders) for orders in lower_orders}
        return product[top]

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
        totals = inputs.zero_gradients()
        scratch = Scratch(gradient)
        symmetric = is_symmetric(inputs.z1, inputs.z2) and not needs_points(needs)
        for rows, columns, weights in folded(gradient[..., 0, :, 0], symmetric):
            tile = inputs.tile(rows, columns)
            tile_totals = totals.tile(rows, columns)
            factors = [part.build(tile, layout) for part in self.parts]
            grad_factors = scratch.take(len(factors), *factors[0].shape).unbind()
            _times_other_factors(weights[..., None, :, None], factors, out=grad_factors)
            for part, grad_factor in zip(self.parts, grad_factors):
                grads = part.pullback(grad_factor, tile, layout, needs)
                for total, grad, need in zip(tile_totals, grads, needs):
                    if need:
                        total += grad
        return totals


def _column_products(a: Tensor, b: Tensor) -> Tensor:
    """Each column of ``a`` times each column of ``b``."""
    return (a.unsqueeze(-1) * b.unsqueeze(-2)).flatten(-2)


def _times_other_factors(weights: Tensor, factors: Sequence[Tensor], out: Sequence[Tensor]) -> None:
    """``out[i]`` becomes ``weights`` times all but factor ``i``. The last factor is overwritten."""
    out[0].copy_(weights)
    for i in range(1, len(factors)):
        torch.mul(out[i - 1], factors[i - 1], out=out[i])
    later_factors = factors[-1]
    for i in reversed(range(len(factors) - 1)):
        out[i].mul_(later_factors)
        later_factors.mul_(factors[i])


def _orders_up_to(orders: Orders) -> Iterator[Orders]:
    return itertools.product(*(range(order + 1) for order in orders))


def _leibniz(f: dict[Orders, Tensor], g: dict[Orders, Tensor], orders: Orders) -> Tensor:
    """That derivative of ``f g``, from the derivatives of each."""

    def term(of_f: Orders) -> Tensor:
        of_g = tuple(map(operator.sub, orders, of_f))
        binomial = math.prod(map(math.comb, orders, of_f))
        return binomial * f[of_f] * g[of_g]

    return reduce(operator.add, map(term, _orders_up_to(orders)))
