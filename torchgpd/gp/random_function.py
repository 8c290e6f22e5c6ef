"""A model's belief about the function as a whole, from which joint draws are made."""

import math
import numbers
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from scipy import special
from torch import Tensor

from torchgpd.gp.averaging import Request, WeightedPosteriors
from torchgpd.gp.functionals import Values
from torchgpd.runtime import as_array, free_memory, full_precision, standard_normal

_MATRICES_HELD = 6  # A covariance, its terms, and the work of its eigendecomposition.
_NEGLIGIBLE_BYTES = 2**24  # Asking whether so little is free takes longer than using it.


class RandomFunction(ABC):
    """One output without its noise: ``output(z)``, where ``z`` is a Student-t or normal process.

    Points are expanded, as ``Schema.points`` gives them. All but :meth:`output` is of ``z``.
    """

    degrees_of_freedom: float = math.inf

    @abstractmethod
    def means(self, x: Tensor) -> Tensor:
        """``(m,)``, at ``(m, p)`` points. They cost far less than variances."""

    @abstractmethod
    def variances(self, x: Tensor) -> Tensor:
        """``(m,)``, at ``(m, p)`` points."""

    @abstractmethod
    def covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        """``(..., m1, m2)``, between ``(..., m1, p)`` and ``(..., m2, p)`` points."""

    def output(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The output in the user's units, and its derivative in ``z``."""
        return z, torch.ones_like(z)

    def standard_draws(self, count: int, size: int, like: Tensor, seed: int | None) -> Tensor:
        """``(count, size)`` uncorrelated numbers of variance 1, with the tails of ``z``."""
        freedom = self.degrees_of_freedom
        if math.isinf(freedom):
            return standard_normal((count, size), like, seed)
        normals, spare = standard_normal((count, size + 2), like, seed).split([size, 2], 1)
        order, offsets = as_array(spare).T
        # One scale from each stratum, or the few largest would decide the draws' spread.
        probabilities = (order.argsort() + special.ndtr(offsets)) / count
        chi_squared = like.new_tensor(special.chdtri(freedom, probabilities))
        return normals * ((freedom - 2) / chi_squared).sqrt().unsqueeze(-1)

    @full_precision
    def sample(self, x: Tensor, count: int, seed: int | None) -> Tensor:
        """``(count, m)`` joint draws of the output at ``(m, p)`` points."""
        if not isinstance(count, numbers.Integral) or count < 0:
            raise ValueError(f"n must be a whole number of draws, not {count!r}.")
        if not len(x):
            return x.new_zeros(count, 0)
        needed = _MATRICES_HELD * len(x) ** 2 * x.element_size()
        if needed > _NEGLIGIBLE_BYTES and needed > free_memory(x.device):
            raise MemoryError(
                f"Joint draws at {len(x):,} points need {needed / 1e9:.1f} GB. Use fewer points."
            )
        variances, axes = torch.linalg.eigh(self.covariance(x, x).detach())
        root = axes * variances.clamp_min(0).sqrt()
        errors = self.standard_draws(count, len(x), x, seed) @ root.mT
        return self.output(self.means(x) + errors)[0]


@dataclass
class GaussianFunction(RandomFunction):
    """The one posterior of a process at its current hyperparameters."""

    posteriors: WeightedPosteriors

    @full_precision
    def means(self, x: Tensor) -> Tensor:
        return self.posteriors.means(x, gradient=False)[:, 0]

    @full_precision
    def variances(self, x: Tensor) -> Tensor:
        return self.posteriors.predict(x, Request()).variance

    def covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        posterior = self.posteriors.only
        assert posterior is not None
        if x2 is x1:
            return posterior.joint(Values(x1))[1]
        return posterior.covariance(Values(x1), Values(x2))
