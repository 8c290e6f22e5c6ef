import copy
import subprocess
import sys

import pytest
import torch
from botorch import acquisition as A
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.objective import LinearMCObjective, ScalarizedPosteriorTransform
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelList, ModelListGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood, SumMarginalLogLikelihood
from torch.testing import assert_close

from tests import reference
from tests.marks import slow_on_standin
from tests.zoo import setting
from torchgpd import Kriging
from torchgpd.bo import KrigingModel, qDerivativeKnowledgeGradient
from torchgpd.gp.factor import Factor
from torchgpd.kernels import RBFKernel

CLOSE = {"rtol": 1e-6, "atol": 1e-9}
X, Y, DY = reference.runs(8)
BOUNDS = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)


def fitted(**options):
    return KrigingModel(X, Y[:, None], DY, **{"nugget": 1e-6} | options).fit(starts=1)


def moments(model, points, **options):
    if isinstance(model, Kriging):
        found = model.predict(points, **options)
        return found.mean, found.variance
    posterior = model.posterior(points, **options)
    return posterior.mean[..., 0], posterior.variance[..., 0]


def sampler(n):
    return SobolQMCNormalSampler(torch.Size([n]), seed=0)


@pytest.mark.parametrize(
    "dy", [slow_on_standin(None), slow_on_standin(DY), DY.masked_fill(X < 0.4, torch.nan)]
)
@pytest.mark.parametrize("scale", [1, slow_on_standin(1e-8)])
def test_posterior_equals_kriging(dy, scale, device):
    data = X.to(device), scale * Y[:, None], None if dy is None else scale * dy
    model, kriging = KrigingModel(*data), Kriging(*data).fit()
    mll = fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    points = torch.rand(3, 4, 2, device=device)
    for noise in (False, True):
        found = moments(model, points, observation_noise=noise)
        expected = moments(kriging, points.view(-1, 2), noise=noise)
        assert_close([part.flatten() for part in found], list(expected), rtol=1e-6, atol=0)
    assert not mll.training and model.num_outputs == 1 and model.batch_shape == ()
    samples = model.posterior(points[0, [0, 0]]).rsample(torch.Size([4000]))
    assert_close(samples.std(0)[:, 0], kriging.predict(points[0, [0, 0]]).std, rtol=0.06, atol=0)


def test_noise_transforms_dtypes_and_state():
    model, points = fitted(train_Yvar=torch.full((8, 1), 0.04)), torch.rand(5, 2)
    mean, variance = moments(model, points)
    assert_close(moments(model, points, observation_noise=True)[1], variance + 0.04)
    assert_close(
        moments(model, points, observation_noise=points[:, :1])[1], variance + points[:, 0]
    )
    flip = ScalarizedPosteriorTransform(torch.tensor([-2.0]))
    assert_close(moments(model, points, posterior_transform=flip), (-2 * mean, 4 * variance))
    assert A.PosteriorMean(model)(points[:, None].float()).dtype == torch.float32
    other = KrigingModel(X, Y[:, None], DY, torch.full((8, 1), 0.04), nugget=1e-6)
    other.load_state_dict(model.state_dict())
    for same in (model, other, copy.deepcopy(model)):
        assert_close(moments(same, points), (mean, variance))


@pytest.mark.parametrize("dims", [(), (0, 1), (1,)])
@pytest.mark.parametrize("options", [{"trend": "linear"}, {"y_var": 0.01, "dy_var": 0.02}])
def test_each_fantasy_equals_a_rebuilt_model(dims, options, monkeypatch):
    model, candidates, points = fitted(**options), torch.rand(3, 2, 2), torch.rand(5, 2)
    with monkeypatch.context() as patch:
        patch.delattr(Factor, "__init__")  # Nothing may be factorised anew.
        fantasy = model.fantasising(dims).fantasize(candidates, sampler(4))
        found = moments(fantasy, points)
    assert fantasy.batch_shape == (4, 3)
    observed = fantasy._gp.added[0].y.view(4, 3, 2, -1)
    known = {k: v for k, v in options.items() if k != "trend"}
    for f, b in ((0, 0), (3, 1), (2, 2)):
        dy = torch.full((2, 2), torch.nan)
        dy[:, list(dims)] = observed[f, b, :, 1:]
        rebuilt = model.kriging.condition(candidates[b], observed[f, b, :, 0], dy, **known)
        assert_close((found[0][f, b], found[1][f, b]), moments(rebuilt, points), **CLOSE)


def test_conditioning_twice_then_fitting():
    model, (x, y, dy), points = fitted(), reference.runs(5, seed=1), torch.rand(4, 2)
    dy[0, 1] = y[1] = torch.nan
    before = moments(model, points)
    once = model.condition_on_observations(x[:3], y[:3, None], dy[:3])
    twice = once.condition_on_observations(x[3:], y[3:, None], dy[3:])
    joined = model.kriging.condition(x, y, dy)
    assert_close(moments(twice, points), moments(joined, points), **CLOSE)
    assert_close(moments(twice.fit(), points), moments(joined.fit(), points), **CLOSE)
    assert_close(moments(model, points), before, rtol=0, atol=0)
    assert len(twice.train_targets) == 13


ACQUISITIONS = {
    "LogEI": lambda m: A.LogExpectedImprovement(m, Y.max()),
    "UCB": lambda m: A.UpperConfidenceBound(m, 2.0),
    "qLogEI": lambda m: A.qLogExpectedImprovement(m, Y.max(), sampler(32)),
    # It has a kink at each baseline point, so the training point that is tested is not among them.
    "qLogNEI": lambda m: A.qLogNoisyExpectedImprovement(m, X[Y.argsort()[:-1]], sampler(32)),
    "qKG": lambda m: A.qKnowledgeGradient(m, 4, sampler(4)),
    "dKG": lambda m: qDerivativeKnowledgeGradient(m, 4, sampler(4)),
}


def optimised(acquisition, q):
    options = {"maxiter": 8, "num_inner_restarts": 2, "raw_inner_samples": 16}
    options = options if isinstance(acquisition, A.qKnowledgeGradient) else {"maxiter": 8}
    found, value = optimize_acqf(acquisition, BOUNDS, q, 2, 16, options)
    assert found.shape == (q, 2) and value.isfinite()
    return found


@pytest.mark.parametrize("name", ACQUISITIONS)
@pytest.mark.parametrize("draws", [0, 3])
def test_acquisitions_optimise_and_have_true_gradients(name, draws):
    acquisition = ACQUISITIONS[name](fitted(draws=draws, nugget=1e-3))
    q = 1 if name in ("LogEI", "UCB") else 2
    optimised(acquisition, q)
    points = torch.rand(2, q + 4 * name.endswith("KG"), 2)
    points[0, 0] = X[Y.argmax()]
    assert torch.autograd.gradcheck(
        acquisition, points.requires_grad_(), eps=1e-7, rtol=1e-4, atol=1e-4, fast_mode=True
    )


def test_fantasised_gradients_are_worth_more():
    known = {"trend": "zero", "variance": 1, "kernel": setting(RBFKernel(), lengthscale=0.2)}
    model, point = KrigingModel(BOUNDS[1:], torch.zeros(1, 1), **known), torch.full((1, 1, 2), 0.4)
    plain, derivative = (
        kind(model, 32, sampler(32)).evaluate(point, bounds=BOUNDS, num_restarts=3, raw_samples=64)
        for kind in (A.qKnowledgeGradient, qDerivativeKnowledgeGradient)
    )
    assert plain.item() == pytest.approx(0.399, abs=0.03)  # The mean of max(0, z).
    assert derivative > 2 * plain


@pytest.mark.parametrize("kind", [ModelListGP, ModelList])
def test_lists_serve_constraints(kind):
    members = KrigingModel(X, Y[:, None], DY), KrigingModel(X, X[:, :1].square() - 0.25)
    models = kind(*members)
    if kind is ModelListGP:
        fit_gpytorch_mll(SumMarginalLogLikelihood(models.likelihood, models))
        assert all(member.kriging.report.converged for member in members)
        point = torch.rand(1, 2)
        updated = models.condition_on_observations([point, point], torch.ones(1, 2))
        assert updated.posterior(point).mean.min() > models.posterior(point).mean.min()
    first, feasible = LinearMCObjective(torch.tensor([1.0, 0.0])), [lambda y: y[..., 1]]
    constrained = A.qLogNoisyExpectedImprovement(models, X, objective=first, constraints=feasible)
    assert optimised(constrained, 1)[0, 0] < 0.6


@pytest.mark.slow  # BoTorch compiles C++ for this.
@pytest.mark.parametrize("kind", [ModelList, ModelListGP])
def test_lists_serve_hypervolumes(kind):
    models = kind(KrigingModel(X, Y[:, None], DY), KrigingModel(X, X[:, :1].square() - 0.25))
    if kind is ModelListGP:
        fit_gpytorch_mll(SumMarginalLogLikelihood(models.likelihood, models))
    acquisition = qLogNoisyExpectedHypervolumeImprovement(models, [-2.0, -1.0], X)
    assert optimised(acquisition, 2).shape == (2, 2)


def test_the_ensemble_is_the_weighted_average():
    model = KrigingModel(X, Y[:, None], draws=256).fit()
    points = torch.rand(4, 2)
    posterior, expected = model.posterior(points), model.kriging.predict(points, draws=1024)
    assert posterior.mean.shape == (256, 4, 1) and model.batch_shape == (256,)
    assert ((posterior.mixture_mean[:, 0] - expected.mean).abs() < 0.1 * expected.std).all()
    assert_close(posterior.mixture_variance[:, 0], expected.variance, rtol=0.2, atol=0)
    assert model.condition_on_observations(points, points[:, :1]).batch_shape == (256,)


def test_without_botorch_the_import_says_what_to_install():
    code = "import sys; sys.modules['botorch'] = None; import torchgpd.bo"
    assert (
        "torchgpd[botorch]"
        in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    )
