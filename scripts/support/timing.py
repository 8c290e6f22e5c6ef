"""Timing rivals side by side."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import torch

from support import report


def medians(*rivals: Callable[[], object], repeats: int = 7, warm: bool = True) -> list[float]:
    """Median seconds of each. They take turns, so that a change in the machine's load hits all."""
    times: list[list[float]] = [[] for _ in rivals]
    for turn in range(-warm, repeats):
        for record, rival in zip(times, rivals):
            _wait_for_device()
            began = time.perf_counter()
            rival()
            _wait_for_device()
            if turn >= 0:
                record.append(time.perf_counter() - began)
    return [statistics.median(record) for record in times]


def _wait_for_device() -> None:
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def speedup(work: str, peer: str, ours: float, theirs: float) -> None:
    ratio = theirs / ours
    shown = f"{ratio:.0f}×" if ratio >= 100 else f"{ratio:.3g}×"
    report.row([work, peer, duration(ours), duration(theirs), shown])


def check_equal(found: list[torch.Tensor], expected: list[torch.Tensor]) -> None:
    """A time means nothing unless the results agree."""
    for a, b in zip(found, expected, strict=True):
        error = (a - b).norm() / b.norm()
        if not error < (1e-7 if a.dtype == torch.float64 else 2e-2):
            raise AssertionError(f"The rivals' results differ by {error:.1e}, relatively.")


def peak_bytes(device: torch.device) -> int:
    """The most memory that this process has held on the device."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device)
    status = Path("/proc/self/status").read_text()  # Unlike getrusage, it starts anew at exec.
    return 1024 * int(status.split("VmHWM:")[1].split()[0])


def in_fresh_process(*arguments: object) -> str:
    """The output of this script with other arguments, as a peak of memory cannot be reset."""
    return subprocess.check_output([sys.executable, sys.argv[0], *map(str, arguments)], text=True)
