"""Declaring a hyperparameter, and the range in which a fit looks for it.

As in GPyTorch, a module stores ``raw_name``, and a constraint transforms that to the natural value,
``name``, which the user reads and sets.
"""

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

# The weak prior's standard deviation on a logarithm.
LENGTHSCALE_PRIOR_STD = 2.0  # For a lengthscale; chosen with scripts/calibration.py.
PRIOR_STD = 3.0  # For most others, of which the inputs' ranges say less.

# Factors on a typical value that bound the search.
_DEFAULT_LIMITS = (1e-8, 1e8)  # Wide, for a hyperparameter of which little is known.
_LENGTH_LIMITS = (1e-4, 1e4)  # From unrelated points to an input without effect.
_SQUARED_ANGLE_LIMITS = (1e-4, 1e6)  # The same, for a periodic kernel's lengthscale.

_TYPICAL_SQUARED_ANGLE = 2.0  # Points half a period apart then have a correlation of 1/e.
_TYPICAL_SHARE_OF_DIAGONAL = 0.5  # Of the data's box: about the distance between typical points.
_TYPICAL_PERIODS_PER_RANGE = 4  # A period shows only if the data span it several times.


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
            natural = self._one_per_class(natural, classes, raw.shape[-1])
        if natural.numel() == raw.numel():
            natural = natural.reshape(raw.shape)
        constraint = getattr(module, f"raw_{self.name}_constraint", None)
        stored = natural if constraint is None else constraint.inverse_transform(natural)
        if not (stored.isfinite().all() and (constraint is None or constraint.check(natural))):
            allowed = constraint or "finite"
            raise ValueError(f"{self.name} = {value} is outside its range, {allowed}")
        module.initialize(**{f"raw_{self.name}": stored})
        if was_read(module, self.name):  # It is an exponent: refresh the host's copy.
            fixed_at_two(module, self.name)

    def _one_per_class(self, per_input: Tensor, classes: Sequence[int], count: int) -> Tensor:
        """The value of each of ``count`` tied classes, on which its inputs must agree."""
        first_members = [classes.index(label) for label in range(count)]
        per_class = per_input[..., first_members]
        if not torch.allclose(per_class[..., list(classes)], per_input):
            raise ValueError(f"{self.name} is tied in the classes {classes}, but differs in one.")
        return per_class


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
    """The inverse of :func:`reflect` on [0, 1]."""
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

    Attributes:
        value: The typical value.
        length_power: It changes as ``length ** length_power`` when all lengths are stretched.
        spread: For a location, which may be negative, the size of a typical step from ``value``.
        limits: Factors on ``value`` that bound the search.
        width: The weak prior's standard deviation on the logarithm.
        keeps_start: Whether every start of the search takes the hyperparameter as it is.
        cycles: One for each entry, if the hyperparameter sets a period.
    """

    value: Tensor | float
    length_power: Tensor | float = 0.0
    spread: Tensor | float = 0.0
    limits: tuple[float, float] = _DEFAULT_LIMITS
    width: Tensor | float = PRIOR_STD
    keeps_start: bool = False
    cycles: tuple[Cycle, ...] = ()

    @property
    def is_location(self) -> bool:
        return isinstance(self.spread, Tensor)

    def of_classes(self, classes: Sequence[int]) -> "SearchRange":
        """This range for each input, as a range for each tied class, by geometric means."""
        labels = range(max(classes) + 1)
        value = self.value
        if isinstance(value, Tensor) and value.numel() == len(classes):
            membership = value.new_tensor([[own == label for label in labels] for own in classes])
            value = (value.log() @ membership / membership.sum(0)).exp()
        cycles = self.cycles
        if len(cycles) > 1:
            cycles = tuple(cycles[classes.index(label)] for label in labels)
        return replace(self, value=value, cycles=cycles)

    def times(self, factor: Tensor | float) -> "SearchRange":
        return replace(self, value=self.value * factor)


def length_range(x: Tensor, count: int) -> SearchRange:
    """Lengthscales at which typical pairs of points are neither alike nor unrelated."""
    ranges = input_ranges(x)
    if count == 1:
        ranges = ranges.square().mean().sqrt()
    typical = _TYPICAL_SHARE_OF_DIAGONAL * x.shape[-1] ** 0.5 * ranges
    return SearchRange(
        typical, length_power=1.0, limits=_LENGTH_LIMITS, width=LENGTHSCALE_PRIOR_STD
    )


def lengthscale_ranges(kernel: gpytorch.kernels.Kernel, x: Tensor) -> dict[str, SearchRange]:
    """The range of the kernel's lengthscale, if it has one, for ``(n, d)`` inputs."""
    if not kernel.has_lengthscale:
        return {}
    return {"lengthscale": length_range(x, kernel.raw_lengthscale.shape[-1])}


def period_range(x: Tensor, count: int, factor: float = 1.0, power: float = 1.0) -> SearchRange:
    """For ``count`` hyperparameters that are ``factor * period ** power``."""
    period = input_ranges(x) / _TYPICAL_PERIODS_PER_RANGE
    if count == 1:
        period = period.mean()
        cycles: tuple[Cycle, ...] = (Cycle(x, factor, power),)
    else:
        cycles = tuple(Cycle(column, factor, power) for column in x.split(1, -1))
    return SearchRange(factor * period**power, limits=_LENGTH_LIMITS, cycles=cycles)


def periodic_ranges(kernel: gpytorch.kernels.Kernel, x: Tensor) -> dict[str, SearchRange]:
    """A periodic kernel's lengthscale is a squared angle, and so has no units."""
    angle = SearchRange(
        _TYPICAL_SQUARED_ANGLE, length_power=2.0, limits=_SQUARED_ANGLE_LIMITS, width=PRIOR_STD
    )
    period = period_range(x, kernel.raw_period_length.shape[-1])
    return {"lengthscale": angle, "period_length": period}
