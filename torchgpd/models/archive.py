"""What a saved model holds, and how its likelihood is put together again."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from torchgpd.kernels import tree
from torchgpd.likelihoods.profile import ProfileLikelihood
from torchgpd.likelihoods.sites import Sites
from torchgpd.likelihoods.trend import Basis
from torchgpd.models import blueprint

Tensors = dict[str, Tensor]


def pack(likelihood: ProfileLikelihood, options: dict[str, Any]) -> tuple[dict[str, Any], Tensors]:
    data, kernel = likelihood.data, likelihood.kernel
    tensors = {name: part for name, part in data.arguments().items() if part is not None}
    tensors["probe"] = probe(likelihood)
    for prefix, module in (("kernel", kernel), ("levels", likelihood.levels)):
        tensors |= {f"{prefix}.{name}": tensor for name, tensor in module.state_dict().items()}
    if callable(trend := options["trend"]):
        options = options | {"trend": {"own": getattr(trend, "__name__", type(trend).__name__)}}
    first: dict[int, str] = {}
    parameters = list(kernel.named_parameters(remove_duplicate=False))
    description = {
        "options": options,
        "kernel": blueprint.describe(kernel),
        "frozen": [name for name, raw in parameters if not raw.requires_grad],
        "tied": {n: first[id(raw)] for n, raw in parameters if first.setdefault(id(raw), n) != n},
    }
    return description, tensors


def arguments(
    description: dict[str, Any],
    tensors: Tensors,
    kernel: Kernel | None,
    warping: nn.Module | Sequence[nn.Module] | None,
    trend: Basis | None,
) -> dict[str, Any]:
    """The arguments of ``Kriging`` that rebuild the model, all but its noise levels."""
    options = dict(description["options"])
    if isinstance(options["trend"], dict):
        if trend is None:
            raise blueprint.MissingObjectError("trend", options["trend"]["own"])
        options["trend"] = trend
    if kernel is None and "own" in description["kernel"]:
        raise blueprint.MissingObjectError("kernel", description["kernel"]["own"])
    if kernel is None:
        warpings = [warping] if isinstance(warping, nn.Module) else warping or []
        kernel = blueprint.build(description["kernel"], copy.deepcopy(warpings))
    else:
        kernel = copy.deepcopy(kernel)
    try:
        outcome = kernel.to(tensors["X"].dtype).load_state_dict(section(tensors, "kernel"), False)
    except RuntimeError as error:
        raise ValueError(f"The kernel or warping differs from the saved one. {error}") from error
    # Priors are rebuilt from the blueprint; their buffers' names are GPyTorch's own affair.
    if odd := [k for k in (*outcome.missing_keys, *outcome.unexpected_keys) if "_prior." not in k]:
        raise ValueError(f"The kernel or warping differs from the saved one in {', '.join(odd)}.")
    for name, original in description["tied"].items():
        owner, _, key = name.rpartition(".")
        setattr(kernel.get_submodule(owner), key, kernel.get_parameter(original))
    for name, raw in kernel.named_parameters():
        raw.requires_grad_(name not in description["frozen"])
    data = {name: tensors.get(name) for name in ("X", "y", "dy", "y_var", "dy_var")}
    return data | options | {"kernel": kernel, "dtype": tensors["X"].dtype}


def section(tensors: Tensors, prefix: str) -> Tensors:
    return {k.partition(".")[2]: v for k, v in tensors.items() if k.startswith(f"{prefix}.")}


@torch.no_grad()
def probe(likelihood: ProfileLikelihood) -> Tensor:
    """The kernel and the trend at a few points, by which a stand-in for either is recognised."""
    x = likelihood.data.x
    sites = Sites(x[:: -(-len(x) // 12)])
    kernel = sites.covariance(tree.bind(likelihood.kernel, x), sites)
    return torch.cat([kernel, likelihood.trend.rows(sites)], 1)


def check_probe(likelihood: ProfileLikelihood, saved: Tensor) -> None:
    found, count = probe(likelihood).cpu(), len(saved)
    tolerance = torch.finfo(saved.dtype).eps ** 0.45
    for what, columns in (("kernel or warping", slice(count)), ("trend", slice(count, None))):
        a, b = found[:, columns], saved[:, columns]
        if a.shape != b.shape or ((a - b).abs() > tolerance * b.abs().amax(0)).any():
            raise ValueError(
                f"The {what} gives other values than the one the model was saved with."
            )
