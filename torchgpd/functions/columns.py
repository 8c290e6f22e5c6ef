"""Column selection by slices: an index tensor would cost a host-to-device copy at each call."""

import torch
from torch import Tensor

Columns = tuple[int, ...]


def take(x: Tensor, columns: Columns) -> Tensor:
    """``x[..., columns]``."""
    start = columns[0] if columns else 0
    if columns == tuple(range(start, start + len(columns))):
        return x if len(columns) == x.shape[-1] else x[..., start : start + len(columns)]
    return torch.stack([x[..., column] for column in columns], -1)


def rearrange(x: Tensor, have: Columns, want: Columns) -> Tensor:
    """Reorder a last axis labelled ``have`` as ``want``, with zeros for the labels it lacks."""
    if have == want:
        return x
    zero = torch.zeros_like(x[..., 0])
    return torch.stack([x[..., have.index(c)] if c in have else zero for c in want], -1)


def differences(x1: Tensor, x2: Tensor) -> Tensor:
    """All pairwise differences, ``(..., n, m, d)``."""
    return x1.unsqueeze(-2) - x2.unsqueeze(-3)
