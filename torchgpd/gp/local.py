"""A process on a few neighbouring runs, at fixed hyperparameters.

The surrogate's experts, the optimiser's local models and the iterative solver's neighbourhoods all
build theirs here. Each chooses the neighbours and their coordinates, and skips the checks and the
modules of a ``Problem``, as it builds hundreds.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgpd.gp.exact import ExactPosterior
from torchgpd.gp.factor import Criterion, Factor, System
from torchgpd.gp.functionals import ValuesAndPartials
from torchgpd.gp.process import Process
from torchgpd.gp.trends import make_trend
from torchgpd.kernels.bound import BoundKernel


class _LocalPosterior(ExactPosterior):
    def _whitened(self, cross: Tensor) -> Tensor:
        # A saved expert is solved anew, and is so nearly singular that a solve from the other side
        # would move the eighth digit of its predictions.
        return torch.linalg.solve_triangular(self.factor.root, cross.mT, upper=False).mT


def local_posterior(
    kernel: BoundKernel,
    rows: ValuesAndPartials,
    targets: Tensor,
    noise: Tensor,
    observed: Tensor | None = None,
    *,
    nugget: float = 0.0,
    estimate: str | None = None,
) -> ExactPosterior:
    """The posterior given the ``rows`` alone, or a batch of posteriors if they have a batch.

    Args:
        targets, noise: ``(..., rows)``. The noise variances are relative to σ².
        observed: ``(..., rows)``, if some rows were not. Their targets and noise are not read.
        estimate: ``"ml"`` or ``"reml"`` for a constant trend and σ². With None they are 0 and 1.
    """
    if observed is not None and observed.ndim == 1:
        kept = observed.nonzero()[:, 0]
        rows = rows.keeping(kept)
        targets = targets[kept]
        noise = noise[kept]
    elif observed is not None:  # Members of a batch have one size, so an identity fills the gaps.
        rows = replace(rows, mask=observed)
        targets = torch.where(observed, targets, 0)
        noise = torch.where(observed, noise, 1)

    trend = make_trend("constant" if estimate else "zero", rows.x)
    criterion = Criterion(
        trend.rows(rows),
        restricted=estimate == "reml",
        profiled=estimate is not None,
        nugget=nugget,
        floor=torch.finfo(targets.dtype).tiny ** 0.5,  # Constant targets must not make σ² zero.
    )
    factor = Factor(System(rows.covariance(kernel, rows), noise, targets), criterion)
    process = Process(kernel, noise=targets.new_zeros(rows.width))  # None of it is estimated.
    return _LocalPosterior(process, [rows], trend, factor)


@dataclass(frozen=True, kw_only=True)
class InputPartials(ValuesAndPartials):
    """Values, and partials in the inputs, at points that are given as ``inputs @ metric.mT``.

    It is for a radial kernel on those points, and ``dims`` holds none of their columns or all.
    """

    metric: Tensor

    @property
    def width(self) -> int:
        return 1 + self.metric.shape[-1] if self.dims else 1

    def combine(self, derivatives: Tensor, transposed: bool = False) -> Tensor:
        if not self.dims:
            return derivatives
        chain_rule = self.metric if transposed else self.metric.mT
        by_point = derivatives.unflatten(-2, (-1, 1 + chain_rule.shape[-1]))
        partials = chain_rule.unsqueeze(-3) @ by_point[..., 1:, :]
        return torch.cat([by_point[..., :1, :], partials], -2).flatten(-3, -2)

    def variances(self, kernel: BoundKernel) -> Tensor:
        if not self.dims:
            return super().variances(kernel)
        # A radial kernel's partials at one point are uncorrelated.
        variances = kernel.diagonal(self.x, self.x, self.dims)
        by_point = variances.unflatten(-1, (-1, 1 + len(self.dims)))
        partials = by_point[..., 1:] @ self.metric.square()
        return self._existing(torch.cat([by_point[..., :1], partials], -1).flatten(-2))
