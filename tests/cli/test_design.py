import io

import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc


def test_it_fills_the_box_in_strata(command):
    words = "design", "--bounds", "a=-1:3", "re=1e2:1e6", "=c=2", "--log", "re", "--count", 16
    text = command(*words)
    table = pd.read_csv(io.StringIO(text))
    assert list(table) == ["a", "re", "'=c"] and (table["'=c"] == 2).all()
    unit = np.column_stack([table.a + 1, np.log10(table.re) - 2]) / 4
    assert (np.arange(16) == np.sort((16 * unit).astype(int), 0).T).all()
    assert qmc.discrepancy(unit) < 0.003
    assert command(*words) == text != command(*words, "--seed", 1)


@pytest.mark.parametrize(
    "words, cause",
    [
        ("0:1", "NAME=LOWER:UPPER"),
        ("a=0:inf", "finite numbers"),
        ("a=2:1", "above the upper"),
        ("a=0:1 a=0:2", "twice"),
        ("a=1", "No input is free"),
        ("a=0:1 --log a", "not positive"),
        ("a=1:2 --log b", "--log names b"),
        ("a=0:1 --count 0", "from 1 to"),
    ],
)
def test_bad_input_is_named(command, words, cause):
    assert cause in command("design", "--bounds", *words.split(), status=1)
