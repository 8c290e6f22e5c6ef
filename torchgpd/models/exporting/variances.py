"""The error bars of a prediction that ``torch.export`` is recording."""

import copy
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from torchgpd.fitting import SolvedProblem
from torchgpd.gp import Mixture
from torchgpd.gp.averaging import Request
from torchgpd.gp.exact import ExactPosterior
from torchgpd.gp.sparse import SparsePosterior
from torchgpd.models.exporting.untiled import UntiledKernel
from torchgpd.runtime.torch_private import outside_export


def traced_mixture(solved: SolvedProblem, x: Tensor, gradient: bool, noise: Any) -> Mixture:
    """What ``Kriging.predict`` finds for one process, in a single tile."""
    with outside_export():
        posterior = copy.copy(solved.posterior())
        freedom = solved.problem.criterion.degrees_of_freedom
    if not isinstance(posterior, ExactPosterior | SparsePosterior):
        refuse_variances(f"the {type(solved.solver).__name__} solver")
    if not isinstance(noise, bool | np.bool_):
        refuse_variances("a given noise; add it to those of noise=False")
    if noise and solved.problem.data.has_known_noise:
        refuse_variances("noise=True on runs with error bars")

    kernel = UntiledKernel.of(posterior.process.kernel)
    posterior.process = replace(posterior.process, kernel=kernel)
    means, variances = Request(gradient, estimated_noise=bool(noise)).answer(posterior, x)
    # A point that is not finite has no mean either.
    variances = variances.masked_fill(~x.isfinite().all(1, keepdim=True), torch.nan)
    return Mixture(means, variances, x.new_ones(1), freedom)


def refuse_variances(subject: str) -> NoReturn:
    raise NotImplementedError(
        f"torch.export can record the mean and the gradient, but not the variances of {subject}."
    )
