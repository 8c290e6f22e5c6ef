"""Nothing is lost, and nothing absurd is begun."""

import statistics
import warnings
from pathlib import Path

import pytest

from torchgpd import Kriging, Surrogate
from torchgpd.analysis.plots import FigureText
from torchgpd.cli import fit, training
from torchgpd.data.tables import reading

RUNS = "case,a [m],f,g\n" + "".join(f"=r{i},{i / 7},{(i / 7) ** 2},{i % 3}\n" for i in range(8))
FIT = "fit", "runs.csv", "--inputs", "a", "--folds", 0, "--target"


@pytest.fixture(autouse=True)
def runs(command):
    Path("runs.csv").write_text(RUNS)


def test_no_output_replaces_an_input(command):
    Path("predictions.csv").write_text(RUNS)
    assert "would replace the input" in command(
        "fit", "predictions.csv", "--target", "f", "--out", ".", status=1
    )
    Path("link.csv").symlink_to("predictions.csv")
    assert "link.csv" in command(*FIT, "f", "--test", "link.csv", "--out", ".", status=1)
    assert Path("predictions.csv").read_text() == RUNS


def test_an_unusable_folder_is_found_before_the_fit(command, monkeypatch):
    monkeypatch.delattr(Kriging, "fit")
    assert "runs.csv is a file" in command(*FIT, "f", "--out", "runs.csv/deeper/still", status=1)


def test_held_out_runs_that_cannot_be_scored_are_found_before_the_fit(command, monkeypatch):
    monkeypatch.delattr(Surrogate, "fit")
    auto = "fit", "kinds.csv", "--target", "f", "--inputs", "a", "kind", "--auto"
    Path("kinds.csv").write_text("a,kind,f\n0.1,p,1\n0.5,q,2\n0.7,r,4\n")
    Path("test.csv").write_text("a,kind,f\n0.2,z,1\n")
    assert "kind is 'z', but the runs have only" in command(*auto, "--test", "test.csv", status=1)
    assert "No run can be held out" in command(*auto, "--holdout", 0.3, status=1)
    assert "no observations" in command(*FIT, "f", "--holdout", 0.99, status=1)


def test_replacing_another_outputs_model_is_said(command):
    assert "replaced" not in command(*FIT, "f") + command(*FIT, "f")
    assert "The model of f in runs/runs has been replaced" in command(*FIT, "g")


def test_predict_streams_and_carries_labels_and_checks_units(command, monkeypatch):
    command(*FIT, "f", "--out", "model")
    Path("points.csv").write_text("case,a [mm]\n" + "=p,0.5\n" * 249 + "q,9\n")
    whole = command("predict", "model", "points.csv")
    monkeypatch.setattr(reading, "_CELLS_IN_A_PART", 1)
    assert command("predict", "model", "points.csv").count("\n") == whole.count("\n") == 253
    header, first, *_ = whole.splitlines()
    assert header.startswith("a,f_mean") and header.endswith(",case") and first.endswith(",'=p")
    assert "a is in mm, where m is expected" in whole and "1 of the 250 points" in whole
    Path("points.csv").write_text("a\n" + "0.5\n" * 249 + "1.2.3\n4\n")
    assert "line 251" in command("predict", "model", "points.csv", status=1)


def test_codes_of_failure_reach_the_model(command):
    Path("runs.csv").write_text(RUNS + "r8,2,-1e30,0\nr9,3,crashed,0\n")
    assert "10 runs: 8 values" in command(*FIT, "f", "--missing", "-1e30", "crashed")


@pytest.mark.parametrize(
    "text",
    [
        "kernel.nu = 100000.5",
        "draws = 100000000",
        "kernel" + ".base" * 30 + ".type = 'rbf'",
        "a" + ".a" * 40_000 + " = 1",
        "inputs = " + "[" * 5000 + "]" * 5000,
    ],
    ids=range(5),
)
def test_absurd_settings_are_refused_by_their_limit(command, text):
    Path("run.toml").write_text(f"data = 'runs.csv'\ntarget = 'f'\n{text}")
    assert "limit of" in command("fit", "run.toml", status=1)


def test_a_long_fit_is_announced_first(command, monkeypatch, capsys):
    monkeypatch.setattr(fit, "_SLOW_OBSERVATIONS", 5)
    said = []
    monkeypatch.setattr(training, "fit_and_report", lambda *_: said.append(capsys.readouterr().err))
    command(*FIT, "f")
    assert "an exact fit of 8 observations needs" in said[0] and "--solver iterative" in said[0]


def test_a_figure_has_units_and_no_missing_letters(command):
    assert FigureText(["a"], "f", {"a": "m", "f": "-"}).axis("a") == "a [m]"
    assert FigureText(["a", "\U000f0000"], "f", {}).name("\U000f0000") == "input 2"
    Path("runs.csv").write_text(RUNS.replace("a [m]", "迎角"), "utf-8")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Glyph")
        assert "Wrote" in command("fit", "runs.csv", "--target", "f", "--ignore", "g", "--folds", 0)


def test_a_holdout_leaves_each_level_a_run_and_labels_stay_as_written(command):
    kinds = ["TRUE", "FALSE"] * 4 + ["rare", "rarer"]
    rows = [f"{i / 9},{kind},{i * i + len(kind)}\n" for i, kind in enumerate(kinds)]
    Path("kinds.csv").write_text("a,kind,f\n" + "".join(rows))
    flags = "--inputs", "a", "kind", "--auto", "--folds", 2, "--holdout", 0.5, "--out", "out"
    assert "held-out, 5 runs" in command("fit", "kinds.csv", "--target", "f", *flags)
    written = [line.split(",") for line in Path("out/predictions.csv").read_text().splitlines()]
    assert {row[3] for row in written if row[0] == "cross-validated"} == set(kinds)
    predicted = command("predict", "out", "kinds.csv").splitlines()[1:11]
    assert [line.split(",")[1] for line in predicted] == kinds


def test_a_small_error_keeps_its_digits(command):
    printed = command(*FIT, "f")
    _, _, rmse, relative, _ = next(x for x in printed.splitlines() if "leave-one" in x).split()
    spread = statistics.stdev((i / 7) ** 2 for i in range(8))
    assert float(relative) == pytest.approx(float(rmse) / spread, rel=0.08)
