"""Weighted mixtures of Student-t or normal predictions."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.special
import torch
from scipy.optimize.elementwise import find_root
from torch import Tensor

from torchgpd.functions.runtime import as_array


@dataclass(frozen=True)
class Mixture:
    """``means`` and ``variances`` are ``(members, m, c)``. Infinite ``dof`` is normal."""

    means: Tensor
    variances: Tensor
    weights: Tensor
    dof: float

    def __getitem__(self, columns: slice) -> "Mixture":
        return Mixture(
            self.means[..., columns], self.variances[..., columns], self.weights, self.dof
        )

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean of the means; the mean of the variances plus the variance of the means."""
        if len(self.weights) == 1:
            return self.means[0], self.variances[0]
        weights = self.weights[:, None, None]
        mean = (weights * self.means).sum(0)
        return mean, (weights * (self.variances + (self.means - mean).square())).sum(0)

    def quantile(self, probability: float) -> Tensor:
        standard = scipy.special.stdtrit(self.dof, probability)
        if math.isinf(self.dof):
            standard = scipy.special.ndtri(probability)
        each = self.means + float(standard) * self.variances.sqrt()
        if len(self.weights) == 1:
            return each[0]
        means, scales, ends = (as_array(x.flatten(1)) for x in (self.means, self._scales(), each))
        weights, low, width = as_array(self.weights), ends.min(0), np.ptp(ends, axis=0)

        def excess(share: np.ndarray, i: np.ndarray) -> np.ndarray:
            z = (low[i] + share * width[i] - means[:, i]) / scales[:, i]
            below = (
                scipy.special.ndtr(z) if math.isinf(self.dof) else scipy.special.stdtr(self.dof, z)
            )
            return weights @ below - probability

        # The mixture's quantile lies among its members'. Where those coincide there is no root.
        index = np.arange(len(low))
        share = find_root(excess, (0.0, 1.0), args=(index,), tolerances={"fatol": 1e-8}).x
        return each.new_tensor(low + np.nan_to_num(share, nan=0.5) * width).view_as(each[0])

    def log_density(self, values: Tensor) -> Tensor:
        scales, dof = self._scales(), self.dof
        squares = ((values - self.means) / scales).square()
        if math.isinf(dof):
            shape = -(squares + math.log(2 * math.pi)) / 2
        else:
            peak = math.lgamma((dof + 1) / 2) - math.lgamma(dof / 2) - math.log(dof * math.pi) / 2
            shape = peak - (dof + 1) / 2 * torch.log1p(squares / dof)
        each = shape - scales.log()
        return (each + self.weights.log()[:, None, None]).logsumexp(0)

    def _scales(self) -> Tensor:
        return self.variances.clamp_min(torch.finfo(self.variances.dtype).tiny).sqrt()
