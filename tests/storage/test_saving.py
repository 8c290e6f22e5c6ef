import os

import gpytorch
import pytest
import safetensors.torch
import torch
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.priors import GammaPrior, LogNormalPrior, SmoothedBoxPrior, UniformPrior
from torch.testing import assert_close

from tests import reference
from tests.zoo import MixingWarping, every_kernel
from torchgpd import Kriging
from torchgpd import kernels as K


def outputs(model):
    found = model.predict(reference.runs(4, seed=1)[0], noise=True)
    lik = model.likelihood
    return found.mean, found.variance, lik().detach(), lik.gradient(), model.sigma2


def assert_same(loaded, model):
    assert_close(outputs(loaded), outputs(model), rtol=0, atol=0)
    assert (loaded.hyperparameters, loaded.report) == (model.hyperparameters, model.report)


@every_kernel
def test_every_kernel_comes_back_the_same(case, tmp_path):
    x, y, dy = reference.runs(6)
    model = Kriging(x, y, dy if case.smoothness else None, case.make())
    model.save(tmp_path / "model")
    torch.set_default_dtype(torch.float32)
    assert_same(Kriging.load(tmp_path / "model", **case.own_code()), model)


def test_priors_constraints_ties_and_options_come_back(tmp_path):
    x, y, dy = reference.runs()
    y[0] = dy[1, 1] = torch.nan
    shared = K.RQKernel(
        lengthscale_prior=LogNormalPrior(0.1, 0.7), alpha_prior=UniformPrior(0.1, 9.3)
    )
    bounded = K.MaternKernel(
        lengthscale_constraint=Interval(0.1, 2.3), lengthscale_prior=SmoothedBoxPrior(0.1, 2.0)
    )
    scale = {"outputscale_prior": GammaPrior(2.0, 0.3), "outputscale_constraint": GreaterThan(0.1)}
    kernel = gpytorch.kernels.ScaleKernel(shared * bounded + shared, **scale)
    model = Kriging(x, y, dy, kernel, "linear", "ml", y_var=0.01, nugget=1e-7).fit(1)
    model = model.condition(x[:2] + 1, y[2:4], y_var=0.02)
    model.metadata = {"note": "ü"}
    model.save(tmp_path)
    loaded = Kriging.load(tmp_path)
    assert_same(loaded, model)
    assert loaded.metadata == model.metadata
    assert_close(loaded.laplace().covariance, model.laplace().covariance)


def test_a_users_own_objects_are_asked_for_and_checked(tmp_path):
    class Own(K.RBFKernel):
        pass

    x, y, dy = reference.runs()
    kernel = K.GibbsKernel(MixingWarping())
    for options, right, wrong in [
        ({"kernel": Own()}, {"kernel": Own()}, {"kernel": K.MaternKernel()}),
        ({"kernel": kernel}, {"warping": MixingWarping()}, {"warping": K.TanhWarping()}),
        ({"trend": torch.sin}, {"trend": torch.sin}, {"trend": torch.cos}),
    ]:
        model = Kriging(x, y, dy, **options).fit(1)
        model.save(tmp_path)
        with pytest.raises(ValueError, match=f"Kriging.load.path, {next(iter(right))}="):
            Kriging.load(tmp_path)
        with pytest.raises(ValueError, match="saved"):
            Kriging.load(tmp_path, **wrong)
        assert_same(Kriging.load(tmp_path, **right), model)


def test_damage_and_newer_formats_are_named(tmp_path):
    path = tmp_path / "model.safetensors"
    Kriging(*reference.runs()).save(path)
    whole = path.read_bytes()
    for content, message in [
        (b"", "damaged or truncated"),
        (whole[:50], "damaged or truncated"),
        (whole[:-8], "damaged or truncated"),
        (whole[:-3] + b"\x01" + whole[-2:], "checksum"),
        (whole.replace(b"reml", b"rexl"), "checksum"),
        (whole.replace(b'format\\": 1', b'format\\": 9'), "format version 9.*Upgrade"),
        (safetensors.torch.save({"a": torch.ones(1)}), "not a torchgpd model"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            Kriging.load(path)
    torch.save(torch.nn.Linear(1, 1), path)
    with pytest.raises(ValueError, match="not a torchgpd model"):
        Kriging.load(path)
    with pytest.raises(FileNotFoundError, match="no model file"):
        Kriging.load(tmp_path / "nowhere")


def test_an_interrupted_save_leaves_the_old_model(tmp_path, monkeypatch):
    old = Kriging(*reference.runs())
    old.save(tmp_path)

    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        Kriging(*reference.runs(5)).save(tmp_path)
    assert os.listdir(tmp_path) == ["model.safetensors"]
    assert_same(Kriging.load(tmp_path), old)
