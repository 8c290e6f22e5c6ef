"""Derivatives along directions, for many rows at each point at once.

One argument's ``Directions`` hold an ``(..., n, rows, d)`` tensor for each time that it is
differentiated; ``n`` is 1 if all points share them. Results broadcast to the shape
``(..., n, rows, m, rows)``.
"""

import operator
from collections.abc import Callable, Sequence
from functools import cache, reduce
from typing import Any

import torch
from torch import Tensor

Directions = Sequence[Tensor]


def at_pairs(matrix: Tensor) -> Tensor:
    """An ``(..., n, m)`` matrix, the same for all rows."""
    return matrix.unsqueeze(-2).unsqueeze(-1)


def along_left(gradient: Tensor, direction: Tensor) -> Tensor:
    """Each pair's ``(..., n, m, d)`` gradient, along a direction at its first point."""
    return (direction @ gradient.mT).unsqueeze(-1)


def along_right(gradient: Tensor, direction: Tensor) -> Tensor:
    """The same, along a direction at its second point."""
    return (gradient.transpose(-3, -2) @ direction.mT).transpose(-3, -2).unsqueeze(-3)


def inner_across(left: Tensor, right: Tensor) -> Tensor:
    """The inner product of each direction at a first point with each at a second."""
    return torch.einsum("...iad,...jbd->...iajb", left, right)


def chain_rule(
    f: Callable[[int], Tensor], singles: Sequence[Tensor], pairs: dict[tuple[int, int], Tensor]
) -> Tensor:
    """The derivative of ``f(s)`` along several directions, if ``s`` is at most quadratic.

    Faà di Bruno's formula then has a summand for each way to pair some of the directions.

    Args:
        f: Gives the ``(..., n, m)`` derivative of an order in ``s``.
        singles: The derivative of ``s`` along each direction.
        pairs: Its second derivative along directions ``i < j``, unless that is zero.
    """

    @cache
    def by_order(places: tuple[int, ...]) -> dict[int, Any]:
        """For these directions, the factor on each derivative of ``f``."""
        if not places:
            return {0: 1}
        first, rest = places[0], places[1:]
        choices = [(singles[first], rest)]
        for other in rest:
            if (first, other) in pairs:
                choices.append((pairs[first, other], tuple(i for i in rest if i != other)))
        factors: dict[int, Any] = {}
        for own, remaining in choices:
            for order, factor in by_order(remaining).items():
                term = own * factor if remaining else own
                factors[order + 1] = factors[order + 1] + term if order + 1 in factors else term
        return factors

    factors = by_order(tuple(range(len(singles))))
    by_order.cache_clear()  # It refers to itself, and would keep its tensors until a collection.
    return reduce(operator.add, (at_pairs(f(order)) * part for order, part in factors.items()))
