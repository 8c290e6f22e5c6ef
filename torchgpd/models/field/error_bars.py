"""A field's variances: those of its components, and what its basis leaves out."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgpd.models.field.basis import Basis, Decomposition
from torchgpd.models.field.held_out import HeldOutField
from torchgpd.models.field.runs import FieldRuns

_LEVEL = 0.95
_SQUARED_HALF_WIDTH = 1.96**2  # Of an interval at that level, in variances.
_PRIOR_RUNS = 10  # An output's own errors count as much as the whole field's from this many runs.
_MAX_SQUARED_ERROR = 9.0  # In variances, so that no one run decides an output's factor.
_RUNS_SPENT = (
    2  # The variances are fitted to the runs that judge them, and flatter about this many.
)
_RUNS_TO_NARROW = 30  # From this many, a factor below 1 is half believed.
_QUANTILE_ENTRIES = 2**20  # A sample of this many errors settles a quantile.
_LEAST_FACTOR = 1e-6  # Where held-out errors vanish, the variances still must not.


@dataclass(frozen=True)
class ErrorBars:
    """With components' variances ``v``, a value's is ``factor * (v @ shapes² + leftover)``.

    The leftover is ``floor + growth * v.sum()``. A partial's has the same form.

    Attributes:
        floor: ``(k,)``, the mean square of what the basis leaves out of its own runs.
        growth: ``(k,)``. It leaves more out of a new run, the less sure the components are there.
        roughness: ``(1 + p,)``, the factors on the floor: 1 for a value, then for each partial.
        factors: ``(2, k)``, for values and for partials, which make the intervals hold their level.
    """

    floor: Tensor
    growth: Tensor
    roughness: Tensor
    factors: Tensor

    @classmethod
    def fit(
        cls,
        runs: FieldRuns,
        whole: Decomposition,
        places: list[int],
        held_out: HeldOutField,
        roughness: Tensor,
    ) -> "ErrorBars":
        """For the basis of the modes in ``places``."""
        basis = whole.basis.keeping(places)
        floor = _left_out(runs, basis, whole.coefficients[..., places])
        of_new_runs = _left_out(runs, whole.basis, held_out.ideal, held_out.rows)
        typical = held_out.variances[:, 0].sum(1).mean().clamp_min(torch.finfo(floor.dtype).tiny)
        growth = (of_new_runs - floor).clamp_min(0) / typical
        bars = cls(floor, growth, roughness, floor.new_ones(2, len(floor)))

        by_input = runs.schema.partials_by_input(roughness[None, 1:])[0]
        unit = replace(bars, roughness=torch.cat([roughness[:1], by_input]))

        def squares(outputs: slice) -> Tensor:
            errors = whole.basis.expanded(held_out.predicted, outputs)
            errors -= runs.table(outputs)[held_out.rows]
            ratios = errors.square() / unit.variances(basis, held_out.variances, outputs)
            return ratios.masked_fill(basis.scale[outputs] == 0, torch.nan)

        varying = int(basis.scale.count_nonzero())
        stride = math.ceil(held_out.predicted[..., 0].numel() * varying / _QUANTILE_ENTRIES)
        sampled = slice(int(basis.scale.nonzero()[0]), None, stride)
        sample = squares(sampled)
        common = _covering_factors(sample)
        own = torch.cat([_own_factors(squares(block), common) for block in runs.blocks], 1)
        overall = _covering_factors(sample / _by_column(own[:, sampled], sample.shape[1]))
        count = len(held_out.rows)
        # A run's errors go together, so few runs are weak grounds for narrowing the bars.
        doubt = _RUNS_TO_NARROW / (count + _RUNS_TO_NARROW)
        overall = overall / (common * overall).clamp_max(1) ** doubt
        factors = own * overall.unsqueeze(-1) * (1 + _RUNS_SPENT / count)
        if sample[:, 1:].isnan().all():
            factors[1] = factors[0]
        return replace(bars, factors=factors)

    def variances(self, basis: Basis, of_components: Tensor, outputs: slice) -> Tensor:
        """``(m, width, outputs)``, from the components' ``(m, width, q)``."""
        width = of_components.shape[1]
        table = of_components @ self.loadings(basis, outputs)
        table += self.roughness[:width, None] * self.floor[outputs]
        return table.mul_(_by_column(self.factors[:, outputs], width))

    def loadings(self, basis: Basis, outputs: slice) -> Tensor:
        """``(q, outputs)``: how much of each component's variance reaches each output."""
        return basis.shapes(outputs).square() + self.growth[outputs]

    def admitting(self, runs: FieldRuns, basis: Basis, coefficients: Tensor) -> "ErrorBars":
        """With a floor that covers what the basis leaves out of these runs too.

        The components become sure at new runs, but the basis does not learn them.
        """
        needed = _left_out(runs, basis, coefficients).nan_to_num() / self.factors[0]
        return replace(self, floor=self.floor.maximum(needed))


def _left_out(
    runs: FieldRuns, basis: Basis, coefficients: Tensor, rows: Tensor | slice = slice(None)
) -> Tensor:
    """``(k,)`` mean squared differences between the values in ``rows`` and these coefficients'."""
    parts = []
    for block in runs.blocks:
        errors = basis.expanded(coefficients[:, :1], block)[:, 0] - runs.values[rows, block]
        parts.append(errors.square().nanmean(0))
    return torch.cat(parts)


def _by_column(factors: Tensor, width: int) -> Tensor:
    """``(width, outputs)``, from a row for values and one for partials."""
    return factors[torch.arange(width, device=factors.device).clamp_max(1)]


def _covering_factors(squares: Tensor) -> Tensor:
    """For values and for partials, from ``(h, width, outputs)`` squared standardised errors."""
    factors = []
    for part in squares[:, :1], squares[:, 1:]:
        finite = part[part.isfinite()]
        if len(finite):
            quantile = finite.kthvalue(math.ceil(_LEVEL * len(finite))).values
            factors.append(quantile / _SQUARED_HALF_WIDTH)
        else:
            factors.append(squares.new_ones(()))
    return torch.stack(factors).clamp_min(_LEAST_FACTOR)


def _own_factors(squares: Tensor, common: Tensor) -> Tensor:
    """``(2, outputs)``: each output's mean squared error, drawn towards the ``common`` one."""
    factors = []
    for part, prior in zip((squares[:, :1], squares[:, 1:]), common):
        by_run = (part / prior).clamp_max(_MAX_SQUARED_ERROR).nanmean(1)
        runs = (~by_run.isnan()).sum(0)
        factors.append(prior * (by_run.nansum(0) + _PRIOR_RUNS) / (runs + _PRIOR_RUNS))
    return torch.stack(factors)
