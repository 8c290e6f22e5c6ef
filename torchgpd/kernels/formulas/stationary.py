"""Stationary kernels that are not radial: ``k = exp(Σ g(δ))``, with a term for each input."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchgpd.kernels.formulas.autodiff import closed_form
from torchgpd.kernels.formulas.formula import Formula, Orders, ValuesOnly
from torchgpd.kernels.formulas.inputs import Columns, Inputs, Layout
from torchgpd.kernels.formulas.jet import Jet


@dataclass(frozen=True)
class Periodic(Formula):
    """``g = -2 sin²(ω δ / 2) / λ``."""

    columns: Columns
    rates: slice  # Each 1 / λ.
    frequencies: slice  # Each ω = 2π / period.
    smoothness = math.inf

    def _g(self, inputs: Inputs, order: int) -> Tensor:
        """That derivative of each input's ``g`` in ``δ``, as ``(..., n, m, d)``."""
        rate = inputs.theta[..., None, self.rates]
        frequency = inputs.theta[..., None, self.frequencies]
        angle = frequency * inputs.differences(self.columns)
        if order == 0:  # Not as cos - 1, which would lose close pairs to rounding.
            return -2 * rate * (angle / 2).sin().square()
        # The derivatives of cos: -sin, -cos, sin, cos, ...
        wave = angle.sin() if order % 2 else angle.cos()
        sign = -1 if order % 4 in (1, 2) else 1
        return sign * rate * frequency**order * wave

    def values(self, inputs: Inputs) -> Tensor:
        return self._g(inputs, 0).sum(-1).exp()

    def jet(self, inputs: Inputs, layout: Layout) -> Jet:
        value = self.values(inputs)
        slope = self._g(inputs, 1)
        left = value.unsqueeze(-1) * slope
        jet = Jet(value, left if layout.left else None, -left if layout.right else None)
        if layout.cross:
            diagonal = -value.unsqueeze(-1) * self._g(inputs, 2)
            jet = replace(jet, diagonal=diagonal, outer=((-left, slope),))
        return jet.relabelled(self.columns, layout.dims)

    def derivative(self, inputs: Inputs, a: Orders, b: Orders) -> Tensor:
        orders = [a[column] + b[column] for column in self.columns]
        if sum(orders) < sum(a + b):  # It is differentiated in an input that it does not read.
            return inputs.zeros()
        slopes = [self._g(inputs, 1 + j) for j in range(max(orders))]  # g', g'', ...
        # ratios[m] is the m-th derivative of exp g, over exp g. As (exp g)' = g' exp g, Leibniz's
        # rule gives each from the lower ones.
        ratios: list[Any] = [1]
        for m in range(max(orders)):
            ratios.append(sum(math.comb(m, j) * slopes[j] * ratios[m - j] for j in range(m + 1)))
        factors = (ratios[order][..., i] for i, order in enumerate(orders) if order)
        return (-1) ** sum(b) * math.prod(factors) * self.values(inputs)


@dataclass(frozen=True)
class RoughPowers(ValuesOnly):
    """``g = -θ |δ|^p``: the inputs in which a power-exponential kernel has no derivative."""

    columns: Columns
    rates: slice  # Each θ.
    powers: slice  # Each p.

    def check_orders(self, orders: Orders) -> None:
        for column in self.columns:
            if orders[column]:
                raise ValueError(
                    f"PowerExponentialKernel is too rough for a derivative in input {column}: "
                    "it has one only where its power is fixed at 2."
                )

    def values(self, inputs: Inputs) -> Tensor:
        delta = inputs.differences(self.columns)
        terms = closed_form(_AbsolutePower, delta, inputs.theta[..., None, self.powers])
        return torch.exp(-(terms * inputs.theta[..., None, self.rates]).sum(-1))


class _AbsolutePower:
    """``|δ|^p``. Its derivatives at ``δ = 0`` are taken as 0."""

    @staticmethod
    def value(delta: Tensor, power: Tensor) -> Tensor:
        return delta.abs().log().mul(power).exp_()

    @staticmethod
    def traceable(delta: Tensor, power: Tensor) -> Tensor:
        zero = delta == 0
        return _AbsolutePower.value(delta.masked_fill(zero, 1), power).masked_fill(zero, 0)

    @staticmethod
    def partial(index: int, delta: Tensor, power: Tensor) -> Tensor:
        zero = delta == 0
        log = delta.abs().masked_fill(zero, 1).log()
        if index == 1:
            return torch.exp(power * log) * log
        slope = power * delta.sign() * torch.exp((power - 1) * log)
        # A square has a second derivative at 0 too, which autograd finds only from 2 δ.
        return torch.where(power == 2, torch.where(zero, 2 * delta, slope), slope)
