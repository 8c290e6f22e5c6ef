import math
from types import SimpleNamespace

import mpmath
import pytest
import torch
from pytest import approx

from torchgpd.optimize.acquisition import (
    log_expected_improvement,
    log_feasibility,
    log_success,
    maximise,
)

STD = 0.5


def assert_matches(acquisition, exact, mean):
    """In its value, and in its derivatives in the mean and the variance."""
    moments = torch.tensor([mean, STD**2], dtype=torch.float64, requires_grad=True)
    value = acquisition(SimpleNamespace(mean=moments[0], variance=moments[1]))
    (gradient,) = torch.autograd.grad(value, moments)

    def log_exact(mean, variance):
        return mpmath.log(exact(mean, mpmath.sqrt(variance)))

    with mpmath.workdps(100):
        point = mpmath.mpf(mean), mpmath.mpf(STD**2)
        assert value.item() == approx(float(log_exact(*point)), rel=1e-13, abs=1e-14)
        partials = [float(mpmath.diff(log_exact, point, order)) for order in ((1, 0), (0, 1))]
    assert gradient.tolist() == approx(partials, rel=1e-10, abs=1e-14)


@pytest.mark.parametrize(
    "z", [1e6, 40, 3, 0, -0.999, -1, -1.001, -5, -40, -99.9, -100, -100.1, -1e4, -1e8, -1e12]
)
def test_log_expected_improvement_is_exact_far_into_the_tail(z):
    def exact(mean, std):
        z = (2 - mean) / std
        return std * (mpmath.npdf(z) + z * mpmath.ncdf(z))

    assert_matches(lambda p: log_expected_improvement(p, best=2.0), exact, 2 - STD * z)


@pytest.mark.parametrize("mean", [-1e9, -30, -1, 0.3, 0.5, 2, 30, 1e9])
@pytest.mark.parametrize("lower, upper", [(-math.inf, 2), (-1, math.inf), (-1, 2)])
def test_log_feasibility_is_exact_in_both_tails(mean, lower, upper):
    def exact(mean, std):
        a = (lower - mean) / std
        b = (upper - mean) / std
        return mpmath.ncdf(-a) - mpmath.ncdf(-b) if a > 0 else mpmath.ncdf(b) - mpmath.ncdf(a)

    assert_matches(lambda p: log_feasibility(p, lower, upper), exact, mean)


def test_an_equality_can_be_met_and_no_limit_always_is():
    posterior = SimpleNamespace(mean=torch.tensor([1.0, 2.0]), variance=torch.zeros(2))
    met, missed = log_feasibility(posterior, 1, 1).tolist()
    assert met == 0 and -math.inf < missed < -100
    assert not log_feasibility(posterior, -math.inf, math.inf).any()


def test_success_is_an_even_chance_halfway_to_a_failure():
    x = torch.tensor([[0.0], [0.5], [1.0]], dtype=torch.float64)
    assert log_success(x, x[2:], x[:1]).exp().tolist() == approx([1, 0.5, 0])


def test_each_start_climbs_its_own_peak_in_few_calls():
    """A narrow peak, and a broad, slanting one whose top lies beyond a bound."""
    calls = []

    def peaks(x):
        calls.append(len(x))
        a, b = x.T
        narrow = 1 - 1e6 * (x - 0.2).square().sum(1)
        return torch.maximum(narrow, -((a - 1.5) ** 2) - 30 * (b - a / 2) ** 2)

    starts = torch.tensor([[0.6, 0.9], [0.2003, 0.1998], [1.0, 0.0]], dtype=torch.float64)
    points, values = maximise(peaks, starts)
    assert values == approx([1, -0.25, -0.25], abs=1e-4)
    assert points.flatten() == approx([0.2, 0.2, 1, 0.5, 1, 0.5], abs=1e-3)
    assert len(calls) < 20


def test_a_climb_stays_put_on_the_flat_and_stops_short_of_nan():
    starts = torch.tensor([[0.3], [0.45]], dtype=torch.float64)
    assert maximise(lambda x: 0 * x[:, 0], starts)[0].tolist() == starts.tolist()
    points, _ = maximise(lambda x: torch.where(x < 0.5, x, torch.nan)[:, 0], starts)
    assert ((points > 0.49) & (points < 0.5)).all()
