"""``torchgpd propagate``."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from torchgpd import Kriging, Surrogate
from torchgpd.cli.distributions import parse_inputs

ODD = "=$a^$"  # A spreadsheet's formula, and broken markup for Matplotlib.
RUNS = pd.DataFrame(stats.qmc.LatinHypercube(2, rng=0).random(16), columns=["mach", "alpha"])
INPUTS = ["--input", "mach=norm(0.5,0.02)", "alpha=0.25"]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("model")
    Kriging(RUNS, (RUNS.mach - RUNS.alpha * 4).rename("cd")).fit().save(path / "model.safetensors")
    return path


def table(folder):
    with Path(folder, "propagation.csv").open(encoding="utf8") as file:
        return {
            (row["output"], row["statistic"], row["input"]): row for row in csv.DictReader(file)
        }


def test_a_kriging_gives_a_report_a_table_and_a_figure(command, saved):
    printed = command("propagate", saved, *INPUTS, "--above", -0.48, "--quantiles", 0.99)
    assert "probability above -0.48" in printed and "warning" not in printed
    rows = table("runs/propagation")
    exact = stats.norm(-0.5, 0.02)
    for key, value in {
        ("mean", ""): exact.mean(),
        ("standard deviation", ""): exact.std(),
        ("99% quantile", ""): exact.ppf(0.99),
        ("probability above -0.48", ""): exact.sf(-0.48),
        ("total index", "mach"): 1,
        ("total index", "alpha"): 0,
    }.items():
        assert float(rows["cd", *key]["estimate"]) == pytest.approx(value, abs=3e-3)
    assert Path("runs/propagation/propagation.png").read_bytes().startswith(b"\x89PNG")


def test_a_surrogate_of_two_outputs_with_a_category_and_odd_names(command):
    frame = pd.DataFrame({ODD: RUNS.mach, "flap": ["up", "down"] * 8})
    outputs = pd.DataFrame({"@cd": RUNS.mach + (frame.flap == "up"), "cl": 2 * RUNS.mach})
    Surrogate(members=["axes"]).fit(frame, outputs).save("two.safetensors")
    inputs = [f"{ODD}=uniform(0.5, scale=1)", "flap=up:0.75,down:0.25"]
    printed = command(
        "propagate", "two.safetensors", "--input", *inputs, "--below", "cl=1.5", "--out", "."
    )
    assert printed.count(f"of the distribution of {ODD} lies outside") == 1
    rows = table(".")
    assert float(rows["'@cd", "mean", ""]["estimate"]) == pytest.approx(1.75, abs=0.02)
    assert float(rows["cl", "probability below 1.5", ""]["estimate"]) == pytest.approx(
        0.25, abs=0.01
    )
    assert ("'@cd", "probability below 1.5", "") not in rows
    assert ("cl", "total index", f"'{ODD}") in rows


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--input", "mach=0.5"], "no distribution or value for alpha"),
        ([*INPUTS, "mahc=1"], "Did you mean 'mach'"),
        ([*INPUTS, "alpha=1"], "twice"),
        (["--input", "mach=norm(0.5,-1)", "alpha=1"], "invalid parameters"),
        ([*INPUTS, "--above", "high"], "takes a number"),
        ([*INPUTS, "--above", "cl=1"], "Unknown key 'cl'"),
        ([*INPUTS, "--above", "1", "--above", "cd=2"], "two limits"),
        ([*INPUTS, "--target", "cl"], "Unknown key 'cl'"),
        ([*INPUTS, "--quantiles", "95"], "needs a probability"),
    ],
)
def test_an_error_writes_nothing(command, saved, words, message):
    assert message in command("propagate", saved, *words, status=1)
    assert not list(Path().iterdir())


def test_it_never_writes_over_the_model(command, saved):
    model = (saved / "model.safetensors").read_bytes()
    Path("propagation.csv").write_bytes(model)
    assert "would replace" in command(
        "propagate", "propagation.csv", *INPUTS, "--out", ".", status=1
    )
    assert Path("propagation.csv").read_bytes() == model


def test_distributions_are_read_as_scipy_takes_them():
    words = ["a = truncnorm(-1, inf, loc=2e0)", "a=b=binom(4,.5)", "c=-3", "d=x,1:2:0.4, y:.6"]
    found = parse_inputs(words, ["a", "a=b", "c", "d"], {"d": ["x,1:2", "y"]})
    assert found["a"].support() == (1, np.inf)
    assert found["a=b"].mean() == 2
    assert found["c"] == -3
    assert found["d"] == {"x,1:2": 0.4, "y": 0.6}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("normal(0,1)", "Did you mean 'norm'"),
        ("describe(1)", "Unknown distribution"),
        ("gamma()", r"gamma\(a, loc, scale\)"),
        ("norm(print(1))", "must be a number"),
        ("norm(1+1)", "must be a number"),
        ("norm(0,1).mean()", "Cannot read"),
        ("norm(0 1)", "Cannot read"),
        ("norm(loc=0,loc=1)", "Cannot read"),
        ("norm", "must be a number"),
    ],
)
def test_anything_but_numbers_in_a_distribution_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        parse_inputs([f"a={text}"], ["a"], {})


@pytest.mark.parametrize("date", ["2024-01-05", "2024-01-05T02:00+02:00"])
def test_a_date_fixes_an_input(command, date):
    frame = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=16), "mach": RUNS.mach})
    model = Kriging(frame, (RUNS.mach + np.arange(16)).rename("cd")).fit()
    model.save("dated.safetensors")
    printed = command("propagate", "dated.safetensors", "--input", f"day={date}", "mach=0.5")
    assert "warning" not in printed
    mean = table("runs/propagation")["cd", "mean", ""]["estimate"]
    assert float(mean) == pytest.approx(4.5, abs=0.01)
    with pytest.raises(ValueError, match="day must be a date such as"):
        model.propagate({"day": "March", "mach": 0.5})
