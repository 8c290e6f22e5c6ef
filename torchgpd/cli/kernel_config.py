"""A kernel from a config's ``[kernel]`` table."""

import inspect
import math
from typing import Any

import torch
from gpytorch.constraints import GreaterThan, Interval, LessThan
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgpd.cli.config import check_keys, choice
from torchgpd.cli.table import key
from torchgpd.cli.text import suggestion
from torchgpd.kernels.parameters import Natural, input_ranges
from torchgpd.models.blueprint import KERNELS, PRIORS, WARPINGS

_COMMON = ("type", "fixed", "priors", "bounds")
_PARTS = {"sum": "terms", "product": "factors", "scale": "base", "gibbs": "warping"}
_NOT_FROM_CONFIGS = ("self", "kwargs", "options", "ard_num_dims", "batch_shape", "active_dims")


def build_kernel(table: Any, names: list[str], x: Tensor) -> Kernel:
    """``x`` holds the training inputs, whose columns are ``names``."""
    table = _as_table(table, "kernel")
    name = choice(table.get("type", "matern"), KERNELS, "kernel type")
    kind, attributes = KERNELS[name]
    columns = [_column(wanted, names) for wanted in _as_list(table.get("inputs", names))]
    names, x, part = [names[c] for c in columns], x[:, columns], _PARTS.get(name)
    own = [] if part else _arguments(kind)
    arguments = {k: table[k] for k in own if k in table}
    if "ard_num_dims" in attributes and _flag(table.get("ard", True), "ard"):
        arguments["ard_num_dims"] = len(columns)
    if name == "polynomial":
        arguments.setdefault("power", 2)
    parts: list[Any] = []
    if name == "gibbs":
        parts = [_warping(table.get("warping", "tanh"), x)]
    elif part:
        check_keys(table, [*_COMMON, "inputs", part, "outputscale"], f"the {name} kernel")
        if not table.get(part):
            raise ValueError(f"A {name} kernel needs the key {part}.")
        parts = [build_kernel(inner, names, x) for inner in _as_list(table[part])]
    if name == "scale" and "inputs" in table:
        raise ValueError("A scale kernel takes the inputs of its base; name them there.")
    kernel = _made(kind, parts, arguments, f"{name} kernel")
    if "inputs" in table:
        kernel.active_dims = torch.tensor(columns)
    extra = [
        *own,
        "inputs",
        *(["ard"] if "ard_num_dims" in attributes else []),
        *([part] if part else []),
    ]
    _configure(kernel, table, extra, f"the {name} kernel")
    return kernel


def _warping(table: Any, x: Tensor) -> torch.nn.Module:
    table = _as_table(table, "warping")
    name = choice(table.get("type", "tanh"), WARPINGS, "warping type")
    # What the config leaves out starts from the data's scales.
    size, middle = input_ranges(x), (x.amin(0) + x.amax(0)) / 2
    base = torch.as_tensor(table.get("base", size / 2), dtype=x.dtype)
    starts = {"lengthscale": size / 2, "left": size / 2, "right": size / 4, "base": base}
    starts |= {"dip": base / 2, "location": middle, "width": size / 10}
    starts["learn_location"] = "location" not in table or name == "tanh"  # type: ignore[assignment]
    own = _arguments(WARPINGS[name])
    warping = _made(
        WARPINGS[name], [], {k: table.get(k, starts[k]) for k in own}, f"{name} warping"
    )
    _configure(warping, table, own, f"the {name} warping")
    return warping


def _arguments(kind: type) -> list[str]:
    names = inspect.signature(kind).parameters
    plain = (name for name in names if not name.endswith(("_prior", "_constraint")))
    return [name for name in plain if name not in _NOT_FROM_CONFIGS]


def _made(kind: Any, parts: list[Any], arguments: dict[str, Any], what: str) -> Any:
    for name, value in arguments.items():
        if name.startswith("learn_"):
            _flag(value, name)
        elif isinstance(value, str):
            raise ValueError(f"{name} of the {what} must be a number, not the text {value!r}.")
    try:
        return kind(*parts, **arguments).double()
    except (TypeError, RuntimeError) as error:
        raise ValueError(f"Cannot make the {what} from {arguments}: {error}") from None


def _configure(module: Any, table: dict[str, Any], extra: list[str], where: str) -> None:
    """Apply the table's starting values, bounds, priors and fixed parameters."""
    names = [raw.removeprefix("raw_") for raw, _ in module.named_parameters(recurse=False)]
    check_keys(table, [*_COMMON, *extra, *names], where)
    bounds, priors = (_as_table(table.get(k, {}), k, named=False) for k in ("bounds", "priors"))
    fixed = dict.fromkeys(_as_list(table.get("fixed", [])))
    for section, found in (("bounds", bounds), ("priors", priors), ("fixed", fixed)):
        check_keys(found, names, f"{section} of {where}")
    for name in names:
        access = Natural(name)
        try:
            if name in bounds:
                before, constraint = access.get(module).detach(), _constraint(*bounds[name])
                module.register_constraint(f"raw_{name}", constraint)
                if getattr(module, f"raw_{name}").any() and constraint.check(before):
                    access.set(module, before)
            if name in table:
                access.set(module, table[name])
            if name in priors:
                module.register_prior(f"{name}_prior", _prior(priors[name]), access.get, access.set)
        except (TypeError, RuntimeError) as error:
            raise ValueError(f"Cannot set {name} of {where}: {error}") from None
        if name in fixed:
            getattr(module, f"raw_{name}").requires_grad_(False)


def _constraint(lower: float, upper: float) -> Interval:
    if math.isinf(upper):
        return GreaterThan(lower)
    return LessThan(upper) if math.isinf(lower) else Interval(lower, upper)


def _prior(table: Any) -> Any:
    table = _as_table(table, "prior")
    name = choice(table.get("type"), PRIORS, "prior type")
    kind, keys = PRIORS[name]
    check_keys(table, ["type", *keys], f"the {name} prior")
    if missing := [k for k in keys if k not in table]:
        raise ValueError(f"The {name} prior needs {' and '.join(missing)}.")
    values = (torch.tensor(table[k], dtype=torch.float64) for k in keys)
    return kind(*values, validate_args=True)


def _column(name: Any, names: list[str]) -> int:
    if name in names:
        return names.index(name)
    if (keys := [key(other) for other in names]).count(key(str(name))) != 1:
        raise ValueError(
            f"The kernel names {name!r}, which is not an input. {suggestion(str(name), names)}"
        )
    return keys.index(key(name))


def _as_table(value: Any, what: str, named: bool = True) -> dict[str, Any]:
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
