"""A kernel's own overall scale, which the process variance would duplicate."""

from dataclasses import dataclass

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgpd.kernels import tree
from torchgpd.kernels.hyperparameters import Hyperparameters
from torchgpd.kernels.parameters import Natural
from torchgpd.likelihoods.priors import Priors
from torchgpd.likelihoods.space import kernel_typicals

Keys = list[tuple[Kernel, str]]


def is_meant_in_units(kernel: Kernel) -> bool:
    """Whether a prior or a bound ties the kernel's scale to the units of the data."""
    amplitudes = tree.amplitudes(kernel)
    if not amplitudes:
        return False
    free = Hyperparameters(kernel, getattr(*amplitudes[0]))
    tied = Priors(free).reach()[0] | torch.stack(free.bounds()).isfinite().any(0)
    return any(tied[entry.place].any() for entry in free.entries if entry.owners[0] in amplitudes)


@dataclass(frozen=True)
class Held:
    """``key`` was frozen; scaling all of ``group`` together only trades against σ²."""

    key: tuple[Kernel, str]
    group: Keys


def hold(kernel: Kernel) -> list[Held]:
    """Freeze as many amplitudes as are redundant beside σ²."""
    held = []
    while group := tree.amplitudes(kernel):
        key = next((key for key in group if getattr(*key).numel() == 1), None)
        if key is None:
            break
        getattr(*key).requires_grad_(False)
        held.append(Held(key, group))
    return held


@torch.no_grad()
def normalise(kernel: Kernel, held: list[Held], x: Tensor) -> None:
    """Bring the frozen amplitudes to their typical values, so that σ² is the process's variance."""
    typicals = kernel_typicals(kernel, x, 1.0) if held else {}
    for item in held:
        accessors = [(owner, Natural(key.removeprefix("raw_"))) for owner, key in item.group]
        owner, access = accessors[item.group.index(item.key)]
        typical = typicals[item.key].value if item.key in typicals else 1.0
        factor = (typical / access.get(owner)).squeeze()
        for (owner, access), key in zip(accessors, item.group):
            if key == item.key or getattr(*key).any():  # One still at its default stays unset.
                access.set(owner, access.get(owner) * factor)
