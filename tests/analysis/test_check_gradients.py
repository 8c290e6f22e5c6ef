"""Gradients that contradict the values."""

import math
import re

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests import reference
from tests.reference import changed
from torchgpd import Kriging, Surrogate
from torchgpd.analysis.check_gradients import suspect_gradients
from torchgpd.gp.observations import Observations
from torchgpd.models import KrigingWarning

NAN = math.nan
FAULTS = {
    "forces": (lambda dy, j: -dy, "by -"),
    "degrees": (lambda dy, j: changed(dy, (..., j), dy[:, j] * 180 / math.pi), "input {j} by 0.01"),
    "radians": (lambda dy, j: changed(dy, (..., j), dy[:, j] * math.pi / 180), "input {j} by "),
    "swapped": (lambda dy, j: changed(dy, (..., [j - 1, j]), dy[:, [j, j - 1]]), "input {j}"),
}


@pytest.mark.parametrize("fault, text", FAULTS.values(), ids=FAULTS)
def test_contradictory_gradients_draw_a_warning(fault, text):
    x, y, dy = reference.runs(30, 3)
    with pytest.warns(KrigingWarning, match=text.format(j=1)):
        Kriging(x, y, fault(dy, 1)).fit(1)


def sines(n, d, seed=0):
    x = np.random.default_rng(seed).random((n, d))
    return x, np.sin(3 * x).sum(1), 3 * np.cos(3 * x)


def said(x, y, dy):
    return suspect_gradients(Observations.of(x, y, dy), list("abcdef")) or ""


def factors(text):
    return {
        name: float(by) for name, by in re.findall(r"\b([a-f]) by (-?\d[\d.e+-]*\d|-?\d)", text)
    }


SMALL = pytest.mark.parametrize("n, d", [(8, 2), (8, 4), (12, 3), (15, 6), (30, 2)])


@SMALL
@pytest.mark.parametrize("factor", [-1, 0.5, 3, 1e-9, 1e9])
def test_one_wrong_partial_is_named_in_a_small_design(n, d, factor):
    x, y, dy = sines(n, d)
    assert not said(x, y, dy)
    dy[:, 1] *= factor
    assert factors(said(x, y, dy)) == {"b": pytest.approx(1 / factor, rel=0.1)}


@SMALL
def test_swapped_partials_are_named_in_a_small_design(n, d):
    x, y, dy = sines(n, d)
    assert "a and b seem to be swapped" in said(x, y, dy[:, [1, 0, *range(2, d)]])


def test_shifted_columns_are_placed():
    x, y, dy = sines(15, 3)
    assert "a under b, b under c, c under a" in said(x, y, np.roll(dy, 1, axis=1))


def test_a_fault_is_named_among_missing_entries():
    x, y, dy = sines(20, 3)
    dy[:, 0] = dy[::4, 1] = y[:3] = NAN
    assert not said(x, y, dy)
    assert factors(said(x, y, dy * [1, 1, -1])) == {"c": -1}


@SMALL
def test_a_scaled_output_shows_as_a_common_factor(n, d):
    x, y, dy = sines(n, d)
    expected = dict.fromkeys("abcdef"[:d], pytest.approx(1 / 40, rel=0.1))
    assert factors(said(x, y / 40, dy)) == expected


def test_scaled_inputs_show_as_a_factor_each():
    x, y, dy = sines(15, 3)
    units = np.array([0.1, 4, 300])
    assert list(factors(said(x, y, dy / units)).values()) == pytest.approx(units, rel=0.1)


@pytest.mark.parametrize("scaled", ["inputs", "output"])
def test_a_scaler_in_front_draws_a_warning(scaled):
    sklearn = pytest.importorskip("sklearn")
    from sklearn.compose import TransformedTargetRegressor
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    x, y, dy = sines(12, 2)
    with sklearn.config_context(enable_metadata_routing=True):
        model = Surrogate(["axes"], folds=2).set_fit_request(dy=True)
        if scaled == "inputs":
            model = make_pipeline(StandardScaler(), model)
        else:
            model = TransformedTargetRegressor(model, transformer=StandardScaler())
        with pytest.warns(KrigingWarning, match="contradict the values.*A scaler"):
            model.fit(x, y, dy=dy)


def test_gradients_too_small_for_the_values():
    x, y, dy = sines(7, 6)
    assert "too small" in said(x, y, 0 * dy)


@pytest.mark.parametrize("n, d", [(20, 1), (12, 2), (15, 4), (300, 2)])
def test_a_step_is_placed(n, d):
    x, y, dy = sines(n, d)
    assert "jump by about 2 where a passes about 0." in said(x, y + 2 * (x[:, 0] > 0.5), dy)


@pytest.mark.parametrize(
    "step",
    [lambda x: x.sum(1) > 1, lambda x: np.hypot(*(x.T - 0.5)) < 0.35, lambda x: (4 * x[:, 1]) // 1],
    ids=["oblique", "round", "stairs"],
)
def test_steps_of_other_shapes(step):
    x, y, dy = sines(30, 2)
    assert "jump by about 1 " in said(x, y + step(x), dy)


@pytest.mark.parametrize("n, d", [(40, 1), (300, 2)])
def test_a_steep_rise_that_the_runs_resolve_is_no_step(n, d):
    x, y, dy = sines(n, d)
    rise = np.tanh(30 * (x[:, 0] - 0.5))
    dy[:, 0] += 30 * (1 - rise**2)
    assert not said(x, y + rise, dy)


def test_a_surrogate_warns_of_a_step():
    x, y, dy = sines(15, 2)
    with pytest.warns(KrigingWarning, match="The values jump"):
        Surrogate(["axes"], folds=2).fit(x, y + (x[:, 0] > 0.5), dy)


@pytest.mark.parametrize("seed", range(5))
def test_hard_data_with_right_gradients_draw_none(seed):
    x, y, dy = sines(20, 3, seed)
    assert not said(x, y + 5 * (np.arange(20) % 10 == 0), dy)  # Two outliers.
    assert not said(x, np.abs(x - 0.4).sum(1), np.sign(x - 0.4))
    assert not said(x, np.sin(80 * x).sum(1), 80 * np.cos(80 * x))
    assert not said(*(np.concatenate([part, part]) for part in (x, y, dy)))
    assert not said(x, np.ones(20), 0 * dy)
    wide = 100**x
    power_law = wide[:, 0] / wide[:, 1] ** 2
    assert not said(wide, power_law, power_law[:, None] * [1, -2, 0] / wide)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_change_nothing(unit):
    x, y, right = sines(12, 3)
    units = np.array([1, unit, 1])
    for dy in (right, right * [1, -1, 1], right * [1, 10, 1], right / 3):
        assert said(x * units, y, dy / units) == said(x, y, dy) == said(x, y * unit, dy * unit)
    assert "jump" in said(x * units, (y + (x[:, 1] > 0.5)) * unit, right / units * unit)


def test_a_constant_input_hides_nothing():
    x, y, dy = sines(10, 2)
    x, dy = np.c_[x, np.full(10, 3e-9)], np.c_[dy, 1e9 * y]
    assert not said(x, y, dy)
    assert factors(said(x, y, dy * [-1, 1, 1])) == {"a": -1}


def test_the_check_runs_on_any_device(device):
    x, y, dy = (torch.tensor(part).float().to(device) for part in sines(12, 2))
    assert not said(x, y, dy)
    assert factors(said(x, y, -dy)) == {"a": -1, "b": -1}


@pytest.mark.parametrize("seed", range(4))
def test_contradictions_in_the_airfoil_data(data, seed):
    table = torch.tensor(data("airfoil_adjoint.csv").tolist())
    table = table[np.random.default_rng(seed).permutation(len(table))]
    for n in (1502, 30, 100):
        x, y, dy = table[:n, 1:17], table[:n, 17], table[:n, 18:]
        assert suspect_gradients(Observations.of(x, y, dy)) is None
    for fault, text in FAULTS.values():
        assert text.format(j=15) in suspect_gradients(Observations.of(x, y, fault(dy, 15)))


@settings(max_examples=150)
@given(
    n=st.integers(3, 60),
    d=st.integers(1, 6),
    seed=st.integers(0, 999),
    rate=st.sampled_from([0.3, 1, 3, 10]),
    noise=st.sampled_from([0, 0.3]),
    missing=st.sampled_from([0, 0.3]),
)
def test_consistent_gradients_draw_none(n, d, seed, rate, noise, missing):
    torch.manual_seed(seed)
    x = rate * torch.rand(n, d)
    y, dy = (part + noise * torch.randn_like(part) for part in reference.function(x))
    dy[torch.rand(n, d) < missing] = NAN
    assert suspect_gradients(Observations.of(x, y, dy)) is None


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("share", [0.3, 0.7, 0.95])
def test_any_pattern_of_gaps_can_be_checked(share):
    """The values span decades and jump, so that their logarithms are examined too."""
    for seed in range(25):
        random = np.random.default_rng(seed)
        x = random.random((random.integers(3, 30), random.integers(1, 4)))
        y = np.exp(6 * x.sum(1)) * np.where(x[:, 0] > 0.5, 30, 1)
        dy = np.where(random.random(x.shape) < share, np.nan, 6 * y[:, None])
        y[1:][~np.isnan(dy[1:]).all(1) & (seed % 2 == 0)] = np.nan
        found = suspect_gradients(Observations.of(x, y, dy))
        assert found is None or "values" in found
