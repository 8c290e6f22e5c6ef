import gpytorch
import pytest
import torch
from botorch.acquisition.predictive_entropy_search import qPredictiveEntropySearch
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.acquisition.utils import get_optimal_samples
from botorch.models import ModelListGP
from botorch.models.transforms import Normalize, Standardize
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths, get_matheron_path_model
from torch.testing import assert_close

from tests import reference
from torchgpd import kernels as K
from torchgpd.bo import KrigingModel

X, Y, DY = reference.runs(8)
Y = Y[:, None]
BOUNDS = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)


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
