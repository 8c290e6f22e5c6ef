"""The log-likelihood's Hessian, for one matrix product per hyperparameter."""

import torch
from torch import Tensor

from torchgpd.functions.memory import capacity, large_empty
from torchgpd.functions.tangents import Tangents
from torchgpd.functions.triangular import inverse
from torchgpd.likelihoods.factor import Factor, Form, System

# The share of the device's memory that the products W Rᵢ may fill.
MEMORY_SHARE = 0.25


def likelihood_hessian(system: System, form: Form, tau: Tensor) -> Tensor:
    """The Hessian in ``tau``, from which ``system`` was computed with a graph.

    With ``bᵢ = Rᵢ a - yᵢ`` and ``qᵢ = aᵀ(bᵢ - yᵢ)``, its entries are
    ``½⟨M, Rᵢⱼ⟩ - aᵀyᵢⱼ/σ² + ½ tr(W Rᵢ W Rⱼ) - bᵢᵀ P bⱼ/σ² + qᵢ qⱼ/(2 m σ⁴)``.
    """
    with torch.no_grad():
        factor = Factor(system, form)
        cotangents = factor.pullback(torch.ones_like(factor.sigma2))
    tangents = Tangents(system, tau, cotangents)
    with torch.no_grad():
        a, g = factor.solved()
        a, weight, p = a.squeeze(-1), inverse(factor.root), len(tau)
        if form.restricted:
            weight.addmm_(g, g.mT, alpha=-1)
        second, traces = tau.new_zeros(p, p), tau.new_zeros(p, p)
        b, q = tau.new_zeros(p, len(a)), tau.new_zeros(p)

        held = int(min(p, max(1, MEMORY_SHARE * capacity(a.device) / weight.nbytes)))
        products, spare = large_empty(a, held, *weight.shape), torch.empty_like(weight)
        # When not all products fit, each block of them meets the later ones as those are remade.
        for start in range(0, p, held):
            for i in range(start, p):
                (matrix, noise, targets), second[i] = tangents[i]
                added = noise + form.nugget * (matrix.diagonal() + noise)
                b[i] = matrix @ a + added * a - targets
                q[i] = a @ (b[i] - targets)
                product = torch.mul(weight, added, out=spare).addmm_(weight, matrix)
                count = min(i - start + 1, held)
                if i < start + held:
                    products[i - start] = product.mT
                traces[i, start : start + count] = products[:count].flatten(1) @ product.flatten()

        white = torch.linalg.solve_triangular(factor.root, b.mT, upper=False)
        white -= factor.q @ (factor.q.mT @ white)
        hessian = second + (traces + traces.tril(-1).mT) / 2 - white.mT @ white / factor.sigma2
        if form.profiled:
            hessian += torch.outer(q / factor.sigma2, q / factor.sigma2) / (2 * form.count)
        return (hessian + hessian.mT) / 2
