"""Boxes, SciPy's keywords, pending points, designs, error bars and resuming."""

import numpy as np
import pytest
import torch
from pytest import approx
from scipy.optimize import Bounds

from tests.marks import slow
from torchgpd.models import KrigingWarning
from torchgpd.optimize import History, Optimizer, minimize

pytestmark = pytest.mark.filterwarnings("error::torchgpd.models.KrigingWarning")
BOX = Bounds([-1, -1], [2, 2])


def bowl(x):
    return ((x - 0.3) ** 2).sum(-1), 2 * (x - 0.3)


def waves(x):
    return (x**2 + np.sin(4 * x)).sum(-1), 2 * x + 4 * np.cos(4 * x)


def history_of(X, y, dy):
    return History(*map(torch.tensor, (X, y, dy)))


@pytest.mark.parametrize("start", [{"x0": [1, 0, 1]}, {"initial": [1, 0, 1]}])
def test_one_pair_of_limits_serves_every_input_of_the_start(start):
    assert minimize(bowl, Bounds(-1, 2), 1, **start).x.tolist() == [1, 0, 1]


@pytest.mark.parametrize("kind", [list, np.array])
def test_a_box_with_two_readings_draws_a_warning_unless_the_start_decides(kind):
    with pytest.warns(KrigingWarning, match=r"the box is \[-3, 1\] × \[4, 9\]"):
        Optimizer(kind([[-3, 4], [1, 9]]))
    Optimizer(kind([[-3, 0], [4, 9]]), initial=[[2, 1]])
    Optimizer(Bounds([-3, 4], [1, 9]))
    Optimizer(torch.tensor([[-3, 4], [1, 9]]))


@pytest.mark.parametrize("strategy", ["local", slow("auto"), slow("global")])
def test_equal_bounds_fix_an_input(strategy):
    box = Bounds([-1, 0.7, -1], [2, 0.7, 2])
    result = minimize(bowl, box, 10, strategy=strategy)
    assert (result.history.X[:, 1] == 0.7).all() and result.fun == approx(0.16, abs=1e-4)
    optimizer = Optimizer(box, strategy=strategy, history=result.history)
    with pytest.warns(KrigingWarning, match="another value in 1 of these runs"):
        optimizer.tell([0.3, 0.3, 0.3], 0)
    assert optimizer.result.fun == result.fun


def test_scipys_keywords():
    seen = []

    def stop(intermediate_result):
        if len(intermediate_result.history) == 3:
            raise StopIteration

    options = {"strategy": "local", "x0": [1, 1]}
    result = minimize(bowl, BOX, 3, jac=True, callback=seen.append, **options)
    assert len(seen) == 3 and np.array_equal(seen[-1], result.x)
    apart = minimize(
        lambda x: bowl(x)[0], BOX, 9, jac=lambda x: bowl(x)[1], callback=stop, **options
    )
    assert torch.equal(apart.history.X, result.history.X) and "callback" in apart.message


@pytest.mark.parametrize(
    "options, message",
    [
        ({"tol": 1e-8}, "budget.*feasibility"),
        ({"maxiter": 5}, "budget"),
        ({"method": "SLSQP"}, 'strategy="local"'),
        ({"jac": "2-point"}, "jac=False"),
        ({"stratgy": "local"}, "Did you mean 'strategy'"),
        ({"x0": [0, 0], "initial": 3}, "only one"),
        ({"initial": 10**9}, "limit of 100,000"),
        ({"noise_variance": np.ones((2, 1, 3))}, r"must be \(0, 1, 3\)"),
    ],
)
def test_a_wrong_keyword_names_the_right_one(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(None, BOX, 5, **options)


def test_a_huge_batch_is_refused():
    with pytest.raises(ValueError, match="limit of 1,000"):
        Optimizer(BOX).ask(10**9)


def test_moved_proposals_draw_a_warning_and_other_runs_do_not():
    optimizer = Optimizer(Bounds([0, 0], [20, 20]), initial=8)
    x = optimizer.ask()[0]
    optimizer.tell(20 - x, 1.0)
    optimizer.tell(x.round(3), 2.0)
    with pytest.warns(KrigingWarning, match=r"cancel\(proposal\)"):
        optimizer.tell(optimizer.ask().round(), 3.0)
    with pytest.warns(KrigingWarning, match="stay pending"):
        optimizer.tell(optimizer.ask() + 0.77, 4.0)
    assert len(optimizer.history) == 4


@pytest.mark.parametrize("strategy", ["local", slow("auto"), slow("global")])
def test_a_designs_order_changes_nothing(strategy):
    random = np.random.default_rng(0)
    X = random.uniform(-1, 2, (9, 2))
    y, dy = waves(X)
    y[3] = np.nan
    variances = random.uniform(0, 1e-4, (9, 1, 3))
    proposals = []
    for order in np.arange(9), random.permutation(9):
        design = {"history": history_of(X[order], y[order], dy[order]), "ordered": False}
        optimizer = Optimizer(BOX, strategy=strategy, noise_variance=variances[order], **design)
        proposals.append(optimizer.ask(2))
    assert np.array_equal(*proposals)


def test_a_design_that_grows_by_each_proposal_converges():
    X = np.random.default_rng(1).uniform(1, 2, (4, 2))
    for _ in range(30):
        design = history_of(X, *waves(X))
        optimizer = Optimizer(BOX, strategy="local", history=design, ordered=False)
        if not len(x := optimizer.ask()):
            break
        X = np.vstack([x, X])
    assert optimizer.result.converged


@pytest.mark.parametrize("strategy", ["local", "global"])
def test_a_run_with_a_wide_error_bar_misleads_no_model(strategy):
    X = np.random.default_rng(2).uniform(-0.2, 0.8, (14, 2))
    y, dy = bowl(X)
    variances = np.full((14, 1, 3), np.nan)
    variances[:, 0, 0] = 1e-6
    wild = np.argsort(y)[2]
    y[wild] -= 1
    variances[wild, 0, 0] = 1
    design = {"history": history_of(X, y, np.nan * dy), "ordered": False}
    optimizer = Optimizer(BOX, strategy=strategy, noise_variance=variances, **design)
    mean, std = optimizer.predict(X[wild])
    assert mean.item() == approx(y[wild] + 1, abs=0.02) and std.item() < 0.05
    assert np.linalg.norm(optimizer.ask(2) - 0.3, axis=1).min() < 0.1


@pytest.mark.parametrize(
    "strategy, counts",
    [
        ("local", [4, 4, 1, 1, 1, 1]),
        slow("auto", [1] * 11),
        slow("global", [3, 2, 1, 1, 1, 1]),
        slow("explore", [5, 1, 1, 1]),
    ],
)
def test_a_resumed_search_goes_on_as_it_would_have(strategy, counts, tmp_path):
    X = np.random.default_rng(3).uniform(-1, 2, (2, 2))
    design = {"history": history_of(X, *waves(X)), "ordered": False}
    options = {"strategy": strategy, "checkpoint": tmp_path / "runs.csv"}
    unbroken = Optimizer(BOX, strategy=strategy, **design)
    Optimizer(BOX, **options, **design)
    for count in counts:
        X = unbroken.ask(count)
        assert np.array_equal(Optimizer(BOX, **options).ask(count), X)
        for optimizer in unbroken, Optimizer(BOX, **options):
            optimizer.tell(X, *waves(X))
