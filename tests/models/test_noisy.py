"""A surrogate of many noisy runs."""

from functools import cache

import numpy as np
import pytest
import torch
from pytest import approx
from torch.testing import assert_close

from torchgpd import Surrogate
from torchgpd.models.ensemble.blend import Blend
from torchgpd.models.ensemble.geometry import leading_axes
from torchgpd.storage.file import read_file

pytestmark = pytest.mark.filterwarnings("error::torchgpd.models.KrigingWarning")
SHARES = np.array([0.4, 0.3, 0.2, 0.1])


def paths(n, seed):
    """A call on a basket of correlated assets under Bachelier's model, and its exact price."""
    rng = np.random.default_rng(seed)
    x = 100 + 20 * rng.normal(size=(n, 1)) + 5 * rng.normal(size=(n, 4))
    moneyness = x @ SHARES - 100
    final = moneyness + 15 * rng.normal(size=n)
    z = torch.tensor(moneyness / 15)
    price = 15 * (z * torch.special.ndtr(z) + (-(z**2) / 2).exp() / (2 * np.pi) ** 0.5)
    deltas = torch.special.ndtr(z)[:, None] * torch.tensor(SHARES)
    return (x, final.clip(0), (final > 0)[:, None] * SHARES), price, deltas


@cache
def fitted():
    return Surrogate().fit(*paths(1500, 0)[0])


def test_it_takes_the_sparse_member_and_finds_prices_and_deltas():
    (x, y, _), price, deltas = paths(2000, 1)
    found = fitted().posterior(x, gradient=True)
    assert fitted().weights_ == {"sparse": 1} and "own noise" in fitted().summary()
    assert len(fitted().outputs_[0].members["sparse"].axes) == 1
    assert (found.mean - price).square().mean().sqrt() < 0.6  # A path's noise is about 10.
    assert (found.gradient - deltas).square().mean().sqrt() < 0.01
    lower, upper = (end.numpy() for end in found.interval())
    assert 0.92 < ((lower < y) & (y < upper)).mean() < 0.98


def test_it_is_saved_in_format_5(tmp_path):
    fitted().save(tmp_path)
    loaded, x = Surrogate.load(tmp_path), paths(40, 1)[0][0]
    assert read_file(tmp_path, "Surrogate")[0]["format"] == 5
    found, expected = (model.posterior(x, gradient=True) for model in (loaded, fitted()))
    assert_close(found.gradient_interval(), expected.gradient_interval())
    assert loaded.summary() == fitted().summary()


@pytest.mark.slow
def test_few_noisy_runs_try_it_after_the_others():
    weights = Surrogate().fit(*paths(150, 2)[0]).weights_
    assert len(weights) > 1 and weights["sparse"] == 1


def test_leading_axes_whiten_and_keep_the_gradients():
    x = torch.randn(500, 4) @ torch.randn(4, 4) * torch.tensor([1e-3, 1, 1e4, 1]) + 50
    directions = torch.randn(2, 4) / x.std(0)
    slopes = torch.randn(500, 2) @ directions
    axes, gradient_map = leading_axes(x, slopes, negligible=torch.tensor(1e-6))
    assert_close((x @ axes.T).T.cov(correction=0), torch.eye(2))
    assert_close(slopes @ gradient_map @ axes, slopes)


def test_the_folds_tell_members_apart_under_noise():
    """Their errors differ by 4%, so weights from those errors' ratio would be about equal."""
    values = 5 * torch.randn(4000)
    means = torch.stack([0.2 * torch.randn(4000), 1.4 * torch.randn(4000)])[..., None]
    blend = Blend.fit(means, torch.ones_like(means), values[:, None])
    assert blend.weights.tolist() == approx([1, 0], abs=0.1)
    overruled = Blend.fit(means, torch.ones_like(means), values[:, None], favourite=1)
    assert overruled.weights[0] > 0.9


@pytest.mark.slow
def test_two_scales_find_an_effect_of_each_level():
    rng = np.random.default_rng(0)
    level = rng.integers(0, 300, 3000)
    x = np.column_stack([level / 300, rng.random(3000)])
    clean = np.sin(3 * x.sum(1)) + 0.2 * rng.normal(size=300)[level]
    model = Surrogate().fit(x[:2500], clean[:2500] + 0.1 * rng.normal(size=2500))
    assert model.weights_["two_scales"] > 0.7
    assert (model.predict(x[2500:]) - clean[2500:]).std() < 0.07


def test_the_slope_in_a_constant_input_is_kept():
    x = torch.column_stack([torch.rand(800), torch.full((800,), 0.05)])
    slopes = torch.column_stack([4 * (4 * x[:, 0]).cos(), torch.full((800,), 2.0)])
    noisy = (4 * x[:, 0]).sin() + torch.randn(800), slopes + torch.randn(800, 2)
    found = Surrogate().fit(x, *noisy).posterior(x[:5], gradient=True).gradient
    assert (found[:, 1] - 2).abs().max() < 0.3


def test_bermudan_prices_from_1024_paths(data_path):
    data = np.load(data_path("bermudan.npz"))
    model = Surrogate().fit(data["x"][:1024], data["y"][:1024].ravel(), data["dy"][:1024])
    assert np.sqrt(np.mean((model.predict(data["x_test"]) - data["y_test"].ravel()) ** 2)) < 0.45
