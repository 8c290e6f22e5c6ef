import gpytorch
import pytest
import torch
from botorch import acquisition as A
from botorch.acquisition.predictive_entropy_search import qPredictiveEntropySearch
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.acquisition.utils import get_optimal_samples
from botorch.cross_validation import batch_cross_validation, gen_loo_cv_folds, loo_cv
from botorch.generation import MaxPosteriorSampling
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Normalize, Standardize
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths, get_matheron_path_model
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.testing import assert_close

from tests import reference
from tests.zoo import setting
from torchgpd import kernels as K
from torchgpd.bo import KrigingModel

X, Y, DY = reference.runs(8)
Y = Y[:, None]
BOUNDS = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)


def twins():
    """Our model and BoTorch's, with one posterior."""
    known, stock = torch.full_like(Y, 0.01), gpytorch.kernels.RBFKernel()
    stock.lengthscale = 0.3
    kernel, zero = setting(K.RBFKernel(), lengthscale=0.3), gpytorch.means.ZeroMean()
    ours = KrigingModel(X, Y, None, known, kernel=kernel, trend="zero", variance=1)
    theirs = SingleTaskGP(X, Y, known, covar_module=stock, mean_module=zero, outcome_transform=None)
    return ours, theirs


def assert_paths_follow(model, points, count=1500):
    samples = draw_matheron_paths(model, torch.Size([count]))(points)
    posterior = model.posterior(points)
    mean, std = posterior.mean[..., 0], posterior.variance[..., 0].sqrt()
    assert samples.shape == (count, *mean.shape)
    assert ((samples.mean(0) - mean).abs() < 4.5 * std / count**0.5).all()
    assert_close(samples.std(0), std, rtol=0.15, atol=0)


KERNELS = {
    "default": lambda: None,
    "rbf": lambda: K.RBFKernel(ard_num_dims=2),
    "rq": K.RQKernel,
    "sum": lambda: K.MaternKernel(nu=1.5) + K.ScaleKernel(K.RBFKernel(active_dims=[1])),
    "product": lambda: K.MaternKernel(active_dims=[0]) * K.MaternKernel(active_dims=[1]),
}


@pytest.mark.parametrize("name", KERNELS)
def test_paths_have_the_moments_of_a_fitted_posterior(name):
    model = KrigingModel(X, Y, DY, kernel=KERNELS[name]()).fit(starts=1, check=False)
    assert_paths_follow(model, torch.cat([torch.rand(6, 2), X[:1] + 0.02, BOUNDS[1:] + 2]))


def test_paths_follow_trends_noise_transforms_updates_and_draws():
    points, (x, y, dy) = torch.cat([torch.rand(4, 2), BOUNDS[1:] + 9]), reference.runs(2, seed=1)
    transforms = {"input_transform": Normalize(2), "outcome_transform": Standardize(1)}
    partly = DY.masked_fill(X < 0.4, torch.nan)
    model = KrigingModel(X, 50 * Y, 50 * partly, 4.0, 9.0, trend="linear", **transforms)
    model = model.fit(starts=1, check=False)
    assert_paths_follow(model, points)
    updated = model.condition_on_observations(x, 50 * y[:, None], 50 * dy, 0.01, 0.02)
    assert_paths_follow(updated, torch.cat([points, x]))
    sampler = SobolQMCNormalSampler(torch.Size([2]))
    assert_paths_follow(updated.fantasising([0]).fantasize(points[:2], sampler), points, 700)
    assert_paths_follow(KrigingModel(X, Y, DY, draws=2).fit(starts=1), points, 700)
    assert_paths_follow(KrigingModel(X, Y, kernel=gpytorch.kernels.MaternKernel(0.5)), points)


def test_a_path_has_the_observed_gradients():
    model = KrigingModel(X, Y, DY, noise="none", input_transform=Normalize(2)).fit(starts=1)
    path, x = get_matheron_path_model(model), X.clone().requires_grad_()
    assert_close(path(x), Y, rtol=0, atol=1e-3)
    assert_close(torch.autograd.grad(path(x).sum(), x)[0], DY, rtol=0, atol=3e-3)
    assert torch.autograd.gradcheck(path, torch.rand(3, 2).requires_grad_(), atol=1e-4)
    assert get_matheron_path_model(ModelListGP(model, model))(X.float()).shape == (8, 2)


@pytest.mark.parametrize("kernel", [K.PolynomialKernel(2), gpytorch.kernels.PeriodicKernel()])
def test_paths_need_a_spectrum(kernel):
    with pytest.raises(NotImplementedError, match="no spectrum"):
        draw_matheron_paths(KrigingModel(X, Y, kernel=kernel), torch.Size([2]))


@pytest.mark.parametrize("draws", [0, 2])
def test_thompson_sampling_and_optimal_samples_find_the_peak(draws):
    x = torch.quasirandom.SobolEngine(2, True, 0).draw(12, dtype=torch.float64)
    model = KrigingModel(x, (3 * x).sin().sum(1, True), 3 * (3 * x).cos(), draws=draws).fit(
        starts=1
    )
    found, _ = optimize_acqf(PathwiseThompsonSampling(model), BOUNDS, 2, 2, 32, {"maxiter": 20})
    optima, values = get_optimal_samples(model, BOUNDS, 3, raw_samples=64, num_restarts=2)
    assert optima.shape == (3, *model.batch_shape, 2)
    assert (found - torch.pi / 6).abs().max() < 0.03 and (optima - torch.pi / 6).abs().max() < 0.03
    assert (values - 2).abs().max() < 0.01
    if not draws:
        search = qPredictiveEntropySearch(model, optima)
        options = {"maxiter": 3, "with_grad": False}  # Its gradient underflows on any sure model.
        assert optimize_acqf(search, BOUNDS, 2, 2, 8, options)[1].isfinite()


def test_entropy_searches_equal_those_on_a_single_task_gp():
    candidates, points, found = torch.rand(50, 2), torch.rand(4, 1, 2), []
    for model in twins():
        torch.manual_seed(1)
        gibbon = A.qLowerBoundMaxValueEntropy(model, candidates, X_pending=candidates[:2])
        found.append((gibbon(points), qPredictiveEntropySearch(model, candidates[:3])(points)))
    assert_close(*found, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("kind", [A.qMaxValueEntropy, A.qLowerBoundMaxValueEntropy])
@pytest.mark.parametrize("draws", [0, 3])
def test_max_value_entropy_chooses_two_points(kind, draws):
    model = KrigingModel(X[:4], Y[:4], DY[:4], draws=draws).fit(starts=1, check=False)
    search = kind(model, torch.rand(50, 2), num_mv_samples=3)
    found, value = optimize_acqf(search, BOUNDS, 2, 2, 16, {"maxiter": 4}, sequential=True)
    assert found.shape == (2, 2) and value.isfinite().all() and found.diff(dim=0).norm() > 1e-3


def test_tools_without_ensembles_see_the_mixture():
    model, points = KrigingModel(X, Y, draws=4).fit(starts=1, check=False), torch.rand(5, 2)
    mixture = model.posterior(points)
    pooled = A.qMaxValueEntropy(model, points).model.posterior(points)
    assert_close(pooled.mean, mixture.mixture_mean)
    assert_close(
        pooled.distribution.covariance_matrix, mixture.mixture_covariance_matrix.to_dense()
    )
    chosen = MaxPosteriorSampling(model)(points, num_samples=4000)
    assert chosen.shape == (4000, 2) and model.batch_shape == (4,)
    wins = mixture.rsample(torch.Size([4000])).argmax(-2).flatten().bincount(minlength=5) / 16000
    assert_close((chosen[:, None] == points).all(-1).double().mean(0), wins, rtol=0, atol=0.03)


@pytest.mark.parametrize("noisy", [False, True])
def test_loo_cv_equals_models_rebuilt_without_each_run(noisy):
    known = 0.01 + 0.01 * X[:, :1]
    options = {"trend": "linear", "variance": 2.0, "train_dYvar": 0.01}
    found = loo_cv(KrigingModel(X, Y, DY, known, **options), observation_noise=noisy)
    for i in range(8):
        rest = torch.arange(8) != i
        rebuilt = KrigingModel(X[rest], Y[rest], DY[rest], known[rest], **options)
        expected = rebuilt.posterior(X[i, None], observation_noise=noisy and known[i, None])
        assert_close(found.posterior.mean[i], expected.mean)
        assert_close(found.posterior.variance[i], expected.variance, rtol=1e-5, atol=0)
    plain, scaled = (
        loo_cv(KrigingModel(X, Y, DY, outcome_transform=transform), observation_noise=noisy)
        for transform in (None, Standardize(1))
    )
    assert_close(scaled.observed_Y, Y[:, None])
    assert_close(scaled.posterior.mean, plain.posterior.mean)
    assert_close(scaled.posterior.variance, plain.posterior.variance)
    with pytest.raises(NotImplementedError, match="leave_one_out"):
        loo_cv(KrigingModel(X, Y, draws=2))


def test_batch_cross_validation_fits_each_fold():
    x, y, dy = X[:4], Y[:4], DY[:4]
    options = {"train_dY": gen_loo_cv_folds(x, dy).train_Y, "input_transform": Normalize(2)}
    folds, mll = gen_loo_cv_folds(x, y), ExactMarginalLogLikelihood
    found = batch_cross_validation(KrigingModel, mll, folds, model_init_kwargs=options)
    assert found.posterior.mean.shape == found.observed_Y.shape == (4, 1, 1)
    expected = KrigingModel(x[:3], y[:3], dy[:3], input_transform=Normalize(2)).fit()
    assert_close(found.posterior.mean[3], expected.posterior(x[3:]).mean)
    assert_close(found.posterior.variance[3], expected.posterior(x[3:]).variance)
    assert found.model.posterior(torch.rand(5, 1, 3, 2)).mean.shape == (5, 4, 3, 1)
