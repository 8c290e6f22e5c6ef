"""What the checks share: the model that they ask, and the data that they measure an error by."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import torch
from torch import Tensor

from torchgpd.analysis.scores import Scores
from torchgpd.fitting import SolvedProblem
from torchgpd.gp import Model, Observations, Prediction, Problem

MIN_RUNS = 6  # Fewer values give no spread to measure an error by.


class SingleProcess(Model, Protocol):
    """A model that is one Gaussian process. ``Kriging`` documents each member."""

    run_names: list[str] | None
    solved: SolvedProblem

    @property
    def likelihood(self) -> Problem: ...
    @property
    def noise_variance(self) -> Tensor: ...
    def leave_one_out(self) -> Prediction: ...
    def cross_validate(self, *, starts: int = ..., progress: bool | None = ...) -> Scores: ...
    def refitted(self, data: Observations, starts: int = ...) -> "SingleProcess": ...


def run_name(names: Sequence[str] | None, row: int) -> str:
    """What a warning calls a run."""
    return names[row] if names else f"row {row}"


def precise_only(data: Observations) -> Observations:
    """The same runs, with NaN for each observation whose known error bar swamps the signal."""
    if data.y_var is None and data.dy_var is None:
        return data
    table = data.table * data.spans
    error_bars = data.known_table.sqrt() * data.spans
    values = _is_imprecise(table[:, :1], error_bars[:, :1], about_mean=True)
    partials = _is_imprecise(table[:, 1:], error_bars[:, 1:], about_mean=False)
    imprecise = torch.cat([values, partials], 1)
    return replace(data, table=data.table.masked_fill(imprecise, torch.nan), axes=None)


def _is_imprecise(entries: Tensor, error_bars: Tensor, about_mean: bool) -> Tensor:
    """Error bars over half the spread of the other entries, unless near the smallest few."""
    observed = ~entries.isnan()
    if int(observed.sum()) <= MIN_RUNS:
        return torch.zeros_like(observed)
    always_precise = 2 * error_bars[observed].sort().values[MIN_RUNS - 1]
    precise = observed
    while True:  # Imprecise entries inflate the spread, and so hide the less imprecise.
        centre = entries[precise].mean() if about_mean else 0
        spread = (entries[precise] - centre).square().mean().sqrt()
        remaining = precise & (error_bars <= always_precise.maximum(spread / 2))
        if torch.equal(remaining, precise):
            return observed & ~precise
        precise = remaining


def detrended(problem: Problem) -> Tensor:
    """The table of the precise observations, less the trend's least-squares fit to them."""
    data = precise_only(problem.data)
    if problem.options.trend in ("zero", "constant"):  # Neither changes a spread or a slope.
        return data.table
    points, kinds = problem.data.points, problem.data.kinds
    in_table = kinds < data.table.shape[1]
    entries = points[in_table], kinds[in_table]
    precise = (~in_table).masked_scatter(in_table, ~data.table[entries].isnan())
    residuals = problem.residuals
    if not precise.all():  # The problem's own fit is pulled by the imprecise ones.
        basis = problem.criterion.basis
        spans = problem.data.row_scales
        shift = (basis * spans[:, None])[precise].pinverse() @ (residuals * spans)[precise]
        residuals = residuals - basis @ shift
    return data.table.index_put(entries, residuals.masked_fill(~precise, torch.nan)[in_table])


def median_deviation(values: Tensor) -> Tensor:
    """The median absolute deviation of those that are not NaN."""
    return (values - values.nanmedian()).abs().nanmedian()


def rounding_level(data: Observations) -> Tensor:
    """An error below this is arithmetic, however exactly the trend fits."""
    return median_deviation(data.y) * torch.finfo(data.x.dtype).eps ** 0.5
