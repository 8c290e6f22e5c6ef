"""SciPy's LAPACK, its threads, and when code outside PyTorch may be used at all.

On AMD processors SciPy's OpenBLAS factorises and inverts faster than PyTorch's MKL.
"""

import os
import threading
from functools import cache
from pathlib import Path
from typing import ClassVar

import numpy as np
import threadpoolctl
import torch
from numpy import ndarray as Array
from scipy.linalg import lapack
from torch import Tensor

from torchgpd.runtime import torch_private

# A triangle is mirrored this many rows at a time, so that no temporary is large.
_BAND = 128
# The environment variable that leaves all the work to PyTorch.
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
    ordinary = ordinary and not tensor.is_neg()
    return ordinary and tensor.is_cpu and tensor.dtype in (torch.float32, torch.float64)


def factorise(matrix: Array) -> bool:
    """A matrix in Fortran's order becomes its lower Cholesky factor. False if it has none."""
    with BlasThreads(1):
        _, info = lapack.dpotrf(matrix, lower=True, overwrite_a=True)
    return info == 0 and matrix[-1, -1] > 0  # A NaN reaches the last pivot without an error.


def invert(root: Array) -> None:
    """The factor from :func:`factorise` becomes the matrix's inverse, in both triangles."""
    with BlasThreads(1):
        lapack.dpotri(root, lower=True, overwrite_c=True)
    for start in range(0, len(root), _BAND):
        band = slice(start, start + _BAND)
        later = slice(start + _BAND, None)
        root[band, later] = root[later, band].T
        root[band, band] = np.tril(root[band, band]) + np.tril(root[band, band], -1).T


def is_bundled_with_scipy(library: str) -> bool:
    """By the library's own folder alone, as any name may come higher up its path."""
    folder = Path(library).parent
    if folder.name == ".dylibs":  # As on macOS.
        return folder.parent.name in ("numpy", "scipy")
    return folder.name.removesuffix(".libs") in ("numpy", "scipy")


@cache
def _pools() -> list[threadpoolctl.LibController]:
    pools = threadpoolctl.ThreadpoolController().lib_controllers
    return [pool for pool in pools if is_bundled_with_scipy(pool.filepath)]


class BlasThreads:
    """Inside, NumPy's and SciPy's own BLAS use ``count`` threads, by default as many as PyTorch.

    Their idle threads spin, and would slow PyTorch's down. The setting belongs to the whole
    process, so the last caller to leave puts it back.
    """

    _lock = threading.Lock()
    _active: ClassVar[list["BlasThreads"]] = []  # Those entered and not yet left, on any thread.
    _original: ClassVar[list[int]] = []  # Each pool's threads before the first of them.
    _current: ClassVar[list[int]] = []

    def __init__(self, count: int | None = None) -> None:
        self.count = count or torch.get_num_threads()

    def __enter__(self) -> None:
        with self._lock:
            if not self._active:
                self._original[:] = [pool.get_num_threads() for pool in _pools()]
                self._current[:] = self._original
            self._active.append(self)
            self._change_to([self.count] * len(self._current))

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._active.remove(self)
            if self._active:
                self._change_to([self._active[-1].count] * len(self._current))
            else:
                self._change_to(self._original)

    def _change_to(self, counts: list[int]) -> None:
        if counts == self._current:
            return
        for pool, old, new in zip(_pools(), self._current, counts):
            if old != new:
                pool.set_num_threads(new)
        self._current[:] = counts

    @classmethod
    def renew_lock(cls) -> None:
        """For a fork's child, as another thread may have held the lock at that moment."""
        cls._lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=BlasThreads.renew_lock)
