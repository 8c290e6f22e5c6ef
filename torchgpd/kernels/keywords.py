"""The keywords of a kernel's constructor: listing them, and reporting those without effect."""

import difflib
import inspect
from collections.abc import Callable, Sequence
from typing import Any, TypedDict, TypeVar, get_args, get_type_hints

import torch
from gpytorch import kernels as stock
from gpytorch.constraints import Interval
from gpytorch.priors import Prior

from torchgpd.runtime import warn

# GPyTorch reports the first itself, and its earlier releases took the second.
_RETIRED = ("param_transform", "eps")
Constructor = TypeVar("Constructor", bound=Callable[..., None])


class BatchOptions(TypedDict, total=False):
    batch_shape: torch.Size | None
    active_dims: Sequence[int] | torch.Tensor | None


class KernelOptions(BatchOptions, total=False):
    ard_num_dims: int | None


class RadialOptions(KernelOptions, total=False):
    lengthscale_prior: Prior | None
    lengthscale_constraint: Interval | None


def spelled_out(*hyperparameters: str) -> Callable[[Constructor], Constructor]:
    """Make ``help`` list the keywords behind a constructor's ``**kwargs``. Calls are unaffected.

    They are a prior and a constraint for each name given, or else those of its ``Unpack[...]``.
    """

    def decorate(init: Constructor) -> Constructor:
        *named, rest = inspect.signature(init).parameters.values()
        hints = {} if hyperparameters else get_type_hints(get_args(rest.annotation)[0])
        for name in hyperparameters:
            hints |= {f"{name}_prior": Prior | None, f"{name}_constraint": Interval | None}
        for name, hint in hints.items():
            named.append(inspect.Parameter(name, rest.KEYWORD_ONLY, default=None, annotation=hint))
        vars(init)["__signature__"] = inspect.Signature([*named, rest.replace(annotation=Any)])
        return init

    return decorate


def warn_ignored(kernel: stock.Kernel, name: str, advice: str) -> None:
    warn(f"{type(kernel).__name__} ignores the keyword {name}. {advice}")


def check_keywords(kernel: stock.Kernel, given: dict[str, Any]) -> None:
    """Warn of each keyword that GPyTorch's constructor drops without a word."""
    for name, value in given.items():
        if value is None or name in _RETIRED or name in KernelOptions.__optional_keys__:
            continue
        if name in RadialOptions.__optional_keys__:
            if not kernel.has_lengthscale:
                warn_ignored(kernel, name, "It has no lengthscale; give it to a kernel with one.")
        elif name not in (known := _keywords(type(kernel))):
            warn_ignored(kernel, name, _advice(kernel, name, known))


def _keywords(kind: type) -> list[str]:
    """Those that any of the class's constructors names."""
    constructors = (vars(base).get("__init__") for base in kind.__mro__)
    signatures = map(inspect.signature, filter(inspect.isfunction, constructors))
    names = {name for signature in signatures for name in signature.parameters}
    return sorted(names - {"self", "args", "kwargs"})


def _advice(kernel: stock.Kernel, name: str, known: list[str]) -> str:
    if not kernel.has_lengthscale:
        known = [key for key in known if not key.startswith("lengthscale")]
    hyperparameters = [key.removesuffix("_prior") for key in known if key.endswith("_prior")]
    for match in difflib.get_close_matches(name, known + hyperparameters, n=1, cutoff=0.75):
        if match in known:
            return f"Did you mean {match}?"
        return f"Write kernel.{match} = ... after making the kernel."
    if name in ("outputscale", "variance"):
        return "Wrap it in a ScaleKernel, and write kernel.outputscale = ... on that."
    return f"It takes {', '.join(known)}."


def check_wrapper_ard(wrapper: stock.Kernel) -> None:
    """On a kernel that wraps another, ``ard_num_dims`` only checks the number of inputs."""
    count = wrapper.ard_num_dims or 1
    if count > 1 and not any(part.ard_num_dims for part in wrapper.sub_kernels()):
        advice = f"Give it to the kernel inside, as in RBFKernel(ard_num_dims={count})."
        warn_ignored(wrapper, "ard_num_dims", advice)
