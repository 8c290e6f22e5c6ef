"""Triton's kernels give the torch path's numbers, on a GPU or under Triton's interpreter.

The interpreter must be chosen before Triton is imported, so on a CPU the first test runs the rest
in a process of their own.
"""

import os
import subprocess
import sys
import warnings

import pytest
import torch
from torch.autograd import forward_ad

from tests import reference
from tests.devices.traffic import joint_step
from torchgpd import Kriging
from torchgpd import kernels as K
from torchgpd.fitting import Objective
from torchgpd.kernels import backends, tree
from torchgpd.kernels.backends import fused
from torchgpd.kernels.formulas import Inputs, Layout

INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"
KERNELS = {
    "rbf": lambda d: K.RBFKernel(ard_num_dims=d),
    **{
        f"matern {nu}": lambda d, nu=nu: K.MaternKernel(nu, ard_num_dims=d)
        for nu in (0.5, 1.5, 2.5, 3.5, 10.5, 40.5, 500.5)
    },
    "rq": lambda d: K.ScaleKernel(K.RQKernel(ard_num_dims=d)),
    "sum": lambda d: K.ScaleKernel(
        K.ScaleKernel(K.RQKernel(active_dims=[2, 0])) + K.MaternKernel(active_dims=[1])
    ),
}
LAYOUTS = {
    "plain": Layout(),
    "joint": Layout((0, 1, 2), left=True, right=True),
    "subset": Layout((2, 0), left=True, right=True),
    "left": Layout((0, 1, 2), left=True),
    "right": Layout((1,), right=True),
}
QUICK = {
    ("rbf", "joint"),
    ("rbf", "right"),
    ("matern 0.5", "plain"),
    ("matern 1.5", "joint"),
    ("matern 2.5", "left"),
    ("rq", "plain"),
    ("sum", "subset"),
}
CASES = [
    pytest.param(name, layout, marks=[] if (name, layout) in QUICK else pytest.mark.slow)
    for name in KERNELS
    for layout in LAYOUTS
    if name != "matern 0.5" or layout == "plain"
]


@pytest.mark.skipif(INTERPRETED, reason="the other tests run in this process")
def test_the_rest_pass_under_the_interpreter(pytestconfig):
    pytest.importorskip("triton")
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", __file__]
    command += ["--device", "cpu", *(["--slow"] if pytestconfig.getoption("slow") else [])]
    environment = os.environ | {"TRITON_INTERPRET": "1"}
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert result.returncode == 0 and " passed" in result.stdout, result.stdout[-5000:]


@pytest.fixture
def launched(device, monkeypatch):
    """Turns the kernels on, and lists those that run. Falling back fails the test."""
    if not (device.type == "cuda" or (device.type == "cpu" and INTERPRETED)):
        pytest.skip("needs a GPU, or TRITON_INTERPRET=1")
    launches = pytest.importorskip("torchgpd.kernels.backends.fused.launches")
    names = []
    run = launches.run

    def recording(kernel, *arguments, **constants):
        names.append(kernel.__name__)
        run(kernel, *arguments, **constants)

    monkeypatch.setenv(fused.SWITCH, "1")
    monkeypatch.setattr(launches, "run", recording)
    monkeypatch.setattr(fused, "_failed", set())
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "torchgpd does without")
        yield names


def close(found, expected, tolerance=1e-12):
    assert found.shape == expected.shape
    assert (found.to(expected) - expected).abs().max() <= tolerance * expected.abs().max()


def awkward(n, m, d, batch=(), offset=100):
    """Two sets far from the origin, with a pair that coincides and two that nearly do."""
    x1, x2 = (torch.rand(*batch, count, d) / d**0.5 + offset for count in (n, m))
    for i, gap in enumerate((0, 1e-9, 1e-4)[: min(n, m) - 1]):
        x2[..., i, :] = x1[..., i, :] + gap
    return x1, x2


def compare(name, layout, x1, x2, device, dtype=torch.float64, tolerance=1e-12):
    """All three operations, against autograd through the general code in float64 on the host."""
    kernel = KERNELS[name](x1.shape[-1])
    for raw in kernel.parameters():
        raw.data.uniform_(-0.5, 0.5)
    bound = tree.bind(kernel, x1, snapshot=True)
    formula = bound.formula
    theta = bound.theta * (1 + torch.rand(*x1.shape[:-2], 1, 1))
    inputs = Inputs(*(part.to(device, dtype) for part in (x1, x2, theta)))
    leaves = Inputs(*(part.to("cpu", torch.float64, copy=True).requires_grad_() for part in inputs))
    expected = formula.blocks(leaves, layout)
    close(formula.build(inputs, layout), expected, tolerance)

    weights = torch.randn_like(expected)
    slopes = torch.autograd.grad(expected, leaves, weights)
    weights = weights.to(device, dtype)
    for found, slope in zip(formula.pullback(weights, inputs, layout, (True,) * 3), slopes):
        close(found, slope, tolerance)
    found = formula.pullback(weights, inputs, layout, (False, False, True))
    close(found.theta, slopes[2], tolerance)

    vectors = torch.randn(*x2.shape[:-1], layout.width, 2)
    product = torch.einsum("...iajb,...jbt->...iat", expected, vectors)
    close(formula.matmul(inputs, layout, vectors.to(device, dtype)), product, tolerance)


@pytest.fixture
def unchecked(monkeypatch):
    """Spares the interpreter the check at first use, where a test makes a stricter one."""
    monkeypatch.setattr(fused, "check", lambda *_: None)
    monkeypatch.setattr(fused, "_checked", set())


@pytest.mark.parametrize("name, layout", CASES)
def test_matrices_backward_passes_and_products(name, layout, device, launched, unchecked):
    compare(name, LAYOUTS[layout], *awkward(18, 23, 3), device)
    assert set(launched) == {"build", "pullback", "matmul"}


@pytest.mark.slow
@pytest.mark.parametrize("dtype, tolerance", [(torch.float64, 1e-12), (torch.float32, 2e-5)])
@pytest.mark.parametrize("name, layout", [case.values for case in CASES])
def test_each_passes_its_check(name, layout, dtype, tolerance, device, launched):
    compare(name, LAYOUTS[layout], *awkward(5, 7, 3, offset=0), device, dtype, tolerance)


def test_float32(device, launched, unchecked):
    compare("rq", LAYOUTS["joint"], *awkward(5, 7, 3), device, torch.float32, 2e-5)


def test_a_very_smooth_matern_outlasts_the_range_of_float32(device, launched, unchecked):
    x = 3 * torch.rand(5, 3)
    kernel = KERNELS["matern 500.5"](3)
    bound = tree.bind(kernel, x, snapshot=True)
    expected = bound.formula.values(Inputs(x, x, bound.theta))
    close(kernel.float().to(device)(x.float().to(device)).to_dense(), expected, 2e-5)
    assert launched


@pytest.mark.parametrize(
    "n, m, d, batch, joint",
    [
        (1, 1, 1, (), True),
        (3, 2, 2, (2, 2), True),
        (2, 3, 33, (), False),
        pytest.param(17, 3, 33, (), True, marks=pytest.mark.slow),
        pytest.param(2, 2, 100, (), True, marks=pytest.mark.slow),
        pytest.param(3, 2, 127, (), False, marks=pytest.mark.slow),
        pytest.param(70, 135, 1, (2,), True, marks=pytest.mark.slow),
    ],
)
def test_any_size(n, m, d, batch, joint, device, launched, unchecked):
    layout = Layout(tuple(range(d)), left=True, right=True) if joint else Layout()
    compare("rbf", layout, *awkward(n, m, d, batch), device)


def test_a_program_may_take_several_tiles(device, launched, unchecked, monkeypatch):
    monkeypatch.setattr(f"{fused.__name__}.launches._GROUPS", 2)
    monkeypatch.setattr(f"{fused.__name__}.launches._PROGRAMS", 12)
    compare("rbf", Layout(), *awkward(33, 130, 1), device)


def test_no_points(device, launched):
    x = torch.rand(3, 2, device=device)
    kernel = K.RBFKernelGrad().to(device)
    assert kernel(x[:0], x).to_dense().shape == (0, 9)
    assert kernel(x, x[:0]).to_dense().shape == (9, 0)


def test_far_points_and_nan(device, launched, unchecked):
    x = torch.tensor([[0.0], [1e200], [torch.nan]], device=device)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # NumPy's, in the interpreter.
        for name in ("rbf", "matern 10.5", "rq"):
            row = KERNELS[name](1).to(device)(x[:1], x).to_dense()[0]
            assert row[0] > 0.5 and row[1] < 1e-100 and row[2].isnan()


def test_public_kernels_with_broadcasts_and_strides(device, launched, unchecked, monkeypatch):
    base = K.ScaleKernel(K.RBFKernel(batch_shape=torch.Size([2]))) + K.RQKernel()
    kernel = K.GradientKernel(base).to(device)
    x1 = torch.rand(4, 6, device=device).mT[::2, ::2].requires_grad_()
    x2 = torch.rand(4, 2, device=device)
    weights = torch.randn(12, 9, device=device).mT.expand(2, -1, -1)

    def results():
        matrix = kernel(x1, x2).to_dense()
        with torch.no_grad():
            product = kernel(x1, x2) @ weights[0].mT[:, :1]
        return matrix, product, *torch.autograd.grad(matrix, [x1, *kernel.parameters()], weights)

    found = results()
    assert sorted(launched) == sorted(2 * ["build", "matmul", "pullback"])
    assert all(map(torch.equal, found, results()))
    launched.clear()
    monkeypatch.setenv(fused.SWITCH, "0")
    for ours, expected in zip(found, results()):
        close(ours, expected)
    assert not launched


def joint_function(name, device):
    """A joint covariance as a function of both sets of points and theta, and a place to try it."""
    x1, x2 = (torch.rand(count, 2, device=device) for count in (2, 3))
    x2[0] = x1[0]
    bound = tree.bind(KERNELS[name](2).to(device), x1, snapshot=True)

    def matrix(x1, x2, theta):
        return type(bound)(bound.formula, theta).matrix(x1, x2, (0, 1), (0, 1))

    return matrix, [x.requires_grad_() for x in (x1, x2, bound.theta)]


@pytest.mark.parametrize("name", ["rbf", "matern 3.5", "rq"])
def test_gradcheck(name, device, launched, unchecked):
    assert torch.autograd.gradcheck(*joint_function(name, device), fast_mode=True)
    assert "pullback" in launched


def test_other_derivatives_take_the_plain_route(device, launched, unchecked):
    matrix, (x1, x2, theta) = joint_function("rbf", device)
    x1, x2 = x1.detach(), x2.detach()

    def total(theta):
        return matrix(x1, x2, theta).square().sum()

    hessian = torch.autograd.functional.hessian(total, theta)
    (slope,) = torch.autograd.grad(total(theta), theta)
    value = total(theta)
    launched.clear()
    close(hessian, torch.func.hessian(total)(theta))
    with forward_ad.dual_level():
        dual = total(forward_ad.make_dual(theta, torch.ones_like(theta)))
        close(forward_ad.unpack_dual(dual).tangent, slope.sum())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        close(torch.jit.trace(total, theta.detach() + 1, check_trace=False)(theta), value)
    assert not launched


def test_offsets_past_two_to_the_31(device, launched, unchecked):
    """The rows lie far apart in memory that is otherwise untouched."""
    stride = 2**29 + 2**26
    try:
        memory = torch.empty(5 * stride + 6, dtype=torch.float32, device=device)
    except RuntimeError:
        pytest.skip("needs 12 GB of address space")
    x = torch.rand(3, 1, dtype=torch.float32, device=device)
    bound = tree.bind(K.RBFKernel().to(x), x, snapshot=True)
    work = Inputs(x, x, bound.theta), Layout((0,), left=True, right=True)
    near = bound.formula.build(*work)
    far = memory.as_strided((3, 2, 3, 2), (2 * stride, stride, 2, 1)).zero_()
    bound.formula.build_onto(far, *work)
    assert torch.equal(far, near)
    found, expected = (bound.formula.pullback(g, *work, (True,) * 3) for g in (far, near))
    assert all(map(torch.equal, found, expected))


def test_a_likelihood_and_a_prediction(device, launched, unchecked, monkeypatch):
    x, y, dy = reference.runs(12, 2)

    def results():
        model = Kriging(x.to(device), y, dy)
        objective = Objective.of(model.likelihood)
        launched.clear()
        step = objective.value_and_gradient(objective.current())
        in_step = set(launched)
        model.predict(model.data.x[:1]).mean.sum()  # It solves the model.
        launched.clear()
        mean = model.predict(model.data.x[:2] + 0.1).mean
        return in_step, set(launched), [*map(torch.as_tensor, step), mean]

    in_step, in_mean, found = results()
    assert in_step == {"build", "pullback"} and in_mean
    monkeypatch.setenv(fused.SWITCH, "0")
    monkeypatch.setenv(backends.compiled.SWITCH, "0")
    for ours, expected in zip(found, results()[2]):
        close(ours, expected, 1e-7)


@pytest.mark.slow
def test_a_whole_fit(device, launched, monkeypatch):
    x, y, dy = reference.runs(6, 1)

    def fitted_means():
        model = Kriging(x.to(device), y, dy).fit(starts=1, check=False)
        return model.predict(model.data.x + 0.05).mean

    found = fitted_means()
    assert {"build", "pullback"} <= set(launched)
    monkeypatch.setenv(fused.SWITCH, "0")
    monkeypatch.setenv(backends.compiled.SWITCH, "0")
    close(found, fitted_means(), 1e-4)


@pytest.mark.parametrize("fault", ["differs", "fails at first", "fails later"])
@pytest.mark.parametrize("operation", ["build", "pullback", "matmul"])
def test_a_fault_falls_back_with_one_warning(operation, fault, device, launched, monkeypatch):
    kernel = K.GradientKernel(K.RBFKernel() + K.RBFKernel()).to(device)
    x = torch.rand(3, 1, device=device)

    def results():
        matrix = kernel(x).to_dense()
        slopes = torch.autograd.grad(matrix.sum(), list(kernel.parameters()))
        with torch.no_grad():
            return matrix, *slopes, kernel(x) @ matrix[0]

    def faulty(program, count, x1, *arguments, **constants):
        if program.__name__ != operation:
            return run(program, count, x1, *arguments, **constants)
        if fault != "differs":
            raise RuntimeError("no assembler")
        run(program, count, x1 * 1.001, *arguments, **constants)

    def check_one(launches, name, *rest):
        if name == operation and fault != "fails later":
            check(launches, name, *rest)

    launches = sys.modules[f"{fused.__name__}.launches"]
    run, check = launches.run, fused.check
    monkeypatch.setattr(launches, "run", faulty)
    monkeypatch.setattr(fused, "check", check_one)
    monkeypatch.setattr(fused, "_checked", set())
    with pytest.warns(UserWarning, match="differs" if fault == "differs" else "assembler") as said:
        found = results() + results()
    assert len(said) == 1 and not backends.fused.can_run(x)
    for ours, expected in zip(found, 2 * results()):
        close(ours, expected)


@pytest.mark.parametrize("n", [32, pytest.param(200, marks=pytest.mark.slow)])
def test_traffic(n, device, launched):
    if not INTERPRETED:
        pytest.skip("only the interpreter shows each load and store")
    assert 2 <= joint_step(n, 10, interpret=True).matrices <= 2.5
