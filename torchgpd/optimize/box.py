"""Reading the bounds of a search."""

from typing import Any

import numpy as np
import torch
from scipy.optimize import Bounds
from torch import Tensor

from torchgpd.runtime import as_tensor, refuse, warn

_PAIRS = "For SciPy's (lower, upper) pair for each input, pass Bounds(*zip(*pairs))."


def as_box(bounds: Any) -> Tensor:
    """A ``(2, d)`` copy: the lower limits, then the upper ones."""
    if isinstance(bounds, Bounds):
        bounds = np.stack(np.broadcast_arrays(bounds.lb, bounds.ub))
    box = as_tensor("bounds", bounds).detach().double().clone()
    could_be_pairs = box.ndim == 2 and box.shape[1] == 2 and bool((box[:, 0] < box[:, 1]).all())
    hint = f". {_PAIRS[:-1]}" if could_be_pairs else ""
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
            f"If that is meant, write the rows as lists. {_PAIRS}"
        )
    return box
