"""A keyword without effect draws a warning that says what to write."""

import warnings

import pytest
import torch
from gpytorch.priors import GammaPrior

from torchgpd import kernels as K
from torchgpd.models import KrigingWarning

PRIOR = GammaPrior(2.0, 1.0)


@pytest.mark.parametrize(
    "make, advice",
    [
        (lambda: K.RBFKernel(lengthscale=5), r"kernel\.lengthscale = "),
        (lambda: K.Matern52KernelGrad(length_scale=5), r"kernel\.lengthscale = "),
        (lambda: K.RQKernel(alpha=2), r"kernel\.alpha = "),
        (lambda: K.LinearKernel(variance=2), r"kernel\.variance = "),
        (lambda: K.PolynomialKernelGrad(2, offset=2), r"kernel\.offset = "),
        (lambda: K.PowerExponentialKernel(theta=2), r"kernel\.theta = "),
        (lambda: K.ScaleKernel(K.RBFKernel(), outputscale=2), r"kernel\.outputscale = "),
        (lambda: K.RBFKernel(variance=2), "ScaleKernel"),
        (lambda: K.MaternKernel(ard_num_dim=2), "Did you mean ard_num_dims"),
        (lambda: K.RBFKernel(nu=1.5), "It takes active_dims"),
        (lambda: K.ScaleKernel(K.RBFKernel(), lengthscale_prior=PRIOR), "no lengthscale"),
        (lambda: K.ScaleKernel(K.RBFKernel(), ard_num_dims=2), "kernel inside"),
        (lambda: K.GradientKernel(K.RBFKernel(), ard_num_dims=2), "kernel inside"),
        (lambda: K.ScaleKernel(K.RBFKernel(active_dims=[0]), active_dims=[1]), "base kernel's"),
        (lambda: K.PolynomialKernel(2, weights_prior=PRIOR), "give ard_num_dims"),
        (lambda: K.GibbsKernel(ard_num_dims=2), "value for each input"),
    ],
)
def test_an_ignored_keyword(make, advice):
    with pytest.warns(KrigingWarning, match=advice) as caught:
        make()
    assert len(caught) == 1


def test_keywords_with_a_purpose_stay_silent():
    with warnings.catch_warnings():
        warnings.simplefilter("error", KrigingWarning)
        warnings.simplefilter("ignore", DeprecationWarning)
        options = {"ard_num_dims": 2, "active_dims": (0, 2), "batch_shape": torch.Size([3])}
        K.ScaleKernel(K.MaternKernel(lengthscale_prior=PRIOR, **options), **options)
        K.RBFKernel(eps=1e-6, param_transform=torch.exp)
        K.LinearKernel(lengthscale_prior=None)
        K.Matern52KernelGrad(nu=2.5)
