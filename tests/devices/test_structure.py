"""Exponents and active_dims choose a kernel's formula, however and wherever they were changed."""

import copy
import pickle

import pytest
import torch
from torch.testing import assert_close

from tests import reference
from torchgpd import Kriging
from torchgpd import kernels as K

X, Y, _ = reference.runs(8)
CHANGES = {
    "power": lambda new: K.PowerExponentialKernel(power=1.0 if new else 2.0, learn_power=False),
    "gamma": lambda new: K.GammaExponentialKernel(gamma=1.0 if new else 2.0, learn_gamma=False),
    "active_dims": lambda new: K.RBFKernel(active_dims=[int(new)]) + K.MaternKernel(),
}
every_change = pytest.mark.parametrize("make", CHANGES.values(), ids=CHANGES)


def assert_is_the_new_model(model, make):
    expected = Kriging(X, Y, kernel=make(True)).predict(X + 0.05).mean
    assert_close(model.predict(X + 0.05).mean.cpu(), expected)


@every_change
def test_a_state_loaded_before_the_move(make, accelerator, tmp_path):
    kernel = make(False)
    kernel.load_state_dict(make(True).state_dict())
    assert_is_the_new_model(Kriging(X.to(accelerator), Y, kernel=kernel), make)
    Kriging(X, Y, kernel=kernel).save(tmp_path)
    assert_is_the_new_model(Kriging.load(tmp_path, device=accelerator), make)


@every_change
def test_an_edit_through_data(make, accelerator):
    model = Kriging(X.to(accelerator), Y, kernel=make(False))
    model.predict(X)
    for name, tensor in model.kernel.state_dict(keep_vars=True).items():
        tensor.data.copy_(make(True).state_dict()[name])
    assert_is_the_new_model(model, make)


@every_change
@pytest.mark.parametrize("inference", [False, True])
def test_a_state_loaded_on_the_device_and_its_copies(make, inference, accelerator):
    x, expected = X.to(accelerator), make(True)(X).to_dense()
    with torch.inference_mode(inference):
        kernel = make(False).to(accelerator)
        kernel(x).to_dense()
        kernel.load_state_dict(make(True).state_dict())
        pickled = pickle.loads(pickle.dumps(copy.deepcopy(kernel).cpu())).to(accelerator)
        for each in (copy.deepcopy(kernel), pickled, kernel):
            assert_close(each(x).to_dense().cpu(), expected)
