import torch
from torch.testing import assert_close

from tests import reference
from tests.zoo import setting
from torchgpd import kernels as K
from torchgpd.gp import Observations, Options, Problem


def problem_of(data):
    kernel = setting(K.MaternKernel(ard_num_dims=2), lengthscale=(0.4, 0.6))
    return Problem(kernel, Observations.of(*data), Options())


def test_a_subset_shares_the_hyperparameters_and_leaves_the_whole_alone():
    x, y, dy = reference.runs()
    whole = problem_of((x, y, dy))
    part = whole.on_subset(torch.tensor([1, 4, 7]))
    whole.kernel.lengthscale = lengths = torch.tensor([0.3, 0.9])
    assert_close(part.system().matrix, reference.matern52_joint(x[1:8:3], x[1:8:3], lengths))
    assert (len(whole.data), len(part.data)) == (36, 9)


def test_a_batch_of_snapshots_holds_the_covariance_at_each_value():
    x, y, dy = reference.runs()
    problem, lengths = problem_of((x, y, dy)), torch.rand(3, 2) + 0.2
    expected = torch.stack([reference.matern52_joint(x, x, row) for row in lengths])
    assert_close(problem.system(problem.snapshot(lengths.log())).matrix, expected)
