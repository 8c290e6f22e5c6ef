"""Small exact problems on each point's neighbours: a preconditioner, and a bound on variances."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgpd.gp.functionals import Sites
from torchgpd.gp.subsets import shuffled
from torchgpd.kernels.bound import BoundKernel
from torchgpd.runtime import cholesky, row_tiles, whiten

# The observations in a neighbourhood, for the preconditioner and for a variance.
PRECONDITIONER_ROWS, VARIANCE_ROWS = 512, 1024


class Neighbourhoods:
    """``sites`` with ``(n, t)`` tables of what was ``seen``, and is ``added`` to the diagonal."""

    def __init__(self, kernel: BoundKernel, sites: Sites, seen: Tensor, added: Tensor) -> None:
        self.kernel, self.sites, self.seen, self.added = kernel, sites, seen, added
        self._all_seen = bool(seen.all())
        variances = Sites(sites.x).variances(kernel)
        self._scale = variances.clamp_min(torch.finfo(added.dtype).tiny).rsqrt()

    def _closeness(self, x: Tensor) -> Tensor:
        return self.kernel.matrix(x.detach(), self.sites.x).abs_().mul_(self._scale)

    def _count(self, rows: int) -> int:
        """How many points hold about ``rows`` observations. Values alone need fewer."""
        n, t = self.seen.shape
        return min(n, max(4, min(rows // t, rows // 8)))

    def _root(self, members: Tensor, present: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The factor for each row of ``members``, with an identity where its mask is off."""
        sites = self.sites.at(members)
        seen = self.seen[members]
        mask = (seen if present is None else seen & present.unsqueeze(-1)).flatten(-2)
        matrix = sites.covariance(self.kernel, sites)
        if not self._all_seen or not (present is None or present.all()):
            matrix = matrix * (mask.unsqueeze(-1) & mask.unsqueeze(-2))
        return cholesky(matrix, torch.where(mask, self.added[members].flatten(-2), 1)), mask

    def _batches(self, n: int, count: int) -> Iterator[slice]:
        size = max((count * self.seen.shape[1]) ** 2, len(self.seen))
        return row_tiles(n, size, self.seen.device, stretch=12)

    def explained_variance(self, rows: Sites) -> Tensor:
        """What each point's neighbours explain of its variances; all the data explain more."""
        n, t = self.seen.shape
        if n * t <= 2 * VARIANCE_ROWS:
            members = torch.arange(n, device=self.seen.device)
            return self._explained(rows, members)
        count, parts = self._count(VARIANCE_ROWS), []
        for batch in self._batches(len(rows.x), count):
            members = self._closeness(rows.x[batch]).topk(count).indices
            parts.append(self._explained(Sites(rows.x[batch, None], rows.dims), members).flatten())
        return torch.cat(parts)

    def _explained(self, rows: Sites, members: Tensor) -> Tensor:
        root, mask = self._root(members)
        cross = rows.covariance(self.kernel, self.sites.at(members))
        return whiten(root, cross * mask.unsqueeze(-2)).square().sum(-1)

    def vecchia(self) -> "Vecchia":
        """Conditions each point on its nearest predecessors in a fixed shuffled order."""
        (n, t), device = self.seen.shape, self.seen.device
        rank = shuffled(self.sites.x).argsort()
        count = self._count(PRECONDITIONER_ROWS)
        members, rows = rank.new_empty(n, count), self.added.new_empty(n, t, count * t)
        last = torch.eye(count * t, dtype=rows.dtype, device=device)[:, -t:]
        for batch in self._batches(n, count):
            closeness = self._closeness(self.sites.x[batch])
            closeness.masked_fill_(rank > rank[batch, None], -1)
            closeness.masked_fill_(rank == rank[batch, None], torch.inf)
            values, nearest = (part.flip(-1) for part in closeness.topk(count))
            root, mask = self._root(nearest, values >= 0)
            solved = torch.linalg.solve_triangular(root.mT, last, upper=True)
            members[batch], rows[batch] = nearest, solved.mT * mask.unsqueeze(-2)
        return Vecchia(members, rows)


@dataclass(frozen=True)
class Vecchia:
    """A sparse ``U`` with ``Uᵀ U`` near the inverse: a point's ``rows`` act on ``members``."""

    members: Tensor
    rows: Tensor

    def __call__(self, vectors: Tensor) -> Tensor:
        n, t, _ = self.rows.shape
        blocks = vectors.view(n, t, -1)
        out = torch.zeros_like(blocks)
        for batch in row_tiles(n, self.rows[0].numel(), vectors.device, stretch=4):
            members, rows = self.members[batch], self.rows[batch]
            white = blocks[members].flatten(1, 2).mT @ rows.mT
            out.index_add_(0, members.flatten(), (white @ rows).mT.reshape(-1, *blocks.shape[1:]))
        return out.view_as(vectors)
