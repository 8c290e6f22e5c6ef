"""The likelihood that BoTorch asks every model for, and what its ``loo_cv`` reads."""

from typing import Any

import torch
from gpytorch.constraints import Positive
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import GaussianLikelihood
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from torchgpd.models import Kriging
from torchgpd.runtime import refuse


class Mirror(GaussianLikelihood):
    """It only shows the model's noise: the ``usual`` variance, and that of each run if given."""

    def __init__(self, usual: float = 1e-6, each: Tensor | None = None) -> None:
        super().__init__(noise_constraint=Positive())
        self.double().requires_grad_(False)
        self.noise = torch.tensor(max(usual, 1e-300), dtype=torch.float64)
        self.each = None if each is None else each.clamp_min(torch.finfo(each.dtype).tiny)

    def _shaped_noise_covar(self, base_shape: torch.Size, *params: Any, **kwargs: Any) -> Any:
        if self.each is None or base_shape != self.each.shape or "noise" in kwargs:
            return super()._shaped_noise_covar(base_shape, *params, **kwargs)
        return DiagLinearOperator(self.each)


def left_out(kriging: Kriging) -> tuple[MultivariateNormal, Tensor]:
    """Each run's value as predicted from the other runs, and its noise variance.

    ``loo_cv`` applies the formula for values alone to what it takes for the prior. That would lose
    the gradients and the trend; but the formula leaves independent predictions as they are.
    """
    refuse("Y", kriging.data.y.isnan(), "missing, so use model.kriging.leave_one_out()")
    found = kriging.leave_one_out()
    noise = kriging.noise_variance[0] + kriging.data.known_table[:, 0]
    variance = (found.variance - noise).clamp_min(0)
    return MultivariateNormal(found.mean, DiagLinearOperator(variance)), noise
