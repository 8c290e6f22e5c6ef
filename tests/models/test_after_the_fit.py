"""Joint draws from a surrogate, and adding runs to one."""

from functools import cache

import numpy as np
import pytest
import torch
from pytest import approx
from torch.testing import assert_close

from tests.models.test_surrogate import QUICK, runs, slanted, wing
from torchgpd import Surrogate
from torchgpd.fitting import SolvedProblem
from torchgpd.models import KrigingWarning
from torchgpd.models.ensemble.members import MEMBERS

pytestmark = pytest.mark.filterwarnings("error::torchgpd.models.KrigingWarning")
LINEAR = {"y": "linear"}
CASES = {name: ([name], LINEAR) for name in MEMBERS if name != "negative_log"}
CASES["a blend"] = ["axes", "rotated", "local"], LINEAR
CASES["logarithms"] = ["axes", "rotated"], {"y": "log", "x0": "log"}
NAMES = [pytest.param(name, marks=[pytest.mark.slow] * (name == "network")) for name in CASES]


@cache
def fitted(name):
    members, scales = CASES[name]
    return Surrogate(members, folds=2, scales=scales).fit(*runs(slanted, 24, 4))


@pytest.mark.parametrize("name", NAMES)
def test_draws_have_the_posteriors_quantiles(name):
    model, x = fitted(name), 0.1 + 0.8 * torch.rand(5, 4)
    x[1] = x[0] + 1e-4
    draws = model.sample(x, 20_000, seed=0)
    found = model.posterior(x, noise=False)
    for level in 0.5, 0.95:
        lower, upper = found.interval(level)
        assert (draws < lower).double().mean(0).numpy() == approx((1 - level) / 2, abs=0.01)
        assert (draws > upper).double().mean(0).numpy() == approx((1 - level) / 2, abs=0.01)
    assert torch.corrcoef(draws.mT)[0, 1] > 0.999
    assert torch.equal(draws, model.sample(x, 20_000, seed=0))


@pytest.mark.parametrize("name", NAMES)
def test_the_covariance_is_one_of_all_points_in_any_batch(name):
    function, x = fitted(name).random_function(), 0.1 + 0.8 * torch.rand(12, 4)
    whole = function.covariance(x, x)
    close = {"rtol": 1e-4, "atol": 1e-4 * float(whole.max())}
    assert_close(whole.diagonal(), function.variances(x), **close)
    assert torch.linalg.eigvalsh(whole)[0] > -close["atol"]
    assert_close(function.covariance(x[:5], x[5:]), whole[:5, 5:], **close)
    batch = x.view(2, 2, 3, 4)
    assert_close(function.covariance(batch, batch)[1, 0], whole[6:9, 6:9], **close)


@pytest.mark.parametrize("name", NAMES)
def test_conditioning_learns_the_new_runs_without_a_search(name, monkeypatch, tmp_path):
    model, (x, y, dy) = fitted(name), runs(slanted, 30, 4, seed=1)
    dy[::3] = torch.nan
    before = model.posterior(x, noise=False)
    with monkeypatch.context() as patch:
        patch.delattr(SolvedProblem, "fit")
        newer = model.condition(x, y, dy)
    after = newer.posterior(x, noise=False)
    share_left = 0.9 if name == "sparse" else 0.5  # It takes what it cannot follow for noise.
    assert (after.mean - y).norm() < share_left * (before.mean - y).norm()
    if name != "network":  # Its experts take their amplitude from the residuals, which grow.
        assert after.std.mean() < before.std.mean()
    assert len(newer.data.x) == 54 and len(model.data.x) == 24
    assert torch.equal(model.posterior(x).mean, before.mean)
    newer.save(tmp_path)
    assert Surrogate.load(tmp_path).predict(x / 2 + 0.2) == approx(newer.predict(x / 2 + 0.2))


def test_conditioning_takes_frames_with_categories_and_several_outputs():
    model, (X, y, dy) = Surrogate(**QUICK).fit(*wing(12)), wing(6, seed=1)
    newer = model.condition(X[X.columns[::-1]], y[["cl", "cd"]], dy)
    before, after = (np.linalg.norm(each.predict(X) - y, axis=0) for each in (model, newer))
    assert (after < before / 3).all()
    assert newer["cl"].sample(X, 3).shape == (3, 6)
    assert np.array_equal(newer.condition(X, y, dy).predict(X), newer.predict(X))
    with pytest.raises(ValueError, match="Choose one of the outputs"):
        newer.sample(X)


@pytest.mark.parametrize("name", ["log", "logarithms"])
def test_a_logarithm_refuses_a_run_of_the_other_sign(name):
    with pytest.raises(ValueError, match="takes the output's logarithm"):
        fitted(name).condition(torch.rand(1, 4), [-1.0])


def test_bad_requests_for_draws():
    assert fitted("axes").sample(torch.zeros(0, 4), 3).shape == (3, 0)
    with pytest.raises(ValueError, match="whole number of draws"):
        fitted("axes").sample(torch.rand(2, 4), 0.5)
    with pytest.raises(MemoryError, match="Use fewer points"):
        fitted("axes").sample(torch.rand(10**6, 4))


@pytest.mark.parametrize("name", ["local", pytest.param("network", marks=pytest.mark.slow)])
def test_experts_discount_new_runs_with_wide_error_bars(name, tmp_path):
    x, y, dy = runs(slanted, 24, 4)
    model = Surrogate([name], folds=2).fit(x, y, dy, y_var=1e-4, dy_var=1e-4)
    x, y, dy = runs(slanted, 3, 4, seed=1)
    newer = model
    for run in torch.arange(3).split(1):
        newer = newer.condition(x[run], y[run] + 100, dy[run] + 100, y_var=1e6, dy_var=1e6)
    assert np.abs(newer.predict(x) - model.predict(x)).max() < 0.1 * y.std()
    newer.save(tmp_path)
    assert np.allclose(Surrogate.load(tmp_path).predict(x), newer.predict(x))


def test_the_sparse_member_refuses_an_exact_new_run():
    x, y, _ = runs(slanted, 24, 4)
    model = Surrogate(["sparse"], folds=2).fit(x, y, y_var=0.01)
    with pytest.raises(ValueError, match=r"sparse member .* an error bar is 0\. Make it positive"):
        model.condition(x[:1] / 2, y[:1], y_var=0.0)


def test_runs_far_beyond_a_logarithms_range_do_not_spoil_the_rest():
    x = torch.logspace(3, 7, 12)[:, None]
    model = Surrogate(**QUICK).fit(x, x[:, 0] ** -0.4 * (3 + x[:, 0].log().sin() / 9))
    far = torch.tensor([[1e-3], [1.0]])
    newer = model.condition(far, far[:, 0] ** -0.4 * (3 + far[:, 0].log().sin() / 9))
    assert newer.predict(2 * x[:-1]) == approx(model.predict(2 * x[:-1]), rel=0.01)
    with pytest.warns(KrigingWarning, match="a partial without its value is unused"):
        model.condition([[5e3]], [torch.nan], [[-1e-5]])


def test_each_output_has_its_own_error_bars_and_may_lack_new_results():
    x, y, _ = runs(torch.sum, 12, 2)
    y = torch.column_stack([y, y.sin()])
    variances = torch.tensor([1e-2, 1e-6]).expand(12, 2)
    model = Surrogate(**QUICK).fit(x, y, y_var=variances)
    assert model[1].data.y_var.max() == 1e-6
    newer = model.condition(x[:1] / 2, [[0.5, torch.nan]], y_var=variances[:1])
    assert [len(newer[j].data.x) for j in range(2)] == [13, 12]


def test_new_error_bars_join_a_noise_that_was_learnt():
    x = torch.rand(150, 1)
    model = Surrogate(**QUICK).fit(x, (6 * x[:, 0]).sin() + 0.01 * 50 ** x[:, 0] * torch.randn(150))
    newer = model.condition([[0.9]], [-0.5], y_var=[1e-8])
    assert newer.predict([[0.9]]) == approx(-0.5, abs=1e-3)
