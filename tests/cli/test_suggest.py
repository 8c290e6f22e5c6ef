import csv
import io
import math
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from torchgpd.cli.suggest import parse_constraints
from torchgpd.data.tables.reading import table_from_cells

HEADER = "run,a,b,cd,dcd_da,dcd_db,cl,dcl_da,dcl_db\n"
BOX = "--bounds", "-2:2"


def line(run, a, b):
    return ",".join(map(str, [run, a, b, a * a + 2 * b * b, 2 * a, 4 * b, a + b, 1, 1])) + "\n"


@pytest.fixture
def suggest(command):
    points = np.random.default_rng(0).uniform(-2, 2, (5, 2))
    Path("runs.csv").write_text(HEADER + "".join(line(i, *x) for i, x in enumerate(points)))

    def run(*words):
        printed, _, run.said = command("suggest", "runs.csv", *words).partition("torchgpd: ")
        return [
            {k: float(v) for k, v in row.items()} for row in csv.DictReader(io.StringIO(printed))
        ]

    return run


def test_a_loop_through_the_table_reaches_the_constrained_optimum(suggest):
    flags = "--minimize", "cd", "--subject-to", "cl >= 1.5", "--strategy", "local", *BOX
    for run in range(5, 25):
        if not (found := suggest(*flags)):
            break
        (last,) = found
        with open("runs.csv", "a") as file:
            file.write(line(run, last["a"], last["b"]))
    assert "Converged" in suggest.said and "with cd = 1.5." in suggest.said
    assert last == approx(
        {"a": 1, "b": 0.5, "cd_mean": 1.5, "cd_std": 0, "cl_mean": 1.5, "cl_std": 0}, abs=1e-3
    )


def test_batches_maxima_fixed_inputs_and_pending_runs(suggest):
    first = suggest("--maximize", "cl", "--bounds", "a=-1:1", "b=0.25", "--count", 2)
    assert [row["b"] for row in first] == [0.25] * 2 and first[0]["a"] != first[1]["a"]
    assert all(
        abs(row["a"]) <= 1 and row["cl_mean"] == approx(row["a"] + 0.25, abs=0.02) for row in first
    )
    (far,) = suggest("--explore", "cd", *BOX)
    Path("pending.csv").write_text(f"a,b\n{far['a']},{far['b']}\n")
    (other,) = suggest("--explore", "cd", *BOX, "--pending", "pending.csv")
    assert max(abs(far["a"]), abs(far["b"])) == approx(2)
    assert math.dist(*([row["a"], row["b"]] for row in (far, other))) > 1


@pytest.mark.parametrize(
    "texts, limits",
    [
        (["cl>=0.5"], (0.5, math.inf)),
        (["0.5 > CL"], (-math.inf, 0.5)),
        (["-1e-1 <= cl <= .6"], (-0.1, 0.6)),
        (["cl == 2"], (2, 2)),
        (["cl ≥ 1", "cl <= 3"], (1, 3)),
    ],
)
def test_constraints_are_parsed(texts, limits):
    assert parse_constraints(table_from_cells(Path(), ["cl"], [["1"]], ()), texts) == {"cl": limits}


@pytest.mark.parametrize(
    "flags, message",
    [
        (["--subject-to", "open('made', 'w') > 0"], "has no column"),
        (["--subject-to", "cl >= cd"], "Compare one column with numbers"),
        (["--subject-to", "1 <= cl <= 0"], "No value of cl"),
        (["--bounds", "a=2:1"], "a=LOWER:UPPER"),
        (["--bounds", "cd=0:1"], "--subject-to"),
        (["--count", 10**9], "limit of 1000"),
    ],
)
def test_faults_are_named(suggest, command, flags, message):
    assert message in command("suggest", "runs.csv", "--minimize", "cd", *flags, status=1)
    assert not Path("made").exists()


@pytest.mark.parametrize("text", ["", "a,b\n"])
def test_nothing_need_be_pending(suggest, text):
    Path("pending.csv").write_text(text)
    flags = "--minimize", "cd", "--strategy", "local", *BOX
    assert suggest(*flags, "--pending", "pending.csv") == suggest(*flags) != []


def test_a_constraint_on_an_input_points_to_bounds(suggest, command):
    words = "suggest", "runs.csv", "--minimize", "cd", "--subject-to", "a >= 0.7"
    assert "Limit it with --bounds a=" in command(*words, status=1)


def test_runs_that_a_fit_refuses_are_taken(suggest, command):
    Path("runs.csv").write_text("a,b,cd\n0.1,0.5,\n0.7,0.2,\n")
    assert "has succeeded yet" in command("suggest", "runs.csv", "--minimize", "cd", *BOX)
    Path("runs.csv").write_text("a,b,cd,dcd_da,dcd_da_err,dcd_db\n1,0,1,2,0.1,0\n0,1,2,0,0.1,4\n")
    assert suggest("--minimize", "cd", "--strategy", "local", *BOX)
