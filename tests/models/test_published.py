"""Published results and real data."""

import numpy as np
import pytest
import scipy.optimize
import torch
from gpytorch.constraints import Interval
from gpytorch.priors import GammaPrior
from pytest import approx

from tests import reference
from tests.zoo import setting
from torchgpd import Kriging
from torchgpd import kernels as K
from torchgpd.likelihoods import ProfileLikelihood

pytestmark = pytest.mark.filterwarnings("error::torchgpd.models.KrigingWarning")
PLAIN = {"method": "ml", "prior": None, "noise": "none"}


def columns(table, *names):
    return np.column_stack([table[name] for name in names]).astype(float)


def test_dace_manual(data):
    table = data("dace_data1.csv")
    x, y = columns(table, "x1", "x2"), table["y"]
    theta = np.array([3.5355, 2.1022]) / x.var(0, ddof=1)
    kernel = setting(K.PowerExponentialKernel(2), theta=theta)
    model = Kriging(x, y, kernel=kernel, **PLAIN)
    assert (model.beta.item() - y.mean()) / y.std(ddof=1) == approx(0.0918, abs=1e-4)
    assert model.sigma2.item() == approx(3.3995, abs=2e-4)
    points = torch.tensor(np.array([[50, 50], x[0]]), requires_grad=True)
    found = model.predict(points, gradient=True)
    assert found.mean.tolist() == approx([38.0610, 34.1], abs=2e-4)
    assert found.gradient.flatten().tolist() == approx([-0.0141, -0.0431, 0.2526, 0.1774], abs=1e-4)
    assert found.variance[0].item() == approx(0.7526, abs=2e-4)
    slope = torch.autograd.grad(found.variance[0], points)[0][0]
    assert slope.tolist() == approx([0.0004, 0.0187], abs=1e-4)

    fitted = Kriging(x, y, kernel=K.PowerExponentialKernel(2), **PLAIN).fit()
    scaled = torch.tensor(x) * fitted.kernel.theta.detach().sqrt()
    matrix = torch.exp(-(scaled[:, None] - scaled).square().sum(-1))
    best = reference.solve(matrix, torch.ones(75, 1), torch.tensor(y), restricted=False)[0]
    assert fitted.log_likelihood().item() == approx(best.item(), abs=1e-4)
    # The local maximum near the manual's theta gains 1.8, and one near (1.28, 5.07) gains 4.7.
    assert best > model.log_likelihood() + 4.7


@pytest.mark.parametrize(
    "trend, beta, variance, first, value",
    [
        ("constant", [306.5783], 145556.6, 0.8254355, -81.05764),
        (
            lambda x: torch.column_stack([torch.ones(len(x)), x, x.prod(1)]),
            [579.5111, -402.8916, -362.0008, 431.2314],
            87350.78,
            0.7917705,
            -77.54253,
        ),
    ],
)
def test_dicekriging_branin(data, trend, beta, variance, first, value):
    table = data("branin_4x4.csv")
    a, b = (
        K.MaternKernel(active_dims=[j], lengthscale_constraint=Interval(1e-3, 2)) for j in (0, 1)
    )
    model = Kriging(
        columns(table, "x1", "x2"), table["y"], kernel=a * b, trend=trend, **PLAIN
    ).fit()
    assert list(model.hyperparameters.values()) == approx([first, 2], rel=1e-4)
    assert model.beta.tolist() == approx(beta, rel=1e-4)
    assert model.sigma2.item() == approx(variance, rel=3e-4)
    assert model.log_likelihood().item() == approx(value, abs=1e-4)
    assert model.laplace().on_bound.tolist() == [False, True]


def profile(table):
    """The measurements, and an exact slope of zero on the axis."""
    x, y = np.append(table["r_over_a"], 0), np.append(table["density"], np.nan)
    dy = np.where(np.isnan(y), 0, np.nan)
    return {"X": x, "y": y, "dy": dy, "y_var": np.append(table["density_err"] ** 2, 0), "dy_var": 0}


def test_cmod_core(data):
    table = data("cmod_density.csv")
    core = profile(table[table["region"] == "core"])
    rate = (1 + np.sqrt(1 + 4 * 0.7**2)) / (2 * 0.7**2)
    prior = GammaPrior(1 + rate, rate)

    # The published mode is that of the density in sigma and the lengthscale, not their logarithms.
    def loss(point):
        kernel = setting(K.RBFKernel(), lengthscale=point[1])
        lik = ProfileLikelihood(kernel, **core, trend="zero", variance=point[0] ** 2)
        return -(lik() + prior.log_prob(torch.tensor(point[1]))).item()

    found = scipy.optimize.minimize(loss, [1, 1], method="Nelder-Mead", options={"xatol": 1e-6})
    assert found.x == approx([1.8849006, 0.9776016], rel=5e-5)


def test_gibbs_resolves_the_cmod_edge(data):
    runs = profile(data("cmod_density.csv"))
    kernels = K.RBFKernel(), K.GibbsKernel()
    rbf, gibbs = (Kriging(**runs, kernel=kernel).fit() for kernel in kernels)
    scores = [m.leave_one_out().log_density(runs["y"]).nansum() for m in (rbf, gibbs)]
    assert scores[1] > scores[0] + 3
    grid = torch.linspace(0, 1.05, 211)
    slope = gibbs.predict(grid, gradient=True).gradient[:, 0]
    assert 1.0 <= grid[slope.argmin()] <= 1.02 and slope.min() < -30
    assert slope[0].abs() < 1e-6 and slope[grid < 0.85].abs().max() < 4


@pytest.mark.slow
def test_airfoil(data):
    table = data("airfoil_adjoint.csv")
    table = columns(table, *table.dtype.names)[np.random.default_rng(0).permutation(len(table))]
    x, y, dy = table[:, 1:17], table[:, 17], table[:, 18:]
    found = Kriging(x[:100], y[:100], dy[:100]).fit().predict(x[1000:])
    lower, upper = (end.numpy() for end in found.interval(0.95))
    assert np.sqrt(np.mean((found.mean.numpy() - y[1000:]) ** 2)) / y[1000:].std() <= 0.19
    assert 0.90 <= np.mean((lower <= y[1000:]) & (y[1000:] <= upper)) <= 0.99


@pytest.mark.parametrize(
    "name, inputs, target, error",
    [("meuse.csv", ("x", "y"), "zinc", 0.7), ("mcycle.csv", ("times",), "accel", 0.52)],
)
def test_hard_data_fit_with_the_defaults(data, name, inputs, target, error):
    table = data(name)
    y = torch.tensor(table[target], dtype=torch.float64)
    model = Kriging(columns(table, *inputs), y).fit()
    left_out = model.leave_one_out()
    lower, upper = left_out.interval()
    assert model.report.converged
    assert (left_out.mean - y).square().mean().sqrt() / y.std() < error
    assert 0.9 < ((lower < y) & (y < upper)).double().mean() < 0.99
