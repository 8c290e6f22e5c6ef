import pytest
import torch
from torch.testing import assert_close

from torchgpd import kernels as K
from torchgpd.runtime import triangular


@pytest.mark.parametrize("size", [5, 385, 576, 700])
def test_inverse_equals_lapacks(size):
    half = torch.randn(size, size)
    root = triangular.cholesky(half @ half.T, torch.ones(size))
    expected = torch.cholesky_inverse(root)
    assert_close(triangular.inverse(root), expected)
    assert_close(triangular.inverse(root, overwrite=True), expected)


def test_inverse_keeps_a_gradient_accurate_at_the_worst_conditioning():
    x = torch.rand(500, 2)
    kernel = K.RBFKernel()
    nugget = torch.full((500,), triangular.safe_nugget(500, x.dtype))
    root = triangular.cholesky(kernel(x).to_dense().detach(), nugget)
    tangent = kernel.parameter_derivatives(x, x, log=True)["lengthscale"]
    expected = torch.cholesky_solve(tangent, root).trace()
    assert_close((triangular.inverse(root) * tangent).sum(), expected, rtol=1e-4, atol=0)


@pytest.mark.parametrize(
    "batch, rows", [((), (2, 3)), ((3,), (2, 3)), ((3,), ()), ((1, 3), (4, 2, 1))]
)
def test_whiten_broadcasts(batch, rows):
    root = torch.rand(*batch, 4, 4).tril() + torch.eye(4)
    rows = torch.rand(*rows, 5, 4)
    assert_close(triangular.whiten(root, rows), rows @ root.inverse().mT)
