import math

import pytest
import torch
from gpytorch.constraints import Interval
from gpytorch.priors import UniformPrior
from torch.testing import assert_close

from tests import reference
from torchgpd import Kriging
from torchgpd import kernels as K


def test_mode_covariance_intervals_and_samples():
    model = Kriging(*reference.runs(15), noise="none").fit()
    posterior, lik = model.laplace(), model.likelihood
    assert posterior.names == ["lengthscale[0]", "lengthscale[1]"] and not posterior.flat.any()
    assert_close(posterior.mode.exp(), model.kernel.lengthscale[0].detach())
    assert_close(posterior.covariance, -lik.hessian().inverse())
    half = 1.959964 * posterior.covariance.diagonal().sqrt()
    assert_close(
        posterior.interval(0.95),
        ((posterior.mode - half).exp(), (posterior.mode + half).exp()),
        rtol=1e-6,
        atol=0,
    )
    assert_close(posterior.sample(40_000).T.cov(), posterior.covariance, rtol=0.05, atol=0)


@pytest.mark.parametrize("prior", ["weak", None])
def test_an_input_without_effect_is_flagged(prior):
    x = torch.rand(25, 3)
    posterior = (
        Kriging(x, reference.function(x[:, :2])[0], noise="none", prior=prior).fit().laplace()
    )
    lower, upper = posterior.interval()
    assert posterior.flat.tolist() == [False, False, True]
    assert (
        upper[2] == math.inf and 0.5 < lower[2] < math.inf and posterior.covariance.isfinite().all()
    )


@pytest.mark.parametrize(
    "limit",
    [
        {"lengthscale_constraint": Interval(0.01, 0.25)},
        {"lengthscale_prior": UniformPrior(0.01, 0.25)},
    ],
)
def test_a_mode_on_a_bound_is_flagged(limit):
    x, y, _ = reference.runs(20)
    model = Kriging(x, y, kernel=K.MaternKernel(**limit), noise="none").fit()
    posterior = model.laplace()
    assert model.report.converged and posterior.on_bound.all() and posterior.flat.all()
    lower, upper = posterior.interval()
    assert upper.item() == pytest.approx(0.25, rel=1e-4) and lower < 0.22
    assert model.predict(x[:2] + 0.05, draws=64).variance.isfinite().all()


def test_weighted_draws_match_quadrature():
    x, y, _ = reference.runs(10)
    model = Kriging(x, y, noise="none", prior="weak", nugget=1e-9).fit()
    space, new = model.laplace()._objective.space, torch.tensor([[0.5, 0.95]])
    grid = torch.cartesian_prod(*(torch.linspace(-3.5, 5.5, 45),) * 2)
    logs, moments = [], []
    for tau in grid:
        whole = reference.matern52_joint(*(torch.cat([x, new]),) * 2, tau.exp())[::3, ::3]
        known = whole[:10, :10] + 1e-9 * torch.eye(10), torch.ones(10, 1), y
        prior = -0.5 * ((tau - space.centre) / space.width).square().sum()
        logs.append(reference.solve(*known, True)[0] + prior)
        mean, variance = reference.predict(*known, whole[10:, :10], 1, torch.ones(1, 1), True)
        moments.append(torch.cat([mean, mean**2 + variance[0]]))
    weights = torch.stack(logs).softmax(0)
    draws = model.laplace().draws(2048)
    assert draws.effective_size > 1000
    assert_close(draws.weights @ draws.tau, weights @ grid, rtol=0, atol=0.03)
    assert_close(
        draws.tau.T.cov(aweights=draws.weights),
        grid.T.cov(aweights=weights, correction=0),
        rtol=0.08,
        atol=0,
    )
    mean, square = weights @ torch.stack(moments)
    found = model.predict(new, draws=2048)
    assert_close(found.mean[0], mean, rtol=0, atol=0.01 * found.std.item())
    # Rare short lengthscales carry much of the variance, so it converges slowly.
    assert_close(found.variance[0], square - mean**2, rtol=0.12, atol=0)


def test_equal_weights_and_resampling():
    posterior = Kriging(*reference.runs(10)[:2]).fit().laplace()
    assert posterior.draws(50, "equal").effective_size == pytest.approx(50)
    draws = posterior.draws(256)
    assert_close(draws.resampled(4000).mean(0), draws.weights @ draws.tau, rtol=0, atol=0.02)
