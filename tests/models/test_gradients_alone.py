"""A function that is known only by its gradients."""

import pandas as pd
import pytest
import torch
from torch.func import grad, vmap
from torch.testing import assert_close

from torchgpd.kernels import RBFKernel
from torchgpd.models import Dataset, Kriging


def wave(x):
    return (3 * x[0]).sin() + x[0] * x[1].square() + 5


def runs(n, device="cpu"):
    x = torch.rand(n, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(n))
    return x.to(device), vmap(wave)(x).to(device), vmap(grad(wave))(x).to(device)


def rbf():
    kernel = RBFKernel(ard_num_dims=2)
    kernel.lengthscale = torch.tensor([0.3, 0.4])
    return kernel


def shares(x):
    """No one term is constant, but their sum is."""
    return torch.stack([x[:, 0], 1 - x[:, 0], x[:, 1]], 1)


@pytest.mark.parametrize("trend", ["constant", "quadratic", shares])
@pytest.mark.parametrize("solver", ["exact", "iterative"])
def test_it_is_the_model_with_an_exact_zero_at_the_first_run(trend, solver):
    x, _, dy = runs(6)
    y = torch.tensor([0.0] + 5 * [torch.nan])
    options = {"kernel": rbf(), "trend": trend, "noise": "none", "nugget": 1e-12}
    model = Kriging(x, None, dy, solver=solver, **options)
    pinned = Kriging(x, y, dy, **options)
    points = torch.cat([x[:1], runs(5)[0]])
    found, expected = (each.predict(points, gradient=True) for each in (model, pinned))
    for name in "mean", "variance", "gradient", "gradient_variance":
        assert_close(getattr(found, name), getattr(expected, name), rtol=1e-4, atol=1e-5)
    assert found.std[0] == 0 and abs(found.mean[0]) < 1e-10
    assert_close(model.beta, pinned.beta, rtol=1e-4, atol=1e-5)
    assert torch.equal(model.anchor, x[0]) and pinned.anchor is None
    assert "0 at the first run" in repr(model)
    if solver == "exact":
        joint = (each.random_function().covariance(points, points) for each in (model, pinned))
        assert_close(*joint, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_the_anchor_is_no_observation(method):
    x, _, dy = runs(6)
    model = Kriging(x, None, dy, rbf(), method=method)
    zero = Kriging(x, None, dy, rbf(), method=method, trend="zero")
    assert zero.anchor is None and model.data.y.isnan().all()
    assert_close(model.log_likelihood(), zero.log_likelihood())
    assert_close(model.leave_one_out().gradient, zero.leave_one_out().gradient)


@pytest.mark.parametrize("solver", ["exact", "sparse"])
def test_a_fit_is_saved_and_values_replace_the_anchor(solver, device, tmp_path):
    x, y, dy = runs(25, device)
    points, truth, _ = runs(9, device)
    model = Kriging(x, None, dy, solver=solver).fit(starts=1)
    mean = model.predict(points).mean
    assert_close(mean, truth - y[0], rtol=0, atol=0.05)
    assert model.sample(x[:2], 4, seed=0)[:, 0].abs().max() < 1e-3
    model.save(tmp_path)
    assert model.contents().description["format"] == 6
    assert_close(Kriging.load(tmp_path, device=device).predict(points).mean, mean)
    newer = model.condition(points[:3], truth[:3])
    assert newer.anchor is None
    assert_close(newer.predict(points).mean, truth, rtol=0, atol=0.05)
    assert torch.equal(model.condition(points, None, runs(9, device)[2]).anchor, x[0])


def test_draws_and_cross_validation():
    x, _, dy = runs(14)
    model = Kriging(x, None, dy).fit()
    drawn = model.predict(x[:2], draws=20)
    assert drawn.std[0] < 1e-9 < drawn.std[1]
    scores = model.cross_validate(folds=3, starts=1)
    assert scores.runs == 14 and scores.normalised_rmse < 0.1 and "partials" in repr(scores)


def test_the_iterative_solver_bounds_the_variance(monkeypatch):
    monkeypatch.setattr("torchgpd.gp.neighbours.VARIANCE_ROWS", 40)
    x, _, dy = runs(30)
    models = (Kriging(x, None, dy, rbf(), solver=s, nugget=1e-4) for s in ("exact", "iterative"))
    exact, bound = (model.predict(runs(9)[0]).variance for model in models)
    assert (exact <= bound).all()


def test_gradients_of_no_function_are_doubted():
    x = runs(30)[0]
    with pytest.warns(UserWarning, match="no better than a constant"):
        Kriging(x, None, torch.randn(30, 2, generator=torch.Generator().manual_seed(0))).fit()


def test_outputs_are_counted_and_named_by_the_partials():
    x, _, dy = runs(4)
    assert list(Dataset.from_arrays(x, None, torch.stack([dy, dy], 1)).outputs) == ["y0", "y1"]
    X = pd.DataFrame(x.numpy(), columns=["a", "b"])
    partials = pd.DataFrame(dy.numpy(), columns=["dphi_da", "dphi_db"])
    assert Kriging(X, None, partials).target == "phi"
    with pytest.raises(ValueError, match="no derivatives either"):
        Kriging(x, None)
