"""Degenerate, badly scaled and contradictory data."""

import math

import gpytorch
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from torch.testing import assert_close

from tests import reference
from tests.reference import changed
from tests.zoo import setting
from torchgpd import Kriging
from torchgpd import kernels as K
from torchgpd.gp import exact
from torchgpd.models import KrigingWarning

NAN = math.nan


def unit(x, y, dy=None, kernel=None, **options):
    kernel = setting(kernel or K.RBFKernel(), lengthscale=1.0)
    return Kriging(x, y, dy, kernel, **{"trend": "zero", "noise": "none", "variance": 1} | options)


def test_slope_from_values_alone():
    found = unit([0], [1]).predict([-1], gradient=True)
    assert (found.gradient.item(), found.gradient_variance.item()) == approx(
        (0.606531, 0.632121), 1e-6
    )


def test_values_and_slopes_at_different_places():
    assert unit([0, 1], [1, NAN], [NAN, 0]).predict([1]).mean.item() == approx(0.959517, abs=1e-6)


@pytest.mark.parametrize("nu", [1.5, 2.5])
def test_gradient_at_a_training_point(nu):
    x, y, _ = reference.runs()
    model, steps = unit(x, y, kernel=K.MaternKernel(nu)), 1e-6 * torch.eye(2)
    expected = (model.predict(x[0] + steps).mean - model.predict(x[0] - steps).mean) / 2e-6
    assert_close(model.predict(x[:1], gradient=True).gradient[0], expected, rtol=1e-5, atol=1e-6)


def test_one_input_is_interpolated():
    x = np.linspace(0, 20, 10)
    for model in (
        unit(x, np.sin(x), np.cos(x)),
        Kriging(x, np.sin(x), np.cos(x), noise="none").fit(),
    ):
        found = model.predict(x, gradient=True)
        assert found.mean.numpy() == approx(np.sin(x), abs=1e-5)
        assert found.gradient[:, 0].numpy() == approx(np.cos(x), abs=1e-5)


@pytest.mark.parametrize("n", [200, 201])
def test_no_switch_of_method_with_size(n):
    x, y, dy = reference.runs(n, 3)
    model = unit(x, y, dy, K.MaternKernel(), nugget=1e-5)
    matrix = reference.matern52_joint(x, x, torch.ones(3))
    normal = torch.distributions.MultivariateNormal(
        torch.zeros(4 * n), matrix + 1e-5 * matrix.diagonal().diag()
    )
    assert_close(model.log_likelihood(), normal.log_prob(torch.column_stack([y, dy]).flatten()))


powers = st.integers(-6, 6).map(lambda power: 10.0**power)


@settings(max_examples=10)
@given(
    a=powers, b=powers, scale=powers, shift=st.sampled_from([0, -1e3, 1e6]), case=st.integers(0, 3)
)
def test_units_and_row_order_do_not_matter(a, b, scale, shift, case):
    x, y, dy = reference.runs(14)
    y, new = y + 0.02 * (1e3 * y).sin(), reference.runs(5, seed=1)[0]
    kernels = [None, None, K.PowerExponentialKernel(2), K.ScaleKernel(K.RQKernel(ard_num_dims=2))]
    stretch = torch.tensor([a, b])
    order = torch.randperm(12, generator=torch.Generator().manual_seed(1))

    def predictions(stretch, scale, shift, order):
        X, Y, dY = (x + shift) * stretch, (y - shift) * scale, dy * scale / stretch
        bars = {"y_var": (0.02 * scale) ** 2} if case == 2 else {}
        trend, slopes = "linear" if case == 1 else "constant", dY[order] if case else None
        model = Kriging(X[order], Y[order], slopes, kernels[case], trend, **bars).fit()
        model = model.condition(X[12:], Y[12:], dY[12:], **bars)
        found = model.predict((new + shift) * stretch, gradient=True)
        return found.mean / scale + shift, found.std / scale, found.gradient * stretch / scale

    expected = predictions(torch.ones(2), 1, 0, torch.arange(12))
    assert_close(predictions(stretch, scale, shift, order), expected, rtol=1e-3, atol=1e-4)


def test_single_precision_far_from_the_origin():
    x = torch.randint(1024, (20, 2)) / 1024
    y, dy = reference.function(x)
    near, far = (
        Kriging(x + o, y, dy, dtype=torch.float32).fit().predict(x[:5] / 2 + o) for o in (0, 500)
    )
    assert far.mean.dtype == torch.float32
    assert_close(far.mean, near.mean, rtol=0, atol=2e-3)


@pytest.mark.parametrize("gap", [0, 1e-10])
def test_duplicates(gap):
    x, y, dy = (torch.cat([part, part[3:4]]) for part in reference.runs())
    x[-1] += gap
    model = Kriging(x, y, dy, noise="none").fit()
    assert 0 < model.report.nugget < 1e-9
    assert_close(model.predict(x).mean, y, rtol=0, atol=1e-4)
    y[-1] += 0.5
    if gap:
        with pytest.warns(KrigingWarning, match="cannot interpolate.*row (3|12)"):
            Kriging(x, y, noise="none").fit()
    else:
        with pytest.raises(ValueError, match="Rows 3 and 12 have equal inputs but unequal y"):
            Kriging(x, y, dy, noise="none")
    assert Kriging(x, y, dy).fit().noise_variance[0] > 1e-3


@pytest.mark.parametrize("level", [0.0, 7.3])
def test_constant_output(level):
    x = torch.rand(8, 2)
    with pytest.warns(KrigingWarning, match="constant"):
        model = Kriging(x, torch.full((8,), level)).fit()
    found = model.predict(x + 0.1, gradient=True, draws=32)
    assert found.mean.tolist() == approx([level] * 8) and found.interval()[1].isfinite().all()


@pytest.mark.filterwarnings("ignore::torchgpd.models.KrigingWarning")
def test_other_degenerate_data():
    x, y, dy = reference.runs(8)
    flat = torch.column_stack([x[:, 0], torch.full((8,), 5.0)])
    for data in (
        (x, torch.ones(8), dy),
        (flat, y),
        (flat, y, dy),
        (x[:1], y[:1], dy[:1]),
        (x[:2], y[:2]),
    ):
        model = Kriging(*data).fit()
        found = model.predict(x, gradient=True)
        assert torch.column_stack([*found.interval(), found.gradient]).isfinite().all()
        assert not torch.stack(model.laplace().interval()).isnan().any()


@pytest.mark.parametrize("variance", [None, 1])
def test_nothing_left_to_fit(variance):
    x, y, _ = reference.runs()
    model = unit(x, y, kernel=K.RBFKernel().requires_grad_(False), variance=variance)
    expected = model.predict(x + 0.1)
    found = model.fit().predict(x + 0.1, draws=16)
    assert_close(found.interval(), expected.interval(), rtol=1e-6, atol=1e-6)
    assert model.report.converged and model.laplace().names == []


def test_extrapolation_counts_the_trends_uncertainty():
    x, y, _ = reference.runs()
    far = unit(x, y, trend="linear").predict([[100.0, 0], [1000.0, 0]]).variance
    assert far[1] / far[0] == approx(100, rel=0.05)


def test_data_from_autograd():
    x = torch.rand(10, 2, requires_grad=True)
    y = reference.function(x)[0]
    (dy,) = torch.autograd.grad(y.sum(), x, create_graph=True)
    found = Kriging(x, y, dy).fit().predict(x.detach() + 0.01).mean
    plain = Kriging(*(part.detach().numpy() for part in (x, y, dy))).fit()
    assert torch.equal(found, plain.predict(x.detach() + 0.01).mean) and x.grad is None


def test_fine_structure_is_not_taken_for_noise():
    x = torch.rand(600)
    model = Kriging(x, (700 * x).sin()).fit()
    assert (model.leave_one_out().mean - (700 * x).sin()).abs().median() < 0.02


X, Y, DY = reference.runs(5)


@pytest.mark.parametrize(
    "change, message",
    [
        ({"y": Y[:4]}, r"y must have shape \(5,\)"),
        ({"dy": DY.T}, r"dy must have shape \(5, 2\)"),
        ({"X": X[None]}, "X must have shape"),
        ({"X": changed(X, (3, 1), NAN)}, r"X\[3, 1\] is NaN"),
        ({"y": changed(Y, 2, math.inf)}, r"y\[2\] is infinite"),
        ({"dy": changed(DY, (4, 0), -math.inf)}, r"dy\[4, 0\] is infinite"),
        ({"y": Y * NAN}, "no observations"),
        ({"y": Y * 1e-100}, "too small"),
        ({"y": Y * 1e200}, "too large"),
        ({"y": ["a"] * 5}, "array of numbers"),
        ({"y_var": changed(Y.abs(), 1, -1)}, r"y_var\[1\] is negative"),
        ({"y_var": changed(Y.abs(), 1, NAN)}, r"y_var\[1\] is NaN"),
        ({"dy_var": 1}, "without dy"),
        ({"trend": "quadratic"}, "Too few observations .5. to estimate 6 trend terms"),
        ({"X": X[:1], "y": Y[:1]}, "Too few observations"),
        ({"X": changed(X, (..., 1), 2), "trend": "linear"}, "cannot tell trend term 2"),
        ({"trend": "cubic"}, "trend must be one of"),
        ({"trend": lambda x: x[:2]}, "The trend must give"),
        ({"trend": lambda x: np.sin(x.numpy()), "dy": DY}, "torch operations"),
        ({"kernel": K.MaternKernel(0.5), "dy": DY}, "too rough"),
        ({"kernel": gpytorch.kernels.RBFKernel(), "dy": DY}, "no derivative rule"),
        ({"kernel": K.RBFKernel(ard_num_dims=3)}, "made for 3 inputs"),
        ({"kernel": K.RBFKernel(active_dims=[0]), "dy": DY, "noise": "none"}, "no variance"),
        ({"kernel": "rbf"}, "kernel must be"),
        ({"noise": 0.1}, "y_var"),
        ({"method": "mle"}, "method must be"),
        ({"variance": -1}, "variance must be"),
        ({"nugget": NAN}, "nugget must be"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Kriging(**{"X": X, "y": Y} | change).fit()


def test_bad_questions_name_their_cause():
    model = Kriging(X, Y, kernel=K.ExponentialKernel())
    for call, message in [
        (lambda: model.predict(X[0]), r"Xs must have shape \(n, 2\)"),
        (lambda: model.predict(X * NAN), r"Xs\[0, 0\] is NaN"),
        (lambda: model.predict(X, gradient=True), "too rough"),
        (lambda: model.predict(X, draws=-1), "at least 1"),
        (lambda: model.predict(X, noise=lambda x: -x[:, 0]), "not a finite variance"),
        (lambda: model.predict(X).interval(95), "between 0 and 1"),
        (lambda: model.condition(X + 1, Y, y_var=1), "both the old and the new"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_problem_too_large_is_refused_at_once(monkeypatch):
    monkeypatch.setattr(exact, "free_memory", lambda device: 24e9)
    x = torch.rand(5000, 16)
    with pytest.raises(MemoryError, match='85,000 observations.*57.8 GB.*solver="iterative"'):
        Kriging(x, x[:, 0], x)
