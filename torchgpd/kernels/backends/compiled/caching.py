"""Compiling a loop, and keeping its machine code on disk for later processes.

Numba's own cache watches only the loop's file, although imported constants are compiled in, and it
trusts whatever it reads. Here each file starts with a checksum of its code and of all that went
into that. A stale file and a damaged one both fail it, and are compiled again.
"""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
import scipy
from numba.core.caching import CompileResultCacheImpl, NullCache
from numba.core.registry import CPUDispatcher
from numba.core.serialize import dumps

from torchgpd.runtime.files import write_atomically

_CHECKSUM_BYTES = hashlib.sha256().digest_size
_NAME_DIGITS = 16  # Enough to tell a loop's few signatures and processors apart.
_VERSIONS = [package.__version__ for package in (llvmlite, numba, np, scipy)]
# A loop takes in the code of those that it calls, which may be in another of these files.
_SOURCES = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]


def jit(*fastmath: str) -> Callable[[Callable], Any]:
    """Compile a loop. Products may fuse with sums; only with "reassoc" may a sum be reordered."""
    options = {
        "nopython": True,
        "nogil": True,
        "error_model": "numpy",
        "fastmath": {"contract", *fastmath},
        "no_cfunc_wrapper": True,
    }

    def decorate(function: Callable) -> Any:
        loop = _Loop(function, targetoptions=dict(options))
        with suppress(RuntimeError, OSError):  # No folder can hold a cache.
            loop.enable_caching()
        return loop

    return decorate


class _Loop(CPUDispatcher):
    """What ``numba.njit`` makes, with the cache below."""

    def enable_caching(self) -> None:
        self._cache = _CheckedCache(self.py_func)


class _CheckedCache(NullCache):
    """A file for each signature and processor, in the folder that Numba would choose."""

    def __init__(self, function: Callable) -> None:
        self._function = function
        self._format = CompileResultCacheImpl(function)
        self._source_stamp = self._format.locator.get_source_stamp()

    @property
    def cache_path(self) -> str:
        return self._format.locator.get_cache_path()

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The compiled loop; None if it must be compiled."""
        context.refresh()
        try:
            contents = self._path(signature, context.codegen()).read_bytes()
        except OSError:
            return None
        code = contents[_CHECKSUM_BYTES:]
        if contents[:_CHECKSUM_BYTES] != self._checksum(code):
            return None
        return self._format.rebuild(context, pickle.loads(code))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if not self._format.check_cachable(compiled):
            return
        code = dumps(self._format.reduce(compiled))
        with suppress(OSError):  # A full or locked disk costs the next process a compilation.
            write_atomically({self._path(signature, compiled.codegen): self._checksum(code) + code})

    def _path(self, signature: Any, codegen: Any) -> Path:
        variant = hashlib.sha256(repr((signature, codegen.magic_tuple())).encode()).hexdigest()
        return Path(self.cache_path, f"{self._format.filename_base}.{variant[:_NAME_DIGITS]}.nbc")

    def _checksum(self, code: bytes) -> bytes:
        constants = {
            name: value
            for name, value in self._function.__globals__.items()
            if isinstance(value, int | float | tuple | np.number)
        }
        settings = self._function.__name__, self._source_stamp, constants, _VERSIONS
        return hashlib.sha256(b"".join([repr(settings).encode(), *_SOURCES, code])).digest()
