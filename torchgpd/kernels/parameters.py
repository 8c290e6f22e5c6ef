"""Declaring a constrained hyperparameter, in GPyTorch's convention of a raw tensor behind it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import gpytorch
import torch
from gpytorch.constraints import Interval, Positive
from gpytorch.priors import Prior
from torch import Tensor, nn

from torchgpd.kernels.host_values import on_host, was_read
from torchgpd.runtime import input_ranges, torch_private

# The weak prior's standard deviation on a log lengthscale, as chosen with scripts/calibration.py,
# and on most other logarithms.
LENGTH_WIDTH, WIDTH = 2.0, 3.0


@dataclass(frozen=True)
class Natural:
    """Reads and writes ``name`` through its constraint. Unlike a lambda, it pickles."""

    name: str

    def get(self, module: gpytorch.Module) -> Tensor:
        raw = getattr(module, f"raw_{self.name}")
        constraint = getattr(module, f"raw_{self.name}_constraint", None)
        return raw if constraint is None else constraint.transform(raw)

    def set(self, module: gpytorch.Module, value: Any) -> None:
        raw = getattr(module, f"raw_{self.name}")
        # Straight to the parameter's dtype: by way of float32, 0.3 would lose nine digits.
        natural = torch.as_tensor(value, dtype=raw.dtype, device=raw.device).detach()
        classes = getattr(module, "classes", None)
        if classes and natural.shape[-1:] == (len(classes),) and self.name in module.per_input:
            each, natural = natural, natural[..., [classes.index(c) for c in range(raw.shape[-1])]]
            if not torch.allclose(natural[..., list(classes)], each):
                raise ValueError(
                    f"{self.name} is tied in the classes {classes}, but differs in one."
                )
        if natural.numel() == raw.numel():
            natural = natural.reshape(raw.shape)
        constraint = getattr(module, f"raw_{self.name}_constraint", None)
        stored = natural if constraint is None else constraint.inverse_transform(natural)
        if not (stored.isfinite().all() and (constraint is None or constraint.check(natural))):
            allowed = constraint or "finite"
            raise ValueError(f"{self.name} = {value} is outside its range, {allowed}")
        module.initialize(**{f"raw_{self.name}": stored})
        if was_read(module, self.name):
            fixed_at_two(module, self.name)


def natural(name: str) -> Any:
    """The property through which users read and set a hyperparameter."""
    access = Natural(name)
    return property(access.get, access.set)


def declare(
    module: gpytorch.Module,
    name: str,
    shape: tuple[int, ...],
    constraint: Interval | None = None,
    prior: Prior | None = None,
    value: Any = None,
    free: bool = True,
    positive: bool = True,
) -> None:
    """Register ``raw_name`` with its constraint, prior and starting value."""
    access = Natural(name)
    module.register_parameter(f"raw_{name}", nn.Parameter(torch.zeros(shape), requires_grad=free))
    if constraint is None and positive:
        constraint = Positive()
    if constraint is not None:
        module.register_constraint(f"raw_{name}", constraint)
    if value is not None and (constraint is None or constraint.initial_value is None):
        access.set(module, value)
    if prior is not None:
        if not isinstance(prior, Prior):
            raise TypeError(f"{name}_prior must be a gpytorch Prior, not {type(prior).__name__}")
        module.register_prior(f"{name}_prior", prior, access.get, access.set)


def reflect(raw: Tensor) -> Tensor:
    """Folds the line onto [0, 1]. A sigmoid would never reach 1, or leave it."""
    wrapped = raw.remainder(2)
    return torch.where(wrapped <= 1, wrapped, 2 - wrapped)


def unchanged(value: Tensor) -> Tensor:
    return value


def declare_exponent(
    module: gpytorch.Module,
    name: str,
    shape: tuple[int, ...],
    constraint: Interval | None,
    prior: Prior | None,
    value: Any,
    free: bool,
) -> None:
    """Register an exponent in (0, 2]."""
    exponents = torch.as_tensor(value, device="cpu")
    if not ((exponents > 0) & (exponents <= 2)).all():
        raise ValueError(f"{name} must be in (0, 2] to give a valid covariance, not {value}")
    constraint = constraint or Interval(0, 2, transform=reflect, inv_transform=unchanged)
    declare(module, name, shape, constraint, prior, value=value, free=free)
    fixed_at_two(module, name)


def fixed_at_two(module: gpytorch.Module, name: str) -> tuple[bool, ...]:
    """For each entry of an exponent's last axis, whether it is frozen at 2."""
    raw = getattr(module, f"raw_{name}")
    if raw.requires_grad or torch_private.is_transformed(raw):
        return (False,) * raw.shape[-1]

    def read() -> Tensor:
        return (Natural(name).get(module) == 2).reshape(-1, raw.shape[-1]).all(0)

    return on_host(module, name, raw, read)


@dataclass(frozen=True)
class Cycle:
    """A hyperparameter is ``factor * period ** power``, for a period along columns of ``x``."""

    x: Tensor
    factor: float = 1.0
    power: float = 1.0


@dataclass(frozen=True)
class SearchRange:
    """Where a fit looks for a hyperparameter, in its natural units.

    ``value`` is the typical one. It changes as ``length ** length_power`` when all lengths are
    stretched; a location has a ``spread`` in place of that. ``limits`` are factors on ``value``
    that bound the search, and ``width`` is the weak prior's standard deviation on its logarithm.
    """

    value: Tensor | float
    length_power: Tensor | float = 0.0
    spread: Tensor | float = 0.0
    limits: tuple[float, float] = (1e-8, 1e8)
    width: Tensor | float = WIDTH
    keeps_start: bool = False  # Whether every climb starts from the value as it is.
    cycles: tuple[Cycle, ...] = ()  # One for each entry, if the hyperparameter sets a period.

    @property
    def is_location(self) -> bool:
        return isinstance(self.spread, Tensor)

    def of_classes(self, classes: Sequence[int]) -> "SearchRange":
        """For one value a class, given this range for one value an input."""
        first = [classes.index(label) for label in range(max(classes) + 1)]
        value = self.value
        if isinstance(value, Tensor) and value.numel() == len(classes):
            members = value.new_tensor(
                [[label == c for c in range(len(first))] for label in classes]
            )
            value = (value.log() @ members / members.sum(0)).exp()
        cycles = self.cycles if len(self.cycles) <= 1 else tuple(self.cycles[i] for i in first)
        return replace(self, value=value, cycles=cycles)

    def times(self, factor: Tensor | float) -> "SearchRange":
        return replace(self, value=self.value * factor)


def length_range(x: Tensor, count: int) -> SearchRange:
    """Lengthscales at which typical pairs of points are neither alike nor unrelated."""
    ranges = input_ranges(x)
    if count == 1:
        ranges = ranges.square().mean().sqrt()
    typical = 0.5 * x.shape[-1] ** 0.5 * ranges
    return SearchRange(typical, length_power=1.0, limits=(1e-4, 1e4), width=LENGTH_WIDTH)


def lengthscale_ranges(kernel: gpytorch.kernels.Kernel, x: Tensor) -> dict[str, SearchRange]:
    if not kernel.has_lengthscale:
        return {}
    return {"lengthscale": length_range(x, kernel.raw_lengthscale.shape[-1])}


def period_range(x: Tensor, count: int, factor: float = 1.0, power: float = 1.0) -> SearchRange:
    """For ``count`` hyperparameters that are ``factor * period ** power``."""
    period = input_ranges(x) / 4
    period = period.mean() if count == 1 else period
    cycles = tuple(
        Cycle(columns, factor, power) for columns in ([x] if count == 1 else x.split(1, -1))
    )
    return SearchRange(factor * period**power, limits=(1e-4, 1e4), cycles=cycles)


def periodic_ranges(kernel: gpytorch.kernels.Kernel, x: Tensor) -> dict[str, SearchRange]:
    """A periodic kernel's lengthscale is a squared angle, and so has no units."""
    angle = SearchRange(2.0, length_power=2.0, limits=(1e-4, 1e6), width=WIDTH)
    period = period_range(x, kernel.raw_period_length.shape[-1])
    return {"lengthscale": angle, "period_length": period}
