"""The principal components of a field's scaled values and Jacobians."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgpd.models.field.runs import FieldRuns
from torchgpd.runtime import input_ranges

_ROUNDINGS = 16  # An output that varies by no more than this many is constant.
_SMALLEST_SCALE = 1e-140  # The square of a smaller one, as in a bump's far tail, could underflow.
_SLOPE_SHARE = 0.1  # A scale is at least this share of what the slopes suggest.
# An output whose kurtosis is above this is mostly a spike at a few runs, as in the tail of a moving
# peak. At full weight, such outputs would fill the basis with modes that nothing can predict.
_ORDINARY_KURTOSIS = 4.0
_SPIKE_POWER = 3  # Its scale grows as the ratio to this power,
_TAIL_SHARE = 0.1  # up to this share of the greatest scale. A larger spike, as of a shock, counts.
_RESOLVED_SHARE = 1e-12  # Of the first mode's energy. A Gram matrix leaves less to rounding.
_MAX_MODES = 256  # Several times as many as a field keeps, so that each fold has a choice.


@dataclass(frozen=True)
class Basis:
    """A field is ``offset + scale * (coefficients @ modes)``.

    Attributes:
        offset, scale: ``(k,)``. The scale of a constant output is 0.
        modes: ``(q, k)``, orthonormal.
    """

    offset: Tensor
    scale: Tensor
    modes: Tensor

    def keeping(self, places: list[int]) -> "Basis":
        """With only these modes."""
        return replace(self, modes=self.modes[places])

    def shapes(self, outputs: slice) -> Tensor:
        """``(q, outputs)``: the modes in the user's units."""
        return self.modes[:, outputs] * self.scale[outputs]

    def expanded(self, coefficients: Tensor, outputs: slice) -> Tensor:
        """``(m, width, outputs)`` from ``(m, width, q)``. The first of each width is a value."""
        table = coefficients @ self.shapes(outputs)
        table[:, 0] += self.offset[outputs]
        return table

    def coefficients(self, runs: FieldRuns) -> Tensor:
        """``(n, width, q)``, with NaN for what was not observed."""
        parts = (
            _scaled(runs, block, self.offset, self.scale) @ self.modes[:, block].mT
            for block in runs.blocks
        )
        return sum(parts, start=self.modes.new_zeros(()))


@dataclass(frozen=True)
class Decomposition:
    """The runs in all their modes, of which a field keeps a few.

    Attributes:
        coefficients: ``(n, width, modes)``, with NaN for what was not observed.
        weights: ``(width,)``, which make partials comparable with values.
    """

    basis: Basis
    coefficients: Tensor
    weights: Tensor

    @classmethod
    def of(cls, runs: FieldRuns) -> "Decomposition":
        """It raises if no output varies."""
        if not runs.observed[:, 0].any():
            raise ValueError("A field needs values; gradients alone do not give one.")
        lengths = input_ranges(runs.schema.codes(runs.x)) / math.sqrt(12)  # As if uniform.
        weights = torch.cat([lengths.new_ones(1), lengths])[: runs.observed.shape[1]]
        parts = [_offset_and_scale(runs, block, weights) for block in runs.blocks]
        offset, scale = map(torch.cat, zip(*parts))
        if not scale.any():
            raise ValueError("Every output is the same in every run, so there is no field to fit.")
        kurtosis = torch.cat([_kurtosis(runs, block, offset, scale) for block in runs.blocks])
        spikiness = (kurtosis / _ORDINARY_KURTOSIS).clamp_min(1)
        damped = (scale * spikiness**_SPIKE_POWER).minimum(_TAIL_SHARE * scale.max())
        scale = scale.maximum(damped)
        weights = _balanced(weights, runs, offset, scale)

        def snapshots(block: slice) -> Tensor:
            return (_scaled(runs, block, offset, scale) * weights.unsqueeze(-1))[runs.observed]

        if int(runs.observed.sum()) > len(scale):
            modes = principal_axes(torch.cat([snapshots(block) for block in runs.blocks], 1))[1]
        else:  # The method of snapshots, which never holds the whole scaled field.
            gram = sum(
                (part @ part.mT for part in map(snapshots, runs.blocks)), scale.new_zeros(())
            )
            energies, mixtures = _leading_eigenpairs(gram)
            mixtures = mixtures / energies.sqrt().unsqueeze(-1)
            modes = scale.new_empty(len(energies), len(scale))
            for block in runs.blocks:
                modes[:, block] = mixtures @ snapshots(block)
        basis = Basis(offset, scale, modes)
        return cls(basis, basis.coefficients(runs), weights)

    def within_basis_of(self, rows: Tensor, size: int, coefficients: Tensor) -> Tensor:
        """What is left of ``(m, width, modes)`` coefficients by a basis from these runs alone."""
        known = self.coefficients[rows]
        centre = torch.zeros_like(known[0])
        centre[0] = known[:, 0].nanmean(0)
        snapshots = ((known - centre) * self.weights.unsqueeze(-1))[~known[..., 0].isnan()]
        axes = principal_axes(snapshots)[1][:size]
        return centre + (coefficients - centre) @ axes.mT @ axes


def principal_axes(snapshots: Tensor) -> tuple[Tensor, Tensor]:
    """The energies, from the greatest, and the axes as rows."""
    return _leading_eigenpairs(snapshots.mT @ snapshots)


def _leading_eigenpairs(gram: Tensor) -> tuple[Tensor, Tensor]:
    energies, vectors = torch.linalg.eigh(gram)
    count = min(_MAX_MODES, int((energies > _RESOLVED_SHARE * energies[-1]).sum()))
    return energies.flip(0)[:count], vectors.mT.flip(0)[:count]


def _offset_and_scale(runs: FieldRuns, block: slice, weights: Tensor) -> tuple[Tensor, Tensor]:
    table = runs.table(block)
    values = table[runs.observed[:, 0], 0]
    changes = values - values[0]  # So that a constant's offset is exact.
    offset = values[0] + changes.mean(0)
    spread = changes.std(0, correction=0)
    slopes = (table[:, 1:] * weights[1:, None]).square().nanmean(0).nansum(0).sqrt()
    scale = spread.maximum(_SLOPE_SHARE * slopes)
    rounding = _ROUNDINGS * torch.finfo(offset.dtype).eps * offset.abs()
    return offset, scale.masked_fill(scale <= rounding.clamp_min(_SMALLEST_SCALE), 0)


def _scaled(runs: FieldRuns, block: slice, offset: Tensor, scale: Tensor) -> Tensor:
    table = runs.table(block).clone()
    table[:, 0] -= offset[block]
    return table.div_(scale[block].masked_fill(scale[block] == 0, math.inf))


def _kurtosis(runs: FieldRuns, block: slice, offset: Tensor, scale: Tensor) -> Tensor:
    """Of each output's values; 0 if they are constant."""
    squares = _scaled(runs, block, offset, scale)[:, 0].square()
    return (squares.square().nanmean(0) / squares.nanmean(0).square()).nan_to_num(posinf=0)


def _balanced(weights: Tensor, runs: FieldRuns, offset: Tensor, scale: Tensor) -> Tensor:
    """Lower weights for the partials, if together they would outweigh the values."""
    if runs.jacobians is None:
        return weights
    parts = [_scaled(runs, block, offset, scale).square().nansum((0, 2)) for block in runs.blocks]
    energies = torch.stack(parts).sum(0) * weights.square()
    of_values = float(energies[0])
    of_partials = float(energies[1:].sum())
    if not 0 < of_values < of_partials:
        return weights
    return torch.cat([weights[:1], weights[1:] * math.sqrt(of_values / of_partials)])
