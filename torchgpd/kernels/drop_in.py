"""Standing in for GPyTorch's kernels: passing ``isinstance``, and taking the same keywords.

GPyTorch's constructors drop unknown keywords silently. Here they draw a warning.
"""

import difflib
import inspect
from abc import ABCMeta
from collections.abc import Callable, Sequence
from typing import Any, TypedDict, TypeVar, get_args, get_type_hints

import torch
from gpytorch import kernels as stock
from gpytorch.constraints import Interval
from gpytorch.priors import Prior

from torchgpd.runtime import warn

# They are bases for the sake of isinstance. Their constructors and forward never run.
GPYTORCH_BASES = frozenset(
    {
        stock.ConstantKernel,
        stock.LinearKernel,
        stock.Matern52KernelGrad,
        stock.MaternKernel,
        stock.PeriodicKernel,
        stock.PolynomialKernel,
        stock.PolynomialKernelGrad,
        stock.RBFKernel,
        stock.RBFKernelGrad,
        stock.RQKernel,
    }
)
# A subclass that overrides one of these may compute another covariance.
_MATHS_METHODS = frozenset({"__call__", "forward", "build_formula", "profile"})
# GPyTorch reports the first itself, and its earlier releases took the second.
_RETIRED_KEYWORDS = ("param_transform", "eps")
_TYPO_SIMILARITY = 0.75  # Stricter than difflib's default, so that only near misses are suggested.

Constructor = TypeVar("Constructor", bound=Callable[..., None])


class DropIn(ABCMeta):
    """Leaves GPyTorch's class out of the bases of a subclass that changes the maths.

    BoTorch chooses a kernel's spectrum by its class alone. It would draw an RBF's sample paths for
    any subclass of ``RBFKernel``, whereas it refuses a class that it does not know.
    """

    def __new__(cls, name: str, bases: tuple[type, ...], members: dict, **options: Any) -> Any:
        defined = set(members)
        for base in bases:
            if not isinstance(base, DropIn):  # A mixin brings its methods too.
                defined.update(*map(vars, base.__mro__))
        overrides_maths = not _MATHS_METHODS.isdisjoint(defined)
        names_gpytorch_base = not GPYTORCH_BASES.isdisjoint(bases)
        # Python finds attributes more slowly under a custom order, so only these classes get one.
        metaclass = _WithoutGPyTorchBase if overrides_maths and not names_gpytorch_base else cls
        return super().__new__(metaclass, name, bases, members, **options)


class _WithoutGPyTorchBase(DropIn):
    def mro(cls) -> list[type]:
        order = super().mro()
        return [base for base in order if base not in GPYTORCH_BASES or _same_maths(order, base)]


def _same_maths(order: list[type], gpytorch_base: type) -> bool:
    """Whether nothing overrides the maths of the class that names ``gpytorch_base`` as a base."""
    for kind in order:
        if gpytorch_base in kind.__bases__:
            break
        if not _MATHS_METHODS.isdisjoint(vars(kind)):
            return False
    return True


class BatchOptions(TypedDict, total=False):
    batch_shape: torch.Size | None
    active_dims: Sequence[int] | torch.Tensor | None


class KernelOptions(BatchOptions, total=False):
    ard_num_dims: int | None


class RadialOptions(KernelOptions, total=False):
    lengthscale_prior: Prior | None
    lengthscale_constraint: Interval | None


def lists_keywords(*hyperparameters: str) -> Callable[[Constructor], Constructor]:
    """Make ``help`` list the keywords behind a constructor's ``**kwargs``. Calls are unaffected.

    They are a prior and a constraint for each name given, or else those of its ``Unpack[...]``.
    """

    def decorate(init: Constructor) -> Constructor:
        *named, kwargs = inspect.signature(init).parameters.values()
        hints: dict[str, Any] = {}
        for name in hyperparameters:
            hints[f"{name}_prior"] = Prior | None
            hints[f"{name}_constraint"] = Interval | None
        if not hyperparameters:
            options = get_args(kwargs.annotation)[0]
            hints = get_type_hints(options)
        keyword = inspect.Parameter.KEYWORD_ONLY
        for name, hint in hints.items():
            named.append(inspect.Parameter(name, keyword, default=None, annotation=hint))
        vars(init)["__signature__"] = inspect.Signature([*named, kwargs.replace(annotation=Any)])
        return init

    return decorate


def warn_ignored(kernel: stock.Kernel, name: str, advice: str) -> None:
    warn(f"{type(kernel).__name__} ignores the keyword {name}. {advice}")


def check_keywords(kernel: stock.Kernel, given: dict[str, Any]) -> None:
    """Warn of each keyword that GPyTorch's constructor drops without a word."""
    for name, value in given.items():
        if value is None or name in _RETIRED_KEYWORDS or name in KernelOptions.__optional_keys__:
            continue
        if name in RadialOptions.__optional_keys__:
            if not kernel.has_lengthscale:
                warn_ignored(kernel, name, "It has no lengthscale; give it to a kernel with one.")
            continue
        known = _keywords(type(kernel))
        if name not in known:
            warn_ignored(kernel, name, _advice(kernel, name, known))


def _keywords(kind: type) -> list[str]:
    """Those that any of the class's constructors names."""
    constructors = (vars(base).get("__init__") for base in kind.__mro__)
    signatures = map(inspect.signature, filter(inspect.isfunction, constructors))
    names = {name for signature in signatures for name in signature.parameters}
    return sorted(names - {"self", "args", "kwargs"})


def _advice(kernel: stock.Kernel, name: str, known: list[str]) -> str:
    """What the user probably meant by the unknown keyword ``name``."""
    if not kernel.has_lengthscale:
        known = [key for key in known if not key.startswith("lengthscale")]
    hyperparameters = [key.removesuffix("_prior") for key in known if key.endswith("_prior")]
    matches = difflib.get_close_matches(name, known + hyperparameters, n=1, cutoff=_TYPO_SIMILARITY)
    if matches:
        match = matches[0]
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
