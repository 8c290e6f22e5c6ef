"""An ensemble as one distribution, for the tools of BoTorch that know no ensembles."""

from typing import Any

import torch
from botorch.acquisition.max_value_entropy_search import MaxValueBase
from botorch.generation.sampling import MaxPosteriorSampling
from botorch.models import ModelList
from botorch.posteriors import GPyTorchPosterior
from torch import Tensor, nn

from torchgpd.bo.distribution import normal


def pooled_moments(mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The mixture's, from those of its ``(..., members, q)`` parts."""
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


def pool_for_botorch(kind: Any) -> None:
    """Have max-value entropy and ``MaxPosteriorSampling`` keep ``pooled()`` models of this kind.

    They take an ensemble's members for a batch, and offer no hook of their own. PyTorch's sees
    each module that another stores.
    """

    def pooled(model: Any) -> Any:
        if isinstance(model, ModelList):
            members = [pooled(member) for member in model.models]
            return model if members == list(model.models) else type(model)(*members)
        return model.pooled() if isinstance(model, kind) else model

    def hook(owner: nn.Module, name: str, module: nn.Module | None) -> Any:
        return pooled(module) if isinstance(owner, MaxValueBase | MaxPosteriorSampling) else None

    nn.modules.module.register_module_module_registration_hook(hook)
