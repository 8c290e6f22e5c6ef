"""The log-likelihood's Hessian, for one matrix product per hyperparameter.

The letters are those of docs/likelihoods.md: ``R`` is the covariance, a subscript a derivative in
``τ``, and ``a = P y``. ``W``, the ``weight``, is ``R⁻¹``, or under REML ``P = R⁻¹ - G Gᵀ``.
"""

import itertools

import torch
from torch import Tensor

from torchgpd.gp import Criterion, Factor, System
from torchgpd.kernels.formulas import Tangents
from torchgpd.runtime import free_memory, full_precision, inverse, large_empty, square_tiles

MEMORY_SHARE = 0.25  # Of the device's, for the products W Rᵢ; the rest is for making each.


@full_precision
def general_hessian(system: System, criterion: Criterion, tau: Tensor) -> Tensor:
    """The Hessian in ``tau``, from which ``system`` was computed with a graph.

    With ``bᵢ = Rᵢ a - yᵢ`` and ``qᵢ = aᵀ(bᵢ - yᵢ)``, its entries are
    ``½⟨M, Rᵢⱼ⟩ - aᵀyᵢⱼ/σ² + ½ tr(W Rᵢ W Rⱼ) - bᵢᵀ P bⱼ/σ² + qᵢ qⱼ/(2 m σ⁴)``.
    """
    with torch.no_grad():
        factor = Factor(system, criterion)
        weight = inverse(factor.root)
        one = torch.ones_like(factor.sigma2)
        cotangents = factor.pullback(one, overwrite=True, precision=weight.clone())
    tangents = Tangents(system, tau, cotangents)
    with torch.no_grad():
        a, g = factor.solved()
        a = a.squeeze(-1)
        if criterion.restricted:
            weight.addmm_(g, g.mT, alpha=-1)
        p = len(tau)
        second = tau.new_zeros(p, p)
        traces = tau.new_zeros(p, p)
        b = tau.new_zeros(p, len(a))
        q = tau.new_zeros(p)

        held = int(min(p, max(1, MEMORY_SHARE * free_memory(a.device) / weight.nbytes)))
        products = large_empty(a, held, *weight.shape)
        # When not all products fit, each block of them meets the later ones as those are remade.
        for start in range(0, p, held):
            block = slice(start, min(start + held, p))
            for i in range(start, p):
                (matrix, noise, targets), second[i] = tangents[i]
                matrix = matrix.contiguous()
                matrix.diagonal().add_(noise).mul_(1 + criterion.nugget)
                b[i] = matrix @ a - targets
                q[i] = a @ (b[i] - targets)
                if i < block.stop:
                    torch.mm(weight, matrix, out=products[i - start])
                else:
                    traces[i, block] = _traces((weight @ matrix)[None], products)[0]
            filled = products[: block.stop - start]
            traces[block, block] = _traces(filled, filled)

        return assemble(factor, second, traces.tril() + traces.tril(-1).mT, b, q)


def assemble(factor: Factor, second: Tensor, traces: Tensor, b: Tensor, q: Tensor) -> Tensor:
    """The Hessian from the parts above; ``second`` holds its first two terms."""
    whitened = torch.linalg.solve_triangular(factor.root, b.mT, upper=False)
    whitened -= factor.q @ (factor.q.mT @ whitened)
    hessian = second + traces / 2 - whitened.mT @ whitened / factor.sigma2
    if factor.criterion.profiled:
        hessian += torch.outer(q / factor.sigma2, q / factor.sigma2) / (2 * factor.criterion.count)
    return (hessian + hessian.mT) / 2


def _traces(left: Tensor, right: Tensor) -> Tensor:
    """``tr(A B)`` for each pair from two stacks, in tiles that can be transposed in the cache."""
    total = left.new_zeros(len(left), len(right))
    sides = square_tiles(left.shape[-1], len(right), left.device)
    for rows, columns in itertools.combinations_with_replacement(sides, 2):
        part = left[:, rows, columns].flatten(1) @ right[:, columns, rows].mT.flatten(1).mT
        total += part
        if rows != columns and left is right:
            total += part.mT
        elif rows != columns:
            total += left[:, columns, rows].mT.flatten(1) @ right[:, rows, columns].flatten(1).mT
    return total
