"""A posterior's mean on plain arrays. At a few points, PyTorch's calls cost more than the maths."""

import operator
from dataclasses import dataclass
from functools import reduce

from numpy import ndarray as Array
from torch import Tensor

from torchgpd.gp.functionals import ValuesAndPartials
from torchgpd.gp.posterior import Posterior
from torchgpd.gp.trends import Constant
from torchgpd.kernels.backends import prefers_arrays
from torchgpd.kernels.expansion import Expansion
from torchgpd.runtime import is_tracked

# With more, the loop's own threads and tiles matter, and the calls around it do not.
_FEW_POINTS = 32


def is_few(x: Tensor) -> bool:
    """Whether a prediction at these points is best started on arrays."""
    return suits_arrays(x) and 0 < x.shape[0] <= _FEW_POINTS


def suits_arrays(x: Tensor) -> bool:
    """Whether work on these points may leave PyTorch."""
    return prefers_arrays(x) and not is_tracked(x)


@dataclass(frozen=True)
class CompiledMean:
    """What ``Posterior.means`` gives for values and partials, if the trend is a constant."""

    expansion: Expansion
    level: float

    @classmethod
    def of(cls, posterior: Posterior, member: tuple[int, ...] = ()) -> "CompiledMean | None":
        """Of the posterior as it was solved, or of one ``member`` of a batch. None if it cannot."""
        if not isinstance(posterior.trend, Constant):
            return None
        parts = []
        for group, weights in zip(posterior.groups, posterior.weights):
            if not isinstance(group, ValuesAndPartials) or group.mask is not None:
                return None
            coefficients = group.on_derivatives(weights)[member].view(-1, group.width)
            part = Expansion.of(posterior.process.kernel, group.x[member], group.dims, coefficients)
            if part is None:
                return None
            parts.append(part)
        return cls(reduce(operator.add, parts), float(posterior.beta[member].sum()))

    def __call__(self, x: Array, gradient: bool) -> Array:
        """``(m, 1)`` means at ``(m, d)`` float64 points, or ``(m, 1 + d)`` with their partials."""
        table = self.expansion(x, gradient)
        table[:, 0] += self.level
        return table
