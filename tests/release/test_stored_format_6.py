"""Models in format 6, beside what was computed from them. Neither is ever rewritten."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.release.test_stored_0_2_0 import POINTS, TOLERANCE, moments
from torchgpd.models import load_model
from torchgpd.storage.file import read_file

FOLDER = Path(__file__).parent / "fixtures" / "format_6"
RECORDED = json.loads((FOLDER / "recorded.json").read_text())


@pytest.mark.parametrize("name", RECORDED)
def test_it_predicts_as_it_did(name):
    path = FOLDER / f"{name}.safetensors"
    assert read_file(path)[0]["format"] == 6
    found = moments(load_model(path).posterior(POINTS, gradient=True))
    for key, expected in RECORDED[name].items():
        tolerance = 10 * TOLERANCE * np.abs(expected).max()
        np.testing.assert_allclose(found[key], expected, rtol=0, atol=tolerance, err_msg=key)
