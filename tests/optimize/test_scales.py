"""No unit, and no size of a penalty, changes what a search finds."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import Bounds, rosen, rosen_der

from tests.marks import slow
from torchgpd.optimize import Optimizer, minimize

pytestmark = pytest.mark.filterwarnings("error::torchgpd.models.KrigingWarning")
BOX = Bounds([-1, -1], [2, 2])


def rescaled_search(seed, limits, inputs=(1, 1), outputs=(1, 1)):
    """The nearest point to a random one, within limits on an ellipse's equation."""
    random = np.random.default_rng(seed)
    target, axes, start = random.uniform([[1.2], [1], [0.1]], [[2], [2], [1.5]], (3, 2))
    inputs, outputs = np.array(inputs), np.array(outputs)

    def f(x):
        x = x / inputs
        values = np.array([(x - target) @ (x - target), axes @ x**2 - 1])
        return outputs * values, np.outer(outputs, 2 / inputs) * [x - target, axes * x]

    pair = [None if end is None else end * outputs[1] for end in limits]
    box = Bounds(-2 * inputs, 2 * inputs)
    result = minimize(f, box, 60, strategy="local", x0=start * inputs, constraints=[pair])
    return [*result.x.numpy() / inputs, result.fun / outputs[0]], result.converged, result.feasible


@pytest.mark.parametrize(
    "seed, limits", [(0, (None, 0)), slow(1, (0.5, 0.5)), slow(2, (0, 0)), slow(3, (None, -1.5))]
)
def test_rescaling_rescales_the_result_and_changes_no_verdict(seed, limits):
    numbers, *verdicts = rescaled_search(seed, limits)
    assert verdicts == [limits[1] >= -1] * 2
    for factor in (1e9, 1e-9):
        for change in {"inputs": (1, factor)}, {"outputs": (factor, 1)}, {"outputs": (1, factor)}:
            rescaled, *rescaled_verdicts = rescaled_search(seed, limits, **change)
            assert rescaled == approx(numbers, abs=1e-5) and rescaled_verdicts == verdicts


def test_a_small_limit_binds_unless_a_given_tolerance_covers_it():
    def f(x):
        return [x.sum(), 4e-8 / x.prod()], [[1, 1], -4e-8 / x.prod() / x]

    options = {"strategy": "local", "x0": [0.5, 0.3], "constraints": [(None, 1e-8)]}
    result = minimize(f, Bounds(0.2, 4), 30, **options)
    assert result.fun == approx(4) and result.converged and result.feasible
    assert not minimize(f, Bounds(0.2, 4), 1, **options).feasible
    assert minimize(f, Bounds(0.2, 4), 1, feasibility=1e-6, **options).feasible


def bowl(x):
    return ((x - 0.3) ** 2).sum() + x[1] ** 4


@pytest.mark.parametrize("penalty", [1e3, slow(1e10), slow(np.finfo(float).max)])
def test_a_penalty_does_no_more_harm_than_nan(penalty):
    def f(x):
        return penalty if x.sum() > 1 else bowl(x)

    assert minimize(f, BOX, 20, 1, strategy="local", jac=False).fun == approx(0.0062, abs=2e-4)


@pytest.mark.parametrize("strategy", ["local", slow("global"), slow("auto"), slow("explore")])
@pytest.mark.parametrize("penalties", [(50, 0), slow((0, -1e6)), slow((1e30, -1e30))])
def test_every_strategy_takes_a_penalty_in_any_output_for_a_failure(strategy, penalties):
    X = np.random.default_rng(0).uniform(-1, 1.2, (12, 2))
    values = np.array([[bowl(x), x[0] - x[1]] for x in X])
    failed = X.sum(1) > 0.8
    proposals = []
    for stand_in in np.nan, np.where(penalties, penalties, values):
        optimizer = Optimizer(BOX, strategy=strategy, constraints=[(0, None)])
        optimizer.tell(X, np.where(failed[:, None], stand_in, values))
        proposals.append(optimizer.ask())
    assert optimizer.result.stand_ins == tuple(np.flatnonzero(failed)) and failed.sum() > 1
    assert np.array_equal(*proposals)


def test_a_start_on_a_penalty_is_no_minimum():
    def f(x):
        return (1e10, 0 * x) if x.sum() > 1 else ((x - 0.3) @ (x - 0.3), 2 * (x - 0.3))

    result = minimize(f, BOX, 30, strategy="local", x0=[1, 1])
    assert result.converged and result.fun < 1e-12


@pytest.mark.parametrize("has_gradients", [False, True])
def test_steep_and_symmetric_functions_are_not_taken_for_penalties(has_gradients):
    grid = np.stack(np.meshgrid(*[np.linspace(-2, 2, 5)] * 2), -1).reshape(-1, 2)
    for X in grid, *np.random.default_rng(0).uniform(-2, 2, (10, 8, 2)):
        for f, slope in (rosen, rosen_der), (lambda x: (x**6).sum(), lambda x: 6 * x**5):
            optimizer = Optimizer(Bounds([-2, -2], [2, 2]), strategy="global")
            gradients = [slope(x) for x in X] if has_gradients else None
            optimizer.tell(X, [f(x) for x in X], gradients)
            assert not optimizer.result.stand_ins
