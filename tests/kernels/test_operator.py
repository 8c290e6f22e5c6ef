import unittest

import torch
from linear_operator import settings
from linear_operator.test.linear_operator_test_case import (
    LinearOperatorTestCase,
    RectangularLinearOperatorTestCase,
)
from torch.testing import assert_close

from tests import reference
from torchgpd import kernels as K
from torchgpd.kernels import tree
from torchgpd.kernels.formulas.jet import Jet
from torchgpd.operators import JointCovarianceOperator


def operator(x1, x2):
    bound = tree.bind(K.MaternKernel(ard_num_dims=2), x1, snapshot=True)
    leaves = (tensor.clone().requires_grad_() for tensor in (x1, x2, bound.theta))
    return JointCovarianceOperator(*leaves, formula=bound.formula, dims=(0, 1))


def dense(op):
    z1, z2, theta = (x.reshape(-1, *x.shape[-2:]) for x in (op.z1, op.z2, op.theta))
    each = [reference.matern52_joint(a, b, w[0] ** -0.5) for a, b, w in zip(z1, z2, theta)]
    return torch.stack(each).view(op.shape)


def spaced(*shape):
    return torch.rand(*shape, 2) * 0.3 + 0.8 * torch.arange(shape[-1]).unsqueeze(-1)


class TestRectangular(RectangularLinearOperatorTestCase, unittest.TestCase):
    seed = 0

    def create_linear_op(self):
        return operator(torch.rand(2, 2), torch.rand(3, 2))

    evaluate_linear_op = staticmethod(dense)


class TestSquare(LinearOperatorTestCase, unittest.TestCase):
    seed = 0
    batch = ()
    should_test_sample = True

    def setUp(self):
        super().setUp()
        self.enterContext(settings.fast_computations())  # Importing BoTorch turns them off.

    def create_linear_op(self):
        # The points are constants, as a factorisation has derivatives in symmetric changes only.
        op = operator(*[spaced(*self.batch, 2)] * 2)
        x = op.z1.detach().clone()
        theta = op.theta.detach().clone().requires_grad_()
        return op._with(x, x, theta)

    evaluate_linear_op = staticmethod(dense)


class TestBatch(TestSquare):
    batch = (3,)


def test_a_product_never_builds_the_matrix(monkeypatch):
    x = torch.rand(300, 30)
    vector = torch.randn(9300)
    kernel = K.GradientKernel(K.MaternKernel(ard_num_dims=30) + K.RBFKernel() * K.LinearKernel())
    with torch.no_grad():
        expected = kernel(x[:2], x).to_dense() @ vector
        monkeypatch.delattr(Jet, "dense")
        monkeypatch.delattr(JointCovarianceOperator, "to_dense")
        assert_close((kernel(x) @ vector)[:62], expected)


def test_product_is_differentiable_in_a_shape_parameter_alone():
    x = torch.rand(400, 2)
    vector = torch.randn(1200, 1)
    kernel = K.GradientKernel(K.RQKernel())
    kernel.base_kernel.raw_lengthscale.requires_grad_(False)
    products = kernel(x).evaluate_kernel()._matmul(vector), kernel(x).to_dense() @ vector
    assert_close(*(torch.autograd.grad(p.sum(), kernel.base_kernel.raw_alpha) for p in products))
