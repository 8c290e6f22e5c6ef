"""GPyTorch and BoTorch know these kernels by class, as long as the maths is the same."""

import abc
import pickle

import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.sampling.pathwise import draw_matheron_paths, gen_kernel_features
from gpytorch import kernels as stock
from gpytorch.priors import GammaPrior
from torch.testing import assert_close

from tests import reference
from tests.kernels.test_drop_in import Exact
from torchgpd import kernels as K


@pytest.mark.parametrize("name", sorted(set(K.__all__) & set(stock.__all__)))
def test_a_shared_name_is_a_subclass(name):
    assert issubclass(getattr(K, name), getattr(stock, name))


@pytest.mark.parametrize(
    "make",
    [
        lambda: K.RBFKernel(ard_num_dims=2),
        lambda: K.ScaleKernel(K.MaternKernel(active_dims=[1])),
        lambda: K.MaternKernel(4.5),
        K.ExponentialKernel,
    ],
)
def test_matheron_paths_follow_the_posterior(make):
    x, y, _ = reference.runs()
    model = SingleTaskGP(x, y[:, None], covar_module=make()).eval()
    new = 2 * torch.rand(5, 2)
    paths = draw_matheron_paths(model, torch.Size([2048]))(new)
    posterior = model.posterior(new)
    spread = posterior.variance[:, 0].sqrt()
    assert ((paths.mean(0) - posterior.mean[:, 0]).abs() < 0.2 * spread).all()
    assert_close(paths.std(0), spread, rtol=0.25, atol=0)


class Cauchy:
    def profile(self, s, order):
        return 1 / (1 + s)


class Doubled:
    def forward(self, *args, **kwargs):
        return 2 * super().forward(*args, **kwargs)


@pytest.mark.parametrize("kind", [K.RBFKernel, K.MaternKernel, K.RBFKernelGrad])
@pytest.mark.parametrize("change", [Cauchy, Doubled])
def test_a_subclass_with_other_maths_gets_no_borrowed_spectrum(kind, change):
    class Mixed(change, kind):
        pass

    class Own(kind):
        profile = Cauchy.profile

    class Child(Own):
        pass

    for kernel in (Mixed(), Own(), Child()):
        assert isinstance(kernel, kind)
        with pytest.raises(NotImplementedError):
            gen_kernel_features(K.ScaleKernel(kernel), 2, 8)


def test_a_subclass_with_the_same_maths_keeps_its_class():
    class Preset(K.MaternKernel, abc.ABC):
        def __init__(self):
            super().__init__(3.5)

    assert isinstance(Preset(), stock.MaternKernel)


@pytest.mark.parametrize("kind", [K.RBFKernelGrad, K.Matern52KernelGrad])
def test_matheron_paths_of_a_gradient_model_are_refused(kind):
    x, y, dy = reference.runs()
    model = Exact(x, torch.column_stack([y, dy]), kind()).eval()
    with pytest.raises((RuntimeError, AttributeError)):
        draw_matheron_paths(model, torch.Size([2]))


def test_a_kernel_with_a_prior_pickles():
    kernel = K.ScaleKernel(K.LinearKernel(variance_prior=GammaPrior(2.0, 1.0)))
    stored = pickle.dumps(kernel, protocol=2)
    x = torch.rand(4, 2)
    assert_close(pickle.loads(stored)(x).to_dense(), kernel(x).to_dense())
