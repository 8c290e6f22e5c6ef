import math

import pytest
import scipy.stats
import torch
from sklearn.metrics import r2_score, root_mean_squared_error

from tests import reference
from torchgpd import Kriging
from torchgpd.analysis import Scores, fit_figure
from torchgpd.models import Observations


def test_scores_equal_scikit_learns_on_the_runs_that_have_a_value():
    model = Kriging(*reference.runs(8)[:2]).fit()
    x, y, _ = reference.runs(40, seed=1)
    y[0] = math.nan
    scores = Scores("test", Observations.of(x, y), model.predict(x))
    found = model.predict(x[1:])
    assert scores.runs == 39
    assert scores.rmse == pytest.approx(root_mean_squared_error(y[1:], found.mean))
    assert scores.normalised_rmse**2 == pytest.approx(1 - r2_score(y[1:], found.mean))
    inside = (found.mean - y[1:]).abs() < scipy.stats.t.ppf(0.975, 7) * found.std
    assert scores.coverage == pytest.approx(float(inside.double().mean()))


def test_a_model_made_in_python_has_names_and_a_figure():
    model = Kriging(*reference.runs()).fit()
    assert (model.inputs, model.target, model.has_gradient) == (["x0", "x1"], "y", True)
    assert model.labels[:2] == ["lengthscale[x0]", "lengthscale[x1]"]
    assert torch.equal(model.data.x, reference.runs()[0])
    scores = Scores("leave-one-out", model.data, model.leave_one_out())
    assert fit_figure(model, [scores]).startswith(b"\x89PNG")
