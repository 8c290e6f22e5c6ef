"""A normal distribution without GPyTorch's absolute floors, which assume standardised outputs."""

import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DenseLinearOperator, TriangularLinearOperator
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor


class _Covariance(DenseLinearOperator):
    def _cholesky(self, upper: bool = False) -> TriangularLinearOperator:
        # Factorised as a correlation, so that any jitter is relative.
        scale = self._diagonal().clamp_min(torch.finfo(self.dtype).tiny).sqrt().unsqueeze(-1)
        root = scale * psd_safe_cholesky(self.tensor / scale / scale.mT)
        return TriangularLinearOperator(root.mT if upper else root, upper=upper)


class _Normal(MultivariateNormal):
    @property
    def variance(self) -> Tensor:
        return self.lazy_covariance_matrix.diagonal().expand_as(self.loc).contiguous()


def normal(mean: Tensor, covariance: Tensor) -> MultivariateNormal:
    mean = torch.broadcast_tensors(mean, covariance[..., 0])[0]
    return _Normal(mean, _Covariance(covariance.expand(*mean.shape, -1)))
