"""Linear kernels, with their scales, sums and products, keep their matrices in factors."""

import gpytorch
import pytest
import torch
from gpytorch import kernels as stock
from gpytorch.constraints import Interval
from gpytorch.models.exact_prediction_strategies import LinearPredictionStrategy
from linear_operator.operators import LowRankRootAddedDiagLinearOperator, LowRankRootLinearOperator
from torch.testing import assert_close

from tests.kernels.test_drop_in import Exact, twins
from torchgpd import kernels as K
from torchgpd.kernels import tree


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
    ours, theirs = twins(make)
    x = torch.rand(30, 3)
    y = torch.randn(30)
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
    x = torch.rand(n, 3)
    y = torch.randn(n)
    new = torch.rand(m, 3, requires_grad=True)
    kernel = twins(LOW_RANK[name])[0]
    model = Exact(x, y, kernel).eval()
    found = model(new)
    cross = dense(kernel, new, x)
    gain = cross @ (dense(kernel, x, x) + model.likelihood.noise * torch.eye(n)).inverse()
    assert_close(found.mean, gain @ y)
    assert_close(found.covariance_matrix, dense(kernel, new, new) - gain @ cross.T)
    assert isinstance(model.prediction_strategy, LinearPredictionStrategy) == (name in LINEAR)
    (slopes,) = torch.autograd.grad((gain @ y).sum(), new)
    assert_close(torch.autograd.grad(found.mean.sum(), new)[0], slopes)
    if name == "scaled":
        assert_close(torch.func.grad(lambda z: model(z).mean.sum())(new), slopes)


def test_a_linear_model_still_leaves_out_missing_targets():
    x = torch.rand(9, 3)
    y = torch.randn(9)
    y[0] = torch.nan
    with gpytorch.settings.observation_nan_policy("mask"):
        found, expected = (Exact(x[i:], y[i:], K.LinearKernel()).eval()(x + 1) for i in (0, 1))
    assert_close(found.mean, expected.mean)


def test_equal_points_keep_their_own_gradients():
    x1 = torch.rand(6, 2, requires_grad=True)
    x2 = x1.detach()
    kernel = K.ScaleKernel(K.LinearKernel())
    matrices = kernel(x1, x2).to_dense(), dense(kernel, x1, x2)
    assert_close(*(torch.autograd.grad(matrix.sum(), x1) for matrix in matrices))


def test_a_negative_scale_needs_no_root():
    kernel = K.ScaleKernel(K.LinearKernel(), outputscale_constraint=Interval(-2, 2))
    kernel.outputscale = -1.0
    x = torch.rand(6, 2)
    assert_close(kernel(x).to_dense(), -kernel.base_kernel(x).to_dense())


def test_a_batch_of_scales_stays_low_rank():
    kernel = K.ScaleKernel(K.LinearKernel(), batch_shape=torch.Size([2]))
    kernel.outputscale = [1.0, 3.0]
    x = torch.rand(6, 2)
    assert isinstance(kernel(x).evaluate_kernel(), LowRankRootLinearOperator)
    assert_close(kernel(x).to_dense(), dense(kernel, x, x))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_linear_kernel_for_each_input_stays_low_rank():
    x = torch.rand(9, 3)
    ours, theirs = twins(LINEAR["scaled"])
    found = ours(x, last_dim_is_batch=True).evaluate_kernel()
    assert isinstance(found, LowRankRootLinearOperator)
    assert_close(found.to_dense(), theirs(x, last_dim_is_batch=True).to_dense())
