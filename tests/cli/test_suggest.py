import csv
import io
import math
import re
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
    assert 1 < max(abs(far["a"]), abs(far["b"])) < 2  # Beyond the runs, but not at a wall.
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


def write_runs(header, *columns):
    np.savetxt("runs.csv", np.column_stack(columns), "%s", ",", header=header, comments="")


def write_mixture(x):
    write_runs("a,b,c,cost", x, ((x - [0.9, 0.5, -0.4]) ** 2).sum(1))


MIXTURE = np.random.default_rng(2).dirichlet(np.ones(3), 8).round(2)


@pytest.mark.parametrize(
    "aim",
    [
        ["--minimize", "cost", "--strategy", "local"],
        ["--explore", "cost"],
        pytest.param(["--maximize", "cost"], marks=pytest.mark.slow),
        pytest.param(["--minimize", "cost", "--strategy", "global"], marks=pytest.mark.slow),
    ],
)
def test_proposals_keep_a_mixtures_sum_and_bounds(suggest, aim):
    write_mixture(MIXTURE)
    found = suggest(*aim, "--bounds", "a=0.1:0.6", "0:0.7", "--count", 3)
    x = np.array([[row[name] for name in "abc"] for row in found])
    assert x.sum(1) == approx([1, 1, 1], abs=1e-9) and len(np.unique(x, axis=0)) == 3
    assert (x >= [0.1, 0, 0]).all() and (x <= [0.6, 0.7, 0.7]).all()
    assert "every run has a + b + c = 1" in suggest.said


def test_a_loop_reaches_the_best_mixture_on_an_edge(suggest):
    x = MIXTURE.round(1)
    x[:, 2] = (1 - x[:, :2].sum(1)).round(1)
    for _ in range(16):
        write_mixture(x)
        for row in suggest("--minimize", "cost", "--strategy", "local", "--bounds", "0:1"):
            x = np.vstack([x, [row[name] for name in "abc"]])
    assert np.abs(x - [0.7, 0.3, 0]).max(1).min() < 1e-3


def test_bounds_that_break_a_sum_are_refused_unless_it_is_lifted(suggest, command):
    write_mixture(MIXTURE)
    flags = "--minimize", "cost", "--strategy", "local", "--bounds", "0:0.2"
    assert "a + b + c = 1, which no point" in command("suggest", "runs.csv", *flags, status=1)
    assert suggest(*flags, "--independent")


def test_the_order_of_the_rows_changes_nothing(suggest):
    flags = "--minimize", "cd", "--strategy", "local", "--count", 2, *BOX
    first = suggest(*flags)
    header, *rows = Path("runs.csv").read_text().splitlines(keepends=True)
    Path("runs.csv").write_text(header + "".join(rows[i] for i in (3, 0, 4, 2, 1)))
    assert suggest(*flags) == first


def test_a_small_limit_is_kept(suggest):
    x = np.array([[0.5, 0.3], [0.4, 0.6]])
    flags = "--minimize", "mass", "--subject-to", "sag <= 1e-8", "--strategy", "local"
    for _ in range(40):
        sag = 4e-8 / x.prod(1, keepdims=True)
        header = "a,b,mass,dmass_da,dmass_db,sag,dsag_da,dsag_db"
        write_runs(header, x, x.sum(1), np.ones_like(x), sag, -sag / x)
        if not (found := suggest(*flags, "--bounds", "0.1:5")):
            break
        x = np.vstack([x, [found[0]["a"], found[0]["b"]]])
    assert float(re.search(r"with mass = ([\d.]*\d)", suggest.said)[1]) == approx(4, abs=1e-4)


@pytest.mark.parametrize("strategy", ["local", "global"])
def test_a_wild_run_with_wide_error_bars_is_discounted(suggest, strategy):
    a = np.linspace(0, 1, 10)
    table = np.column_stack([(a - 0.3) ** 2, 0 * a + 1e-3, 2 * (a - 0.3), 0 * a + 1e-3])
    table[8, :2] = -1, 3
    table[3, 2:] = -5, 20
    write_runs("a,cd,cd_err,dcd_da,dcd_da_err", a, table)
    (found,) = suggest("--minimize", "cd", "--strategy", strategy)
    assert found["a"] == approx(0.3, abs=0.05) and found["cd_mean"] == approx(0, abs=0.01)
