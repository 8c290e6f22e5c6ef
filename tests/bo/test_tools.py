import gpytorch
import pytest
import torch
from botorch import acquisition as A
from botorch.acquisition.predictive_entropy_search import qPredictiveEntropySearch
from botorch.cross_validation import batch_cross_validation, gen_loo_cv_folds, loo_cv
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize, Standardize
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.testing import assert_close

from tests import reference
from tests.zoo import setting
from torchgpd import kernels as K
from torchgpd.bo import KrigingModel

X, Y, DY = reference.runs(8)
Y = Y[:, None]


def twins():
    """Our model and BoTorch's, with one posterior."""
    known, stock = torch.full_like(Y, 0.01), gpytorch.kernels.RBFKernel()
    stock.lengthscale = 0.3
    kernel, zero = setting(K.RBFKernel(), lengthscale=0.3), gpytorch.means.ZeroMean()
    ours = KrigingModel(X, Y, None, known, kernel=kernel, trend="zero", variance=1)
    theirs = SingleTaskGP(X, Y, known, covar_module=stock, mean_module=zero, outcome_transform=None)
    return ours, theirs


def test_entropy_searches_equal_those_on_a_single_task_gp():
    candidates, points, found = torch.rand(50, 2), torch.rand(4, 1, 2), []
    for model in twins():
        torch.manual_seed(1)
        gibbon = A.qLowerBoundMaxValueEntropy(model, candidates, X_pending=candidates[:2])
        found.append((gibbon(points), qPredictiveEntropySearch(model, candidates[:3])(points)))
    assert_close(*found, rtol=1e-4, atol=1e-6)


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
