"""The one factorisation behind every likelihood and prediction."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgpd.functions.runtime import (
    expand_batch,
    is_batched_gradient,
    is_tracked,
    transforms_active,
)
from torchgpd.functions.triangular import cholesky, inverse


class System(NamedTuple):
    """What depends on the hyperparameters: ``targets ~ N(trend, σ² (matrix + diag(noise)))``."""

    matrix: Tensor
    noise: Tensor
    targets: Tensor


@dataclass(frozen=True)
class Form:
    """What does not. Unless it is ``profiled``, σ² is 1; if it is, it stays above ``floor``."""

    basis: Tensor
    restricted: bool = False
    profiled: bool = False
    nugget: float = 0.0
    floor: Tensor | float = 0.0
    log_volume: Tensor | float = 0.0

    @property
    def count(self) -> int:
        """The degrees of freedom."""
        return self.basis.shape[-2] - self.restricted * self.basis.shape[-1]


class Factor:
    """``R = L Lᵀ`` and ``L⁻¹ F = Q T``, with what follows from them at little cost."""

    def __init__(self, system: System, form: Form) -> None:
        self.form = form
        matrix, noise, targets = system
        self.diagonal = matrix.diagonal(0, -2, -1) + noise
        self.root = cholesky(matrix, noise + form.nugget * self.diagonal)
        both = expand_batch(form.basis, targets.unsqueeze(-1))
        white = torch.linalg.solve_triangular(self.root, torch.cat(both, -1), upper=False)
        self.q, self.triangle = torch.linalg.qr(white[..., :-1])
        self._explained = self.q.mT @ white[..., -1:]
        self.residual = white[..., -1:] - self.q @ self._explained
        self.squares = self.residual.square().sum((-2, -1))
        self.sigma2 = torch.ones_like(self.squares)
        if form.profiled:
            self.sigma2 = (self.squares / form.count).clamp_min(form.floor)

    @property
    def beta(self) -> Tensor:
        return torch.linalg.solve_triangular(self.triangle, self._explained, upper=True)[..., 0]

    def log_likelihood(self) -> Tensor:
        half_log_det = self.root.diagonal(0, -2, -1).log().sum(-1)
        if self.form.restricted:
            half_log_det = half_log_det + self.triangle.diagonal(0, -2, -1).abs().log().sum(-1)
            half_log_det = half_log_det + self.form.log_volume
        scale = self.form.count * (2 * math.pi * self.sigma2).log()
        return -0.5 * (self.squares / self.sigma2 + scale) - half_log_det

    def solved(self) -> tuple[Tensor, Tensor]:
        """``a = P y`` as a column, and ``G`` such that ``P = R⁻¹ - G Gᵀ``."""
        both = torch.cat([self.residual, self.q], -1)
        both = torch.linalg.solve_triangular(self.root.mT, both, upper=True)
        return both[..., :1], both[..., 1:]

    def pullback(self, weight: Tensor, overwrite: bool, precision: Tensor | None = None) -> System:
        """``weight`` times the log-likelihood's gradient, given ``R⁻¹`` as ``precision`` if known.

        ``overwrite`` lets it use the memory of that, or else of this factor.
        """
        (a, g), sigma2 = self.solved(), self.sigma2[..., None, None]
        low_rank = a / sigma2.sqrt()
        if self.form.restricted:
            low_rank = torch.cat([low_rank, g], -1)
        half = weight[..., None, None] / 2
        matrix = inverse(self.root, overwrite) if precision is None else precision
        if matrix.ndim == 2 and matrix.is_cpu and not is_tracked(matrix, half, a) and overwrite:
            matrix.addmm_(half * low_rank, low_rank.mT, beta=-float(half))
        else:
            matrix = half * (low_rank @ low_rank.mT - matrix)
        diagonal = matrix.diagonal(0, -2, -1).mul_(1 + self.form.nugget)
        return System(matrix, diagonal.clone(), (-2 * half * a / sigma2).squeeze(-1))


class _LogLikelihood(torch.autograd.Function):
    """Hands ``M / 2`` to the kernel's backward pass, and never differentiates the factorisation."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, noise: Tensor, targets: Tensor, form: Form) -> Tensor:
        ctx.save_for_backward(matrix, noise, targets)
        ctx.form, ctx.factor = form, Factor(System(matrix, noise, targets), form)
        return ctx.factor.log_likelihood()

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> tuple[Tensor | None, ...]:
        system = System(*ctx.saved_tensors)
        factor, ctx.factor = ctx.factor, None
        if factor is None or torch.is_grad_enabled():  # It was spent, or is needed with its graph.
            factor = Factor(system, ctx.form)
        parts = factor.pullback(weight, overwrite=not is_batched_gradient(weight))
        return *(part.sum_to_size(x.shape) for part, x in zip(parts, system)), None


def log_likelihood(system: System, form: Form) -> Tensor:
    """The total log-likelihood with its constants, differentiable to any order."""
    if transforms_active():
        return Factor(system, form).log_likelihood()
    return _LogLikelihood.apply(*system, form)
