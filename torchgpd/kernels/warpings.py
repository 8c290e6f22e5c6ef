"""Lengthscale functions ``l(x)`` for the Gibbs kernel.

Each is a positive mixture of positive hyperparameters, so no step of a fit can make it negative.
A hyperparameter is one number for all inputs, or a sequence with one for each. Keywords such as
``width_prior`` and ``width_constraint`` work as they do for kernels.
"""

from collections.abc import Sequence
from typing import Any

import gpytorch
import torch
from torch import Tensor

from torchgpd.kernels.keywords import spelled_out
from torchgpd.kernels.parameters import SearchRange, declare, length_range, natural
from torchgpd.runtime import input_ranges

Values = float | Sequence[float] | Tensor


class Warping(gpytorch.Module):
    """A lengthscale for each input that depends on that input alone."""

    def __init__(self, values: dict[str, Values], options: dict[str, Any]) -> None:
        super().__init__()
        for name, value in values.items():
            shape = (torch.as_tensor(value).numel(),)
            constraint, prior = (options.pop(f"{name}_{k}", None) for k in ("constraint", "prior"))
            declare(self, name, shape, constraint, prior, value=value, positive=name != "location")
        if options:
            raise TypeError(f"{type(self).__name__} has no argument {next(iter(options))!r}")

    def forward(self, x: Tensor) -> Tensor:
        """The lengthscales ``(..., n, d)`` at the points ``(..., n, d)``."""
        return self.derivative(x, 0)

    def derivative(self, x: Tensor, order: int) -> Tensor:
        """The ``order``-th derivative of each lengthscale in its own input, shaped like ``x``."""
        raise NotImplementedError

    def _read(self, x: Tensor, *names: str) -> list[Tensor]:
        values = [getattr(self, name).to(x) for name in names]
        for name, value in zip(names, values):
            if len(value) not in (1, x.shape[-1]):
                raise ValueError(f"The warping has {len(value)} {name}s for {x.shape[-1]} inputs.")
        return values

    def search_ranges(self, x: Tensor) -> dict[str, SearchRange]:
        """Where a fit looks for each hyperparameter, given the ``(n, d)`` training inputs."""
        found = {}
        for key, raw in self.named_parameters(recurse=False):
            name = key.removeprefix("raw_")
            points = x if len(raw) > 1 else x.reshape(-1, 1)
            ranges = input_ranges(points)
            if name == "location":
                found[name] = SearchRange(points.amin(0) + ranges / 2, spread=ranges / 2)
            elif name == "width":
                found[name] = SearchRange(ranges / 10, limits=(1e-3, 1e3))
            else:
                found[name] = length_range(x, len(raw))
        return found


class ConstantWarping(Warping):
    """``l = lengthscale``, which makes the Gibbs kernel the squared exponential.

    Args:
        lengthscale: One number for all inputs, or a sequence with one for each.
        **options: ``name_prior`` and ``name_constraint``, for each hyperparameter.

    Example:
        >>> ConstantWarping([1.0, 2.0])(torch.rand(5, 2)).shape
        torch.Size([5, 2])
    """

    lengthscale = natural("lengthscale")

    @spelled_out("lengthscale")
    def __init__(self, lengthscale: Values = 1.0, **options: Any) -> None:
        super().__init__({"lengthscale": lengthscale}, options)

    def derivative(self, x: Tensor, order: int) -> Tensor:
        (lengthscale,) = self._read(x, "lengthscale")
        return torch.zeros_like(x) + (0 if order else lengthscale)


class InverseGaussianWarping(Warping):
    """``l = base - dip exp(-u²/2)`` with ``u = (x - location) / width``: short near one place.

    The hyperparameters are ``floor = base - dip``, ``dip``, ``location`` and ``width``. Each is one
    number for all inputs, or a sequence with one for each.

    Args:
        base: The lengthscale far from ``location``.
        dip: How much shorter it is at ``location``; less than ``base``.
        location, width: Where the dip is, and how wide.
        learn_location: Whether a fit may move it. It trades off strongly against the others.
        **options: ``name_prior`` and ``name_constraint``, for each hyperparameter.

    Example:
        >>> round(InverseGaussianWarping(base=1.0, dip=0.75)(torch.zeros(1, 1)).item(), 4)
        0.25
    """

    floor, dip = natural("floor"), natural("dip")
    location, width = natural("location"), natural("width")

    @spelled_out("floor", "dip", "location", "width")
    def __init__(
        self,
        base: Values = 1.0,
        dip: Values = 0.5,
        location: Values = 0.0,
        width: Values = 1.0,
        learn_location: bool = False,
        **options: Any,
    ) -> None:
        top, depth = (torch.as_tensor(value, dtype=torch.float64) for value in (base, dip))
        floor = top - depth
        if not (floor > 0).all():
            raise ValueError(f"dip ({dip}) must be below base ({base}), for a positive lengthscale")
        values = {"floor": floor, "dip": dip, "location": location, "width": width}
        super().__init__(values, options)
        self.raw_location.requires_grad_(learn_location)

    @property
    def base(self) -> Tensor:
        """The lengthscale far from ``location``, which is ``floor + dip``."""
        return self.floor + self.dip

    def derivative(self, x: Tensor, order: int) -> Tensor:
        floor, dip, location, width = self._read(x, "floor", "dip", "location", "width")
        u = (x - location) / width
        if order == 0:
            return floor - dip * torch.expm1(-u.square() / 2)
        previous, hermite = torch.ones_like(u), u
        for n in range(1, order):
            previous, hermite = hermite, u * hermite - n * previous
        return -dip * hermite * torch.exp(-u.square() / 2) / (-width) ** order


class TanhWarping(Warping):
    """A step: ``l = left + (right - left) (1 + tanh u) / 2`` with ``u = (x - location) / width``.

    Each value is one number for all inputs, or a sequence with one for each.

    Args:
        left, right: The lengthscales far below and far above ``location``.
        location, width: Where the step is, and how wide.
        learn_location: Whether a fit may move it.
        **options: ``name_prior`` and ``name_constraint``, for each hyperparameter.

    Example:
        >>> round(TanhWarping(left=1.0, right=0.5)(torch.zeros(1, 1)).item(), 4)
        0.75
    """

    left, right = natural("left"), natural("right")
    location, width = natural("location"), natural("width")

    @spelled_out("left", "right", "location", "width")
    def __init__(
        self,
        left: Values = 1.0,
        right: Values = 0.5,
        location: Values = 0.0,
        width: Values = 1.0,
        learn_location: bool = True,
        **options: Any,
    ) -> None:
        values = {"left": left, "right": right, "location": location, "width": width}
        super().__init__(values, options)
        self.raw_location.requires_grad_(learn_location)

    def derivative(self, x: Tensor, order: int) -> Tensor:
        left, right, location, width = self._read(x, "left", "right", "location", "width")
        u = 2 * (x - location) / width
        rise, fall = torch.sigmoid(u), torch.sigmoid(-u)
        if order == 0:
            return left * fall + right * rise
        # The sigmoid's n-th derivative is Σ ± A(n, k) rise^(k+1) fall^(n-k), in Eulerian numbers.
        eulerian = [1]
        for n in range(2, order + 1):
            padded = [0, *eulerian, 0]
            eulerian = [(k + 1) * padded[k + 1] + (n - k) * padded[k] for k in range(n)]
        step = sum(a * rise * (-rise) ** k * fall ** (order - k) for k, a in enumerate(eulerian))
        return (right - left) * step * (2 / width) ** order
