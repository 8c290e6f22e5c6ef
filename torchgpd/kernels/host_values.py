"""A cache, on the host, of tensors that decide a kernel's structure, such as ``active_dims``.

Reading one from a GPU makes the host wait, and a meta tensor cannot be read at all.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from torchgpd.runtime import has_values, torch_private

_CACHE_ATTRIBUTE = "_host_readings"


@dataclass
class _Reading:
    """``values`` as they were read from ``source``. A copy has no source, so it reads again."""

    values: tuple[Any, ...]
    source: Tensor | None = None
    version: tuple[int, int] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Reading, (self.values,)

    def is_current(self, source: Tensor) -> bool:
        return self.source is source and self.version == _version(source)


def _version(source: Tensor) -> tuple[int, int]:
    return torch_private.edit_count(source), source.data_ptr()


def on_host(module: nn.Module, key: str, source: Tensor, read: Callable[[], Tensor]) -> Any:
    """What ``read`` makes of ``source``; for a tensor without values, what it last made.

    A buffer on a GPU is read again only after an edit. A parameter is read every time, as GPyTorch
    writes those through ``.data``, which leaves no trace.
    """
    readings = vars(module).setdefault(_CACHE_ATTRIBUTE, {})
    last = readings.get(key)
    if last and (not has_values(source) or last.is_current(source)):
        return last.values
    with torch_private.outside_transforms():  # Older versions cannot read a value inside one.
        reading = readings[key] = _Reading(tuple(read().tolist()))
    # A CPU tensor is cheap to read again, and edits to the other two kinds cannot be seen.
    if not (source.is_cpu or source.is_inference() or hasattr(module, f"raw_{key}")):
        reading.source = source
        reading.version = _version(source)
    return reading.values


def was_read(module: nn.Module, key: str) -> bool:
    return key in vars(module).get(_CACHE_ATTRIBUTE, {})


def invalidate(module: nn.Module) -> None:
    """Have the module and its parts read their values again."""
    for part in module.modules():
        for reading in vars(part).get(_CACHE_ATTRIBUTE, {}).values():
            reading.source = None
