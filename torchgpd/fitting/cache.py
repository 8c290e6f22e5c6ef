"""Results that last until a module's hyperparameters change."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchgpd.kernels import host_values
from torchgpd.runtime import torch_private

T = TypeVar("T")


class Cache:
    """Compares values, as an edit through ``.data`` leaves no other trace. It is not copied."""

    def __init__(self, module: nn.Module) -> None:
        self._module = module
        self._state: Any = None
        self._results: dict[Hashable, Any] = {}
        self._held = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Cache, (self._module,)

    @torch_private.untraced()
    def _current(self) -> dict[Hashable, Any]:
        """The results that still hold. The host waits once for a GPU to compare."""
        if self._held:
            return self._results
        tensors, plain = [], []
        for part in self._module.modules():
            parameters, buffers, _ = torch_private.registries(part)
            tensors += [t for t in (*parameters.values(), *buffers.values()) if t is not None]
            plain += [id(part), *(v for v in vars(part).values() if type(v) in (int, float, str))]
        plain += [(t.requires_grad, t.dtype, t.device, t.shape) for t in tensors]
        old, values = self._state, _joined(tensors)
        if not (old and old[0] == plain and all(map(torch.equal, old[1], values))):
            self.clear()
            self._state = plain, values
        return self._results

    @contextmanager
    def held(self) -> Iterator[None]:
        """For work that changes no hyperparameter, so that one comparison serves all of it."""
        self._current()
        self._held = True
        try:
            yield
        finally:
            self._held = False

    @torch_private.untraced()
    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        results = self._current()
        if key not in results:
            with torch.inference_mode(False):
                results[key] = make()
        return results[key]

    def peek(self, key: Hashable) -> Any:
        return self._current().get(key)

    def clear(self) -> None:
        self._state, self._results = None, {}
        host_values.invalidate(self._module)


@torch.no_grad()
def _joined(tensors: list[Tensor]) -> list[Tensor]:
    """A copy of all the values, as one vector for each device."""
    devices = dict.fromkeys(tensor.device for tensor in tensors)
    return [torch.cat([t.flatten() for t in tensors if t.device == device]) for device in devices]
