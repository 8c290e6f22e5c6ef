import pickle
import subprocess
import sys

import pytest
import torch
from botorch import acquisition as A
from botorch.generation import MaxPosteriorSampling
from botorch.generation.sampling import ConstrainedMaxPosteriorSampling
from botorch.models import ModelListGP, SingleTaskGP
from botorch.optim import optimize_acqf
from torch.testing import assert_close

from tests import reference
from torchgpd.bo import KrigingModel

X, Y, DY = reference.runs(8)
Y = Y[:, None]
BOUNDS = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)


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


def test_lists_are_pooled_and_other_models_are_left_alone():
    ensemble = KrigingModel(X, Y, draws=2)
    plain = KrigingModel(X, Y)
    sampling = ConstrainedMaxPosteriorSampling(ensemble, ModelListGP(ensemble, plain))
    assert sampling.model.batch_shape == ()
    assert sampling.constraint_model.models[0].batch_shape == ()
    assert sampling.constraint_model.models[1] is plain
    for other in (plain, SingleTaskGP(X, Y), ModelListGP(plain, plain)):
        sampling.model = other
        assert sampling.model is other
    assert A.PosteriorMean(ensemble).model is ensemble


FRESH_PROCESS = """
import copy, inspect, pickle, sys
import torch
from botorch.acquisition import qMaxValueEntropy
from botorch.acquisition.max_value_entropy_search import MaxValueBase
from botorch.generation import MaxPosteriorSampling
import botorch.sampling.pathwise


def global_hooks():
    found = vars(torch.nn.modules.module).items()
    return {name: dict(hooks) for name, hooks in found if name.endswith("_hooks")}


classes = {torch.nn.Module}
for name, module in list(sys.modules.items()):
    if name.partition(".")[0] == "botorch":
        found = [value for value in vars(module).values() if inspect.isclass(value)]
        classes.update(kind for kind in found if kind.__module__.startswith("botorch"))


def attributes(kind):
    # The copy module caches __slotnames__ on the class of whatever it copies.
    return {name: id(value) for name, value in vars(kind).items() if name != "__slotnames__"}


def patched():
    return {kind for kind in classes if attributes(kind) != original[kind]}


hooks = global_hooks()
assert "_global_module_registration_hooks" in hooks
original = {kind: attributes(kind) for kind in classes}

from torchgpd.bo import KrigingModel

assert global_hooks() == hooks and not patched()
X = torch.rand(6, 2, dtype=torch.float64)
Y = X.sin().sum(1, keepdim=True)
copy.deepcopy(KrigingModel(X, Y)).posterior(X)
assert not patched()

ensemble = {ensemble}
assert MaxPosteriorSampling(ensemble)(X, num_samples=3).shape == (3, 2)
assert qMaxValueEntropy(ensemble, X).model.batch_shape == ()
assert global_hooks() == hooks
assert patched() == {MaxValueBase, MaxPosteriorSampling}
"""


@pytest.mark.parametrize("source", ["KrigingModel(X, Y, draws=2)", "pickle.load(sys.stdin.buffer)"])
def test_only_an_ensemble_patches_botorch_and_nothing_hooks_torch(source):
    command = [sys.executable, "-c", FRESH_PROCESS.replace("{ensemble}", source)]
    pickled = pickle.dumps(KrigingModel(X, Y, draws=2))
    done = subprocess.run(command, input=pickled, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
