"""ONNX files and ``torch.export`` give what ``posterior`` gives."""

import copy
import importlib.util
import io
import json
import pickle
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import gpytorch
import numpy as np
import onnx
import onnxruntime
import pandas as pd
import pytest
import torch
from sklearn.exceptions import NotFittedError
from torch import nn
from torch.export import Dim

from tests import zoo
from tests.marks import slow
from torchgpd import Kriging, Surrogate
from torchgpd import kernels as K
from torchgpd.models import Sparse, load_model
from torchgpd.models.ensemble.global_members import GlobalProcess
from torchgpd.models.ensemble.members import MEMBERS
from torchgpd.models.exporting import ProcessMean, onnx_file
from torchgpd.models.exporting.module import MeanModule

pytestmark = pytest.mark.filterwarnings("ignore::torchgpd.models.KrigingWarning")

STORED = Path(__file__).parents[1] / "release" / "fixtures"
ANY_NUMBER = ({0: Dim("m")},)
TOLERANCE = 1e-8


def runs(n=14, d=2):
    x = torch.rand(n, d)
    return x, (5 * x).sin().sum(1) + d + 0.5, 5 * (5 * x).cos()


def fitted(member, x, y, dy=None, **options):
    return Surrogate(members=[member], folds=2, **options).fit(x, y, dy)


def kriging(kernel=None, gradients=True, **options):
    """Unfitted, which saves time, and well conditioned."""
    x, y, dy = runs()
    return Kriging(x, y, dy if gradients else None, kernel=kernel, nugget=1e-4, **options)


def points_for(model, count=12):
    """Codes of runs, of points between them, and of points beyond them."""
    codes = model.schema.codes(next(iter(model.by_output().values())).data.x)
    first, second = codes[torch.randint(len(codes), (2, count))]
    steps = torch.linspace(-0.3, 1.3, count)[:, None] * (torch.arange(count) % 3 > 0)[:, None]
    is_number = torch.tensor([not levels for levels in model.schema.levels])
    return first + steps * is_number * (second - first)


def expected(model, x):
    found = [each.posterior(x, gradient=True) for each in model.by_output().values()]
    mean = torch.stack([each.mean for each in found], 1)
    gradient = torch.stack([each.gradient for each in found], 1)
    return (mean[:, 0], gradient[:, 0]) if getattr(model, "is_vector_", True) else (mean, gradient)


def assert_same(found, wanted, tolerance=TOLERANCE):
    for own, theirs in zip(found, wanted, strict=True):
        size = float(theirs.detach().nan_to_num().abs().max())
        own = torch.as_tensor(own)
        torch.testing.assert_close(own, theirs, rtol=0, atol=tolerance * size, equal_nan=True)


def session_of(model, folder):
    path = folder / "model.onnx"
    model.export(path)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(path, options)
    return lambda x: session.run(["mean", "gradient"], {"x": x.numpy()})


def assert_exports(model, folder, tolerance=TOLERANCE):
    run = session_of(model, folder)
    x = points_for(model)
    wanted = expected(model, x)
    assert_same(run(x), wanted, tolerance)
    one = [torch.from_numpy(part) for part in run(x[:1])]
    assert_same([torch.cat([own, rest[1:]]) for own, rest in zip(one, wanted)], wanted, tolerance)


class Reader(nn.Module):
    """A user's module."""

    def __init__(self, read):
        super().__init__()
        self.read = read

    def forward(self, x):
        return self.read(x)


def recorded(module, x):
    return torch.export.export(module, (x[:3].clone(),), dynamic_shapes=ANY_NUMBER)


# Members.

STORED_MEMBERS = {
    "two_scales": "format_5/surrogate_two_scales",
    "sparse": "format_5/surrogate_sparse",
    "network": "0.3.0/surrogate_network",
}


def with_member(name):
    if name in STORED_MEMBERS:
        return load_model(STORED / f"{STORED_MEMBERS[name]}.safetensors")
    x, y, dy = runs()
    sign = -1 if name == "negative_log" else 1
    return fitted(name, x, sign * y, sign * dy)


# Each of these is frozen by the same code as a member that runs by default.
RELATIVES = "axes", "rotated", "log", "two_scales", "local"


@pytest.mark.parametrize("name", MEMBERS)
def test_every_member_freezes(name):
    model = with_member(name)
    assert model.weights_[name]
    x = points_for(model)
    assert_same(model.as_module()(x), expected(model, x))


@pytest.mark.parametrize("name", [slow(name) if name in RELATIVES else name for name in MEMBERS])
def test_every_member_in_onnx(name, tmp_path):
    assert_exports(with_member(name), tmp_path)


# Their experts are so nearly singular that the two routes of posterior() differ about as much.
LOOSER = {
    "surrogate_local": 1e-7,
    "surrogate_local_missing_partials": 2e-7,
    "surrogate_local_many_runs": 1e-5,
}


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(STORED.rglob("*.safetensors")), ids=lambda path: path.stem)
def test_every_stored_model(path, tmp_path):
    if path.stem == "state_dicts":
        pytest.skip("not a model")
    assert_exports(load_model(path), tmp_path, LOOSER.get(path.stem, TOLERANCE))


@pytest.mark.parametrize("gaps", ["some", slow("all"), slow("most runs")])
def test_many_experts_with_missing_partials_and_more_runs(gaps):
    x, y, dy = runs(45)
    missing = {"some": torch.rand(45, 2) < 0.3, "all": x >= 0, "most runs": x[:, :1] > 0.1}
    model = fitted("local", x[:40], y[:40], dy.masked_fill(missing[gaps], torch.nan)[:40])
    newer = model.condition(x[40:], y[40:])
    experts = newer.outputs_[0].members["local"].experts
    experts.neighbour_count = 8  # As if there were many runs, so that the experts differ.
    x = points_for(newer, 30)
    assert_same(newer.as_module()(x), expected(newer, x))


def test_a_member_with_means_of_its_own_is_refused():
    class Shifted(GlobalProcess):
        def means(self, x, gradient):
            return super().means(x, gradient) + 1

    model = with_member("axes")
    model.outputs_[0].members["axes"].__class__ = Shifted
    with pytest.raises(NotImplementedError, match="member 'axes'"):
        model.as_module()


# Categories, scales, several outputs, and the file.


@pytest.fixture(scope="module")
def table_model(tmp_path_factory):
    rng = np.random.default_rng(0)
    size, angle = 10 ** rng.uniform(-2, 1, 24), rng.uniform(0, 3, 24)
    shape = np.resize(["flat", "bent", "round"], 24)
    frame = pd.DataFrame({"size": size, "shape": shape, "angle": angle})
    outputs = pd.DataFrame({"drag": size * (2 + np.sin(3 * angle)) * (1 + (shape == "flat"))})
    outputs["lift"] = np.cos(3 * angle) + abs(np.log(size))
    scales = {"size": "log", "drag": "log", "angle": "linear", "lift": "linear"}
    model = fitted("axes", frame, outputs + rng.uniform(0, 0.01, (24, 2)), scales=scales)
    model.units_ = {"size": "m"}
    folder = tmp_path_factory.mktemp("export")
    return model, session_of(model, folder), folder / "model.onnx"


def test_categories_scales_and_outputs(table_model):
    model, run, _ = table_model
    beyond_the_logarithms = torch.tensor([[-1e-4, 0, 1], [0, 1, 1], [1e-5, 2, 1], [100, 1, 2]])
    for x in points_for(model), beyond_the_logarithms:
        mean, gradient = run(x)
        assert mean.shape == model.predict(x).shape == (len(x), 2)
        assert np.isnan(gradient[..., 1]).all()
        assert_same((mean, gradient), expected(model, x))


def test_any_number_of_points(table_model):
    model, run, _ = table_model
    tile = model.as_module().tile_points
    x = points_for(model, 2 * tile + 3)
    assert_same(run(x), expected(model, x))
    assert_same(model.as_module()(x), expected(model, x))
    for function in run, model.as_module():
        assert [tuple(part.shape) for part in function(x[:0])] == [(0, 2), (0, 2, 3)]


def test_a_point_that_the_model_refuses_gives_nan(table_model):
    model, run, _ = table_model
    x = torch.ones(8, 3)
    x[1:6, 1] = torch.tensor([3, -1, 0.5, torch.nan, torch.inf])
    x[6, 0] = torch.nan
    x[7, 2] = -torch.inf
    for mean, gradient in run(x), model.as_module()(x):
        assert np.isnan(np.asarray(mean[1:])).all() and np.isnan(np.asarray(gradient[1:])).all()
        assert_same((mean[:1], gradient[:1]), expected(model, x[:1]))


def test_the_file_is_standard_and_describes_its_columns(table_model):
    file = onnx.load(table_model[2])
    onnx.checker.check_model(file, full_check=True)
    assert [opset.domain for opset in file.opset_import] == [""]
    assert onnx.TensorProto.FLOAT not in {each.data_type for each in file.graph.initializer}
    assert {entry.key: json.loads(entry.value) for entry in file.metadata_props} == {
        "inputs": ["size", "shape", "angle"],
        "levels": {"shape": ["bent", "flat", "round"]},
        "targets": ["drag", "lift"],
        "units": {"size": "m"},
        "time_units": {},
    }


def test_it_runs_without_torch(table_model):
    model, _, path = table_model
    x = points_for(model)
    code = (
        "import json, sys, onnxruntime\n"
        "found = onnxruntime.InferenceSession(sys.argv[1]).run(None, {'x': json.load(sys.stdin)})\n"
        "assert 'torch' not in sys.modules\n"
        "print(json.dumps([part.tolist() for part in found]))"
    )
    command = [sys.executable, "-c", code, path]
    output = subprocess.check_output(command, input=json.dumps(x.tolist()), text=True)
    assert_same(json.loads(output), expected(model, x))


def test_onnxruntime_keeps_every_digit_of_a_scalar():
    class Scalars:
        cost = 1

        def __call__(self, x):
            product = x @ x.new_tensor([[1.0, 2, 3], [4, 5, 6]]) / 3
            return (product * (1 + 1e-9)).sigmoid() * product + 0.1

    module = MeanModule([Scalars()], kriging().schema, torch.zeros(2), is_vector=True)
    x = torch.rand(5, 2)
    assert_same(onnx_file.run(onnx_file.encode(module), x), module(x), 1e-15)


def test_a_wrong_export_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "model.onnx"
    path.write_text("old")
    right = ProcessMean.of

    def wrong(posterior):
        return replace(right(posterior), beta=posterior.beta * 1.0001)

    monkeypatch.setattr(ProcessMean, "of", wrong)
    with pytest.raises(RuntimeError, match="differs from the model"):
        kriging().export(path)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


def test_a_missing_package_names_the_extra(tmp_path, monkeypatch):
    model = kriging()
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(ImportError, match=r"torchgpd\[onnx\]"):
        model.export(tmp_path / "model.onnx")


def test_an_unfitted_surrogate_is_refused(tmp_path):
    with pytest.raises(NotFittedError):
        Surrogate().export(tmp_path / "model.onnx")


# Kriging.

OPTIONS = {
    "quadratic": {"trend": "quadratic"},
    "linear": {"trend": "linear", "gradients": False},
    "zero": {"trend": "zero", "variance": 2.0},
    "iterative": {"solver": "iterative"},
    "sparse": {"solver": Sparse(inducing=5), "trend": "linear"},
}


@pytest.mark.parametrize("name", OPTIONS)
def test_trends_and_solvers_freeze(name):
    model = kriging(K.RQKernel(), **OPTIONS[name])
    x = points_for(model)
    assert_same(model.as_module()(x), expected(model, x))


@pytest.mark.slow
@pytest.mark.parametrize("name", OPTIONS)
def test_trends_and_solvers_in_onnx(name, tmp_path):
    assert_exports(kriging(K.RQKernel(), **OPTIONS[name]), tmp_path)


NEED_AUTOGRAD = "gibbs_module", "mapped", "mapped_symmetric", "mapped_module", "mapped_twice"


@pytest.mark.parametrize("name", NEED_AUTOGRAD)
def test_a_map_without_stated_derivatives_is_refused(name):
    with pytest.raises(TypeError, match=r"The (feature map|warping) \S+ cannot be exported"):
        kriging(zoo.CASES[name].make()).as_module()


@pytest.mark.parametrize("name", [slow(name) for name in zoo.CASES if name not in NEED_AUTOGRAD])
def test_kernels(name, tmp_path):
    case = zoo.CASES[name]
    model = kriging(case.make(), gradients=case.smoothness >= 1)
    if model.has_gradient:
        assert_exports(model, tmp_path)
        return
    x = points_for(model)
    mean, gradient = session_of(model, tmp_path)(x)
    assert_same([mean], [model.predict(x).mean])
    assert np.isnan(gradient).any(1).all()


def test_a_rough_input_has_no_partial():
    x, y, dy = runs()
    dy[:, 1] = torch.nan
    kernel = K.RBFKernel(active_dims=[0]) * K.ExponentialKernel(active_dims=[1])
    model = Kriging(x, y, dy, kernel=kernel, nugget=1e-4)
    points = torch.rand(5, 2, requires_grad=True)
    mean = model.predict(points).mean
    (slopes,) = torch.autograd.grad(mean.sum(), points)
    slopes[:, 1] = torch.nan
    assert_same(model.as_module()(points), (mean, slopes))


@pytest.mark.slow
def test_single_precision_and_one_input(tmp_path):
    x, y, dy = runs(d=1)
    model = Kriging(x, y, dy, dtype=torch.float32, nugget=1e-2)
    wanted = [part.double() for part in expected(model, x)]
    assert_same(session_of(model, tmp_path)(x), wanted, 1e-3)


def test_what_cannot_be_exported_is_named():
    with pytest.raises(TypeError, match="gpytorch.*RQKernel cannot be exported"):
        kriging(K.RBFKernel() * gpytorch.kernels.RQKernel(), gradients=False).as_module()
    with pytest.raises(TypeError, match="trend sin cannot be exported"):
        kriging(trend=torch.sin).as_module()


# torch.export.


def test_the_module_is_a_snapshot_that_checks_its_input():
    model = kriging()
    x = points_for(model)
    wanted = expected(model, x)
    module = model.as_module()
    model.kernel.lengthscale = 0.1
    for each in module, copy.deepcopy(module), pickle.loads(pickle.dumps(module)):
        assert_same(each(x), wanted)
    with pytest.raises(ValueError, match=r"shape \(m, 2\)"):
        module(torch.rand(4, 3))


@pytest.mark.parametrize("name", ["rotated", slow("network"), slow("sparse")])
def test_the_module_passes_torch_export(name):
    model = with_member(name)
    x = points_for(model)
    file = io.BytesIO()
    torch.export.save(recorded(model.as_module(), x), file)
    program = torch.export.load(file).module()
    assert_same(program(x), expected(model, x))
    assert_same(program(x[:1]), expected(model, x[:1]))


@pytest.mark.parametrize(
    "name", ["0.2.0/surrogate_local_noisy", slow("0.2.0/surrogate_every_member")]
)
def test_a_users_module_on_a_surrogate_that_was_just_loaded(name):
    model, untouched = (load_model(STORED / f"{name}.safetensors") for _ in range(2))
    x = points_for(model, 40)

    def read(x):
        found = model.posterior(x, gradient=True)
        return found.mean, found.gradient

    assert_same(recorded(Reader(read), x).module()(x[:20]), expected(untouched, x[:20]))
    assert_same([model.posterior(x).variance], [untouched.posterior(x).variance], 1e-6)
    pickle.dumps(model)


@pytest.mark.parametrize(
    ("solver", "kernel"),
    [
        ("exact", "rbf"),
        slow(Sparse(inducing=5), "rq"),
        *(slow("exact", name) for name in ("nested", "gibbs_dip", "mapped_amplitude")),
    ],
)
def test_a_users_module_on_kriging_with_variances(solver, kernel):
    model = kriging(zoo.CASES[kernel].make(), solver=solver)
    layer = nn.Linear(2, 2)

    def read(x):
        found = model.predict(layer(x), gradient=True, noise=True)
        return found.mean, found.gradient, found.std, found.gradient_variance, *found.interval()

    module = Reader(read)
    module.layer = layer
    x = torch.rand(40, 2)
    assert_same(recorded(module, x).module()(x), module(x))


def test_a_kernel_that_is_also_a_submodule_is_refused():
    model = kriging()
    x = points_for(model)
    module = Reader(lambda x: model.predict(x).mean)
    module.kernel = model.kernel
    with pytest.raises(ValueError, match="also a submodule"):
        recorded(module, x)
    assert model.predict(x).variance.isfinite().all()


@pytest.mark.parametrize(
    ("make", "read", "message"),
    [
        (lambda: with_member("axes"), lambda m, x: m.posterior(x).std, "of a Surrogate"),
        (lambda: with_member("axes"), lambda m, x: m.predict(x), "Use posterior"),
        (lambda: kriging(solver="iterative"), lambda m, x: m.predict(x).std, "Iterative"),
        (kriging, lambda m, x: m.predict(x, noise=0.1).variance, "a given noise"),
        (kriging, lambda m, x: m.predict(x, hessian=True).mean, "hessian"),
        (kriging, lambda m, x: m.predict(x, draws=8).mean, "draws"),
    ],
)
def test_what_torch_export_cannot_record(make, read, message):
    model = make()
    x = points_for(model)
    with pytest.raises(NotImplementedError, match=message):
        recorded(Reader(lambda x: read(model, x)), x)
    assert model.posterior(x).variance.isfinite().all()
