"""GPyTorch and BoTorch know these kernels by class, and find their structure."""

import abc
import pickle

import gpytorch
import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.sampling.pathwise import draw_matheron_paths, gen_kernel_features
from gpytorch import kernels as stock
from gpytorch.constraints import Interval
from gpytorch.models.exact_prediction_strategies import LinearPredictionStrategy
from gpytorch.priors import GammaPrior
from linear_operator.operators import LowRankRootAddedDiagLinearOperator, LowRankRootLinearOperator
from torch.testing import assert_close

from tests import reference
from tests.kernels.test_drop_in import Exact, twins
from tests.zoo import setting
from torchgpd import kernels as K
from torchgpd.kernels import tree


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
    model, new = SingleTaskGP(x, y[:, None], covar_module=make()).eval(), 2 * torch.rand(5, 2)
    paths, posterior = draw_matheron_paths(model, torch.Size([2048]))(new), model.posterior(new)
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


def test_pickles():
    kernel = K.ScaleKernel(K.LinearKernel(variance_prior=GammaPrior(2.0, 1.0)))
    stored = pickle.dumps(kernel, protocol=2).replace(b"kernels.composites", b"kernels.base")
    x = torch.rand(4, 2)
    assert_close(pickle.loads(stored)(x).to_dense(), kernel(x).to_dense())


def dense(kernel, x1, x2):
    return tree.bind(kernel, x1).matrix(x1, x2)


LINEAR = {
    "bare": lambda m: m.LinearKernel(ard_num_dims=3),
    "scaled": lambda m: m.ScaleKernel(m.LinearKernel()),
    "twice scaled": lambda m: m.ScaleKernel(m.ScaleKernel(m.LinearKernel(active_dims=[2, 0]))),
    "stock scale": lambda m: stock.ScaleKernel(m.LinearKernel()),
}
LOW_RANK = LINEAR | {
    "sum": lambda m: m.LinearKernel(active_dims=[0]) + m.ScaleKernel(m.LinearKernel()),
    "constant": lambda m: m.ScaleKernel(m.LinearKernel() + m.ConstantKernel()),
    "product": lambda m: m.LinearKernel() * m.LinearKernel(active_dims=[1, 2]),
    "times constant": lambda m: m.ConstantKernel() * m.LinearKernel(),
}


@pytest.mark.parametrize("make", LOW_RANK.values(), ids=LOW_RANK)
def test_low_rank_is_kept(make):
    (ours, theirs), x, y = twins(make), torch.rand(30, 3), torch.randn(30)
    for other in (None, x, x.clone()):
        assert isinstance(ours(x, other).evaluate_kernel(), LowRankRootLinearOperator)
    assert_close(ours(x, x[:20] + 1).to_dense(), theirs(x, x[:20] + 1).to_dense())
    model = Exact(x, y, ours)
    noisy = model.likelihood(model(x))
    covariance = noisy.lazy_covariance_matrix.evaluate_kernel()
    assert isinstance(covariance, LowRankRootAddedDiagLinearOperator)

    def curvature(loss):
        free = [*ours.parameters()]
        first = torch.autograd.grad(loss, free, create_graph=True)
        return loss, first, torch.autograd.grad(sum(g.sum() for g in first), free)

    matrix = dense(ours, x, x) + model.likelihood.noise * torch.eye(30)
    expected = torch.distributions.MultivariateNormal(noisy.mean, matrix).log_prob(y)
    assert_close(curvature(noisy.log_prob(y)), curvature(expected))


@pytest.mark.parametrize("name", LOW_RANK)
@pytest.mark.parametrize("n, m", [(30, 1), (30, 8), (2, 8)])
def test_low_rank_predictions(name, n, m):
    x, y, new = torch.rand(n, 3), torch.randn(n), torch.rand(m, 3, requires_grad=True)
    kernel = twins(LOW_RANK[name])[0]
    model = Exact(x, y, kernel).eval()
    found, cross = model(new), dense(kernel, new, x)
    gain = cross @ (dense(kernel, x, x) + model.likelihood.noise * torch.eye(n)).inverse()
    assert_close(found.mean, gain @ y)
    assert_close(found.covariance_matrix, dense(kernel, new, new) - gain @ cross.T)
    assert isinstance(model.prediction_strategy, LinearPredictionStrategy) == (name in LINEAR)
    (slopes,) = torch.autograd.grad((gain @ y).sum(), new)
    assert_close(torch.autograd.grad(found.mean.sum(), new)[0], slopes)
    if name == "scaled":
        assert_close(torch.func.grad(lambda z: model(z).mean.sum())(new), slopes)


def test_a_linear_model_still_leaves_out_missing_targets():
    x, y = torch.rand(9, 3), torch.randn(9)
    y[0] = torch.nan
    with gpytorch.settings.observation_nan_policy("mask"):
        found, expected = (Exact(x[i:], y[i:], K.LinearKernel()).eval()(x + 1) for i in (0, 1))
    assert_close(found.mean, expected.mean)


def test_equal_points_keep_their_own_gradients():
    x1 = torch.rand(6, 2, requires_grad=True)
    x2, kernel = x1.detach(), K.ScaleKernel(K.LinearKernel())
    matrices = kernel(x1, x2).to_dense(), dense(kernel, x1, x2)
    assert_close(*(torch.autograd.grad(matrix.sum(), x1) for matrix in matrices))


def test_a_negative_scale_needs_no_root():
    kernel = K.ScaleKernel(K.LinearKernel(), outputscale_constraint=Interval(-2, 2))
    x, kernel.outputscale = torch.rand(6, 2), -1.0
    assert_close(kernel(x).to_dense(), -kernel.base_kernel(x).to_dense())


def test_a_batch_of_scales_stays_low_rank():
    kernel = K.ScaleKernel(K.LinearKernel(), batch_shape=torch.Size([2]))
    x, kernel = torch.rand(6, 2), setting(kernel, outputscale=[1.0, 3.0])
    assert isinstance(kernel(x).evaluate_kernel(), LowRankRootLinearOperator)
    assert_close(kernel(x).to_dense(), dense(kernel, x, x))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_linear_kernel_for_each_input_stays_low_rank():
    x, (ours, theirs) = torch.rand(9, 3), twins(LINEAR["scaled"])
    found = ours(x, last_dim_is_batch=True).evaluate_kernel()
    assert isinstance(found, LowRankRootLinearOperator)
    assert_close(found.to_dense(), theirs(x, last_dim_is_batch=True).to_dense())


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:.*[sS]parse")
@pytest.mark.parametrize("toeplitz", [True, False])
@pytest.mark.parametrize("structure", [stock.AdditiveStructureKernel, stock.ProductStructureKernel])
@pytest.mark.parametrize(
    "base",
    [
        lambda m: m.RBFKernel(ard_num_dims=2),
        lambda m: m.MaternKernel(1.5, ard_num_dims=2),
        lambda m: m.RQKernel(ard_num_dims=2),
        lambda m: m.RBFKernel() + m.MaternKernel(),
    ],
)
def test_kiss_gp_for_each_input(base, structure, toeplitz):
    def make(m):
        grid = stock.GridInterpolationKernel(m.ScaleKernel(base(m)), 20, grid_bounds=[(-1, 2)])
        return structure(grid, num_dims=2).double()

    def results(kernel):
        torch.manual_seed(0)
        model = Exact(x, y, kernel)
        loss = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(model(x), y)
        gradients = torch.autograd.grad(loss, [*kernel.parameters()])
        if structure is stock.ProductStructureKernel:
            return loss, gradients
        found = model.eval()(x[:3] + 0.1)
        return loss, gradients, found.mean, found.variance

    x, y, _ = reference.runs()
    with gpytorch.settings.use_toeplitz(toeplitz):
        assert_close(*map(results, twins(make)), rtol=1e-5, atol=1e-6)
