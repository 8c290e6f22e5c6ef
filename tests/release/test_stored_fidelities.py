"""Surrogates of several fidelities, and of gradients alone, in format 6. None is ever rewritten."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.release.test_stored_0_2_0 import EXPERT_TOLERANCE, POINTS, moments
from torchgpd import Surrogate
from torchgpd.storage.file import read_file

FOLDER = Path(__file__).parent / "fixtures" / "format_6"
RECORDED = json.loads((FOLDER / "recorded_surrogates.json").read_text())


@pytest.mark.parametrize("name", RECORDED)
def test_it_predicts_as_it_did(name):
    path = FOLDER / f"{name}.safetensors"
    assert read_file(path, "Surrogate")[0]["format"] == 6
    found = moments(Surrogate.load(path).posterior(POINTS, gradient=True))
    for key, expected in RECORDED[name].items():
        tolerance = EXPERT_TOLERANCE * np.abs(expected).max()
        np.testing.assert_allclose(found[key], expected, rtol=0, atol=tolerance, err_msg=key)
