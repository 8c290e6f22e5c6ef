"""Files that release 0.2.0 wrote, beside what that release computed from them.

``recorded.json`` holds what each ``reading_of_*`` function gave there. Neither it nor the files are
ever rewritten.
"""

import csv
import io
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch

from torchgpd import Kriging, Surrogate
from torchgpd import kernels as K
from torchgpd.bo import History, Optimizer
from torchgpd.cli import main

FOLDER = Path(__file__).parent / "fixtures" / "0.2.0"
KRIGINGS = ["mapped", "periodic", "tied", "error_bars", "iterative"]
SURROGATES = [
    "axes",
    "rotated",
    "log",
    "local",
    "network",
    "local_missing_partials",
    "local_noisy",
    "every_member",
    "categories",
    "local_many_runs",
    "network_many_runs",
]
WITHOUT_EXPERTS = ["axes", "rotated", "log"]
TOLERANCE = 1e-8
# An expert's matrix is nearly singular. The release itself moves by up to 2e-7 with the processor.
EXPERT_TOLERANCE = 2e-6
MOMENTS = ["mean", "variance", "gradient", "gradient_variance"]
POINTS = [[0.21, 0.67, 0.35], [0.83, 0.14, 0.58], [0.5, 0.5, 0.95], [1.1, -0.1, 0.4]]
MIXED_POINTS = [[0.21, 0.67, "b"], [0.83, 0.14, "a"], [0.5, 0.5, "c"]]
MODULES = {
    "MappedKernel": lambda: K.MappedKernel(
        K.MaternKernel(ard_num_dims=2), K.LinearMap(torch.eye(2, 3), learn=True)
    ),
    "Amplitude": lambda: K.Amplitude(torch.tensor(POINTS)).times(K.RBFKernel()),
    "PeriodicKernel": lambda: K.PeriodicKernel(ard_num_dims=3),
    "PolynomialKernelGrad": lambda: K.PolynomialKernelGrad(2),
    "tied": lambda: K.MaternKernel(ard_num_dims=3).tie(["a", "a", "b"]),
}


def moments(prediction):
    found = {name: getattr(prediction, name).nan_to_num().tolist() for name in MOMENTS}
    return found | {"upper": prediction.interval()[1].tolist()}


def reading_of_kriging(name):
    model = Kriging.load(FOLDER / f"kriging_{name}.safetensors")
    return moments(model.predict(POINTS, gradient=True, noise=True))


def reading_of_surrogate(name):
    model = Surrogate.load(FOLDER / f"surrogate_{name}.safetensors")
    points = MIXED_POINTS if model.categories_ else POINTS
    found = {"predict": model.predict(points).tolist()}
    for target in model.targets_:
        output = model[target]
        own = moments(output.posterior(points, gradient=True))
        own["weights"] = list(output.weights_.values())
        own["validation"] = [output.validation_.rmse, output.validation_.coverage]
        found |= {f"{target} {key}": values for key, values in own.items()}
    return found


def reading_of_state_dict(name):
    stored = safetensors.torch.load_file(FOLDER / "state_dicts.safetensors")
    state = {k.partition("/")[2]: v for k, v in stored.items() if k.startswith(f"{name}/")}
    module = MODULES[name]()
    module.load_state_dict(state, strict=True)
    return {"matrix": module(torch.tensor(POINTS)).to_dense().tolist()}


def reading_of_history(path):
    box = [[-2.0, -2.0], [2.0, 2.0]]
    optimizer = Optimizer(box, strategy="local", constraints=[(None, 1.0)], checkpoint=path)
    history, result = History.load(path), optimizer.result
    found = {name: part.nan_to_num(-999).tolist() for name, part in vars(history).items()}
    found["pending"] = optimizer.pending.tolist()
    found["best"] = [*result.x.tolist(), result.fun, result.violation]
    return found


def assert_as_recorded(found, key, share=TOLERANCE):
    """To this share of each quantity's largest entry."""
    recorded = json.loads((FOLDER / "recorded.json").read_text())[key]
    assert found.keys() == recorded.keys()
    for name, expected in recorded.items():
        tolerance = share * np.abs(expected).max()
        if name.endswith("variance"):  # It is a difference of numbers that are far larger.
            tolerance += 1e-12
        np.testing.assert_allclose(found[name], expected, rtol=0, atol=tolerance, err_msg=name)


@pytest.mark.parametrize("name", KRIGINGS)
def test_a_kriging_predicts_as_it_did(name):
    assert_as_recorded(reading_of_kriging(name), f"kriging_{name}")


@pytest.mark.parametrize("name", SURROGATES)
def test_a_surrogate_predicts_as_it_did(name):
    share = TOLERANCE if name in WITHOUT_EXPERTS else EXPERT_TOLERANCE
    assert_as_recorded(reading_of_surrogate(name), f"surrogate_{name}", share)


@pytest.mark.parametrize("name", MODULES)
def test_a_state_dict_loads_strictly(name):
    assert_as_recorded(reading_of_state_dict(name), f"state_dict_{name}")


def test_a_history_opens_whole(tmp_path):
    """It has a constraint, a failed run, a run without gradients, and two pending points."""
    path = shutil.copy(FOLDER / "history.csv", tmp_path)
    assert_as_recorded(reading_of_history(path), "history")
    assert Path(path).read_bytes() == (FOLDER / "history.csv").read_bytes()


def test_the_command_line_predicts_from_a_surrogate_as_it_did(capsys):
    """The recorded output serves as the points too, as columns are matched by name."""
    recorded = FOLDER / "predicted_categories.csv"
    assert main(["predict", str(FOLDER / "surrogate_categories.safetensors"), str(recorded)]) == 0
    found = list(csv.DictReader(io.StringIO(capsys.readouterr().out)))
    expected = list(csv.DictReader(io.StringIO(recorded.read_text())))
    assert [row.pop("foil") for row in found] == [row.pop("foil") for row in expected]
    assert list(found[0]) == list(expected[0])
    numbers = [[[float(cell) for cell in row.values()] for row in t] for t in (found, expected)]
    np.testing.assert_allclose(*numbers, rtol=1e-5, atol=EXPERT_TOLERANCE)
