"""Keeping the matrix of linear kernels, with their scales, sums and products, in factors."""

import math
from collections.abc import Callable

import torch
from gpytorch import kernels as stock
from linear_operator.operators import (
    LinearOperator,
    LowRankRootLinearOperator,
    MatmulLinearOperator,
    RootLinearOperator,
)
from torch import Tensor

from torchgpd.kernels.bound import BoundKernel
from torchgpd.runtime import expand_batch, has_values, is_tracked, transforms_active


def suits(kernel: stock.Kernel, bound: BoundKernel, x1: Tensor, x2: Tensor) -> bool:
    """Whether the covariance of these points is best left in factors."""
    rank = bound.formula.rank
    if math.isinf(rank):
        return False
    # Constants alone stay dense, as in GPyTorch, whose sums decompose what a root is added to.
    if not any(isinstance(part, stock.LinearKernel) for part in kernel.modules()):
        return False
    # The linear prediction strategy needs the factors, however few the points.
    if rank > x1.shape[-1] and rank >= min(x1.shape[-2], x2.shape[-2]):
        return False
    # A constraint may allow a scale that has no square root.
    return not has_values(bound.theta) or bool((bound.theta > 0).all())


def operator(root: Callable[[Tensor], Tensor], x1: Tensor, x2: Tensor) -> LinearOperator:
    """``root(x1) root(x2)ᵀ``, in the classes that GPyTorch's ``LinearKernel`` gives."""
    left = root(x1)
    # A root's own methods branch on its values, which torch.func does not allow.
    if transforms_active() or not _same_points(x1, x2):
        left, right = expand_batch(left, root(x2))
        return MatmulLinearOperator(left, right.mT)
    rows, rank = left.shape[-2:]
    return LowRankRootLinearOperator(left) if rank <= rows else RootLinearOperator(left)


def _same_points(x1: Tensor, x2: Tensor) -> bool:
    if x1 is x2:
        return True
    # Equal values are not enough if each has a gradient of its own, or a trace will get others.
    fixed = has_values(x1) and not (is_tracked(x1, x2) or torch.jit.is_tracing())
    return fixed and torch.equal(x1, x2)
