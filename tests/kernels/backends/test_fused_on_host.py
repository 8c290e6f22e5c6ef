"""What shows of the Triton kernels with no GPU and no interpreter: code, launches, the switch."""

import itertools
import os
import re
import subprocess
import sys
import warnings

import pytest
import torch

from tests.devices.traffic import joint_step
from torchgpd import kernels as K
from torchgpd.kernels import tree
from torchgpd.kernels.backends import fused
from torchgpd.kernels.formulas import Inputs, Layout

pytestmark = pytest.mark.skipif("TRITON_INTERPRET" in os.environ, reason="needs the compiler")

KERNELS = {
    "rbf": K.RBFKernel,
    "matern": K.MaternKernel,
    "smooth matern": lambda: K.MaternKernel(40.5),  # It works in float64 for any points.
    "rq": K.RQKernel,
}
OPERATIONS = ("build", "pullback", "pullback to points", "matmul")
QUICK = {
    *((operation, "matern", 2, "float64") for operation in OPERATIONS),
    ("pullback to points", "rq", 2, "float64"),
    ("pullback", "rq", 0, "float32"),
    ("build", "rbf", 0, "float32"),
    ("matmul", "rbf", 1, "float32"),
}
VARIANTS = [
    pytest.param(*variant, marks=[] if variant in QUICK else pytest.mark.slow)
    for variant in itertools.product(OPERATIONS, KERNELS, (0, 1, 2), ("float64", "float32"))
]


@pytest.fixture
def calls(monkeypatch):
    """Lists the calls into Triton, and makes none."""
    launches = pytest.importorskip("torchgpd.kernels.backends.fused.launches")
    made = []
    monkeypatch.setenv(fused.SWITCH, "1")
    monkeypatch.setattr(fused, "_obstacle", lambda _: None)
    monkeypatch.setattr(fused, "check", lambda *_: None)
    monkeypatch.setattr(fused, "_checked", set())
    monkeypatch.setattr(launches, "run", lambda *given, **named: made.append((given, named)))
    return made


def perform(operation, name, sides, dtype, n, d):
    x = torch.rand(n, d, dtype=getattr(torch, dtype))
    bound = tree.bind(KERNELS[name](), x, snapshot=True)
    dims = tuple(range(d))
    layout = Layout.of(dims if sides else (), dims if sides == 2 else ())
    inputs = Inputs(x, x, bound.theta)
    if operation == "build":
        bound.formula.build(inputs, layout)
    elif operation == "matmul":
        bound.formula.matmul(inputs, layout, x.new_ones(n, layout.width, 1))
    else:
        gradient = x.new_ones(n, layout.height, n, layout.width)
        bound.formula.pullback(gradient, inputs, layout, ("points" in operation, False, True))


def specialisation(call, capability):
    """The types, constants and hints that Triton itself derives from a call, and its options."""
    from triton.backends.compiler import GPUTarget
    from triton.compiler import make_backend
    from triton.runtime.jit import create_function_from_signature

    (kernel, _, *arguments), constants = call
    backend = make_backend(GPUTarget("cuda", capability, 32))
    bind = create_function_from_signature(kernel.signature, kernel.params, backend)
    options, *source = kernel._pack_args(backend, constants, *bind(*arguments, **constants))
    return (kernel, *source), backend.target, vars(options)


@pytest.mark.parametrize("capability", [80, 90])
@pytest.mark.parametrize("operation, name, sides, dtype", VARIANTS)
def test_compiles_without_spills(operation, name, sides, dtype, capability, calls, tmp_path):
    import triton

    for n, d in (2, 1), (16, 2), (5, 10), (17, 32), (2, 126):
        perform(operation, name, sides, dtype, n, d)
    (source, target, options), *others = (specialisation(call, capability) for call in calls)
    assert all(other[0] == source for other in others)  # One compilation serves all those sizes.

    code = triton.compile(triton.compiler.ASTSource(*source), target, options).asm
    (tmp_path / "kernel.cubin").write_bytes(code["cubin"])
    command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", tmp_path / "kernel.cubin"]
    usage = dict(re.findall(r"(\w+):(\d+)", subprocess.check_output(command, text=True)))
    print("registers:", usage["REG"])
    assert usage["STACK"] == usage["LOCAL"] == "0"
    assert not re.search(r"\b(atom|red|mma|wgmma)\.", code["ptx"])  # No atomics, and no TF32.
    if dtype == "float64":
        assert "f32" not in code["ttir"]


@pytest.mark.parametrize("n", [200, 1000])
def test_launches(n):
    pytest.importorskip("triton")
    assert joint_step(n, 10, interpret=False).launches <= 40


def test_work_on_a_cpu_does_not_import_triton():
    program = (
        "import sys, torch; from torchgpd import kernels;"
        "kernels.RBFKernelGrad()(torch.rand(5, 2)).to_dense().sum().backward();"
        "sys.exit('triton' in sys.modules)"
    )
    environment = {name: value for name, value in os.environ.items() if name != fused.SWITCH}
    subprocess.run([sys.executable, "-c", program], env=environment, check=True)


@pytest.mark.parametrize("lacking", ["TRITON_INTERPRET=1", r"torchgpd\[triton\]"])
def test_the_switch_says_once_what_it_lacks(lacking, monkeypatch):
    pytest.importorskip("triton")
    kernel, x = K.RBFKernel(), torch.rand(3, 2)
    expected = kernel(x).to_dense()
    if "torchgpd" in lacking:
        monkeypatch.setitem(sys.modules, f"{fused.__name__}.launches", None)
    monkeypatch.setattr(fused, "_obstacle", fused._obstacle.__wrapped__)
    monkeypatch.setattr(fused, "_failed", set())
    monkeypatch.setenv(fused.SWITCH, "1")
    with pytest.warns(UserWarning, match=lacking):
        assert torch.equal(kernel(x).to_dense(), expected)
    with warnings.catch_warnings(action="error"):
        kernel(x).to_dense()


def test_the_switch_refuses_nonsense(monkeypatch):
    monkeypatch.setenv(fused.SWITCH, "2")
    with pytest.raises(ValueError, match="TORCHGPD_TRITON must be 0, 1 or unset"):
        K.RBFKernel()(torch.rand(3, 2)).to_dense()


def test_only_cuda_has_them_by_default(device, monkeypatch):
    pytest.importorskip("triton")
    monkeypatch.delenv(fused.SWITCH, raising=False)
    assert fused.can_run(torch.ones(1, device=device)) == (device.type == "cuda")
