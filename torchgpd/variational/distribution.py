"""The distribution of values and partials that a variational model returns."""

import inspect

import torch
from gpytorch.distributions import MultitaskMultivariateNormal
from linear_operator.operators import RootLinearOperator
from torch import Tensor

from torchgpd.runtime import full_precision
from torchgpd.variational.missing import mean_for

_ONE_DRAW = torch.Size()


class JointNormal(MultitaskMultivariateNormal):
    """GPyTorch's distribution, with exact draws at any size, and with NaN targets not observed."""

    @property
    def mean(self) -> Tensor:
        frame = inspect.currentframe()
        caller = frame and frame.f_back
        del frame  # Or it would keep itself, and the graph, alive in a cycle.
        return mean_for(caller, super().mean) if caller else super().mean

    @property
    def variance(self) -> Tensor:
        """GPyTorch's has a floor, 1e-6 in float32, that a partial in a wide input falls below."""
        diagonal = self.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)
        diagonal = diagonal.clamp_min(torch.finfo(diagonal.dtype).tiny)
        points, width = self.event_shape
        if self._interleaved:
            variance = diagonal.unflatten(-1, (points, width))
        else:
            variance = diagonal.unflatten(-1, (width, points)).mT
        return variance.expand(*self.batch_shape, points, width)

    @full_precision
    def rsample(
        self, sample_shape: torch.Size = _ONE_DRAW, base_samples: Tensor | None = None
    ) -> Tensor:
        """Joint draws. GPyTorch's own would come from a low-rank root, above 800 rows."""
        root = RootLinearOperator(_root(self.lazy_covariance_matrix.to_dense()))
        factorised = MultitaskMultivariateNormal(self.mean, root, interleaved=self._interleaved)
        return factorised.rsample(torch.Size(sample_shape), base_samples)


def _root(covariance: Tensor) -> Tensor:
    """A square root of a matrix that may be singular, and whose rows differ in their units."""
    root, failed = torch.linalg.cholesky_ex(covariance)
    if not failed.any():
        return root
    variances = covariance.diagonal(0, -2, -1)
    scales = torch.where(variances > 0, variances, 1).sqrt().unsqueeze(-1)
    correlation = covariance / scales / scales.mT
    # The least shift that makes it definite. Unlike eigenvectors, the factor has a finite gradient.
    spectrum = torch.linalg.eigvalsh(correlation.detach())
    rounding = spectrum.shape[-1] * torch.finfo(spectrum.dtype).eps
    shift = rounding - 2 * spectrum[..., :1].clamp_max(0)
    return scales * torch.linalg.cholesky(correlation + shift.expand_as(spectrum).diag_embed())
