"""Derivatives of whole matrices in single parameters, from the closed-form backward passes."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.autograd import grad


class Tangents:
    """Differentiates ``g = ∂⟨cotangents, outputs⟩/∂τ`` once more, one entry of ``g`` at a time.

    ``g[i]`` is linear in the cotangents, with ``∂outputs/∂τ[i]`` as its coefficients. So one pass
    gives both those and row ``i`` of ``⟨cotangents, ∂²outputs/∂τ∂τ⟩``.
    """

    def __init__(
        self, outputs: Sequence[Tensor], tau: Tensor, cotangents: Sequence[Tensor]
    ) -> None:
        self.tau = tau
        self.cotangents = [cotangent.detach().requires_grad_() for cotangent in cotangents]
        self.gradient = torch.zeros_like(tau)
        if live := [pair for pair in zip(outputs, self.cotangents) if pair[0].requires_grad]:
            outputs, cotangents = zip(*live)
            (self.gradient,) = grad(
                outputs, tau, cotangents, create_graph=True, materialize_grads=True
            )

    def __getitem__(self, i: int) -> tuple[list[Tensor], Tensor]:
        """``∂outputs/∂τ[i]``, and the row of second derivatives."""
        inputs = [*self.cotangents, self.tau]
        found: Sequence[Tensor | None] = [None] * len(inputs)
        if self.gradient.requires_grad:
            unit = (torch.arange(len(self.tau), device=self.tau.device) == i).to(self.tau.dtype)
            found = grad(self.gradient, inputs, unit, retain_graph=True, allow_unused=True)
        *tangents, row = (torch.zeros_like(x) if f is None else f for f, x in zip(found, inputs))
        return tangents, row
