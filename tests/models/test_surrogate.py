import io
import math
import os
import pickle
import subprocess
import sys
import warnings
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import pytest
import sklearn
import torch
from pytest import approx
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator
from torch.testing import assert_close

from tests import reference
from tests.zoo import setting
from torchgpd import Kriging, Surrogate
from torchgpd import kernels as K
from torchgpd.cli import main
from torchgpd.gp import Contents
from torchgpd.models import KrigingWarning, Observations
from torchgpd.models.ensemble.expert_batch import ExpertBatch, ExpertSettings, Pattern
from torchgpd.models.ensemble.experts import LocalExperts
from torchgpd.models.ensemble.layout import ExpertLayout
from torchgpd.models.ensemble.member import Member
from torchgpd.models.ensemble.members import MEMBERS

pytestmark = pytest.mark.filterwarnings("error::torchgpd.models.KrigingWarning")
QUICK = {"members": ["axes"], "folds": 2}


def runs(function, n, d, seed=0):
    x = torch.rand(n, d, generator=torch.Generator().manual_seed(seed))
    dy, y = torch.func.vmap(torch.func.grad_and_value(function))(x)
    return x, y, dy


def slanted(x):
    return (1.5 * (x @ torch.tensor([1.0, -1.0, 1.0, -1.0])).tanh() + 0.1 * x[0] * x[1]).exp()


@cache
def fitted():
    return Surrogate().fit(*runs(slanted, 20, 4))


def test_it_learns_a_slanted_geometry_and_its_error_bars_hold():
    x, y, dy = runs(slanted, 300, 4, seed=1)
    found, plain = fitted().posterior(x, gradient=True), Kriging(*runs(slanted, 20, 4)).fit()
    assert (found.mean - y).norm() < (plain.predict(x).mean - y).norm() / 3
    assert fitted().weights_["axes"] == 0
    for truth, (lower, upper) in ((y, found.interval()), (dy, found.gradient_interval())):
        assert ((lower <= truth) & (truth <= upper)).double().mean() > 0.85
    assert_close(found.interval()[1], found.mean + 1.963 * found.std, rtol=1e-4, atol=0)


@pytest.mark.parametrize("member", ["rotated", "log", "local"])
def test_the_gradient_is_the_means_derivative(member):
    model = Surrogate([member], folds=2).fit(*runs(slanted, 12, 4))
    x = torch.rand(6, 4, requires_grad=True)
    found = model.posterior(x, gradient=True)
    assert_close(found.gradient, torch.autograd.grad(found.mean.sum(), x)[0], rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("member", ["rotated", "local", "network"])
def test_work_in_inference_mode_leaves_it_differentiable(member, tmp_path):
    x = torch.rand(3, 4, requires_grad=True)
    with torch.inference_mode():
        model = Surrogate([member], folds=2).fit(*runs(slanted, 12, 4))
        model.save(tmp_path)
        models = model, Surrogate.load(tmp_path)
        slopes = [each.posterior(x, gradient=True).gradient for each in models]
    for each, expected in zip(models, slopes):
        found = torch.autograd.grad(each.posterior(x).mean.sum(), x)[0]
        assert_close(found, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("missing", ["none", "some", "every partial"])
def test_an_expert_is_kriging_in_its_metric(missing):
    x, y, dy = reference.runs(10)
    table = torch.column_stack([y, dy])
    if missing == "some":
        table[2, 0] = table[3, 1] = table[5, 1:] = torch.nan
    elif missing == "every partial":
        table[:, 1:] = torch.nan
    layout = ExpertLayout.of(Observations(x, table))
    pattern = Pattern.of(~table.isnan().numpy())
    # The other expert of the batch has its runs in reverse, so its gaps are elsewhere.
    neighbours = (torch.stack([(2 * part).flip(0), part]) for part in (x, table, dy))
    experts = ExpertBatch(*neighbours, pattern, ExpertSettings(lengthscale=1.5), layout)
    new = torch.rand(4, 2)
    metric, slope = experts.metric[1], experts.slope[1, 0]
    kernel = K.MappedKernel(setting(K.MaternKernel(), lengthscale=1.0), K.LinearMap(metric))
    level = table[:, 0] - x @ slope, table[:, 1:] - slope
    same = Kriging(x, *level, kernel, method="ml", noise="none", nugget=1e-9).predict(new, True)
    mean, variance = (part[1] for part in experts.moments(new.expand(2, 4, 2), gradient=True))
    expected = torch.column_stack([same.mean + new @ slope, same.gradient + slope])
    assert_close(mean, expected, rtol=1e-5, atol=1e-6)
    assert experts.compiled_mean(1)(new.numpy(), True) == approx(mean.numpy(), rel=1e-8)
    expected = torch.column_stack([same.variance, same.gradient_variance])
    assert_close(variance, expected, rtol=1e-3, atol=0)


@pytest.mark.parametrize("n", [150, 1200])
def test_experts_hand_over_smoothly(n):
    x, y, dy = runs(lambda x: (9 * x[0] * x[1]).sin(), n, 2)
    local = LocalExperts(Observations.of(x, y, dy), dy, torch.eye(2))
    local.neighbour_count = 5  # So that neighbours disagree.
    steps = torch.linspace(0, 1, 4001)
    line = torch.column_stack([steps, 0.2 + 0.6 * steps])
    mean = local.moments(line, gradient=True)[0]
    slope = mean[:, 1:] @ torch.tensor([1, 0.6])
    assert_close(
        mean[1:, 0] - mean[0, 0], torch.cumulative_trapezoid(slope, steps), rtol=0, atol=1e-4
    )
    assert (local.weights(line) > 0).any(0).sum() > 10
    assert (local.weights(line + 1000) > 0).sum(1).max() < 5


def test_the_folds_experts_have_the_final_settings(monkeypatch):
    seen, moments = set(), LocalExperts.moments

    def recorded(self, *arguments, **keywords):
        seen.add(self.settings)
        return moments(self, *arguments, **keywords)

    def tune(self):
        self.settings = ExpertSettings(noise=1 / len(self.data.x))

    monkeypatch.setattr(LocalExperts, "moments", recorded)
    monkeypatch.setattr(LocalExperts, "tune", tune)
    Surrogate("local", folds=2).fit(*runs(slanted, 16, 4)).predict(torch.rand(1, 4))
    assert seen == {ExpertSettings(noise=1 / 16)}


@pytest.mark.parametrize(
    "errors, chosen",
    [
        ({}, (20, 0)),
        ({(20, 0.01): 0.75, (2, 0): 0.75}, (20, 0)),
        ({(20, 0.01): 0.7, (20, 1): 0.6, (2, 1): 0.5}, (20, 1)),
        ({(20, 0.01): 0.5, (20, 1): 0.5, (2, 0.01): 0.3}, (2, 0.01)),
    ],
)
def test_the_experts_change_a_setting_only_for_a_clear_gain(errors, chosen, monkeypatch):
    tried = []

    def error(self, runs, settings):
        tried.append(settings)
        return errors.get((settings.lengthscale, settings.noise), 1.0)

    monkeypatch.setattr(LocalExperts, "_held_out_error", error)
    x, y, dy = runs(slanted, 8, 4)
    experts = LocalExperts(Observations.of(x, y, dy), dy, torch.eye(4))
    experts.tune()
    assert experts.settings == ExpertSettings(*chosen)
    assert len(tried) == 4  # No candidate is scored twice.


@dataclass
class Constant(Member):
    level: torch.Tensor

    description = "the mean of the runs"
    is_slow = False

    @classmethod
    def suits(cls, data):
        return True

    @classmethod
    def fit(cls, training):
        return cls(training.data.y.mean())

    def moments(self, x, gradient, noise):
        values = self.level.expand(len(x), 1)
        table = torch.cat([values, 0 * x], 1) if gradient else values
        return table, torch.ones_like(table)

    def covariance(self, x1, x2):
        return torch.ones_like(x1 @ x2.mT)

    def conditioned(self, data, new):
        return Constant(data.y.mean())

    def contents(self):
        return Contents({}, {"level": self.level})

    @classmethod
    def restore(cls, contents, data):
        return cls(contents.tensors["level"])


def test_a_new_member_is_one_class_and_one_line(tmp_path, monkeypatch):
    monkeypatch.setitem(MEMBERS, "constant", Constant)
    x, y, _ = runs(slanted, 12, 4)
    with pytest.warns(KrigingWarning, match="no better than the mean"):
        Surrogate("constant", scales={"y": "linear"}).fit(x, y).save(tmp_path)
    model = Surrogate.load(tmp_path)
    assert model.predict(x) == approx(float(y.mean()))
    assert "100%  the mean of the runs" in model.summary()


@pytest.mark.parametrize("member", ["axes", "local"])
def test_a_posterior_has_the_noise_unless_it_is_left_out(member):
    x, y, dy = runs(torch.sum, 40, 2)
    model = Surrogate(member, folds=2).fit(x, y + 0.1 * torch.randn(40), dy + torch.randn(40, 2))
    new_run = model.posterior(x)
    function = model.posterior(x, noise=False)
    assert torch.equal(new_run.std, model.posterior(x, noise=True).std)
    assert torch.equal(new_run.mean, function.mean)
    assert (function.std < new_run.std).all()


def wing(n=24, seed=0):
    x, _, _ = runs(torch.sum, n, 2, seed)
    mach, alpha = x.numpy().T
    flap = np.arange(n) % 2 == 0
    X = pd.DataFrame(
        {"mach": mach, "alpha": alpha, "flap": flap, "foil": ["a", "b", "c"] * (n // 3)}
    )
    y = pd.DataFrame({"cd": mach**2 + flap, "cl": np.sin(2 * alpha) + 0.5 * (X.foil == "b")})
    dy = pd.DataFrame({"dcl_dalpha": 2 * np.cos(2 * alpha), "dcd_dmach": 2 * mach})
    return X, y, dy.assign(dcl_dmach=0.0, dcd_dalpha=0.0)


def test_frames_categories_and_several_outputs(tmp_path):
    model, (X, y, dy) = Surrogate(["axes", "local"], folds=2).fit(*wing()), wing(12, seed=1)
    mean, std = model.predict(X[["foil", "flap", "alpha", "mach"]], return_std=True)
    assert mean == approx(y.to_numpy(), abs=0.02)
    assert std.shape == (12, 2)
    slopes = model["cl"].posterior(X, gradient=True).gradient
    assert slopes[:, 1].numpy() == approx(dy.dcl_dalpha, abs=0.1)
    assert slopes[:, 2:].isnan().all()
    assert model[0].sensitivity().ranking[:2] == [2, 0]
    assert "cl, from 24 runs in 4 inputs, with gradients" in model.summary()
    model.plot().savefig(io.BytesIO())
    model.save(tmp_path)
    assert np.array_equal(Surrogate.load(tmp_path).predict(X), model.predict(X))
    assert model.predict(X) == approx(mean, abs=1e-6)
    with pytest.raises(ValueError, match="foil is 'z', but the runs have only"):
        model.predict(X.assign(foil="z"))
    with pytest.raises(ValueError, match="Choose one of the outputs"):
        model.posterior(X)


def test_it_is_deterministic_and_comes_back_the_same(tmp_path):
    x, model = torch.rand(5, 4), fitted()
    model.save(tmp_path)
    again = Surrogate().fit(*runs(slanted, 20, 4))
    for other in again, Surrogate.load(tmp_path), pickle.loads(pickle.dumps(model)):
        assert np.array_equal(other.predict(x, True), model.predict(x, True))
        assert other.validation_.rmse == model.validation_.rmse
    with pytest.raises(ValueError, match=r"open it with Surrogate\.load"):
        Kriging.load(tmp_path)


def test_sobol_indices_of_ishigami():
    def ishigami(u):
        x = math.pi * (2 * u - 1)
        return x[0].sin() * (1 + 0.1 * x[2] ** 4) + 7 * x[1].sin() ** 2

    x = torch.cat([torch.zeros(1, 3), torch.ones(1, 3), torch.rand(120, 3)])  # The whole box.
    dy, y = torch.func.vmap(torch.func.grad_and_value(ishigami))(x)
    found = Surrogate(**QUICK).fit(x, y, dy).sensitivity()
    assert found.first_order == approx([0.3139, 0.4424, 0], abs=0.02)
    assert found.total == approx([0.5576, 0.4424, 0.2437], abs=0.02)


def test_one_input_and_a_constant_output():
    x = torch.linspace(0, 1, 9)[:, None]
    model = Surrogate(**QUICK).fit(x, torch.column_stack([x.square(), 0 * x]))
    assert model[0].sensitivity().total == approx([1], abs=0.01)
    assert "It is the same in every run." in model.summary()


def test_the_leading_direction():
    assert np.abs(fitted().sensitivity().directions[0]) == approx([0.5] * 4, abs=0.06)


def test_gradients_are_routed_through_scikit_learn():
    x, y, dy = (part.numpy() for part in runs(lambda x: x.square().sum(), 15, 2))
    with sklearn.config_context(enable_metadata_routing=True):
        model = make_pipeline(Surrogate(**QUICK).set_fit_request(dy=True))
        assert cross_val_score(model, x, y, cv=3, params={"dy": dy}).min() > 0.9


def test_from_a_frame_or_a_file_and_on_the_command_line(tmp_path, capsys):
    X, y, dy = wing(12)
    table = pd.concat(
        [X[["mach", "alpha"]], y.assign(cd=X.mach**2, cl=np.sin(2 * X.alpha)), dy], axis=1
    )
    table.to_csv(path := tmp_path / "runs.csv", index=False)
    fit = ["fit", str(path), "--target", "cd", "cl", "--auto", "--out", str(tmp_path)]
    assert main([*fit, "--folds", "2", "--test", str(path)]) == 0
    assert "cl, held-out, 12 runs" in capsys.readouterr().out
    assert main(["predict", str(tmp_path), str(path)]) == 0
    found = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert found.dcl_dalpha_mean.to_numpy() == approx(dy.dcl_dalpha, abs=1e-2)
    same = Surrogate.from_table(table, "cd", folds=2)
    assert same.predict(table) == approx(found.cd_mean)
    assert main([*fit, "--trend", "linear"]) == 1
    assert "takes no trend" in capsys.readouterr().err


def test_scikit_learns_checks():
    with warnings.catch_warnings(action="ignore"):  # Many of its targets are pure noise.
        check_estimator(Surrogate(**QUICK))


def test_gradients_in_other_units_draw_a_warning():
    x, y, dy = reference.runs(20)
    with pytest.warns(KrigingWarning) as caught:
        Surrogate(**QUICK).fit(10 * x, y, dy)
    assert "contradict" in str(caught[0].message)


@pytest.mark.parametrize(
    "change, cause",
    [
        (lambda x, y, dy: (x, y, dy[:, :1]), r"dy must have shape \(12, 2\)"),
        (lambda x, y, dy: (x, y[1:]), "y must have shape"),
        (lambda x, y, dy: (x[:2], y[:2]), "needs 3 distinct runs"),
        (lambda x, y, dy: (x * torch.nan, y), "NaN"),
        (lambda x, y, dy: (x.numpy().astype(str), y), "numbers as text"),
    ],
)
def test_bad_input_is_named(change, cause):
    with pytest.raises(ValueError, match=cause):
        Surrogate().fit(*change(*reference.runs()))


def test_categories_come_from_a_table_and_go_through_the_command_line(tmp_path, capsys):
    X, y, dy = wing()
    remarks = [f"run {'abcdefghijklmnopqrstuvwx'[i]}" for i in range(24)]
    table = pd.concat([X, y, dy], axis=1).assign(remark=remarks)
    table.to_csv(path := tmp_path / "runs.csv", index=False)
    flags = ["--auto", "--folds", "2", "--holdout", "0.1", "--out", str(tmp_path)]
    assert main(["fit", str(path), "--target", "cl", *flags]) == 0
    printed = capsys.readouterr().out
    assert "Inputs: mach, alpha, flap, foil" in printed and "remark (no numbers)" in printed
    X, y, _ = wing(6, seed=1)
    X.assign(flap=X.flap.map(str).str.upper()).to_csv(path, index=False)
    assert main(["predict", str(tmp_path), str(path)]) == 0
    found = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert found.cl_mean.to_numpy() == approx(y.cl, abs=0.03) and found.foil.equals(X.foil)
    coded = table.assign(foil=pd.Categorical([4412, 12, 2412] * 8))
    assert Surrogate.from_table(coded, "cl", **QUICK).categories_["foil"] == ["12", "2412", "4412"]
    with pytest.raises(ValueError, match="Row 1 of foil is NaN or None"):
        Surrogate().fit(X.assign(foil=["a", None] * 3), y)


RANK = """
import os, sys, torch
from torchgpd import Surrogate
from torchgpd.runtime import sharding

x, y, dy, new = torch.load(f"{sys.argv[1]}/runs.pt")
rank = int(os.environ["RANK"])
model = Surrogate(["local"], folds=2).fit(x, y, dy)
torch.distributed.init_process_group("gloo")
torch.distributed.barrier()
posted = sharding._result_store(os.getpid())._posted
before = len(posted)
mean = model.posterior(new).mean
torch.save((mean, len(posted) - before), f"{sys.argv[1]}/{rank}.pt")
if rank == 0:
    model.predict(new / 2)  # The other has left.
"""


@pytest.mark.slow
def test_ranks_share_the_experts_and_one_can_go_on_alone(tmp_path, free_port):
    data, new = runs(lambda x: (5 * x[0] * x[1]).sin(), 200, 2), torch.rand(400, 2)
    torch.save((*data, new), tmp_path / "runs.pt")
    (tmp_path / "rank.py").write_text(RANK)
    launch = f"-m torch.distributed.run --nproc-per-node 2 --master-port {free_port}".split()
    command = [
        sys.executable,
        *launch,
        "--master-addr",
        "127.0.0.1",
        tmp_path / "rank.py",
        tmp_path,
    ]
    loopback = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    subprocess.run(command, env=os.environ | loopback, check=True, timeout=200)
    means, tasks = zip(*(torch.load(tmp_path / f"{rank}.pt") for rank in range(2)))
    assert torch.equal(*means) and min(tasks) > 0 and sum(tasks) <= 7
    assert_close(means[0], (5 * new.prod(1)).sin(), rtol=0, atol=5e-3)


def test_a_run_that_is_listed_twice_counts_once(tmp_path):
    x, y, _ = runs(slanted, 14, 4)
    other = torch.cat([y, y + 0.1 * torch.randn(14)])
    twice = Surrogate(**QUICK).fit(x.repeat(2, 1), torch.column_stack([y.repeat(2), other]))
    assert np.array_equal(twice[0].predict(x / 2), Surrogate(**QUICK).fit(x, y).predict(x / 2))
    twice.save(tmp_path)
    assert len(Surrogate.load(tmp_path)[1].data_.x) == 28


def test_no_category_is_lost_in_silence():
    X, y, _ = wing(12)
    table = pd.concat([X.assign(foil=["None", "b", "c"] * 4), y], axis=1)
    model = Surrogate.from_table(table, ["cd", "cl"], **QUICK)
    assert model.categories_["foil"] == ["None", "b", "c"]
    assert model.score(table, y[["cl", "cd"]]) == model.score(table, y)
    with pytest.raises(ValueError, match="row 3.*'foil': an input cannot be empty"):
        Surrogate.from_table(table.assign(foil=table.foil.where(table.index != 2)), ["cd", "cl"])
    with pytest.warns(UserWarning, match="foil has too many labels"):
        model = Surrogate.from_table(
            table.assign(foil=list("abcdefghiabc")), "cd", ignore="cl", **QUICK
        )
    assert "Not used: foil (no numbers)" in model.summary()
