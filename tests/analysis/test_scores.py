import math

import pytest
import scipy.stats
from sklearn.metrics import r2_score, root_mean_squared_error

from tests import reference
from torchgpd import Kriging
from torchgpd.analysis import Scores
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
