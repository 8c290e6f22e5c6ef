"""A kernel's structure as JSON. Only the classes named here are ever built from a file."""

from collections.abc import Iterator
from typing import Any

import torch
from gpytorch import constraints
from gpytorch import kernels as stock
from gpytorch.utils.transforms import inv_sigmoid, inv_softplus
from torch import Tensor, nn

from torchgpd.kernels.catalogue import KERNELS, PRIORS, WARPINGS
from torchgpd.kernels.parameters import Natural, reflect, unchanged

_CONSTRAINTS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "positive": (constraints.Positive, ()),
    "above": (constraints.GreaterThan, ("lower_bound",)),
    "below": (constraints.LessThan, ("upper_bound",)),
    "between": (constraints.Interval, ("lower_bound", "upper_bound")),
}
_TRANSFORMS: dict[str, tuple[Any, Any]] = {
    "softplus": (nn.Softplus(), inv_softplus),
    "sigmoid": (torch.sigmoid, inv_sigmoid),
    "exp": (torch.exp, torch.log),
    "reflect": (reflect, unchanged),
    "none": (None, None),
}
_NAMES = {kind: name for name, (kind, _) in KERNELS.items()}
_NAMES |= {stock.ScaleKernel: "scale", stock.AdditiveKernel: "sum", stock.ProductKernel: "product"}
Structure = dict[str, Any]


class _UsersOwn(Exception):
    """The module holds code of the user's."""


def describe(kernel: stock.Kernel) -> Structure:
    """The structure. A kernel or warping that only its author can make is marked ``own``."""
    try:
        return _describe_kernel(kernel, set())
    except _UsersOwn:
        return {"own": type(kernel).__name__}


def _describe_kernel(kernel: stock.Kernel, done: set[nn.Module]) -> Structure:
    if type(kernel) not in _NAMES:
        raise _UsersOwn
    name = _NAMES[type(kernel)]
    arguments = {key: getattr(kernel, key) for key in KERNELS[name][1]}
    if arguments.get("learn_power"):
        arguments["power"] = 1  # The state holds the learnt one.
    found: Structure = {"type": name, "arguments": arguments}
    found["parameters"] = _describe_parameters(kernel, done)
    if kernel.active_dims is not None:
        found["active_dims"] = kernel.active_dims.flatten().tolist()
    parts = [kernel.base_kernel] if name == "scale" else getattr(kernel, "kernels", [])
    found["parts"] = [_describe_kernel(part, done) for part in parts]
    if name == "gibbs":
        kind = next((key for key, cls in WARPINGS.items() if type(kernel.warping) is cls), None)
        found["warping"] = {"own": type(kernel.warping).__name__}
        if kind is not None:
            parameters = _describe_parameters(kernel.warping, done)
            found["warping"] = {"type": kind, "parameters": parameters}
    return found


def _describe_parameters(module: Any, done: set[nn.Module]) -> Structure:
    found: Structure = {}
    for key, raw in module.named_parameters(recurse=False):
        entry = found[key.removeprefix("raw_")] = {"shape": list(raw.shape)}
        if (constraint := getattr(module, f"{key}_constraint", None)) is not None:
            entry["constraint"] = _describe_object(constraint, _CONSTRAINTS)
            entry["constraint"]["transform"] = _transform_name(constraint._transform)
    for key, owner, prior, closure, _ in module.named_priors():
        if owner is not module or module in done:  # A kernel used twice has its priors once.
            continue
        name = key.removesuffix("_prior")
        plain = name in found and torch.equal(closure(module), Natural(name).get(module))
        if not plain or getattr(prior, "_transform", None) is not None:
            raise _UsersOwn
        found[name]["prior"] = _describe_object(prior, PRIORS)
    done.add(module)
    return found


def _transform_name(transform: Any) -> str:
    for name, (known, _) in _TRANSFORMS.items():
        if known is transform or (
            type(known) is type(transform) and repr(known) == repr(transform)
        ):
            return name
    raise _UsersOwn


def _describe_object(thing: Any, table: dict[str, tuple[Any, tuple[str, ...]]]) -> Structure:
    for name, (kind, keys) in table.items():
        if type(thing) is kind:
            return {"type": name, "arguments": [getattr(thing, key).tolist() for key in keys]}
    raise _UsersOwn


def _build_object(found: Structure, table: dict[str, Any], **options: Any) -> Any:
    values = [torch.tensor(value, dtype=torch.float64) for value in found["arguments"]]
    kind, keys = table[found["type"]]
    thing = kind(*values, **options).double()
    if isinstance(thing, constraints.Interval):  # Its constructor rounds to the default dtype.
        for key, value in zip(keys, values):
            setattr(thing, key, value)
    return thing


def build(found: Structure, warpings: Iterator[nn.Module]) -> stock.Kernel:
    """The kernel, with placeholder values. ``warpings`` stand in for the user's own, in order."""
    if "own" in found:
        raise MissingObjectError("kernel", found["own"])
    parts: list[Any] = [build(part, warpings) for part in found["parts"]]
    if (warping := found.get("warping")) and "own" in warping:
        parts = [next(warpings, None)]
        if parts[0] is None:
            raise MissingObjectError("warping", warping["own"])
    elif warping:
        parts = [_build_parameters(WARPINGS[warping["type"]](), warping["parameters"])]
    kind, keys = KERNELS[found["type"]]
    kernel = kind(*parts, **{key: found["arguments"][key] for key in keys})
    if "active_dims" in found:
        kernel.active_dims = torch.tensor(found["active_dims"], device="cpu")
    return _build_parameters(kernel, found["parameters"])


def _build_parameters(module: Any, found: Structure) -> Any:
    for name, entry in found.items():
        raw: Tensor = module.get_parameter(f"raw_{name}")
        raw.data = raw.new_zeros(entry["shape"])
        if constraint := entry.get("constraint"):
            forward, back = _TRANSFORMS[constraint["transform"]]
            made = _build_object(constraint, _CONSTRAINTS, transform=forward, inv_transform=back)
            module.register_constraint(f"raw_{name}", made)
        if "prior" in entry:
            access = Natural(name)
            made = _build_object(entry["prior"], PRIORS)
            module.register_prior(f"{name}_prior", made, access.get, access.set)
    return module


class MissingObjectError(ValueError):
    """A saved model needs an object that a file cannot hold."""

    def __init__(self, argument: str, name: str) -> None:
        super().__init__(
            f"The model was saved with its author's own {argument} ({name}), and a file holds no "
            f"code. Pass one like it: Kriging.load(path, {argument}=...)."
        )
