"""``k = Π exp(g)``, with ``g = -2 sin²(ω δ / 2) / λ`` in each input."""

import math
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from torchgpd.kernels.formulas.columns import Columns, Inputs, differences
from torchgpd.kernels.formulas.formula import Formula, Orders
from torchgpd.kernels.formulas.jet import Jet, Layout


@dataclass(frozen=True)
class Periodic(Formula):
    """``rates`` holds each ``1 / λ``, and ``frequencies`` each ``ω = 2π / period``."""

    columns: Columns
    rates: slice
    frequencies: slice
    smoothness = math.inf

    def _exponent(self, inputs: Inputs, order: int) -> Tensor:
        """That derivative of each input's ``g`` in ``δ``, as ``(..., n, m, d)``."""
        rate = inputs.theta[..., None, self.rates]
        frequency = inputs.theta[..., None, self.frequencies]
        angle = frequency * differences(*inputs.points(self.columns))
        if not order:  # Not as cos - 1, which would lose close pairs to rounding.
            return -2 * rate * (angle / 2).sin().square()
        wave = angle.sin() if order % 2 else angle.cos()
        return (-1) ** ((order + 1) // 2) * rate * frequency**order * wave

    def values(self, inputs: Inputs) -> Tensor:
        return self._exponent(inputs, 0).sum(-1).exp()

    def jet(self, inputs: Inputs, layout: Layout) -> Jet:
        value, slope = self.values(inputs), self._exponent(inputs, 1)
        left = value.unsqueeze(-1) * slope
        jet = Jet(value, left if layout.left else None, -left if layout.right else None)
        if layout.cross:
            diagonal = -value.unsqueeze(-1) * self._exponent(inputs, 2)
            jet = replace(jet, diagonal=diagonal, outer=((-left, slope),))
        return jet.relabelled(self.columns, layout.dims)

    def derivative(self, inputs: Inputs, a: Orders, b: Orders) -> Tensor:
        orders = [a[column] + b[column] for column in self.columns]
        if sum(orders) < sum(a + b):
            return inputs.zeros()
        g = [self._exponent(inputs, order + 1) for order in range(max(orders))]
        # (exp g)' = g' exp g, so Leibniz's rule gives each derivative over exp g from lower ones.
        ratios: list[Any] = [1]
        for m in range(max(orders)):
            ratios.append(sum(math.comb(m, j) * g[j] * ratios[m - j] for j in range(m + 1)))
        factors = (ratios[order][..., i] for i, order in enumerate(orders) if order)
        return (-1) ** sum(b) * math.prod(factors) * self.values(inputs)
