"""What passes between a radial formula and a back end.

A radial kernel is ``k = amplitude f(s)``, with ``s = Σ w (x - x')²``; ``f`` is its profile. With
``δ = x - x'`` and ``v = w δ``, a pair's block of the joint covariance of values and gradients is
the amplitude times ``[[f, -2f' vᵀ], [2f' v, -2f' diag(w) - 4f'' v vᵀ]]``.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchgpd.runtime import transforms_active

# The kinds of Family: RBF, Matérn and rational quadratic.
GAUSSIAN = 0
MATERN = 1
RATIONAL = 2
# The orders 0 to 3, as the backward pass of a joint covariance needs the third derivative.
ORDERS = 4


@dataclass(frozen=True)
class Family:
    """A standard profile, described by numbers, so that one compiled loop serves every kernel.

    A Matérn profile of ``smoothness`` p lists a polynomial for each order, highest power first.
    With ``u = sqrt((2 p + 1) s)``, its derivative of order ``m`` is ``polynomial(u) exp(-u)``, over
    ``u^(2 (m - p) - 1)`` if ``m > p``.
    """

    kind: int
    smoothness: float = math.inf
    polynomials: Sequence[Sequence[float]] = ()

    @cached_property
    def table(self) -> np.ndarray:
        """Row ``m`` holds that order's number of coefficients, and then the coefficients.

        Row ``ORDERS``, the last, holds the kind and the smoothness.
        """
        longest = max(map(len, self.polynomials), default=1)
        table = np.zeros((ORDERS + 1, 1 + longest))
        for row, polynomial in zip(table, self.polynomials):
            row[0] = len(polynomial)
            row[1 : 1 + len(polynomial)] = polynomial
        table[ORDERS, 0] = self.kind
        table[ORDERS, 1] = self.smoothness
        return table


class RadialProfile(Protocol):
    """Any profile, as a function of tensors. ``formulas.Profile`` is one."""

    @property
    def smoothness(self) -> float:
        """The highest order of derivative that is finite at ``s = 0``."""

    def __call__(self, s: Tensor, order: int, *shape: Tensor) -> Tensor:
        """The ``order``-th derivative in ``s``, at these shape parameters."""

    def shape_derivatives(self, s: Tensor, order: int, *shape: Tensor) -> tuple[Tensor, ...]:
        """The derivatives of that in each shape parameter."""


class Request(NamedTuple):
    """The matrix that is wanted: all that the choice of a back end depends on."""

    inputs: tuple[Tensor, Tensor, Tensor]  # The formula's own z1, z2 and theta.
    family: Family | None  # None unless the profile is a standard one.
    height: int  # The rows of each pair's block: the value, then any partials.
    width: int  # Its columns, likewise.
    all_partials: bool  # Whether both sides have partials in just the kernel's inputs, in order.

    @property
    def values_only(self) -> bool:
        return self.height == self.width == 1

    @property
    def sides(self) -> int:
        """How many of the two sides have partials: the profile's highest order in the matrix."""
        return (self.height > 1) + (self.width > 1)

    @property
    def entries(self) -> int:
        """The size of the matrix, for one member of the batch."""
        z1, z2, _ = self.inputs
        return z1.shape[-2] * z2.shape[-2] * self.height * self.width


@dataclass
class RadialTerm:
    """A radial kernel at given points and parameters. The inputs that have partials come first."""

    x1: Tensor  # (..., n, d)
    x2: Tensor  # (..., m, d)
    weights: Tensor  # (..., 1, d)
    profile: RadialProfile
    shape: list[Tensor]  # Each (..., 1, 1).
    amplitude: Tensor | None  # (..., 1, 1); None stands for 1.

    def f(self, s: Tensor, order: int) -> Tensor:
        """The ``order``-th derivative of the profile, times the amplitude."""
        values = self.profile(s, order, *self.shape)
        return values if self.amplitude is None else values * self.amplitude


class Gradients:
    """The gradient in each tensor of a :class:`RadialTerm`. They start at zero."""

    def __init__(self, term: RadialTerm) -> None:
        self.x1 = torch.zeros_like(term.x1)
        self.x2 = torch.zeros_like(term.x2)
        self.weights = torch.zeros_like(term.weights)
        self.shape = [torch.zeros_like(parameter) for parameter in term.shape]
        self.amplitude = torch.zeros_like(term.weights[..., :1])


class BackendError(RuntimeError):
    """A back end has failed without changing anything, and will not be chosen again."""


class Backend(Protocol):
    """All tensors have one batch shape."""

    def build(self, term: RadialTerm, request: Request) -> Tensor:
        """The ``(..., n, height, m, width)`` blocks, outside autograd."""

    def pullback(
        self, term: RadialTerm, request: Request, gradient: Tensor, need_points: bool
    ) -> Gradients:
        """The gradients of ``Σ gradient ∘ blocks``; in the points, only if ``need_points``."""

    def matmul(self, term: RadialTerm, request: Request, vectors: Tensor) -> Tensor:
        """The ``(..., n, height, t)`` product with ``(..., m, width, t)`` vectors."""


def needs_plain_operations() -> bool:
    """Whether ``torch.func`` or a trace is running, which can follow only ordinary operations."""
    return transforms_active() or torch.jit.is_tracing()
