"""What the checks measure a miss against: not a vague observation, nor what the trend explains."""

from dataclasses import replace

import torch
from torch import Tensor

from torchgpd.gp import Observations, Problem

FEWEST_RUNS = 6


def precise(data: Observations) -> Observations:
    """The same runs, with NaN for each observation whose known error bar swamps the signal."""
    if data.y_var is None and data.dy_var is None:
        return data
    table, bars = data.table * data.spans, data.known_table.sqrt() * data.spans
    vague = [_vague(table[:, :1], bars[:, :1], True), _vague(table[:, 1:], bars[:, 1:], False)]
    return replace(data, table=data.table.masked_fill(torch.cat(vague, 1), torch.nan), axes=None)


def _vague(entries: Tensor, bars: Tensor, centred: bool) -> Tensor:
    """Error bars over half the spread of the other entries. The smallest few always count."""
    kept = seen = ~entries.isnan()
    if int(seen.sum()) <= FEWEST_RUNS:
        return torch.zeros_like(seen)
    small = 2 * bars[seen].sort().values[FEWEST_RUNS - 1]
    while True:  # Vague entries inflate the spread, and so hide the less vague.
        spread = (entries[kept] - centred * entries[kept].mean()).square().mean().sqrt()
        fewer = kept & (bars <= small.maximum(spread / 2))
        if torch.equal(fewer, kept):
            return seen & ~kept
        kept = fewer


def detrended(problem: Problem) -> Tensor:
    """The table of the precise observations, less the trend's least-squares fit to them."""
    data = precise(problem.data)
    if problem.options.trend in ("zero", "constant"):  # Neither changes a spread or a slope.
        return data.table
    rows = problem.data.points, problem.data.kinds
    spans, used = data.spans[rows[1]], ~data.table[rows].isnan()
    basis, residuals = problem.criterion.basis, problem.residuals
    if not used.all():  # The problem's own fit is pulled by the vague ones.
        shift = (basis * spans[:, None])[used].pinverse() @ (residuals * spans)[used]
        residuals = residuals - basis @ shift
    return data.table.index_put(rows, residuals.masked_fill(~used, torch.nan))


def rounding(data: Observations) -> Tensor:
    """A miss below this is arithmetic, however exactly the trend fits."""
    return (data.y - data.y.nanmedian()).abs().nanmedian() * torch.finfo(data.x.dtype).eps ** 0.5
