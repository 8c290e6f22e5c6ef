"""Runs the tests that take a device on the stand-in, in a process of its own."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.devices import standin

ROOT = Path(__file__).parents[2]
OWN, ORACLES = "tests/devices", "tests/kernels"
# Three processes, which a parallel run can share out.
PARTS = {
    "devices": [OWN],
    "kernels": [ORACLES],
    "others": ["tests", f"--ignore={OWN}", f"--ignore={ORACLES}"],
}


@pytest.mark.parametrize("part", PARTS)
def test_the_device_tests_pass_on_the_standin(part):
    if obstacle := standin.obstacle():
        pytest.skip(obstacle)
    environment = {key: value for key, value in os.environ.items() if "PYTEST" not in key}
    options = ["--device", standin.NAME, "-q", "--tb=short", "-p", "no:cacheprovider"]
    run = subprocess.run(
        [sys.executable, "-m", "pytest", *options, *PARTS[part]],
        cwd=ROOT,
        env=environment | {"OMP_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        timeout=1200,
    )
    assert run.returncode == 0, run.stdout + run.stderr


def test_a_missing_hook_is_named(monkeypatch):
    monkeypatch.delattr(torch._C, "_acc", raising=False)
    assert "the stand-in device needs torch." in standin.obstacle()
