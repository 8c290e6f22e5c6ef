"""The Gibbs kernel, whose lengthscales ``l(x)`` and their slopes arrive as extra columns."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgpd.kernels.formulas.columns import Columns, Inputs, differences, take
from torchgpd.kernels.formulas.elementwise import closed_form
from torchgpd.kernels.formulas.formula import Formula, Orders
from torchgpd.kernels.formulas.jet import Jet, Layout


class LogFactor:
    """``g = ½ ln(2 l₁ l₂ / S) - δ² / S`` with ``S = l₁² + l₂²``: one input's share of ``ln k``."""

    @staticmethod
    def value(delta: Tensor, l1: Tensor, l2: Tensor) -> Tensor:
        total = l1.square() + l2.square()
        return 0.5 * torch.log(2 * l1 * l2 / total) - delta.square() / total

    traceable = value

    @staticmethod
    def partial(index: int, delta: Tensor, l1: Tensor, l2: Tensor) -> Tensor:
        total = l1.square() + l2.square()
        if index == 0:
            return -2 * delta / total
        length = l1 if index == 1 else l2
        return 0.5 / length + length / total * (2 * delta.square() / total - 1)


@dataclass(frozen=True)
class Gibbs(Formula):
    """``slopes`` holds ``∂l[i]/∂x[i]``, or all of ``∂l[i]/∂x[j]`` if the warping mixes inputs."""

    columns: Columns
    lengths: Columns
    slopes: Columns
    smoothness = math.inf

    def _arguments(self, inputs: Inputs) -> tuple[Tensor, Tensor, Tensor]:
        delta = differences(*inputs.points(self.columns))
        return delta, *_paired(inputs, self.lengths)

    def values(self, inputs: Inputs) -> Tensor:
        logarithm = closed_form(LogFactor, *self._arguments(inputs)).sum(-1)
        return torch.exp(logarithm) + inputs.zeros()

    def jet(self, inputs: Inputs, layout: Layout) -> Jet:
        d, value = len(self.columns), self.values(inputs)
        k, separable = value.unsqueeze(-1), len(self.slopes) == d
        delta, l1, l2 = arguments = self._arguments(inputs)
        slope1, slope2 = _paired(inputs, self.slopes)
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

    def derivative(self, inputs: Inputs, a: Orders, b: Orders) -> Tensor:
        return self.derivative_from_blocks(inputs, a, b)


def _paired(inputs: Inputs, columns: Columns) -> tuple[Tensor, Tensor]:
    """These columns of both sets of points, shaped to broadcast over all pairs."""
    return take(inputs.z1, columns).unsqueeze(-2), take(inputs.z2, columns).unsqueeze(-3)
