"""Subsets of the points that depend on neither the rows' order nor the inputs' units."""

import torch
from torch import Tensor

from torchgpd.gp.observations import Observations

# The weight of the score that breaks ties: far above rounding, and far below a real difference.
_TIE_BREAK = 1e-3


def spread_out(data: Observations, count: int) -> Tensor:
    """``count`` points, each the farthest from those before it."""
    x = (data.x - data.x.mean(0)) / data.spans[1:]
    # An irrational tilt breaks the ties of a regular grid, which rounding would break at random.
    tilt = _TIE_BREAK * torch.arange(2, x.shape[1] + 2, device=x.device).to(x).sqrt().frac().add(
        0.1
    )
    score = x @ tilt + _TIE_BREAK * x.square() @ tilt
    chosen = [(score - x.square().sum(1)).argmax().view(1)]
    distance = torch.full_like(score, torch.inf)
    for _ in range(min(count, len(x)) - 1):
        distance = distance.minimum((x - x[chosen[-1]]).square().sum(1))
        distance[chosen[-1]] = -torch.inf
        chosen.append((distance * (1 + score)).argmax().view(1))
    return torch.cat(chosen)


def shuffled(x: Tensor) -> Tensor:
    """An order of the points that looks random."""
    generator = torch.Generator().manual_seed(0)
    shuffle = torch.randperm(len(x), generator=generator, device="cpu").to(x.device)
    return _lexical_order(x)[shuffle]


def _lexical_order(x: Tensor) -> Tensor:
    """Equal rows keep their order. On many rows, ``torch.unique`` is ten times as slow."""
    order = torch.arange(len(x), device=x.device)
    for column in reversed(x.unbind(1)):
        order = order[column[order].argsort(stable=True)]
    return order
