"""Sobol indices along a field, from those of its components and their cross terms."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from torchgpd.analysis.plots import aligned
from torchgpd.data.schema import Schema
from torchgpd.models.field.field import Field
from torchgpd.runtime import as_array

_PREDICTIONS = 2**15  # Of each component: the indices' precision against their cost.
_PREDICTIONS_IF_SLOW = 2**12  # The same, where a member is slow to predict.
_MIN_SAMPLES_LOG2 = 8  # However many inputs there are.


@dataclass(frozen=True, repr=False)
class FieldSensitivity:
    """Shares of each output's variance, with the inputs uniform over the runs' box.

    Attributes:
        first_order, total: ``(k, d)`` Sobol indices: an input's share alone, and with all its
            interactions. A constant output's are 0.
        variance: ``(k,)``, of which they are shares.
    """

    inputs: list[str]
    first_order: np.ndarray
    total: np.ndarray
    variance: np.ndarray

    def _averaged(self, indices: np.ndarray) -> np.ndarray:
        is_varying = self.variance > 0
        return indices[is_varying].sum(0) / max(1, is_varying.sum())

    @property
    def mean_total(self) -> np.ndarray:
        """``(d,)``, over the outputs that vary."""
        return self._averaged(self.total)

    @property
    def ranking(self) -> list[int]:
        """The inputs' places, from the one that matters most on average."""
        return np.argsort(-self.mean_total, kind="stable").tolist()

    def __repr__(self) -> str:
        columns = self._averaged(self.first_order), self.mean_total, self.total.max(0)
        rows = [[self.inputs[j], *(f"{each[j]:.3f}" for each in columns)] for j in self.ranking]
        return "\n".join(aligned([["Input", "Mean alone", "Mean total", "Greatest total"], *rows]))


@torch.no_grad()
def field_sensitivity(field: Field, schema: Schema) -> FieldSensitivity:
    """By Saltelli's and Jansen's estimators. Each is a quadratic form in an output's modes."""
    codes = schema.codes(field.x)
    d = codes.shape[1]
    lower = codes.amin(0)
    upper = codes.amax(0)
    is_category = codes.new_tensor([bool(levels) for levels in schema.levels]).bool()
    widths = upper - lower + is_category  # A unit for each level.
    modes = field.basis.modes

    def predicted(unit: Tensor) -> Tensor:
        x = lower + unit * widths
        x = torch.where(is_category, x.floor().minimum(upper), x)
        return field.coefficients(schema.expanded(x), gradient=False)[:, 0]

    def mean_product(left: Tensor, right: Tensor) -> Tensor:
        """``(k,)``, of two fields given by their coefficients."""
        return ((left.mT @ right / len(left)) @ modes * modes).sum(0)

    is_slow = any(component.is_slow for component in field.components)
    budget = _PREDICTIONS_IF_SLOW if is_slow else _PREDICTIONS
    log2 = max(_MIN_SAMPLES_LOG2, int(np.log2(budget / (d + 2))))
    first, second = codes.new_tensor(qmc.Sobol(2 * d, rng=0).random_base2(log2)).chunk(2, 1)
    at_first = predicted(first)
    both = torch.cat([at_first, predicted(second)])
    both = both - both.mean(0)
    variance = mean_product(both, both)

    alone = []
    with_others = []
    for is_swapped in torch.eye(d, dtype=torch.bool, device=codes.device):
        change = predicted(torch.where(is_swapped, second, first)) - at_first
        alone.append(mean_product(both[len(first) :], change))
        with_others.append(mean_product(change, change) / 2)
    in_units = variance * field.basis.scale.square()
    divisor = variance.masked_fill(in_units <= 0, torch.inf).unsqueeze(-1)
    total = as_array(torch.stack(with_others, 1) / divisor).clip(0, 1)
    first_order = as_array(torch.stack(alone, 1) / divisor).clip(0, total)
    return FieldSensitivity(schema.inputs, first_order, total, as_array(in_units))
