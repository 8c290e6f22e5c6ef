"""A change of units changes a model's results by those units, and by nothing else."""

from functools import cache

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from tests import reference
from torchgpd import Kriging, Surrogate

pytestmark = pytest.mark.filterwarnings("error::torchgpd.models.KrigingWarning")
MODELS = {"Kriging": lambda *runs: Kriging(*runs).fit(), "Surrogate": Surrogate(folds=2).fit}
FACTORS = st.sampled_from([1e-9, 1.0, 1e9])


@cache
def prediction(kind, with_gradients, factors):
    """The interval's ends and the gradient, back in the first units."""
    x, y, dy = reference.runs(12)
    inputs, output = torch.tensor(factors[:2]), factors[2]
    partials = dy * output / inputs if with_gradients else None
    model = MODELS[kind](x * inputs, (y + 2) * output, partials)
    found = model.posterior(reference.runs(6, seed=1)[0] * inputs, gradient=True, noise=True)
    return found.mean / output, found.gradient * inputs / output, found.std / output


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("with_gradients", [False, True])
@settings(max_examples=4)
@given(factors=st.tuples(FACTORS, FACTORS, FACTORS).filter(lambda each: len(set(each)) > 1))
def test_rescaling_any_input_or_the_output(kind, with_gradients, factors):
    mean, gradient, std = prediction(kind, with_gradients, factors)
    expected = prediction(kind, with_gradients, (1.0, 1.0, 1.0))
    assert_close(mean, expected[0], rtol=0, atol=1e-4)
    assert_close(gradient, expected[1], rtol=0, atol=1e-3)
    assert_close(std, expected[2], rtol=0.02, atol=0)
