"""Noise that the nugget hides, and that of observations of a kind that the fit never saw."""

import pytest
import torch
from pytest import approx

from torchgpd import Kriging


def smooth(x):
    return (3 * x).sin().sum()


def runs(n, value_noise=0.0, gradient_noise=0.0, function=smooth):
    x = torch.rand(n, 2)
    dy, y = torch.func.vmap(torch.func.grad_and_value(function))(x)
    return x, y + value_noise * torch.randn(n), dy + gradient_noise * torch.randn(n, 2)


@pytest.mark.parametrize("solver", ["exact", "iterative"])
@pytest.mark.filterwarnings("ignore:Conjugate gradients")
def test_float32_reports_the_noise_that_the_nugget_hides(solver):
    model = Kriging(*runs(200, 0.05, 0.2), solver=solver, dtype=torch.float32).fit(1, check=False)
    assert model.noise_variance.sqrt().tolist() == approx([0.05, 0.2, 0.2], rel=0.2)
    x, y, _ = runs(1000, 0.05)
    lower, upper = model.predict(x, noise=True).interval()
    assert 0.9 < ((lower < y) & (y < upper)).double().mean() < 0.99


def test_float32_does_not_call_the_nugget_noise_if_the_runs_are_exact():
    model = Kriging(*runs(100), dtype=torch.float32).fit(1, check=False)
    assert model.noise_variance[0] < 0.1 * model.nugget * model.sigma2


def test_float32_noise_reaches_every_draw(device):
    x, y, _ = (part.to(device) for part in runs(100, 0.05))
    model = Kriging(x, y, dtype=torch.float32).fit(1, check=False)
    without, noisy = (model.predict(x, draws=16, noise=noise).variance for noise in (False, True))
    assert (noisy - without).mean().item() == approx(model.noise_variance[0].item(), rel=0.5)


@pytest.mark.parametrize("solver", ["exact", "iterative"])
@pytest.mark.parametrize("y_var", [None, 0.05**2])
def test_new_noisy_gradients_get_a_level(solver, y_var):
    model = Kriging(*runs(60, 0.05)[:2], y_var=y_var, solver=solver).fit(1, check=False)
    newer = model.condition(*runs(80, 0.05, 0.2), y_var=y_var)
    expected = [0 if y_var else 0.05, 0.2, 0.2]
    assert newer.noise_variance.sqrt().tolist() == approx(expected, rel=0.3)


def test_noise_on_constant_slopes_gets_a_level():
    model = Kriging(*runs(60, 0.05, function=torch.sum)[:2]).fit(1, check=False)
    newer = model.condition(*runs(60, 0.05, 0.2, torch.sum))
    assert newer.noise_variance.sqrt().tolist() == approx([0.05, 0.2, 0.2], rel=0.3)


def test_noise_is_found_when_enough_runs_have_come(device):
    def on_device(*settings):
        return [part.to(device) for part in runs(*settings)]

    model = Kriging(*on_device(40)[:2]).fit(1, check=False)
    newer = model.condition(*on_device(1, 0, 0.2)).condition(*on_device(200, 0, 0.2))
    assert newer.noise_variance[1].sqrt().item() == approx(0.2, rel=0.3)


@pytest.mark.parametrize("first", [8, 40])
@pytest.mark.parametrize(
    "function", [smooth, torch.sum, lambda x: (-30 * (x - 0.5).square().sum()).exp()]
)
def test_new_exact_gradients_stay_exact(first, function):
    model = Kriging(*runs(first, function=function)[:2]).fit(1, check=False)
    newer = model.condition(*runs(40, function=function))
    assert newer.hyperparameters["gradient_noise_ratio"] == approx(1e-6)
