"""What a model believes, in the units of its process: a ``Kriging``, its draws and its updates."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchgpd.bo.runs import Runs
from torchgpd.gp import Ability, ExactPosterior, Values, ValuesAndPartials
from torchgpd.kernels.formulas import Columns
from torchgpd.models import Kriging
from torchgpd.runtime import refuse

# The ensemble is resampled from at least this many weighted draws.
_POOL = 128


@dataclass(frozen=True)
class Belief:
    """With ``draws``, the members of the ensemble are the last batch dimension of every result.

    Attributes:
        added: The runs that ``updated`` has seen beside those of ``kriging``.
        added_noise: For each, the noise variances over σ² of the rows that it added.
    """

    kriging: Kriging
    draws: int
    updated: ExactPosterior | None = None
    added: tuple[Runs, ...] = ()
    added_noise: tuple[Tensor, ...] = ()

    @property
    def batch_shape(self) -> torch.Size:
        if self.updated is None:
            return torch.Size([self.draws] if self.draws else [])
        return self.updated.squares.shape

    def joined(self) -> Kriging:
        """One ``Kriging`` on all the runs."""
        kriging = self.kriging
        for runs in self.added:
            kriging = kriging.condition(**runs.arguments())
        return kriging

    def engine(self) -> ExactPosterior:
        solved, count = self.kriging.solved, self.draws
        if self.updated is not None or not count:
            return self.updated or solved.able_to(Ability.JOINT)

        def ensemble() -> ExactPosterior:
            tau = solved.laplace().draws(max(_POOL, 4 * count)).resampled(count)
            return ExactPosterior.of(solved.problem, solved.problem.snapshot(tau))

        return solved.cache.get(("ensemble", count), ensemble)

    def sites(self, X: Tensor, dims: Columns = (), members: bool = False) -> ValuesAndPartials:
        """``members`` says that ``X`` needs no dimension added for the ensemble."""
        like = self.kriging.data.x
        if X.ndim < 2 or X.shape[-1] != like.shape[1]:
            raise ValueError(f"X must have shape (..., q, {like.shape[1]}); got {tuple(X.shape)}.")
        refuse("X", ~X.isfinite(), "NaN or infinite")
        return ValuesAndPartials(
            (X.unsqueeze(-3) if self.draws and not members else X).to(like), dims
        )

    def has_members(self, values: Tensor | None, X: Tensor) -> bool:
        """Whether ``values`` at ``X`` already have the ensemble's dimension."""
        return values is not None and values.ndim > X.ndim and values.shape[-3] == self.draws

    def table(self, X: Tensor, value: Tensor | None, partials: Tensor | None, dims: Columns) -> Any:
        """``(..., q, t)`` from either part, NaN for the other; None if neither was given."""
        if value is None and partials is None:
            return None
        like = self.kriging.data.x

        def aligned(part: Tensor | None) -> Tensor:
            part = like[:1] * torch.nan if part is None else torch.atleast_2d(part.to(like))
            return part.unsqueeze(-3) if self.draws and not self.has_members(part, X) else part

        value, partials, _ = torch.broadcast_tensors(aligned(value), aligned(partials), like[0])
        return torch.cat([value[..., :1], partials[..., list(dims)]], -1)

    def noise(
        self, engine: ExactPosterior, sites: ValuesAndPartials, known: Tensor | None = None
    ) -> Tensor:
        """``(..., q t)`` noise variances over σ². Known ones default to their mean."""
        data, columns = self.kriging.data, [0, *(1 + dim for dim in sites.dims)]
        seen = ~data.table.isnan()
        usual = (data.known_table * seen).sum(0) / seen.sum(0).clamp_min(1)
        noise = (engine.process.noise + usual)[..., None, columns]
        if known is not None:
            given = known.nan_to_num() / engine.sigma2[..., None, None]
            noise = torch.where(known.isnan(), noise, given)
        return noise.expand(*noise.shape[:-2], sites.x.shape[-2], -1).flatten(-2)

    def usual_noise(self) -> float:
        """The noise variance of a value, averaged over the runs and any members."""
        engine = self.engine()
        noise = self.noise(engine, Values(self.kriging.data.x[:1]))
        return float((noise * engine.sigma2.unsqueeze(-1)).mean())

    def joint(
        self, sites: ValuesAndPartials, noisy: bool, known: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        engine = self.engine()
        mean, covariance = engine.joint(sites)
        if noisy:
            noise = self.noise(engine, sites, known) * engine.sigma2.unsqueeze(-1)
            covariance = covariance + noise.diag_embed()
        return mean, covariance

    def after(self, runs: Runs) -> "Belief":
        """The belief once these runs have been observed."""
        dims = runs.dims
        sites = self.sites(runs.X, dims)
        targets = self.table(runs.X, runs.y, runs.dy, dims).flatten(-2)
        refuse("Y or dY", targets.isinf(), "infinite")
        missing = torch.atleast_2d(targets.isnan()).flatten(0, -2)
        if (missing != missing[:1]).any():
            raise ValueError("All members of a batch must have NaN in the same places.")
        if missing.any():
            sites = ValuesAndPartials(sites.x, dims, kept=(~missing[0]).nonzero()[:, 0])
        known = self.table(runs.X, runs.y_var, runs.dy_var, dims)
        return self.extended(sites, sites.select(targets, -1), known, runs)

    def extended(
        self, sites: ValuesAndPartials, targets: Tensor, known: Tensor | None, runs: Runs
    ) -> "Belief":
        """The same, for ``runs`` that are already laid out as rows."""
        engine = self.engine()
        noise = sites.select(self.noise(engine, sites, known), -1)
        return replace(
            self,
            updated=engine.conditioned(sites, targets, noise),
            added=(*self.added, runs),
            added_noise=(*self.added_noise, noise),
        )
