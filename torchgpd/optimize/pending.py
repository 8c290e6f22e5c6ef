"""Which pending point a finished run answers."""

import numpy as np
import torch
from torch import Tensor

from torchgpd.optimize.space import Space
from torchgpd.runtime import as_array

_SAME_POINT = 1e-3  # Of the box. A solver's input file may hold few digits.
_DIGITS = 3  # With more digits than this of the box's width, a rounded point is the same point.


def still_pending(pending: Tensor, finished: Tensor, space: Space) -> Tensor:
    """Each finished run ends the wait for the nearest point, if that is near enough."""
    for point in space.to_unit_cube(finished):
        gaps = np.abs(space.to_unit_cube(pending) - point).max(1)
        if len(gaps) and gaps.min() <= _SAME_POINT:
            pending = pending[torch.arange(len(gaps), device=pending.device) != int(gaps.argmin())]
    return pending


def has_rounding_of(finished: Tensor, pending: Tensor, space: Space) -> bool:
    """Whether a finished run is a pending point with some inputs rounded to a decimal place."""
    widths = as_array(space.widths)[space.is_free]
    asked = as_array(pending)[:, space.is_free]
    first_place = np.floor(np.log10(widths))
    units = 10.0 ** (first_place - np.arange(_DIGITS + 1)[:, None, None])
    forms = np.concatenate([asked[None], np.round(asked / units) * units])
    return any(
        (np.abs(forms - point) <= _SAME_POINT * widths).any(0).all(1).any()
        for point in as_array(finished)[:, space.is_free]
    )
