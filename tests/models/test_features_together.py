"""Where Hessians, gradients alone, categories, fidelities and fields meet."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from torchgpd import Kriging, Surrogate
from torchgpd.analysis.check_hessians import suspect_hessians
from torchgpd.data.target_patterns import with_patterns_matched
from torchgpd.models import Dataset, Fidelity, FieldScores, KrigingWarning, field_suggestion

pytestmark = pytest.mark.filterwarnings("error::torchgpd.models.KrigingWarning")


def runs(n, seed=0):
    x = np.random.default_rng(seed).random((n, 2))
    a, b = x.T
    dy = np.stack([4 * np.cos(4 * a) + b**2, 2 * a * b], 1)
    d2y = np.array([[-16 * np.sin(4 * a), 2 * b], [2 * b, 2 * a]]).T
    return x, np.sin(4 * a) + a * b**2, dy, d2y


@pytest.mark.parametrize(("wrong", "advice"), [(-1, "about -1"), (0.5, "about 2"), (1, None)])
@pytest.mark.parametrize("has_values", [True, False])
def test_hessians_of_a_wrong_sign_or_factor_are_named(wrong, advice, has_values):
    x, y, dy, d2y = runs(15)
    units = np.array([1e-4, 1e3])
    d2y = wrong * d2y / np.outer(units, units)
    d2y[0] = np.nan
    model = Kriging(x * units, y if has_values else None, dy / units, d2y=d2y)
    doubt = suspect_hessians(model.data)
    assert doubt is None if advice is None else advice in doubt


def test_runs_too_far_apart_do_not_accuse_the_hessians():
    x = 4.5 * np.arange(12.0)[:, None]
    model = Kriging(x, np.sin(x[:, 0]), np.cos(x), d2y=-np.sin(x)[:, None])
    assert suspect_hessians(model.data) is None


def test_hessians_alone_leave_the_slope_open():
    x, _, _, d2y = runs(5)
    with pytest.warns(KrigingWarning, match="slope open"):
        Kriging(x, None, d2y=d2y).fit()


@pytest.mark.parametrize("target", ["", "nan", None])
def test_a_table_of_gradients_alone_keeps_its_category(tmp_path, target):
    x, _, dy, _ = runs(12)
    columns = {
        "a": x[:, 0],
        "b": x[:, 1],
        "c": ["u", "v"] * 6,
        "dy_da": dy[:, 0],
        "dy_db": dy[:, 1],
    }
    if target is not None:
        columns["y"] = target
    pd.DataFrame(columns).to_csv(tmp_path / "runs.csv", index=False)
    with pytest.warns(UserWarning) as caught:
        model = Surrogate.from_table(tmp_path / "runs.csv", "y", members=["axes"])
    assert model.inputs_ == ["a", "b", "c"]
    assert any("No run with c = v has a value" in str(each.message) for each in caught)
    assert "only a guess" in model.summary()


def test_a_pattern_passes_over_second_derivatives():
    names = ["a", "b", "p1", "p2", "dp1_da", "d2p1_da2", "d2p1_da_db"]
    frame = pd.DataFrame(np.ones((3, len(names))), columns=names)
    assert with_patterns_matched(frame, ["*p*"], [], [])[1] == ["p1", "p2"]


@pytest.mark.parametrize("column", ["y", "a"])
def test_the_fidelity_column_has_no_other_role(column):
    frame = pd.DataFrame(runs(8)[0], columns=["a", "y"])
    with pytest.raises(ValueError, match="names the fidelity"):
        Surrogate.from_table(frame, "y", ["a"], fidelity=column)


def test_a_field_refuses_gradients_alone_by_name():
    x, _, dy, _ = runs(8)
    with pytest.raises(ValueError, match="needs values"):
        Surrogate(field=True).fit(x, None, np.stack([dy, dy], 1))


def test_no_field_is_suggested_beside_fidelities():
    x, y, _, _ = runs(20)
    dataset = Dataset.from_arrays(x, np.outer(y, np.arange(1, 41)))
    assert field_suggestion(dataset)
    assert not field_suggestion(replace(dataset, fidelity=Fidelity.of([0, 1] * 10, 20)))


def test_cheap_runs_of_the_other_sign_keep_the_logarithm():
    x, y, _, _ = runs(36)
    y = np.exp(2 * y)
    is_costly = np.arange(36) >= 30
    same, other = (
        Surrogate(["axes"]).fit(x, np.where(is_costly, y, sign * y), fidelity=is_costly)
        for sign in (1, -1)
    )
    assert other.scales_["y"] == "log"
    assert "model's logarithm it takes 1 times" in other.summary()
    np.testing.assert_allclose(other.predict(x), same.predict(x), rtol=1e-4)

    each = other.condition(x[:2] / 2, -y[:2], fidelity=[0, 0])
    once = other.condition(x[:2] / 2, -y[:2], fidelity=0)
    np.testing.assert_allclose(once.predict(x), each.predict(x))


def test_gaps_in_held_out_fields_are_not_scored():
    x, y, _, _ = runs(20)
    fields = np.stack([y, y + x[:, 0], np.full(20, 0.1)], 1)
    model = Surrogate(["axes"], field=True).fit(x[:12], fields[:12])
    prediction = model.posterior(x[12:])
    values = prediction.mean.new_tensor(fields[12:])
    values[0, 0] = values[1, 1] = values[2, 2] = np.nan
    scores = FieldScores("held-out", values.new_tensor(x[12:]), values, prediction)
    errors = (prediction.mean - values).detach().numpy()
    assert scores.runs == 8
    assert scores.rmse == pytest.approx(np.nanmean(errors**2) ** 0.5)
    assert np.isnan(scores.normalised_rmse_by_output).tolist() == [False, False, True]


def test_one_output_of_a_field_refuses_new_runs_at_a_fidelity():
    x, y, _, _ = runs(10)
    model = Surrogate(["axes"], field=True).fit(x, np.stack([y, 2 * y], 1))
    with pytest.raises(ValueError, match="field"):
        model[0].condition(x[:1] / 2, y[:1], fidelity=[0])
