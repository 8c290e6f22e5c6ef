"""Likelihoods with closed-form derivatives, and Laplace uncertainty on their hyperparameters."""

from torchgpd.inference import Laplace
from torchgpd.likelihoods.marginal import (
    ExactMarginalLogLikelihood,
    ProfileMarginalLogLikelihood,
    laplace,
)
from torchgpd.likelihoods.profile import ProfileLikelihood

__all__ = [
    "ExactMarginalLogLikelihood",
    "Laplace",
    "ProfileLikelihood",
    "ProfileMarginalLogLikelihood",
    "laplace",
]
