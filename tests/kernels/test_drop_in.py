"""Changing one import gives GPyTorch's numbers, in GPyTorch's own tests and models."""

import unittest

import gpytorch
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.constraints import Interval
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.priors import GammaPrior
from gpytorch.test.base_kernel_test_case import BaseKernelTestCase
from sklearn.gaussian_process import kernels as sk
from torch.testing import assert_close

from tests import reference
from tests.zoo import LENGTHS, setting
from torchgpd import kernels as K

pytestmark = pytest.mark.usefixtures("early_tiling")
TIGHT = {"rtol": 1e-10, "atol": 1e-10}
SHARED = {
    "rbf": lambda m, **k: m.RBFKernel(ard_num_dims=3, **k),
    "isotropic": lambda m, **k: m.RBFKernel(lengthscale_prior=GammaPrior(2.0, 1.0), **k),
    "matern0.5": lambda m, **k: m.MaternKernel(0.5, ard_num_dims=3, **k),
    "matern1.5": lambda m, **k: m.MaternKernel(1.5, lengthscale_constraint=Interval(0.1, 3), **k),
    "matern2.5": lambda m, **k: m.MaternKernel(ard_num_dims=2, active_dims=(2, 0), **k),
    "rq": lambda m, **k: m.RQKernel(ard_num_dims=3, **k),
    "periodic": lambda m, **k: m.PeriodicKernel(ard_num_dims=3, **k),
    "constant": lambda m, **k: m.ConstantKernel(**k),
    "linear": lambda m, **k: m.LinearKernel(ard_num_dims=3, **k),
    "polynomial": lambda m, **k: m.PolynomialKernel(3, **k),
    "scale": lambda m, **k: m.ScaleKernel(m.RBFKernel(active_dims=[1], **k), **k),
    "nested": lambda m, **k: m.RBFKernel(**k) * m.LinearKernel(**k) + m.MaternKernel(**k),
    "rbf_grad": lambda m, **k: m.RBFKernelGrad(ard_num_dims=3, **k),
    "polynomial_grad": lambda m, **k: m.PolynomialKernelGrad(3, **k),
    "matern_grad": lambda m, **k: m.ScaleKernel(m.Matern52KernelGrad(ard_num_dims=3, **k), **k),
}


def twins(make, **options):
    """torchgpd's kernel and GPyTorch's, from ``make(module)``, at the same random values."""
    theirs = make(gpytorch.kernels, **options)
    ours = make(K, **options)
    for parameter in theirs.parameters():
        parameter.data.normal_(0, 0.5)
    ours.load_state_dict(theirs.state_dict())
    return ours, theirs


@pytest.mark.parametrize("make", SHARED.values(), ids=SHARED)
@pytest.mark.parametrize("batch, n", [((), 4), ((2,), 4), ((), 120)])
def test_values_and_gradients_equal_gpytorchs(make, batch, n):
    pair = twins(make, batch_shape=torch.Size(batch))
    x1 = torch.rand(*batch, n, 3, requires_grad=True)
    x2 = torch.rand(*batch, n + 1, 3)
    matrices = [kernel(x1, x2).to_dense() for kernel in pair]
    assert_close(*matrices, **TIGHT)
    assert_close(*(kernel(x1, diag=True) for kernel in pair), rtol=1e-7, atol=1e-7)
    gradients = [
        torch.autograd.grad(m.sin().sum(), [x1, *k.parameters()], materialize_grads=True)
        for m, k in zip(matrices, pair)
    ]
    assert_close(*gradients, rtol=1e-8, atol=1e-8)


@pytest.mark.filterwarnings("ignore:.*last_dim_is_batch")
@pytest.mark.parametrize("name", ["rbf", "matern1.5", "linear"])
def test_last_dim_is_batch(name):
    x1 = torch.rand(4, 3)
    x2 = torch.rand(5, 3)
    found = (k(x1, x2, last_dim_is_batch=True).to_dense() for k in twins(SHARED[name]))
    assert_close(*found, **TIGHT)


@pytest.mark.parametrize(
    "make, theirs",
    [
        (lambda: setting(K.RBFKernel(ard_num_dims=2), lengthscale=LENGTHS), sk.RBF(LENGTHS)),
        (lambda: setting(K.MaternKernel(3.5), lengthscale=0.7), sk.Matern(0.7, nu=3.5)),
        (lambda: setting(K.ExponentialKernel(), lengthscale=0.7), sk.Matern(0.7, nu=0.5)),
        (lambda: setting(K.RQKernel(), lengthscale=0.7, alpha=2.0), sk.RationalQuadratic(0.7, 2)),
        (lambda: setting(K.PolynomialKernel(3), offset=0.25), sk.DotProduct(0.5) ** 3),
        (lambda: setting(K.ConstantKernel(), constant=1.5), sk.ConstantKernel(1.5)),
    ],
)
def test_values_equal_scikit_learns(make, theirs):
    x1 = torch.rand(6, 2)
    x2 = torch.rand(5, 2)
    assert_close(make()(x1, x2).to_dense(), torch.tensor(theirs(x1.numpy(), x2.numpy())), **TIGHT)


def _shipped(make):
    """The test case that GPyTorch ships for any kernel."""

    class Shipped(BaseKernelTestCase, unittest.TestCase):
        def create_kernel_no_ard(self, **kwargs):
            return make(**kwargs)

        def create_kernel_ard(self, num_dims, **kwargs):
            return make(ard_num_dims=num_dims, **kwargs)

    return Shipped


def _dropping_ard(kind):
    return lambda ard_num_dims=None, **kwargs: kind(**kwargs)


for _name, _make in {
    "RBF": K.RBFKernel,
    "Matern": lambda **k: K.MaternKernel(3.5, **k),
    "Exponential": K.ExponentialKernel,
    "RQ": K.RQKernel,
    "Gamma": K.GammaExponentialKernel,
    "Power": lambda **k: K.PowerExponentialKernel(power=1.5, **k),
    "Constant": _dropping_ard(K.ConstantKernel),
    "Linear": K.LinearKernel,
    "Polynomial": lambda **k: K.PolynomialKernel(2, **k),
    "Gibbs": _dropping_ard(K.GibbsKernel),
    "Scale": lambda **k: K.ScaleKernel(K.RBFKernel(**k), batch_shape=k.get("batch_shape")),
    "Sum": lambda **k: K.RBFKernel(**k) + K.RQKernel(**k),
    "Product": lambda **k: K.RBFKernel(**k) * K.RQKernel(**k),
    "RBFGrad": K.RBFKernelGrad,
    "PolynomialGrad": lambda **k: K.PolynomialKernelGrad(2, **k),
    "MaternGrad": K.Matern52KernelGrad,
    "Gradient": lambda active_dims=None, **k: K.GradientKernel(
        K.RQKernel(**k), active_dims=active_dims
    ),
}.items():
    globals()[f"TestShipped{_name}"] = _shipped(_make)


class Exact(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel, features=None):
        if y.ndim > 1:  # Each row is a value and its two partials.
            super().__init__(x, y, gpytorch.likelihoods.MultitaskGaussianLikelihood(3))
            self.mean_module = gpytorch.means.ConstantMeanGrad()
            self.kind = MultitaskMultivariateNormal
        else:
            super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
            self.mean_module = gpytorch.means.ConstantMean()
            self.kind = MultivariateNormal
        self.covar_module = kernel
        self.features = features or torch.nn.Identity()

    def forward(self, x):
        x = self.features(x)
        return self.kind(self.mean_module(x), self.covar_module(x))


class Variational(gpytorch.models.ApproximateGP):
    def __init__(self, x, kernel):
        distribution = gpytorch.variational.CholeskyVariationalDistribution(5)
        super().__init__(gpytorch.variational.VariationalStrategy(self, x[:5], distribution))
        self.covar_module = kernel
        self.likelihood = gpytorch.likelihoods.GaussianLikelihood()

    def forward(self, x):
        return MultivariateNormal(torch.zeros(len(x)), self.covar_module(x))


@pytest.mark.parametrize("kind", ["exact", "gradients", "deep", "variational"])
def test_models_train_and_predict_as_with_gpytorchs_kernels(kind):
    x, y, dy = reference.runs()
    y = torch.column_stack([y, dy]) if kind == "gradients" else y

    def trained(module):
        torch.manual_seed(0)
        base = module.Matern52KernelGrad if kind == "gradients" else module.MaternKernel
        kernel = module.ScaleKernel(base(ard_num_dims=2))
        if kind == "variational":
            model = Variational(x, kernel)
            mll = gpytorch.mlls.VariationalELBO(model.likelihood, model, len(y))
        else:
            model = Exact(x, y, kernel, torch.nn.Linear(2, 2) if kind == "deep" else None)
            mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
        optimiser = torch.optim.SGD(model.parameters(), 0.05)
        for _ in range(4):
            optimiser.zero_grad()
            (-mll(model(x), y)).backward()
            optimiser.step()
        found = model.eval()(x[:3] + 0.1)
        return found.mean, found.variance

    assert_close(trained(K), trained(gpytorch.kernels), rtol=1e-6, atol=1e-7)


def test_single_task_gp():
    x, y, _ = reference.runs()

    def fitted(module):
        kernel = module.MaternKernel(ard_num_dims=2, lengthscale_prior=GammaPrior(3.0, 6.0))
        model = SingleTaskGP(x, y[:, None], covar_module=kernel)
        fit_gpytorch_mll(gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model))
        posterior = model.posterior(torch.full((2, 1, 2), 0.3))
        return posterior.mean, posterior.variance

    assert_close(fitted(K), fitted(gpytorch.kernels), rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("orders", [(0.5,) * 3, (1.5,) * 3, (2.5,) * 3, (1.5, 2.5, 2.5)])
@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize("square", [True, False])
def test_a_product_of_materns_on_single_inputs(orders, batch, square, device, early_tiling):
    x1 = torch.rand(310, 3, device=device)
    x2 = torch.rand(90, 3, device=device)
    x2 = x1 if square else x2
    lengths = torch.rand(3, *batch, 1, 1, device=device) + 0.2
    lengths[0] = 1e-3 if batch else 5.0
    weights = torch.randn(*batch, len(x1), len(x2), device=device)
    found = []
    for module in (K, gpytorch.kernels):
        factors = [
            module.MaternKernel(nu, active_dims=[j], batch_shape=torch.Size(batch)).to(device)
            for j, nu in zip((2, 0, 1), orders)
        ]
        for factor, length in zip(factors, lengths):
            factor.lengthscale = length
        kernel = module.ProductKernel(*factors)
        matrix = kernel(x1, x2).to_dense()
        found.append([matrix, *torch.autograd.grad(matrix, [*kernel.parameters()], weights)])
    assert_close(*found, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("batch", [(300,), (20, 1, 15)])
def test_many_lengthscales_on_the_same_points(batch, device):
    x1 = torch.rand(40, 3, device=device)
    x2 = torch.rand(30, 3, device=device)
    ours, theirs = (
        module.RQKernel(ard_num_dims=3, batch_shape=torch.Size(batch)).to(device)
        for module in (K, gpytorch.kernels)
    )
    ours.lengthscale = torch.rand(*batch, 1, 3) + 0.1
    ours.alpha = torch.rand(*batch, 1) + 0.5
    theirs.load_state_dict(ours.state_dict())
    for other in (x1, x2):
        assert_close(ours(x1, other).to_dense(), theirs(x1, other).to_dense())


@pytest.mark.parametrize("nu", [0.5, 2.5, 12.5])
@pytest.mark.parametrize("gap", [0.1, 1.0, 3.0, 1e6])
def test_a_long_product_of_materns_stays_in_float32s_range(nu, gap):
    x = torch.tensor([[0.0], [gap]]).expand(2, 120)
    factors = [setting(K.MaternKernel(nu, active_dims=[j]), lengthscale=1.0) for j in range(120)]
    kernel = K.ProductKernel(*factors)
    one = sk.Matern(1.0, nu=nu)(x[:, :1].numpy())
    found = kernel.float()(x.float()).to_dense()
    assert_close(found.double(), torch.tensor(one**120), rtol=1e-3, atol=1e-30)
    assert all(g.isfinite().all() for g in torch.autograd.grad(found.sum(), [*kernel.parameters()]))


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:.*[sS]parse")
@pytest.mark.parametrize("toeplitz", [True, False])
@pytest.mark.parametrize(
    "structure", [gpytorch.kernels.AdditiveStructureKernel, gpytorch.kernels.ProductStructureKernel]
)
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
        grid = gpytorch.kernels.GridInterpolationKernel(
            m.ScaleKernel(base(m)), 20, grid_bounds=[(-1, 2)]
        )
        return structure(grid, num_dims=2).double()

    def results(kernel):
        torch.manual_seed(0)
        model = Exact(x, y, kernel)
        loss = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(model(x), y)
        gradients = torch.autograd.grad(loss, [*kernel.parameters()])
        if structure is gpytorch.kernels.ProductStructureKernel:
            return loss, gradients
        found = model.eval()(x[:3] + 0.1)
        return loss, gradients, found.mean, found.variance

    x, y, _ = reference.runs()
    with gpytorch.settings.use_toeplitz(toeplitz):
        assert_close(*map(results, twins(make)), rtol=1e-5, atol=1e-6)
