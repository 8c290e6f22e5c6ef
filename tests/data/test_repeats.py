"""Rounding is no variation, and a copy is no evidence."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from tests import reference
from torchgpd import Kriging, Surrogate
from torchgpd.data.repeats import without_rounding

pytestmark = pytest.mark.filterwarnings("error::torchgpd.models.KrigingWarning")
MODELS = {
    "Kriging": lambda *runs: Kriging(*runs).fit(),
    "Surrogate": lambda *runs: Surrogate(["rotated", "local"], folds=2).fit(*runs),
}


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("other", [0.7 - 0.1 - 0.2, float(np.float32(0.4))])
def test_an_input_that_is_constant_up_to_rounding_is_constant(kind, other):
    x, y, dy = reference.runs(14)
    constant = torch.column_stack([x, torch.full_like(y, 0.4)])
    rounded = constant.clone()
    rounded[1::3, 2] = other
    assert other != 0.4
    dy = torch.column_stack([dy, y * torch.nan])
    point = torch.tensor([[0.3, 0.6, 0.4]])
    found = MODELS[kind](rounded, y, dy).posterior(point.float())
    assert_close(found.mean, MODELS[kind](constant, y, dy).posterior(point).mean, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    "forms",
    [
        [2 / 3, 0.666666666667],
        [2 / 3, float(np.float32(2 / 3))],
        [0.0, 0.7 + 0.1 - 0.8, -(0.1 + 0.2 - 0.3)],
        [(500 * k + 0.7) - 500 * k for k in range(6)],
    ],
)
def test_the_forms_of_one_level(forms):
    x = torch.tensor(forms * 4).unsqueeze(-1)
    assert without_rounding(x).unique().tolist() == forms[:1]


def test_an_input_in_tiny_units_is_kept():
    x = torch.tensor([0.0, 1e-19, 3e-19] * 4).unsqueeze(-1)
    assert torch.equal(without_rounding(x), x)


@pytest.mark.parametrize("form", [np.float32, "{:.6f}".format, "{:.7g}".format])
def test_a_rounded_copy_counts_once_and_a_finite_difference_counts(form):
    x, y, _ = reference.runs(12)
    table = torch.column_stack([x, y + 0.1 * torch.randn(12)])
    copies = torch.tensor([[float(form(cell)) for cell in row] for row in table.tolist()])
    both = torch.cat([copies[:5], table, copies[5:]])
    twice, once = (Kriging(t[:, :2], t[:, 2]).fit(check=False) for t in (both, table))
    assert_close(twice.predict(x / 2).mean, once.predict(x / 2).mean, rtol=0, atol=1e-6)
    both = torch.cat([table, table + 1e-7])
    assert len(Kriging(both[:, :2], both[:, 2]).data) == 24


def test_added_runs_take_the_levels_of_the_model():
    x = torch.column_stack([torch.rand(6), torch.full((6,), 0.3)])
    model = Kriging(x, x[:, 0]).condition([[0.5, 0.1 + 0.2]], [0.5])
    assert model.data.x[:, 1].unique().tolist() == [0.3]


@given(st.integers(0, 999), st.sampled_from([0, 1, 1e9, 1e15]), st.sampled_from([2, 3, 40]))
def test_true_differences_are_kept_however_far_from_zero(seed, offset, levels):
    steps = np.random.default_rng(seed).permutation(120) % levels
    x = torch.tensor(offset + steps[:, None] * (16.0 if offset == 1e15 else 1.0))
    assert torch.equal(without_rounding(x), x)


@pytest.mark.parametrize("solver", ["exact", "iterative"])
@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_kriging_on_copied_runs_is_kriging_without_them(solver, noise, tmp_path):
    x, y, dy = reference.runs(10)
    y = y + noise * torch.randn(10)
    rows = torch.tensor([0, 0, 1, 2, 3, 2, 4, 5, 6, 7, 8, 9, 9, 9, 4])
    once = Kriging(x, y, dy, solver=solver).fit()
    Kriging(x[rows], y[rows], dy[rows], solver=solver).fit().save(tmp_path)
    twice, points = Kriging.load(tmp_path), torch.rand(5, 2)
    assert torch.equal(twice.data.y, y[rows]) and "5 copies counted once" in repr(twice)
    assert twice.hyperparameters == pytest.approx(once.hyperparameters)
    assert_close(
        twice.predict(points).interval(), once.predict(points).interval(), atol=1e-5, rtol=0
    )
    if solver == "exact":
        assert_close(twice.leave_one_out().interval()[0], once.leave_one_out().interval()[0][rows])


def test_replicates_that_agree_by_chance_all_count():
    x, y = [0, 0, 1, 1, 2, 2], [1.0, 1.0, 2.0, 3.0, 4.0, 4.0]
    assert len(Kriging(x, y).data) == 6
    assert len(Kriging(x, [1, 1, 2, 2, 4, 4], y_var=0.5).data) == 6


def test_a_column_of_labels_is_refused_before_it_is_expanded():
    X = pd.DataFrame({"a": np.linspace(0, 1, 8000), "job": [f"j{i // 2}" for i in range(8000)]})
    with pytest.raises(ValueError, match="job has 4,000 levels, over the limit of 256"):
        Surrogate().fit(X, X.a)
    with pytest.raises(ValueError, match="over the limit"):
        Surrogate.from_table(X.astype({"job": "category"}).assign(f=X.a**2), "f")
