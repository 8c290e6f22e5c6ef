"""A field's predictions of runs that neither its components nor its basis saw."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgpd.analysis.scores import assign_folds
from torchgpd.data.repeats import first_copies
from torchgpd.gp import Observations
from torchgpd.models.ensemble.ensemble import Ensemble
from torchgpd.models.field.basis import Decomposition
from torchgpd.models.field.runs import FieldRuns


@dataclass(frozen=True)
class HeldOutField:
    """The components' held-out predictions, cut down to the basis of each fold's other runs.

    A basis flatters its own runs: with enough modes it holds them exactly.

    Attributes:
        rows: ``(h,)``, the runs.
        predicted: ``(h, width, modes)`` coefficients.
        ideal: The same, had the components made no error.
        variances: ``(h, width, components)``.
    """

    rows: Tensor
    predicted: Tensor
    ideal: Tensor
    variances: Tensor

    @classmethod
    @torch.no_grad()
    def of(
        cls, runs: FieldRuns, whole: Decomposition, components: dict[int, Ensemble], folds: int
    ) -> "HeldOutField":
        """``components`` are by the place of their mode."""
        predicted = torch.zeros_like(whole.coefficients)
        ideal = torch.zeros_like(whole.coefficients)
        variances = []
        for place, component in components.items():
            table = whole.coefficients[..., place]
            mean, variance = _moments(runs, runs.observations(table), component)
            predicted[..., place] = mean
            ideal[..., place] = table
            variances.append(variance)
        # On large data, a component holds out only some runs.
        is_held_out = ~predicted[:, 0].isnan().any(1)

        assigned = _folds(runs.observations(whole.coefficients[..., 0]), folds)
        size = max(components) + 1
        for fold in assigned[is_held_out].unique().tolist():
            inside = assigned == fold
            both = torch.cat([predicted[inside], ideal[inside]])
            predicted[inside], ideal[inside] = whole.within_basis_of(~inside, size, both).chunk(2)
        rows = is_held_out.nonzero()[:, 0]
        return cls(rows, predicted[rows], ideal[rows], torch.stack(variances, -1)[rows])


def _folds(data: Observations, requested: int) -> Tensor:
    """Those of the components."""
    distinct_runs = len(data.x[~data.y.isnan()].unique(dim=0))
    return assign_folds(data, distinct_runs if distinct_runs < max(4, requested) else requested)


def _moments(runs: FieldRuns, data: Observations, component: Ensemble) -> Tensor:
    """``(2, n, width)`` held-out means and variances of ``data``, with NaN at the other runs."""
    originals = torch.as_tensor(first_copies(data.x, data.table), device=data.x.device).unique()
    rows = originals[component.held_out.rows]  # An ensemble numbers its runs without any copies.
    found = component.validation().prediction
    moments = data.x.new_full((2, *runs.observed.shape), torch.nan)
    moments[0, rows, 0] = found.mean
    moments[1, rows, 0] = found.variance
    if found.gradient is not None and found.gradient_variance is not None:
        moments[0, rows, 1:] = runs.schema.partials_by_input(found.gradient)
        moments[1, rows, 1:] = runs.schema.partials_by_input(found.gradient_variance)
    return moments
