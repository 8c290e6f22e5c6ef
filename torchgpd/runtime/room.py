"""How much more memory this process may take on a device."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

import torch

PROC, CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")
# By controller, which version 2 leaves unnamed: the files of limit and use, and totals' prefix.
_CGROUP_FILES = {
    "": ("memory.max", "memory.current", ""),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}
# What `ulimit -v` and `ulimit -d` bound, and where the use of each is reported.
_ULIMITS = {"Max address space": "VmSize:", "Max data size": "VmData:"}


def capacity(device: torch.device) -> float:
    """The bytes that are free for this process on the device; infinite if unknown."""
    if device.type == "cpu":
        return max(0, min(_in_machine(), *_in_cgroups(), *_in_ulimits(), math.inf))
    module = getattr(torch, device.type, None)
    if module is None or not hasattr(module, "mem_get_info"):
        return math.inf
    # The driver counts what PyTorch keeps for reuse as taken.
    cached = module.memory_reserved(device) - module.memory_allocated(device)
    return module.mem_get_info(device)[0] + cached


def _in_machine() -> float:
    if (available := _number(_read(PROC / "meminfo"), "MemAvailable:")) is not None:
        return 1024 * available
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return math.inf


def _in_cgroups() -> Iterator[int]:
    """The room in this process's control group, and in each one around it."""
    for line in _read(PROC / "self/cgroup").splitlines():
        _, controller, path = line.split(":", 2)
        if controller not in _CGROUP_FILES:
            continue
        limit_file, use_file, prefix = _CGROUP_FILES[controller]
        own = Path(path.lstrip("/"))
        for group in (own, *own.parents):
            folder = CGROUPS / controller / group
            limit = _number(_read(folder / limit_file))
            if limit is None or limit > 2**62:  # Version 1 writes "none" as a huge number.
                continue
            # Cached files count as use, but give way.
            totals = _read(folder / "memory.stat")
            cached = (_number(totals, f"{prefix}{age}_file ") for age in ("active", "inactive"))
            used = _number(_read(folder / use_file)) or 0
            yield limit - max(0, used - sum(filter(None, cached)))


def _in_ulimits() -> Iterator[int]:
    limits = _read(PROC / "self/limits")
    for name, use in _ULIMITS.items():
        if (limit := _number(limits, name)) is not None:
            yield limit - 1024 * (_number(_read(PROC / "self/status"), use) or 0)


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _number(text: str, label: str = "") -> int | None:
    """The word after the ``label`` that starts a line, if it is a number."""
    for line in text.splitlines():
        if line.startswith(label):
            word = line.removeprefix(label).strip().partition(" ")[0]
            return int(word) if word.isdigit() else None
    return None
