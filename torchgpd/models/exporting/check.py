"""A comparison of an exported mean with the model's own, so that no wrong graph is handed out."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgpd.gp import Model
from torchgpd.runtime import input_ranges, silenced, warn

_RUNS = 4  # It is tried at these, and at a point beside each. Each may solve some local experts.
_STEP = 0.37  # The share of the way to another run. No grid of runs has a point there.
_PROMISED_ERROR = 1e-8  # Relative to the size of the mean, or of its partial.
_TOLERATED_ROUNDINGS = 1e9  # In float64, the seventh digit: the local experts' solves reach that.
_MAX_TOLERANCE = 1e-3  # In float32, so many roundings would pass anything.
_NUDGE_ROUNDINGS = 8  # Moving a point by this many changes every rounding in its prediction.
_NOISE_MARGIN = 30  # Over the greatest change that the nudges make, of which there are few.


@dataclass(frozen=True)
class Reference:
    """The model's own ``(m, outputs, 1 + d)`` table at a few ``(m, d)`` codes.

    Attributes:
        sizes: ``(outputs, 1 + d)``, against which each column's errors are measured.
        noise: The same shape: how much of that the model itself loses to rounding.
    """

    codes: Tensor
    table: Tensor
    sizes: Tensor
    noise: Tensor

    @classmethod
    @torch.no_grad()
    def of(cls, model: Model, runs: Tensor) -> "Reference":
        """Near the model's ``(n, d)`` runs, which are given as codes."""
        is_number = runs.new_tensor([not levels for levels in model.schema.levels])
        chosen = runs[:: max(1, len(runs) // _RUNS)][:_RUNS]
        codes = torch.cat([chosen, chosen + _STEP * is_number * (chosen.roll(1, 0) - chosen)])
        ranges = input_ranges(runs)
        nudges = _NUDGE_ROUNDINGS * torch.finfo(runs.dtype).eps * (codes.abs() + ranges)
        table, nudged = _tables(model, torch.cat([codes, codes + is_number * nudges])).chunk(2)

        sizes = table.abs().amax(0)
        # An input that hardly matters has a partial that is all rounding.
        sizes[:, 1:] = sizes[:, 1:].maximum(sizes[:, :1] / ranges)
        sizes = sizes.clamp_min(torch.finfo(runs.dtype).tiny)
        return cls(codes, table, sizes, (nudged - table).abs().amax(0) / sizes)

    @torch.no_grad()
    def require(self, exported: Callable[[Tensor], tuple[Tensor, Tensor]]) -> float:
        """The greatest relative error. Raises if it is more than rounding can explain."""
        m, outputs, _ = self.table.shape
        mean, gradient = exported(self.codes)
        table = torch.cat([mean.reshape(m, outputs, 1), gradient.reshape(m, outputs, -1)], -1)
        errors = (table.to(self.table) - self.table).abs() / self.sizes
        errors = errors.masked_fill(self.table.isnan(), 0)
        least = min(_MAX_TOLERANCE, _TOLERATED_ROUNDINGS * torch.finfo(errors.dtype).eps)
        if not (errors <= least + _NOISE_MARGIN * self.noise.nan_to_num()).all():
            raise RuntimeError(
                f"The export differs from the model by {float(errors.max()):.1e} of its size, "
                "which rounding does not explain. A kernel or a member does something that a "
                "trace cannot follow."
            )
        return float(errors.max())

    def warn_of(self, error: float) -> None:
        """Say so, if rounding alone leaves the file further from the model than is promised."""
        if error > _PROMISED_ERROR and self.table.dtype == torch.float64:
            warn(
                f"The file matches the model to {error:.0e} of its size only, as the model's "
                "weights cancel: its own predictions are rounded about as much."
            )


def _tables(model: Model, codes: Tensor) -> Tensor:
    tables = []
    for output in model.by_output().values():
        with silenced():
            found = output.posterior(codes, gradient=output.has_gradient, noise=False)
        partials = torch.full_like(codes, torch.nan) if found.gradient is None else found.gradient
        tables.append(torch.column_stack([found.mean, partials]))
    return torch.stack(tables, 1)
