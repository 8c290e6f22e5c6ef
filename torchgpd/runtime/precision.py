"""Keeping float32 products in float32, where the caller has allowed TF32, bfloat16 or autocast.

Those keep three digits, which leaves nothing of a distance or of a factorisation.
"""

import functools
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any, TypeVar, cast

import torch

from torchgpd.runtime import torch_private

Function = TypeVar("Function", bound=Callable)
# Before PyTorch 2.9 there is one setting for all back ends.
_MKLDNN: Any = getattr(torch.backends.mkldnn, "matmul", None)
_BACKENDS: tuple[Any, ...] = (torch.backends.cuda.matmul, _MKLDNN) if _MKLDNN else ()
_UNREDUCED = "ieee", "none"


def _is_reduced() -> bool:
    if not _BACKENDS:
        return torch.get_float32_matmul_precision() != "highest"
    return any(backend.fp32_precision not in _UNREDUCED for backend in _BACKENDS)


class _FullPrecision:
    """Inside, products have full precision.

    The settings belong to the whole process, so the last thread to leave puts them back.
    """

    def __init__(self) -> None:
        self.users = 0
        self._lock = threading.Lock()
        self._undo = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            self.users += 1
            if _is_reduced():
                self._raise_precision()

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self.users -= 1
            if not self.users:
                self._undo.close()

    def _raise_precision(self) -> None:
        for backend in _BACKENDS:
            self._undo.callback(_restore, backend, backend.fp32_precision)
        # PyTorch wants its older setting to agree, and refuses to read it if it already does not.
        with suppress(RuntimeError):
            older = torch.get_float32_matmul_precision()
            self._undo.callback(torch.set_float32_matmul_precision, older)
            torch.set_float32_matmul_precision("highest")
        for backend in _BACKENDS:
            backend.fp32_precision = "ieee"


def _restore(backend: Any, precision: str) -> None:
    backend.fp32_precision = "none"  # It may have been following a wider setting.
    if backend.fp32_precision != precision:
        backend.fp32_precision = precision


_FULL_PRECISION = _FullPrecision()


def full_precision(function: Function) -> Function:
    """The function's products have their dtype's own precision. The settings are put back after."""

    @functools.wraps(function)
    def guarded(*args: Any, **kwargs: Any) -> Any:
        if torch.compiler.is_compiling():
            return function(*args, **kwargs)
        # In this order, as another thread may be about to put a reduced precision back.
        if not (_is_reduced() or _FULL_PRECISION.users or torch_private.autocast_enabled()):
            return function(*args, **kwargs)
        with _FULL_PRECISION, torch_private.without_autocast():
            return function(*args, **kwargs)

    return cast(Function, guarded)
