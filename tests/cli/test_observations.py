"""Tables of gradients alone, and with second derivatives."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from torchgpd.data.tables import PartialNames, find_roles, read_table
from torchgpd.models import Kriging

SECONDS = ["d2cd_dmach2", "d2cd_dmach_dalpha", "d2cd/dalpha/dalpha"]


def runs():
    mach, alpha = np.random.default_rng(0).random((2, 8))
    cd = np.exp(mach + 2 * alpha)
    columns = {"mach": mach, "alpha": alpha, "cd": cd, "dcd_dmach": cd, "dcd_dalpha": 2 * cd}
    return pd.DataFrame(columns | dict(zip(SECONDS, [cd, 2 * cd, 4 * cd])))


@pytest.mark.parametrize(
    ("name", "inputs"),
    [
        ("d2cd_dx_dx2", (0, 1)),
        ("d2cd_dx2", (0, 0)),
        ("d2cd_dx22", (1, 1)),
        ("d^2cd/dx^2", (0, 0)),
        ("∂²cd/∂depth∂x", (2, 0)),
        ("d2(cd)/d(x)d(depth)", (0, 2)),
        ("D2CD_DDEPTH2", (2, 2)),
    ],
)
def test_the_spellings_of_a_second_derivative(name, inputs):
    second = PartialNames(["x", "x2", "depth", "cd"]).read_second(name)
    assert (second.column, second.inputs) == (3, inputs)


@pytest.mark.parametrize("name", ["d2", "d2_depth", "dcd_dx2", "d20_diameter"])
def test_other_names_are_not_second_derivatives(name):
    assert PartialNames(["x", "x2", "depth", "cd"]).read_second(name) is None


def test_a_misspelt_one_is_no_input(tmp_path):
    runs().rename(columns={"d2cd_dmach2": "d2cd_dmahc2"}).to_csv(tmp_path / "a.csv", index=False)
    with pytest.warns(UserWarning, match="d2cd_dmahc2 looks like a second derivative"):
        roles = find_roles(read_table(tmp_path / "a.csv"), "cd")
    assert roles.inputs == ["mach", "alpha"] and list(roles.second_partials) == [(0, 1), (1, 1)]


def test_fit_uses_them_and_suggest_does_not(command):
    runs().to_csv("runs.csv", index=False)
    printed = command("fit", "runs.csv", "--target", "cd", "--out", "fit", "--folds", 0)
    assert "8 values, 16 partials and 24 second derivatives" in printed
    assert Kriging.load("fit").predict([[0.5, 0.5]]).mean == pytest.approx(np.exp(1.5), rel=1e-3)
    printed = command("suggest", "runs.csv", "--minimize", "cd")
    assert printed.startswith("mach,alpha,cd_mean") and "d2cd_dmach2 (a second deriv" in printed


@pytest.mark.slow
def test_auto_says_that_it_leaves_them_out(command):
    runs().to_csv("runs.csv", index=False)
    printed = command("fit", "runs.csv", "--target", "cd", "--auto")
    assert "Inputs: mach, alpha\n" in printed and "does not use second derivatives" in printed


@pytest.mark.parametrize("column", ["empty", "absent"])
def test_a_table_of_gradients_alone(command, column):
    table = runs().drop(columns=SECONDS)
    table.to_csv("test.csv", index=False)
    table = table.assign(cd=np.nan) if column == "empty" else table.drop(columns="cd")
    table.to_csv("runs.csv", index=False)
    printed = command("fit", "runs.csv", "--target", "cd", "--out", "fit", "--test", "test.csv")
    assert "cd is taken to be 0 at the first run" in printed and "scores are of the part" in printed
    assert Kriging.load("fit").anchor.tolist() == pytest.approx(table.iloc[0, :2].tolist())
    assert len(list(Path("fit").iterdir())) == 3
