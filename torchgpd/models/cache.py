"""Results that hold for as long as a module's parameters do."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch
from torch import nn

T = TypeVar("T")


class Cache:
    """Compares values, as an edit through ``.data`` leaves no other trace. It is not copied."""

    def __init__(self, module: nn.Module) -> None:
        self._module = module
        self._state: Any = None
        self._results: dict[Hashable, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Cache, (self._module,)

    def _current(self) -> dict[Hashable, Any]:
        tensors, plain = [], []
        for part in self._module.modules():
            tensors += [
                t for t in (*part._parameters.values(), *part._buffers.values()) if t is not None
            ]
            plain += [id(part), *(v for v in vars(part).values() if type(v) in (int, float, str))]
        plain += [(tensor.requires_grad, tensor.dtype, tensor.device) for tensor in tensors]
        old = self._state
        if not (old and old[0] == plain and all(map(torch.equal, old[1], tensors))):
            self._state, self._results = (plain, [t.detach().clone() for t in tensors]), {}
        return self._results

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        results = self._current()
        if key not in results:
            with torch.inference_mode(False):
                results[key] = make()
        return results[key]

    def peek(self, key: Hashable) -> Any:
        return self._current().get(key)
