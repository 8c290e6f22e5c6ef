"""Kernels and points whose scales do not match the data's."""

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

_MAX_RANGE_RATIO = 50.0  # Between inputs that share a lengthscale; more suggests unlike units.
_MAX_LENGTHSCALE_RATIO = 8.0  # A default within this factor of the data's scale may be meant.
_FAR = 0.5  # In ranges of an input, beyond the runs.
_MAX_NAMED = 8  # Points that a warning lists.


def _parts_with_lengthscales(kernel: Kernel, x: Tensor) -> Iterator[tuple[Kernel, list[int]]]:
    """Each part with a free lengthscale in the inputs' units, and the inputs that it reads."""
    every = tree.active_columns(kernel, tuple(range(x.shape[1])))
    for part, columns in tree.walk(kernel, every):
        has_units = part.has_lengthscale and not hasattr(part, "period_length")
        if has_units and part.raw_lengthscale.requires_grad:
            yield part, list(columns)


def shared_lengthscale(kernel: Kernel, x: Tensor, inputs: Sequence[str]) -> str | None:
    """One lengthscale cannot serve inputs in very different units."""
    ranges = (x.amax(0) - x.amin(0)).tolist()
    for part, columns in _parts_with_lengthscales(kernel, x):
        varying = sorted((ranges[c], c) for c in columns if ranges[c] > 0)
        if part.raw_lengthscale.shape[-1] > 1 or not varying:
            continue
        least, narrow = varying[0]
        most, wide = varying[-1]
        if most > _MAX_RANGE_RATIO * least:
            name = type(part).__name__
            return (
                f"{name} has one lengthscale for all its inputs, but the range of {inputs[wide]} "
                f"is {most / least:.0f} times that of {inputs[narrow]}. Give each its own: "
                f"{name}(ard_num_dims={len(columns)})."
            )
    return None


def never_fitted(kernel: Kernel, x: Tensor) -> str | None:
    """A lengthscale that nobody has set, and that is far from the data's scale."""
    for part, columns in _parts_with_lengthscales(kernel, x):
        if part.raw_lengthscale.any():
            continue
        length = part.lengthscale.detach().flatten()
        typical = length_range(x[:, columns], len(length)).value
        if (typical / length).log().abs().max() > math.log(_MAX_LENGTHSCALE_RATIO):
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
        self.runs = runs
        self.inputs = inputs
        self._seen = 0
        self._far = 0
        self._named: list[str] = []
        self._greatest_distance = 0.0
        self._farthest = ""

    def add(self, x: Any, names: Sequence[str] | None = None) -> None:
        """Take in ``(m, d)`` more points."""
        x = as_points("x", x, like=self.runs)
        lower, upper = self.runs.amin(0), self.runs.amax(0)
        beyond = (x - x.clamp(lower, upper)).abs() / input_ranges(self.runs)
        rows = (beyond > _FAR).any(1).nonzero()[:, 0].tolist()
        for row in rows[: _MAX_NAMED - len(self._named)]:
            self._named.append(names[row] if names else f"row {self._seen + row}")
        self._seen += len(x)
        self._far += len(rows)
        if rows and float(beyond.max()) > self._greatest_distance:
            row, j = divmod(int(beyond.argmax()), x.shape[1])
            span = f"the runs span {lower[j]:.4g} to {upper[j]:.4g}"
            self._greatest_distance = float(beyond.max())
            self._farthest = f"{self.inputs[j]} = {x[row, j]:.4g}, where {span}"

    def warning(self) -> str | None:
        """Of all the points so far."""
        if not self._far:
            return None
        verb = "lies" if self._far == 1 else "lie"
        points = ", ".join(self._named)
        if self._far > len(self._named):
            points += f" and {self._far - len(self._named)} more"
        return (
            f"{self._far} of the {self._seen} points {verb} far outside the runs: {points}. "
            f"The farthest has {self._farthest}. Predictions there are guesses."
        )
