"""A kernel's structure as JSON. Only the classes named here are ever built from a file."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from gpytorch import constraints, priors
from gpytorch import kernels as stock
from gpytorch.utils.transforms import inv_sigmoid, inv_softplus
from torch import Tensor, nn

from torchgpd import kernels
from torchgpd.kernels.parameters import Natural, reflect, unchanged

# Each name's class, and the attributes that are also its constructor's arguments.
KERNELS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "rbf": (kernels.RBFKernel, ("ard_num_dims",)),
    "matern": (kernels.MaternKernel, ("ard_num_dims", "nu")),
    "exponential": (kernels.ExponentialKernel, ("ard_num_dims",)),
    "rq": (kernels.RQKernel, ("ard_num_dims",)),
    "gamma_exponential": (kernels.GammaExponentialKernel, ("ard_num_dims",)),
    "power_exponential": (kernels.PowerExponentialKernel, ("ard_num_dims",)),
    "constant": (kernels.ConstantKernel, ()),
    "linear": (kernels.LinearKernel, ("ard_num_dims",)),
    "polynomial": (kernels.PolynomialKernel, ("ard_num_dims", "power", "learn_power")),
    "gibbs": (kernels.GibbsKernel, ()),
    "scale": (kernels.ScaleKernel, ()),
    "sum": (kernels.AdditiveKernel, ()),
    "product": (kernels.ProductKernel, ()),
}
WARPINGS: dict[str, Any] = {
    "constant": kernels.ConstantWarping,
    "inverse_gaussian": kernels.InverseGaussianWarping,
    "tanh": kernels.TanhWarping,
}
PRIORS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "normal": (priors.NormalPrior, ("loc", "scale")),
    "lognormal": (priors.LogNormalPrior, ("loc", "scale")),
    "gamma": (priors.GammaPrior, ("concentration", "rate")),
    "uniform": (priors.UniformPrior, ("low", "high")),
    "half_normal": (priors.HalfNormalPrior, ("scale",)),
    "half_cauchy": (priors.HalfCauchyPrior, ("scale",)),
    "smoothed_box": (priors.SmoothedBoxPrior, ("a", "b", "sigma")),
}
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
_NAMES = {kind: name for name, (kind, _) in KERNELS.items()} | {
    stock.ScaleKernel: "scale",
    stock.AdditiveKernel: "sum",
    stock.ProductKernel: "product",
}
Blueprint = dict[str, Any]


class _UsersOwn(Exception):
    """The module holds code of the user's."""


def describe(kernel: stock.Kernel) -> Blueprint:
    """The blueprint. A kernel or warping that only its author can make is marked ``own``."""
    try:
        return _describe_kernel(kernel, set())
    except _UsersOwn:
        return {"own": type(kernel).__name__}


def _describe_kernel(kernel: stock.Kernel, done: set[nn.Module]) -> Blueprint:
    if type(kernel) not in _NAMES:
        raise _UsersOwn
    name = _NAMES[type(kernel)]
    arguments = {key: getattr(kernel, key) for key in KERNELS[name][1]}
    if arguments.get("learn_power"):
        arguments["power"] = 1  # The state holds the learnt one.
    found: Blueprint = {
        "type": name,
        "arguments": arguments,
        "parameters": _describe_parameters(kernel, done),
    }
    if kernel.active_dims is not None:
        found["active_dims"] = kernel.active_dims.flatten().tolist()
    parts = [kernel.base_kernel] if name == "scale" else getattr(kernel, "kernels", [])
    found["parts"] = [_describe_kernel(part, done) for part in parts]
    if name == "gibbs":
        kind = next((key for key, cls in WARPINGS.items() if type(kernel.warping) is cls), None)
        found["warping"] = {"own": type(kernel.warping).__name__}
        if kind is not None:
            found["warping"] = {
                "type": kind,
                "parameters": _describe_parameters(kernel.warping, done),
            }
    return found


def _describe_parameters(module: Any, done: set[nn.Module]) -> Blueprint:
    found: Blueprint = {}
    for key, raw in module.named_parameters(recurse=False):
        entry = found[key.removeprefix("raw_")] = {"shape": list(raw.shape)}
        if (constraint := getattr(module, f"{key}_constraint", None)) is not None:
            forward, names = constraint._transform, iter(_TRANSFORMS.items())
            transform = next(
                (k for k, (f, _) in names if f is forward or _same_layer(f, forward)), None
            )
            if transform is None:
                raise _UsersOwn
            entry["constraint"] = _describe_object(constraint, _CONSTRAINTS) | {
                "transform": transform
            }
    # A kernel that is used twice has its priors once.
    for key, (prior, closure, _) in ({} if module in done else module._priors).items():
        name = key.removesuffix("_prior")
        plain = name in found and torch.equal(closure(module), Natural(name).get(module))
        if not plain or getattr(prior, "_transform", None) is not None:
            raise _UsersOwn
        found[name]["prior"] = _describe_object(prior, PRIORS)
    done.add(module)
    return found


def _same_layer(a: Any, b: Any) -> bool:
    return isinstance(a, nn.Module) and type(a) is type(b) and repr(a) == repr(b)


def _describe_object(thing: Any, table: dict[str, tuple[Any, tuple[str, ...]]]) -> Blueprint:
    for name, (kind, keys) in table.items():
        if type(thing) is kind:
            return {"type": name, "arguments": [getattr(thing, key).tolist() for key in keys]}
    raise _UsersOwn


def _build_object(found: Blueprint, table: dict[str, Any], **options: Any) -> Any:
    values = [
        torch.tensor(value, dtype=torch.float64, device="cpu") for value in found["arguments"]
    ]
    kind, keys = table[found["type"]]
    thing = kind(*values, **options).double()
    if isinstance(thing, constraints.Interval):  # Its constructor rounds to the default dtype.
        for key, value in zip(keys, values):
            setattr(thing, key, value)
    return thing


def build(blueprint: Blueprint, warpings: Sequence[nn.Module]) -> stock.Kernel:
    """The kernel, with placeholder values. ``warpings`` stand in for the user's own, in order."""
    return _build_kernel(blueprint, iter(warpings))


def _build_kernel(found: Blueprint, warpings: Iterator[nn.Module]) -> stock.Kernel:
    parts: list[Any] = [_build_kernel(part, warpings) for part in found["parts"]]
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


def _build_parameters(module: Any, found: Blueprint) -> Any:
    for name, entry in found.items():
        raw: Tensor = module._parameters[f"raw_{name}"]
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
