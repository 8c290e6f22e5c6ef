"""Errors that name their cause, warnings and progress bars."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

from torch import Tensor
from tqdm.auto import tqdm

from torchgpd.runtime.torch_private import has_values

# Work that ends within this many seconds needs no progress bar.
_PROGRESS_DELAY = 2
_SILENT = ContextVar("silent", default=False)
_BARS_HIDDEN = ContextVar("bars hidden", default=False)


class InfeasibleError(ValueError):
    """The model is undefined at these hyperparameters. An optimiser backs away from it."""


class KrigingWarning(UserWarning):
    """Something about the data or the fit that makes the results doubtful."""


def warn(message: str | None) -> None:
    """Give a :class:`KrigingWarning` that points at the user's own line, unless it is None."""
    if message is None or _SILENT.get():
        return
    frame = inspect.currentframe()
    level = 1
    while frame and _is_library_code(frame):
        frame = frame.f_back
        level += 1
    warnings.warn(message, KrigingWarning, stacklevel=level)


def _is_library_code(frame: FrameType) -> bool:
    package = frame.f_globals.get("__name__", "").partition(".")[0]
    return package in ("torchgpd", "torch")


@contextmanager
def silenced() -> Iterator[None]:
    """For work on the side, whose warnings would not be about the user's model."""
    token = _SILENT.set(True)
    try:
        yield
    finally:
        _SILENT.reset(token)


@contextmanager
def progress_default(progress: bool | None) -> Iterator[None]:
    """With False, the inner steps of some work show no bars either."""
    token = _BARS_HIDDEN.set(_BARS_HIDDEN.get() or (progress is not None and not progress))
    try:
        yield
    finally:
        _BARS_HIDDEN.reset(token)


def progress_bar(description: str, progress: bool | None, total: int | None = None) -> tqdm:
    """By default it shows on a terminal only, and once the work has taken a while."""
    if progress is None and _BARS_HIDDEN.get():
        progress = False
    disable = None if progress is None else not progress
    delay = 0 if progress else _PROGRESS_DELAY
    return tqdm(desc=description, total=total, disable=disable, delay=delay, leave=False)


def require(condition: Tensor, message: str) -> None:
    """Fail unless ``condition`` holds everywhere.

    The host waits for the answer, as an assertion that fails on a GPU ends its context.
    """
    if has_values(condition) and not condition.all():
        raise InfeasibleError(message)


def refuse(name: str, wrong: Tensor, fault: str) -> None:
    """Raise, naming the first place at which ``wrong`` holds."""
    if has_values(wrong) and wrong.any():
        place = ", ".join(map(str, wrong.nonzero()[0].tolist()))
        subject = f"{name}[{place}]" if place else name
        raise ValueError(f"{subject} is {fault}.")
