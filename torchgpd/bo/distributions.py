"""The distributions that BoTorch is handed: a normal, and an ensemble pooled into one."""

import functools
from typing import Any

import torch
from botorch.acquisition.max_value_entropy_search import MaxValueBase
from botorch.generation.sampling import MaxPosteriorSampling
from botorch.models import ModelList
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import (
    BlockDiagLinearOperator,
    DenseLinearOperator,
    TriangularLinearOperator,
)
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
    """A normal without GPyTorch's absolute floors, which assume standardised outputs."""
    mean = torch.broadcast_tensors(mean, covariance[..., 0])[0]
    return _Normal(mean, _Covariance(covariance.expand(*mean.shape, -1)))


class _MultitaskNormal(MultitaskMultivariateNormal, _Normal):
    """Its first base lays out the variances that its second gives."""


def independent_normals(mean: Tensor, covariance: Tensor) -> MultivariateNormal:
    """A :func:`normal` of each output, from ``(..., outputs, q)`` means and their covariances."""
    if mean.shape[-2] == 1:
        return normal(mean.squeeze(-2), covariance.squeeze(-3))
    blocks = BlockDiagLinearOperator(_Covariance(covariance))
    return _MultitaskNormal(mean.mT, blocks, interleaved=False)


def pooled_moments(mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """A mixture's mean and covariance, from those of its ``(..., members, q)`` parts."""
    centre = mean.mean(-2)
    offsets = mean - centre.unsqueeze(-2)
    return centre, covariance.mean(-3) + offsets.mT @ offsets / mean.shape[-2]


class PooledPosterior(GPyTorchPosterior):
    """A normal with the mixture's moments, whose ``rsample`` draws from the mixture itself."""

    def __init__(self, mean: Tensor, covariance: Tensor) -> None:
        super().__init__(normal(*pooled_moments(mean, covariance)))
        self._members = normal(mean, covariance)

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        samples = self._members.rsample(torch.Size([1]) if sample_shape is None else sample_shape)
        chosen = torch.randint(samples.shape[-2], (*samples.shape[:-2], 1, 1), device=self.device)
        return samples.take_along_dim(chosen, -2).mT


@functools.cache  # Once is enough.
def enable_pooling(model_class: type) -> None:
    """Make max-value entropy and ``MaxPosteriorSampling`` store such models as ``pooled()``.

    They mistake an ensemble's members for a batch, and have no extension point. So each gets a
    ``__setattr__``, which passes everything else on unchanged.
    """

    def pooled(value: Any) -> Any:
        if isinstance(value, model_class):
            return value.pooled()  # type: ignore[attr-defined]
        if isinstance(value, ModelList):
            models = [pooled(model) for model in value.models]
            if models != list(value.models):
                return type(value)(*models)
        return value

    def patch(tool_class: Any) -> None:
        def __setattr__(self: Any, name: str, value: Any) -> None:
            super(tool_class, self).__setattr__(name, pooled(value))

        tool_class.__setattr__ = __setattr__

    patch(MaxValueBase)
    patch(MaxPosteriorSampling)
