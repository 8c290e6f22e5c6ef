"""How every loop is compiled."""

from collections.abc import Callable
from typing import Any

import numba


def jit(*liberties: str) -> Callable[[Callable], Any]:
    """Products may fuse with sums. Only with "reassoc" may a sum be taken in another order."""

    def decorate(function: Callable) -> Any:
        options: dict[str, Any] = {
            "nogil": True,
            "error_model": "numpy",
            "fastmath": {"contract", *liberties},
        }
        options["no_cfunc_wrapper"] = True
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # No folder can hold a cache.
            return numba.njit(**options)(function)

    return decorate
