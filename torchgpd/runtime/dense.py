"""SciPy's LAPACK, and its threads.

On AMD processors its OpenBLAS factorises and inverts faster than PyTorch's MKL.
"""

import os
import threading
from functools import cache
from pathlib import Path

import numpy as np
import threadpoolctl
import torch
from numpy import ndarray as Array
from scipy.linalg import lapack
from torch import Tensor

from torchgpd.runtime import torch_private

_BAND = 128
SWITCH = "TORCHGPD_COMPILED"


def is_switched_off() -> bool:
    return os.environ.get(SWITCH, "").lower() in ("0", "false", "off", "no")


def is_host_readable(*tensors: Tensor) -> bool:
    """Whether code outside PyTorch may take these tensors' memory."""
    if is_switched_off() or torch.compiler.is_compiling() or torch_private.is_recording():
        return False
    return all(map(_is_plain, tensors))


def _is_plain(tensor: Tensor) -> bool:
    ordinary = type(tensor) in (Tensor, torch.nn.Parameter) and torch_private.has_values(tensor)
    return ordinary and tensor.is_cpu and tensor.dtype in (torch.float32, torch.float64)


def factorise(matrix: Array) -> bool:
    """In place, in Fortran's order and on one thread. False if it is not positive definite."""
    with Threads(1):
        return not lapack.dpotrf(matrix, lower=True, overwrite_a=True)[1] and matrix[-1, -1] > 0


def invert(root: Array) -> None:
    """That factor becomes the whole inverse, likewise."""
    with Threads(1):
        lapack.dpotri(root, lower=True, overwrite_c=True)
    for start in range(0, len(root), _BAND):
        band, later = slice(start, start + _BAND), slice(start + _BAND, None)
        root[band, later] = root[later, band].T
        root[band, band] = np.tril(root[band, band]) + np.tril(root[band, band], -1).T


def is_bundled_with_scipy(library: str) -> bool:
    """By the library's own folder alone, as any name may come higher up its path."""
    folder = Path(library).parent
    package = folder.parent.name if folder.name == ".dylibs" else folder.name.removesuffix(".libs")
    return package in ("numpy", "scipy")


@cache
def _pools() -> list[threadpoolctl.LibController]:
    pools = threadpoolctl.ThreadpoolController().lib_controllers
    return [pool for pool in pools if is_bundled_with_scipy(pool.filepath)]


class Threads:
    """Inside, NumPy's and SciPy's own BLAS use ``count`` threads, by default as many as PyTorch.

    Their idle threads spin, and would slow PyTorch's down. The setting belongs to the whole
    process, so the last caller to leave puts it back.
    """

    _lock, _inside = threading.Lock(), list["Threads"]()
    _original, _now = list[int](), list[int]()

    def __init__(self, count: int | None = None) -> None:
        self.count = count or torch.get_num_threads()

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._original[:] = self._now[:] = [pool.get_num_threads() for pool in _pools()]
            self._inside.append(self)
            if self._now.count(self.count) < len(self._now):
                self._change_to([self.count] * len(self._now))

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._inside.remove(self)
            wanted = [self._inside[-1].count] * len(self._now) if self._inside else self._original
            if wanted != self._now:
                self._change_to(wanted)

    def _change_to(self, counts: list[int]) -> None:
        for pool, old, new in zip(_pools(), self._now, counts):
            if old != new:
                pool.set_num_threads(new)
        self._now[:] = counts


if hasattr(os, "register_at_fork"):  # Another thread may hold the lock at that moment.
    os.register_at_fork(after_in_child=lambda: setattr(Threads, "_lock", threading.Lock()))
