"""A kernel from a config's ``[kernel]`` table."""

import inspect
import math
from functools import partial
from typing import Any

import torch
from gpytorch.constraints import GreaterThan, Interval, LessThan
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgpd.data.tables import check_keys, choice
from torchgpd.data.tables.names import name_key
from torchgpd.data.tables.text import suggestion
from torchgpd.kernels.catalogue import KERNELS, MAPS, PRIORS, WARPINGS
from torchgpd.kernels.gibbs import WIDTHS_PER_RANGE
from torchgpd.kernels.mapped import Amplitude, LinearMap, MappedKernel
from torchgpd.kernels.parameters import Natural
from torchgpd.kernels.symmetry import merge_classes
from torchgpd.runtime import input_ranges

MAX_DEPTH = 12  # GPyTorch's time to make a composite doubles with each level.
MAX_PARTS = 1000  # So that a runaway config is refused, and does not seem to hang.

_COMMON_KEYS = ("type", "fixed", "priors", "bounds")
# The key under which a kernel of each composite type holds its parts.
_PARTS_KEY = {
    "sum": "terms",
    "product": "factors",
    "scale": "base",
    "gibbs": "warping",
    "mapped": "base",
}
_NOT_FROM_CONFIGS = ("kwargs", "options", "ard_num_dims", "batch_shape", "active_dims")


def build_kernel(table: Any, names: list[str], x: Tensor, dy: Tensor | None = None) -> Kernel:
    """The float64 kernel that a config's ``[kernel]`` table describes.

    Args:
        table: The table as a dict, or just the name of a type. Beside ``type`` and the kernel's own
            arguments it may hold ``inputs``, ``ard``, starting values, ``bounds``, ``priors`` and
            ``fixed``; a composite holds its ``terms``, ``factors``, ``base`` or ``warping``.
        names: The names of the ``d`` inputs.
        x: The training inputs, ``(n, d)``. A warping or a map starts from their scales.
        dy: Their gradients, if there are any. A learnt linear map starts from their directions.

    Example:
        >>> table = {"type": "matern", "nu": 1.5, "inputs": ["span"]}
        >>> kernel = build_kernel(table, ["mach", "span"], torch.rand(5, 2))
        >>> kernel.nu, kernel.active_dims.tolist()
        (1.5, [1])
    """
    table = _as_table(table, "kernel")
    _check_size(table)
    name = choice(table.get("type", "matern"), KERNELS, "kernel type")
    where = f"the {name} kernel"
    constructor, attributes = KERNELS[name]

    # From here on, only the inputs that this kernel sees.
    columns = [_column(wanted, names) for wanted in _as_list(table.get("inputs", names))]
    names = [names[column] for column in columns]
    x = x[:, columns]
    dy = None if dy is None else dy[:, columns]

    allowed_keys = [] if name in _PARTS_KEY else _argument_names(constructor)
    arguments = {key: table[key] for key in allowed_keys if key in table}
    allowed_keys.append("inputs")
    if "ard_num_dims" in attributes:
        allowed_keys += ["ard", "tied"]
        if _flag(table.get("ard", True), "ard"):
            arguments["ard_num_dims"] = len(columns)
    if name == "polynomial":
        arguments.setdefault("power", 2)
    if name == "mapped":
        allowed_keys += ["base", "map", "permutations"]
        constructor = partial(_build_mapped, table, x, dy)
    elif name in _PARTS_KEY:
        allowed_keys.append(_PARTS_KEY[name])
        constructor = partial(constructor, *_build_parts(name, table, names, x, dy))
    kernel = _construct(constructor, arguments, where)

    if "tied" in table and "tied" in allowed_keys:
        if "ard_num_dims" not in arguments:
            raise ValueError("tied has no use with ard = false, which ties all the inputs.")
        kernel.tie(_tied_classes(table["tied"], names))
    if "inputs" in table:
        kernel.active_dims = torch.tensor(columns)
    _configure(kernel, table, allowed_keys, where)
    return kernel


def _check_size(table: dict[str, Any]) -> None:
    level = [table]
    count = 0
    for _ in range(MAX_DEPTH):
        count += len(level)
        parts = []
        for parent in level:
            for key in ("terms", "factors", "base"):
                parts += _as_list(parent.get(key, []))
        level = [part if isinstance(part, dict) else {} for part in parts]
    if level or count > MAX_PARTS:
        raise ValueError(
            f"The kernel is over the limit of {MAX_DEPTH} levels of nesting, or of {MAX_PARTS} "
            "parts."
        )


def _build_parts(
    name: str, table: dict[str, Any], names: list[str], x: Tensor, dy: Tensor | None
) -> list[Any]:
    """The warping or the kernels inside a kernel of this type."""
    key = _PARTS_KEY[name]
    if name == "gibbs":
        return [_build_warping(table.get(key, "tanh"), x)]
    check_keys(table, [*_COMMON_KEYS, "inputs", key, "outputscale"], f"the {name} kernel")
    if not table.get(key):
        raise ValueError(f"A {name} kernel needs the key {key}.")
    parts = [build_kernel(inner, names, x, dy) for inner in _as_list(table[key])]
    if name == "scale" and "inputs" in table:
        raise ValueError("A scale kernel takes the inputs of its base; name them there.")
    return parts


def _tied_classes(groups: Any, names: list[str]) -> list[int]:
    """A class for each input, from lists of the inputs that share one."""
    positions = []
    for group in _as_list(groups):
        if not isinstance(group, list):
            raise ValueError(f'tied must hold lists of inputs, as [["x", "y"]], not {group!r}.')
        positions.append([_column(name, names) for name in group])
    return merge_classes(list(range(len(names))), positions)


def _build_mapped(table: dict[str, Any], x: Tensor, dy: Tensor | None) -> Kernel:
    if "fixed" in table:
        raise ValueError("To fix a map, write map.learn = false; the base has its own key fixed.")
    settings = _as_table(table.get("map", "linear"), "map")
    name = choice(settings.get("type", "linear"), MAPS, "map type")
    map_keys = ("matrix", "rank") if name == "linear" else ("growth",)
    check_keys(settings, ["type", "learn", *map_keys], f"the {name} map")
    learn = _flag(settings.get("learn", "matrix" not in settings), "learn")
    if name == "amplitude":
        if "base" in table or "permutations" in table:
            raise ValueError("An amplitude has no base; make it one of the factors of a product.")
        return Amplitude(x, settings.get("growth", 0.0), learn).as_kernel()
    if "matrix" in settings and "rank" in settings:
        raise ValueError("A linear map takes a matrix or a rank, not both.")
    if "matrix" in settings:
        linear = LinearMap(settings["matrix"], learn)
    else:
        linear = LinearMap.for_data(x, dy, settings.get("rank"), learn)
    features = linear(x).detach()
    names = [f"feature{j}" for j in range(features.shape[1])]
    base = build_kernel(table.get("base", "matern"), names, features)
    return MappedKernel(base, linear, table.get("permutations"))


def _build_warping(table: Any, x: Tensor) -> torch.nn.Module:
    table = _as_table(table, "warping")
    name = choice(table.get("type", "tanh"), WARPINGS, "warping type")
    # What the config leaves out starts from the data's scales.
    ranges = input_ranges(x)
    base = torch.as_tensor(table.get("base", ranges / 2), dtype=x.dtype)
    starts = {
        "lengthscale": ranges / 2,
        "left": ranges / 2,
        "right": ranges / 4,  # Unlike left, or the step's location and width would have no effect.
        "base": base,
        "dip": base / 2,
        "location": (x.amin(0) + x.amax(0)) / 2,
        "width": ranges / WIDTHS_PER_RANGE,
        "learn_location": "location" not in table or name == "tanh",
    }
    keys = _argument_names(WARPINGS[name])
    arguments = {key: table.get(key, starts[key]) for key in keys}
    warping = _construct(WARPINGS[name], arguments, where=f"the {name} warping")
    _configure(warping, table, keys, where=f"the {name} warping")
    return warping


def _argument_names(kind: type) -> list[str]:
    """The constructor's arguments that a config may give."""
    names = inspect.signature(kind).parameters
    plain = (name for name in names if not name.endswith(("_prior", "_constraint")))
    return [name for name in plain if name not in _NOT_FROM_CONFIGS]


def _construct(constructor: Any, arguments: dict[str, Any], where: str) -> Any:
    """The float64 module, or a ValueError that says ``where`` in the config the fault lies."""
    for name, value in arguments.items():
        if name.startswith("learn_"):
            _flag(value, name)
        elif isinstance(value, str):
            raise ValueError(f"{name} of {where} must be a number, not the text {value!r}.")
    try:
        return constructor(**arguments).double()
    except (TypeError, RuntimeError) as error:
        raise ValueError(f"Cannot make {where} from {arguments}: {error}") from None


def _configure(module: Any, table: dict[str, Any], keys: list[str], where: str) -> None:
    """Apply the table's starting values, bounds, priors and fixed parameters.

    ``keys`` are the others that the table may hold.
    """
    names = [raw.removeprefix("raw_") for raw, _ in module.named_parameters(recurse=False)]
    check_keys(table, [*_COMMON_KEYS, *keys, *names], where)
    bounds = _as_table(table.get("bounds", {}), "bounds", named=False)
    priors = _as_table(table.get("priors", {}), "priors", named=False)
    fixed = dict.fromkeys(_as_list(table.get("fixed", [])))
    for section, found in (("bounds", bounds), ("priors", priors), ("fixed", fixed)):
        check_keys(found, names, f"{section} of {where}")
    for name in names:
        access = Natural(name)
        try:
            if name in bounds:
                _set_bounds(module, name, bounds[name])
            if name in table:
                access.set(module, table[name])
            if name in priors:
                prior = _build_prior(priors[name])
                module.register_prior(f"{name}_prior", prior, access.get, access.set)
        except (TypeError, RuntimeError) as error:
            raise ValueError(f"Cannot set {name} of {where}: {error}") from None
        if name in fixed:
            getattr(module, f"raw_{name}").requires_grad_(False)


def _set_bounds(module: Any, name: str, bounds: Any) -> None:
    access = Natural(name)
    before = access.get(module).detach()
    constraint = _constraint(*bounds)
    module.register_constraint(f"raw_{name}", constraint)
    # A raw value of 0 was never set. Any other stays, if the bounds allow it.
    if getattr(module, f"raw_{name}").any() and constraint.check(before):
        access.set(module, before)


def _constraint(lower: float, upper: float) -> Interval:
    if math.isinf(upper):
        return GreaterThan(lower)
    return LessThan(upper) if math.isinf(lower) else Interval(lower, upper)


def _build_prior(table: Any) -> Any:
    table = _as_table(table, "prior")
    name = choice(table.get("type"), PRIORS, "prior type")
    kind, keys = PRIORS[name]
    check_keys(table, ["type", *keys], f"the {name} prior")
    missing = [key for key in keys if key not in table]
    if missing:
        raise ValueError(f"The {name} prior needs {' and '.join(missing)}.")
    values = (torch.tensor(table[key], dtype=torch.float64) for key in keys)
    return kind(*values, validate_args=True)


def _column(name: Any, names: list[str]) -> int:
    """The position of the input with this name, or of the only one spelt much like it."""
    if name in names:
        return names.index(name)
    keys = [name_key(other) for other in names]
    if keys.count(name_key(str(name))) != 1:
        hint = suggestion(str(name), names)
        raise ValueError(f"The kernel names {name!r}, which is not an input. {hint}")
    return keys.index(name_key(name))


def _as_table(value: Any, what: str, named: bool = True) -> dict[str, Any]:
    """If ``named``, a bare name is short for a table with only that ``type``."""
    if named and isinstance(value, str):
        return {"type": value}
    if not isinstance(value, dict):
        raise ValueError(f"{what} must be a table, not {value!r}.")
    return value


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"{name} must be true or false, not {value!r}.")
    return value
