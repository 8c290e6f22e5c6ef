import warnings

import numpy as np
import pytest
import torch
from botorch.models.transforms import Normalize
from botorch.sampling import SobolQMCNormalSampler
from scipy.optimize import Bounds
from torch.testing import assert_close

from tests import reference
from torchgpd.bo import History, KrigingModel, Result, minimize, qDerivativeKnowledgeGradient
from torchgpd.runtime import KrigingWarning


def f(x):
    return x @ x, 2 * x


def numbers(model, points):
    posterior = model.posterior(points)
    return posterior.mean, posterior.variance, model.train_inputs[0], model.train_targets


@pytest.mark.parametrize("transformed", [False, True])
def test_a_model_keeps_its_own_copies(transformed):
    (X, Y, dY), (x, y, dy), points = reference.runs(6), reference.runs(2, seed=1), torch.rand(3, 2)
    bounds = torch.tensor([[-1.0, -1.0], [2.0, 3.0]])
    old = X, Y[:, None], dY, torch.full((6, 1), 0.01), torch.full((6, 2), 0.02)
    new = x, y[:, None], dy, torch.full((2, 1), 0.01), torch.full((2, 2), 0.02)
    model = KrigingModel(*old, input_transform=Normalize(2, bounds=bounds) if transformed else None)
    updated = model.condition_on_observations(*new)
    fantasy = model.fantasize(x, SobolQMCNormalSampler(torch.Size([2])), new[3])

    def everything():
        data = updated.kriging.data
        return [numbers(m, points) for m in (model, updated, fantasy)], data.table, data.known_table

    before = everything()
    for tensor in (*old, *new, bounds):
        tensor.fill_(9)
    x.requires_grad_()
    assert_close(everything(), before, rtol=0, atol=0)
    assert not any(m.posterior(points).mean.requires_grad for m in (updated, fantasy))


def test_conditioning_keeps_the_graph():
    (X, Y, dY), (x, y, dy), points = reference.runs(6), reference.runs(2, seed=1), torch.rand(3, 2)
    model = KrigingModel(X, Y[:, None], dY, input_transform=Normalize(2), nugget=1e-3)

    def mean(*runs):
        return model.condition_on_observations(*runs).posterior(points).mean

    assert torch.autograd.gradcheck(mean, [v.clone().requires_grad_() for v in (x, y[:, None], dy)])
    current = torch.tensor(1.0)
    gain = qDerivativeKnowledgeGradient(model, 2, current_value=current)
    current.fill_(9)
    assert gain.current_value == 1


def test_histories_and_the_loop_keep_their_own_copies():
    parts, run = (torch.zeros(2, 2), torch.zeros(2), torch.zeros(2, 2)), torch.zeros(2)
    given, grown = History(*parts), History()
    grown.append(run, run[0], run)
    for tensor in (*parts, run, Result.of(given).x):
        tensor.fill_(9)
    assert not any(part.any() for own in (given, grown) for part in (own.X, own.y, own.dy))

    bounds, initial = torch.tensor([[0.0, 0.0], [1.0, 1.0]]), torch.rand(3, 2)
    expected = minimize(f, bounds, 4, initial=initial).history.X

    def meddling(x):
        bounds.add_(1)
        initial.fill_(9)
        return f(x)

    assert_close(minimize(meddling, bounds, 4, initial=initial).history.X, expected)


def test_pairs_that_read_both_ways_draw_a_warning():
    with pytest.warns(KrigingWarning, match=r"\[0, 10\] × \[1, 20\]"):
        found = minimize(f, [(0, 1), (10, 20)], 3).history.X
    with warnings.catch_warnings():
        warnings.simplefilter("error", KrigingWarning)
        assert torch.equal(found, minimize(f, torch.tensor([[0, 1], [10, 20]]), 3).history.X)
        for clear in ([(0, 0), (1, 1)], [(0, 1), (1, 2)], [(0, 1, 2), (3, 4, 5)]):
            minimize(f, clear, 1)
    for pairs in ([(0, 1), (0, 1)], [(0, 1)] * 3):
        with pytest.raises(ValueError, match="Bounds"):
            minimize(f, pairs, 1)


def test_scipys_bounds_work():
    def on_arrays(x):
        assert isinstance(x, np.ndarray)
        return f(x)

    found = minimize(on_arrays, Bounds([0, 10], [1, 20]), 3).history.X
    assert torch.equal(found, minimize(f, [[0, 10], [1, 20]], 3).history.X)
    with pytest.raises(ValueError, match="not finite"):
        minimize(f, Bounds([0, 0]), 1)
