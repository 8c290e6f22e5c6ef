"""Gradients that contradict the values."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests import reference
from tests.reference import changed
from torchgpd import Kriging
from torchgpd.analysis.check_gradients import suspect_gradients
from torchgpd.gp.observations import Observations
from torchgpd.models import KrigingWarning

NAN = math.nan
FAULTS = {
    "forces": (lambda dy, j: -dy, "by -"),
    "degrees": (lambda dy, j: changed(dy, (..., j), dy[:, j] * 180 / math.pi), "input {j} by 0.01"),
    "radians": (lambda dy, j: changed(dy, (..., j), dy[:, j] * math.pi / 180), "input {j} by "),
    "swapped": (lambda dy, j: changed(dy, (..., [j - 1, j]), dy[:, [j, j - 1]]), "input {j}"),
}


@pytest.mark.parametrize("fault, text", FAULTS.values(), ids=FAULTS)
def test_contradictory_gradients_draw_a_warning(fault, text):
    x, y, dy = reference.runs(30, 3)
    with pytest.warns(KrigingWarning, match=text.format(j=1)):
        Kriging(x, y, fault(dy, 1)).fit(1)


@pytest.mark.parametrize("seed", range(4))
def test_contradictions_in_the_airfoil_data(data, seed):
    table = torch.tensor(data("airfoil_adjoint.csv").tolist())
    table = table[np.random.default_rng(seed).permutation(len(table))]
    for n in (1502, 30, 100):
        x, y, dy = table[:n, 1:17], table[:n, 17], table[:n, 18:]
        assert suspect_gradients(Observations.of(x, y, dy)) is None
    for fault, text in FAULTS.values():
        assert text.format(j=15) in suspect_gradients(Observations.of(x, y, fault(dy, 15)))


@settings(max_examples=150)
@given(
    n=st.integers(3, 60),
    d=st.integers(1, 6),
    seed=st.integers(0, 999),
    rate=st.sampled_from([0.3, 1, 3, 10]),
    noise=st.sampled_from([0, 0.3]),
    missing=st.sampled_from([0, 0.3]),
)
def test_consistent_gradients_draw_none(n, d, seed, rate, noise, missing):
    torch.manual_seed(seed)
    x = rate * torch.rand(n, d)
    y, dy = (part + noise * torch.randn_like(part) for part in reference.function(x))
    dy[torch.rand(n, d) < missing] = NAN
    assert suspect_gradients(Observations.of(x, y, dy)) is None
