"""The compiled likelihood and the radial Hessian, against autograd through the torch path."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from gpytorch.priors import GammaPrior
from torch.testing import assert_close

from tests import reference
from torchgpd import kernels as K
from torchgpd.fitting import Objective, radial_hessian
from torchgpd.kernels.backends import compiled
from torchgpd.likelihoods import ProfileLikelihood
from torchgpd.runtime import InfeasibleError

KERNELS = {
    "ard": lambda: K.MaternKernel(ard_num_dims=2),
    "rough, with a prior": lambda: K.MaternKernel(1.5, lengthscale_prior=GammaPrior(2.0, 2.0)),
    "scaled rq": lambda: K.ScaleKernel(K.RQKernel(ard_num_dims=2, active_dims=[1, 0])),
    "sum": lambda: K.ScaleKernel(K.RBFKernel(active_dims=[1])) + K.MaternKernel(ard_num_dims=2),
}
CASES = {
    "values": lambda x, y, dy: {},
    "gradients": lambda x, y, dy: {"dy": dy, "restricted": True, "trend": "quadratic"},
    "noisy": lambda x, y, dy: {"dy": dy, "noise": "estimate", "prior": "weak"},
    "error bars": lambda x, y, dy: {"dy": dy, "y_var": 0.01, "noise": "estimate", "trend": "zero"},
    "holes": lambda x, y, dy: {"dy": dy.where(x > 0.2, torch.nan), "noise": "estimate"},
    "one partial": lambda x, y, dy: {"dy": dy * torch.tensor([torch.nan, 1]), "variance": 2.0},
}


def likelihood(kernel="ard", case="gradients"):
    x, y, dy = reference.runs(14)
    return ProfileLikelihood(KERNELS[kernel](), x, y, nugget=1e-3, **CASES[case](x, y, dy))


def somewhere(found):
    return 0.3 * torch.randn(len(found.names)) - 0.5


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("kernel", KERNELS)
def test_the_step_and_the_hessian(kernel, case, monkeypatch):
    own = likelihood(kernel, case)
    tau, before = somewhere(own), copy.deepcopy(own.state_dict())
    found = own.value_and_gradient(tau.numpy())
    assert Objective.of(own)._compiled
    assert_close(own.state_dict(), before, rtol=0, atol=0)
    monkeypatch.setenv(compiled.SWITCH, "0")
    own.hyperparameters().set(tau)
    assert_close(found, (own().detach(), own.gradient()), rtol=1e-11, atol=1e-10)
    assert_close(found, own.value_and_gradient(tau), rtol=1e-11, atol=1e-10)

    expected = own.hessian()
    monkeypatch.setattr(radial_hessian, "MIN_ROWS", 0)
    monkeypatch.setattr(radial_hessian, "MIN_TILE_SIDE", 10)
    assert radial_hessian.suits_radial_hessian(own) == (kernel != "sum")
    for wide in 1, 32:
        monkeypatch.setattr(radial_hessian, "WIDE_BLOCK", wide)
        assert_close(own.hessian(), expected, rtol=1e-9, atol=1e-9)


def test_many_lengthscales_some_of_them_tied():
    x = torch.rand(6, 30)
    kernel = K.ScaleKernel(K.RBFKernel(ard_num_dims=30).tie([j % 27 for j in range(30)]))
    own = ProfileLikelihood(kernel, x, x.sum(1), x.cos(), noise="estimate", y_var=0.1)
    own.hyperparameters().set(tau := somewhere(own) + 1.5)
    assert Objective.of(own)._compiled
    slopes = torch.func.grad(Objective.of(own))(tau)
    assert_close(own.value_and_gradient(tau)[1], slopes, rtol=1e-9, atol=1e-9)


def test_the_step_follows_changes_to_the_kernel():
    own = likelihood("scaled rq")
    own.value_and_gradient(somewhere(own))
    base = own.kernel.base_kernel
    for change in (
        lambda: base.raw_alpha.requires_grad_(False),
        lambda: base.raw_alpha.data.fill_(3),
        lambda: base.register_prior("prior", GammaPrior(2.0, 2.0), "lengthscale"),
        lambda: setattr(own, "kernel", K.MaternKernel()),
        lambda: setattr(own.kernel, "nu", 3.5),
    ):
        change()
        assert_close(own.value_and_gradient(own.hyperparameters().get())[0], own().detach())
    tau = somewhere(own)
    assert_close(
        pickle.loads(pickle.dumps(own)).value_and_gradient(tau), own.value_and_gradient(tau)
    )


def test_a_kernel_that_bends_its_lengthscale_takes_the_torch_path():
    class Shifted(K.RBFKernel):
        lengthscale = property(lambda self: super().lengthscale + 0.1)

    own = ProfileLikelihood(Shifted(), *reference.runs())
    assert Objective.of(own)._compiled is None
    assert_close(own.value_and_gradient(own.hyperparameters().get())[1], own.gradient())


def test_a_bad_tau_is_named():
    with pytest.raises(ValueError, match=r"tau must have shape \(2,\)"):
        likelihood().value_and_gradient([0.0])
    with pytest.raises(InfeasibleError, match="not finite"):
        likelihood().value_and_gradient([torch.nan, 0.0])


@pytest.mark.parametrize("kind", [K.RBFKernel, K.PeriodicKernel])
def test_threads_that_share_a_kernel_take_turns(kind):
    x, kernel = torch.rand(12, 2), kind(lengthscale_prior=GammaPrior(2.0, 3.0))
    pair = [ProfileLikelihood(kernel, x, y, noise="estimate") for y in x.sin().T]
    jobs = [(own, 0.3 * torch.randn(len(own.names)) - 1) for own in pair * 20]
    expected = [own.value_and_gradient(tau) for own, tau in jobs]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda job: job[0].value_and_gradient(job[1]), jobs))
    assert_close(found, expected)
    assert isinstance(kernel.raw_lengthscale, torch.nn.Parameter)


def test_it_follows_a_priors_argument_and_a_maps_weights():
    x, base = torch.rand(12, 3), K.RBFKernel(lengthscale_prior=GammaPrior(2.0, 3.0))
    kernel = K.MappedKernel(base + K.MaternKernel(), torch.nn.Linear(3, 2))
    own = ProfileLikelihood(kernel, x, x.sum(1).sin(), prior="weak", nugget=1e-3)
    for change in (
        lambda: None,
        lambda: base.register_prior(
            "lengthscale_prior", base.lengthscale_prior, lambda m: m.lengthscale**2
        ),
        lambda: kernel.feature_map.weight.data.mul_(10),
        lambda: setattr(own, "kernel", K.MappedKernel(K.RBFKernel(), torch.sin)),
    ):
        change()
        assert_close(own.value_and_gradient(own.hyperparameters().get())[0], own().detach())
