"""A trace equals the eager kernel at other points, of any number, and can be saved."""

import io

import pytest
import torch
from torch.testing import assert_close

from tests.zoo import every_kernel_some_slow, every_smooth_kernel_some_slow
from torchgpd import kernels as K

pytestmark = [
    pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit.*"),
    pytest.mark.usefixtures("early_tiling"),
]


class KernelCalls(torch.nn.Module):
    """A cross-covariance, a covariance and a diagonal."""

    def __init__(self, kernel):
        super().__init__()
        self.kernel = kernel

    def forward(self, x1, x2):
        kernel = self.kernel
        return kernel(x1, x2).to_dense(), kernel(x1).to_dense(), kernel(x1, diag=True)


def assert_trace_equals_eager(kernel, n, batch=()):
    eager = KernelCalls(kernel)
    stored = io.BytesIO()
    x = torch.rand(*batch, n, 2)
    torch.jit.save(torch.jit.trace(eager, (x, x.clone())), stored)
    traced = torch.jit.load(io.BytesIO(stored.getvalue()))
    for rows in (n, 1, n + 9):
        x1 = torch.rand(*batch, rows, 2, requires_grad=True)
        x2 = torch.rand(*batch, 7, 2)
        found = []
        for module in (traced, eager):
            with torch.jit.optimized_execution(False):
                outputs = module(x1, x2)
            total = sum(output.sin().sum() for output in outputs)
            free = [x1, *(p for _, p in sorted(module.named_parameters()) if p.requires_grad)]
            found.append((outputs, torch.autograd.grad(total, free, materialize_grads=True)))
        assert_close(*found, rtol=1e-6, atol=1e-7)


@every_kernel_some_slow
@pytest.mark.parametrize("n", [4, 100])
def test_values(case, n):
    assert_trace_equals_eager(case.make(), n)


@every_smooth_kernel_some_slow
def test_joint_covariances(case):
    kernel = K.GradientKernel(case.make())
    if not case.own_code():
        assert_trace_equals_eager(kernel, 4)
        return
    with pytest.raises(TypeError, match="derivatives of a custom (warping|feature map)"):
        assert_trace_equals_eager(kernel, 4)


@pytest.mark.parametrize("batch", [(), (3,)])
def test_batches(batch):
    shape = torch.Size([3])
    assert_trace_equals_eager(
        K.ScaleKernel(K.RQKernel(batch_shape=shape) + K.LinearKernel()), 4, batch
    )
    assert_trace_equals_eager(
        K.ScaleKernel(K.LinearKernel() + K.ConstantKernel(), batch_shape=shape), 4, batch
    )
