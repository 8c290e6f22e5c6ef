import gpytorch
import pytest
import torch
from gpytorch.priors import GammaPrior
from torch.testing import assert_close

from tests import reference
from tests.kernels.test_drop_in import Exact
from torchgpd import Kriging
from torchgpd import kernels as K
from torchgpd.likelihoods import ExactMarginalLogLikelihood, ProfileMarginalLogLikelihood, laplace


def model_of(gradients, n=12, module=K, **options):
    x, y, dy = reference.runs(n)
    y = torch.column_stack([y, dy]) if gradients else y
    base = module.Matern52KernelGrad if gradients else module.MaternKernel
    return Exact(x, y + 0.2 * torch.randn_like(y), module.ScaleKernel(base(**options)))


def loss(kind, model, *args):
    return kind(model.likelihood, model, *args)(model(*model.train_inputs), model.train_targets)


@pytest.mark.parametrize("gradients, n", [(False, 12), (True, 12), (False, 800), (True, 268)])
def test_equals_gpytorchs_exact_objective_at_any_size(gradients, n):
    model = model_of(gradients, n, ard_num_dims=2, lengthscale_prior=GammaPrior(2.0, 3.0))
    with gpytorch.settings.max_cholesky_size(800), gpytorch.settings.fast_computations():
        found, again = (loss(ExactMarginalLogLikelihood, model) for _ in range(2))
    with gpytorch.settings.fast_computations(False, False, False):
        expected = loss(gpytorch.mlls.ExactMarginalLogLikelihood, model)
    assert found == again
    assert_close(found, expected, rtol=1e-10, atol=0)
    assert_close(*(torch.autograd.grad(v, list(model.parameters())) for v in (found, expected)))


def test_a_batch_with_missing_targets_equals_its_members_with_the_rows_deleted():
    x, y, _ = reference.runs()
    targets, likelihood = torch.stack([y, -y]), gpytorch.likelihoods.GaussianLikelihood()
    model = Exact(x, y, K.RBFKernel())
    mll = ExactMarginalLogLikelihood(likelihood, model)
    assert_close(mll(model(x), targets), likelihood(model(x)).log_prob(targets) / 12)
    targets[0, 3] = targets[1, :2] = torch.nan
    for found, member in zip(mll(model(x), targets), targets):
        seen = ~member.isnan()
        assert_close(found, likelihood(model.forward(x[seen])).log_prob(member[seen]) / 12)


@pytest.mark.parametrize("gradients", [False, True])
@pytest.mark.parametrize("restricted", [False, True])
def test_profile_objective_and_absorbing_it(gradients, restricted):
    model = model_of(gradients)
    (x,), y = model.train_inputs, model.train_targets.flatten()
    basis = reference.joint_basis(x, "constant")[:: 1 if gradients else 3]
    matrix = model.likelihood(model(x)).covariance_matrix
    value, beta, sigma2 = reference.solve(matrix, basis, y, restricted)
    mll = ProfileMarginalLogLikelihood(model.likelihood, model, restricted=restricted)
    assert_close(
        (mll(model(x), model.train_targets), mll.beta, mll.sigma2), (value / len(y), beta, sigma2)
    )
    mll.absorb()
    assert_close((mll.beta, mll.sigma2), (torch.zeros(1), torch.ones(())))


@pytest.mark.parametrize("module", [K, gpytorch.kernels])
def test_laplace_of_a_users_model(module):
    model = model_of(False, 30, module).eval()
    before = [p.clone() for p in model.parameters()]
    posterior = laplace(ExactMarginalLogLikelihood(model.likelihood, model))
    assert_close(list(model.parameters()), before, rtol=0, atol=0)
    assert not model.training
    assert posterior.names == [
        "likelihood.noise_covar.noise",
        "mean_module.constant",
        "covar_module.outputscale",
        "covar_module.base_kernel.lengthscale",
    ]
    (x,), y = model.train_inputs, model.train_targets

    def dense(tau):
        matrix = tau[2].exp() * reference.matern52_joint(x, x, tau[3].exp().expand(2))[::3, ::3]
        matrix = matrix + tau[0].exp() * torch.eye(30)
        return reference.solve(matrix, torch.zeros(30, 0), y - tau[1], False, False)[0]

    assert torch.autograd.functional.jacobian(dense, posterior.mode).abs().max() < 1e-3
    expected = -torch.autograd.functional.hessian(dense, posterior.mode).inverse()
    assert_close(posterior.covariance, expected, rtol=1e-6, atol=1e-8)


def test_the_profile_objective_shares_krigings_mode():
    model = model_of(False, 30)
    model.covar_module = model.covar_module.base_kernel
    posterior = laplace(ProfileMarginalLogLikelihood(model.likelihood, model, restricted=True))
    kriging = Kriging(*model.train_inputs, model.train_targets, kernel=K.MaternKernel(), prior=None)
    assert_close(posterior.mode[[2, 0]], kriging.fit().laplace().mode, rtol=1e-3, atol=1e-3)
    assert posterior.flat[1]  # The trend duplicates the model's mean.
