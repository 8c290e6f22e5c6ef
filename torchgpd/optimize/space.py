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
_FIXED_ROUNDING = 1e-6  # Of a fixed input's value, which may have passed through float32.


class Space:
    """A box of ``d`` inputs. The searches see those that are free to change as the unit cube.

    Args:
        starts: Any ``(n, d)`` points that the search is given. They say how many inputs a single
            pair of limits is for.

    Attributes:
        lower, upper: ``(d,)`` in float64, on the device that the global search uses.
        is_free: ``(d,)``, false where the two are equal.
    """

    def __init__(self, bounds: Any, starts: Tensor | None = None) -> None:
        self.lower, self.upper = _read_bounds(bounds, starts)
        self.is_free = as_array(self.widths) > 0
        self._free = np.flatnonzero(self.is_free).tolist()
        self._caller_uses_numpy = isinstance(bounds, np.ndarray | Bounds)

    @property
    def d(self) -> int:
        return len(self.lower)

    @property
    def free_count(self) -> int:
        """The unit cube's dimension."""
        return len(self._free)

    @property
    def widths(self) -> Tensor:
        return self.upper - self.lower

    def tensor(self, values: Array) -> Tensor:
        """A copy, in float64 on the space's device."""
        return self.lower.new_tensor(values)

    def points(self, name: str, X: Any) -> Tensor:
        """``(n, d)`` finite points, which may lie outside the box. An error calls them ``name``."""
        return as_points(name, X, like=self.lower[None])

    def keeps_fixed_inputs(self, x: Tensor) -> Array:
        """Which of ``(n, d)`` points have every fixed input at its value."""
        is_at_value = (x - self.lower).abs() <= _FIXED_ROUNDING * self.lower.abs()
        return (is_at_value.cpu().numpy() | self.is_free).all(1)

    def for_caller(self, values: Tensor) -> Any:
        """A copy: a NumPy array if the bounds were one or a ``Bounds``, and else a tensor."""
        return values.cpu().numpy().copy() if self._caller_uses_numpy else values.clone()

    def to_unit_cube(self, x: Tensor) -> Array:
        return as_array((x - self.lower)[..., self._free] / self.widths[self._free])

    def from_unit_cube(self, u: Array) -> Tensor:
        shares = np.zeros((*u.shape[:-1], self.d))
        shares[..., self._free] = u
        return torch.lerp(self.lower, self.upper, self.tensor(shares)).clamp(self.lower, self.upper)


def _read_bounds(bounds: Any, starts: Tensor | None) -> Tensor:
    """A ``(2, d)`` copy: the lower limits, then the upper ones."""
    is_scipys = isinstance(bounds, Bounds)
    limits = np.stack(np.broadcast_arrays(bounds.lb, bounds.ub)) if is_scipys else bounds
    box = as_tensor("bounds", limits).detach().double().clone()
    is_one_pair = box.shape == (2,) or (is_scipys and box.shape == (2, 1))
    if is_one_pair and starts is not None:
        return _checked(box.reshape(2, 1).repeat(1, starts.shape[1]), hint="")

    could_be_pairs = not is_scipys and box.ndim == 2 and box.shape[1] == 2
    could_be_pairs = could_be_pairs and bool((box[:, 0] < box[:, 1]).all())
    hint = f". {_PAIRS_HINT}" if could_be_pairs else ""
    _checked(box, hint)
    # A tensor is BoTorch's way to write a box, and has one reading.
    if not could_be_pairs or isinstance(bounds, Tensor) or torch.equal(box, box.mT):
        return box
    if all(isinstance(row, tuple) for row in bounds):
        refuse("bounds[1]", box[1] == box[0], f"not above the lower limit{hint}")
    elif starts is not None and _held(box.mT, starts) < max(1, _held(box, starts)):
        return box  # The starts speak against the other reading.
    read = " × ".join(f"[{low:g}, {high:g}]" for low, high in box.mT.tolist())
    warn(
        f"bounds holds the lower limits, then the upper ones, so the box is {read}. "
        f"If that is meant, pass Bounds(lower, upper) or a tensor. {_PAIRS_HINT}."
    )
    return box


def _checked(box: Tensor, hint: str) -> Tensor:
    if box.ndim != 2 or len(box) != 2 or not box.numel():
        shape = tuple(box.shape)
        raise ValueError(f"bounds must be (2, d): lower, then upper limits; got {shape}{hint}.")
    refuse("bounds", ~box.isfinite(), "not finite")
    refuse("bounds[1]", box[1] < box[0], f"not above the lower limit{hint}")
    if torch.equal(*box):
        raise ValueError(f"The upper limits are not above the lower, so no input is free{hint}.")
    return box


def _held(box: Tensor, x: Tensor) -> int:
    """How many of the points lie in the box."""
    if x.shape[1:] != box.shape[1:]:
        return 0
    x = x.to(box)
    return int(((box[0] <= x) & (x <= box[1])).all(1).sum())
