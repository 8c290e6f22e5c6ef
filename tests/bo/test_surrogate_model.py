"""A Surrogate in BoTorch's acquisitions."""

import copy
import functools
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from botorch import acquisition as A
from botorch.acquisition.analytic import LogConstrainedExpectedImprovement
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.objective import GenericMCObjective, ScalarizedPosteriorTransform
from botorch.optim import optimize_acqf, optimize_acqf_mixed
from botorch.sampling import SobolQMCNormalSampler
from scipy import stats
from sklearn.exceptions import NotFittedError
from torch.testing import assert_close

from tests.marks import slow
from torchgpd import Kriging, Surrogate
from torchgpd.bo import SurrogateModel
from torchgpd.models import KrigingWarning

BOUNDS = torch.tensor([[0.1, 0.1], [1.0, 1.0]], dtype=torch.float64)
X = 0.1 + 0.9 * torch.tensor(stats.qmc.LatinHypercube(2, rng=0).random(14))
Y = (3 * X).sin().sum(1)
DY = 3 * (3 * X).cos()
KINDS = ["blend", "local", "log", "two", slow("sparse"), slow("network"), slow("two_scales")]


@functools.cache
def fitted(kind):
    if kind == "blend":
        return Surrogate(members=["axes", "rotated"]).fit(X, Y, DY)
    if kind == "log":
        scales = {"y": "log", "x0": "log"}
        return Surrogate(members=["axes"], scales=scales).fit(X, -Y.exp(), -Y.exp()[:, None] * DY)
    if kind == "two":
        return Surrogate(members=["axes"]).fit(X, torch.stack([Y, 1e-6 * (4 * X.prod(1)).cos()], 1))
    return Surrogate(members=[kind]).fit(X, Y, DY)


def points(*shape):
    return torch.lerp(*BOUNDS, torch.rand(*shape, 2))


def sampler(count=32):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("noise", [False, True])
def test_the_moments_are_the_surrogates(kind, noise):
    surrogate = fitted(kind)
    for x in (points(3), points(2, 3, 1), points(3, 2, 2)):
        found = SurrogateModel(surrogate).posterior(x, observation_noise=noise)
        assert found.mean.shape == found.variance.shape == (*x.shape[:-1], len(surrogate.targets_))
        for j, one in enumerate(surrogate.by_output().values()):
            expected = one.posterior(x.reshape(-1, 2), noise=noise)
            assert_close(found.mean[..., j].flatten(), expected.mean, rtol=1e-7, atol=0)
            assert_close(found.variance[..., j].flatten(), expected.variance, rtol=1e-3, atol=0)


def test_samples_are_joint_within_an_output_and_independent_between_them():
    surrogate = fitted("two")
    x = torch.tensor([[0.9, 0.1], [0.93, 0.12], [0.3, 0.8]])
    posterior = SurrogateModel(surrogate).posterior(x)
    expected = torch.block_diag(*(surrogate[j].sample(x, 20_000, 0).T.corrcoef() for j in (0, 1)))
    for samples in (sampler(4096)(posterior), posterior.rsample(torch.Size([20_000]))):
        assert_close(samples.mT.flatten(1).T.corrcoef(), expected, atol=0.06, rtol=0)
        assert_close(samples.var(0), posterior.variance, rtol=0.05, atol=0)


def test_analytic_acquisitions_have_their_closed_forms():
    x = points(6, 1)
    prediction = fitted("blend").posterior(x[:, 0], noise=False)
    mean, std = prediction.mean.numpy(), prediction.std.numpy()
    model = SurrogateModel(fitted("blend"))
    assert np.allclose(A.UpperConfidenceBound(model, beta=4)(x), mean + 2 * std)
    best = mean[0] + std[0]
    expected = std[0] * (stats.norm.pdf(1) - stats.norm.sf(1))
    assert A.LogExpectedImprovement(model, best)(x)[0].exp() == pytest.approx(expected, rel=1e-3)
    sampled = A.qLogExpectedImprovement(model, best, sampler(2048), tau_relu=1e-9)
    assert sampled(x)[0].exp() == pytest.approx(expected, rel=0.02)


def acquisitions(kind):
    model = SurrogateModel(fitted(kind))
    if kind == "two":
        first = GenericMCObjective(lambda samples, X=None: samples[..., 0])
        limit = [lambda samples: 1e6 * samples[..., 1]]
        return [
            (1, LogConstrainedExpectedImprovement(model, 1.0, 0, {1: (None, 0.0)})),
            (2, A.qLogExpectedImprovement(model, 1.0, sampler(), first, constraints=limit)),
        ]
    best = float(fitted(kind).data.y.median())
    return [
        (1, A.LogExpectedImprovement(model, best)),
        (1, A.UpperConfidenceBound(model, beta=100)),
        (2, A.qLogExpectedImprovement(model, best, sampler())),
        (2, A.qLogNoisyExpectedImprovement(model, X, sampler())),
    ]


@pytest.mark.parametrize("kind", KINDS)
def test_gradients_match_finite_differences(kind):
    # These acquisitions bend sharply, and the exact members' variances carry more rounding.
    steps = {"local": 3e-6, "sparse": 3e-6, "network": 1e-5}
    check_gradients(acquisitions(kind), steps.get(kind, 1e-4))


@pytest.mark.slow  # BoTorch compiles an extension for it.
def test_the_hypervolumes_gradient_matches_finite_differences():
    model = SurrogateModel(fitted("two"))
    gain = qLogNoisyExpectedHypervolumeImprovement(model, [0, -2e-6], X[:5], sampler(8))
    check_gradients([(2, gain)])


def check_gradients(cases, step=1e-5):
    for q, acquisition in cases:
        x = points(3, q).requires_grad_()
        direction = torch.randn_like(x)
        (gradient,) = torch.autograd.grad(acquisition(x).sum(), x)
        with torch.no_grad():
            change = acquisition(x + step * direction) - acquisition(x - step * direction)
        assert_close((gradient * direction).sum((1, 2)), change / (2 * step), rtol=0.01, atol=1e-3)


@pytest.mark.parametrize("kind", ["blend", "local"])
def test_the_covariances_gradient_matches_finite_differences(kind):
    model = SurrogateModel(fitted(kind))
    x = points(3).requires_grad_()
    scale = model.posterior(x).variance.detach().max()

    def covariance(x):
        return model.posterior(x).distribution.covariance_matrix / scale

    assert torch.autograd.gradcheck(covariance, x, eps=1e-3, atol=0.02, rtol=0.01)


@pytest.mark.parametrize("kind", ["blend", "local"])
def test_optimize_acqf_finds_the_maximum(kind):
    model = SurrogateModel(fitted(kind))
    best, _ = optimize_acqf(A.LogExpectedImprovement(model, Y.max()), BOUNDS, 1, 2, 16)
    assert_close(best, torch.full((1, 2), np.pi / 6), atol=0.03, rtol=0)
    noisy = A.qLogNoisyExpectedImprovement(model, X, sampler())
    batch, _ = optimize_acqf(
        noisy, BOUNDS, 2, 2, 16, options={"maxiter": 15}, retry_on_optimization_warning=False
    )
    assert (3 * batch).sin().sum(1).max() > 1.98


@pytest.mark.filterwarnings("ignore:A not p.d.")
@pytest.mark.parametrize("kind", ["blend", "two"])
def test_float32_and_repeated_points(kind):
    model = SurrogateModel(fitted(kind))
    x = torch.cat([X[:3], X[:1], points(1).expand(2, 2)]).float().requires_grad_()
    posterior = model.posterior(x)
    samples = sampler()(posterior)
    assert samples.dtype == posterior.variance.dtype == torch.float32
    assert_close(posterior.mean, model.posterior(x.double()).mean.float())
    assert torch.autograd.grad(samples.sum(), x)[0].isfinite().all()


def test_a_nearly_exact_model_has_no_negative_variance_between_close_points():
    model = SurrogateModel(Surrogate(members=["axes"]).fit(X, X.square().sum(1), 2 * X))
    covariance = model.posterior(0.5 + 1e-6 * torch.rand(20, 4, 2)).distribution.covariance_matrix
    eigenvalues = torch.linalg.eigvalsh(covariance)
    assert (eigenvalues[:, 0] > -1e-12 * eigenvalues[:, -1]).all()


def test_outputs_can_be_chosen_weighted_and_given_noise():
    model = SurrogateModel(fitted("two"))
    x = points(4, 3)
    both = model.posterior(x)
    exact = functools.partial(assert_close, rtol=1e-9, atol=0)
    exact(model.posterior(x, [1, 0]).variance, both.variance.flip(-1))
    exact(model.subset_output([1]).posterior(x).mean, both.mean[..., 1:])
    exact(model.subset_output([1, 0]).posterior(x).mean, both.mean.flip(-1))
    noise = torch.rand(3, 2)
    exact(model.posterior(x, observation_noise=noise).variance, both.variance + noise)
    weights = torch.tensor([2.0, -1e6])
    total = model.posterior(x, posterior_transform=ScalarizedPosteriorTransform(weights))
    exact(total.mean[..., 0], both.mean @ weights)
    exact(total.variance[..., 0], both.variance @ weights.square())


def test_a_category_is_its_code():
    frame = pd.DataFrame({"x": X[:, 0], "kind": ["a", "b"] * 7})
    surrogate = Surrogate(members=["axes"]).fit(frame, (3 * X[:, 0]).sin() + torch.arange(14) % 2)
    model = SurrogateModel(surrogate)
    found = model.posterior(torch.tensor([[0.4, 1.0]])).mean.item()
    assert found == pytest.approx(surrogate.predict([[0.4, "b"]])[0])
    bounds = torch.tensor([[0.1, 0.0], [1.0, 1.0]])
    acquisition = A.UpperConfidenceBound(model, beta=0.1)
    best, _ = optimize_acqf_mixed(acquisition, bounds, 1, 2, [{1: 0.0}, {1: 1.0}], raw_samples=8)
    assert_close(best, torch.tensor([[np.pi / 6, 1.0]]), atol=0.03, rtol=0)
    with pytest.raises(ValueError, match="not the place of one of"):
        model.posterior(torch.tensor([[0.4, 0.5]]))


def test_conditioning_adds_runs_and_leaves_the_model():
    model = SurrogateModel(fitted("blend"))
    x = torch.tensor([[1.3, 1.3]])
    y = (3 * x).sin().sum(1, keepdim=True)
    before = model.posterior(x).variance
    for dy in (None, 3 * (3 * x).cos()):
        after = model.condition_on_observations(x, y, dY=dy).posterior(x)
        assert_close(after.mean, y, atol=1e-3, rtol=0)
        assert after.variance < before / 100
    assert model.posterior(x).variance == before
    two = SurrogateModel(fitted("two")).condition_on_observations(x, torch.tensor([[-1.4, 1e-6]]))
    assert_close(two.posterior(x).mean, torch.tensor([[-1.4, 1e-6]]), rtol=0.05, atol=0)


def test_it_can_be_copied_and_outlives_a_new_fit():
    surrogate = copy.deepcopy(fitted("blend"))
    model = SurrogateModel(surrogate)
    expected = model.posterior(X).mean
    surrogate.set_params(members=["axes"]).fit(X, -Y)
    for same in (model, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert_close(same.posterior(X).mean, expected)


def test_what_cannot_work_is_refused():
    model = SurrogateModel(fitted("blend"))
    with pytest.raises(TypeError, match="use KrigingModel"):
        SurrogateModel(Kriging(X, Y))
    with pytest.raises(NotFittedError):
        SurrogateModel(Surrogate())
    with pytest.raises(NotImplementedError, match="no fantasies"):
        A.qKnowledgeGradient(model, num_fantasies=2)(points(1, 3))
    with pytest.raises(NotImplementedError, match="no fantasies"):
        model.condition_on_observations(points(1), torch.zeros(4, 1, 1))
    for message, arguments in {
        "shape": (torch.rand(4, 3),),
        "NaN|finite": (torch.full((1, 2), torch.nan),),
        "distinct ones": (X, [1]),
        "not a variance": (X, None, -torch.ones(14, 1)),
        "broadcast": (X, None, torch.ones(14)),
    }.items():
        with pytest.raises(ValueError, match=message):
            model.posterior(*arguments)
    with pytest.warns(KrigingWarning, match="x0 must be positive"):
        SurrogateModel(fitted("log")).posterior(-X)
