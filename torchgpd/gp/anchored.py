"""The posterior of a function that is known only up to a constant, as from gradients alone."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchgpd.gp.functionals import Functional, Values
from torchgpd.gp.posterior import Posterior, Projection
from torchgpd.gp.problem import Problem
from torchgpd.gp.trends import WithoutConstant
from torchgpd.runtime import full_precision


def anchored(problem: Problem, posterior: Posterior) -> Posterior:
    """A solver's posterior, with the constant fixed if the problem leaves it open."""
    anchor = problem.anchor
    return posterior if anchor is None else AnchoredPosterior(posterior, anchor)


class AnchoredPosterior(Posterior):
    """That of ``f - f(anchor)``, from the ``free`` posterior of ``f``, whose trend has no constant.

    Its own trend has the constant again, with the coefficient that makes the mean 0 at the anchor.
    Derivatives are those of ``f``, so the anchor is no observation, and no likelihood sees it.
    """

    @torch.no_grad()
    def __init__(self, free: Posterior, anchor: Tensor) -> None:
        assert isinstance(free.trend, WithoutConstant)
        self.free = free
        self.origin = Values(anchor.unsqueeze(0))
        self.process = free.process
        self.groups = free.groups
        self.sigma2 = free.sigma2
        self.report = free.report
        self.solution = free.solution
        self.trend = free.trend.whole
        self.beta = free.trend.with_level(free.beta, -free.means(self.origin))

    @property
    def weights(self) -> Sequence[Tensor]:
        return self.free.weights

    @property
    def noise(self) -> Tensor:
        return self.free.noise

    def log_likelihood(self) -> Tensor:
        return self.free.log_likelihood()

    @full_precision
    def project(self, rows: Functional) -> Projection:
        change = self.free.project_change(rows, self.origin)
        # The change's prior covariance is that of f, less one outer product and plus another.
        kernel = self.process.kernel
        variance = self.origin.covariance(kernel, self.origin)
        std = variance.clamp_min(torch.finfo(variance.dtype).tiny).sqrt()
        shared = rows.covariance(kernel, self.origin) / std
        added = rows.of_constant() * std - shared
        trend_factor = torch.cat([change.trend_factor, added], -1)
        return Projection(rows, change.mean, trend_factor, (*change.explained, shared))

    def marginals(self, rows: Functional) -> tuple[Tensor, Tensor]:
        """At the anchor itself the variance is 0, and not a rounding of it."""
        mean, variance = super().marginals(rows)
        is_anchor = (rows.x == self.origin.x).all(-1, keepdim=True).to(variance)
        is_fixed = rows.of_constant(is_anchor).squeeze(-1)
        return mean, variance * (1 - is_fixed)
