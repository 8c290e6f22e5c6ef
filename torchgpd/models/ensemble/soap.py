"""SOAP (Vyas et al., 2024): Adam, in the axes along which a matrix's gradients vary.

On small networks it reaches a far lower loss than Adam, and PyTorch does not have it.
"""

import math

import torch
from torch import Tensor

_MOMENTUM, _MEMORY = 0.95, 0.99
_FIRST_STEPS, _TURN_EVERY = 10, 40


class Soap:
    """The optimiser of one matrix, which it changes in place."""

    def __init__(self, weights: Tensor) -> None:
        self.weights, self.count = weights, 0
        self.mean, self.square = torch.zeros_like(weights), torch.zeros_like(weights)
        self.rows, self.columns = (weights.new_zeros(size, size) for size in weights.shape)

    def step(self, gradient: Tensor, rate: float) -> None:
        self.count += 1
        self.rows.addmm_(gradient, gradient.mT, beta=_MEMORY, alpha=1 - _MEMORY)
        self.columns.addmm_(gradient.mT, gradient, beta=_MEMORY, alpha=1 - _MEMORY)
        if self.count <= _FIRST_STEPS or self.count % _TURN_EVERY == 0:
            self.left, self.right = _axes(self.rows), _axes(self.columns)
        self.mean.lerp_(gradient, 1 - _MOMENTUM)
        self.square.lerp_((self.left.mT @ gradient @ self.right).square_(), 1 - _MEMORY)
        direction = (self.left.mT @ self.mean @ self.right).div_(self.square.sqrt().add_(1e-8))
        unbiased = math.sqrt(1 - _MEMORY**self.count) / (1 - _MOMENTUM**self.count)
        self.weights.addmm_(self.left @ direction, self.right.mT, alpha=-rate * unbiased)


def _axes(moment: Tensor) -> Tensor:
    # In single precision, the solver can fail to converge on a matrix of low rank.
    return torch.linalg.eigh(moment.double()).eigenvectors.to(moment.dtype)
