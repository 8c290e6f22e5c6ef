"""The one suite that every kernel passes."""

import copy
import pickle

import gpytorch
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd import gradcheck, gradgradcheck
from torch.func import functional_call
from torch.testing import assert_close

from tests.zoo import every_kernel, every_kernel_some_slow, every_smooth_kernel, oracle
from torchgpd.kernels import GradientKernel
from torchgpd.kernels.formulas import covariance
from torchgpd.runtime import tiles

pytestmark = pytest.mark.usefixtures("early_tiling")

# A coincident pair, a nearly coincident pair, and n != m.
X1 = torch.tensor([[0.1, 0.6], [0.9, 0.3]], dtype=torch.float64)
X2 = torch.tensor([[0.1, 0.6], [0.9 + 1e-9, 0.3 - 2e-9], [0.5, -0.4]], dtype=torch.float64)
FIRST_ORDERS = [(0, 0), (1, 0), (0, 1)]
HIGHER_ORDERS = [
    ((1, 1), (0, 0)),
    ((2, 0), (0, 1)),
    ((2, 0), (2, 0)),
    ((1, 1), (1, 1)),
    ((0, 0), (1, 3)),
]
TIGHT = {"rtol": 1e-10, "atol": 1e-10}


class Dense(torch.nn.Module):
    def __init__(self, kernel):
        super().__init__()
        self.kernel = kernel

    def forward(self, x1, x2):
        return self.kernel(x1, x2).to_dense()


def as_function(kernel):
    """The kernel as a function of its inputs and free raw parameters, and those parameters."""
    module = Dense(kernel)
    free = {name: p for name, p in module.named_parameters() if p.requires_grad}

    def function(x1, x2, *values):
        return functional_call(module, dict(zip(free, values)), (x1, x2))

    return function, [p.detach().clone().requires_grad_() for p in free.values()]


@pytest.fixture
def tiled(monkeypatch):
    """Small problems go the way that large ones do."""
    monkeypatch.setattr(covariance, "FEW_DIFFERENCES", 0)


def variants(case):
    """The plain kernel, and its gradient kernel if it has one."""
    return [case.make(), GradientKernel(case.make())] if case.smoothness else [case.make()]


@every_kernel
def test_values_match_the_oracle(case, device):
    expected = oracle(case.formula, X1, X2, (0, 0), (0, 0))
    matrix = case.make().to(device)(X1.to(device), X2.to(device)).to_dense()
    assert matrix.device.type == device.type
    assert_close(matrix.cpu(), expected, **TIGHT)


@every_smooth_kernel
def test_every_block_matches_the_oracle(case, device):
    kernel = case.make().to(device)
    x1 = X1.to(device)
    x2 = X2.to(device)
    joint = GradientKernel(kernel)(x1, x2).to_dense().cpu()
    for i, a in enumerate(FIRST_ORDERS):
        for j, b in enumerate(FIRST_ORDERS):
            expected = oracle(case.formula, X1, X2, a, b)
            assert_close(joint[i::3, j::3], expected, **TIGHT)
            assert_close(kernel.derivative(x1, x2, a, b).cpu(), expected, **TIGHT)


@every_kernel_some_slow
def test_higher_derivatives_match_the_oracle_or_are_refused(case):
    kernel = case.make()
    for a, b in HIGHER_ORDERS:
        if max(sum(a), sum(b)) <= case.smoothness:
            expected = oracle(case.formula, X1, X2, a, b)
            assert_close(kernel.derivative(X1, X2, a, b), expected, **TIGHT)
    if case.smoothness < 5:
        with pytest.raises(ValueError, match="too rough"):
            kernel.derivative(X1, X2, (case.smoothness + 1, 0), (0, 0))


@pytest.mark.slow_on_standin
@every_kernel_some_slow
def test_gradcheck_and_gradgradcheck(case, device, tiled):
    x1, x2 = (torch.rand(n, 2, device=device, requires_grad=True) for n in (2, 3))
    for kernel in variants(case):
        function, parameters = as_function(kernel.to(device))
        assert gradcheck(function, (x1, x2, *parameters), check_batched_grad=True, fast_mode=True)
        assert gradgradcheck(function, (x1, x2, *parameters), fast_mode=True)


@every_kernel_some_slow
def test_second_derivatives_at_coincident_points(case):
    x = torch.rand(3, 2)
    for kernel, needs in zip(variants(case), (1, 2)):
        function, parameters = as_function(kernel)
        # Separate leaves of equal value. Differences converge slowly at the least smoothness.
        x1, x2 = (x.clone().requires_grad_(case.smoothness >= needs) for _ in range(2))
        assert gradgradcheck(function, (x1, x2, *parameters), fast_mode=True, eps=1e-7, atol=1e-4)


@every_kernel
def test_tiled_paths_match_the_chain_rule(case, tiled, monkeypatch):
    monkeypatch.setattr(tiles, "CPU_TILE", 512)
    for kernel, n in zip(variants(case), (140, 25)):
        function, parameters = as_function(kernel)
        x1 = torch.rand(n, 2)
        x2 = torch.rand(n + 3, 2)
        x2[:2] = x1[:2] + torch.tensor([[0], [1e-9]])
        inputs = (x1.requires_grad_(), x2.requires_grad_(), *parameters)
        expected, pullback = torch.func.vjp(function, *inputs)
        matrix = function(*inputs)
        weights = torch.randn_like(expected)
        assert_close(matrix, expected, **TIGHT)
        for again in (False, True):
            found = torch.autograd.grad(
                matrix, inputs, weights, True, create_graph=again, materialize_grads=True
            )
            assert_close(found, pullback(weights), rtol=1e-9, atol=1e-9)


@every_kernel
def test_one_set_of_points_needs_only_half_of_the_pairs(case, monkeypatch):
    monkeypatch.setattr(tiles, "CPU_TILE", 4096)
    for kernel, n in zip(variants(case), (140, 75)):
        function, parameters = as_function(kernel)
        x = torch.rand(2, n, 2)
        matrices = function(x, x, *parameters), function(x, x.clone(), *parameters)
        weights = torch.randn_like(matrices[0])
        assert_close(*matrices, **TIGHT)
        assert_close(*(torch.autograd.grad(m, parameters, weights) for m in matrices), **TIGHT)


@every_kernel_some_slow
@given(seed=st.integers(0, 2**16), n=st.integers(1, 12))
def test_symmetric_positive_semidefinite_with_its_diagonal(case, seed, n):
    x = torch.rand(n, 2, generator=torch.Generator().manual_seed(seed))
    for kernel in variants(case):
        matrix = kernel(x).to_dense()
        assert_close(matrix, matrix.T, rtol=1e-13, atol=1e-13)
        assert torch.linalg.eigvalsh(matrix).min() > -1e-12 * matrix.trace()
        assert_close(kernel(x, diag=True), matrix.diagonal(), **TIGHT)


@every_kernel
def test_parameter_derivatives_match_finite_differences(case):
    kernel = case.make()
    a, b = ((1, 0), (0, 1)) if case.smoothness else ((0, 0), (0, 0))
    natural = kernel.parameter_derivatives(X1, X2, a, b, log=False)
    logarithmic = kernel.parameter_derivatives(X1, X2, a, b, log=True)
    assert len(natural) == sum(p.numel() for p in kernel.parameters() if p.requires_grad)
    for name, found in natural.items():
        path, _, index = name.partition("[")
        owner, _, key = path.rpartition(".")
        module = kernel.get_submodule(owner)
        place = [int(j or 0) for j in index[:-1].split(",")]
        value = getattr(module, key).detach().clone()
        sides = []
        i = place[0] if len(place) == 1 else place[0] * value.shape[1] + place[1]
        unconstrained = key in ("matrix", "growth")
        for step in (1e-6, -1e-6, 0):
            moved = value.flatten() + step * torch.eye(value.numel())[i]
            if unconstrained:
                moved = torch.nn.Parameter(moved.view_as(value))
            setattr(module, key, moved)
            sides.append(kernel.derivative(X1, X2, a, b))
        assert_close(found, (sides[0] - sides[1]) / 2e-6, rtol=1e-6, atol=1e-7)
        positive = not unconstrained and key != "location"
        assert_close(logarithmic[name], found * (value.flatten()[i] if positive else 1))


@every_kernel_some_slow
def test_function_transforms(case):
    x1 = torch.rand(4, 2, 2)
    x2 = torch.rand(3, 2)
    for kernel in variants(case):
        function, parameters = as_function(kernel)

        def total(x, first, function=function, rest=parameters[1:]):
            return function(x, x2, first, *rest).sin().sum()

        point = (x1[0], parameters[0].detach())
        mapped = torch.func.vmap(total, (0, None))(x1, point[1])
        assert_close(mapped, torch.stack([total(x, point[1]) for x in x1]))
        jacobian = torch.autograd.functional.jacobian(total, point)
        assert_close(torch.func.grad(total, (0, 1))(*point), jacobian)
        assert_close(torch.func.jacrev(total, (0, 1))(*point), jacobian)
        hessian = torch.autograd.functional.hessian(total, point)
        assert_close(torch.func.hessian(total, (0, 1))(*point), hessian)
        assert_close(torch.func.jacfwd(torch.func.jacfwd(total))(*point), hessian[0][0])


@every_kernel
def test_copies_pickles_and_casts(case):
    for kernel in variants(case):
        expected = kernel(X1, X2).to_dense()
        for clone in (copy.deepcopy(kernel), pickle.loads(pickle.dumps(kernel))):
            assert torch.equal(clone(X1, X2).to_dense(), expected)
        single = kernel.to(torch.float32)(X1.float(), X2.float()).to_dense()
        assert_close(single, expected.float(), rtol=1e-4, atol=1e-4)


@every_smooth_kernel
def test_matrix_free_product(case, device):
    x1 = torch.rand(2, 5, 2, device=device)
    x2 = torch.rand(7, 2, device=device)
    kernel = GradientKernel(case.make()).to(device)
    vectors = torch.randn(21, 3, device=device)
    inputs = [x1.requires_grad_(), *(p for p in kernel.parameters() if p.requires_grad)]
    with gpytorch.settings.lazily_evaluate_kernels(False):
        found = kernel(x1, x2) @ vectors
        expected = kernel(x1, x2).to_dense() @ vectors
    assert_close(found, expected, **TIGHT)
    gradients = [
        torch.autograd.grad(y.sin().sum(), inputs, materialize_grads=True)
        for y in (found, expected)
    ]
    assert_close(*gradients, rtol=1e-9, atol=1e-9)


@every_kernel_some_slow
@pytest.mark.parametrize("n", [4, 150])
def test_runs_without_reading_values_on_the_host(case, n):
    """A meta tensor has no values, so any synchronisation or stray CPU tensor fails."""
    for kernel in variants(case):
        x = torch.empty(n, 2, device="meta", requires_grad=True)
        matrix = kernel.to("meta")(x).to_dense()
        (matrix.sum() + kernel(x, diag=True).sum()).backward()
        assert matrix.is_meta
        assert all(p.grad.is_meta for p in kernel.parameters() if p.requires_grad)


@every_kernel
def test_ignores_the_default_device(case):
    for kernel, n in zip(variants(case), (150, 5)):
        x = torch.rand(n, 2, requires_grad=True)
        expected = kernel(x).to_dense()
        with torch.device("meta"):
            matrix = kernel(x).to_dense()
            matrix.sum().backward()
        assert torch.equal(matrix, expected)
