"""The strategy's numbers against dense algebra, and what it asks of a model."""

import math
import warnings

import gpytorch
import pytest
import torch
from gpytorch import means, settings, variational
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.likelihoods import MultitaskGaussianLikelihood
from gpytorch.mlls import PredictiveLogLikelihood, VariationalELBO
from torch import nn
from torch.testing import assert_close

from tests import zoo
from torchgpd import kernels as K
from torchgpd.kernels.bound import BoundKernel
from torchgpd.kernels.operator import JointCovarianceOperator
from torchgpd.variational import DerivativeVariationalStrategy, VariationalGP

pytestmark = pytest.mark.filterwarnings("error::gpytorch.utils.warnings.NumericalWarning")
OBJECTIVES = [VariationalELBO, PredictiveLogLikelihood]


def runs(n, gaps=False):
    x = 3 * torch.rand(n, 2)
    targets = torch.column_stack([x.sin().sum(1), x.cos()]) + 0.1 * torch.randn(n, 3)
    if gaps:
        targets[torch.rand(n, 3) < 0.3] = torch.nan
        targets[0] = torch.nan
    return x, targets


def likelihood_of(*noises):
    likelihood = MultitaskGaussianLikelihood(len(noises), has_global_noise=False)
    likelihood.task_noises = torch.tensor(noises)
    return likelihood


def shaken(model):
    """With a variational distribution that is not the prior."""
    for parameter in model.variational_parameters():
        parameter.data += 0.2 * torch.randn_like(parameter)
    return model


def dense_moments(model, x):
    """From the whole joint covariance, by the unwhitened formulas."""
    strategy = model.variational_strategy
    Z = strategy.inducing_points
    joint = K.GradientKernel(model.covar_module)(torch.cat([Z, x])).to_dense()
    inducing = slice(0, 3 * len(Z), 3)
    rest = slice(3 * len(Z), None)
    prior = joint[inducing, inducing]
    prior = prior + strategy.jitter_val * prior.diagonal().mean() * torch.eye(len(Z))
    root = torch.linalg.cholesky(prior)
    q = strategy.variational_distribution
    weights = torch.linalg.solve(prior, joint[inducing, rest]).T
    change = root @ q.covariance_matrix @ root.T - prior
    mean = (weights @ root @ q.mean).view(-1, 3) + model.mean_module.constant * torch.eye(3)[0]
    return mean, joint[rest, rest] + weights @ change @ weights.T


@pytest.mark.parametrize("gaps", [False, True])
def test_one_natural_step_reaches_the_collapsed_bound(gaps):
    x, targets = runs(30, gaps)
    new = 3 * torch.rand(5, 2)
    Z = 3 * torch.rand(7, 2)
    model = VariationalGP(Z, zoo.setting(K.RBFKernel(), lengthscale=0.9), distribution="natural")
    noises = 0.02, 0.05, 0.1
    elbo = VariationalELBO(likelihood_of(*noises), model, num_data=30)
    (-elbo(model(x), targets)).backward()
    gpytorch.optim.NGD(model.variational_parameters(), 30, lr=1.0).step()

    def cross(points):
        delta = points[:, None] - Z
        value = (-delta.square().sum(-1, keepdim=True) / (2 * 0.81)).exp()
        return torch.cat([value, -delta / 0.81 * value], -1).mT.flatten(0, 1)

    def prior(count):
        return torch.tensor([1, 1 / 0.81, 1 / 0.81]).repeat(count)

    seen = ~targets.flatten().isnan()
    y = targets.flatten()[seen]
    noise = torch.tensor(noises).repeat(30)[seen]
    inverse = cross(Z)[::3].inverse()
    nystrom = cross(x)[seen] @ inverse @ cross(x)[seen].T
    evidence = torch.distributions.MultivariateNormal(0 * y, nystrom + noise.diag()).log_prob(y)
    bound = evidence - ((prior(30)[seen] - nystrom.diagonal()) / noise).sum() / 2
    assert_close(30 * elbo(model(x), targets), bound, rtol=1e-7, atol=0)

    between = cross(new) @ inverse @ cross(x)[seen].T
    gain = torch.linalg.solve(nystrom + noise.diag(), between.T).T
    found = model.eval()(new)
    assert_close(found.mean.flatten(), gain @ y, rtol=0, atol=1e-7)
    assert_close(found.variance.flatten(), prior(5) - (gain * between).sum(1), rtol=0, atol=1e-7)


@zoo.every_smooth_kernel_some_slow
def test_every_kernel_gives_the_dense_moments_and_their_gradients(case):
    warnings.filterwarnings("ignore", "Negative variance")  # A constant's partials have none.
    model = shaken(VariationalGP(torch.rand(2, 2) + torch.eye(2), case.make()))
    model.mean_module.constant.data.fill_(0.3)
    x = torch.rand(4, 2)
    mean, covariance = dense_moments(model, x)
    found = model(x)
    assert_close(found.mean, mean, rtol=1e-5, atol=1e-7)
    assert_close(found.covariance_matrix, covariance, rtol=1e-5, atol=1e-7)
    weights = torch.randn(2, 4, 3)
    free = [parameter for parameter in model.parameters() if parameter.requires_grad]

    def gradients(mean, variance):
        total = (weights * torch.stack([mean, variance.view(4, 3)])).sum()
        return torch.autograd.grad(total, free, materialize_grads=True)

    expected = gradients(mean, covariance.diagonal())
    assert_close(gradients(found.mean, found.variance), expected, rtol=1e-4, atol=1e-5)
    single = model.float()(x.float())
    assert single.mean.dtype == single.variance.dtype == torch.float32
    assert single.variance.isfinite().all()


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("rank", [0, 1])
def test_a_step_never_forms_the_joint_covariance(objective, rank, monkeypatch):
    x, targets = runs(300)
    model = VariationalGP(x[:5])
    loss = objective(MultitaskGaussianLikelihood(3, rank=rank), model, 300)
    matrix = BoundKernel.matrix

    def narrow(self, x1, x2, *dims):
        assert len(x2) == 5
        return matrix(self, x1, x2, *dims)

    def small(tensor):
        assert tensor.numel() <= 900 * 5
        return tensor

    monkeypatch.setattr(BoundKernel, "matrix", narrow)
    for name in "to_dense", "_matmul":
        monkeypatch.setattr(JointCovarianceOperator, name, None)
    with torch.autograd.graph.saved_tensors_hooks(small, small):
        loss(model(x), targets).backward()
    assert all(parameter.grad.isfinite().all() for parameter in loss.parameters())


@pytest.mark.parametrize("dtype, tolerance", [(torch.float64, 1e-8), (torch.float32, 2e-3)])
def test_draws_have_the_joint_covariance_at_any_size(dtype, tolerance):
    model = shaken(VariationalGP(torch.rand(6, 2))).eval()
    x = torch.rand(12, 2)
    x[1] = x[0]
    with torch.no_grad(), settings.max_cholesky_size(10), settings.max_root_decomposition_size(3):
        mean, covariance = dense_moments(model, x)
        found = model.to(dtype)(x.to(dtype))
        draws = found.rsample(base_samples=torch.eye(36, dtype=dtype).view(36, 12, 3))
        assert found.sample(torch.Size([4])).shape == (4, 12, 3)
        lower, upper = found.confidence_region()
    root = (draws - mean).flatten(1)
    assert_close(root.T @ root, covariance, rtol=0, atol=tolerance * covariance.max())
    width = (upper - lower).double().flatten()
    assert_close(width, 4 * covariance.diagonal().sqrt(), rtol=tolerance, atol=0)


def test_slices_noise_and_densities_see_the_joint_covariance():
    model = shaken(VariationalGP(torch.rand(6, 2))).eval()
    x, targets = runs(5)
    mean, covariance = dense_moments(model, x)
    found = model(x)
    assert_close(found[:, 0].covariance_matrix, covariance[::3, ::3])
    blocks = torch.stack([covariance[i : i + 3, i : i + 3] for i in range(0, 15, 3)])
    assert_close(found.to_data_independent_dist(0).covariance_matrix, blocks)
    noisy = torch.distributions.MultivariateNormal(mean.flatten(), covariance + torch.eye(15))
    density = likelihood_of(1.0, 1.0, 1.0)(found).log_prob(targets)
    assert_close(density, noisy.log_prob(targets.flatten()))
    both = model(torch.stack([x, x + 1]))
    assert_close(both.mean[0], mean)
    assert_close(both.covariance_matrix[0], covariance)
    assert_close(both.variance[1], model(x + 1).variance)


@pytest.mark.parametrize(
    "objective, policy",
    [(VariationalELBO, "ignore"), *((kind, p) for kind in OBJECTIVES for p in ("fill", "mask"))],
)
def test_nan_targets_are_not_observed(objective, policy):
    x, targets = runs(12, gaps=True)
    model = shaken(VariationalGP(x[:4]))
    likelihood = likelihood_of(0.1, 0.2, 0.3)
    loss = objective(likelihood, model, num_data=40)
    with settings.observation_nan_policy(policy):
        found = loss(model(x), targets)

    seen = ~targets.isnan()
    mean, covariance = dense_moments(model, x)
    squares = (targets[seen] - mean[seen]).square()
    variance = covariance.diagonal().view(12, 3)[seen]
    noise = likelihood.task_noises.expand(12, 3)[seen]
    if objective is VariationalELBO:
        terms = (squares + variance) / noise + (2 * math.pi * noise).log()
    else:
        terms = squares / (variance + noise) + (2 * math.pi * (variance + noise)).log()
    strategy = model.variational_strategy
    divergence = torch.distributions.kl_divergence(
        strategy.variational_distribution, strategy.prior_distribution
    )
    expected = -terms.sum() / 24 - divergence / 40
    assert_close(found, expected)
    free = list(loss.parameters())
    assert_close(torch.autograd.grad(found, free), torch.autograd.grad(expected, free))


def test_targets_that_cannot_be_used_are_refused():
    x, targets = runs(3, gaps=True)
    model = VariationalGP(x)
    likelihood = MultitaskGaussianLikelihood(3)
    with pytest.raises(ValueError, match=r'observation_nan_policy\("fill"\)'):
        PredictiveLogLikelihood(likelihood, model, 3)(model(x), targets)
    for objective in OBJECTIVES:
        for wrong in torch.ones(3), torch.ones(3, 1):
            with pytest.raises(ValueError, match=r"must have the shape \(3, 3\)"):
                objective(likelihood, model, 3)(model(x), wrong)
    assert (targets - model(x).mean)[0].isnan().all()  # For anyone else, NaN spreads as ever.


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_a_likelihood_of_other_tasks_is_refused(objective):
    x, targets = runs(3)
    model = VariationalGP(x)
    for likelihood in MultitaskGaussianLikelihood(2), gpytorch.likelihoods.GaussianLikelihood():
        with pytest.raises(ValueError, match=r"MultitaskGaussianLikelihood\(3\)"):
            objective(likelihood, model, 3)(model(x), targets)


def test_small_variances_have_no_floor():
    x = 1e4 * torch.rand(6, 2, dtype=torch.float32)
    normal = VariationalGP(x[:4])(x)
    assert_close(normal.variance.flatten(), normal.covariance_matrix.diagonal(), rtol=1e-4, atol=0)


def test_a_mean_that_mixes_the_points_is_refused():
    x, _ = runs(5)
    model = VariationalGP(x, mean=nn.Sequential(nn.Linear(2, 1), nn.BatchNorm1d(1), nn.Flatten(0)))
    model.eval()(x)
    with pytest.raises(ValueError, match="mean is not point by point"):
        model.train()(x)


class Own(gpytorch.models.ApproximateGP):
    def __init__(self, mean, kernel, q=None):
        q = q or variational.CholeskyVariationalDistribution(3)
        super().__init__(DerivativeVariationalStrategy(self, torch.eye(3, 2), q, True))
        self.mean_module = mean
        self.covar_module = kernel


class WithForward(Own):
    def forward(self, x):
        mean = self.mean_module(x)
        normal = MultitaskMultivariateNormal if mean.ndim == x.ndim else MultivariateNormal
        return normal(mean, self.covar_module(x))


@pytest.mark.parametrize("kind", [Own, WithForward])
@pytest.mark.parametrize("wrapped", [False, True])
@pytest.mark.parametrize("linear", [False, True])
def test_a_model_of_ones_own(kind, wrapped, linear):
    if linear:
        mean = (means.LinearMeanGrad if wrapped else means.LinearMean)(2)
    else:
        mean = means.ConstantMeanGrad() if wrapped else means.ConstantMean()
    model = kind(mean, K.ScaleKernel(K.RBFKernelGrad() if wrapped else K.RBFKernel()))
    x = torch.rand(3, 2)
    slope = mean.weights.T.expand(3, 2) if linear else torch.zeros(3, 2)
    expected = torch.column_stack([(slope * x).sum(1) + (mean.bias if linear else 0), slope])
    covariance = K.ScaleKernel(K.RBFKernelGrad())(x).to_dense()
    for mode in torch.enable_grad(), torch.no_grad(), torch.inference_mode():
        with mode, settings.lazily_evaluate_kernels(False):
            for found in model(x + 0), model(x, prior=True):  # It starts as the prior.
                assert_close(found.mean, expected)
                assert_close(found.covariance_matrix, covariance)
                assert found.mean.requires_grad == torch.is_grad_enabled()
    if linear:
        (gradient,) = torch.autograd.grad(model(x).mean[:, 1:].sum(), mean.weights)
        assert_close(gradient, torch.full((2, 1), 3.0))


def test_the_partials_are_those_of_the_mean_value():
    network = nn.Sequential(nn.Linear(2, 4), nn.Tanh(), nn.Linear(4, 1), nn.Flatten(-2))
    model = shaken(WithForward(network, K.RBFKernel(active_dims=[1]) * K.MaternKernel()))
    x = torch.rand(5, 2, requires_grad=True)
    mean = model(x).mean
    assert_close(mean[:, 1:], torch.autograd.grad(mean[:, 0].sum(), x)[0])


def test_first_and_second_derivatives_match_differences():
    model = shaken(VariationalGP(torch.eye(3, 2)))
    x = torch.rand(2, 1, 2, requires_grad=True)

    def moments(x, *_):  # The checks perturb the parameters in place.
        found = model(x)
        return torch.stack([found.mean, found.variance])

    inputs = x, *model.parameters()
    assert torch.autograd.gradcheck(moments, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(moments, inputs, fast_mode=True)


@pytest.mark.parametrize("mean", [means.LinearMean(2), means.LinearMeanGrad(2), means.ZeroMean()])
def test_gradient_dims_choose_the_partials(mean):
    whole = shaken(Own(mean.double(), K.RBFKernel()))
    q = whole.variational_strategy._variational_distribution
    some = Own(mean, K.GradientKernel(K.RBFKernel(), gradient_dims=[1]), q)
    x = torch.rand(4, 2)
    assert_close(some(x).mean, whole(x).mean[:, [0, 2]])
    assert_close(some(x).variance, whole(x).variance[:, [0, 2]])


def test_a_batch_of_models():
    batch = torch.Size([3])
    q = variational.CholeskyVariationalDistribution(3, batch)
    model = shaken(Own(means.LinearMean(2, batch), K.RBFKernel(batch_shape=batch), q))
    member = Own(means.LinearMean(2), K.RBFKernel())
    for ours, theirs in zip(member.parameters(), model.parameters()):
        ours.data = theirs.data if ours.shape == theirs.shape else theirs.data[1]
    x, targets = runs(3, gaps=True)
    found, expected = (
        VariationalELBO(MultitaskGaussianLikelihood(3), each, 9)(each(x), targets)
        for each in (model, member)
    )
    assert_close(found[1], expected)


def test_what_it_cannot_do_is_refused():
    class Warped(Own):
        def forward(self, x):
            return MultivariateNormal(self.mean_module(x), self.covar_module(2 * x))

    class Doubled(Own):
        def forward(self, x):
            return MultivariateNormal(self.mean_module(x), self.covar_module(x).add_jitter())

    x = torch.rand(4, 2)
    zero = means.ZeroMean()
    bare = Own(zero, K.RBFKernel())
    del bare.mean_module
    for model, points, message in [
        (Warped(zero, K.RBFKernel()), x, "MappedKernel"),
        (Doubled(zero, K.RBFKernel()), x, r"covariance is kernel\(x\)"),
        (bare, x, "needs a forward, or a mean_module"),
        (Own(nn.Identity(), K.RBFKernel()), x, "prior mean must have the shape"),
        (Own(zero, K.MaternKernel(0.5)), x, "Matérn kernel with nu=0.5 is too rough"),
        (Own(zero, gpytorch.kernels.RBFKernel()), x, "RBFKernel has no derivative rule"),
        (Own(zero, gpytorch.kernels.RBFKernelGrad()), x, "RBFKernelGrad has no derivative rule"),
        (Own(zero, K.RBFKernel()), x[:, :1], r"must have the shape \(b, 2\)"),
        (Own(zero, K.RBFKernel()), x.float(), r"model.to\(x\)"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            model(points)
    with pytest.raises(ValueError, match="values at the 3 inducing points"):
        Own(zero, K.RBFKernel(), variational.CholeskyVariationalDistribution(9))
    with pytest.raises(TypeError, match="not DeltaVariationalDistribution"):
        Own(zero, K.RBFKernel(), variational.DeltaVariationalDistribution(3))
