"""What the inducing values add to the prior: ``A μ`` to its mean, and ``A M Aᵀ`` to its covariance.

``A = K(x, Z) L⁻ᵀ`` and ``M = S - I``, in the notation of ``strategy``.
"""

from typing import Any

import torch
from linear_operator.operators import LinearOperator, MatmulLinearOperator
from torch import Tensor

from torchgpd.runtime import expand_batch, full_precision, whiten


def updates(
    cross: Tensor, root: Tensor, mean: Tensor, change: Tensor
) -> tuple[Tensor, LinearOperator]:
    """From ``K(x, Z)``, ``L``, ``μ`` and ``M``."""
    features, weighted = _factors(cross, root, change)
    covariance = _Product(weighted, features.mT)
    mean = mean.unsqueeze(-1)
    factors = features.detach(), weighted.detach()
    shift, covariance.known_diagonal = _Marginals.apply(cross, root, mean, change, *factors)
    return shift, covariance


def _factors(cross: Tensor, root: Tensor, change: Tensor) -> tuple[Tensor, Tensor]:
    """``A`` and ``A M``."""
    features = whiten(root, cross)
    features, weighted = expand_batch(features, features @ change)
    return features, weighted


class _Product(MatmulLinearOperator):
    """A product that may know its diagonal. A slice or a copy of it does not, and works it out."""

    known_diagonal: Tensor | None = None

    def _diagonal(self) -> Tensor:
        return super()._diagonal() if self.known_diagonal is None else self.known_diagonal


class _Marginals(torch.autograd.Function):
    """``A μ`` and the diagonal of ``A M Aᵀ``, with half the large products in backward."""

    @staticmethod
    def forward(ctx: Any, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(*inputs)
        _, _, mean, _, features, weighted = inputs
        return (features @ mean).squeeze(-1), torch.linalg.vecdot(features, weighted)

    @staticmethod
    @full_precision
    def backward(ctx: Any, in_shift: Tensor, in_diagonal: Tensor) -> tuple[Tensor | None, ...]:
        cross, root, mean, change, features, weighted = ctx.saved_tensors
        if torch.is_grad_enabled():  # A second derivative needs the factors' own graph.
            features, weighted = _factors(cross, root, change)
        in_shift = in_shift.unsqueeze(-1)
        in_diagonal = in_diagonal.unsqueeze(-1)
        in_mean = features.mT @ in_shift
        in_change = features.mT @ (in_diagonal * features)
        in_features = torch.addcmul(2 * in_diagonal * weighted, in_shift, mean.mT)
        in_cross = torch.linalg.solve_triangular(root, in_features, upper=False, left=False)
        # This is in_featuresᵀ A, from m × m matrices alone.
        projected = 2 * change @ in_change + mean @ in_mean.mT
        in_root = -torch.linalg.solve_triangular(root.mT, projected, upper=True).tril()
        return in_cross, in_root, in_mean, in_change, None, None
