"""Likelihoods with closed-form derivatives, and Laplace uncertainty on their hyperparameters."""

from torchgpd.fitting import Laplace
from torchgpd.fitting.marginal_likelihood import (
    ExactMarginalLogLikelihood,
    ProfileMarginalLogLikelihood,
    laplace,
)
from torchgpd.fitting.profile_likelihood import ProfileLikelihood

__all__ = [
    "ExactMarginalLogLikelihood",
    "Laplace",
    "ProfileLikelihood",
    "ProfileMarginalLogLikelihood",
    "laplace",
]
