"""What people try first."""

import pickle

import pytest
import torch
from botorch.models import SingleTaskGP

import torchgpd
from tests import reference
from torchgpd import Kriging
from torchgpd.likelihoods import ExactMarginalLogLikelihood, laplace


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
