import io
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy.optimize import rosen, rosen_der

from tests.marks import slow
from torchgpd.gp import ValuesAndPartials
from torchgpd.optimize import History, Optimizer, minimize
from torchgpd.optimize.local_model import LocalProcess

pytestmark = pytest.mark.filterwarnings("error::torchgpd.models.KrigingWarning")
BOX = np.array([[-2.0, -2.0], [2.0, 2.0]])


def valley(x):
    return rosen(x), rosen_der(x)


def local(f, budget=80, box=BOX, start=(-1.2, 1.0), **options):
    return minimize(f, box, budget, strategy="local", initial=[start], **options)


def hs71(x):
    a, b, c, d = x
    values = [a * d * (a + b + c) + c, x.prod(), x @ x]
    return values, [[d * (2 * a + b + c), a * d, a * d + 1, a * (a + b + c)], x.prod() / x, 2 * x]


def circle(x):
    return [x.sum(), x @ x], [[1, 1], 2 * x]


def test_it_converges_deeply_and_says_so():
    result = local(valley)
    assert result.fun < 1e-15 and len(result.history) < 45
    assert result.converged and result.feasible and result.message.startswith("Converged")


@given(st.integers(0, 2**16))
def test_the_written_out_mean_is_the_posteriors(seed):
    z = np.random.default_rng(seed).uniform(-1, 1, (6, 2)) * (np.arange(6) > 0)[:, None]
    slopes = 5 * np.cos(5 * z)
    slopes[seed % 6, 1] = np.nan
    model, point = LocalProcess(z, np.sin(5 * z).sum(1), slopes), np.array([0.3, -0.2])
    means = (
        model.scale
        * model.posterior.means(ValuesAndPartials(torch.tensor(np.stack([point, z[0]])), (0, 1)))
        .view(2, 3)
        .numpy()
    )
    curved = means[0] - means[1] - np.append(means[1, 1:] @ point, [0, 0])
    value, gradient = model.mean(point)
    assert np.append(value - model.gradient @ point, gradient - model.gradient) == approx(
        curved, abs=1e-5
    )


@pytest.mark.parametrize(
    "trouble", ["no gradients", "a missing partial", "noisy gradients", "failures"]
)
def test_it_copes(trouble):
    random = np.random.default_rng(0)

    def f(x):
        value = (x - 0.5) ** 2 @ [1, 9] + x[0] ** 4
        gradient = 2 * (x - 0.5) * [1, 9] + [4 * x[0] ** 3, 0]
        return {
            "no gradients": (value, None),
            "a missing partial": (value, gradient * [1, np.nan]),
            "noisy gradients": (value, gradient + 0.05 * random.normal(size=2)),
            "failures": (value, gradient) if random.random() < 0.7 else (math.nan, None),
        }[trouble]

    root = min(np.roots([4, 0, 2, -1]), key=lambda z: abs(z.imag)).real
    assert local(f, 35).x.numpy() == approx([root, 0.5], abs=1e-3)


@pytest.mark.parametrize(
    "f, constraints, message",
    [
        (lambda x: (rosen(x), -rosen_der(x)), None, "the gradients are not theirs"),
        (lambda x: (x[0], [1, 0]) if x[0] > -1.5 else math.nan, None, "the runs fail"),
        (circle, [(None, -1)], "missed by 1,"),
    ],
)
def test_it_does_not_claim_to_converge_when_it_has_not(f, constraints, message):
    result = local(f, 120, constraints=constraints)
    assert not result.converged and message in result.message
    assert result.feasible == (constraints is None) and result.violation == approx(
        len(constraints or ())
    )


def test_hock_and_schittkowskis_71_from_an_infeasible_start():
    result = local(
        hs71, 30, np.outer([1, 5], np.ones(4)), [1, 5, 5, 1], constraints=[(25, None), (40, 40)]
    )
    assert result.converged and result.feasible and result.violation <= 1e-6
    assert result.fun == approx(17.0140173, abs=1e-5) and result.constraints.tolist() == approx(
        [25, 40]
    )
    assert result.x.tolist() == approx([1, 4.7429994, 3.8211503, 1.3794082], abs=1e-4)
    assert len(result.plot().axes) == 3


@pytest.mark.parametrize("strategy, error", [("auto", 1e-5), slow("global", 0.02)])
def test_the_other_strategies_take_constraints(strategy, error):
    result = minimize(
        circle, BOX, 12, strategy=strategy, constraints=[(None, 2)], feasibility=error / 10
    )
    assert result.feasible and result.fun == approx(-2, abs=error) and len(result.history) == 12


@pytest.mark.slow
def test_auto_leaves_a_shallow_basin_and_finishes_in_the_deep_one():
    def wells(x):
        return (x**2 - 1) ** 2 + 0.3 * x, 4 * x * (x**2 - 1) + 0.3

    box, least = np.array([[-2.0], [2.0]]), np.roots([4, 0, -4, 0.3]).min()
    assert local(wells, box=box, start=[1.2]).x > 0
    assert minimize(wells, box, 16, initial=[[1.2]]).x.item() == approx(least, abs=1e-5)


def test_batches_results_in_any_order_and_resuming(tmp_path):
    options = {"constraints": [(2, 2)], "strategy": "local", "checkpoint": tmp_path / "runs.csv"}
    optimizer = Optimizer(BOX, **options)
    for _ in range(12):
        if not len(X := optimizer.ask(3)):
            break
        assert len(np.unique(np.vstack([optimizer.history.X, optimizer.pending]), axis=0)) == len(
            optimizer.history
        ) + len(optimizer.pending)
        for x in optimizer.pending[::-1][1:]:  # The latest is still running.
            optimizer.tell(x, *circle(x))
        optimizer = Optimizer(BOX, **options)
        assert np.array_equal(optimizer.pending, X[-1:])
    assert optimizer.result.fun == approx(-2, abs=1e-6)
    assert optimizer.predict([-1, -1])[0][0] == approx([-2, 2], abs=1e-3)
    optimizer.cancel(optimizer.pending.round(4))
    assert not len(optimizer.pending)
    assert torch.equal(History.load(options["checkpoint"]).dc, optimizer.history.dc)
    with pytest.raises(ValueError, match="holds 1 constraints, but constraints has 0"):
        Optimizer(BOX, checkpoint=options["checkpoint"])


def test_a_batch_is_told_at_once_and_runs_outside_the_box_only_teach():
    optimizer = Optimizer(BOX, strategy="local", initial=1)
    X = np.array([[0.0, 0], [1, 1], [-5, -5]])
    optimizer.tell(X, X.sum(1), np.ones((3, 2)))
    assert optimizer.result.fun == 0 and (optimizer.ask() < 0).all()
    optimizer.result.plot().savefig(io.BytesIO())


@pytest.mark.parametrize(
    "options, message",
    [
        ({"strategy": "locl"}, "Did you mean 'local'"),
        ({"constraints": (None, 0)}, r"a \(lower, upper\) pair for each output"),
        ({"constraints": [(1, 0)]}, r"No number lies within constraints\[0\]"),
        ({"constraints": [(0, 1)] * 2}, r"3 values and a \(3, 2\) Jacobian"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(ValueError, match=message):
        minimize(circle, BOX, 5, **options)


def bowl(x, weights=1):
    return (weights * (x - 0.3) ** 2).sum(), 2 * (x - 0.3) * weights


@pytest.mark.parametrize(
    "f, box, starts, least",
    [
        (lambda x: bowl(x) if x[0] > -1 else (1e10, 0 * x), BOX, [[-1.2, 1], [1, 1]], 0),
        (lambda x: (np.cosh(20 * x).sum(), 20 * np.sinh(20 * x)), BOX, [[-2, 1], [0.2, 0.2]], 2),
        (valley, 1e6 * BOX, [[-1.2, 1]], 0),
        (lambda x: bowl(x, np.array([1e4, 1])), BOX, [[-1.2, 1]], 0),
        (lambda x: bowl(x, np.array([1e6, 1])), BOX, [[-1.2, 1]], 0),
    ],
    ids=["a penalty", "a wild run", "wide bounds", "badly scaled", "worse scaled"],
)
def test_unlike_scales_do_not_end_the_search_early(f, box, starts, least):
    result = minimize(f, box, 90, strategy="local", initial=starts)
    assert result.converged and result.fun == approx(least, abs=1e-10)


def test_a_slope_that_the_model_cannot_see_is_no_convergence():
    assert not local(lambda x: bowl(x, np.array([1e10, 1])), 15).converged


@pytest.mark.parametrize("start", [(-1.2, 1), (0.2, 0.5)])
def test_an_equality_may_be_given_twice(start):
    def f(x):
        return [x.sum(), x @ x, 2 * x @ x], [[1, 1], 2 * x, 4 * x]

    result = local(f, 30, start=start, constraints=[(1, 1), (2, 2)])
    assert result.converged and result.fun == approx(-(2**0.5), abs=1e-5)


def test_a_miss_by_rounding_names_feasibility():
    def f(x):
        return [x.sum(), 1e13 * (x @ x) + 0.25], [[1, 1], 2e13 * x]

    options = {"constraints": [(1e13, 1e13)], "feasibility": 1e-6}
    optimizer = Optimizer(BOX, strategy="local", initial=1, **options)
    optimizer.tell(x := -np.ones(2) / 2**0.5, *f(x))
    assert "Raise feasibility" in optimizer.result.message


def test_one_run_gives_no_error_bar():
    optimizer = Optimizer(BOX, strategy="local", initial=1)
    optimizer.tell([1, 1], *bowl(np.ones(2)))
    assert np.isnan(optimizer.predict(optimizer.ask())[1]).all()


def test_a_history_beside_a_checkpoint_keeps_the_pending_runs(tmp_path):
    optimizer = Optimizer(BOX, strategy="local", checkpoint=tmp_path / "runs.csv")
    X = optimizer.ask(3)
    optimizer.tell(X[0], *bowl(X[0]))
    later = Optimizer(BOX, history=optimizer.history)
    later.tell(X[1], *bowl(X[1]))
    resumed = Optimizer(BOX, history=later.history, checkpoint=tmp_path / "runs.csv")
    assert np.array_equal(resumed.pending, X[2:])
