"""Numbers that decide a kernel's structure, and so are needed on the host."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from torchgpd.runtime import has_values, torch_private

_READINGS = "_host_readings"


@dataclass
class _Reading:
    """``values`` as they were read from ``source``. A copy keeps the values, but not the trust."""

    values: tuple[Any, ...]
    source: Tensor | None = None
    stamp: tuple[int, int] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Reading, (self.values,)

    def is_current(self, source: Tensor) -> bool:
        return self.source is source and self.stamp == _stamp(source)


def _stamp(source: Tensor) -> tuple[int, int]:
    return torch_private.edit_count(source), source.data_ptr()


def on_host(module: nn.Module, key: str, source: Tensor, read: Callable[[], Tensor]) -> Any:
    """What ``read`` makes of ``source``; for a tensor without values, what it last made.

    A GPU is not asked again for a buffer that shows no edit. It is for a parameter, as GPyTorch
    writes those through ``.data``, which leaves no trace.
    """
    readings = vars(module).setdefault(_READINGS, {})
    last = readings.get(key)
    if last and (not has_values(source) or last.is_current(source)):
        return last.values
    with torch_private.outside_transforms():  # Older versions cannot read a value inside one.
        reading = readings[key] = _Reading(tuple(read().tolist()))
    if not (source.is_cpu or source.is_inference() or _is_parameter(module, key)):
        reading.source, reading.stamp = source, _stamp(source)
    return reading.values


def _is_parameter(module: nn.Module, key: str) -> bool:
    return hasattr(module, f"raw_{key}")


def was_read(module: nn.Module, key: str) -> bool:
    return key in vars(module).get(_READINGS, {})


def distrust(module: nn.Module) -> None:
    """Have the module and its parts read their values again."""
    for part in module.modules():
        for reading in vars(part).get(_READINGS, {}).values():
            reading.source = None
