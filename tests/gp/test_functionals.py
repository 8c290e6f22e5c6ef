"""A new functional needs only its own class: covariances, fits and posteriors then follow."""

from dataclasses import dataclass, replace

import pytest
import torch
from torch.func import jacfwd, vmap
from torch.testing import assert_close

from tests.zoo import setting
from torchgpd import Kriging
from torchgpd import kernels as K
from torchgpd.gp import (
    Block,
    Functional,
    Observations,
    Partials,
    SecondPartials,
    Slopes,
    Values,
    ValuesAndPartials,
)
from torchgpd.kernels import tree
from torchgpd.likelihoods import ProfileLikelihood

LENGTHS = 0.5, 0.8


@dataclass(frozen=True)
class Laplacians(SecondPartials):
    """A functional that the package does not know, and that states no directions."""

    width = 1
    along = None

    def combine(self, derivatives):
        by_point = derivatives.unflatten(-2, (-1, 3))
        return by_point[..., 0, :] + by_point[..., 2, :]

    def scales(self, ranges):
        return ranges.square().mean(0, keepdim=True)

    def variances(self, kernel):
        return Functional.variances(self, kernel)


def rbf():
    return setting(K.RBFKernel(ard_num_dims=2), lengthscale=LENGTHS)


def wave(x):
    return (3 * x[0]).sin() * (2 * x[1]).cos()


def everything(function, x, direction):
    """The value, the partials, the Hessian's upper triangle and a slope, by autograd."""
    gradient, hessian = jacfwd(function)(x), jacfwd(jacfwd(function))(x)
    rows = [function(x), gradient[..., 0], gradient[..., 1]]
    rows += [hessian[..., 0, 0], hessian[..., 0, 1], hessian[..., 1, 1], gradient @ direction]
    return torch.stack(rows, -1)


def oracle(x, directions):
    """``(n, 7, n, 7)``: the covariance of all those."""

    def pair(a, u, b, v):
        def kernel(a, b):
            return (-((a - b) / torch.tensor(LENGTHS)).square().sum() / 2).exp()

        return everything(lambda b: everything(lambda a: kernel(a, b), a, u), b, v)

    over_columns = vmap(pair, (None, None, 0, 0), out_dims=1)
    return vmap(over_columns, (0, 0, None, None))(x, directions, x, directions)


def test_every_pair_of_functionals_has_the_kernels_covariance():
    x, directions = torch.rand(3, 2), torch.randn(3, 2)
    kernel, expected = tree.bind(rbf(), x, derivatives=True), oracle(x, directions)
    columns = {
        (0,): Values(x),
        (1, 2): Partials(x),
        (0, 2): ValuesAndPartials(x, (1,)),
        (0, 1): ValuesAndPartials(x, (0,)),
        (3, 4, 5): SecondPartials(x),
        (6,): Slopes(x, directions=directions[:, None]),
    }
    for own, rows in columns.items():
        for theirs, other in columns.items():
            matrix = expected[:, own][..., theirs].reshape(rows.size, other.size)
            vector = torch.randn(other.size, 1)
            assert_close(rows.covariance(kernel, other), matrix)
            assert_close(rows.covariance_times(kernel, other, vector), matrix @ vector)
        assert_close(rows.variances(kernel), rows.covariance(kernel, rows).diagonal())


def observations(n):
    x, directions = torch.rand(n, 2), torch.randn(n, 2)
    table = vmap(lambda x, u: everything(wave, x, u))(x, directions)
    table[1:, 1:3] = table[0, 4] = table[0, 6] = torch.nan
    blocks = (
        Block(SecondPartials(x), table[:, 3:6], "hessian_noise_ratio"),
        Block(Slopes(x, directions=directions[:, None]), table[:, 6:], "slope_noise_ratio"),
    )
    data = replace(Observations.of(x, table[:, 0], table[:, 1:3]), other_blocks=blocks)
    return data, table, directions


def test_the_likelihood_of_other_blocks_and_its_derivatives():
    data, table, directions = observations(4)
    likelihood = ProfileLikelihood(rbf(), data, None, trend="zero", variance=1.0, nugget=0.0)
    observed = ~table.isnan().flatten()
    matrix = oracle(data.x, directions).reshape(28, 28)[observed][:, observed]
    normal = torch.distributions.MultivariateNormal(
        torch.zeros(len(matrix)), (matrix + matrix.mT) / 2
    )
    assert_close(likelihood(), normal.log_prob(table.flatten()[observed]), rtol=1e-6, atol=0)

    noisy = ProfileLikelihood(rbf(), data, None, trend="linear", noise="estimate", nugget=1e-6)
    assert noisy.names[-2:] == ["hessian_noise_ratio", "slope_noise_ratio"]
    tau, steps = noisy.hyperparameters().get(), 1e-4 * torch.eye(6)
    ends = [[noisy.value_and_gradient(tau + sign * step) for step in steps] for sign in (1, -1)]
    for order, found in enumerate([noisy.gradient(), noisy.hessian()]):
        differences = torch.stack([up[order] - down[order] for up, down in zip(*ends)])
        assert_close(found, differences / 2e-4, rtol=1e-4, atol=1e-4)


def test_a_fit_learns_from_other_blocks_and_never_drops_them():
    data, x = observations(8)[0], torch.rand(50, 2)
    model = Kriging(data, None, kernel=rbf()).fit()
    without = Kriging(replace(data, other_blocks=()), None, kernel=rbf()).fit(check=False)
    errors = [(each.predict(x).mean - vmap(wave)(x)).norm() for each in (model, without)]
    assert errors[0] < errors[1] / 10
    rest = Kriging(data.subset(torch.arange(1, 8)), None, kernel=model.kernel, nugget=model.nugget)
    rest.likelihood.load_state_dict(model.likelihood.state_dict(), strict=False)
    assert_close(model.leave_one_out().mean[:1], rest.predict(data.x[:1]).mean, rtol=0, atol=1e-5)
    with pytest.raises(ValueError, match="iterative solver .* not second derivatives or slopes"):
        Kriging(data, None, kernel=rbf(), solver="iterative")


def test_a_functional_of_ones_own_is_fitted_but_not_saved(tmp_path):
    data, table, _ = observations(5)
    sums = table[:, 3:4] + table[:, 5:6]
    own = replace(data, other_blocks=(Block(Laplacians(data.x), sums, "laplacian_noise_ratio"),))
    model = Kriging(own, None, kernel=rbf(), noise="none")
    hessians = model.predict(data.x, hessian=True).hessian
    assert_close(hessians.diagonal(0, 1, 2).sum(1), sums[:, 0], rtol=0, atol=1e-4, equal_nan=True)
    for action in lambda: model.save(tmp_path), lambda: model.condition(data.x, table[:, 0]):
        with pytest.raises(ValueError, match="cannot hold Laplacians"):
            action()


def squared_distance(a, b):
    return ((a - b) / torch.tensor(LENGTHS)).square().sum()


def matern(a, b):
    u = (5 * squared_distance(a, b)).sqrt()
    return (1 + u + u.square() / 3) * (-u).exp()


def matern_kernel():
    return setting(K.MaternKernel(ard_num_dims=2), lengthscale=LENGTHS)


def second_input_alone():
    return setting(K.RBFKernel(active_dims=[1]), lengthscale=0.7)


def periodic(a, b):
    return (-2 * (torch.pi * (a - b) / 1.3).sin().square().sum() / 0.9).exp()


KERNELS = {
    "matern": (matern_kernel, matern),
    "sum and product": (
        lambda: matern_kernel() * setting(K.LinearKernel(), variance=2.0) + second_input_alone(),
        lambda a, b: matern(a, b) * 2 * (a @ b) + (-(((a[1] - b[1]) / 0.7) ** 2) / 2).exp(),
    ),
    "periodic": (lambda: setting(K.PeriodicKernel(), period_length=1.3, lengthscale=0.9), periodic),
}


@pytest.mark.parametrize("name", KERNELS)
def test_the_covariances_equal_autodiff_of_the_kernel(name):
    make, formula = KERNELS[name]
    x1, u, x2, v = torch.rand(4, 2, 2, generator=torch.Generator().manual_seed(0))

    def pair(a, u, b, v):
        return everything(lambda b: everything(lambda a: formula(a, b), a, u), b, v)

    def functionals(x, directions):
        slopes = Slopes(x, directions=directions[:, None])
        return {(0, 1, 2): ValuesAndPartials(x, (0, 1)), (3, 4, 5): SecondPartials(x), (6,): slopes}

    expected = vmap(vmap(pair, (None, None, 0, 0), out_dims=1), (0, 0, None, None))(x1, u, x2, v)
    kernel = tree.bind(make(), x1, derivatives=True)
    for own, rows in functionals(x1, u).items():
        for theirs, other in functionals(x2, v).items():
            matrix = expected[:, own][..., theirs].reshape(rows.size, other.size)
            assert_close(rows.covariance(kernel, other), matrix, rtol=1e-10, atol=1e-10)


def test_a_matern_takes_its_limit_where_points_meet():
    x = torch.rand(1, 2)
    rows = SecondPartials(x)
    a, b = torch.tensor(LENGTHS) ** -2
    expected = 25 / 3 * torch.tensor([[3 * a * a, 0, a * b], [0, a * b, 0], [a * b, 0, 3 * b * b]])
    assert_close(rows.covariance(tree.bind(matern_kernel(), x), rows), expected, rtol=1e-10, atol=0)
