"""The GPU back end: Triton kernels that each take one pass over the matrix.

This module decides whether they may run, and imports Triton only then. ``launches`` prepares their
arguments, ``programs`` and ``profiles`` are the kernels, and ``check`` tries each before its first
use. After any failure a device does without them.
"""

import importlib
import os
import warnings
from functools import cache
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from torchgpd.kernels.backends.fused.check import check
from torchgpd.kernels.backends.interface import BackendError, Gradients, RadialTerm, Request
from torchgpd.runtime import has_values, lapack, torch_private

SWITCH = "TORCHGPD_TRITON"
_SETTINGS: dict[str, bool | None] = {
    "": None,
    **dict.fromkeys(("0", "false", "off", "no"), False),
    **dict.fromkeys(("1", "true", "on", "yes"), True),
}

_checked: set[tuple] = set()  # The kinds of work that have passed their check.
_failed: set[torch.device] = set()


def setting() -> bool | None:
    """Whether the switch is on or off; None if it leaves the choice to the device."""
    text = os.environ.get(SWITCH, "")
    if text.lower() not in _SETTINGS:
        raise ValueError(f"{SWITCH} must be 0, 1 or unset, not {text!r}.")
    return _SETTINGS[text.lower()]


def can_run(*tensors: Tensor) -> bool:
    """Whether the kernels are wanted for these tensors, and may take their memory."""
    first = tensors[0]
    forced = setting()
    wanted = first.is_cuda and not lapack.is_switched_off() if forced is None else forced
    if not wanted or torch.compiler.is_compiling() or torch_private.is_recording():
        return False
    if has_failed(first.device) or not all(_is_plain(tensor, first) for tensor in tensors):
        return False
    obstacle = _obstacle(first.is_cuda)
    if obstacle and forced:
        _give_up(first.device, f"{SWITCH} is on, but {obstacle}")
    return not obstacle


def has_failed(device: torch.device) -> bool:
    """Whether this device has had to do without the kernels."""
    return device in _failed


def _is_plain(tensor: Tensor, like: Tensor) -> bool:
    ordinary = type(tensor) in (Tensor, torch.nn.Parameter) and has_values(tensor)
    alike = tensor.device == like.device and tensor.dtype == like.dtype
    return (
        ordinary and alike and like.dtype in (torch.float32, torch.float64) and tensor.numel() > 0
    )


def _launches() -> ModuleType:
    return importlib.import_module(f"{__name__}.launches")


@cache
def _obstacle(on_gpu: bool) -> str | None:
    """Why Triton cannot run at all, if it cannot."""
    try:
        interpreted = _launches().is_interpreted()
    except Exception as error:  # Whatever is wrong with Triton, the other back ends still work.
        return f"Triton does not import ({error}); pip install 'torchgpd[triton]' brings it"
    if not (on_gpu or interpreted):
        return "without a GPU they need TRITON_INTERPRET=1, set before Triton is imported"
    return None


def _give_up(device: torch.device, reason: str) -> None:
    _failed.add(device)
    message = (
        f"torchgpd does without its Triton kernels on {device}: {reason}. Results are not "
        f"affected. Set {SWITCH}=0 to silence this."
    )
    warnings.warn(message, stacklevel=1)


def build(term: RadialTerm, request: Request, onto: Tensor | None = None) -> Tensor:
    """The blocks, plus those in ``onto``, which may be overwritten."""
    return _run("build", term, request, onto)


def pullback(term: RadialTerm, request: Request, gradient: Tensor, need_points: bool) -> Gradients:
    return _run("pullback", term, request, gradient, need_points, need_points=need_points)


def matmul(term: RadialTerm, request: Request, vectors: Tensor) -> Tensor:
    return _run("matmul", term, request, vectors)


def _run(
    operation: str, term: RadialTerm, request: Request, *arguments: Any, need_points: bool = False
) -> Any:
    launches = _launches()
    device = term.x1.device
    work = operation, device, term.x1.dtype, request.family, request.sides, need_points
    try:
        if work not in _checked:
            check(launches, operation, term, request, need_points)
            _checked.add(work)
        return getattr(launches, operation)(term, request, *arguments)
    except BackendError as error:
        _give_up(device, f"they failed ({error})")
        raise
