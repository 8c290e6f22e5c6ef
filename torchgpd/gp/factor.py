"""The one factorisation behind every likelihood and prediction."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgpd.runtime import (
    cholesky,
    expand_batch,
    full_precision,
    inverse,
    is_tracked,
    torch_private,
)


class System(NamedTuple):
    """What depends on the hyperparameters: ``targets ~ N(trend, σ² (matrix + diag(noise)))``."""

    matrix: Tensor
    noise: Tensor
    targets: Tensor


@dataclass(frozen=True)
class Criterion:
    """Which likelihood is taken of a :class:`System`; none of it depends on the hyperparameters.

    Attributes:
        basis: ``F``, the trend's ``(N, k)`` matrix.
        restricted: Whether the trend is integrated out (REML).
        profiled: Whether σ² is estimated in closed form, above ``floor``. If not, it is 1.
        nugget: The share of its diagonal that is added to the matrix.
        log_volume: The trend's, which makes the restricted likelihood that of the user's terms.
    """

    basis: Tensor
    restricted: bool = False
    profiled: bool = False
    nugget: float = 0.0
    floor: Tensor | float = 0.0
    log_volume: Tensor | float = 0.0

    @property
    def count(self) -> int:
        """The observations, less any trend terms that are integrated out."""
        rows, terms = self.basis.shape[-2:]
        return rows - terms if self.restricted else rows

    @property
    def degrees_of_freedom(self) -> float:
        """Of a prediction's Student-t distribution; infinite for a normal one."""
        return self.count if self.profiled and self.restricted else math.inf

    def variance(self, squares: Tensor, count: int) -> Tensor:
        """σ², from the sum of ``count`` squared whitened residuals."""
        if not self.profiled:
            return torch.ones_like(squares)
        return (squares / count).clamp_min(self.floor)

    def log_likelihood(self, squares: Tensor, half_log_det: Tensor, trend_pivots: Tensor) -> Tensor:
        """Given ``log det R / 2``, and the diagonal of a triangular root of ``Fᵀ R⁻¹ F``."""
        if self.restricted:
            half_log_det = half_log_det + trend_pivots.abs().log().sum(-1) + self.log_volume
        sigma2 = self.variance(squares, self.count)
        return -0.5 * (squares / sigma2 + self.count * (2 * math.pi * sigma2).log()) - half_log_det


class Factor:
    """The Cholesky factorisation ``R = L Lᵀ``, and the thin QR of the trend, ``L⁻¹ F = Q T``.

    Attributes:
        root, q, triangle: ``L``, ``Q`` and ``T``.
        residual, squares: The column ``L⁻¹ (y - F β)``, and its sum of squares.
    """

    @full_precision
    def __init__(self, system: System, criterion: Criterion) -> None:
        self.criterion = criterion
        matrix, noise, targets = system
        self.diagonal = matrix.diagonal(0, -2, -1) + noise
        self.root = cholesky(matrix, noise + criterion.nugget * self.diagonal)
        right_sides = torch.cat(expand_batch(criterion.basis, targets.unsqueeze(-1)), -1)
        whitened = torch.linalg.solve_triangular(self.root, right_sides, upper=False)
        self.q, self.triangle = torch.linalg.qr(whitened[..., :-1])
        self._explained = self.q.mT @ whitened[..., -1:]
        self.residual = whitened[..., -1:] - self.q @ self._explained
        self.squares = self.residual.square().sum((-2, -1))
        self.sigma2 = criterion.variance(self.squares, criterion.count)

    @property
    def beta(self) -> Tensor:
        return torch.linalg.solve_triangular(self.triangle, self._explained, upper=True)[..., 0]

    def log_likelihood(self) -> Tensor:
        half_log_det = self.root.diagonal(0, -2, -1).log().sum(-1)
        trend_pivots = self.triangle.diagonal(0, -2, -1)
        return self.criterion.log_likelihood(self.squares, half_log_det, trend_pivots)

    def solved(self) -> tuple[Tensor, Tensor]:
        """``a = P y`` as a column, and ``G`` such that ``P = R⁻¹ - G Gᵀ``."""
        both = torch.cat([self.residual, self.q], -1)
        both = torch.linalg.solve_triangular(self.root.mT, both, upper=True)
        return both[..., :1], both[..., 1:]

    @full_precision
    def pullback(self, weight: Tensor, overwrite: bool, precision: Tensor | None = None) -> System:
        """``weight`` times the log-likelihood's gradient, given ``R⁻¹`` as ``precision`` if known.

        In the matrix it is ``M / 2``, with ``M = a aᵀ / σ² - W``, and ``W`` is ``R⁻¹`` or ``P``.
        ``overwrite`` lets it use the memory of that, or else of this factor.
        """
        a, g = self.solved()
        sigma2 = self.sigma2[..., None, None]
        low_rank = a / sigma2.sqrt()
        if self.criterion.restricted:
            low_rank = torch.cat([low_rank, g], -1)
        half = weight[..., None, None] / 2
        matrix = inverse(self.root, overwrite) if precision is None else precision
        if matrix.ndim > 2 or is_tracked(matrix, half, a) or not overwrite:
            matrix = half * (low_rank @ low_rank.mT - matrix)
        elif matrix.is_cpu:
            matrix.addmm_(half * low_rank, low_rank.mT, beta=-float(half))
        else:  # A second pass, in place of a wait to read the number.
            matrix.addmm_(low_rank, low_rank.mT, beta=-1).mul_(half)
        diagonal = matrix.diagonal(0, -2, -1).mul_(1 + self.criterion.nugget)
        return System(matrix, diagonal.clone(), (-2 * half * a / sigma2).squeeze(-1))


class _LogLikelihood(torch.autograd.Function):
    """Hands ``M / 2`` to the kernel's backward pass, and never differentiates the factorisation."""

    @staticmethod
    def forward(
        ctx: Any, matrix: Tensor, noise: Tensor, targets: Tensor, criterion: Criterion
    ) -> Tensor:
        ctx.save_for_backward(matrix, noise, targets)
        ctx.criterion = criterion
        ctx.factor = Factor(System(matrix, noise, targets), criterion)
        return ctx.factor.log_likelihood()

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> tuple[Tensor | None, ...]:
        system = System(*ctx.saved_tensors)
        factor = ctx.factor
        ctx.factor = None  # The pullback overwrites it.
        if factor is None or torch.is_grad_enabled():  # It was spent, or is needed with its graph.
            factor = Factor(system, ctx.criterion)
        parts = factor.pullback(weight, overwrite=not torch_private.is_batched_gradient(weight))
        return *(part.sum_to_size(x.shape) for part, x in zip(parts, system)), None


def log_likelihood(system: System, criterion: Criterion) -> Tensor:
    """The total log-likelihood with its constants, differentiable to any order."""
    if torch_private.transforms_active():
        return Factor(system, criterion).log_likelihood()
    return _LogLikelihood.apply(*system, criterion)
