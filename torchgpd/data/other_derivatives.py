"""Observations beyond values and partials: slopes along directions, and second derivatives."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgpd.data.conversion import as_numbers
from torchgpd.runtime import has_values, input_ranges, refuse

# Of a Hessian's largest entry, in inputs scaled to their ranges. Differences of gradients, and
# printed digits, leave its triangles far closer than this.
_MAX_ASYMMETRY = 0.1


class OtherDerivatives(NamedTuple):
    """One output's, with a row for each run. NaN is "not observed", and None is "not given".

    Attributes:
        slopes, slope_var: ``(n, p)`` slopes, and any known noise variances.
        directions: ``(n, p, d)``, those along which the slopes were taken.
        second_partials: ``(n, d (d + 1) / 2)``, each Hessian's upper triangle, row by row.
    """

    slopes: Tensor | None = None
    slope_var: Tensor | None = None
    directions: Tensor | None = None
    second_partials: Tensor | None = None

    @property
    def tensors(self) -> dict[str, Tensor]:
        """Those that are given, by name."""
        return {name: part for name, part in self._asdict().items() if part is not None}

    @property
    def kinds(self) -> list[str]:
        """What messages call those that are given."""
        parts = {"slopes along directions": self.slopes, "second derivatives": self.second_partials}
        return [kind for kind, part in parts.items() if part is not None]

    def to(self, like: Tensor) -> "OtherDerivatives":
        return OtherDerivatives(**{name: part.to(like) for name, part in self.tensors.items()})

    def subset(self, rows: Tensor) -> "OtherDerivatives":
        return OtherDerivatives(**{name: part[rows] for name, part in self.tensors.items()})

    def extended(self, count: int, new: "OtherDerivatives", new_count: int) -> "OtherDerivatives":
        """These ``count`` runs, and then the new ones. Either may lack what the other has."""
        both_have_slopes = self.slopes is not None and new.slopes is not None
        if both_have_slopes and (self.slope_var is None) != (new.slope_var is None):
            raise ValueError(
                "dy_var must be given for both the old and the new slopes, or neither."
            )
        joined = {}
        for name, like in (self.tensors | new.tensors).items():
            blank = torch.nan if name in ("slopes", "second_partials") else 0.0
            parts = [
                own.tensors.get(name, like.new_zeros(runs, 0, *like.shape[2:]))
                for own, runs in ((self, count), (new, new_count))
            ]
            width = max(part.shape[1] for part in parts)
            joined[name] = torch.cat([_widened(part, width, blank) for part in parts])
        return OtherDerivatives(**joined)


def _widened(part: Tensor, width: int, blank: float) -> Tensor:
    later_axes = (0, 0) * (part.ndim - 2)
    return pad(part, (*later_axes, 0, width - part.shape[1]), value=blank)


def read_slopes(dy: Any, directions: Any, x: Tensor) -> tuple[Tensor, Tensor]:
    """``(n, p)`` slopes, and their ``(n, p, d)`` directions; zeros for what was not observed."""
    n, d = x.shape
    slopes = as_numbers("dy", dy, like=x).detach().clone()
    if slopes.ndim not in (1, 2) or len(slopes) != n or not slopes.numel():
        need = f"shape ({n}, p), a slope along each direction"
        raise ValueError(f"With directions, dy must have {need}; got {tuple(slopes.shape)}.")
    refuse("dy", slopes.isinf(), "infinite; use NaN for what was not observed")
    slopes = slopes.reshape(n, -1)
    p = slopes.shape[1]

    given = as_numbers("directions", directions, like=x).detach()
    if p == 1 and given.shape in ((d,), (n, d)):
        given = given.unsqueeze(-2)
    if given.shape not in ((p, d), (n, p, d)):
        need = f"shape {(n, p, d)} or {(p, d)} to match X and dy"
        raise ValueError(f"directions must have {need}; got {tuple(given.shape)}.")
    observed = ~slopes.isnan()
    given = torch.where(observed.unsqueeze(-1), given, 0)
    refuse("directions", ~given.isfinite(), "NaN or infinite, but its slope is observed")
    refuse("directions", observed & ~given.any(-1), "zero; use NaN in dy for what was not observed")
    return slopes, given


def read_hessians(d2y: Any, x: Tensor) -> Tensor:
    """The upper triangles of ``(n, d, d)`` Hessians. An entry given twice counts as the mean."""
    n, d = x.shape
    hessians = as_numbers("d2y", d2y, like=x).detach()
    if d == 1 and hessians.shape in ((n,), (n, 1)):
        hessians = hessians.reshape(n, 1, 1)
    if hessians.shape != (n, d, d):
        raise ValueError(
            f"d2y must have shape {(n, d, d)} to match X; got {tuple(hessians.shape)}."
        )
    refuse("d2y", hessians.isinf(), "infinite; use NaN for what was not observed")
    _refuse_asymmetry(hessians, x)
    rows, columns = torch.triu_indices(d, d, device=x.device)
    return torch.stack([hessians, hessians.mT]).nanmean(0)[:, rows, columns]


def _refuse_asymmetry(hessians: Tensor, x: Tensor) -> None:
    if not has_values(hessians):
        return
    ranges = input_ranges(x)
    scaled = hessians * ranges * ranges.unsqueeze(-1)
    sizes = scaled.abs().nan_to_num().amax((-2, -1), keepdim=True)
    # A Hessian that happens to be near zero is measured by the others.
    asymmetric = (scaled - scaled.mT).abs() > _MAX_ASYMMETRY * sizes.maximum(sizes.median())
    advice = "Give its mean with its transpose, or one triangle with NaN in the other"
    refuse("d2y", asymmetric, f"far from its mirror image, but a Hessian is symmetric. {advice}")
    # Zeros in place of one triangle would halve every mixed partial, however small.
    for filled, other in (hessians, hessians.mT), (hessians.mT, hessians):
        is_stated = (filled.triu(1).nan_to_num() != 0) & ~other.isnan()
        if is_stated.sum() > 1 and not other.triu(1).nan_to_num().any():
            raise ValueError(f"One triangle of d2y is zero, but a Hessian is symmetric. {advice}.")
