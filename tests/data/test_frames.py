"""Frames are matched by name, and dates keep one unit."""

import datetime

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

from tests import reference
from torchgpd import Kriging
from torchgpd.models import KrigingWarning

pytestmark = pytest.mark.filterwarnings("error::torchgpd.models.KrigingWarning")
X, Y, DY = reference.runs()
FRAME = pd.DataFrame(X.numpy(), columns=["a", "b"])


def means(model, points):
    return model.predict(points).mean


@pytest.mark.parametrize(
    "names", [["b", "a"], ["dcd_db", "dcd_da"], ["d(cd)/d(B)", "grad_a"], ["b_grad", "gradA"]]
)
def test_columns_are_matched_by_name_and_the_names_are_kept(names, tmp_path):
    partials = pd.DataFrame(DY.flip(1).numpy(), columns=names)
    model = Kriging(FRAME, pd.Series(Y.numpy(), name="cd"), partials).fit()
    model.metadata = {"note": 1}
    model.save(tmp_path)
    expected = means(Kriging(X, Y, DY).fit(), X / 2)
    for each in (model, Kriging.load(tmp_path)):
        assert_close(means(each, (FRAME / 2).assign(label="x")[["label", "b", "a"]]), expected)
        assert (each.inputs, each.target, each.labels[1]) == (["a", "b"], "cd", "lengthscale[b]")


def test_new_runs_bring_their_partials_in_their_own_order():
    model, (x, y, dy) = Kriging(FRAME, Y, DY), reference.runs(3, seed=1)
    swapped = model.condition(pd.DataFrame(x.flip(1).numpy(), columns=["b", "a"]), y, dy.flip(1))
    assert_close(swapped.data.table, model.condition(x, y, dy).data.table)
    assert torch.equal(swapped.data.x[-3:], x)


def test_an_input_without_a_column_of_partials_is_not_observed():
    data = Kriging(FRAME, Y, pd.DataFrame({"dy_db": DY[:, 1].numpy()})).data
    assert data.dims == (1,) and torch.equal(data.table[:, 2], DY[:, 1])


def test_names_that_do_not_match_are_reported():
    model = Kriging(FRAME, Y)
    with pytest.raises(ValueError, match="no column b"):
        model.predict(FRAME.set_axis(["c", "a"], axis=1))
    with pytest.warns(KrigingWarning, match="matched by position"):
        model.predict(FRAME.set_axis(["p", "q"], axis=1))
    with pytest.raises(ValueError, match="Cannot tell which"):
        Kriging(FRAME, Y, FRAME.set_axis(["b", "other"], axis=1))
    with pytest.warns(KrigingWarning, match="row labels of X in another order"):
        Kriging(FRAME, pd.Series(Y.numpy())[::-1])


def test_pandas_missing_value_is_not_observed():
    partials = pd.DataFrame(DY.numpy(), columns=["a", "b"], dtype="Float64")
    values = pd.Series(Y.tolist(), dtype=object)
    partials.iloc[2, 1] = values[4] = pd.NA
    assert (~Kriging(FRAME, values, partials).data.observed).nonzero().tolist() == [[2, 2], [4, 0]]


DAYS = np.datetime64("2024-01-01") + 3 * np.arange(12)


@pytest.mark.parametrize("fitted_on", ["us", "D", "s"])
def test_dates_in_any_unit_give_the_same_prediction(fitted_on, tmp_path):
    values = np.sin(np.arange(12) / 2)
    Kriging(DAYS.astype(f"datetime64[{fitted_on}]"), values).fit().save(tmp_path)
    model = Kriging.load(tmp_path)
    plain = Kriging(3.0 * np.arange(12), values).fit()
    zoned = pd.Series(DAYS.astype("datetime64[s]")).dt.tz_localize("UTC").dt.tz_convert("+02:00")
    for dates in (DAYS, DAYS.astype("datetime64[ns]"), DAYS.astype(datetime.date).tolist(), zoned):
        assert_close(means(model, dates), means(plain, 3.0 * np.arange(12)), rtol=0, atol=1e-5)
    noon = DAYS[:2] + np.timedelta64(12, "h")
    assert_close(means(model, noon), means(plain, [0.5, 3.5]), rtol=0, atol=1e-4)


def test_a_date_among_numbers_and_a_missing_one():
    frame = pd.DataFrame({"day": DAYS.astype("datetime64[us]"), "a": X[:, 0].numpy()})
    model = Kriging(frame, np.sin(np.arange(12) / 4) + frame["a"]).fit()
    assert_close(means(model, frame.astype({"day": "datetime64[s]"})), means(model, frame))
    frame.loc[3, "day"] = pd.NaT
    with pytest.raises(ValueError, match=r"X\[3, 0\] is NaN \(or NaT\)"):
        Kriging(frame, Y)


CD = pd.Series(Y.numpy(), name="cd")


def partials(*names):
    return pd.DataFrame(DY.numpy(), columns=list(names))


@pytest.mark.parametrize(
    ("names", "text"),
    [
        (["dcd_da", "dcd_dc"], "by position: dcd_dc to b"),
        (["dcl_da", "dcl_db"], "partials of cl, but were taken for those of cd"),
        (["d(cl)/d(a)", "dy_db"], "partials of cl"),
    ],
)
def test_partials_named_for_something_else_are_reported(names, text):
    with pytest.warns(KrigingWarning, match=text):
        assert torch.equal(Kriging(FRAME, CD, partials(*names)).data.table[:, 1:], DY)
    with pytest.warns(KrigingWarning, match=text):
        Kriging(FRAME, CD).condition(FRAME / 2, Y, partials(*names))


def test_the_target_picks_its_own_partials():
    both = pd.concat([-partials("dcl_da", "dcl_db"), partials("dCD_da", "dCD_db")], axis=1)
    data = Kriging(FRAME, CD, both, dy_var=both.abs().add_suffix("_var")).data
    assert torch.equal(data.table[:, 1:], DY) and torch.equal(data.dy_var, DY.abs())
    with pytest.warns(KrigingWarning, match="dcl_db, but no such partial of cd"):
        assert Kriging(FRAME, CD, partials("dcd_da", "dcl_db")).data.dims == (0,)
    with pytest.raises(ValueError, match="give y the name"):
        Kriging(FRAME, Y, both)
    Kriging(FRAME, CD, partials("dy_da", "dy_db"))
    Kriging(FRAME, CD, partials(0, 1))


def test_numbers_in_place_of_dates_are_reported():
    values = np.sin(np.arange(12) / 2)
    model = Kriging(DAYS, values).fit()
    for numbers in ([3.0], np.arange(3), torch.arange(3.0)):
        with pytest.warns(KrigingWarning, match=r"plain numbers.*datetime64\[D\]"):
            model.predict(numbers)
    with pytest.warns(KrigingWarning, match="plain numbers"):
        model.condition([3.0], [1.0])
    assert_close(means(model, model.data.x), means(model, DAYS))
    with pytest.warns(KrigingWarning, match="no unit of time"):
        Kriging(np.arange(12), values).fit().predict(DAYS)


def test_a_column_of_text_is_named():
    with pytest.raises(ValueError, match=r"X must be .* in column label, .*'wing'"):
        Kriging(FRAME.assign(label="wing"), Y)
