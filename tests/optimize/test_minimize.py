import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from botorch.test_functions import Branin

from tests.marks import slow
from torchgpd.optimize import History, Optimizer, minimize

BOX = [[-2.0, 10.0], [3.0, 30.0]]
pytestmark = pytest.mark.filterwarnings("ignore:bounds holds the lower limits")


def bowl(x):
    shifted = (x - x.new_tensor([1.0, 17.0])) / x.new_tensor([1.0, 4.0])
    return shifted.square().sum() + 5, 2 * shifted / x.new_tensor([1.0, 4.0])


def test_finds_a_minimum_reproducibly_and_leaves_the_global_seed_alone():
    state = torch.get_rng_state()
    result, again = (minimize(bowl, BOX, 8, seed=3) for _ in range(2))
    assert result.fun == pytest.approx(5, abs=1e-4) and result.x.tolist() == pytest.approx(
        [1, 17], abs=0.05
    )
    assert len(result.history) == 8 and torch.equal(result.history.X, again.history.X)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.slow
@pytest.mark.filterwarnings("error::torchgpd.models.KrigingWarning")
def test_stays_stable_as_points_crowd_at_the_optima():
    problem = Branin()

    def f(x):
        value = problem(x.requires_grad_()[None])
        return value, torch.autograd.grad(value, x)[0]

    result = minimize(f, problem.bounds, 32, strategy="global")
    assert result.fun - 5 / (4 * math.pi) < 1e-6
    assert len(result.history.X.unique(dim=0)) == 32


def test_failures_are_recorded_and_avoided():
    def f(x):
        assert isinstance(x, np.ndarray)
        return (
            (math.nan, None)
            if x[0] > 0.5
            else tuple(part.numpy() for part in bowl(torch.tensor(x)))
        )

    result = minimize(f, np.array(BOX), 18)
    failed = result.history.X[result.history.y.isnan()]
    assert 1 <= len(failed) <= 11 and torch.pdist(failed).min() > 1e-3
    assert result.fun < 5.6


@pytest.mark.parametrize(
    "options",
    [
        {"strategy": "explore", "input_transform": None},
        {"noise": "none", "kernel": None},
        {"dtype": torch.float32},
        slow({"draws": 8}),
    ],
)
def test_a_global_batch_avoids_pending_and_failed_runs(options):
    optimizer = Optimizer(BOX, **{"strategy": "global"} | options)
    for x in optimizer.ask(3):
        optimizer.tell(x, *bowl(x))
    optimizer.tell(torch.stack([x, x]), math.nan)  # A repeat of a run may fail, too.
    points = torch.cat([optimizer.ask(3), x[None]])
    assert torch.pdist(points).min() > 1e-3


def test_every_strategy_works_without_botorch():
    script = """
import sys
sys.modules["botorch"] = None
import numpy as np
from torchgpd.optimize import Optimizer

for strategy in ("local", "auto", "global", "explore"):
    optimizer = Optimizer(np.array([[-1, -1], [2, 2]]), strategy=strategy)
    for _ in range(3):
        for x in optimizer.ask(2):
            optimizer.tell(x, x @ x, 2 * x)
    mean, std = optimizer.predict([optimizer.result.x.tolist(), [2, 2]])
    assert abs(mean[0, 0] - optimizer.result.fun) < 0.01 and mean[1, 0] > 4 and std[1, 0] > 0
assert "torchgpd.bo" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_nothing_to_model():
    assert math.isnan(minimize(lambda x: (math.nan, None), BOX, 6).fun)
    assert len(minimize(lambda x: (1.0, 0 * x), BOX, 6).history.X.unique(dim=0)) == 6


@pytest.mark.parametrize("failure", [KeyboardInterrupt, slow(ZeroDivisionError)])
def test_an_interrupted_run_resumes(failure, tmp_path):
    calls, path = [], tmp_path / "history.csv"

    def f(x):
        calls.append(x)
        if len(calls) == 5:
            raise failure
        return bowl(x)

    with pytest.raises(failure) as caught:
        minimize(f, BOX, 6, checkpoint=path)
    kept = caught.value.history
    assert torch.equal(kept.X, torch.stack(calls[:4])) and torch.equal(
        History.load(path).dy, kept.dy
    )
    for source in ({"history": kept}, {"checkpoint": path}):
        before = len(calls)
        resumed = minimize(f, BOX, 6, **source).history
        assert len(calls) - before == 2 and torch.equal(resumed.X[:4], kept.X)


@pytest.mark.parametrize(
    "change, message",
    [
        ({"bounds": [[0, 1]] * 3}, r"bounds must be \(2, d\)"),
        ({"bounds": BOX[::-1]}, "not above the lower"),
        ({"budget": 0}, "budget must be"),
        ({"f": lambda x: 1.0}, r"must return \(value, gradient\)"),
        ({"f": lambda x: (1.0, [1, 2, 3])}, "2 partials"),
        ({"initial": [[0.0, 0.0]]}, "outside the bounds"),
        ({"nois": "none", "f": None}, "nois"),
        ({"y_var": 1.0, "f": None}, "cannot take y_var"),
        ({"solver": "iterative", "f": None}, 'solver="exact"'),
        ({"draws": -1, "f": None}, "must not be negative"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        minimize(**{"f": bowl, "bounds": BOX, "budget": 5} | change)


@pytest.mark.slow
def test_the_script_runs_its_config_and_resumes(tmp_path):
    root = Path(__file__).parents[2]
    config = (root / "configs/branin_bo.toml").read_text()
    History(torch.zeros(1, 2), torch.tensor([55.6]), torch.ones(1, 2)).save(
        tmp_path / "runs/branin/history.csv"
    )
    (tmp_path / "bo.toml").write_text(config.replace("budget = 25", "budget = 5"))
    command = [sys.executable, root / "scripts/optimise.py", "bo.toml"]
    printed = subprocess.check_output(command, cwd=tmp_path, text=True)
    history = History.load(tmp_path / "runs/branin/history.csv")
    assert f"{history.y.min():.9g}" in printed and len(history) == 5 and history.y[0] == 55.6
