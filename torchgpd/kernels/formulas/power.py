"""The inputs of a power-exponential kernel in which it has no derivative."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgpd.kernels.formulas.columns import Columns, Inputs, differences
from torchgpd.kernels.formulas.elementwise import closed_form
from torchgpd.kernels.formulas.formula import Orders, ValuesOnly


class AbsolutePower:
    """``|δ|^p``. Its derivatives at ``δ = 0`` are taken as 0."""

    @staticmethod
    def value(delta: Tensor, power: Tensor) -> Tensor:
        return delta.abs().log().mul(power).exp_()

    @staticmethod
    def traceable(delta: Tensor, power: Tensor) -> Tensor:
        zero = delta == 0
        return AbsolutePower.value(delta.masked_fill(zero, 1), power).masked_fill(zero, 0)

    @staticmethod
    def partial(index: int, delta: Tensor, power: Tensor) -> Tensor:
        zero = delta == 0
        log = delta.abs().masked_fill(zero, 1).log()
        if index == 1:
            return torch.exp(power * log) * log
        slope = power * delta.sign() * torch.exp((power - 1) * log)
        return torch.where(power == 2, torch.where(zero, 2 * delta, slope), slope)


@dataclass(frozen=True)
class RoughPowers(ValuesOnly):
    """``exp(-Σ θ |δ|^p)``."""

    columns: Columns
    rates: slice
    powers: slice

    def check_orders(self, orders: Orders) -> None:
        for column in self.columns:
            if orders[column]:
                raise ValueError(
                    f"PowerExponentialKernel is too rough for a derivative in input {column}: "
                    "it has one only where its power is fixed at 2."
                )

    def values(self, inputs: Inputs) -> Tensor:
        delta = differences(*inputs.points(self.columns))
        terms = closed_form(AbsolutePower, delta, inputs.theta[..., None, self.powers])
        return torch.exp(-(terms * inputs.theta[..., None, self.rates]).sum(-1))
