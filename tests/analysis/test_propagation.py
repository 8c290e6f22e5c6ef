"""Distributions through a model, against closed forms."""

import functools
import io
import math
import pickle
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, stats

from tests.marks import slow
from torchgpd import Kriging, Surrogate
from torchgpd.analysis import Estimate
from torchgpd.analysis.check_distribution import beyond_the_runs
from torchgpd.kernels import RBFKernel
from torchgpd.models import KrigingWarning

pytestmark = pytest.mark.filterwarnings("error::torchgpd.models.KrigingWarning")
PI = math.pi
NORMAL = stats.norm(0.5, 0.1)


def design(n, d, seed=0):
    return stats.qmc.LatinHypercube(d, rng=seed).random(n)


def holds(estimate, exact, level=0.95):
    lower, upper = estimate.interval(level)
    return lower <= exact <= upper


@functools.cache
def plane():
    """Of 2 a - b, which it knows all but exactly."""
    frame = pd.DataFrame(design(30, 2), columns=["a", "b"])
    return Kriging(frame, 2 * frame.a - frame.b, np.tile([2.0, -1.0], (30, 1))).fit(check=False)


@functools.cache
def through_plane():
    return plane().propagate({"b": NORMAL, "a": NORMAL})


def ishigami(n, seed, **options):
    X = (2 * design(n, 3, seed) - 1) * PI
    a, b, c = X.T
    y = np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2
    dy = np.c_[np.cos(a) * (1 + 0.1 * c**4), 7 * np.sin(2 * b), 0.4 * c**3 * np.sin(a)]
    out = Surrogate(**options).fit(X, y, dy).propagate([stats.uniform(-PI, 2 * PI)] * 3)
    return out, [out.mean, out.variance, out.probability(above=10)]


@functools.cache
def exact_ishigami():
    """The mean, the variance and P(f > 10); then the first-order and total indices."""
    of_a = (1 + 0.1 * PI**4 / 5) ** 2 / 2
    of_b = 49 / 8
    of_ac = 0.01 * PI**8 * (1 / 18 - 1 / 50)
    variance = of_a + of_b + of_ac
    b, c = np.meshgrid(*[np.linspace(0, PI, 1001)] * 2)
    given_both = np.arccos(np.minimum((10 - 7 * np.sin(b) ** 2) / (1 + 0.1 * c**4), 1)) / PI
    above = integrate.trapezoid(integrate.trapezoid(given_both)) / 1000**2
    return [3.5, variance, above], np.array([of_a, of_b, 0, of_a + of_ac, of_b, of_ac]) / variance


@pytest.mark.parametrize("members", [["axes"], slow(None)])
def test_ishigami_from_120_runs(members):
    out, estimates = ishigami(120, 0, members=members)
    exact, shares = exact_ishigami()
    for estimate, value, precision in zip(estimates, exact, [0.02, 0.15, 0.002]):
        assert holds(estimate, value)
        assert estimate.std < precision
    indices = out.sensitivity()
    for estimate, share in zip(indices.first_order_estimates + indices.total_estimates, shares):
        assert holds(estimate, share, 0.99)
        assert estimate.std < 0.01


@pytest.mark.slow
def test_a_surrogate_that_overlooks_an_input_is_not_sure_that_it_is_idle():
    X = (2 * design(30, 3, seed=7) - 1) * PI
    y = np.sin(X[:, 0]) * (1 + 0.1 * X[:, 2] ** 4) + 7 * np.sin(X[:, 1]) ** 2
    indices = Surrogate().fit(X, y).propagate([stats.uniform(-PI, 2 * PI)] * 3).sensitivity()
    assert holds(indices.total_estimates[2], exact_ishigami()[1][-1])


@cache
def poor_estimates():
    """The mean's, the variance's and the probability's, each with the exact value."""
    warnings.filterwarnings("ignore", "The model predicts no better")
    found = [ishigami(30, seed)[1] for seed in range(10)]
    return list(zip(zip(*found), exact_ishigami()[0]))


@pytest.mark.slow
def test_a_poor_surrogate_says_how_poor():
    for estimates, value in poor_estimates():
        assert sum(holds(estimate, value) for estimate in estimates) >= 8


TOO_WIDE = pytest.mark.xfail(reason="Heavy-tailed draws give a variance a long upper tail.")


@pytest.mark.slow
@pytest.mark.parametrize("statistic", [0, pytest.param(1, marks=TOO_WIDE), 2])
def test_a_poor_surrogate_does_not_overstate_it(statistic):
    estimates, value = poor_estimates()[statistic]
    assert np.median([abs(estimate - value) / estimate.std for estimate in estimates]) > 0.2


def test_the_means_uncertainty_is_that_of_bayesian_quadrature():
    X = design(8, 2)
    kernel = RBFKernel()
    kernel.lengthscale = 0.3
    model = Kriging(
        X, np.sin(5 * X).sum(1), kernel=kernel, trend="zero", variance=1.0, noise="none"
    )
    grid = (np.indices((40, 40)).reshape(2, -1).T + 0.5) / 40

    def k(a, b):
        return np.exp(-np.square(a[:, None] - b).sum(-1) / (2 * 0.3**2))

    means = k(X, grid).mean(1)
    exact = math.sqrt(k(grid, grid).mean() - means @ np.linalg.solve(k(X, X), means))
    assert model.propagate([stats.uniform()] * 2).mean.std == pytest.approx(exact, rel=0.15)


def test_a_plane_of_normals_is_normal():
    out = through_plane()
    exact = stats.norm(0.5, 0.1 * math.sqrt(5))
    for estimate, value in [
        (out.mean, exact.mean()),
        (out.std, exact.std()),
        (out.variance, exact.var()),
        *zip(out.quantile([0.01, 0.5]), exact.ppf([0.01, 0.5])),
        (out.probability(above=1), exact.sf(1)),
        (out.probability(below=0.2), exact.cdf(0.2)),
        (out.probability(above=0.2, below=1), exact.cdf(1) - exact.cdf(0.2)),
        *zip(out.sensitivity().total_estimates, [0.8, 0.2]),
    ]:
        assert holds(estimate, value, 0.998)
        assert 0 < estimate.std < 0.003
    assert out.sensitivity().directions[0] == pytest.approx(np.array([2, -1]) / 5**0.5, abs=0.02)


@pytest.mark.slow
def test_the_sampling_error_is_calibrated():
    exact = stats.norm(0.5, 0.1 * math.sqrt(5))
    hits = []
    for seed in range(30):
        out = plane().propagate([NORMAL, NORMAL], seed=seed)
        hits.append([holds(out.std, exact.std()), holds(out.quantile(0.99), exact.ppf(0.99))])
        hits[-1] += [holds(out.probability(above=exact.isf(p)), p) for p in (0.3, 1e-2, 1e-4)]
    assert (np.mean(hits, 0) >= 0.83).all()


def test_no_point_beyond_a_limit_is_not_certainty():
    never = through_plane().probability(above=5)
    assert never == 0
    assert 1e-5 < never.interval()[1] < 1e-4
    assert through_plane().probability(below=5).std == pytest.approx(never.std)


def test_fixed_inputs_leave_the_models_own_interval():
    X = design(10, 2)
    model = Surrogate(members=["axes"]).fit(X, np.sin(3 * X).sum(1))
    out = model.propagate(np.array([0.3, 0.6]))
    expected = model.posterior([[0.3, 0.6]], noise=False)
    assert out.mean == pytest.approx(expected.mean.item())
    assert out.mean.std == pytest.approx(expected.std.item(), rel=0.15)
    assert out.std < 1e-12
    assert not out.sensitivity().total.any()
    out.plot().savefig(io.BytesIO())


@pytest.mark.parametrize(
    "distribution",
    [
        stats.Normal(mu=0.5, sigma=0.1),
        stats.rv_discrete(values=([0.2, 0.7], [0.25, 0.75])),
        slow(stats.Mixture([stats.Uniform(a=0.1, b=0.2), stats.Uniform(a=0.6, b=0.9)])),
        slow(stats.rv_histogram(([1, 3], [0.1, 0.5, 0.9]))),
        slow(stats.bernoulli(0.3)),
    ],
)
def test_every_kind_of_distribution(distribution):
    out = plane().propagate([distribution, torch.tensor(0.5)])
    assert out.mean == pytest.approx(2 * distribution.mean() - 0.5, abs=1e-3)
    assert out.sensitivity().total == pytest.approx([1, 0], abs=0.01)


def test_logarithmic_scales_give_a_lognormal():
    x = 10 ** (4 * design(20, 1) - 2)
    scales = {"x0": "log", "y": "log"}
    model = Surrogate(members=["axes"], scales=scales).fit(x, -(x[:, 0] ** 2), -2 * x)
    out = model.propagate(stats.lognorm(0.3))
    exact = stats.lognorm(0.6)
    assert out.mean == pytest.approx(-exact.mean(), rel=2e-3)
    assert out.quantile(0.01) == pytest.approx(-exact.ppf(0.99), rel=5e-3)
    assert holds(out.probability(below=-2), exact.sf(2))
    with pytest.warns(KrigingWarning, match="2.3% of the distribution of x0 is not positive"):
        model.propagate([stats.norm(2, 1)])


def test_a_category_takes_a_label_or_probabilities():
    frame = pd.DataFrame({"x": design(16, 1)[:, 0], "flap": ["up", "down"] * 8})
    model = Surrogate(members=["axes"]).fit(frame, frame.x + 0.2 * (frame.flap == "up"))
    assert model.propagate([NORMAL, "UP"]).mean == pytest.approx(0.7, abs=1e-3)
    out = model.propagate({"x": NORMAL, "flap": {"up": 0.25, "down": 0.75}})
    assert out.mean == pytest.approx(0.55, abs=1e-3)
    assert out.sensitivity().first_order == pytest.approx([4 / 7, 3 / 7], abs=0.01)
    for entry, message in [
        ("left", "the runs have only"),
        (1, "the runs have only"),
        ({"up": 0.5}, "sum to 0.5"),
        ({"up": 1.5, "down": -0.5}, "not a probability"),
        (NORMAL, "is a category"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            model.propagate([NORMAL, entry])


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ([NORMAL], "each of the 2 inputs"),
        ({"a": NORMAL}, "no distribution or value for b"),
        ({"a": 0, "b": 0, "c": 0}, "Unknown key 'c'"),
        (stats.multivariate_normal([0, 0]), "joint distribution"),
        (
            [stats.multivariate_normal([0, 0]), 0],
            "a needs a number, or a SciPy distribution of one",
        ),
        ([stats.norm([0, 1]), 0], r"shape \(2,\)"),
        ([stats.Normal(mu=[0, 1]), 0], r"shape \(2,\)"),
        ([stats.gamma, 0], r"call it, as gamma\(a\)"),
        ([stats.Normal, 0], "class Normal"),
        ([stats.norm(0, 0), 0], "invalid parameters"),
        ([stats.norm(math.nan), 0], "invalid parameters"),
        ([torch.distributions.Normal(0.0, 1.0), 0], "needs a SciPy distribution"),
        ([0, math.nan], "b is nan"),
        ([0, (0, 1)], "got a tuple"),
        ([0, None], "b needs a number"),
    ],
)
def test_bad_inputs_are_refused(inputs, message):
    with pytest.raises((ValueError, TypeError), match=message):
        plane().propagate(inputs)


def test_bad_questions_are_refused():
    out = through_plane()
    for ask, message in [
        (out.probability, "needs a limit"),
        (lambda: out.probability(above=math.nan), "one number"),
        (lambda: out.probability(above=2, below=1), "No value is both"),
        (lambda: out.quantile(99), "needs a probability"),
        (lambda: out.quantile(1e-7), "no smaller tail"),
        (lambda: out.mean.interval(95), "between 0 and 1"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            ask()


def doubts(runs, points):
    return list(beyond_the_runs(Kriging(runs, runs.sum(1)), points))


def test_leaving_the_runs_is_warned_of():
    with pytest.warns(
        KrigingWarning, match=r"5\d% of the distribution of b lies outside"
    ) as caught:
        plane().propagate([NORMAL, stats.norm(1, 0.1)])
    assert [warning.filename for warning in caught] == [__file__]
    assert "x1 = 1.2 lies outside" in doubts(design(30, 2), np.array([[0.5, 1.2]] * 9))[0]
    diagonal = design(40, 1) + 0.02 * design(40, 2)
    assert "far from any run" in doubts(diagonal, design(512, 2))[0]


def test_the_designs_own_distribution_is_not():
    rng = np.random.default_rng(0)
    alarms = 0
    for n, d in [(10, 2), (30, 3), (100, 2), (100, 10), (500, 4)] * 5:
        for shaped in (np.asarray, stats.norm.ppf, lambda u: 10 ** (4 * u)):
            found = doubts(shaped(rng.random((n, d))), shaped(rng.random((4096, d))))
            alarms += bool(found)
            assert not (found and shaped is np.asarray)
    assert alarms <= 9
    grid = np.indices((3, 40)).reshape(2, -1).T / [2, 39]
    assert not doubts(grid, design(512, 2))


def test_results_repeat_pickle_and_print():
    out = through_plane()
    state = torch.get_rng_state()
    assert plane().propagate([NORMAL, NORMAL]).mean.interval() == out.mean.interval()
    assert torch.equal(state, torch.get_rng_state())
    assert pickle.loads(pickle.dumps(out.std)).interval() == out.std.interval()
    assert str(pickle.loads(pickle.dumps(out))) == str(out)
    assert "standard deviation  0.22" in str(out)
    assert repr(Estimate(1234.5678, 1234.5678 + np.linspace(-1, 1, 99))) == "1234.57 ± 0.48"
    assert repr(Estimate(3.0, [3.0])) == "3 ± 0"


def test_on_any_device(device):
    X = torch.tensor(design(12, 2), device=device)
    out = Kriging(X, X.sum(1)).fit(check=False).propagate([NORMAL, 0.5])
    assert out.mean == pytest.approx(1, abs=1e-3)
    assert out.sensitivity().total == pytest.approx([1, 0], abs=0.01)
