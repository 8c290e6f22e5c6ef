"""A surrogate learns each column's scale, the kernel's smoothness, and noise that varies."""

import math
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import integrate
from torch.testing import assert_close

from tests.models.test_surrogate import QUICK, runs
from torchgpd import Surrogate
from torchgpd.cli import main
from torchgpd.models import KrigingWarning, Observations
from torchgpd.models.ensemble.scale_search import choose_scales
from torchgpd.models.ensemble.scales import OUTPUT, Scales

pytestmark = pytest.mark.filterwarnings("error::torchgpd.models.KrigingWarning")


def drag(x):
    """Of a Reynolds number over four decades, and an angle."""
    return (24 / x[0] + 4 / x[0].sqrt() + 0.4) * (2 + x[1].sin())


def drag_runs(n, seed):
    u = runs(torch.sum, n, 2, seed)[0]
    x = torch.column_stack([10 ** (4 * u[:, 0] - 1), 4 * u[:, 1] - 2])
    dy, y = torch.vmap(torch.func.grad_and_value(drag))(x)
    return x, y, dy


@cache
def fitted(sign=1):
    x, y, dy = drag_runs(20, 0)
    return Surrogate().fit(x, sign * y, sign * dy)


@pytest.mark.parametrize("sign", [1, -1])
def test_logarithms_are_found_and_carried_through(sign):
    model, (x, y, dy) = fitted(sign), drag_runs(200, 1)
    assert model.scales_ == {"x0": "log", "x1": "linear", "y": "log"}
    found = model.posterior(x.requires_grad_(), gradient=True)
    assert (sign * found.mean / y - 1).abs().median() < 1e-3
    assert (sign * found.gradient / dy - 1).abs().median() < 1e-2
    assert_close(found.gradient, torch.autograd.grad(found.mean.sum(), x)[0], rtol=1e-5, atol=1e-6)
    lower, upper = found.interval()
    assert ((lower <= sign * y) & (sign * y <= upper)).double().mean() > 0.85


def test_the_summary_names_them_and_the_user_overrides_them():
    assert "Modelled by their logarithms: x0, y." in fitted().summary()
    linear = Surrogate(scales={"x0": "linear", "y": "linear"}, **QUICK)
    x, y, _ = drag_runs(20, 0)
    with warnings.catch_warnings(action="ignore"):  # It is a poor fit.
        assert set(linear.fit(x, y).scales_.values()) == {"linear"}


def test_the_density_of_a_logarithmic_output_integrates_to_its_intervals():
    found = fitted().posterior([[3e3, 2.5]])
    lower, upper = map(float, found.interval(0.9))
    mass, _ = integrate.quad(lambda y: math.exp(found.log_density([y])), lower, upper)
    assert mass == approx(0.9, abs=1e-6)
    assert found.log_density([-1.0]) == -math.inf


def test_outside_a_domain_it_warns_and_stays_finite_and_positive():
    with pytest.warns(KrigingWarning, match="x0 must be positive"):
        found = fitted().posterior([[0.0, 0.0], [-5.0, 1.0], [1e30, 50.0]], gradient=True)
    for part in found.mean, found.gradient, found.std, *found.interval():
        assert part.isfinite().all()
    assert (found.mean > 0).all()


def test_an_input_with_zeros_among_decades_gets_an_asinh(tmp_path):
    doses = torch.cat([torch.zeros(3), torch.logspace(-3, 2, 27)])[:, None]
    new = torch.logspace(-2.9, 1.9, 50)[:, None]
    y, truth = (x[:, 0] / (0.02 + x[:, 0]) - x[:, 0] / (3 + x[:, 0]) for x in (doses, new))
    model = Surrogate().fit(doses, y)
    assert model.scales_["x0"] == "asinh" and "x0" in model.summary().split("crowd")[1]
    assert model.predict(new) == approx(truth.numpy(), abs=2e-3)
    model.save(tmp_path)
    assert np.array_equal(Surrogate.load(tmp_path).predict(new), model.predict(new))


@given(st.sampled_from(["log", "asinh"]), st.booleans(), st.integers(0, 99))
def test_scaled_partials_follow_the_chain_rule(scale, logs_output, seed):
    x, y, dy = drag_runs(9, seed)
    data = Observations.of(x, y, dy)
    scales = Scales.of(data, {0: scale} | ({OUTPUT: "log"} if logs_output else {}))
    scaled = scales.runs(data)
    slopes = torch.autograd.grad(scales.points(x.requires_grad_()).sum(), x)[0]
    assert_close(scaled.table[:, 1:] * slopes, dy / y[:, None] if logs_output else dy)
    assert_close(scales.means(data.x, scaled.table), data.table)


@pytest.mark.parametrize(
    "scales, cause",
    [
        ({"x1": "log"}, "x1 has no logarithm"),
        ({"y": "asinh"}, "y is an output"),
        ({"z": "log"}, "the columns are x0, x1, y"),
        ({"x0": "sqrt"}, "linear, log, asinh"),
    ],
)
def test_a_scale_that_cannot_be_is_refused(scales, cause):
    with pytest.raises(ValueError, match=cause):
        Surrogate(scales=scales).fit(*drag_runs(9, 0))


def weierstrass(x):
    return sum((2**k * x + k).sin() / 2**k for k in range(8))


@pytest.mark.parametrize("function, nu", [(torch.sin, math.inf), (weierstrass, 1.5)])
def test_the_smoothness_follows_the_function(function, nu):
    x = 4 * runs(torch.sum, 60, 1)[0] - 2
    assert choose_scales(Observations.of(x, function(x).sum(1) - 2), {})[1] == nu


def noisy_runs(n, growth):
    x = torch.rand(n, 1)
    deviations = 0.02 * growth ** x[:, 0]
    return x, (6 * x[:, 0]).sin() + deviations * torch.randn(n), deviations


@pytest.mark.parametrize("growth", [1, 30])
def test_noise_that_varies_is_learnt_only_where_it_does(growth, tmp_path):
    model = Surrogate().fit(*noisy_runs(200, growth)[:2])
    assert ("The noise varies" in model.summary()) == (growth > 1)
    x, y, _ = noisy_runs(2000, growth)
    lower, upper = model.posterior(x).interval()
    for half in x[:, 0] < 0.5, x[:, 0] >= 0.5:
        assert 0.9 < ((lower <= y) & (y <= upper))[half].double().mean() < 0.99
    model.save(tmp_path)
    assert np.array_equal(Surrogate.load(tmp_path).predict(x, True), model.predict(x, True))


def test_known_error_bars_discount_a_run(tmp_path):
    x, y, deviations = noisy_runs(30, 1)
    y[::5] += 1
    deviations[::5] = 1
    model = Surrogate().fit(x, y, y_var=deviations**2)
    assert model.predict(x) == approx((6 * x[:, 0]).sin().numpy(), abs=0.1)
    pd.DataFrame({"x": x[:, 0], "f": y, "f_err": deviations}).to_csv(
        path := tmp_path / "runs.csv", index=False
    )
    assert main(["fit", str(path), "--target", "f", "--auto", "--out", str(tmp_path)]) == 0
    assert Surrogate.load(tmp_path).predict(x)[:, 0] == approx(model.predict(x), abs=1e-3)


def test_the_motorcycles_error_bars_are_narrow_before_the_impact(data):
    table = data("mcycle.csv")
    model = Surrogate().fit(table["times"][:, None], table["accel"])
    before, during = model.posterior([[8.0], [30.0]]).std
    assert before < 5 and 20 < during < 45


@pytest.mark.parametrize("sign", [1, -1])
def test_scales_that_cover_new_runs_keep_the_old_ones_in_place(sign):
    x = torch.tensor([[1.0], [10.0], [100.0], [1e-6], [1e3]], dtype=torch.float64)
    y = sign / x[:, 0]
    y[-1] = torch.nan
    old = Observations.of(x[:3], y[:3])
    new = Observations.of(x[3:], y[3:])
    scales = Scales.of(old, {0: "log", OUTPUT: "log"})
    wider = scales.covering(old, new)
    assert torch.equal(wider.runs(old).x, scales.runs(old).x)
    assert torch.equal(wider.runs(old).y, scales.runs(old).y)
    assert_close(wider.runs(new).x, new.x.log())
    assert float(wider.runs(new).y[0]) == approx(math.log(1e7))
