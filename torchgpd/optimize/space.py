"""The inputs that a search may try."""

from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from scipy.optimize import Bounds
from torch import Tensor

from torchgpd.data.conversion import as_points
from torchgpd.runtime import as_array, as_tensor, refuse, warn

_PAIRS_HINT = "For SciPy's (lower, upper) pair for each input, pass Bounds(*zip(*pairs))"


class Space:
    """A box of ``d`` inputs, which the searches see as the unit cube.

    Attributes:
        lower, upper: ``(d,)`` in float64, on the device that the global search uses.
    """

    def __init__(self, bounds: Any) -> None:
        self.lower, self.upper = _read_bounds(bounds)
        self._caller_uses_numpy = isinstance(bounds, np.ndarray | Bounds)

    @property
    def d(self) -> int:
        return len(self.lower)

    @property
    def widths(self) -> Tensor:
        return self.upper - self.lower

    def tensor(self, values: Array) -> Tensor:
        """A copy, in float64 on the space's device."""
        return self.lower.new_tensor(values)

    def points(self, name: str, X: Any) -> Tensor:
        """``(n, d)`` finite points, which may lie outside the box. An error calls them ``name``."""
        return as_points(name, X, like=self.lower[None])

    def for_caller(self, values: Tensor) -> Any:
        """A copy: a NumPy array if the bounds were one or a ``Bounds``, and else a tensor."""
        return values.cpu().numpy().copy() if self._caller_uses_numpy else values.clone()

    def to_unit_cube(self, x: Tensor) -> Array:
        return as_array((x - self.lower) / self.widths)

    def from_unit_cube(self, u: Array) -> Tensor:
        return torch.lerp(self.lower, self.upper, self.tensor(u)).clamp(self.lower, self.upper)


def _read_bounds(bounds: Any) -> Tensor:
    """A ``(2, d)`` copy: the lower limits, then the upper ones."""
    if isinstance(bounds, Bounds):
        bounds = np.stack(np.broadcast_arrays(bounds.lb, bounds.ub))
    box = as_tensor("bounds", bounds).detach().double().clone()
    could_be_pairs = box.ndim == 2 and box.shape[1] == 2 and bool((box[:, 0] < box[:, 1]).all())
    hint = f". {_PAIRS_HINT}" if could_be_pairs else ""
    if box.ndim != 2 or len(box) != 2 or not box.numel():
        shape = tuple(box.shape)
        raise ValueError(f"bounds must be (2, d): lower, then upper limits; got {shape}{hint}.")
    refuse("bounds", ~box.isfinite(), "not finite")
    refuse("bounds[1]", box[1] <= box[0], f"not above the lower limit{hint}")
    tuples = isinstance(bounds, list | tuple) and all(isinstance(row, tuple) for row in bounds)
    if tuples and could_be_pairs and not torch.equal(box, box.mT):
        read = " × ".join(f"[{low:g}, {high:g}]" for low, high in box.mT.tolist())
        warn(
            f"bounds holds the lower limits, then the upper ones, so the box is {read}. "
            f"If that is meant, write the rows as lists. {_PAIRS_HINT}."
        )
    return box
