"""The non-stationary Gibbs kernel, and the lengthscale functions ``l(x)``, or warpings, for it.

Each warping is a positive mixture of positive hyperparameters, so no step of a fit can make it
negative.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import gpytorch
import torch
from torch import Tensor, nn

from torchgpd.kernels.base import Kernel
from torchgpd.kernels.bound import Builder
from torchgpd.kernels.drop_in import KernelOptions, lists_keywords, warn_ignored
from torchgpd.kernels.formulas import Columns, Formula, Gibbs, directional, take
from torchgpd.kernels.parameters import SearchRange, declare, length_range, natural
from torchgpd.runtime import input_ranges, messages

Values = float | Sequence[float] | Tensor  # One number for all inputs, or one for each.

WIDTHS_PER_RANGE = 10  # A warping's step or dip starts narrow against the range of its input.
_WIDTH_LIMITS = (1e-3, 1e3)  # Factors on that start: from nearly a jump to nearly flat.


class GibbsKernel(Kernel):
    r"""A squared exponential whose lengthscale varies: per input, with :math:`S = l^2 + l'^2`,

    .. math:: k = \prod_i \sqrt{2 l_i l'_i / S_i} \exp(-(x_i - x'_i)^2 / S_i).

    Args:
        warping: Any module that maps points ``(..., n, d)``, row by row, to positive lengthscales
            ``(..., n, d)`` or ``(..., n, 1)``; by default a :class:`TanhWarping`. All members of a
            batch share it.
        **kwargs: ``ard_num_dims``, ``batch_shape`` and ``active_dims``, as for :class:`RBFKernel`.

    Example:
        >>> kernel = GibbsKernel(TanhWarping(left=1.0, right=0.1, location=0.5))
        >>> kernel(torch.rand(4, 2), torch.rand(3, 2)).to_dense().shape
        torch.Size([4, 3])
    """

    @lists_keywords()
    def __init__(self, warping: nn.Module | None = None, **kwargs: Unpack[KernelOptions]) -> None:
        super().__init__(**kwargs)
        if not isinstance(warping, nn.Module | None):
            raise TypeError(f"warping must be a torch.nn.Module, not {type(warping).__name__}")
        self.warping = TanhWarping() if warping is None else warping
        if warping is None and (self.ard_num_dims or 1) > 1:
            advice = "Give a warping with a value for each input, as in TanhWarping(left=[1, 1])."
            warn_ignored(self, "ard_num_dims", advice)

    def build_formula(self, builder: Builder, columns: Columns) -> Formula:
        builder.slot(builder.x.new_zeros(*self.batch_shape, 1, 1))  # Carries the batch shape.
        field = _LengthscaleField(builder.keep(self.warping), columns)
        d = len(columns)
        lengths = builder.feature(field.lengths, d)
        # A Warping's Jacobian is diagonal. Any other module's may be full.
        slope_count = d if isinstance(self.warping, Warping) else d * d
        slopes = builder.feature(field.slopes, slope_count) if builder.derivatives else ()
        return Gibbs(columns, lengths, slopes)


@dataclass(frozen=True)
class _LengthscaleField:
    """A warping's lengthscales and their slopes, as columns to append to the points."""

    warping: nn.Module
    columns: Columns

    def warp(self, x: Tensor) -> Tensor:
        lengths = self.warping(x)
        if lengths.shape == x.shape[:-1]:
            lengths = lengths.unsqueeze(-1)
        if lengths.shape not in (x.shape, (*x.shape[:-1], 1)):
            raise ValueError(
                f"The warping turned points of shape {tuple(x.shape)} into {tuple(lengths.shape)}; "
                "it must give one lengthscale for each point, or for each of its inputs."
            )
        return lengths.expand_as(x)

    def lengths(self, x: Tensor) -> Tensor:
        lengths = self.warp(take(x, self.columns))
        if not isinstance(self.warping, Warping):
            fault = "The warping gave a lengthscale <= 0; end it with a Softplus."
            messages.require(lengths > 0, fault)
        return lengths

    def slopes(self, x: Tensor) -> Tensor:
        x = take(x, self.columns)
        if isinstance(self.warping, Warping):
            return self.warping.derivative(x, 1)
        jacobian = [directional(self.warp, column)(x) for column in range(x.shape[-1])]
        return torch.stack(jacobian, -1).flatten(-2)


class Warping(gpytorch.Module):
    """A lengthscale for each input that depends on that input alone."""

    def __init__(self, values: dict[str, Values], options: dict[str, Any]) -> None:
        super().__init__()
        for name, value in values.items():
            shape = (torch.as_tensor(value).numel(),)
            constraint = options.pop(f"{name}_constraint", None)
            prior = options.pop(f"{name}_prior", None)
            declare(self, name, shape, constraint, prior, value=value, positive=name != "location")
        if options:
            raise TypeError(f"{type(self).__name__} has no argument {next(iter(options))!r}")

    def forward(self, x: Tensor) -> Tensor:
        """The lengthscales ``(..., n, d)`` at the points ``(..., n, d)``."""
        return self.derivative(x, 0)

    def derivative(self, x: Tensor, order: int) -> Tensor:
        """The ``order``-th derivative of each lengthscale in its own input, shaped like ``x``."""
        raise NotImplementedError

    def _hyperparameters(self, x: Tensor, *names: str) -> list[Tensor]:
        """The named hyperparameters, checked against the number of inputs."""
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
                found[name] = SearchRange(ranges / WIDTHS_PER_RANGE, limits=_WIDTH_LIMITS)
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

    @lists_keywords("lengthscale")
    def __init__(self, lengthscale: Values = 1.0, **options: Any) -> None:
        super().__init__({"lengthscale": lengthscale}, options)

    def derivative(self, x: Tensor, order: int) -> Tensor:
        (lengthscale,) = self._hyperparameters(x, "lengthscale")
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

    floor = natural("floor")
    dip = natural("dip")
    location = natural("location")
    width = natural("width")

    @lists_keywords("floor", "dip", "location", "width")
    def __init__(
        self,
        base: Values = 1.0,
        dip: Values = 0.5,
        location: Values = 0.0,
        width: Values = 1.0,
        learn_location: bool = False,
        **options: Any,
    ) -> None:
        floor = torch.as_tensor(base, dtype=torch.float64)
        floor = floor - torch.as_tensor(dip, dtype=torch.float64)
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
        floor, dip, location, width = self._hyperparameters(x, "floor", "dip", "location", "width")
        u = (x - location) / width
        if order == 0:
            return floor - dip * torch.expm1(-u.square() / 2)
        # A Gaussian's derivatives are Hermite polynomials times itself.
        previous = torch.ones_like(u)
        hermite = u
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

    left = natural("left")
    right = natural("right")
    location = natural("location")
    width = natural("width")

    @lists_keywords("left", "right", "location", "width")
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
        left, right, location, width = self._hyperparameters(
            x, "left", "right", "location", "width"
        )
        u = 2 * (x - location) / width
        rise = torch.sigmoid(u)
        fall = torch.sigmoid(-u)
        if order == 0:
            return left * fall + right * rise
        # The sigmoid's n-th derivative is Σ ± A(n, k) rise^(k+1) fall^(n-k), in Eulerian numbers.
        eulerian = [1]
        for n in range(2, order + 1):
            padded = [0, *eulerian, 0]
            eulerian = [(k + 1) * padded[k + 1] + (n - k) * padded[k] for k in range(n)]
        step = sum(a * rise * (-rise) ** k * fall ** (order - k) for k, a in enumerate(eulerian))
        return (right - left) * step * (2 / width) ** order
