import subprocess
import sys

import pytest
import torch

from torchgpd.runtime import free_memory, memory

CPU = torch.device("cpu")


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Lays out files in place of Linux's, on a machine with 1,024,000 bytes free."""
    monkeypatch.setattr(memory, "PROC", tmp_path / "proc")
    monkeypatch.setattr(memory, "CGROUPS", tmp_path / "groups")

    def write(files):
        meminfo = {"proc/meminfo": "MemTotal:  9000 kB\nMemAvailable:  1000 kB"}
        for name, text in (meminfo | files).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return write


def test_counts_free_memory(machine):
    machine({})
    assert free_memory(CPU) == 1_024_000


def test_an_enclosing_cgroup_binds_and_its_cached_files_give_way(machine):
    machine(
        {
            "proc/self/cgroup": "0::/job/step",
            "groups/job/step/memory.max": "max",
            "groups/job/memory.max": 9000,
            "groups/job/memory.current": 5000,
            "groups/job/memory.stat": "anon 2000\ninactive_file 2500\nactive_file 500",
        }
    )
    assert free_memory(CPU) == 7000


@pytest.mark.parametrize("group", ["job/step", "job", "."])
def test_cgroups_of_version_one(group, machine):
    machine(
        {
            "proc/self/cgroup": "5:cpu:/\n4:memory:/job/step\n0::/",
            f"groups/memory/{group}/memory.limit_in_bytes": 9000,
            f"groups/memory/{group}/memory.usage_in_bytes": 5000,
            f"groups/memory/{group}/memory.stat": "inactive_file 1\ntotal_inactive_file 1000",
        }
    )
    assert free_memory(CPU) == 5000


def test_an_unknown_device_has_no_limit():
    assert free_memory(torch.device("meta")) == float("inf")


LIMITED = """
import resource, torch
from torchgpd import Kriging

x = torch.rand(2000, 5, dtype=torch.float64)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2 * 10**9,) * 2)
Kriging(x, x[:, 0], x)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_model_beyond_ulimit_is_refused():
    run = subprocess.run([sys.executable, "-c", LIMITED], capture_output=True, text=True)
    assert "MemoryError: An exact model of 12,000 observations" in run.stderr
