"""Allocating large matrices, and finding how much memory is left for them."""

import ctypes
import math
import mmap
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor

from torchgpd.runtime.torch_private import has_values

# From this many entries, a tensor spans several huge pages of 2 MB.
_MIN_HUGE_PAGE_ENTRIES = 2**21
_LIBC = ctypes.CDLL(None) if sys.platform == "linux" else None

PROC = Path("/proc")
CGROUPS = Path("/sys/fs/cgroup")
# By controller, which version 2 leaves unnamed: the files of limit and use, and a totals' prefix.
_CGROUP_FILES = {
    "": ("memory.max", "memory.current", ""),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}
# Version 1 of control groups writes "no limit" as a number above this.
_NO_CGROUP_LIMIT = 2**62
# What `ulimit -v` and `ulimit -d` bound, and where the use of each is reported.
_ULIMITS = {"Max address space": "VmSize:", "Max data size": "VmData:"}
_KILOBYTE = 1024


def large_empty(like: Tensor, *shape: int) -> Tensor:
    """``like.new_empty(shape)``, in huge pages where Linux offers them, as NumPy's arrays are.

    Faulting in a fresh matrix 4 kB at a time takes longer than computing its entries.
    """
    out = like.new_empty(shape)
    if _LIBC and out.is_cpu and out.numel() >= _MIN_HUGE_PAGE_ENTRIES and has_values(out):
        to_next_page = -out.data_ptr() % mmap.PAGESIZE
        start = out.data_ptr() + to_next_page
        length = out.nbytes - to_next_page
        _LIBC.madvise(ctypes.c_void_p(start), ctypes.c_size_t(length), mmap.MADV_HUGEPAGE)
    return out


class Scratch:
    """One buffer for a loop's temporaries, so that each pass finds its pages mapped and cached."""

    def __init__(self, like: Tensor) -> None:
        self._buffer = like.new_empty(0)

    def take(self, *shape: int) -> Tensor:
        """Uninitialised memory, valid until the next call."""
        size = math.prod(shape)
        if size > len(self._buffer):
            self._buffer = self._buffer.new_empty(size)
        return self._buffer[:size].view(shape)


def free_memory(device: torch.device) -> float:
    """The bytes that are free for this process on the device; infinite if unknown."""
    if device.type == "cpu":
        bounds = [_free_in_machine(), *_free_in_cgroups(), *_free_in_ulimits()]
        return max(0, min(bounds))
    module = getattr(torch, device.type, None)
    if module is None or not hasattr(module, "mem_get_info"):
        return math.inf
    # The driver counts what PyTorch keeps for reuse as taken.
    cached = module.memory_reserved(device) - module.memory_allocated(device)
    free, _ = module.mem_get_info(device)
    return free + cached


def _free_in_machine() -> float:
    available = _number(_read(PROC / "meminfo"), "MemAvailable:")
    if available is not None:
        return _KILOBYTE * available
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return math.inf


def _free_in_cgroups() -> Iterator[int]:
    """The free bytes in this process's control group, and in each one around it."""
    for line in _read(PROC / "self/cgroup").splitlines():
        _, controller, path = line.split(":", 2)
        if controller not in _CGROUP_FILES:
            continue
        limit_file, use_file, prefix = _CGROUP_FILES[controller]
        own = Path(path.lstrip("/"))
        for group in (own, *own.parents):
            folder = CGROUPS / controller / group
            limit = _number(_read(folder / limit_file))
            if limit is None or limit > _NO_CGROUP_LIMIT:
                continue
            used = _number(_read(folder / use_file)) or 0
            totals = _read(folder / "memory.stat")
            for age in ("active", "inactive"):  # Cached files count as use, but give way.
                used -= _number(totals, f"{prefix}{age}_file ") or 0
            yield limit - max(0, used)


def _free_in_ulimits() -> Iterator[int]:
    limits = _read(PROC / "self/limits")
    for limit_label, use_label in _ULIMITS.items():
        limit = _number(limits, limit_label)
        if limit is not None:
            used = _number(_read(PROC / "self/status"), use_label) or 0
            yield limit - _KILOBYTE * used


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
