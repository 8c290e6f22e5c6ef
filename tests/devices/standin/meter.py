"""What the device has been asked to do: the host's waits for it, and the bytes alive on it."""

import sys
from contextlib import contextmanager
from dataclasses import dataclass, field


@dataclass
class Usage:
    """``peak`` is in bytes, above those alive at the start."""

    start: int
    peak: int = 0
    waits: list[str] = field(default_factory=list)


live = 0
_open: list[Usage] = []


@contextmanager
def measuring():
    _open.append(Usage(live))
    try:
        yield _open[-1]
    finally:
        _open.pop()


def count_bytes(change):
    global live
    live += change
    for usage in _open:
        usage.peak = max(usage.peak, live - usage.start)


def count_wait(cause):
    for usage in _open:
        usage.waits.append(f"{cause} at {_caller()}")


def _caller():
    frame = sys._getframe()
    while frame and not frame.f_globals.get("__name__", "").startswith("torchgpd."):
        frame = frame.f_back
    return f"{frame.f_globals['__name__']}:{frame.f_lineno}" if frame else "the test"
