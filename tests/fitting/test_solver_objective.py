"""A solver's own objective takes the exact likelihood's place, in the search and in Laplace."""

from dataclasses import dataclass, field

import pytest
import torch
from pytest import approx
from torch.autograd.functional import hessian, jacobian
from torch.testing import assert_close

from tests import reference
from torchgpd import Kriging
from torchgpd.fitting import objective as objective_module
from torchgpd.gp import log_likelihood
from torchgpd.gp.exact import Exact

NUGGET = 1e-6


@dataclass(frozen=True)
class TwoBlocks(Exact):
    """A composite likelihood, in which the even and the odd runs are independent."""

    sizes: set[int] = field(default_factory=set)

    def objective(self):
        return self.composite

    def composite(self, problem):
        n = len(problem.data.x)
        self.sizes.add(n)
        points = torch.arange(n, device=problem.data.x.device)
        blocks = [problem.on_subset(points[first::2]) for first in (0, 1)]
        return sum(log_likelihood(block.system(), block.criterion) for block in blocks)


def runs(n):
    x = torch.rand(n, 2)
    return x, (6 * x[:, 0]).sin() * (4 * x[:, 1]).cos() + 0.1 * torch.randn(n)


def dense_posterior(model, x, y):
    space = model.laplace()._objective.space

    def log_posterior(tau):
        total = 0
        if model.likelihood.options.prior:
            prior = torch.distributions.Normal(space.centre.cpu(), space.width.cpu())
            total = prior.log_prob(tau).sum()
        for first in 0, 1:
            points, targets = x[first::2], y[first::2]
            matrix = reference.matern52_joint(points, points, tau[:2].exp())[::3, ::3]
            matrix = matrix + tau[2].exp() * torch.eye(len(points))
            matrix = matrix + NUGGET * matrix.diagonal().diag()
            total = total + reference.solve(matrix, torch.ones(len(points), 1), targets, True)[0]
        return total

    return log_posterior


@pytest.fixture(autouse=True)
def no_exact_shortcuts(monkeypatch):
    for name in "CompiledLikelihood", "Factor", "general_hessian", "radial_hessian":
        monkeypatch.setattr(objective_module, name, None)


@pytest.mark.parametrize("prior", ["weak", None])
@pytest.mark.parametrize("fitted", [True, False])
def test_the_mode_and_its_curvature_are_the_objectives(prior, fitted, device):
    x, y = runs(60)
    model = Kriging(x.to(device), y, prior=prior, nugget=NUGGET, solver=TwoBlocks())
    if fitted:
        model.fit(starts=2)
    else:  # Laplace climbs to the nearest mode, which from the defaults is a plateau.
        model.likelihood.hyperparameters().set(torch.tensor([-1.0, -1.0, -3.0], device=device))
    posterior = model.laplace()
    mode = posterior.mode.cpu()
    dense = dense_posterior(model, x, y)
    assert jacobian(dense, mode).abs().max() < 1e-2
    assert_close(posterior.covariance.cpu(), -hessian(dense, mode).inverse(), rtol=1e-6, atol=1e-8)
    if fitted:
        assert model.report.converged
        assert model.report.log_posterior == approx(dense(mode).item(), abs=1e-8)
        assert not posterior.flat.any()
        assert posterior.draws(32).effective_size > 8


def test_the_subset_and_the_half_use_it_too():
    x, y = runs(600)
    solver = TwoBlocks()
    model = Kriging(x, y, nugget=NUGGET, solver=solver).fit(starts=1, check=False)
    assert solver.sizes == {64, 300, 600}
    dense = dense_posterior(model, x, y)
    mode = model.laplace().mode
    assert model.report.converged
    assert model.report.log_posterior == approx(dense(mode).item(), abs=1e-6)
    for step in torch.cat([torch.eye(3), -torch.eye(3)]):
        assert dense(mode + 0.1 * step) < dense(mode)
