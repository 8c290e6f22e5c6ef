"""A field as a random function: one output's covariance, and joint draws of the whole."""

import math
import numbers

import torch
from torch import Tensor

from torchgpd.gp import RandomFunction
from torchgpd.models.ensemble.blended_function import BlendedFunction
from torchgpd.models.field.field import ALL, Field
from torchgpd.runtime import free_memory, full_precision

_MAX_SHAPES = 32  # Held-out errors that shape a draw's leftover. More add little variety.
_COPIES_HELD = 3  # Of the draws, and of each component's covariance.


class OutputFunction(RandomFunction):
    """One output. The floor of its error bars is unrelated from point to point."""

    def __init__(self, field: Field, outputs: slice) -> None:
        self.field = field
        self.outputs = outputs
        self.degrees_of_freedom = field.components[0].blend.degrees_of_freedom

    @full_precision
    def means(self, x: Tensor) -> Tensor:
        return self.field.means(x, False, self.outputs)[:, 0, 0]

    @full_precision
    def variances(self, x: Tensor) -> Tensor:
        return self.field.moments(x, False, False, self.outputs)[1][:, 0, 0]

    @full_precision
    def covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        bars = self.field.error_bars
        loadings = bars.loadings(self.field.basis, self.outputs)[:, 0]
        total = bars.floor[self.outputs] * _coincide(x1, x2)
        for loading, component in zip(loadings, self.field.components):
            total = total + loading * BlendedFunction(component).covariance(x1, x2)
        return bars.factors[0, self.outputs] * total


@full_precision
def sample_fields(field: Field, x: Tensor, count: int, seed: int | None) -> Tensor:
    """``(count, m, k)``. What the basis leaves out is drawn in the shapes of held-out errors."""
    if not isinstance(count, numbers.Integral) or count < 0:
        raise ValueError(f"n must be a whole number of draws, not {count!r}.")
    m = len(x)
    q, k = field.basis.modes.shape
    if not m or not count:
        return x.new_zeros(count, m, k)
    shapes = _error_shapes(field)
    sizes = [q, len(shapes), len(shapes)]
    needed = _COPIES_HELD * x.element_size() * m * (count * (k + sum(sizes)) + q * m)
    if needed > free_memory(x.device):
        raise MemoryError(
            f"{count:,} draws of {k:,} outputs at {m:,} points need {needed / 1e9:.1f} GB. "
            "Use fewer draws or points."
        )

    functions = [BlendedFunction(component) for component in field.components]
    covariances = torch.stack([each.covariance(x, x).detach() for each in functions])
    standard = functions[0].standard_draws(count, sum(sizes) * m, x, seed)
    of_modes, of_growth, of_floor = standard.unflatten(1, (-1, m)).split(sizes, 1)

    bars = field.error_bars
    coefficients = torch.einsum("qij,nqj->niq", _root(covariances), of_modes)
    errors = coefficients @ field.basis.shapes(ALL)
    errors += _root(covariances.sum(0)) @ of_growth.mT @ (shapes * bars.growth.sqrt())
    errors += _root(_coincide(x, x)) @ of_floor.mT @ (shapes * bars.floor.sqrt())
    return field.means(x, gradient=False)[:, 0] + errors.mul_(bars.factors[0].sqrt())


def _error_shapes(field: Field) -> Tensor:
    """``(shapes, k)``, whose columns have length 1."""
    held_out = field.held_out
    errors = held_out.means[:_MAX_SHAPES] - field.values[held_out.rows[:_MAX_SHAPES]]
    lengths = errors.square().sum(0).sqrt()
    return torch.where(lengths > 0, errors / lengths, 1 / math.sqrt(len(errors)))


def _coincide(x1: Tensor, x2: Tensor) -> Tensor:
    """``(..., m1, m2)``: 1 for equal points, and otherwise 0."""
    return (x1.unsqueeze(-2) == x2.unsqueeze(-3)).all(-1).to(x1.dtype)


def _root(covariance: Tensor) -> Tensor:
    variances, axes = torch.linalg.eigh(covariance)
    return axes * variances.clamp_min(0).sqrt().unsqueeze(-2)
