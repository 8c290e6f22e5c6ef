import pytest
import torch
from torch.testing import assert_close

from tests import reference
from tests.zoo import MixingWarping
from torchgpd import Kriging
from torchgpd import kernels as K
from torchgpd.analysis.scores import assign_folds
from torchgpd.models import KrigingWarning, Observations


def test_each_fold_equals_a_new_model_of_the_other_runs():
    x, y, dy = reference.runs(15)
    options = {"trend": "linear", "y_var": 1e-4}
    scores = Kriging(x, y, dy, **options).fit().cross_validate(folds=3)
    folds = assign_folds(scores.data, 3)
    assert folds.bincount().tolist() == [5, 5, 5]
    for held in (folds == fold for fold in range(3)):
        model = Kriging(x[~held], y[~held], dy[~held], **options).fit()
        expected = model.predict(x[held], noise=1e-4)
        found = scores.prediction
        assert_close((found.mean[held], found.variance[held]), (expected.mean, expected.variance))


@pytest.mark.parametrize("history", ["fitted", "conditioned", "loaded"])
def test_no_fold_starts_from_what_its_runs_taught(history, tmp_path):
    x, y, _ = reference.runs(16)
    kernel = K.ScaleKernel(K.RQKernel(ard_num_dims=2))
    model = Kriging(x, y, kernel=kernel).fit()
    if history == "conditioned":
        model = Kriging(x[:12], y[:12], kernel=kernel).fit().condition(x[12:], y[12:])
    if history == "loaded":
        model.save(tmp_path)
        model = Kriging.load(tmp_path)
    before = model.hyperparameters
    # With no other start, any trace of the earlier fit would show.
    found, expected = (m.cross_validate(2, starts=0) for m in (model, Kriging(x, y, kernel=kernel)))
    assert_close(found.prediction.mean, expected.prediction.mean, rtol=0, atol=1e-6)
    assert model.hyperparameters == before


@pytest.mark.filterwarnings("ignore::torchgpd.models.KrigingWarning")
def test_a_users_weights_start_where_they_first_were(tmp_path):
    x, y, _ = reference.runs(16)
    model = Kriging(x, y, kernel=K.GibbsKernel(MixingWarping()))
    expected = model.cross_validate(2).rmse
    assert model.fit().cross_validate(2).rmse == pytest.approx(expected)
    model.save(tmp_path)
    with pytest.raises(ValueError, match="before it was fitted is not known"):
        Kriging.load(tmp_path, warping=MixingWarping()).cross_validate()


def test_pure_noise_scores_near_one_where_leave_one_out_flatters():
    x, y = torch.rand(30, 16), torch.randn(30)
    model = Kriging(x, y).fit(check=False)
    with pytest.warns(KrigingWarning, match="no better than the mean"):
        scores = model.cross_validate()
    assert (model.leave_one_out().mean - y).square().mean().sqrt() < 0.85 * y.std()
    assert 0.95 < scores.normalised_rmse < 1.5


def test_folds_follow_the_points_and_spare_runs_without_a_value():
    x, y, _ = reference.runs(10)
    x[9], y[4] = x[0], torch.nan
    order = torch.randperm(10)
    folds, shuffled = (assign_folds(Observations.of(x[i], y[i]), 4) for i in (slice(None), order))
    assert folds[9] == folds[0] and folds[4] == -1 and torch.equal(folds[order], shuffled)
    for wrong in (1, 9, 2.5):
        with pytest.raises(ValueError, match="from 2 to the 8 distinct runs"):
            Kriging(x, y).cross_validate(wrong)
