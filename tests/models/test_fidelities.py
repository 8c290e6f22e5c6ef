"""Cheap runs beside costly ones."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from pytest import approx
from torch.testing import assert_close

from tests.models.test_surrogate import runs
from torchgpd import Kriging, Surrogate
from torchgpd.cli import main
from torchgpd.models import Dataset, KrigingWarning
from torchgpd.storage.file import read_file

pytestmark = pytest.mark.filterwarnings("error::torchgpd.models.KrigingWarning")


def costly(x):
    return (7 * x[0]).sin() * (4 * x[1]).cos() + x[1]


def middling(x):
    return 0.8 * costly(x) + 0.2 * x[0] ** 2


def cheap(x):
    return 500 * middling(x) + 90 * x[1] - 40  # In other units.


def joined(*levels):
    fidelity = np.repeat(range(len(levels)), [len(level[0]) for level in levels])
    return *map(torch.cat, zip(*levels)), fidelity


def fit(*levels, members=("axes",)):
    x, y, dy, fidelity = joined(*levels)
    return Surrogate(members).fit(x, y, dy, fidelity=fidelity)


def without_gradients(level):
    x, y, dy = level
    return x, y, dy * torch.nan


@cache
def fitted(cheap_runs=30):
    return fit(runs(cheap, cheap_runs, 2, seed=1), runs(costly, 5, 2, seed=2))


def error(model):
    x, y, _ = runs(costly, 300, 2, seed=9)
    return float((model.posterior(x).mean - y).square().mean().sqrt())


def test_cheap_runs_elsewhere_cut_the_error_and_the_intervals_hold():
    model, (x, y, dy) = fitted(), runs(costly, 300, 2, seed=9)
    assert error(model) < error(Kriging(*runs(costly, 5, 2, seed=2)).fit(check=False)) / 10
    found = model.posterior(x.requires_grad_(), gradient=True)
    for truth, (lower, upper) in (y, found.interval()), (dy, found.gradient_interval()):
        assert ((lower <= truth) & (truth <= upper)).double().mean() > 0.85
    assert_close(found.gradient, torch.autograd.grad(found.mean.sum(), x)[0], rtol=1e-5, atol=1e-5)
    assert "from 5 runs" in model.summary() and "builds on 30 runs at 0" in model.summary()


def test_the_cheap_models_uncertainty_carries_up_but_not_to_a_costly_run():
    x, y, dy = runs(cheap, 40, 2, seed=1)
    left = x[:, 0] < 0.6
    near = runs(costly, 24, 2, seed=2)
    near = [part[near[0][:, 0] < 0.6] for part in near]
    gap = torch.tensor([[0.95, 0.5]])
    narrow, wide = fit((x, y, dy), near), fit((x[left], y[left], dy[left]), near)
    assert wide.posterior(gap).std > 5 * narrow.posterior(gap).std
    dy, y = torch.vmap(torch.func.grad_and_value(costly))(gap)
    known = wide.condition(gap, y, dy).posterior(gap, noise=False)
    assert known.std < 0.2 * wide.posterior(gap).std and (known.mean - y).abs() < 3 * known.std


@pytest.mark.parametrize("blind", [0, 1, 2])
def test_three_levels_with_or_without_gradients(blind):
    counts = {cheap: 30, middling: 7, costly: 4}
    levels = [runs(f, n * (1 + 2 * (j == blind)), 2, j) for j, (f, n) in enumerate(counts.items())]
    levels[blind] = without_gradients(levels[blind])
    model = fit(*levels)
    assert error(model) < 0.05
    assert model.summary().count("builds on") == 2


@pytest.mark.parametrize("kind", ["noise", "another function"])
def test_useless_cheap_runs_are_dropped_and_it_says_so(kind):
    top = runs(costly, 14, 2, seed=2)
    x, y, dy = runs(lambda x: (9 * x[1] - 3 * x[0]).sin(), 30, 2, seed=1)
    if kind == "noise":
        x, y, dy = without_gradients((x, torch.randn(30), dy))
    with pytest.warns(KrigingWarning, match="fidelity 0 did not help"):
        model = fit((x, y, dy), top)
    assert np.array_equal(model.predict(x), Surrogate(["axes"]).fit(*top).predict(x))
    assert "did not help" in model.summary()


def test_levels_share_a_logarithm_only_if_it_suits_them_all():
    def of_costly(shift):
        return runs(lambda x: (2 * costly(x)).exp() - shift, 6, 2, seed=2)

    below = runs(lambda x: 3 * (1.8 * costly(x)).exp(), 30, 2, seed=1)
    model = fit(below, of_costly(0))
    x, y, _ = runs(lambda x: (2 * costly(x)).exp(), 100, 2, seed=9)
    assert model.scales_["y"] == "log" and model.predict(x) == approx(y.numpy(), rel=0.05)
    assert fit(below, of_costly(float(of_costly(0)[1].median()))).scales_["y"] == "linear"


def test_runs_can_be_added_at_any_level():
    model = fit(runs(cheap, 11, 2, seed=1), runs(costly, 9, 2, seed=2))
    more = runs(cheap, 30, 2, seed=5)
    assert error(model.condition(*more, fidelity=[0] * 30)) < error(model) / 3
    with pytest.raises(ValueError, match="the fidelity 7, but they are 0, 1"):
        model.condition(*more, fidelity=[7] * 30)


def test_it_is_saved_drawn_from_and_exported(tmp_path):
    model, x = fitted(), torch.rand(6, 2)
    model.save(tmp_path)
    assert read_file(tmp_path, "Surrogate")[0]["format"] == 6
    again = Surrogate.load(tmp_path)
    assert np.array_equal(again.predict(x, True), model.predict(x, True))
    assert again.summary() == model.summary()
    function = model.random_function()
    assert_close(function.covariance(x, x).diagonal(), function.variances(x), rtol=1e-3, atol=0)
    assert_close(model.as_module()(x)[0], model.posterior(x).mean)


def test_it_gives_the_same_on_any_device(accelerator):
    x, y, dy, fidelity = joined(runs(cheap, 14, 2, seed=1), runs(costly, 5, 2, seed=2))
    model = Surrogate(["axes"]).fit(x.to(accelerator), y, dy, fidelity=fidelity)
    assert model.predict(x / 2) == approx(fitted(14).predict(x / 2), abs=1e-3)


def test_a_table_names_its_fidelities(tmp_path, capsys):
    x, y, dy, fidelity = joined(runs(cheap, 24, 2, seed=1), runs(costly, 8, 2, seed=2))
    table = pd.DataFrame(torch.column_stack([x, y, dy]), columns=["a", "b", "f", "df_da", "df_db"])
    table["mesh"] = np.array(["rough", "fine"])[fidelity]
    table.to_csv(path := tmp_path / "runs.csv", index=False)
    command = ["fit", str(path), "--target", "f", "--fidelity", "mesh", "--out", str(tmp_path)]
    assert main(command) == 1
    assert "--fidelity-order" in capsys.readouterr().err
    assert main([*command, "--fidelity-order", "rough", "fine", "--holdout", "0.25"]) == 0
    printed = capsys.readouterr().out
    assert "Inputs: a, b\n" in printed and "f, from 6 runs" in printed
    assert "held-out, 2 runs" in printed and "builds on 24 runs at rough" in printed
    numbered = table.assign(mesh=fidelity + 1)
    assert error(Surrogate.from_table(numbered, "f", fidelity="mesh", members=["axes"])) < 0.05


@pytest.mark.parametrize(
    "fidelity, cause",
    [
        ([0, 1], r"shape \(12,\)"),
        ([0] * 11 + [np.nan], "Row 11 has no fidelity"),
        (range(12), "over the limit of 10"),
        ([0] * 10 + [1] * 2, "At the fidelity 1: A surrogate needs 3"),
        (["low"] * 6 + ["high"] * 6, "have no order"),
    ],
)
def test_bad_fidelities_are_named(fidelity, cause):
    with pytest.raises(ValueError, match=cause):
        Surrogate(["axes"]).fit(*runs(costly, 12, 2), fidelity=fidelity)


def test_kriging_refuses_them():
    dataset = Dataset.from_arrays(*runs(costly, 6, 2)).with_fidelity([0, 0, 0, 1, 1, 1])
    with pytest.raises(ValueError, match="only a Surrogate"):
        Kriging(dataset, None)
