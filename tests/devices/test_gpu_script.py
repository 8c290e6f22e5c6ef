"""scripts/gpu.sh, in a folder of its own, with mocks of nvidia-smi and Python; and its table."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPTS = Path(__file__).parents[2] / "scripts"
pytestmark = pytest.mark.skipif(not shutil.which("bash"), reason="needs bash")


def run(folder, gpus, lacking="nothing", part=()):
    """The finished script, and Python's calls. A call that mentions ``lacking`` fails."""
    (folder / "scripts").mkdir()
    for name in ("gpu.sh", "constraints.txt"):
        shutil.copy(SCRIPTS / name, folder / "scripts")
    mocks, log = folder / ".venv-gpu/bin", folder / "calls"
    mocks.mkdir(parents=True)
    log.touch()
    python = f'echo "$*" >> "{log}"; case "$*" in *{lacking}*) exit 1;; esac'
    for name, text in (("nvidia-smi", f"echo '{gpus}'"), ("python", python)):
        (mocks / name).write_text(f"#!/bin/sh\n{text}\n")
        (mocks / name).chmod(0o755)
    environment = os.environ | {"PATH": f"{mocks}{os.pathsep}{os.environ['PATH']}"}
    command = ["bash", folder / "scripts/gpu.sh", *part]
    return subprocess.run(command, env=environment, capture_output=True, text=True), log.read_text()


def test_refuses_without_a_gpu(tmp_path):
    result, calls = run(tmp_path, "No devices were found")
    assert result.returncode == 1 and "needs an NVIDIA GPU" in result.stderr and not calls


@pytest.mark.parametrize(
    ("lacking", "fault"), [("cuda", "without CUDA"), ("is_available", "cannot use the GPU")]
)
def test_refuses_a_pytorch_that_cannot_use_it(lacking, fault, tmp_path):
    result, calls = run(tmp_path, "GPU 0: Mock", lacking)
    assert result.returncode == 1 and fault in result.stderr
    assert "torch==" in calls and "pytest" not in calls


def test_runs_the_tests_and_the_benchmarks(tmp_path):
    result, calls = run(tmp_path, "GPU 0: Mock")
    assert result.returncode == 0 and calls.count("--device cuda") == 4


def test_runs_the_table_alone(tmp_path):
    result, calls = run(tmp_path, "GPU 0: Mock", part=["table"])
    assert result.returncode == 0 and calls.count("--device cuda") == 1
    assert "gpu_table.py" in calls and "bench" not in calls.replace(str(tmp_path), "")


def test_the_table_runs_through_on_a_cpu():
    pytest.importorskip("triton")
    command = [sys.executable, SCRIPTS / "gpu_table.py", "--device", "cpu", "--quick"]
    printed = subprocess.check_output(command, text=True)
    rows = [line for line in printed.splitlines() if "| float64 |" in line]
    assert len(rows) == 5 and all(row.count("×") == 2 for row in rows)
    assert "interpreter" in printed
