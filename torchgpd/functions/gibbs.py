"""The Gibbs kernel, whose lengthscales ``l(x)`` and their slopes arrive as extra columns."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchgpd.functions.columns import Columns, differences, take
from torchgpd.functions.elementwise import closed_form, directional
from torchgpd.functions.formula import Formula, Orders, zeros
from torchgpd.functions.jet import Jet, Layout


class LogFactor:
    """``g = ½ ln(2 l₁ l₂ / S) - δ² / S`` with ``S = l₁² + l₂²``: one input's share of ``ln k``."""

    @staticmethod
    def value(*args: Tensor) -> Tensor:
        delta, l1, l2 = args
        total = l1.square() + l2.square()
        return 0.5 * torch.log(2 * l1 * l2 / total) - delta.square() / total

    @staticmethod
    def partial(index: int, *args: Tensor) -> Tensor:
        delta, l1, l2 = args
        total = l1.square() + l2.square()
        if index == 0:
            return -2 * delta / total
        length = args[index]
        return 0.5 / length + length / total * (2 * delta.square() / total - 1)


@dataclass(frozen=True)
class Gibbs(Formula):
    """``slopes`` holds ``∂l[i]/∂x[i]``, or all of ``∂l[i]/∂x[j]`` if the warping mixes inputs."""

    columns: Columns
    lengths: Columns
    slopes: Columns
    warp: Callable[[Tensor], Tensor]

    def _arguments(self, z1: Tensor, z2: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        delta = differences(take(z1, self.columns), take(z2, self.columns))
        return delta, take(z1, self.lengths).unsqueeze(-2), take(z2, self.lengths).unsqueeze(-3)

    def values(self, z1: Tensor, z2: Tensor, theta: Tensor) -> Tensor:
        logarithm = closed_form(LogFactor, *self._arguments(z1, z2)).sum(-1)
        return torch.exp(logarithm) + zeros(z1, z2, theta)

    def jet(self, z1: Tensor, z2: Tensor, theta: Tensor, layout: Layout) -> Jet:
        d, value = len(self.columns), self.values(z1, z2, theta)
        k, separable = value.unsqueeze(-1), len(self.slopes) == d
        delta, l1, l2 = arguments = self._arguments(z1, z2)
        slope1, slope2 = take(z1, self.slopes).unsqueeze(-2), take(z2, self.slopes).unsqueeze(-3)
        if not separable:
            slope1, slope2 = slope1.unflatten(-1, (d, d)), slope2.unflatten(-1, (d, d))

        def chain(in_lengths: Tensor, slope: Tensor) -> Tensor:
            return in_lengths * slope if separable else (in_lengths.unsqueeze(-1) * slope).sum(-2)

        in_delta, in_l1, in_l2 = (LogFactor.partial(i, *arguments) for i in range(3))
        g1, g2 = chain(in_l1, slope1) + in_delta, chain(in_l2, slope2) - in_delta
        jet = Jet(value, k * g1 if layout.left else None, k * g2 if layout.right else None)
        if not layout.cross:
            return jet.relabelled(self.columns, layout.dims)

        # The second derivatives of g in (x, x'), (x, l₂), (l₁, x') and (l₁, l₂).
        inverse = 1 / (l1.square() + l2.square())
        diagonal, outer = 2 * inverse, [(k * g1, g2)]
        x_l2, l1_x = 4 * delta * l2 * inverse**2, -4 * delta * l1 * inverse**2
        l1_l2 = 2 * l1 * l2 * inverse**2 * (1 - 4 * delta.square() * inverse)
        if separable:
            diagonal = diagonal + x_l2 * slope2 + (l1_x + l1_l2 * slope2) * slope1
        else:
            for i, unit in enumerate(torch.eye(d, dtype=k.dtype, device=k.device)):
                row1, row2 = slope1[..., i, :], slope2[..., i, :]
                outer.append((k * (x_l2[..., i, None] * unit + l1_l2[..., i, None] * row1), row2))
                outer.append((k * l1_x[..., i, None] * row1, unit))
        jet = replace(jet, diagonal=k * diagonal, outer=tuple(outer))
        return jet.relabelled(self.columns, layout.dims)

    def derivative(self, z1: Tensor, z2: Tensor, theta: Tensor, a: Orders, b: Orders) -> Tensor:
        first, second = (
            [i for i, c in enumerate(self.columns) for _ in range(o[c])] for o in (a, b)
        )
        if len(first + second) < sum(a + b):
            return zeros(z1, z2, theta)
        if len(first) <= 1 and len(second) <= 1:
            layout = Layout(self.columns, bool(first), bool(second))
            row, column = (1 + side[0] if side else 0 for side in (first, second))
            return self.blocks(z1, z2, theta, layout if first + second else Layout())[
                ..., row, :, column
            ]

        def kernel(x1: Tensor, x2: Tensor) -> Tensor:
            l1, l2 = self.warp(x1).unsqueeze(-2), self.warp(x2).unsqueeze(-3)
            return LogFactor.value(differences(x1, x2), l1, l2).sum(-1).exp()

        def differentiated_in_x2(x1: Tensor) -> Tensor:
            return _repeated(partial(kernel, x1), second)(take(z2, self.columns))

        return _repeated(differentiated_in_x2, first)(take(z1, self.columns)) + zeros(z1, z2, theta)


def _repeated(
    function: Callable[[Tensor], Tensor], inputs: list[int]
) -> Callable[[Tensor], Tensor]:
    for column in inputs:
        function = directional(function, column)
    return function
