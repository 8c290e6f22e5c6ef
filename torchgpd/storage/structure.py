"""A kernel's structure as JSON. Only the classes named here are ever built from a file."""

from collections.abc import Iterator, Mapping
from typing import Any

import torch
from gpytorch import constraints
from gpytorch import kernels as stock
from gpytorch.utils.transforms import inv_sigmoid, inv_softplus
from torch import Tensor, nn

from torchgpd.kernels.catalogue import KERNELS, MAPS, PRIORS, WARPINGS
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
    """The structure. A kernel, warping or map that only its author can make is marked ``own``."""
    try:
        return _describe_kernel(kernel, set())
    except _UsersOwn:
        return {"own": type(kernel).__name__}


def least_format(found: Structure) -> int:
    """The oldest format that has all of this structure, so that older releases open the file."""
    needs_second = found.get("type") in ("mapped", "periodic") or "classes" in found
    return max([1 + needs_second, *map(least_format, found.get("parts", []))])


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
    parts = [kernel.base_kernel] if name in ("scale", "mapped") else getattr(kernel, "kernels", [])
    found["parts"] = [_describe_kernel(part, done) for part in parts]
    if classes := getattr(kernel, "classes", None):
        found["classes"] = classes
    if name == "mapped":
        found["map"] = _describe_map(kernel.feature_map)
    if name == "gibbs":
        kind = next((key for key, cls in WARPINGS.items() if type(kernel.warping) is cls), None)
        found["warping"] = {"own": type(kernel.warping).__name__}
        if kind is not None:
            parameters = _describe_parameters(kernel.warping, done)
            found["warping"] = {"type": kind, "parameters": parameters}
    return found


def _describe_map(feature_map: Any) -> Structure:
    for name, kind in MAPS.items():
        if type(feature_map) is kind:
            return {"type": name, "shape": list(next(feature_map.parameters()).shape)}
    return {"own": getattr(feature_map, "__name__", type(feature_map).__name__)}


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
        same_layer = type(known) is type(transform) and repr(known) == repr(transform)
        if known is transform or same_layer:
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


def build(found: Structure, own: Mapping[str, Iterator[Any]]) -> stock.Kernel:
    """The kernel, with placeholder values. ``own`` has the user's warpings and maps, in order."""
    if "own" in found:
        raise MissingObjectError("kernel", found["own"])
    parts: list[Any] = [build(part, own) for part in found["parts"]]
    if (warping := found.get("warping")) and "own" in warping:
        parts = [_users_own("warping", warping, own)]
    elif warping:
        parts = [_build_parameters(WARPINGS[warping["type"]](), warping["parameters"])]
    if shaped := found.get("map"):
        # Either map takes its sizes from a matrix as wide as its parameter.
        zeros = torch.atleast_2d(torch.zeros(shaped.get("shape", 1)))
        is_own = "own" in shaped
        parts.append(
            _users_own("feature_map", shaped, own) if is_own else MAPS[shaped["type"]](zeros)
        )
    kind, keys = KERNELS[found["type"]]
    kernel = kind(*parts, **{key: found["arguments"][key] for key in keys})
    if "classes" in found:
        kernel.tie(found["classes"])
    if "active_dims" in found:
        kernel.active_dims = torch.tensor(found["active_dims"], device="cpu")
    return _build_parameters(kernel, found["parameters"])


def _users_own(argument: str, found: Structure, own: Mapping[str, Iterator[Any]]) -> Any:
    if (given := next(own[argument], None)) is None:
        raise MissingObjectError(argument, found["own"])
    return given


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
