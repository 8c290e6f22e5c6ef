"""Whole jobs give the CPU's numbers on another device."""

import csv
import io

import numpy as np
import pytest
import torch
from gpytorch import priors
from torch.testing import assert_close

from tests import reference
from torchgpd import Kriging
from torchgpd import kernels as K
from torchgpd.bo import minimize
from torchgpd.cli import main
from torchgpd.gp import neighbours
from torchgpd.models import Iterative
from torchgpd.runtime import InfeasibleError

X, Y, DY = reference.runs(12)
NEW = reference.runs(4, seed=1)[0]


def assert_same(job, accelerator, tolerance=1e-6):
    """``job(device)`` gives a list of tensors on that device."""
    found, expected = job(accelerator), job(torch.device("cpu"))
    assert {tensor.device.type for tensor in found} == {accelerator.type}
    assert_close(found, expected, rtol=tolerance, atol=tolerance, check_device=False)


def predicted(model, **options):
    prediction = model.predict(NEW, gradient=True, **options)
    return [prediction.mean, prediction.gradient, *prediction.interval()]


def test_a_fit_and_all_that_follows(accelerator, tmp_path):
    def job(device):
        model = Kriging(X.to(device), Y, DY, trend="linear", nugget=1e-6).fit(1)
        model.save(tmp_path)
        laplace = model.laplace()
        assert model.sample(NEW, 2, seed=0).isfinite().all()
        return [
            *predicted(model),
            *predicted(model, draws=16, weights="equal"),
            *predicted(Kriging.load(tmp_path, device=device)),
            *predicted(model.condition(NEW[:1] + 0.1, Y[:1], DY[:1])),
            model.predict(NEW, draws=40).mean,
            model.predict(NEW, hessian=True).hessian,
            model.leave_one_out().mean,
            model.log_likelihood(),
            laplace.mode,
            laplace.covariance,
        ]

    assert_same(job, accelerator, 1e-4)


def test_the_iterative_solver(accelerator, tmp_path, monkeypatch):
    monkeypatch.setattr(neighbours, "PRECONDITIONER_ROWS", 48)
    x, y, dy = reference.runs(40)

    def job(device):
        solver = Iterative(1e-9, fit_rows=24)
        model = Kriging(x.to(device), y, dy, noise="none", nugget=1e-4, solver=solver)
        model.fit(0, check=False).save(tmp_path)
        return [*predicted(model), *predicted(Kriging.load(tmp_path, device=device))]

    assert_same(job, accelerator, 1e-5)


@pytest.mark.slow_on_standin
def test_minimize(accelerator):
    def job(device):
        box = torch.tensor([[-1.0], [2.0]], device=device)
        return [minimize(lambda x: (x.cosh().sum(), x.sinh()), box, budget=3).history.X]

    assert_same(job, accelerator, 1e-3)


def test_the_command_line(accelerator, tmp_path, capsys):
    table, out = tmp_path / "runs.csv", tmp_path / "out"
    np.savetxt(table, torch.column_stack([X, Y]), delimiter=",", header="a,b,y", comments="")
    fit = ["fit", str(table), "--target", "y", "--out", str(out), "--holdout", "0.2"]
    fit += ["--folds", "2"]
    found = []
    for name in (accelerator.type, "cpu"):
        assert main([*fit, "--device", name]) == 0
        capsys.readouterr()
        assert main(["predict", str(out), str(table), "--device", name]) == 0
        _, *rows = csv.reader(io.StringIO(capsys.readouterr().out))
        found.append(np.array(rows, float))
    assert_close(*found, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("name", ["meta", "cuda:99", "xla", "abacus"])
def test_the_command_line_refuses_a_device_that_cannot_compute(name, tmp_path, capsys):
    (tmp_path / "points.csv").write_text("a\n1\n")
    assert main(["predict", str(tmp_path), str(tmp_path / "points.csv"), "--device", name])
    assert f"The device {name!r} is not" in capsys.readouterr().err


def test_the_search_backs_away_from_a_negative_base(accelerator):
    x, y, _ = reference.runs(15)

    def job(device):
        model = Kriging(2 * x.to(device) - 1, y, kernel=K.PolynomialKernel(2, learn_power=True))
        return [model.fit(1, check=False).predict(NEW / 4).mean]

    assert_same(job, accelerator, 1e-3)


def test_a_bad_warping_is_an_ordinary_error(accelerator):
    kernel = K.GibbsKernel(torch.nn.Identity()).to(accelerator)
    with pytest.raises(InfeasibleError, match="lengthscale <= 0"):
        kernel(-X.to(accelerator)).to_dense()


PAIR = torch.tensor([0.5, 0.8], dtype=torch.float64)
PRIORS = {
    "lognormal": lambda: priors.LogNormalPrior(PAIR.log(), PAIR.clone()),
    "uniform": lambda: priors.UniformPrior(PAIR / 10, PAIR * 4),
    "half normal": lambda: priors.HalfNormalPrior(PAIR.clone()),
    "half Cauchy": lambda: priors.HalfCauchyPrior(PAIR.clone()),
    "smoothed box": lambda: priors.SmoothedBoxPrior(PAIR / 10, PAIR * 4, PAIR / 10),
    "multivariate": lambda: priors.MultivariateNormalPrior(PAIR.clone(), PAIR.diag()),
}


@pytest.mark.parametrize("name", PRIORS)
def test_a_prior_for_each_input_follows_the_kernel(name, accelerator):
    def job(device):
        kernel = K.RBFKernel(ard_num_dims=2, lengthscale_prior=PRIORS[name]())
        model = Kriging(X.to(device), Y, kernel=kernel, noise="none", nugget=1e-4)
        return [model.fit(0, check=False).predict(NEW, draws=4, weights="equal").mean]

    assert_same(job, accelerator, 1e-4)


def test_a_prior_follows_a_loaded_state(accelerator):
    def kernel(centre):
        return K.RBFKernel(lengthscale_prior=priors.LogNormalPrior(centre, 0.1))

    def job(device):
        model = Kriging(X.to(device), Y, kernel=kernel(0.0), noise="none", nugget=1e-4)
        model.kernel.load_state_dict(kernel(-1.0).state_dict())
        return [model.fit(0, check=False).kernel.lengthscale]

    assert_same(job, accelerator, 1e-4)
