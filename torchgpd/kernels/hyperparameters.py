"""A module's free hyperparameters as one vector, whatever constraints store them."""

import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import torch
from gpytorch.constraints import Interval, LessThan
from torch import Tensor, nn

from torchgpd.runtime import has_values, torch_private, transforms_active

# A constraint's bound has no finite raw value, so a search stays eps ** this of the width inside.
_MARGIN_EXPONENT = 0.6


class _Unconstrained(nn.Module):
    """Takes a constraint's place while a raw parameter holds its natural value."""

    @staticmethod
    def transform(value: Tensor) -> Tensor:
        return value


_UNCONSTRAINED: Any = _Unconstrained()


@dataclass
class Entry:
    """One parameter tensor, and each place (several, if it is tied) where a module holds it."""

    name: str
    raw: nn.Parameter
    constraint: Interval | None
    owners: list[tuple[nn.Module, str]] = field(default_factory=list)
    place: slice = field(init=False)  # Where it lies in τ.

    def __post_init__(self) -> None:
        self.positive = self.constraint is not None and not isinstance(self.constraint, LessThan)
        if self.constraint is not None and has_values(self.constraint.lower_bound):
            self.positive = all(
                bound >= 0 for bound in self.constraint.lower_bound.flatten().tolist()
            )

    def natural(self) -> Tensor:
        """The value as the user sees it, after the constraint's transform."""
        return self.raw if self.constraint is None else self.constraint.transform(self.raw)

    def names(self) -> list[str]:
        """One for each number, such as ``lengthscale[1]``."""
        shape = [size for size in self.raw.shape if size > 1]
        if not shape:
            return [self.name]
        indices = itertools.product(*map(range, shape))
        return [f"{self.name}[{', '.join(map(str, index))}]" for index in indices]


class Hyperparameters:
    """The coordinates ``τ``: the logarithm of each positive hyperparameter, and the rest as is.

    Parameters with ``requires_grad=False`` are left out, unless ``frozen`` is set. Names drop
    ``raw_``, and their first part if it is among ``prefixes``. ``τ`` has the dtype and device of
    ``like``.
    """

    def __init__(
        self, module: nn.Module, like: Tensor, prefixes: tuple[str, ...] = (), frozen: bool = False
    ) -> None:
        self.module = module
        self.like = like
        entries: dict[int, Entry] = {}
        for path, owner in module.named_modules():
            for key, raw in torch_private.registries(owner)[0].items():
                if raw is None or not (raw.requires_grad or frozen):
                    continue
                name = f"{path}.{key.removeprefix('raw_')}".lstrip(".")
                if name.startswith(prefixes):
                    name = name.partition(".")[2]
                constraint = getattr(owner, f"{key}_constraint", None)
                entry = entries.setdefault(id(raw), Entry(name, raw, constraint))
                entry.owners.append((owner, key))
        self.entries = list(entries.values())
        self.names: list[str] = []
        for entry in self.entries:
            entry.place = slice(len(self.names), len(self.names) + entry.raw.numel())
            self.names += entry.names()

    def __len__(self) -> int:
        return len(self.names)

    @property
    def positive(self) -> Tensor:
        """Which coordinates of ``τ`` are logarithms."""
        flags = [entry.positive for entry in self.entries for _ in range(entry.raw.numel())]
        return torch.tensor(flags, dtype=torch.bool, device=self.like.device)

    def get(self, differentiable: bool = False) -> Tensor:
        """The module's current ``τ``."""
        parts = [self.like.new_zeros(0)]
        for entry in self.entries:
            value = entry.natural().to(self.like)
            coordinates = value.log() if entry.positive else value
            parts.append(coordinates.flatten())
        tau = torch.cat(parts)
        return tau if differentiable else tau.detach()

    def _natural(self, entry: Entry, tau: Tensor) -> Tensor:
        part = tau[entry.place].reshape(entry.raw.shape)
        return part.exp() if entry.positive else part

    @torch.no_grad()
    def set(self, tau: Tensor) -> None:
        """Write ``τ`` into the module's raw parameters."""
        for entry in self.entries:
            value = self._natural(entry, tau).to(entry.raw)
            constraint = entry.constraint
            entry.raw.copy_(value if constraint is None else constraint.inverse_transform(value))

    @contextmanager
    def at(self, tau: Tensor, stored: bool = False) -> Iterator[None]:
        """Inside, the module reads its hyperparameters from ``tau``, differentiably.

        The constraints are bypassed, as a round trip through them loses digits near their bounds,
        unless the raw values are needed as they would be ``stored``.
        """
        replaced: list[tuple[dict, str, object]] = []
        try:
            for entry in self.entries:
                value = self._natural(entry, tau)
                # Kernels tell free exponents from frozen ones by this.
                if not (value.requires_grad or transforms_active()):
                    value = value.detach().requires_grad_()
                if stored and entry.constraint is not None:
                    value = entry.constraint.inverse_transform(value)
                for owner, key in entry.owners:
                    parameters, _, children = torch_private.registries(owner)
                    swaps = [(parameters, key, value)]
                    if entry.constraint is not None and not stored:
                        swaps.append((children, f"{key}_constraint", _UNCONSTRAINED))
                    for table, name, new in swaps:
                        replaced.append((table, name, table[name]))
                        table[name] = new
            yield
        finally:
            for table, name, old in reversed(replaced):
                table[name] = old

    def bounds(self) -> tuple[Tensor, Tensor]:
        """The constraints' bounds in ``τ``, drawn in just enough to be stored."""
        lower = self.like.new_full((len(self),), -math.inf)
        upper = torch.full_like(lower, math.inf)
        for entry in self.entries:
            if entry.constraint is None:
                continue
            low = entry.constraint.lower_bound.to(self.like).expand(entry.raw.shape).flatten()
            high = entry.constraint.upper_bound.to(self.like).expand(entry.raw.shape).flatten()
            if entry.positive:
                low = low.log()
                high = high.log()
            width = (high - low).nan_to_num(posinf=1)
            margin = torch.finfo(entry.raw.dtype).eps ** _MARGIN_EXPONENT * width
            lower[entry.place] = low + margin
            upper[entry.place] = high - margin
        return lower, upper
