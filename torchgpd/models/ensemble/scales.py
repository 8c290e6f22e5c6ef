"""The scale on which each column is modelled: as it is, or by its logarithm."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchgpd.gp import Contents, Mixture, Observations
from torchgpd.runtime import refuse, torch_private

# An input's logarithm goes on as its tangent below this share of the least run, to stay finite.
_FLOOR_SHARE = 0.01
# The output's exponential goes on as its tangent this far above the greatest run, in the logarithm,
# or an error there would explode.
_HEADROOM = 1.0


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
        unit, top = torch.stack([values[0].sign() * centre.exp(), logs.max() - centre]).tolist()
        return cls(unit, top + _HEADROOM)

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
    """

    floors: Tensor | None = None
    output: LogOutput | None = None

    @classmethod
    def of(cls, data: Observations, log_inputs: frozenset[int], log_output: bool) -> "Scales":
        floors = None
        if log_inputs:
            is_log = data.x.new_tensor([j in log_inputs for j in range(data.x.shape[1])])
            floors = _FLOOR_SHARE * data.x.amin(0) * is_log
        return cls(floors, LogOutput.of(data.y) if log_output else None)

    @property
    def is_linear(self) -> bool:
        return self.floors is None and self.output is None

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
        assert self.floors is not None
        return torch.where(self._is_log, x.maximum(self.floors), 1)

    def points(self, x: Tensor) -> Tensor:
        """The scaled points."""
        if self.floors is None:
            return x
        held = self._held(x)
        return torch.where(self._is_log, held.log() + (x / held - 1), x)

    def stretches(self, data: Observations) -> Tensor:
        """``(n, 1 + p)``: how far each scaled observation moves with the user's."""
        stretches = torch.ones_like(data.table)
        if self.floors is not None:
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
        stretches = self.stretches(data)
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
        if self.floors is not None:
            partials = partials / self._held(x)
        return torch.cat([values, partials], 1)

    def variances(self, x: Tensor, scaled_means: Tensor, scaled: Tensor) -> Tensor:
        """The variances of :meth:`means`. Through the output's exponential, to first order."""
        values, partials = scaled[:, :1], scaled[:, 1:]
        if self.output is not None:
            squared_slope = self.output.exp(scaled_means[:, :1])[1].square()
            partials = squared_slope * (partials + scaled_means[:, 1:].square() * values)
            values = squared_slope * values
        if self.floors is not None and partials.shape[1]:
            partials = partials / self._held(x).square()
        return torch.cat([values, partials], 1)

    def mixture(self, first_order: Mixture) -> Mixture:
        """With the values' exact quantiles and densities."""
        if self.output is None:
            return first_order
        return LogMixture(**vars(first_order), output=self.output)

    def contents(self) -> Contents:
        tensors = {} if self.floors is None else {"floors": self.floors}
        return Contents({"log_output": self.output and vars(self.output)}, tensors)

    @classmethod
    def restore(cls, description: dict[str, Any], tensors: dict[str, Tensor]) -> "Scales":
        output = description.get("log_output")
        return cls(tensors.get("floors"), output and LogOutput(**output))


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
