import pytest
import torch
from gpytorch.constraints import Interval
from pytest import approx

from torchgpd import Kriging
from torchgpd import kernels as K
from torchgpd.fitting import Objective, climb
from torchgpd.likelihoods import ProfileLikelihood


def runs(n):
    x = torch.rand(n, 3)
    return x, (7 * x[:, 0]).sin() * (4 * x[:, 1]).cos() + x[:, 2] + 0.05 * torch.randn(n)


@pytest.mark.parametrize("guide", ["true", "wrong sign", "zero", "huge"])
@pytest.mark.parametrize("longest", [0.6, 100.0])
def test_any_hessian_guides_a_climb_to_the_same_maximum(guide, longest):
    kernel = K.MaternKernel(ard_num_dims=3, lengthscale_constraint=Interval(0.01, longest))
    objective = Objective.of(ProfileLikelihood(kernel, *runs(60), noise="estimate"))
    plain = climb(objective, objective.space.centre.clamp_max(objective.space.upper))
    start = plain.tau - 0.3
    factor = {"true": 1, "wrong sign": -1, "zero": 0, "huge": 1e12}[guide]
    guided = climb(objective, start, hessian=factor * objective.hessian(start))
    assert guided.converged and guided.value == approx(plain.value, abs=1e-3)
    assert (guided.tau <= objective.space.upper + 1e-12).all()
    if guide == "true" and longest > 1:
        assert guided.evaluations < climb(objective, start).evaluations


def test_a_large_fit_does_without_second_derivatives(monkeypatch):
    def refuse(*_):
        raise RuntimeError("the derivative is not implemented")

    x, y = runs(420)
    guided = Kriging(x, y).fit(starts=1).report
    monkeypatch.setattr(Objective, "hessian", refuse)
    plain = Kriging(x, y).fit(starts=1).report
    assert plain.converged and guided.log_posterior == approx(plain.log_posterior, abs=0.02)
