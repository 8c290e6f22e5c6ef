"""A fit that does not suit its data says so; a sound one is silent."""

import numpy as np
import pytest
import torch

from tests import reference
from torchgpd import Kriging
from torchgpd import kernels as K
from torchgpd.models import Iterative, KrigingWarning

pytestmark = pytest.mark.filterwarnings("error::torchgpd.models.KrigingWarning")


def sines(n=30, d=2, seed=0):
    x = reference.runs(n, d, seed)[0]
    return x, (3 * x).sin().sum(1), 3 * (3 * x).cos()


def said(*data, **options):
    with pytest.warns(KrigingWarning) as caught:
        Kriging(*data, **options).fit()
    assert {warning.filename for warning in caught} == {__file__}
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("fault", ["value", "value alone", "gradient", "both"])
def test_one_bad_run_is_named(fault, seed):
    x, y, dy = sines(seed=seed)
    y[7] += 5 * (fault != "gradient")
    dy[7] *= 100 if fault in ("gradient", "both") else 1
    assert "One run contradicts the rest: row 7 " in said(x, y, None if "alone" in fault else dy)


def test_several_bad_runs_among_noisy_ones_are_named_under_either_solver():
    x, y, _ = sines(80)
    y += 0.05 * torch.randn(80)
    y[[5, 41]] += torch.tensor([1.0, -2.0])
    for solver in ("exact", Iterative(fit_rows=79)):
        text = said(x, y, solver=solver)
        assert "2 runs contradict" in text and "row 5 " in text and "row 41 " in text


@pytest.mark.parametrize("seed", range(3))
def test_pure_noise_is_no_better_than_the_mean(seed):
    torch.manual_seed(seed)
    assert "no better than the mean" in said(torch.rand(30, 16), torch.randn(30))


def test_false_confidence_with_fewer_runs_than_inputs():
    x, w = 2 * torch.rand(15, 35) - 1, torch.randn(35)
    text = said(x, x @ w + 0.2 * x.square().sum(1), w + 0.4 * x)
    assert "coverage of the 95% intervals is 0.0" in text


def test_a_jump_is_not_passed_off_as_noise():
    x, y, dy = sines()
    assert "noise is large" in said(x, y + (x[:, 0] > 0.5), dy)


def test_clusters_are_left_out_whole():
    x = torch.cat([0.1 + 0.01 * torch.randn(10, 2), 0.9 + 0.01 * torch.randn(10, 2)])
    y, dy = (x * x).sum(1) + 3 * (x[:, 0] > 0.5) * (x[:, 0] - 0.5), 2 * x
    dy[:, 0] += 3 * (x[:, 0] > 0.5)
    assert "2 tight clusters" in said(x, y + 5 * (x[:, 0] > 0.5), dy)


@pytest.mark.parametrize("seed", range(6))
def test_sound_fits_are_silent(seed):
    x, y, dy = sines(20 + 10 * seed, 1 + seed % 3, seed)
    noise = 0.05 * (seed % 2)
    model = Kriging(x, y + noise * torch.randn_like(y), dy if seed < 4 else None).fit()
    assert model.cross_validate().normalised_rmse < 0.3


def test_airfoil_fits_are_never_worse_than_the_mean_in_silence(data):
    table = torch.tensor(data("airfoil_adjoint.csv").tolist())
    x, y, dy = table[:, 1:17], table[:, 17], table[:, 18:]
    for seed in (13, 31):
        rows = np.random.default_rng(seed).permutation(len(x))[:30]
        with pytest.warns(KrigingWarning, match="no better than the mean"):
            model = Kriging(x[rows], y[rows], dy[rows]).fit()
        assert (model.predict(x).mean - y).square().mean().sqrt() > y.std()


def test_one_lengthscale_for_unlike_units():
    x, y, _ = sines()
    text = said(x * torch.tensor([1, 1000]), y, kernel=K.MaternKernel())
    assert "MaternKernel(ard_num_dims=2)" in text
    Kriging(x * torch.tensor([1, 3]), y, kernel=K.MaternKernel()).fit()


def test_a_model_that_was_never_fitted():
    x, y, _ = sines()
    with pytest.warns(KrigingWarning, match=r"never fitted.*fit\(\)"):
        Kriging(300 * x, y).predict(300 * x)
    chosen = K.MaternKernel()
    chosen.lengthscale = 200.0
    assert Kriging(300 * x, y, kernel=chosen).predict(300 * x).mean.allclose(y, atol=0.01)


@pytest.mark.parametrize("gradients", [False, True])
@pytest.mark.parametrize(("offset", "variance"), [(3, 9.0), (3, 1e6), (1000, 1e6)])
@pytest.mark.parametrize("rows", [[7], range(0, 30, 2)])
def test_an_honest_error_bar_raises_no_alarm(rows, offset, variance, gradients):
    x, y, dy = sines()
    y_var, rows = torch.full_like(y, 1e-4), list(rows)
    y[rows] += offset * (-1) ** torch.arange(len(rows))
    y_var[rows] = variance
    Kriging(x, y, dy if gradients else None, y_var=y_var).fit().cross_validate(starts=1)


def test_an_honest_error_bar_on_a_gradient_raises_no_alarm():
    x, y, dy = sines()
    dy_var = torch.full_like(dy, 1e-4)
    dy[7], dy_var[7] = 1000, 1e6
    Kriging(x, y, dy, dy_var=dy_var).fit()
    noisy = y + 0.5 * y.std() * torch.randn(30), 3 * (3 * x).cos() + torch.randn(30, 2)
    Kriging(x, *noisy, dy_var=1.0).fit()


@pytest.mark.parametrize("trend", ["constant", "linear"])
def test_a_vague_run_does_not_hide_a_bad_one(trend):
    x, y, _ = sines()
    y_var = torch.full_like(y, 1e-4)
    y[7] += 3
    y[3], y_var[3] = 1000, 1e6
    assert "One run contradicts the rest: row 7 " in said(x, y, y_var=y_var, trend=trend)


@pytest.mark.parametrize("trend", ["linear", lambda x: torch.cat([x[:, :1] ** 0, x[:, :1]], 1)])
def test_a_steep_trend_hides_nothing(trend):
    x, y, dy = sines()
    y, dy = y + 1000 * x[:, 0], dy + torch.tensor([1000, 0])
    Kriging(x, y, dy, trend=trend).fit()
    bad = torch.arange(30) == 7
    assert "rest: row 7 (value" in said(x, y + 3 * bad, trend=trend)
    assert "rest: row 7 (gradient" in said(x, y, dy + 100 * bad[:, None], trend=trend)
    assert "about the trend" in said(x, y + 3 * (x[:, 1] > 0.5), dy, trend=trend)


def test_a_narrow_peak_is_not_called_bad_data():
    x = torch.linspace(-1, 1, 20)
    text = said(x, 1 / (1 + 100 * x * x))
    assert "agree with each other" in text and "row 9 " in text and "row 10 " in text
    assert "keep them, and add runs" in text and "missing" not in text
    x = torch.linspace(-1, 1, 21)  # One run on the peak could be either.
    assert "or a feature narrower than the spacing" in said(x, 1 / (1 + 400 * x * x))


@pytest.mark.slow_on_standin
def test_error_bars_and_trends_are_weighed_on_any_device(device):
    x, y, dy = sines()
    y_var = torch.full_like(y, 1e-4)
    y[7] += 3
    y[3], y_var[3] = 1000, 1e6
    x, y, dy, y_var = (part.to(device) for part in (x, y, dy, y_var))
    assert "rest: row 7 " in said(x, y, dy, y_var=y_var, trend="linear")
