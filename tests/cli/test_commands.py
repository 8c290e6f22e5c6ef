import csv
import io
import subprocess
import sys
import tomllib
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

from tests import reference
from tests.marks import slow
from torchgpd import Kriging
from torchgpd.kernels import build_kernel
from torchgpd.kernels.catalogue import KERNELS

CONFIGS = Path(__file__).parents[2] / "configs"
X, Y, DY = reference.runs(15)


@pytest.fixture
def run(command):
    write("runs.csv", "a,b,f,df_da,df/db", X, Y, DY)
    return command


def write(name, header, *columns):
    text = io.StringIO()
    np.savetxt(text, torch.column_stack(columns), "%.17g", ",", header=header, comments="")
    Path(name).write_text(text.getvalue().replace("nan", ""))


def parsed(text):
    rows = list(csv.DictReader(io.StringIO(text)))
    return {
        k: torch.tensor([float(row[k] or "nan") for row in rows]) for k in rows[0] if k != "set"
    }


def test_fit_then_predict_equals_the_library(run):
    dy = DY.masked_fill(X < 0.3, torch.nan)
    write("runs.csv", "id,a,b,f,DF_dA,df / db", torch.arange(15), X, Y, dy)
    write("points.csv", "B,other,a", X[:4].flip(1)[:, :1] / 2, torch.ones(4), X[:4, 0] / 2)
    summary = run("fit", "runs.csv", "--target", "F", "--out", "out")
    for text in ("lengthscale[b]", "95% interval", "leave-one-out", "id (row labels)", "Converged"):
        assert text in summary
    assert Path("out/fit.png").read_bytes().startswith(b"\x89PNG")
    model, found = Kriging(X, Y, dy).fit(), parsed(run("predict", "out", "points.csv"))
    expected = model.predict(X[:4] / 2, gradient=True)
    torch.testing.assert_close(
        [found[name] for name in ("f_mean", "f_upper", "df_db_mean", "df_da_std")],
        [
            expected.mean,
            expected.interval()[1],
            expected.gradient[:, 1],
            expected.gradient_variance[:, 0].sqrt(),
        ],
    )
    written = parsed(Path("out/predictions.csv").read_text())
    torch.testing.assert_close(written["f_mean"], model.leave_one_out().mean)


@pytest.mark.parametrize(
    "flags", [["--draws", 16], ["--solver", "iterative"], slow(["--kernel", "gibbs"])]
)
def test_held_out_runs(run, flags):
    summary = run("fit", "runs.csv", "--target", "f", "--holdout", 0.2, *flags)
    name, count, _, error, _ = next(x for x in summary.splitlines() if "held-out" in x).split()
    assert count == "3" and float(error) < 0.5 and "12 runs" in summary


@pytest.mark.slow
def test_the_pedestal_config(run):
    assert "1 partial," in run("fit", CONFIGS / "pedestal.toml", "--draws", 0)
    Path("points.csv").write_text("radius\n0\n0.99\n")
    slopes = parsed(run("predict", "runs/pedestal", "points.csv", "--noise"))[
        "ddensity_dradius_mean"
    ]
    assert abs(slopes[0]) < 1e-6 and -50 < slopes[1] < -25  # The data's own is -42.


@pytest.mark.slow
def test_the_airfoil_config(run):
    summary = run("fit", CONFIGS / "airfoil.toml", "--folds", "0")
    _, count, _, error, coverage = next(x for x in summary.splitlines() if "held-out" in x).split()
    assert (
        count == "200"
        and float(error) < 0.3
        and float(coverage) > 0.88
        and "warning" not in summary
    )


@pytest.mark.parametrize(
    "name, flags", [("meuse.csv", "zinc --inputs x y"), ("mcycle.csv", "accel")]
)
def test_hard_data(run, data_path, name, flags):
    assert "Converged" in run("fit", data_path(name), "--target", *flags.split())


def test_degenerate_and_contradictory_data_are_warned_of(run):
    write("forces.csv", "a,b,f,df_da,df_db", X, Y, DY * torch.tensor([1, -1]))
    assert "multiplying the partial in b by -" in run("fit", "forces.csv", "--target", "f")
    write("flat.csv", "a,b,f", X, torch.ones(15))
    assert "is y constant" in run("fit", "flat.csv", "--target", "f")


def test_user_text_stays_text(run):
    write("runs.csv", "=cmd(),$\\bad{\x1b[2J$,@f", X, Y)
    assert "\x1b" not in run("fit", "runs.csv", "--target", "@f", "--out", "out")
    header = run("predict", "out", "runs.csv").splitlines()[0]
    assert header.startswith("'=cmd(),$\\bad{\\x1b[2J$,'@f_mean")


@pytest.mark.parametrize(
    "content, flags, message",
    [
        ("a,f\n1,2\n,3\n", "", "line 3 (row 2), column 'a': an input cannot be empty"),
        ("a,f\n1,2\n2,inf\n", "", "infinite"),
        ("a,f\n1,2\n", "", "Too few observations"),
        ("a,f\n1,2\n2,3\n", "--trend quadratic", "3 trend terms"),
        ("a,f\n1,2\n\n2,3\n1,4\n", "--noise none", "line 2 (row 1) and line 5 (row 3)"),
        ("a,f,df_da\n1,2,1\n2,3,1\n", "--kernel exponential", "too rough"),
        ("mach,f,df_dmahc\n1,2,1\n2,3,1\n", "", "Did you mean 'mach'"),
        ("a,f,f_err\n1,2,1\n2,3,-1\n", "", "error bar cannot be negative"),
        ("a,f\n1,2\n2,3\n", "--test nowhere.csv", "nowhere.csv: No such file"),
        ("a,f\n1,2\n2,3\n", "--trend linaer", "Did you mean 'linear'"),
    ],
)
def test_an_error_is_one_line_and_leaves_earlier_output(run, content, flags, message):
    Path("out").mkdir()
    Path("out/model.safetensors").write_text("earlier")
    Path("bad.csv").write_text(content)
    assert message in run(
        "fit", "bad.csv", "--target", "f", "--out", "out", *flags.split(), status=1
    )
    assert [path.read_text() for path in Path("out").iterdir()] == ["earlier"]
    assert "damaged" in run("predict", "out", "runs.csv", status=1)


@pytest.mark.parametrize(
    "text, message",
    [
        ("nosie = 'none'", "Unknown key 'nosie' in run.toml. Did you mean 'noise'?"),
        ("draws = 'many'", "draws in run.toml must be a whole number"),
        ("draws = 10\nsolver = 'sparse'", "draws needs the exact solver"),
        ("draws = 10\nsolver = 'iterative'\nholdout = 0.2", "draws needs the exact solver"),
        ("draws = ", "not valid TOML"),
        ("kernel = 'matren'", "Did you mean 'matern'?"),
        ("[kernel]\nlenghtscale = 1", "Did you mean 'lengthscale'?"),
        ("[kernel]\nlengthscale = [1, 2, 3]", "Cannot set lengthscale"),
        ("[kernel]\nnu = '3.5'", "must be a number"),
        ("[kernel]\nlengthscale = -1", "outside its range"),
        ("[kernel]\ninputs = ['c']", "'c', which is not an input"),
        ("[kernel]\ntype = 'sum'", "needs the key terms"),
        ("[kernel.priors.lengthscale]\ntype = 'gamma'\nrate = 1", "needs concentration"),
        ("noise = 'none'\nslopes = [{at = 0, value = 0}]", "a number for each input"),
    ],
)
def test_a_faulty_config_is_explained(run, text, message):
    Path("run.toml").write_text(f"data = 'runs.csv'\ntarget = 'f'\n{text}", encoding="utf-16")
    assert message in run("fit", "run.toml", status=1)


def test_the_iterative_solver_takes_draws_that_nothing_uses(run):
    run("fit", "runs.csv", "--target", "f", "--solver", "iterative", "--draws", 10)


@pytest.mark.parametrize("name", KERNELS)
def test_every_kernel_can_be_named(name):
    parts = {
        "sum": {"terms": ["rbf", "rq"]},
        "product": {"factors": ["rbf"] * 2},
        "scale": {"base": "rq"},
    }
    assert (
        type(build_kernel({"type": name} | parts.get(name, {}), ["a", "b"], X)) is KERNELS[name][0]
    )


def test_a_nested_kernel_config():
    config = """
        type = "product"
        [[factors]]
        nu = 1.5
        inputs = ["B"]
        lengthscale = 0.5
        fixed = ["lengthscale"]
        [[factors]]
        type = "rbf"
        ard = false
        bounds.lengthscale = [0.25, 4]
        lengthscale = 2
        priors.lengthscale = { type = "gamma", concentration = 2, rate = 1 }
    """
    kernel = build_kernel(tomllib.loads(config), ["a", "b"], X)
    u = 3**0.5 * torch.cdist(X[:, 1:], X[:, 1:]) / 0.5
    expected = (1 + u) * torch.exp(-u - torch.cdist(X, X).square() / 8)
    torch.testing.assert_close(kernel(X).to_dense(), expected)
    assert list(Kriging(X, Y, kernel=kernel).hyperparameters) == [
        "kernels.1.lengthscale",
        "noise_ratio",
    ]


@pytest.mark.parametrize(
    "code, absent",
    [
        ("from torchgpd import Kriging, kernels, likelihoods", ["matplotlib", "botorch"]),
        ("from torchgpd.cli import parser; parser().format_help()", ["torch", "numpy"]),
        ("from torchgpd.cli import fit, suggest", ["torch"]),
        ("from torchgpd.cli import predict, training", ["sklearn", "botorch"]),
    ],
)
def test_imports_stay_light(code, absent):
    check = f"{code}; import sys; print([name for name in {absent} if name in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", check], text=True).strip() == "[]"


def test_the_refitted_score_comes_first_and_the_cheap_one_is_labelled(run):
    summary = run("fit", "runs.csv", "--target", "f")
    assert summary.index("\ncross-validated") < summary.index("\nleave-one-out")
    assert f"{Kriging(X, Y, DY).cross_validate().rmse:.4g}" in summary and "flatters" in summary
    assert "cross-validated" not in run("fit", "runs.csv", "--target", "f", "--folds", 0)
    assert "from 2 to the 15" in run("fit", "runs.csv", "--target", "f", "--folds", 16, status=1)


def test_a_bad_run_and_a_far_point_are_named_by_line(run):
    x, y, dy = reference.runs(30)
    write("runs.csv", "a,b,f,df_da,df_db", x, reference.changed(y, 4, 9.0), dy)
    assert "contradicts the rest: line 6 " in run("fit", "runs.csv", "--target", "f", "--out", "m")
    Path("points.csv").write_text("a,b\n0.5,0.5\n\n0.5,5\n1.1,0\n")
    printed = run("predict", "m", "points.csv")
    assert "1 of the 3 points lies far outside the runs: line 4. The farthest has b = 5" in printed


def test_a_jump_is_warned_of_and_the_scored_interval_is_named(run):
    x, y, dy = reference.runs(30)
    write("runs.csv", "a,b,f,df_da,df_db", x, y + (x[:, 0] > 0.5), dy)
    summary = run("fit", "runs.csv", "--target", "f")
    assert "noise is large" in summary and "intervals that include the noise" in summary


@pytest.mark.parametrize("category", [FutureWarning, DeprecationWarning, UserWarning])
def test_a_dependencys_warnings_are_not_passed_on(run, monkeypatch, category):
    fit = Kriging.fit

    def noisy(*args, **kwargs):
        warnings.warn_explicit("`torch.jit.trace` is deprecated", category, torch.__file__, 1)
        return fit(*args, **kwargs)

    monkeypatch.setattr(Kriging, "fit", noisy)
    assert "warning" not in run("fit", "runs.csv", "--target", "f", "--folds", 0)
