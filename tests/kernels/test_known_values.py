"""Cases with a known answer, among them faults that users of other libraries meet."""

import gpytorch
import mpmath as mp
import pytest
import torch
from gpytorch.constraints import LessThan, Positive
from torch.testing import assert_close

from tests.zoo import setting
from torchgpd import kernels as K


def point(*values):
    return torch.tensor([[float(v) for v in values]])


@pytest.mark.parametrize("kind, expected", [(K.RBFKernel, 0.606531), (K.MaternKernel, 0.576440)])
def test_sign_of_the_cross_block(kind, expected):
    joint = K.GradientKernel(setting(kind(), lengthscale=1.0))(point(1), point(0)).to_dense()
    assert joint[0, 1].item() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("nu, expected", [(None, 4), (2.5, 20 / 3), (1.5, 12)])
def test_slope_variance_at_coincident_points(nu, expected):
    kernel = setting(K.MaternKernel(nu) if nu else K.RBFKernel(), lengthscale=0.5)
    assert K.GradientKernel(kernel)(point(0.3)).to_dense()[1, 1].item() == pytest.approx(expected)


@pytest.mark.parametrize(
    "make, reason",
    [
        (lambda: K.MaternKernel(0.5), "too rough"),
        (lambda: K.RBFKernel() * K.GammaExponentialKernel(), "too rough"),
        (lambda: K.PowerExponentialKernel(power=1.9), "too rough"),
        (lambda: K.RBFKernel() + gpytorch.kernels.PeriodicKernel(), "no derivative rule"),
    ],
)
def test_refusals_give_the_reason(make, reason):
    with pytest.raises((ValueError, TypeError), match=reason):
        K.GradientKernel(make())


def test_second_derivative_in_the_lengthscale():
    kernel = K.RBFKernel(lengthscale_constraint=Positive(transform=None))
    kernel.lengthscale = 1.0
    value = kernel(point(0), point(1)).to_dense().sum()
    (first,) = torch.autograd.grad(value, kernel.raw_lengthscale, create_graph=True)
    (second,) = torch.autograd.grad(first, kernel.raw_lengthscale)
    assert second.item() == pytest.approx(-1.213061, abs=1e-6)


def test_product_rule():
    x = torch.rand(4, 2)
    expected = K.RBFKernelGrad(ard_num_dims=2)(x).to_dense()
    first, second = (K.RBFKernel(active_dims=[j]) for j in range(2))
    assert_close(K.GradientKernel(first * second)(x).to_dense(), expected)
    assert_close((K.GradientKernel(first) * K.GradientKernel(second))(x).to_dense(), expected)
    unit = setting(K.RBFKernelGrad(), lengthscale=1.0)
    assert (unit * unit)(point(0)).to_dense()[1, 1].item() == pytest.approx(2)


def test_gradients_in_a_subset_allow_a_rough_kernel_elsewhere():
    x = torch.rand(4, 3)
    kernel = K.RBFKernel(active_dims=[0, 2]) * K.ExponentialKernel(active_dims=[1])
    joint = K.GradientKernel(kernel, gradient_dims=[2, 0])(x).to_dense()
    assert_close(joint[1::3, 2::3], kernel.derivative(x, x, (0, 0, 1), (1, 0, 0)))


@pytest.mark.parametrize("n, batch", [(1, ()), (3, (3,)), (4, (2, 3))])
def test_diagonal(n, batch):
    base = K.MaternKernel(ard_num_dims=2, batch_shape=torch.Size(batch))
    base.raw_lengthscale.data.normal_()
    x = torch.rand(n, 2)
    for kernel in (base, K.GradientKernel(base)):
        assert_close(kernel(x, diag=True), kernel(x).to_dense().diagonal(0, -2, -1))


def test_diagonal_of_a_matrix_too_large_to_build():
    kernel = K.GradientKernel(setting(K.MaternKernel(ard_num_dims=10), lengthscale=[0.5] * 10))
    diagonal = kernel(torch.rand(20_000, 10), diag=True).view(-1, 11)
    assert_close(diagonal, torch.tensor([1] + [20 / 3] * 10).expand(20_000, -1))


@pytest.mark.parametrize("dtype, origin", [(torch.float32, 500), (torch.float64, 3e5)])
@pytest.mark.parametrize("n", [5, 150])
def test_far_from_the_origin(dtype, origin, n, early_tiling):
    near = (torch.randint(1024, (n, 2)) / 1024).to(dtype)  # Shifting these is exact.
    for kernel in (K.MaternKernel(), K.Matern52KernelGrad(), K.ExponentialKernel()):
        found, expected = (kernel.to(dtype)(x).to_dense() for x in (near + origin, near))
        assert_close(found, expected, rtol=0, atol=100 * torch.finfo(dtype).eps)


def test_gibbs():
    class Line(torch.nn.Module):
        def forward(self, x):
            return 1 + x.sum(-1, keepdim=True)

    kernel = K.GibbsKernel(Line())
    assert kernel(point(0), point(1)).to_dense().item() == pytest.approx(0.732295, abs=1e-6)
    assert torch.linalg.eigvalsh(kernel(torch.rand(60, 3) ** 4 * 5).to_dense()).min() > -1e-12
    with pytest.raises(ValueError, match="lengthscale <= 0"):
        kernel(point(-2)).to_dense()


@pytest.mark.parametrize(
    "make, formula",
    [
        (lambda: K.TanhWarping(1.5, 0.5, 0.4, 0.6), lambda z: 1 - mp.tanh((z - 0.4) / 0.6) / 2),
        (
            lambda: K.InverseGaussianWarping(1.5, 0.75, 0.4, 0.6),
            lambda z: 1.5 - 0.75 * mp.exp(-(((z - 0.4) / 0.6) ** 2) / 2),
        ),
    ],
)
def test_warpings_have_every_derivative_and_stay_positive(make, formula):
    warping = make()
    for order in range(6):
        expected = float(mp.diff(formula, 0.7, order))
        assert warping.derivative(point(0.7), order).item() == pytest.approx(expected, rel=1e-10)
    for _ in range(20):
        for raw in warping.parameters():
            raw.data.normal_(0, 10)
        assert (warping(torch.randn(50, 1)) > 0).all()


@pytest.mark.parametrize(
    "forward, back, raw, slope",
    [
        (lambda r: r**-0.5, lambda v: v**-2, 4.0, lambda k: -k / 2),
        (lambda r: -1 / r, lambda v: -1 / v, -2.0, lambda k: 2 * k),
    ],
    ids=["inverse square", "minus inverse"],
)
def test_other_parameterisations_of_a_lengthscale(forward, back, raw, slope):
    kernel = K.RBFKernel(lengthscale_constraint=Positive(forward, back))
    kernel.lengthscale = 0.5
    value = kernel(point(0), point(1)).to_dense().sum()
    value.backward()
    assert kernel.raw_lengthscale.item() == pytest.approx(raw)
    assert kernel.raw_lengthscale.grad.item() == pytest.approx(slope(value.item()))


def test_a_scale_stored_as_a_standard_deviation():
    kernel = K.ScaleKernel(K.RBFKernel(), outputscale_constraint=Positive(torch.square, torch.sqrt))
    kernel.outputscale = 9.0
    kernel(point(0)).to_dense().sum().backward()
    assert (kernel.raw_outputscale.item(), kernel.raw_outputscale.grad.item()) == (3, 6)


def test_a_value_outside_its_constraint_is_refused():
    with pytest.raises(ValueError, match="outside its range"):
        K.RBFKernel(lengthscale_constraint=LessThan(1.0)).lengthscale = 2.0


def test_indexing_a_batch_keeps_active_dims():
    kernel = K.RBFKernel(ard_num_dims=2, active_dims=[2, 0], batch_shape=torch.Size([2]))
    kernel.raw_lengthscale.data.normal_()
    x = torch.rand(4, 3)
    assert_close(kernel[1](x).to_dense(), kernel(x).to_dense()[1])
