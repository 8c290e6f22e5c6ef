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
    Observations,
    Partials,
    SecondPartials,
    Values,
    ValuesAndPartials,
)
from torchgpd.kernels import tree
from torchgpd.likelihoods import ProfileLikelihood

LENGTHS = 0.5, 0.8


@dataclass(frozen=True, kw_only=True)
class Slopes(Partials):
    """The slope along one direction at each point."""

    directions: torch.Tensor  # (n, d)
    width = 1

    def combine(self, derivatives):
        by_point = derivatives.unflatten(-2, (-1, self.x.shape[-1]))
        return (self.directions.unsqueeze(-1) * by_point).sum(-2)

    def at(self, points):
        return replace(super().at(points), directions=self.directions[points])

    def scales(self, ranges):
        return ranges.mean(0, keepdim=True)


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
        (6,): Slopes(x, directions=directions),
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
        Block(Slopes(x, directions=directions), table[:, 6:], "slope_noise_ratio"),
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


def test_a_fit_learns_from_other_blocks_and_never_drops_them(tmp_path):
    data, x = observations(8)[0], torch.rand(50, 2)
    model = Kriging(data, None, kernel=rbf()).fit()
    without = Kriging(replace(data, other_blocks=()), None, kernel=rbf()).fit(check=False)
    errors = [(each.predict(x).mean - vmap(wave)(x)).norm() for each in (model, without)]
    assert errors[0] < errors[1] / 10
    rest = Kriging(data.subset(torch.arange(1, 8)), None, kernel=model.kernel, nugget=model.nugget)
    rest.likelihood.load_state_dict(model.likelihood.state_dict(), strict=False)
    assert_close(model.leave_one_out().mean[:1], rest.predict(data.x[:1]).mean, rtol=0, atol=1e-5)
    for action in (
        lambda: model.save(tmp_path),
        lambda: model.condition(x, x[:, 0]),
        lambda: Kriging(data, None, kernel=rbf(), solver="iterative").predict(x),
    ):
        with pytest.raises(ValueError, match="values and partials alone, not SecondPartials"):
            action()
