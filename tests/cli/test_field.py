"""Patterns of targets, and ``--field``."""

import io

import numpy as np
import pandas as pd
import pytest

from torchgpd import Surrogate
from torchgpd.cli import main
from torchgpd.data.target_patterns import with_patterns_matched


def runs(k):
    x = np.random.default_rng(0).random(14)
    columns = {"x": x}
    for j in range(k):
        columns[f"p_{j}"] = np.sin(2 * x + j / k)
        columns[f"dp_{j}_dx"] = 2 * np.cos(2 * x + j / k)
    return pd.DataFrame(columns)


def test_a_field_is_fitted_scored_and_asked(command, tmp_path):
    runs(6).to_csv("runs.csv", index=False)
    said = command("fit", "runs.csv", "--target", "p_*", "--auto", "--field", "--holdout", 0.2)
    assert "A field of 6 outputs, p_0 to p_5" in said and "with gradients" in said
    assert "The field, held-out, 3 runs" in said
    scored = pd.read_csv("runs/runs/predictions.csv")
    phases = scored["target"].str[2:].astype(int) / 6
    assert scored["actual"].to_numpy() == pytest.approx(np.sin(2 * scored["x"] + phases), abs=1e-6)
    assert scored["mean"].to_numpy() == pytest.approx(scored["actual"], abs=0.05)

    (tmp_path / "points.csv").write_text("x\n0.5\n0.6\n")
    found = pd.read_csv(io.StringIO(command("predict", "runs/runs", "points.csv")))
    assert found["p_3_mean"][0] == pytest.approx(np.sin(1.5), abs=1e-3)
    assert found["dp_3_dx_mean"][1] == pytest.approx(2 * np.cos(1.7), abs=1e-2)


def test_many_targets_suggest_a_field_before_the_wait(tmp_path, monkeypatch, capsys):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Surrogate, "fit", interrupt)
    runs(32).to_csv("runs.csv", index=False)
    main(["fit", "runs.csv", "--target", "p_*", "--auto"])
    assert "or --field" in capsys.readouterr().err


def test_what_cannot_work_is_refused(command):
    runs(3).to_csv("runs.csv", index=False)
    assert "--auto" in command("fit", "runs.csv", "--target", "p_0", "--field", status=1)
    assert "matches 'q*'" in command("fit", "runs.csv", "--target", "q*", "--auto", status=1)


@pytest.mark.parametrize(
    ("targets", "others", "expected"),
    [
        (["p_*"], [], ["p_1", "p_2", "p_10"]),
        (["*p_?*"], ["p_2"], ["p_1", "p_10"]),
        (["p_[12]"], [], ["p_1", "p_2"]),
        (["p_2", "p_?"], [], ["p_2", "p_1"]),
        (["c*"], [], ["c*"]),
        (["cd [m]"], [], ["cd [m]"]),
    ],
)
def test_patterns(targets, others, expected):
    names = ["x", "p_1", "p_1_err", "dp_1_dx", "p_2", "p_10", "c*", "cd [m]"]
    frame = pd.DataFrame(columns=names)
    assert with_patterns_matched(frame, targets, others, ())[1] == expected


def test_from_table_takes_a_pattern(tmp_path):
    runs(2).to_csv(tmp_path / "runs.csv", index=False)
    model = Surrogate.from_table(tmp_path / "runs.csv", "p_*", field=True)
    assert model.targets_ == ["p_0", "p_1"] and model.predict([[0.5]]).shape == (1, 2)
