"""The Gibbs kernel, whose lengthscales ``l(x)`` and their slopes arrive as extra columns."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgpd.kernels.formulas.autodiff import closed_form
from torchgpd.kernels.formulas.formula import Formula, Orders
from torchgpd.kernels.formulas.inputs import Columns, Inputs, Layout, take
from torchgpd.kernels.formulas.jet import Jet


class _LogFactor:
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
        """``δ``, ``l₁`` and ``l₂``, which broadcast to ``(..., n, m, d)``."""
        return inputs.differences(self.columns), *_paired(inputs, self.lengths)

    def values(self, inputs: Inputs) -> Tensor:
        logarithm = closed_form(_LogFactor, *self._arguments(inputs)).sum(-1)
        return torch.exp(logarithm) + inputs.zeros()

    def jet(self, inputs: Inputs, layout: Layout) -> Jet:
        d = len(self.columns)
        mixes_inputs = len(self.slopes) != d
        value = self.values(inputs)
        k = value.unsqueeze(-1)
        delta, l1, l2 = self._arguments(inputs)
        slope1, slope2 = _paired(inputs, self.slopes)
        if mixes_inputs:
            slope1 = slope1.unflatten(-1, (d, d))
            slope2 = slope2.unflatten(-1, (d, d))

        def chain(g_lengths: Tensor, slope: Tensor) -> Tensor:
            if mixes_inputs:
                return (g_lengths.unsqueeze(-1) * slope).sum(-2)
            return g_lengths * slope

        # The partials of g, and from them the gradients of ln k in x and in x'.
        g_delta, g_l1, g_l2 = (_LogFactor.partial(i, delta, l1, l2) for i in range(3))
        g1 = chain(g_l1, slope1) + g_delta
        g2 = chain(g_l2, slope2) - g_delta
        jet = Jet(value, k * g1 if layout.left else None, k * g2 if layout.right else None)
        if not layout.cross:
            return jet.relabelled(self.columns, layout.dims)

        # The second partials of g: in (x, x'), which starts the diagonal, and with the lengths.
        inverse = 1 / (l1.square() + l2.square())
        diagonal = 2 * inverse
        outer = [(k * g1, g2)]
        g_x_l2 = 4 * delta * l2 * inverse**2
        g_l1_x = -4 * delta * l1 * inverse**2
        g_l1_l2 = 2 * l1 * l2 * inverse**2 * (1 - 4 * delta.square() * inverse)
        if mixes_inputs:
            for i, unit in enumerate(torch.eye(d, dtype=k.dtype, device=k.device)):
                row1 = slope1[..., i, :]
                row2 = slope2[..., i, :]
                outer.append(
                    (k * (g_x_l2[..., i, None] * unit + g_l1_l2[..., i, None] * row1), row2)
                )
                outer.append((k * g_l1_x[..., i, None] * row1, unit))
        else:
            diagonal = diagonal + g_x_l2 * slope2 + (g_l1_x + g_l1_l2 * slope2) * slope1
        jet = replace(jet, diagonal=k * diagonal, outer=tuple(outer))
        return jet.relabelled(self.columns, layout.dims)

    def derivative(self, inputs: Inputs, a: Orders, b: Orders) -> Tensor:
        return self.derivative_from_blocks(inputs, a, b)


def _paired(inputs: Inputs, columns: Columns) -> tuple[Tensor, Tensor]:
    """These columns of both sets of points, shaped to broadcast over all pairs."""
    return take(inputs.z1, columns).unsqueeze(-2), take(inputs.z2, columns).unsqueeze(-3)
