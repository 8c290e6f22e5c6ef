"""Means that are ready to trace: solved already, and with no branch on the points."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgpd.gp.functionals import Functional, ValuesAndPartials
from torchgpd.gp.posterior import Posterior
from torchgpd.gp.trends import Constant, Polynomial
from torchgpd.kernels.bound import BoundKernel
from torchgpd.kernels.formulas import Columns
from torchgpd.models.exporting.untiled import UntiledKernel


class FrozenMean(Protocol):
    """One output's mean. It may not read the points' values, nor ``len`` of them."""

    @property
    def cost(self) -> int:
        """About how many numbers its largest array holds for each point. It sizes the tiles."""

    def __call__(self, x: Tensor) -> Tensor:
        """``(m, 1 + p)`` values and partials at ``(m, p)`` points."""


@dataclass(frozen=True)
class ProcessMean:
    """What ``Posterior.means`` gives, without the factor.

    Attributes:
        dims: The inputs in which the kernel has a partial. In the others it gives NaN.
    """

    kernel: UntiledKernel
    groups: Sequence[Functional]
    weights: Sequence[Tensor]
    trend: Constant | Polynomial
    beta: Tensor
    dims: Columns

    @classmethod
    def of(cls, posterior: Posterior) -> "ProcessMean":
        trend = posterior.trend
        if not isinstance(trend, Constant | Polynomial):
            name = getattr(trend.basis, "__name__", type(trend.basis).__name__)
            raise TypeError(
                f"The trend {name} cannot be exported, as it is a function of your own. Use "
                '"zero", "constant", "linear" or "quadratic".'
            )
        kernel = UntiledKernel.of(posterior.process.kernel)
        d = posterior.groups[0].x.shape[-1]
        dims = tuple(dim for dim in range(d) if _has_partial(kernel, dim, d))
        groups = [replace(group, x=_own(group.x)) for group in posterior.groups]
        weights = [_own(part) for part in posterior.weights]
        return cls(kernel, groups, weights, trend, _own(posterior.beta), dims)

    @property
    def cost(self) -> int:
        differences = sum(group.x.numel() for group in self.groups)
        return max(differences, (1 + len(self.dims)) * len(self.beta))

    def __call__(self, x: Tensor) -> Tensor:
        rows = ValuesAndPartials(x, self.dims)
        table = self._trend(rows)
        for group, weights in zip(self.groups, self.weights):
            product = rows.covariance_times(self.kernel, group, weights)
            table = table + product.reshape(x.shape[0], rows.width)
        return with_gaps(table, [0, *(1 + dim for dim in self.dims)], 1 + x.shape[1])

    def _trend(self, rows: ValuesAndPartials) -> Tensor:
        if isinstance(self.trend, Constant):  # Its own rows are written in place.
            return pad(self.beta.sum(0, keepdim=True), (0, len(rows.dims)))
        return (self.trend.rows(rows) @ self.beta).reshape(rows.x.shape[0], rows.width)


def with_gaps(table: Tensor, places: Sequence[int], width: int) -> Tensor:
    """A table of this width, with the given one's columns in ``places``, and NaN elsewhere."""
    if len(places) == width:
        return table
    gap = torch.full_like(table[:, :1], torch.nan)
    columns = dict(zip(places, table.split(1, 1)))
    return torch.cat([columns.get(place, gap) for place in range(width)], 1)


def _own(tensor: Tensor) -> Tensor:
    """A saved program would hold all that a view looks into."""
    return tensor.detach().clone(memory_format=torch.contiguous_format)


def _has_partial(kernel: BoundKernel, dim: int, d: int) -> bool:
    try:
        kernel.check_partials((dim,), d)
    except ValueError:
        return False
    return True
