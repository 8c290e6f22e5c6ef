"""GPyTorch's models, set up as its documentation does."""

import gpytorch
import torch
from gpytorch.distributions import MultitaskMultivariateNormal
from torch import Tensor


class DerivativeGP(gpytorch.models.ExactGP):
    """``module`` supplies the kernels: GPyTorch's own, or torchgpd's."""

    def __init__(self, x: Tensor, table: Tensor, module=gpytorch.kernels) -> None:
        likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(table.shape[-1])
        super().__init__(x, table, likelihood)
        self.mean_module = gpytorch.means.ConstantMeanGrad()
        self.covar_module = module.ScaleKernel(module.Matern52KernelGrad(ard_num_dims=x.shape[-1]))
        self.to(x)

    def transform_inputs(self, X: Tensor) -> Tensor:
        """BoTorch's optimiser asks for this."""
        return X

    def forward(self, x: Tensor) -> MultitaskMultivariateNormal:
        return MultitaskMultivariateNormal(self.mean_module(x), self.covar_module(x))


def exact() -> gpytorch.settings.fast_computations:
    """Cholesky at any size."""
    return gpytorch.settings.fast_computations(False, False, False)


def step(mll: gpytorch.mlls.MarginalLogLikelihood) -> list[Tensor]:
    """The objective and its gradient."""
    model = mll.model
    with exact():
        value = mll(model(*model.train_inputs), model.train_targets)
        gradients = torch.autograd.grad(value, list(model.parameters()))
    return [value.detach(), torch.cat([gradient.flatten() for gradient in gradients])]
