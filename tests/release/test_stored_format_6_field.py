"""A field in format 6, beside what was computed from it. Neither is ever rewritten."""

import json
from pathlib import Path

import numpy as np

from tests.release.test_stored_0_2_0 import POINTS, TOLERANCE, moments
from torchgpd.models import load_model
from torchgpd.storage.file import read_file

FOLDER = Path(__file__).parent / "fixtures" / "format_6"


def test_it_predicts_as_it_did():
    path = FOLDER / "surrogate_field.safetensors"
    assert read_file(path, "Surrogate")[0]["format"] == 6
    found = moments(load_model(path).posterior(POINTS, gradient=True))
    for key, expected in json.loads((FOLDER / "recorded_field.json").read_text()).items():
        tolerance = 10 * TOLERANCE * np.abs(expected).max()
        np.testing.assert_allclose(found[key], expected, rtol=0, atol=tolerance, err_msg=key)
