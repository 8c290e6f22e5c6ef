"""The scale on which each column is modelled: as it is, by its logarithm, or by an asinh."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgpd.gp import Contents, Mixture, Observations
from torchgpd.runtime import as_array, refuse, torch_private

LINEAR = "linear"
LOG = "log"
ASINH = "asinh"
OUTPUT = -1  # Its place among the columns.

_CROWD_SHARE = 0.25  # An asinh is near linear in the shortest interval with this share of levels,
_MIN_CROWD_WIDTH = 1e-4  # or this share of their range, so that it does not part near-repeats.
# An input's logarithm goes on as its tangent below this share of the least run, to stay finite.
_FLOOR_SHARE = 0.01
# The output's exponential goes on as its tangent a little above the greatest run, or an error there
# would explode. In the logarithm, that is by this share of the runs' range.
_HEADROOM_SHARE = 0.03
# An accurate model earns more: this over the error of its held-out logarithms, up to a limit.
_TRUSTED_ERROR = 0.005
_MAX_EARNED_HEADROOM = 5.0


class Crowd(NamedTuple):
    """Where an input's levels lie closest, and how many times as close as if they were even."""

    centre: float
    half_width: float
    crowding: float


def crowded_interval(levels: np.ndarray) -> Crowd:
    """Of two or more sorted, distinct numbers."""
    gaps = max(1, int(_CROWD_SHARE * len(levels)))
    widths = levels[gaps:] - levels[:-gaps]
    first = widths.argmin()
    span = levels[-1] - levels[0]
    width = max(widths[first], _MIN_CROWD_WIDTH * span)
    even_width = span * gaps / (len(levels) - 1)
    return Crowd(levels[first] + widths[first] / 2, width / 2, even_width / width)


@dataclass(frozen=True)
class LogOutput:
    """The output is ``unit * exp(z)``, up to ``z = top``. ``unit`` has the sign of every value."""

    unit: float
    top: float

    @classmethod
    def of(cls, values: Tensor) -> "LogOutput":
        values = values[~values.isnan()]
        logs = values.abs().log()
        centre = logs.mean()
        headroom = _HEADROOM_SHARE * (logs.max() - logs.min())
        top = logs.max() - centre + headroom
        return cls(*torch.stack([values[0].sign() * centre.exp(), top]).tolist())

    def trusted(self, error: float) -> "LogOutput":
        """With the headroom that a model earns by this root mean square error in ``z``."""
        least_error = _TRUSTED_ERROR / _MAX_EARNED_HEADROOM
        return replace(self, top=self.top + _TRUSTED_ERROR / max(error, least_error))

    def covering(self, old: Tensor, new: Tensor) -> "LogOutput":
        """With as much headroom above all the values as it has above the ``old`` ones."""
        greatest_old = (old / self.unit).nan_to_num().max()
        rise = (new / self.unit / greatest_old).nan_to_num().max().clamp_min(1).log()
        return replace(self, top=self.top + float(rise))

    def exp(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The output, and its derivative in ``z``."""
        capped = z.clamp_max(self.top)
        slope = capped.exp() * self.unit
        return torch.addcmul(slope, slope, z - capped), slope

    def log(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The reverse of :meth:`exp`, with the same derivative. It is NaN for the wrong sign."""
        ratio = y / self.unit
        capped = ratio.clamp_max(torch.e**self.top)
        return capped.log() + (ratio / capped - 1), capped * self.unit


@dataclass(frozen=True)
class Scales:
    """Between the user's units and the *scaled* ones that the members see.

    Attributes:
        floors: ``(p,)``, positive for each column that is taken by its logarithm; or None for none.
        crowds: ``(2, p)`` centres and widths. A column whose width is positive is taken as
            ``asinh((x - centre) / width)``, which spreads out runs that crowd. None for none.
    """

    floors: Tensor | None = None
    output: LogOutput | None = None
    crowds: Tensor | None = None

    @classmethod
    def of(cls, data: Observations, chosen: Mapping[int, str]) -> "Scales":
        """``chosen`` has the scale of each column that is not linear."""
        x = data.x
        names = [chosen.get(column) for column in range(x.shape[1])]
        floors = None
        crowds = None
        if LOG in names:
            floors = _FLOOR_SHARE * x.amin(0) * x.new_tensor([name == LOG for name in names])
        if ASINH in names:
            pairs = [
                crowded_interval(np.unique(entries))[:2] if name == ASINH else (0.0, 0.0)
                for name, entries in zip(names, as_array(x).T)
            ]
            crowds = x.new_tensor(pairs).mT.contiguous()
        return cls(floors, LogOutput.of(data.y) if OUTPUT in chosen else None, crowds)

    def covering(self, old: Observations, new: Observations) -> "Scales":
        """With logarithms that reach the ``new`` runs too. The ``old`` ones stay where they are.

        On a tangent, a new run would be an outlier to the members, and spoil them everywhere.
        """
        floors = self.floors
        if floors is not None:
            least = new.x.masked_fill(new.x <= 0, torch.inf).amin(0)
            lowered = floors.minimum(_FLOOR_SHARE * least)
            holds_a_run = old.x.amin(0) < floors  # Such a run would move with its tangent.
            floors = torch.where(holds_a_run, floors, lowered)
        output = self.output and self.output.covering(old.y, new.y)
        return replace(self, floors=floors, output=output)

    @property
    def is_linear(self) -> bool:
        return not self._changes_inputs and self.output is None

    @property
    def _changes_inputs(self) -> bool:
        return self.floors is not None or self.crowds is not None

    def name(self, column: int) -> str:
        """Of an input's scale, or the output's."""
        if column == OUTPUT:
            return LINEAR if self.output is None else LOG
        if self.crowds is not None and self.crowds[1, column] > 0:
            return ASINH
        return LOG if column in self.log_inputs else LINEAR

    @cached_property
    def log_inputs(self) -> list[int]:
        floors = [] if self.floors is None else self.floors.tolist()
        return [column for column, floor in enumerate(floors) if floor > 0]

    @cached_property
    @torch_private.for_keeping()
    def _is_log(self) -> Tensor:
        assert self.floors is not None
        return self.floors > 0

    def _held(self, x: Tensor) -> Tensor:
        """One over the scaled points' slopes."""
        held = torch.ones_like(x) if self.floors is None else self._floored(x)
        if self.crowds is None:
            return held
        is_asinh, widths, u = self._about_crowds(x)
        return torch.where(is_asinh, widths * (1 + u.square()).sqrt(), held)

    def _floored(self, x: Tensor) -> Tensor:
        assert self.floors is not None
        return torch.where(self._is_log, x.maximum(self.floors), 1)

    def _about_crowds(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Which columns have a crowd, its width, and the offsets from it in that unit."""
        assert self.crowds is not None
        centres, widths = self.crowds
        is_asinh = widths > 0
        widths = torch.where(is_asinh, widths, 1)
        return is_asinh, widths, (x - centres) / widths

    def points(self, x: Tensor) -> Tensor:
        """The scaled points."""
        points = x
        if self.floors is not None:
            floored = self._floored(x)
            points = torch.where(self._is_log, floored.log() + (x / floored - 1), points)
        if self.crowds is not None:
            is_asinh, _, u = self._about_crowds(x)
            points = torch.where(is_asinh, _asinh(u), points)
        return points

    def log_jacobian(self, data: Observations) -> float:
        """What turns a log-likelihood of the scaled runs into one of the user's."""
        return float(self._stretches(data).abs().log().masked_fill(data.table.isnan(), 0).sum())

    def _stretches(self, data: Observations) -> Tensor:
        """``(n, 1 + p)``: how far each scaled observation moves with the user's."""
        stretches = torch.ones_like(data.table)
        if self._changes_inputs:
            stretches[:, 1:] = self._held(data.x)
        if self.output is not None:  # A slope without its value has no logarithm, and becomes NaN.
            stretches = stretches / self.output.log(data.table[:, :1])[1]
        return stretches

    def require_sign(self, values: Tensor) -> None:
        """Raise if one of these values has no place on the output's scale."""
        if self.output is not None:
            side = "positive" if self.output.unit > 0 else "negative"
            cause = f"not {side}, but the model takes the output's logarithm; fit anew"
            refuse("y", values / self.output.unit <= 0, cause)

    def runs(self, data: Observations) -> Observations:
        """The scaled runs. Error bars are carried to first order."""
        if self.is_linear:
            return data
        stretches = self._stretches(data)
        table = data.table * stretches
        if self.output is not None:
            table[:, 0] = self.output.log(data.y)[0]
        known = (data.known_table * stretches.square()).nan_to_num()
        y_var = None if data.y_var is None else known[:, :1]
        dy_var = None if data.dy_var is None else known[:, 1:]
        return replace(data, x=self.points(data.x), table=table, y_var=y_var, dy_var=dy_var)

    def means(self, x: Tensor, scaled: Tensor) -> Tensor:
        """``(m, 1)`` or ``(m, 1 + p)`` means at ``x``. On a logarithm, a value is the median."""
        values, partials = scaled[:, :1], scaled[:, 1:]
        has_partials = scaled.shape[1] > 1
        if self.output is not None:
            values, slope = self.output.exp(values)
            partials = partials * slope if has_partials else partials
        if not has_partials or self.is_linear:
            return scaled if self.output is None else values
        if self._changes_inputs:
            partials = partials / self._held(x)
        return torch.cat([values, partials], 1)

    def variances(self, x: Tensor, scaled_means: Tensor, scaled: Tensor) -> Tensor:
        """The variances of :meth:`means`. Through the output's exponential, to first order."""
        values, partials = scaled[:, :1], scaled[:, 1:]
        if self.output is not None:
            squared_slope = self.output.exp(scaled_means[:, :1])[1].square()
            partials = squared_slope * (partials + scaled_means[:, 1:].square() * values)
            values = squared_slope * values
        if self._changes_inputs and partials.shape[1]:
            partials = partials / self._held(x).square()
        return torch.cat([values, partials], 1)

    def mixture(self, first_order: Mixture) -> Mixture:
        """With the values' exact quantiles and densities."""
        if self.output is None:
            return first_order
        return LogMixture(**vars(first_order), output=self.output)

    def contents(self) -> Contents:
        parts = {"floors": self.floors, "crowds": self.crowds}
        tensors = {name: part for name, part in parts.items() if part is not None}
        return Contents({"log_output": self.output and vars(self.output)}, tensors)

    @classmethod
    def restore(cls, description: dict[str, Any], tensors: dict[str, Tensor]) -> "Scales":
        output = description.get("log_output")
        return cls(tensors.get("floors"), output and LogOutput(**output), tensors.get("crowds"))


def _asinh(u: Tensor) -> Tensor:
    """Written out, as onnxruntime has none in float64. Either branch alone would cancel."""
    is_negative = u < 0
    logs = (torch.where(is_negative, -u, u) + (1 + u.square()).sqrt()).log()
    return torch.where(is_negative, -logs, logs)


@dataclass(frozen=True, kw_only=True)
class LogMixture(Mixture):
    """One component, whose values are a Student-t variable on the scale of ``output``.

    :class:`Prediction` takes the values alone, or the partials alone.
    """

    output: LogOutput

    def __getitem__(self, columns: slice) -> Mixture:
        part = super().__getitem__(columns)
        return _plain(part) if columns.start else part

    def _scaled(self) -> Mixture:
        z, slope = self.output.log(self.means)
        tiny = torch.finfo(z.dtype).tiny
        return replace(_plain(self), means=z, variances=self.variances / slope.square().add(tiny))

    def quantile(self, probability: float) -> Tensor:
        rising = probability if self.output.unit > 0 else 1 - probability
        return self.output.exp(self._scaled().quantile(rising))[0]

    def log_density(self, values: Tensor) -> Tensor:
        has_wrong_sign = values / self.output.unit <= 0
        z, slope = self.output.log(values.masked_fill(has_wrong_sign, self.output.unit))
        density = self._scaled().log_density(z) - slope.abs().log()
        return density.masked_fill(has_wrong_sign, -torch.inf)


def _plain(mixture: Mixture) -> Mixture:
    return Mixture(**{name: part for name, part in vars(mixture).items() if name != "output"})
