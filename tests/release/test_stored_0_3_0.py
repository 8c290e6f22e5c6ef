"""Surrogates in format 4, beside what release 0.3.0 computed from them.

``recorded.json`` holds what ``reading_of`` gave there. Neither it nor the files are ever rewritten.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.release.test_stored_0_2_0 import EXPERT_TOLERANCE, POINTS, TOLERANCE, moments
from torchgpd import Surrogate
from torchgpd.runtime import triangular
from torchgpd.storage.file import read_file

FIXTURES = Path(__file__).parent / "fixtures"
FOLDER = FIXTURES / "0.3.0"
SURROGATES = {"negative_log": TOLERANCE, "blend": EXPERT_TOLERANCE, "network": EXPERT_TOLERANCE}
FILES = [f"0.3.0/surrogate_{name}" for name in SURROGATES]
OLDER_FILES = [f"0.2.0/surrogate_{name}" for name in ("every_member", "local_many_runs", "network")]


def reading_of(path):
    return moments(Surrogate.load(path).posterior(POINTS, gradient=True))


@pytest.mark.parametrize("name", SURROGATES)
def test_a_surrogate_predicts_as_it_did(name):
    path = FOLDER / f"surrogate_{name}.safetensors"
    assert read_file(path, "Surrogate")[0]["format"] == 4
    found = reading_of(path)
    for key, expected in json.loads((FOLDER / "recorded.json").read_text())[name].items():
        tolerance = SURROGATES[name] * np.abs(expected).max() + 1e-12
        np.testing.assert_allclose(found[key], expected, rtol=0, atol=tolerance, err_msg=key)


@pytest.mark.parametrize("name", FILES + OLDER_FILES)
def test_no_module_constant_moves_a_saved_surrogate(name, monkeypatch):
    path = FIXTURES / f"{name}.safetensors"
    expected = reading_of(path)
    for module in [sys.modules[name] for name in sys.modules if ".models.ensemble." in name]:
        for constant, value in list(vars(module).items()):
            is_batch_size = "BATCH" in constant  # A batch's size changes only the rounding.
            if constant.isupper() and isinstance(value, int | float) and not is_batch_size:
                monkeypatch.setattr(module, constant, 2 * value)
    monkeypatch.setattr(triangular, "_NUGGET_EXPONENT", 0.5)
    assert reading_of(path) == expected


@pytest.mark.parametrize("name", OLDER_FILES)
def test_an_older_surrogate_is_saved_again_in_format_4(name, tmp_path):
    path = FIXTURES / f"{name}.safetensors"
    Surrogate.load(path).save(tmp_path)
    assert read_file(tmp_path, "Surrogate")[0]["format"] == 4
    assert reading_of(tmp_path) == reading_of(path)
