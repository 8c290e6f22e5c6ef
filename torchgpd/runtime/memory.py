"""Allocating large matrices."""

import ctypes
import math
import mmap
import sys

from torch import Tensor

from torchgpd.runtime.torch_private import has_values

_HUGE_PAGE = 2**21
_LIBC = ctypes.CDLL(None) if sys.platform == "linux" else None


def large_empty(like: Tensor, *shape: int) -> Tensor:
    """``like.new_empty(shape)``, in huge pages where Linux offers them, as NumPy's arrays are.

    Faulting in a fresh matrix 4 kB at a time takes longer than computing its entries.
    """
    out = like.new_empty(shape)
    if _LIBC and out.is_cpu and out.numel() >= _HUGE_PAGE and has_values(out):
        start = -(-out.data_ptr() // mmap.PAGESIZE) * mmap.PAGESIZE
        length = out.data_ptr() + out.nbytes - start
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
