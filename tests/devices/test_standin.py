"""Runs the tests that take a device on the stand-in, in a process of its own."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.devices import standin

ROOT = Path(__file__).parents[2]


def test_the_device_tests_pass_on_the_standin(pytestconfig):
    if obstacle := standin.obstacle():
        pytest.skip(obstacle)
    environment = {key: value for key, value in os.environ.items() if "PYTEST" not in key}
    options = ["--device", standin.NAME, "-q", "--tb=short", "-p", "no:cacheprovider"]
    if pytestconfig.getoption("slow"):
        options.append("--slow")
    run = subprocess.run(
        [sys.executable, "-m", "pytest", *options],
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
