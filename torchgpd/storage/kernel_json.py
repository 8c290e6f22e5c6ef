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


class _CustomCode(Exception):
    """The module holds code of the user's, which a file cannot."""


def describe(kernel: stock.Kernel) -> Structure:
    """The structure. A kernel, warping or map that only its author can make is marked ``own``."""
    try:
        return _describe_kernel(kernel, set())
    except _CustomCode:
        return {"own": type(kernel).__name__}


def oldest_format(structure: Structure) -> int:
    """The oldest format that has all of this structure, so that older releases open the file."""
    if structure.get("type") in ("mapped", "periodic") or "classes" in structure:
        return 2
    return max(map(oldest_format, structure.get("parts", [])), default=1)


def _describe_kernel(kernel: stock.Kernel, visited: set[nn.Module]) -> Structure:
    if type(kernel) not in _NAMES:
        raise _CustomCode
    name = _NAMES[type(kernel)]
    arguments = {key: getattr(kernel, key) for key in KERNELS[name][1]}
    if arguments.get("learn_power"):
        arguments["power"] = 1  # The state holds the learnt one.
    structure: Structure = {"type": name, "arguments": arguments}
    structure["parameters"] = _describe_parameters(kernel, visited)
    if kernel.active_dims is not None:
        structure["active_dims"] = kernel.active_dims.flatten().tolist()
    parts = [kernel.base_kernel] if name in ("scale", "mapped") else getattr(kernel, "kernels", [])
    structure["parts"] = [_describe_kernel(part, visited) for part in parts]
    if classes := getattr(kernel, "classes", None):
        structure["classes"] = classes
    if name == "mapped":
        structure["map"] = _describe_map(kernel.feature_map)
    if name == "gibbs":
        structure["warping"] = _describe_warping(kernel.warping, visited)
    return structure


def _describe_warping(warping: nn.Module, visited: set[nn.Module]) -> Structure:
    for name, kind in WARPINGS.items():
        if type(warping) is kind:
            return {"type": name, "parameters": _describe_parameters(warping, visited)}
    return {"own": type(warping).__name__}


def _describe_map(feature_map: Any) -> Structure:
    for name, kind in MAPS.items():
        if type(feature_map) is kind:
            return {"type": name, "shape": list(next(feature_map.parameters()).shape)}
    return {"own": getattr(feature_map, "__name__", type(feature_map).__name__)}


def _describe_parameters(module: Any, visited: set[nn.Module]) -> Structure:
    structure: Structure = {}
    for key, raw in module.named_parameters(recurse=False):
        entry: Structure = {"shape": list(raw.shape)}
        constraint = getattr(module, f"{key}_constraint", None)
        if constraint is not None:
            entry["constraint"] = _describe_object(constraint, _CONSTRAINTS)
            entry["constraint"]["transform"] = _transform_name(constraint._transform)
        structure[key.removeprefix("raw_")] = entry
    for key, owner, prior, closure, _ in module.named_priors():
        if owner is not module or module in visited:  # A kernel used twice has its priors once.
            continue
        name = key.removesuffix("_prior")
        is_on_parameter = name in structure and torch.equal(
            closure(module), Natural(name).get(module)
        )
        if not is_on_parameter or getattr(prior, "_transform", None) is not None:
            raise _CustomCode
        structure[name]["prior"] = _describe_object(prior, PRIORS)
    visited.add(module)
    return structure


def _transform_name(transform: Any) -> str:
    for name, (known, _) in _TRANSFORMS.items():
        same_layer = type(known) is type(transform) and repr(known) == repr(transform)
        if known is transform or same_layer:
            return name
    raise _CustomCode


def _describe_object(instance: Any, table: dict[str, tuple[Any, tuple[str, ...]]]) -> Structure:
    for name, (kind, keys) in table.items():
        if type(instance) is kind:
            return {"type": name, "arguments": [getattr(instance, key).tolist() for key in keys]}
    raise _CustomCode


def _build_object(structure: Structure, table: dict[str, Any], **options: Any) -> Any:
    values = [torch.tensor(value, dtype=torch.float64) for value in structure["arguments"]]
    kind, keys = table[structure["type"]]
    instance = kind(*values, **options).double()
    if isinstance(instance, constraints.Interval):  # Its constructor rounds to the default dtype.
        for key, value in zip(keys, values):
            setattr(instance, key, value)
    return instance


def build(structure: Structure, own: Mapping[str, Iterator[Any]]) -> stock.Kernel:
    """The kernel, with placeholder values. ``own`` has the user's warpings and maps, in order."""
    if "own" in structure:
        raise MissingObjectError("kernel", structure["own"])
    parts: list[Any] = [build(part, own) for part in structure["parts"]]
    if "warping" in structure:
        parts.append(_build_warping(structure["warping"], own))
    if "map" in structure:
        parts.append(_build_map(structure["map"], own))
    kind, keys = KERNELS[structure["type"]]
    kernel = kind(*parts, **{key: structure["arguments"][key] for key in keys})
    if "classes" in structure:
        kernel.tie(structure["classes"])
    if "active_dims" in structure:
        kernel.active_dims = torch.tensor(structure["active_dims"], device="cpu")
    return _build_parameters(kernel, structure["parameters"])


def _build_warping(structure: Structure, own: Mapping[str, Iterator[Any]]) -> Any:
    if "own" in structure:
        return _next_given("warping", structure, own)
    return _build_parameters(WARPINGS[structure["type"]](), structure["parameters"])


def _build_map(structure: Structure, own: Mapping[str, Iterator[Any]]) -> Any:
    if "own" in structure:
        return _next_given("feature_map", structure, own)
    # Either map takes its sizes from a matrix as wide as its parameter.
    return MAPS[structure["type"]](torch.atleast_2d(torch.zeros(structure["shape"])))


def _next_given(argument: str, structure: Structure, own: Mapping[str, Iterator[Any]]) -> Any:
    given = next(own[argument], None)
    if given is None:
        raise MissingObjectError(argument, structure["own"])
    return given


def _build_parameters(module: Any, structure: Structure) -> Any:
    for name, entry in structure.items():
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
