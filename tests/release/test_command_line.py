"""The flags, config keys, exit codes and outputs of the releases. Later ones may add more."""

import argparse
import csv
import io
import os
import shutil
import sys
from pathlib import Path

import pytest

from torchgpd import Kriging, __version__
from torchgpd import kernels as K
from torchgpd.cli import main, parser

FIXTURES = Path(__file__).parent / "fixtures"
POSITIONAL = {"fit": ["source"], "predict": ["model", "points"]}
# Each flag's number of values, and its default. None leaves it to a config, or to DEFAULTS.
ONE = (1, None)
SHARED = dict.fromkeys(["--draws", "--seed", "--device", "--encoding", "--decimal"], ONE)
FLAGS = {
    "fit": SHARED
    | dict.fromkeys(["--target", "--errors", "--test", "--holdout", "--out", "--kernel"], ONE)
    | dict.fromkeys(["--trend", "--method", "--prior", "--noise", "--variance", "--nugget"], ONE)
    | {"--solver": ONE, "--inputs": ("+", None), "--ignore": ("+", None)},
    "predict": SHARED | {"--level": (1, 0.95), "--noise": (0, False), "--no-gradient": (0, False)},
}
DEFAULTS = """
kernel = "matern"
trend = "constant"
method = "reml"
prior = "weak"
noise = "estimate"
solver = "exact"
draws = 0
seed = 0
device = "cpu"
"""
VALUES = ["cd_mean", "cd_std", "cd_lower", "cd_upper"]
PARTIALS = ["dcd_dmach_mean", "dcd_dmach_std", "dcd_dalpha_mean", "dcd_dalpha_std"]
MODEL = str(FIXTURES / "format1_command_line.safetensors")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    shutil.copy(FIXTURES / "runs.csv", tmp_path / "wing.csv")
    monkeypatch.chdir(tmp_path)


def rows(text):
    return list(csv.DictReader(io.StringIO(text)))


def assert_in_order(names, row):
    assert [name for name in row if name in names] == names


def fit(config, *flags):
    Path("study.toml").write_text(f'data = "wing.csv"\ntarget = "cd"\n{config}')
    assert main(["fit", "study.toml", *flags]) == 0


def flags_of(command):
    (commands,) = (a for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        flag: (1 if action.nargs is None else action.nargs, action.default)
        for action in commands.choices[command]._actions
        for flag in action.option_strings
    }


@pytest.mark.parametrize("command", FLAGS)
def test_flags(command):
    found = flags_of(command)
    assert {flag: found.get(flag) for flag in FLAGS[command]} == FLAGS[command]
    names = POSITIONAL[command]
    parsed = parser().parse_args([command, *names])
    assert [getattr(parsed, name) for name in names] == names


def test_fit_writes_its_files_to_the_default_folder_with_the_default_settings():
    assert main(["fit", "wing.csv", "--target", "cd", "--holdout", "0.25"]) == 0
    assert {"model.safetensors", "predictions.csv", "fit.png"} <= set(os.listdir("runs/wing"))
    assert Path("runs/wing/fit.png").read_bytes().startswith(b"\x89PNG")
    found = rows(Path("runs/wing/predictions.csv").read_text())
    assert_in_order(["set", "mach", "alpha", "cd", *VALUES], found[0])
    sets = [row["set"] for row in found]
    assert (sets.count("leave-one-out"), sets.count("held-out")) == (6, 2)
    metadata = Kriging.load("runs/wing").metadata
    assert (metadata["inputs"], metadata["target"]) == (["mach", "alpha"], "cd")

    fit(f"holdout = 0.25\n{DEFAULTS}")
    for row, spelled in zip(found, rows(Path("runs/study/predictions.csv").read_text())):
        assert float(row["cd_mean"]) == pytest.approx(float(spelled["cd_mean"]), rel=1e-6)


def test_the_other_config_keys_and_a_flag_that_overrides_one():
    header, *lines = Path("wing.csv").read_text().splitlines()
    Path("wing.csv").write_text("\n".join([f"{header},bar,spare", *(f"{x},0.1,1" for x in lines)]))
    config = """
        inputs = ["alpha", "mach"]
        ignore = ["spare"]
        errors = "bar"
        test = "wing.csv"
        out = "here"
        trend = "linear"
        method = "ml"
        prior = "none"
        noise = "none"
        variance = 2.0
        nugget = 1e-6
        solver = "iterative"
        encoding = "utf-8"
        decimal = "."
        kernel = "rq"
        slopes = [{ at = [0.0, 0.0], value = [2.0, 3.0] }]
    """
    fit(config, "--kernel", "rbf")
    model = Kriging.load("here")
    assert isinstance(model.kernel, K.RBFKernel)
    assert (float(model.sigma2), float(model.nugget)) == pytest.approx((2.0, 1e-6))
    found = rows(Path("here/predictions.csv").read_text())
    names = ["set", "alpha", "mach", "cd", *VALUES, *PARTIALS[2:], *PARTIALS[:2]]
    assert_in_order(names, found[0])


def test_the_keys_of_a_kernel(monkeypatch):
    # Only the reading of the config is at stake, so it stops before the search.
    Path("study.toml").write_text('data = "wing.csv"\ntarget = "cd"\n' + KERNEL)

    class Built(Exception):
        pass

    def stop(model, *args, **kwargs):
        raise Built(model.kernel)

    monkeypatch.setattr(Kriging, "fit", stop)
    with pytest.raises(Built) as caught:
        main(["fit", "study.toml", "--ignore", "dcd_dmach", "dcd_dalpha"])
    (kernel,) = caught.value.args
    assert (len(kernel.kernels), len(list(kernel.named_priors()))) == (12, 7)
    assert kernel.kernels[0].nu == 3.5


KERNEL = """
[kernel]
type = "sum"

[[kernel.terms]]
type = "matern"
nu = 3.5
ard = false
inputs = ["mach"]
lengthscale = 0.5
bounds.lengthscale = [0.01, 50.0]
priors.lengthscale = { type = "gamma", concentration = 2.0, rate = 1.0 }

[[kernel.terms]]
type = "scale"
outputscale = 2.0
base = { type = "rq", alpha = 2.0, fixed = ["alpha"] }
priors.outputscale = { type = "lognormal", loc = 0.0, scale = 1.0 }

[[kernel.terms]]
type = "product"
factors = ["rbf", "exponential"]

[[kernel.terms]]
type = "gamma_exponential"
gamma = 1.2
learn_gamma = false
priors.lengthscale = { type = "normal", loc = 1.0, scale = 1.0 }

[[kernel.terms]]
type = "power_exponential"
theta = 2.0
power = 1.5
learn_power = true
priors.theta = { type = "half_normal", scale = 1.0 }

[[kernel.terms]]
type = "constant"
constant = 0.5
priors.constant = { type = "half_cauchy", scale = 1.0 }

[[kernel.terms]]
type = "linear"
variance = 0.5
priors.variance = { type = "uniform", low = 0.01, high = 5.0 }

[[kernel.terms]]
type = "polynomial"
power = 3
learn_power = false
offset = 0.5
weights = [1.0, 2.0]
priors.offset = { type = "smoothed_box", a = 0.1, b = 2.0, sigma = 0.1 }

[[kernel.terms]]
type = "gibbs"
warping = { type = "constant", lengthscale = 0.5 }

[[kernel.terms]]
type = "gibbs"
warping = { type = "inverse_gaussian", floor = 0.3 }

[[kernel.terms]]
type = "gibbs"
[kernel.terms.warping]
type = "inverse_gaussian"
base = 1.0
dip = 0.5
location = 0.5
width = 0.2
learn_location = true

[[kernel.terms]]
type = "gibbs"
[kernel.terms.warping]
type = "tanh"
left = 1.0
right = 0.5
location = 0.5
width = 0.2
learn_location = false
"""


def test_predict_writes_its_columns_to_standard_output(capsys, monkeypatch):
    def predict(*flags):
        assert main(["predict", MODEL, *flags]) == 0
        return rows(capsys.readouterr().out)

    found = predict("wing.csv")
    assert len(found) == 8
    assert_in_order(["mach", "alpha", *VALUES, *PARTIALS], found[0])
    spelled = ["--level", "0.95", "--draws", "0", "--device", "cpu"]
    assert predict("wing.csv", *spelled, "--encoding", "utf-8", "--decimal", ".") == found
    assert predict("wing.csv", "--draws", "8") == predict("wing.csv", "--draws", "8", "--seed", "0")
    values = predict("wing.csv", "--no-gradient", "--noise")[0]
    assert_in_order(["mach", "alpha", *VALUES], values)
    assert not set(PARTIALS) & set(values)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path("wing.csv").read_bytes())))
    assert predict("-") == found


@pytest.mark.parametrize(
    ("words", "code"),
    [
        ("--help", 0),
        ("fit -h", 0),
        ("fit absent.csv --target cd", 1),
        ("fit wing.csv", 1),
        ("fit wing.csv --target absent", 1),
        ("fit wing.csv --target cd --trend absent", 1),
        ("predict absent wing.csv", 1),
        ("", 2),
        ("fit", 2),
        ("fit wing.csv --absent", 2),
        ("fit wing.csv --seed one", 2),
    ],
)
def test_exit_codes(words, code, capsys):
    with pytest.raises(SystemExit) as caught:
        sys.exit(main(words.split()))
    assert caught.value.code == code
    assert capsys.readouterr().err.startswith("torchgpd: error: ") == bool(code)
    assert os.listdir() == ["wing.csv"]


@pytest.mark.parametrize(("error", "code"), [(KeyboardInterrupt, 130), (BrokenPipeError, 141)])
def test_exit_codes_when_cut_short(error, code, monkeypatch):
    def stop(*args, **kwargs):
        raise error

    monkeypatch.setattr(Kriging, "load", stop)
    with open("output", "w") as output, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", output)
        assert main(["predict", MODEL, "wing.csv"]) == code


def test_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"torchgpd {__version__}\n"


# What release 0.2.0 added.

SEVERAL = ("+", None)
READING = {"--missing": SEVERAL, "--sheet": ONE}
LATER_FLAGS = {
    "fit": READING | {"--auto": (0, None), "--folds": ONE, "--gradients": SEVERAL},
    "predict": READING,
    "suggest": READING
    | dict.fromkeys(["--minimize", "--minimise", "--maximize", "--maximise", "--explore"], ONE)
    | dict.fromkeys(["--pending", "--strategy", "--seed", "--encoding", "--decimal"], ONE)
    | dict.fromkeys(["--subject-to", "--bounds", "--inputs", "--ignore", "--gradients"], SEVERAL)
    | {"--count": (1, 1)},
}


@pytest.mark.parametrize("command", LATER_FLAGS)
def test_later_flags(command):
    found = flags_of(command)
    assert {flag: found.get(flag) for flag in LATER_FLAGS[command]} == LATER_FLAGS[command]


def test_fit_auto_writes_a_row_for_each_run_and_target():
    fit("auto = true\nfolds = 2\ntest = 'wing.csv'", "--out", "out")
    assert sorted(os.listdir("out")) == ["fit.png", "model.safetensors", "predictions.csv"]
    table = rows(Path("out/predictions.csv").read_text())
    names = ["set", "target", "mach", "alpha", "actual", "mean", "std", "lower", "upper"]
    assert_in_order(names, table[0])
    assert [row["set"] for row in table] == ["cross-validated"] * 8 + ["held-out"] * 8
    assert {row["target"] for row in table} == {"cd"}


def test_suggest_writes_the_inputs_and_the_predicted_outputs(capsys):
    assert main(["suggest", "wing.csv", "--minimize", "cd", "--count", "2"]) == 0
    table = rows(capsys.readouterr().out)
    assert len(table) == 2
    assert_in_order(["mach", "alpha", "cd_mean", "cd_std"], table[0])
