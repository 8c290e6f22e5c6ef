"""A surrogate from gradients alone: a potential, which is 0 at the first run."""

import numpy as np
import pandas as pd
import pytest
import torch
from pytest import approx

from tests.marks import slow
from tests.models.test_surrogate import runs
from torchgpd import Surrogate
from torchgpd.cli import main
from torchgpd.models import Dataset, KrigingWarning, Observations
from torchgpd.models.ensemble import member

pytestmark = pytest.mark.filterwarnings("error::torchgpd.models.KrigingWarning")


def potential(x):
    return 7 + 1 / (x - torch.tensor([1.4, 0.6, 1.7])).norm()


@pytest.mark.parametrize("members", [None, slow(["axes", "sparse"])])
def test_it_finds_the_potential_with_honest_error_bars(members, tmp_path):
    (x, y, dy), (new, truth, slopes) = runs(potential, 30, 3), runs(potential, 300, 3, seed=1)
    model = Surrogate(members).fit(x, None, dy)
    found = model.posterior(new, gradient=True)
    assert (found.mean - (truth - y[0])).abs().mean() < 0.01 * truth.std()
    lower, upper = found.gradient_interval()
    assert ((lower <= slopes) & (slopes <= upper)).double().mean() > 0.88
    assert torch.equal(model.anchor, x[0])
    assert model.predict(x[:1], return_std=True) == (approx(0, abs=1e-6), approx(0, abs=1e-6))
    assert "0 at the first run" in model.summary() and model.validation_.normalised_rmse < 0.1
    model.save(tmp_path)
    assert np.array_equal(Surrogate.load(tmp_path).predict(new), model.predict(new))
    assert model.sample(x[:2], 5)[:, 0].abs().max() < 1e-5
    with_a_value = model.condition(new[:1], truth[:1])
    assert with_a_value.anchor is None
    assert with_a_value.predict(new) == approx(truth.numpy(), abs=0.05)


def test_a_sample_of_many_runs_keeps_the_anchor(monkeypatch):
    monkeypatch.setattr(member, "MAX_GLOBAL_OBSERVATIONS", 70)
    x, _, dy = runs(potential, 60, 3)
    assert Surrogate("axes", folds=2).fit(x, None, dy).predict(x[:1]) == approx(0, abs=1e-6)


def test_members_that_need_values_are_refused():
    x, _, dy = runs(potential, 9, 3)
    with pytest.raises(ValueError, match="'local' needs values"):
        Surrogate("local").fit(x, None, dy)


def test_on_the_command_line(tmp_path, capsys):
    x, _, dy = runs(potential, 20, 3)
    table = pd.DataFrame(torch.cat([x, dy], 1), columns=["a", "b", "c", "dv_da", "dv_db", "dv_dc"])
    table.assign(v=np.nan).to_csv(path := tmp_path / "runs.csv", index=False)
    flags = ["--target", "v", "--auto", "--holdout", "0.2", "--out", str(tmp_path)]
    assert main(["fit", str(path), *flags]) == 0
    printed = capsys.readouterr().out
    assert "held-out, partials of 4 runs" in printed and "nan" not in printed


def test_a_sample_of_many_runs_keeps_some_of_their_few_values():
    x, y, dy = runs(potential, 500, 3)
    y[3:] = torch.nan
    assert member.sample_of(Observations.of(x, y, dy), 70).has_any_value


def test_it_says_that_it_leaves_hessians_out():
    x, y, dy = runs(potential, 12, 3)
    dataset = Dataset.from_arrays(x, y, dy, d2y=torch.vmap(torch.func.hessian(potential))(x))
    with pytest.warns(KrigingWarning, match="A Surrogate does not use"):
        Surrogate("axes", folds=2).fit(dataset, None)
