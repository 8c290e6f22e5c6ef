"""An ensemble in a file of format 3, completed with the constants that release 0.2.0 used.

These numbers are a record. They must not follow the constants that a fit uses.
"""

from typing import Any

import torch
from torch import Tensor

from torchgpd.gp import Contents

_PROCESSES = ("axes", "rotated", "log")
_BLEND = {"degrees_of_freedom": 4.0, "disagreement": 3.0}
_OPTIONS = {"trend": "constant", "method": "reml", "prior": "weak", "noise": "estimate"}


def from_format_3(contents: Contents) -> Contents:
    """One output's contents, as format 4 holds them."""
    description, tensors = contents
    members = {}
    for name, stored in description["members"].items():
        if name in _PROCESSES:
            members[name] = stored | _process(tensors[f"{name}.table"])
        else:
            members[name] = stored | {"layout": _layout(tensors["table"])}
    return Contents(description | {"members": members, "blend": _BLEND}, tensors)


def _process(table: Tensor) -> dict[str, Any]:
    options = _OPTIONS | {"variance": None, "nugget": _nugget(_observations(table), table)}
    return {"options": options, "max_log_amplitude": 3}


def _layout(table: Tensor) -> dict[str, float]:
    runs = len(table)
    per_run = max(1.0, _observations(table) / runs)
    neighbours = min(max(20, round(510 / per_run)), 200, runs)
    return {
        "neighbours": neighbours,
        "nugget": max(_nugget(round(neighbours * per_run), table), 1e-9),
        "metric_floor": 0.1,
        "spacing_neighbours": 8,
        "spacing_sample": 200,
        "min_dimension": 2,
        "softening": 0.01,
        "decay_length": 2,
        "cutoff": 0.3 if runs <= 1000 else 0.7,
        "sharpness": 3,
    }


def _observations(table: Tensor) -> int:
    return int((~table.isnan()).sum())


def _nugget(rows: int, like: Tensor) -> float:
    """For a matrix of this size."""
    return max(32, 2 ** (rows - 1).bit_length()) * torch.finfo(like.dtype).eps ** 0.8
