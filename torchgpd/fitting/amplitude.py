"""A kernel's own overall scale, which the process variance would duplicate."""

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgpd.fitting.priors import Priors
from torchgpd.fitting.ranges import kernel_ranges
from torchgpd.kernels import tree
from torchgpd.kernels.hyperparameters import Hyperparameters
from torchgpd.kernels.parameters import Natural

# A parameter that was frozen, and all those whose common factor only trades against σ².
FrozenAmplitudes = dict[tuple[Kernel, str], list[tuple[Kernel, str]]]


def is_meant_in_units(kernel: Kernel) -> bool:
    """Whether a prior or a bound ties the kernel's scale to the units of the data."""
    amplitudes = tree.amplitudes(kernel)
    if not amplitudes:
        return False
    free = Hyperparameters(kernel, getattr(*amplitudes[0]))
    has_prior, _, _ = Priors(free).coverage()
    lower, upper = free.bounds()
    tied = has_prior | lower.isfinite() | upper.isfinite()
    return any(tied[entry.place].any() for entry in free.entries if entry.owners[0] in amplitudes)


def freeze_redundant(kernel: Kernel) -> FrozenAmplitudes:
    """Freeze as many amplitudes as are redundant beside σ²."""
    frozen = {}
    while group := tree.amplitudes(kernel):
        key = next((key for key in group if getattr(*key).numel() == 1), None)
        if key is None:
            break
        getattr(*key).requires_grad_(False)
        frozen[key] = group
    return frozen


@torch.no_grad()
def normalise(kernel: Kernel, frozen: FrozenAmplitudes, x: Tensor) -> None:
    """Bring the frozen amplitudes to their typical values, so that σ² is the process's variance."""
    ranges = kernel_ranges(kernel, x, variance=1.0) if frozen else {}
    for key, group in frozen.items():
        accessors = {(owner, raw): Natural(raw.removeprefix("raw_")) for owner, raw in group}
        typical = ranges[key].value if key in ranges else 1.0
        factor = (typical / accessors[key].get(key[0])).squeeze()
        for (owner, raw), access in accessors.items():
            if (owner, raw) == key or getattr(owner, raw).any():  # One at its default stays unset.
                access.set(owner, access.get(owner) * factor)
