"""Kernels and points whose scales do not match the data's. Each check gives a text, or None."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from gpytorch.kernels import Kernel
from torch import Tensor

from torchgpd.data.conversion import as_points
from torchgpd.gp import Observations
from torchgpd.kernels import tree
from torchgpd.kernels.parameters import length_range
from torchgpd.runtime import input_ranges

_UNEQUAL, _FAR_OFF = 50.0, 8.0

_NAMED = 8


def _with_lengthscales(kernel: Kernel, x: Tensor) -> Iterator[tuple[Kernel, list[int]]]:
    every = tree.active_columns(kernel, tuple(range(x.shape[1])))
    for part, columns in tree.walk(kernel, every):
        has_units = part.has_lengthscale and not hasattr(part, "period_length")
        if has_units and part.raw_lengthscale.requires_grad:
            yield part, list(columns)


def shared_lengthscale(kernel: Kernel, x: Tensor, inputs: Sequence[str]) -> str | None:
    """One lengthscale cannot serve inputs in very different units."""
    ranges = (x.amax(0) - x.amin(0)).tolist()
    for part, columns in _with_lengthscales(kernel, x):
        varying = sorted((ranges[c], c) for c in columns if ranges[c] > 0)
        if part.raw_lengthscale.shape[-1] > 1 or not varying:
            continue
        (least, narrow), (most, wide) = varying[0], varying[-1]
        if most > _UNEQUAL * least:
            name = type(part).__name__
            return (
                f"{name} has one lengthscale for all its inputs, but the range of {inputs[wide]} "
                f"is {most / least:.0f} times that of {inputs[narrow]}. Give each its own: "
                f"{name}(ard_num_dims={len(columns)})."
            )
    return None


def never_fitted(kernel: Kernel, x: Tensor) -> str | None:
    """A lengthscale that nobody has set, and that is far from the data's scale."""
    for part, columns in _with_lengthscales(kernel, x):
        if part.raw_lengthscale.any():
            continue
        length = part.lengthscale.detach().flatten()
        typical = length_range(x[:, columns], len(length)).value
        if (typical / length).log().abs().max() > math.log(_FAR_OFF):
            ranges = input_ranges(x[:, columns])
            return (
                f"The model was never fitted: its lengthscale is the default, {length[0]:.2g}, for "
                f"inputs that range over {ranges.min():.3g} to {ranges.max():.3g}. "
                "Call fit() first."
            )
    return None


def far_outside(
    data: Observations, x: Any, inputs: Sequence[str], names: Sequence[str] | None = None
) -> str | None:
    """A warning if any of the ``(m, d)`` points is outside the runs by over half an input's range.

    ``names`` are what to call the points.
    """
    far = FarPoints(data.x, inputs)
    far.add(x, names)
    return far.warning()


class FarPoints:
    """:func:`far_outside` for points that come in parts, given the ``(n, d)`` runs' own.

    >>> far = FarPoints(torch.tensor([[0.0], [1.0]]), ["mach"])
    >>> far.add([[0.5], [7.0]])
    >>> far.warning()[:39]
    '1 of the 2 points lies far outside the '
    """

    def __init__(self, runs: Tensor, inputs: Sequence[str]) -> None:
        self.runs, self.inputs = runs, inputs
        self._seen, self._far, self._first = 0, 0, list[str]()
        self._farthest = 0.0, ""

    def add(self, x: Any, names: Sequence[str] | None = None) -> None:
        x, lower, upper = as_points("x", x, like=self.runs), self.runs.amin(0), self.runs.amax(0)
        beyond = (x - x.clamp(lower, upper)).abs() / input_ranges(self.runs)
        rows = (beyond > 0.5).any(1).nonzero()[:, 0].tolist()
        self._first += [
            names[row] if names else f"row {self._seen + row}"
            for row in rows[: _NAMED - len(self._first)]
        ]
        self._seen, self._far = self._seen + len(x), self._far + len(rows)
        if rows and float(beyond.max()) > self._farthest[0]:
            row, j = divmod(int(beyond.argmax()), x.shape[1])
            span = f"the runs span {lower[j]:.4g} to {upper[j]:.4g}"
            where = f"{self.inputs[j]} = {x[row, j]:.4g}, where {span}"
            self._farthest = float(beyond.max()), where

    def warning(self) -> str | None:
        if not self._far:
            return None
        others = self._far - len(self._first)
        return (
            f"{self._far} of the {self._seen} points {'lies' if self._far == 1 else 'lie'} far "
            f"outside the runs: {', '.join(self._first)}{f' and {others} more' * (others > 0)}. "
            "The farthest has "
            f"{self._farthest[1]}. Predictions there are guesses."
        )
