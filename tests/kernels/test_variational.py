import gpytorch
import pytest
import torch
from gpytorch import variational
from gpytorch.distributions import MultivariateNormal

from torchgpd.kernels import GradientKernel, MaternKernel, RBFKernelGrad, ScaleKernel

X = torch.rand(9, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
STRATEGIES = [
    variational.VariationalStrategy,
    variational.UnwhitenedVariationalStrategy,
    variational.CiqVariationalStrategy,
]


class Model(gpytorch.models.ApproximateGP):
    def __init__(self, kernel, strategy=variational.VariationalStrategy, size=4, rows=None):
        distribution = variational.NaturalVariationalDistribution(size)
        super().__init__(strategy(self, X[:4], distribution))
        self.kernel = kernel
        self.rows = rows

    def forward(self, x, **_):
        covariance = self.kernel(x)
        if self.rows:
            covariance = covariance[self.rows, self.rows]
        return MultivariateNormal(x.new_zeros(covariance.shape[-1]), covariance)


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("size", [4, 12])
@pytest.mark.parametrize("lazily", [True, False])
def test_a_gradient_kernel_is_refused(strategy, size, lazily):
    gradient = GradientKernel(MaternKernel())
    for kernel in RBFKernelGrad(), ScaleKernel(gradient), gpytorch.kernels.ScaleKernel(gradient):
        refusal = pytest.raises(TypeError, match="needs a DerivativeVariationalStrategy")
        with gpytorch.settings.lazily_evaluate_kernels(lazily), refusal:
            Model(kernel, strategy, size)(X)


def test_what_is_not_cut_wrongly_works():
    class Own(variational.VariationalStrategy):
        def forward(self, x, *args, **kwargs):
            return self.model.forward(x)

    assert Model(ScaleKernel(MaternKernel()))(X).variance.shape == (9,)
    assert Model(RBFKernelGrad(), rows=slice(1, None, 3))(X).variance.shape == (9,)
    assert Model(RBFKernelGrad())(X, prior=True).variance.shape == (27,)
    assert Model(RBFKernelGrad(), Own)(X).variance.shape == (27,)
