"""The ready model in GPyTorch's and PyTorch's own loops."""

import copy
import pickle
import subprocess
import sys

import gpytorch
import pytest
import torch
from gpytorch.likelihoods import MultitaskGaussianLikelihood
from gpytorch.mlls import PredictiveLogLikelihood, VariationalELBO
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

from torchgpd import kernels as K
from torchgpd.variational import VariationalGP

pytestmark = pytest.mark.filterwarnings("error::gpytorch.utils.warnings.NumericalWarning")


def runs(n):
    x = 3 * torch.rand(n, 2)
    return x, torch.column_stack([x.sin().sum(1) - 1, x.cos()])


def train(model, x, targets, epochs, objective=VariationalELBO, natural=False, likelihood=None):
    likelihood = likelihood or MultitaskGaussianLikelihood(3)
    loss = objective(likelihood.to(x), model, num_data=len(x))
    if natural:
        optimisers = [
            gpytorch.optim.NGD(model.variational_parameters(), len(x), lr=0.1),
            torch.optim.Adam([*model.hyperparameters(), *likelihood.parameters()], 0.05),
        ]
    else:
        optimisers = [torch.optim.Adam(loss.parameters(), 0.05)]
    for _ in range(epochs):
        for points, rows in DataLoader(TensorDataset(x, targets), 50):
            loss.zero_grad()
            (-loss(model(points), rows)).backward()
            for optimiser in optimisers:
                optimiser.step()
    return model.eval()


def error(model):
    x, targets = runs(100)
    return (model(x).mean - targets).square().mean().sqrt()


@pytest.mark.parametrize(
    "distribution, objective, dtype",
    [
        ("cholesky", VariationalELBO, torch.float32),
        ("cholesky", PredictiveLogLikelihood, torch.float64),
        ("mean_field", VariationalELBO, torch.float64),
        ("natural", VariationalELBO, torch.float32),
        ("tril_natural", VariationalELBO, torch.float64),
    ],
)
def test_it_learns(distribution, objective, dtype):
    torch.set_default_dtype(dtype)
    x, targets = runs(200)
    model = VariationalGP(x[:16], distribution=distribution)
    assert error(model) > 0.5
    assert error(train(model, x, targets, 20, objective, "natural" in distribution)) < 0.1


def test_a_network_learns_in_float32_from_targets_with_gaps():
    torch.set_default_dtype(torch.float32)
    x, targets = runs(200)
    targets[torch.rand(200, 3) < 0.3] = torch.nan
    network = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 3))
    before = network[0].weight.clone()
    model = VariationalGP(x[:16], K.ScaleKernel(K.MappedKernel(K.MaternKernel(), network)))
    assert error(train(model, x, targets, 25)) < 0.15
    assert (network[0].weight - before).abs().max() > 0.1


def test_the_inputs_units_change_nothing():
    x, targets = runs(100)
    found = []
    for units in torch.ones(2), torch.tensor([1e-3, 1e3]):
        per_unit = torch.cat([torch.ones(1), 1 / units])
        floor = gpytorch.constraints.Positive(torch.exp, torch.log)
        likelihood = MultitaskGaussianLikelihood(3, noise_constraint=floor, has_global_noise=False)
        likelihood.task_noises = per_unit.square()
        points = (x + 5) * units
        model = VariationalGP(points[:8])
        train(model, points, targets * per_unit, 5, likelihood=likelihood)
        found.append(model(points).mean / per_unit)
        assert not torch.allclose(model.variational_strategy.inducing_points, points[:8])
    assert_close(*found, rtol=0, atol=1e-4)


@pytest.mark.parametrize("learn", [True, False])
def test_copies_and_conversions(learn):
    x, targets = runs(50)
    model = train(VariationalGP(x[:6], learn_inducing_locations=learn), x, targets, 3)
    assert torch.equal(model.variational_strategy.inducing_points, x[:6]) != learn
    expected = model(x)
    loaded = VariationalGP(torch.rand(6, 2)).eval()
    loaded(x)
    loaded.load_state_dict(model.state_dict())
    for other in loaded, copy.deepcopy(model).train(), pickle.loads(pickle.dumps(model)):
        assert_close(other(x).mean, expected.mean)
        assert_close(other(x).variance, expected.variance)
    assert_close(model.float()(x.float()).mean, expected.mean.float(), rtol=0, atol=1e-2)
    assert_close(model.double()(x).mean, expected.mean, rtol=0, atol=1e-5)


@pytest.mark.parametrize("distribution", ["cholesky", "natural"])
def test_another_device_gives_the_same(distribution, accelerator):
    x, targets = runs(50)
    targets[3, 1] = torch.nan
    found = []
    for device in "cpu", accelerator:
        model = VariationalGP(x[:6], distribution=distribution).to(device)
        train(model, x.to(device), targets.to(device), 2, natural=distribution == "natural")
        normal = model(x[:4].to(device))
        assert normal.rsample().device == normal.mean.device
        found.append((normal.mean.cpu(), normal.variance.cpu(), normal.covariance_matrix.cpu()))
    assert_close(*found)


RANKS = """
import os, sys, torch, gpytorch
from torchgpd.variational import VariationalGP
torch.set_default_dtype(torch.float64)
torch.set_num_threads(1)
torch.optim.Adam([torch.ones(1)])  # Its slow imports then serve both ranks.
rank = int(os.fork() == 0)
address = f"tcp://127.0.0.1:{sys.argv[1]}"
torch.distributed.init_process_group("gloo", address, rank=rank, world_size=2)
torch.manual_seed(0)
x = torch.rand(20, 2)
targets = torch.column_stack([x.sin().sum(1), x.cos()])
targets[3, 1] = torch.nan
torch.manual_seed(rank)

class Loss(torch.nn.Module):
    def __init__(self):
        super().__init__()
        likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(3)
        self.elbo = gpytorch.mlls.VariationalELBO(likelihood, VariationalGP(x[:5]), 20)

    def forward(self, x, targets):
        return -self.elbo(self.elbo.model(x), targets)

def trained(loss, step):
    optimiser = torch.optim.Adam(loss.parameters(), 0.05)
    for _ in range(4):
        optimiser.zero_grad()
        step().backward()
        optimiser.step()
    return loss.state_dict()

alone, whole, apart = Loss(), Loss(), Loss()
expected = trained(alone, lambda: alone(x, targets))
share = torch.nn.parallel.DistributedDataParallel
shared = share(whole)
model = share(apart.elbo.model)
own = x[rank::2], targets[rank::2]
torch.testing.assert_close(trained(whole, lambda: shared(*own)), expected, rtol=0, atol=1e-6)
for loss in apart, (alone := Loss()):
    loss.elbo.likelihood.requires_grad_(False)
found = trained(apart, lambda: -apart.elbo(model(own[0]), own[1]))
torch.testing.assert_close(found, trained(alone, lambda: alone(x, targets)), rtol=0, atol=1e-6)
torch.distributed.destroy_process_group()
assert rank or os.wait()[1] == 0
"""


@pytest.mark.skipif(sys.platform != "linux", reason="The ranks are forked.")
def test_two_ranks_give_one_ranks_result(free_port, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    command = [sys.executable, "-c", RANKS, str(free_port)]
    run = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert run.returncode == 0, run.stderr


def test_bad_arguments_are_refused():
    Z = torch.rand(4, 2)
    for arguments, options, message in [
        ((Z, K.ScaleKernel(K.ExponentialKernel())), {}, "ExponentialKernel.* is too rough"),
        ((Z, K.RBFKernel), {}, "kernel must be a kernel"),
        ((Z,), {"mean": gpytorch.means.ZeroMean}, "mean must be a module"),
        ((Z.bfloat16(),), {}, "float32 or float64"),
        ((Z / 0,), {}, "must be finite"),
        ((Z[:0],), {}, r"must be \(m, d\)"),
        ((Z[None],), {}, r"must have the shape \(m, d\)"),
        ((Z,), {"distribution": "full"}, "tril_natural"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            VariationalGP(*arguments, **options)


def test_repeated_inducing_points_and_a_constant_input_do_no_harm():
    x, targets = runs(50)
    x[:, 1] = 2.0
    for dtype in torch.float64, torch.float32:
        model = VariationalGP(x[:4].repeat(3, 1).to(dtype))
        assert train(model, x.to(dtype), targets.to(dtype), 2)(x.to(dtype)).mean.isfinite().all()
