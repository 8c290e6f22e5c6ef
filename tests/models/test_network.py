from functools import cache

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.models.test_surrogate import runs, slanted
from torchgpd import Surrogate
from torchgpd.models import Observations
from torchgpd.models.ensemble.members import suitable
from torchgpd.models.ensemble.network import Network, Soap


def error(found, truth):
    return float((found - truth).norm() / (truth - truth.mean(0)).norm())


@cache
def trained():
    return Network.fit(Observations.of(*runs(slanted, 200, 4)))


def test_soap_solves_least_squares_whose_valley_is_narrow_and_slanted():
    turn = torch.linalg.qr(torch.randn(6, 6)).Q
    design, targets = torch.randn(40, 6) * torch.logspace(0, -2, 6) @ turn, torch.randn(40, 3)
    targets = design @ torch.randn(6, 3) + 1e-3 * targets
    optimiser = Soap(torch.zeros(6, 3))
    for step in range(1000):
        optimiser.step(design.mT @ (design @ optimiser.weights - targets), 0.1 * (1 - step / 1000))
    assert_close(optimiser.weights, torch.linalg.lstsq(design, targets).solution, rtol=0, atol=1e-2)


def test_it_learns_values_and_gradients():
    x, y, dy = runs(slanted, 200, 4, seed=1)
    found = trained()(x, gradient=True)
    assert error(found[:, 0], y) < 0.01
    assert error(found[:, 1:], dy) < 0.05


def test_its_written_out_partials_are_autograds():
    x = (3 * torch.randn(20, 4)).requires_grad_()
    values = trained()(x, gradient=False)
    expected = torch.cat([values, torch.autograd.grad(values.sum(), x)[0]], 1)
    assert_close(trained()(x, gradient=True), expected)


@pytest.mark.parametrize("missing", ["some", "every partial"])
def test_it_takes_any_units_and_gaps_and_leaves_the_random_state_alone(missing):
    (x, y, dy), (new, truth, _) = runs(slanted, 200, 4), runs(slanted, 200, 4, seed=1)
    units = torch.tensor([1e-6, 1.0, 1e3, 1e8])
    y, dy = 1e9 + 1e-2 * y, 1e-2 * dy / units
    y[::5] = dy[::3] = dy[:, 0] = torch.nan
    state = torch.get_rng_state()
    with torch.no_grad():
        network = Network.fit(
            Observations.of((x + 50) * units, y, dy if missing == "some" else None)
        )
    assert torch.equal(state, torch.get_rng_state())
    assert error(network((new + 50) * units, gradient=False)[:, 0], 1e9 + 1e-2 * truth) < 0.05


@pytest.mark.parametrize(("n", "d", "tried"), [(199, 20, False), (200, 9, False), (200, 10, True)])
def test_it_is_tried_on_large_data_alone(n, d, tried):
    data = Observations.of(*runs(torch.sum, n, d))
    assert ("network" in suitable(data, None)) == tried
    assert suitable(data, ["network"]) == ["network"]


def test_members_that_would_see_little_of_the_data_are_tried_only_on_request():
    data = Observations.of(*runs(torch.sum, 4001, 9))
    assert suitable(data, None) == ["sparse", "local", "network"]
    assert suitable(data, ["rotated"]) == ["rotated"]


def test_as_a_member_it_interpolates_is_differentiable_and_comes_back_the_same(tmp_path):
    x, y, dy = runs(slanted, 30, 4)
    model, new = Surrogate("network", folds=2).fit(x, y, dy), torch.rand(6, 4, requires_grad=True)
    assert error(model.posterior(x).mean, y) < 1e-2
    found = model.posterior(new, gradient=True)
    slopes = torch.autograd.grad(found.mean.sum(), new)[0]
    assert_close(found.gradient, slopes, rtol=1e-5, atol=1e-6)
    model.save(tmp_path)
    new = new.detach()
    assert np.array_equal(Surrogate.load(tmp_path).predict(new, True), model.predict(new, True))


@pytest.mark.slow
def test_it_earns_its_place_on_many_runs_and_repeats_exactly():
    def waves(x):
        return (4 * x[0] * x[1]).sin() * (3 * x[2]).cos() + (5 * x[3] - 4 * x[4] * x[5]).tanh()

    train, (x, y, _) = runs(waves, 400, 6), runs(waves, 300, 6, seed=1)
    model = Surrogate(["local", "network"]).fit(*train)
    found, experts = model.posterior(x), Surrogate("local").fit(*train).posterior(x)
    assert error(found.mean, y) < error(experts.mean, y) / 2
    lower, upper = found.interval()
    assert ((lower <= y) & (y <= upper)).double().mean() > 0.88
    assert torch.equal(Surrogate(["local", "network"]).fit(*train).posterior(x).mean, found.mean)
