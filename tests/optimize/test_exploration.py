"""What a run is worth to a model of the whole cube."""

import pytest
import torch
from torch.testing import assert_close

from tests import reference
from torchgpd import Kriging
from torchgpd.kernels import MaternKernel
from torchgpd.optimize import Optimizer
from torchgpd.optimize.exploration import VarianceReduction
from torchgpd.runtime import sobol


@pytest.mark.parametrize("gradients", [False, True])
@pytest.mark.parametrize("expected", [0, 2])
def test_it_is_the_fall_in_variance_that_the_run_would_bring(gradients, expected):
    x, y, dy = reference.runs(8)
    kernel = MaternKernel(ard_num_dims=2)
    kernel.lengthscale = torch.tensor([0.4, 0.7])

    def model(rows):
        options = {"kernel": kernel, "variance": 1.0, "noise": "none"}
        return Kriging(x[rows], y[rows], dy[rows] if gradients else None, **options)

    def mean_variance(rows):
        return model(rows).predict(sobol(512, 2, 3)).variance.mean()

    known = list(range(4 + expected))
    falls = torch.stack([mean_variance(known) - mean_variance([*known, new]) for new in (6, 7)])
    gain = VarianceReduction(model(range(4)), x[4 : 4 + expected], seed=3)
    assert_close(gain(x[6:]).exp(), falls, rtol=1e-5, atol=0)


def test_a_batch_spreads_out_and_keeps_off_the_corners():
    optimizer = Optimizer(torch.tensor([[0.0] * 3, [1.0] * 3]), strategy="explore")
    optimizer.tell(*reference.runs(9, 3))
    batch = optimizer.ask(4)
    assert ((batch > 0.01) & (batch < 0.99)).any(1).all()
    assert torch.pdist(batch).min() > 0.2
