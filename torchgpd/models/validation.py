"""Checks of a fitted model against its own data."""

import torch

from torchgpd.functions.triangular import inverse
from torchgpd.likelihoods.observations import Observations
from torchgpd.likelihoods.profile import ProfileLikelihood
from torchgpd.models.fitting import warn
from torchgpd.models.mixture import Mixture
from torchgpd.models.posterior import Posterior


def leave_one_out(data: Observations, posterior: Posterior, dof: float) -> Mixture:
    """Each point's observations given all other points; NaN where nothing was observed."""
    a, g = posterior.factor.solved()
    precision = inverse(posterior.factor.root)
    # For each point, the rows of its observations; an identity stands in for the missing ones.
    rows = torch.full_like(data.table, -1, dtype=torch.long)
    rows[data.points, data.kinds] = torch.arange(len(data), device=rows.device)
    rows = rows if data.dims else rows[:, :1]
    seen = rows >= 0
    whole = precision[rows.unsqueeze(-1), rows.unsqueeze(-2)]
    blocks = (whole - g[rows] @ g[rows].mT) * (seen.unsqueeze(-1) & seen.unsqueeze(-2))
    root, info = torch.linalg.cholesky_ex(blocks + (~seen).to(a).diag_embed())
    rounding = 1e3 * torch.finfo(a.dtype).eps * whole.diagonal(0, 1, 2) * seen
    needed = (info > 0) | (root.diagonal(0, 1, 2).square() <= rounding).any(1)
    if needed.any():
        row = int(needed.nonzero()[0])
        raise ValueError(f"Row {row} cannot be left out: the others do not settle the trend.")
    residual = torch.cholesky_solve(a[rows] * seen.unsqueeze(-1), root).squeeze(-1)
    variance = torch.cholesky_inverse(root).diagonal(0, 1, 2) * posterior.sigma2
    mean = data.table[:, : rows.shape[1]] - residual
    return Mixture(mean[None], variance.masked_fill(~seen, torch.nan)[None], a.new_ones(1), dof)


def check_interpolation(likelihood: ProfileLikelihood, posterior: Posterior) -> None:
    """Warn if the nugget, which is meant to be negligible, is standing in for noise."""
    data, factor = likelihood.data, posterior.factor
    misses = (likelihood.nugget * factor.diagonal * factor.solved()[0].squeeze(-1)).abs()
    exact = posterior.process.noise_on(data) == 0
    worst, row = (misses * exact * data.spans[data.kinds]).max(0)
    if worst > 1e-2 * likelihood.spread.sqrt():
        warn(
            f"The model cannot interpolate: it misses row {int(data.points[row])} by "
            f"{float(misses[row]):.2g}. Points that close disagree, or the kernel does not suit "
            'the data; use noise="estimate".'
        )
