"""Files that a release wrote still open, and mean the same. They are never rewritten."""

import io
import json
import math
import shutil
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from gpytorch.constraints import Interval
from gpytorch.priors import GammaPrior
from torch.testing import assert_close

from torchgpd import Kriging, Surrogate
from torchgpd import kernels as K
from torchgpd.bo import History, KrigingModel, minimize
from torchgpd.cli import main
from torchgpd.likelihoods import ProfileLikelihood

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.mark.parametrize("name", ["default", "composite", "iterative"])
def test_format_1_still_opens(name):
    """These files are never rewritten: every release must give their recorded predictions."""
    recorded = json.loads((FIXTURES / "format1.json").read_text())
    model = Kriging.load(FIXTURES / f"format1_{name}.safetensors")
    found = model.predict(recorded["points"], gradient=True, noise=True)
    for key, expected in recorded[name].items():
        assert_close(getattr(found, key), torch.tensor(expected), rtol=1e-5, atol=1e-8)


def test_format_2_still_opens():
    """It has a learnt linear map with permutations, an amplitude, a period and tied classes."""
    recorded = json.loads((FIXTURES / "format2.json").read_text())
    model = Kriging.load(FIXTURES / "format2_mapped.safetensors")
    found = model.predict(recorded.pop("points"), gradient=True, noise=True)
    for key, expected in recorded.items():
        assert_close(getattr(found, key), torch.tensor(expected), rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize(
    ("record", "file"), [("format3", "format3_surrogate"), ("format3_network", "format3_network")]
)
def test_format_3_still_opens(record, file):
    """The first has a category, and every member but the network."""
    recorded = json.loads((FIXTURES / f"{record}.json").read_text())
    model = Surrogate.load(FIXTURES / f"{file}.safetensors")
    found = model.posterior(recorded.pop("points"), gradient=True)
    for key, expected in recorded.items():
        values = getattr(found, key).nan_to_num()
        assert_close(values, torch.tensor(expected), rtol=1e-4, atol=1e-8)


def test_a_model_from_the_command_line_still_predicts(capsys):
    """The recorded output serves as the points too, as columns are matched by name."""
    points = FIXTURES / "format1_command_line.csv"
    assert main(["predict", str(points.with_suffix(".safetensors")), str(points)]) == 0
    found, expected = (
        np.genfromtxt(source, delimiter=",", names=True)
        for source in (io.StringIO(capsys.readouterr().out), points)
    )
    for name in expected.dtype.names:
        assert_close(found[name], expected[name], rtol=1e-5, atol=1e-8)


def runs():
    table = torch.from_numpy(np.loadtxt(FIXTURES / "runs.csv", delimiter=",", skiprows=1))
    return table[:, :2], table[:, 2], table[:, 3:]


def botorch_model():
    x, y, dy = runs()
    return KrigingModel(x, y[:, None], dy, nugget=1e-8)


class Cauchy(K.RadialKernel):
    smoothness = math.inf

    def profile(self, s, order):
        return (-1) ** order * math.factorial(order) * (1 + s) ** -(order + 1)


ARD = {"ard_num_dims": 2}
MODULES = {
    "AdditiveKernel": lambda: K.AdditiveKernel(K.RBFKernel(), K.LinearKernel(active_dims=[1])),
    "ConstantKernel": K.ConstantKernel,
    "ConstantWarping": K.ConstantWarping,
    "ExponentialKernel": K.ExponentialKernel,
    "GammaExponentialKernel": K.GammaExponentialKernel,
    "GammaExponentialKernel, fixed": lambda: K.GammaExponentialKernel(learn_gamma=False),
    "GibbsKernel": K.GibbsKernel,
    "GradientKernel": lambda: K.GradientKernel(K.RQKernel(**ARD), [1]),
    "InverseGaussianWarping": K.InverseGaussianWarping,
    "LinearKernel": lambda: K.LinearKernel(**ARD),
    "Matern52KernelGrad": lambda: K.Matern52KernelGrad(**ARD),
    "MaternKernel": lambda: K.MaternKernel(
        1.5, lengthscale_prior=GammaPrior(2.0, 1.0), lengthscale_constraint=Interval(0.1, 3.0)
    ),
    "PolynomialKernel": lambda: K.PolynomialKernel(2),
    "PolynomialKernel, learnt": lambda: K.PolynomialKernel(2, learn_power=True, **ARD),
    "PowerExponentialKernel": lambda: K.PowerExponentialKernel(2),
    "PowerExponentialKernel, learnt": lambda: K.PowerExponentialKernel(2, 1.5, True),
    "ProductKernel": lambda: K.ProductKernel(K.MaternKernel(), K.RBFKernel(active_dims=[0])),
    "RBFKernel": lambda: K.RBFKernel(batch_shape=torch.Size([2]), **ARD),
    "RBFKernelGrad": lambda: K.RBFKernelGrad(**ARD),
    "RQKernel": K.RQKernel,
    "RadialKernel": Cauchy,
    "ScaleKernel": lambda: K.ScaleKernel(K.RBFKernel()),
    "TanhWarping": lambda: K.TanhWarping(left=[1.0, 2.0]),
    "ProfileLikelihood": lambda: ProfileLikelihood(
        K.MaternKernel(**ARD), *runs(), nugget=1e-8, noise="estimate"
    ),
    "ProfileLikelihood, known noise": lambda: ProfileLikelihood(
        K.RBFKernel(), *runs(), nugget=1e-8, y_var=0.01, dy_var=0.02
    ),
    "KrigingModel": botorch_model,
}


def output(module):
    x = runs()[0]
    if isinstance(module, ProfileLikelihood):
        return torch.cat([module().reshape(1), module.gradient()])
    if isinstance(module, KrigingModel):
        found = module.posterior(x[:3] / 2)
        return torch.cat([found.mean, found.variance], -1)
    if type(module).__name__.endswith("Warping"):
        return module(x[:3])
    return module(x[:3], x[2:4]).to_dense()


@pytest.mark.parametrize("name", MODULES)
def test_a_state_dict_loads_strictly_and_gives_the_recorded_numbers(name):
    """The file has each ``state_dict`` under ``name/``, and its output under ``name``."""
    stored = safetensors.torch.load_file(FIXTURES / "state_dicts.safetensors")
    state = {k.partition("/")[2]: v for k, v in stored.items() if k.startswith(f"{name}/")}
    module = MODULES[name]()
    module.load_state_dict(state, strict=True)
    assert_close(output(module), stored[name], rtol=1e-7, atol=1e-10)


def bowl(x):
    return x @ x, 2 * x


def test_a_history_loads_and_resumes(tmp_path):
    """Its second evaluation failed, and its third has no gradient."""
    path = shutil.copy(FIXTURES / "history.csv", tmp_path)
    table = torch.from_numpy(np.loadtxt(path, delimiter=",", skiprows=1))
    loaded, asked = History.load(path), []
    box = [[-1.0, -1.0], [1.0, 1.0]]
    result = minimize(lambda x: bowl(asked.append(x) or x), box, 6, checkpoint=path)
    assert (len(loaded), len(asked), len(result.history)) == (5, 1, 6)
    for history in loaded, result.history, History.load(path):
        found = torch.column_stack([history.X, history.y, history.dy])[:5]
        assert_close(found, table, rtol=0, atol=0, equal_nan=True)
    header = Path(path).read_text().splitlines()[0].split(",")
    names = ["x0", "x1", "y", "dy_dx0", "dy_dx1"]
    assert [name for name in header if name in names] == names


def test_a_history_of_format_2_opens_whole(tmp_path):
    from torchgpd.bo import Optimizer

    (path := tmp_path / "history.csv").write_bytes(
        saved := (FIXTURES / "history_format2.csv").read_bytes()
    )
    optimizer = Optimizer([[0, 0], [3, 3]], constraints=[(None, 5)], checkpoint=path)
    assert optimizer.pending.tolist() == [[0.5, 2.5]] and optimizer.result.constraints.tolist() == [
        4
    ]
    assert optimizer.history.dc[0].tolist() == [[1.5, -2]] and optimizer.history.y[1].isnan()
    assert path.read_bytes() == saved
