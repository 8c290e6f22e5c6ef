"""The compiled loops give the torch path's numbers."""

import os
import subprocess
import sys

import mpmath
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.zoo import setting
from torchgpd import kernels as K
from torchgpd.kernels import backends, tree
from torchgpd.kernels.backends import compiled
from torchgpd.kernels.formulas import Inputs, Layout

KERNELS = {
    "rbf": lambda: K.RBFKernel(ard_num_dims=3),
    **{
        f"matern {nu}": lambda nu=nu: K.MaternKernel(nu, ard_num_dims=3)
        for nu in (0.5, 1.5, 2.5, 7.5)
    },
    "rq": lambda: K.ScaleKernel(K.RQKernel(ard_num_dims=3)),
    "scaled sum": lambda: K.ScaleKernel(
        K.ScaleKernel(K.RQKernel(active_dims=[2, 0])) + K.MaternKernel(active_dims=[1])
    ),
}
LAYOUTS = [
    Layout(),
    Layout((0, 1, 2), left=True, right=True),
    Layout((2, 0), left=True, right=True),
    Layout((0, 1, 2), left=True),
    Layout((2, 0), left=True),
    Layout((1,), right=True),
]


def close(found, expected, tolerance=1e-12):
    assert (found - expected).abs().max() <= tolerance * expected.abs().max()


def bound(name, x):
    kernel = KERNELS[name]()
    for raw in kernel.parameters():
        raw.data.uniform_(-0.5, 0.5)
    return tree.bind(kernel, x, snapshot=True)


def awkward(n, offset, *batch):
    """With a repeated point and two close pairs."""
    x = torch.rand(*batch, n, 3) + offset
    x[..., 1, :] = x[..., 0, :]
    x[..., 3, :] = x[..., 2, :] + 1e-9
    x[..., 5, :] = x[..., 4, :] + 1e-4
    return x


@pytest.mark.parametrize("layout", LAYOUTS, ids=str)
@pytest.mark.parametrize("name", KERNELS)
def test_matrices_backward_passes_and_products(name, layout):
    if layout.dims and name == "matern 0.5":
        return pytest.skip("It has no partials.")
    for offset, same, batch, n in (0, True, (), 300), (1e6, False, (2,), 40), (1e6, True, (), 33):
        n = min(n, 70) if layout.dims else n
        x1 = awkward(n, offset, *batch)
        x2 = x1 if same else torch.cat([x1[..., :4, :], awkward(270, offset, *batch)], -2)
        kernel = bound(name, x1)
        inputs = Inputs(x1, x2, kernel.theta.expand(*batch, -1, -1))
        formula = kernel.formula
        assert formula.is_compiled(inputs, layout)
        leaves = Inputs(*(part.clone().requires_grad_() for part in inputs))
        expected = formula.blocks(leaves, layout)
        close(formula.build(inputs, layout), expected)

        weights = torch.randn_like(expected)
        slopes = torch.autograd.grad(expected, leaves, weights)
        for found, slope in zip(formula.pullback(weights, inputs, layout, (True,) * 3), slopes):
            close(found, slope)
        close(formula.pullback(weights, inputs, layout, (False, False, True)).theta, slopes[2])

        vectors = torch.randn(*x2.shape[:-1], layout.width, 2)
        product = torch.einsum("...iajb,...jbt->...iat", expected, vectors)
        close(formula.matmul(inputs, layout, vectors), product)


@pytest.mark.parametrize("dtype, tolerance", [(torch.float64, 1e-12), (torch.float32, 1e-5)])
@pytest.mark.parametrize("name", ["rbf", "matern 1.5", "scaled sum"])
def test_the_switch_leads_to_the_tiled_torch_path(name, dtype, tolerance, monkeypatch):
    kernel = KERNELS[name]().to(dtype)
    x = awkward(320, 100).to(dtype)

    def results():
        for own, points in (kernel, x), (K.GradientKernel(kernel), x[:60]):
            matrix = own(points).to_dense()
            yield matrix
            yield from torch.autograd.grad(matrix.square().sum(), list(kernel.parameters()))
            yield own(points) @ matrix[0].detach()

    found = list(results())
    monkeypatch.setenv(compiled.SWITCH, "0")
    assert not compiled.can_read(x)
    for ours, expected in zip(found, results(), strict=True):
        assert ours.dtype == dtype
        close(ours, expected, tolerance)


@pytest.fixture(autouse=True)
def compiled_at_any_size(monkeypatch):
    monkeypatch.setattr(backends, "MIN_COMPILED_ENTRIES", 1)


@given(st.floats(-18, 1.5), st.floats(-2, 3))
def test_each_entry_has_its_own_digits(log_distance, log_alpha):
    r = 10**log_distance
    alpha = 10**log_alpha
    x1 = torch.zeros(1, 1)
    x2 = torch.tensor([[r]])
    rbf = setting(K.RBFKernel(), lengthscale=1.0)
    rq = setting(K.RQKernel(), lengthscale=1.0, alpha=alpha)
    with mpmath.workdps(50):
        s = (mpmath.mpf(r) / rbf.lengthscale.item()) ** 2
        alpha = mpmath.mpf(rq.alpha.item())
        for kernel, exact in (rbf, mpmath.exp(-s / 2)), (rq, (1 + s / (2 * alpha)) ** -alpha):
            digits = 1e-15 * (1 - float(mpmath.log(exact)))
            assert kernel(x1, x2).to_dense().item() == pytest.approx(
                float(exact), rel=digits, abs=0
            )


@pytest.mark.parametrize("name", KERNELS)
def test_nan_spreads_and_far_points_are_unrelated(name):
    x = torch.tensor([[0.0] * 3, [1e160] * 3, [torch.nan] * 3])
    matrix = KERNELS[name]()(x).to_dense()
    assert matrix[0, 0] > 0.5 and 0 <= matrix[0, 1] < 1e-100 and matrix[2].isnan().all()


def test_a_subclass_with_another_profile_keeps_it():
    class Wider(K.RBFKernel):
        def profile(self, s, order):
            return super().profile(s / 4, order) / 4**order

    x = torch.rand(50, 2)
    close(Wider()(x).to_dense(), K.RBFKernel()(x / 2).to_dense())


def test_the_number_of_threads_changes_no_bit():
    kernel = K.MaternKernel(ard_num_dims=3)
    x = torch.rand(900, 3)
    before = torch.get_num_threads()
    weights = torch.randn(900, 900)
    found = []
    for threads in 1, 3:
        torch.set_num_threads(threads)
        found.append(torch.autograd.grad(kernel(x).to_dense(), kernel.raw_lengthscale, weights)[0])
    torch.set_num_threads(before)
    assert np.array_equal(*found)


def in_a_fresh_process(code, **environment):
    start = "import sys, torch, torchgpd.kernels as K\nx = torch.rand(700, 2).double()\n"
    start += "def total(): return K.RBFKernel()(x).to_dense().sum().item()\n"
    command = [sys.executable, "-c", start + code]
    environment = os.environ | environment
    return subprocess.run(
        command, env=environment, capture_output=True, text=True, timeout=200, check=True
    )


def test_without_numba_there_is_one_warning():
    run = in_a_fresh_process("sys.modules['numba'] = None\nassert total() == total() > 0")
    assert run.stderr.count("compiled loops cannot be loaded") == 1


@pytest.mark.skipif(not hasattr(os, "fork"), reason="There is no fork.")
def test_a_fork_can_use_the_threads_again():
    code = """
import os
torch.set_num_threads(2)
with torch.no_grad():
    before = K.RBFKernel()(x).to_dense().numpy()
    if not os.fork():
        os._exit(int((K.RBFKernel()(x).to_dense().numpy() != before).any()))
assert os.wait()[1] == 0
"""
    assert "cannot be loaded" not in in_a_fresh_process(code).stderr


@pytest.mark.parametrize("count", [1, 17])
@pytest.mark.parametrize("dtype, tolerance", [(torch.float64, 1e-13), (torch.float32, 1e-5)])
def test_products_keep_their_digits_among_distant_clusters(count, dtype, tolerance, monkeypatch):
    x = awkward(20, 0.0)
    x = torch.cat([x, x + 1e3]).to(dtype)
    vectors = torch.randn(160, count, dtype=dtype)
    kernel = K.GradientKernel(K.MaternKernel(1.5)).to(dtype)
    with torch.no_grad():
        matrix = kernel(x).to_dense()
        monkeypatch.setenv("TORCHGPD_COMPILED", "0")
        close(kernel(x).to_dense(), matrix, tolerance)
        close(kernel(x) @ vectors, matrix @ vectors, tolerance)
