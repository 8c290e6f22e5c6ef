"""What people try first."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.models import SingleTaskGP
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV
from torch.testing import assert_close
from tqdm import tqdm

import torchgpd
from tests import reference
from torchgpd import Kriging, Surrogate
from torchgpd.analysis import Scores
from torchgpd.kernels import GradientKernel, MaternKernel
from torchgpd.likelihoods import ExactMarginalLogLikelihood, laplace
from torchgpd.models import Observations
from torchgpd.runtime import messages


def test_results_pickle():
    x, y, dy = reference.runs()
    model, own = Kriging(x, y, dy).fit(), SingleTaskGP(x, y[:, None])
    for posterior in (model.laplace(), laplace(ExactMarginalLogLikelihood(own.likelihood, own))):
        copy = pickle.loads(pickle.dumps(posterior))
        assert torch.equal(copy.draws(8).weights, posterior.draws(8).weights)
    for found in (model.predict(x, draws=8), model.cross_validate(2).prediction):
        assert torch.equal(pickle.loads(pickle.dumps(found)).interval()[0], found.interval()[0])


def test_data_passed_to_fit_are_sent_to_the_constructor():
    x, y, _ = reference.runs()
    with pytest.raises(TypeError, match=r"Kriging\(X, y, dy\).fit\(\)"):
        Kriging(x, y).fit(x, y)


def test_a_model_and_the_package_describe_themselves():
    text = repr(Kriging(*reference.runs()))
    assert "12 runs in 2 inputs, 24 partials" in text and "not fitted" in text
    assert {"Kriging", "kernels"} <= set(dir(torchgpd))


def test_the_best_of_a_grid_search_can_be_saved(tmp_path):
    x, y, _ = (part.numpy() for part in reference.runs(16))
    grid = {"folds": np.arange(2, 4), "members": [np.array(["axes", "rotated"])]}
    best = GridSearchCV(Surrogate(), grid, cv=2).fit(x, y).best_estimator_
    best.save(tmp_path)
    assert np.array_equal(Surrogate.load(tmp_path).predict(x), best.predict(x))


def test_a_score_leaves_out_what_was_not_observed():
    x, y, _ = (part.numpy() for part in reference.runs(16))
    model = Surrogate(["axes"], folds=2).fit(x[:8], np.column_stack([y, y**2])[:8])
    actual, predicted = np.column_stack([y, y**2]), model.predict(x)
    expected = r2_score(actual[3:, 0], predicted[3:, 0]) + r2_score(actual[:, 1], predicted[:, 1])
    actual[:3, 0] = np.nan
    assert model.score(x, actual) == pytest.approx(expected / 2)


def test_categories_heed_no_default_device(tmp_path):
    x, y, dy = (part.numpy() for part in reference.runs(12))
    X = pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "foil": ["u", "v"] * 6})
    dy = np.column_stack([dy, y * np.nan])
    with torch.device("meta"):
        model = Surrogate(folds=2).fit(X, y, dy)
        model.save(tmp_path)
        assert "foil" in str(model.sensitivity())
        assert Surrogate.load(tmp_path).predict(X) == pytest.approx(y, abs=1e-2)


def test_a_tensor_with_the_negative_bit_set():
    plain = reference.runs(40)
    lazy = [torch.complex(part, -part).conj().imag for part in plain]
    assert lazy[0].is_neg()
    kernel = GradientKernel(MaternKernel())
    assert_close(kernel(lazy[0]).to_dense(), kernel(plain[0]).to_dense())
    for fit in (lambda *runs: Kriging(*runs).fit(1), Surrogate(["axes"], folds=2).fit):
        assert_close(fit(*lazy).posterior(lazy[0]).mean, fit(*plain).posterior(plain[0]).mean)


def test_progress_false_reaches_the_inner_bars(monkeypatch):
    hidden = {}

    def recorded(desc, disable, **_):
        hidden[desc] = hidden.get(desc, True) and disable
        return tqdm(total=0, disable=True)

    monkeypatch.setattr(messages, "tqdm", recorded)
    x, y, dy = reference.runs(8)
    model = Surrogate(["local"], folds=2, progress=False).fit(x, y, dy)
    model.predict(x), model.posterior(x), model.summary()
    assert hidden == {"Fitting": True, "Predicting": True}


def test_a_small_error_is_shown_with_its_digits():
    x = torch.linspace(0, 1, 5)
    model = Kriging(x, x, noise="none")
    shifted = Observations.of(x, x + 1.2e-4 * x.std(correction=0))
    assert "normalised RMSE 0.00012," in repr(Scores("held-out", shifted, model.predict(x)))
