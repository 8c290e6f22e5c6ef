"""Processes on each point's neighbours: the iterative solver's preconditioner and variances."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgpd.gp.exact import ExactPosterior
from torchgpd.gp.functionals import Functional, Values, ValuesAndPartials
from torchgpd.gp.local import local_posterior
from torchgpd.gp.subsets import shuffled
from torchgpd.kernels.bound import BoundKernel
from torchgpd.runtime import row_tiles

# The observations in a neighbourhood. Every run needs one for the preconditioner, so it is smaller.
PRECONDITIONER_ROWS = 512
VARIANCE_ROWS = 1024
# A run counts as this many rows at least, as a neighbourhood of values needs fewer.
_MIN_ROWS_PER_RUN = 8
# However many partials a run has, a neighbourhood needs a few runs.
_MIN_RUNS = 4
# Batches are this many times a tile that suits the cache, as each costs many small operations.
_FACTOR_STRETCH = 12
_PRODUCT_STRETCH = 4
# The change between two points is told by the runs near this many points on the way.
_WAYPOINTS = 8


class Neighbourhoods:
    """The runs' ``rows``, with ``(n, width)`` tables of what was ``observed`` and its ``noise``."""

    def __init__(
        self, kernel: BoundKernel, rows: ValuesAndPartials, observed: Tensor, noise: Tensor
    ) -> None:
        self.kernel = kernel
        self.rows = rows
        self.observed = observed
        self.noise = noise
        self._all_observed = bool(observed.all())
        variances = Values(rows.x).variances(kernel)
        self._inverse_std = variances.clamp_min(torch.finfo(noise.dtype).tiny).rsqrt()

    def _closeness(self, x: Tensor) -> Tensor:
        """``(m, n)``. Along a row it is in proportion to the correlation with each run."""
        return self.kernel.matrix(x.detach(), self.rows.x).abs_().mul_(self._inverse_std)

    def _closeness_to_path(self, x: Tensor, origin: Functional | None) -> Tensor:
        """To the line from the origin to each point; without an origin, to the point."""
        closeness = self._closeness(x)
        if origin is None:
            return closeness
        for step in range(_WAYPOINTS):
            closeness = closeness.maximum(self._closeness(origin.x.lerp(x, step / _WAYPOINTS)))
        return closeness

    def _runs_holding(self, observations: int) -> int:
        n, width = self.observed.shape
        return min(n, max(_MIN_RUNS, observations // max(width, _MIN_ROWS_PER_RUN)))

    def _batches(self, points: int, runs_each: int) -> Iterator[slice]:
        n, width = self.observed.shape
        entries_each = max((runs_each * width) ** 2, n)
        return row_tiles(points, entries_each, self.observed.device, stretch=_FACTOR_STRETCH)

    def _posterior(self, runs: Tensor, allowed: Tensor | None = None) -> ExactPosterior:
        """Given the ``(..., k)`` runs that are ``allowed``. Only its covariance is of use."""
        observed = None
        if allowed is not None and not allowed.all():
            observed = (self.observed[runs] & allowed.unsqueeze(-1)).flatten(-2)
        elif not self._all_observed:
            observed = self.observed[runs].flatten(-2)
        noise = self.noise[runs].flatten(-2)
        targets = torch.zeros_like(noise)
        return local_posterior(self.kernel, self.rows.at(runs), targets, noise, observed)

    def explained(self, rows: ValuesAndPartials, origin: Functional | None = None) -> Tensor:
        """``V``, whose squared rows sum to what a point's neighbours explain of its variances.

        All the data would explain more. With an ``origin``, the rows are of ``f - f(origin)``.
        """

        def given(runs: Tensor, own: ValuesAndPartials) -> Tensor:
            posterior = self._posterior(runs)
            found = (
                posterior.project(own) if origin is None else posterior.project_change(own, origin)
            )
            return found.explained[0]

        if self.observed.numel() <= 2 * VARIANCE_ROWS:
            every_run = torch.arange(len(self.observed), device=self.observed.device)
            return given(every_run, rows)
        count = self._runs_holding(VARIANCE_ROWS)
        parts = []
        for batch in self._batches(len(rows.x), count):
            nearest = self._closeness_to_path(rows.x[batch], origin).topk(count).indices
            each_alone = ValuesAndPartials(rows.x[batch, None], rows.dims)
            parts.append(given(nearest, each_alone).flatten(0, 1))
        return torch.cat(parts)

    def vecchia(self) -> "Vecchia":
        """Conditions each run on its nearest predecessors in a fixed shuffled order."""
        n, width = self.observed.shape
        position = shuffled(self.rows.x).argsort()
        count = self._runs_holding(PRECONDITIONER_ROWS)
        neighbours = position.new_empty(n, count)
        coefficients = self.noise.new_empty(n, width, count * width)
        identity = torch.eye(count * width, dtype=self.noise.dtype, device=self.noise.device)
        for batch in self._batches(n, count):
            closeness = self._closeness(self.rows.x[batch])
            closeness.masked_fill_(position > position[batch, None], -1)
            closeness.masked_fill_(position == position[batch, None], torch.inf)
            closest = closeness.topk(count)
            # The run itself comes last, so the inverse factor's last rows condition it on the rest.
            neighbours[batch] = closest.indices.flip(-1)
            posterior = self._posterior(neighbours[batch], allowed=closest.values.flip(-1) >= 0)
            root = posterior.factor.root
            last_rows = torch.linalg.solve_triangular(root.mT, identity[:, -width:], upper=True).mT
            mask = posterior.groups[0].mask
            coefficients[batch] = last_rows if mask is None else last_rows * mask.unsqueeze(-2)
        return Vecchia(neighbours, coefficients)


@dataclass(frozen=True)
class Vecchia:
    """A sparse ``U`` with ``Uᵀ U`` near the inverse covariance.

    A run's ``(width, k width)`` coefficients act on the rows of its ``k`` neighbours.
    """

    neighbours: Tensor
    coefficients: Tensor

    def __call__(self, vectors: Tensor) -> Tensor:
        n, width, _ = self.coefficients.shape
        by_run = vectors.view(n, width, -1)
        out = torch.zeros_like(by_run)
        for batch in row_tiles(
            n, self.coefficients[0].numel(), vectors.device, stretch=_PRODUCT_STRETCH
        ):
            neighbours = self.neighbours[batch]
            coefficients = self.coefficients[batch]
            whitened = by_run[neighbours].flatten(1, 2).mT @ coefficients.mT
            returned = (whitened @ coefficients).mT.reshape(-1, *by_run.shape[1:])
            out.index_add_(0, neighbours.flatten(), returned)
        return out.view_as(vectors)
