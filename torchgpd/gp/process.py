"""The hyperparameters that a model has beside its kernel's, and the process that they all give."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import gpytorch
import torch
from gpytorch.constraints import Positive
from torch import Tensor, nn

from torchgpd.gp.functionals import joined
from torchgpd.gp.observations import (
    GRADIENT_NOISE,
    HESSIAN_NOISE,
    SLOPE_NOISE,
    VALUE_NOISE,
    Observations,
)
from torchgpd.kernels.bound import BoundKernel
from torchgpd.kernels.parameters import Natural, natural

# Until a fit finds the noise, a model all but interpolates.
FIRST_NOISE_RATIO = 1e-6
_LOG_ROUNDING = 1e-5  # Of its logarithm, in float32.


class Variances(gpytorch.Module):
    """Each noise group's level as a ratio to the process variance, and that unless it is profiled.

    A column's noise is its group's level over the square of its entry in ``spans``: for a partial,
    its input's range. So one level serves inputs in any units.

    Attributes:
        noise_groups: Each block's group, and its number of columns.
    """

    noise_ratio = natural(VALUE_NOISE)
    gradient_noise_ratio = natural(GRADIENT_NOISE)
    slope_noise_ratio = natural(SLOPE_NOISE)
    hessian_noise_ratio = natural(HESSIAN_NOISE)
    process_variance = natural("process_variance")

    def __init__(self, data: Observations, estimate: bool) -> None:
        super().__init__()
        self.register_buffer("spans", data.column_scales.clone())
        self.noise_groups = [(block.noise_group, block.targets.shape[1]) for block in data.blocks]
        for block, observed in zip(data.blocks, data.observed_by_block):
            needs_a_level = estimate and block.known_noise is None and observed.any()
            if needs_a_level and not self.has(block.noise_group):
                self.add(block.noise_group, FIRST_NOISE_RATIO)

    def add(self, name: str, value: Tensor | float, free: bool = True) -> None:
        with torch.device("cpu"):
            constraint = Positive(torch.exp, torch.log)
        raw = (self.spans.new_zeros(()) + value).log().detach()
        self.register_parameter(f"raw_{name}", nn.Parameter(raw, requires_grad=free))
        self.register_constraint(f"raw_{name}", constraint.to(raw))

    def has(self, name: str) -> bool:
        return hasattr(self, f"raw_{name}")

    def is_at_first_value(self, group: str) -> bool:
        """Whether the group has a noise level that nothing has set."""
        if not self.has(group):
            return False
        distance = self.get_parameter(f"raw_{group}") - math.log(FIRST_NOISE_RATIO)
        return bool(distance.abs().max() < _LOG_ROUNDING)

    def split_by_column(self) -> None:
        """Give each column of a group a level of its own."""
        for group, width in self.noise_groups:
            if self.has(group) and width > 1:
                self._set_raw(f"raw_{group}", self.get_parameter(f"raw_{group}").expand(width))

    @torch.no_grad()
    def copy_from(self, other: "Variances") -> None:
        """Take the other's spans, and the levels that both have, split if either's are."""
        theirs = other.spans_by_group()
        for group, spans in self.spans_by_group().items():
            if group in theirs and theirs[group].shape == spans.shape:
                spans.copy_(theirs[group])
        own = dict(self.named_parameters())
        for name, raw in other.named_parameters():
            if name in own and raw.ndim > own[name].ndim:
                self._set_raw(name, raw)
            elif name in own:
                own[name].copy_(raw)

    def spans_by_group(self) -> dict[str, Tensor]:
        """Views of ``spans``."""
        groups, widths = zip(*self.noise_groups)
        return dict(zip(groups, self.spans.split(widths)))

    def _set_raw(self, name: str, raw: Tensor) -> None:
        self.register_parameter(name, nn.Parameter(raw.detach().clone()))

    def apply_to(self, kernel: BoundKernel) -> "Process":
        levels = []
        for group, width in self.noise_groups:
            level = Natural(group).get(self) if self.has(group) else self.spans.new_zeros(())
            levels.append(level.expand(width))
        noise = torch.cat(levels) / self.spans.square()
        ranges = self.spans[1 : 1 + self.noise_groups[1][1]]
        if not self.has("process_variance"):
            return Process(kernel, noise, ranges)
        variance = self.process_variance
        return Process(kernel.scaled(variance), noise * variance, ranges)


@dataclass(frozen=True)
class Process:
    """A kernel, and the estimated noise variance of each column of the blocks, on a last axis.

    ``ranges`` are those of the inputs, by which the noise of slopes is measured.
    """

    kernel: BoundKernel
    noise: Tensor
    ranges: Tensor | None = None

    @staticmethod
    def stack(processes: Sequence["Process"]) -> "Process":
        kernel = BoundKernel.stack([process.kernel for process in processes])
        noise = torch.stack([process.noise for process in processes])
        return Process(kernel, noise, processes[0].ranges)

    def matrix(self, data: Observations) -> Tensor:
        """The covariance of the observations, without their noise."""
        strips: list[list[Tensor]] = []
        for i, group in enumerate(data.groups):
            mirrored = [strip[i].mT for strip in strips]
            strips.append(mirrored + [group.covariance(self.kernel, g) for g in data.groups[i:]])
        return joined([joined(strip, -1) for strip in strips], -2)

    def noise_on(self, data: Observations) -> Tensor:
        """Each observation's noise variance, estimated and known."""
        estimated = self.noise[..., data.kinds]
        if data.other_blocks and self.ranges is not None:
            estimated = estimated * data.row_lengths(self.ranges).square()
        return estimated + data.known_noise
