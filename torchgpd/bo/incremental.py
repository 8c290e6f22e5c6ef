"""A ``Kriging`` that takes batches of new runs by extending its Cholesky factor."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchgpd.gp import Ability, ExactPosterior, Observations, Values, ValuesAndPartials
from torchgpd.kernels.formulas import Columns
from torchgpd.models import Kriging
from torchgpd.runtime import refuse

# BoTorch weights an ensemble's members equally, so they are resampled from more weighted draws.
_WEIGHTED_DRAWS_PER_MEMBER = 4
# So that even a small ensemble has many to choose from.
_MIN_WEIGHTED_DRAWS = 128


@dataclass(frozen=True)
class BatchedRuns:
    """``(..., q, d)`` points, ``(..., q, 1)`` values, gradients, and their known variances.

    Unlike a ``Dataset``, they may have batch dimensions and an autograd graph.
    """

    X: Tensor
    y: Tensor
    dy: Tensor | None = None
    y_var: Tensor | None = None
    dy_var: Tensor | None = None

    @classmethod
    def of(cls, data: Observations) -> "BatchedRuns":
        return cls(**data.arguments() | {"y": data.y.unsqueeze(-1)})

    @property
    def dims(self) -> Columns:
        """The inputs in which any partial was observed."""
        if self.dy is None:
            return ()
        observed = (~self.dy.isnan()).flatten(0, -2).any(0).tolist()
        return tuple(dim for dim, is_observed in enumerate(observed) if is_observed)

    @property
    def is_batch(self) -> bool:
        return self.X.ndim > 2 or self.y.ndim > 2

    def arguments(self) -> dict[str, Any]:
        """As ``Dataset.from_arrays`` takes them."""
        if self.is_batch:
            raise ValueError("A batch of fantasies cannot be fitted, or used as one Kriging.")
        return dict(vars(self))


def has_ensemble_dim(values: Tensor, X: Tensor, draws: int) -> bool:
    """Whether ``values`` at ``X`` are given for each member of an ensemble."""
    return values.ndim > X.ndim and values.shape[-3] == draws


@dataclass(frozen=True)
class IncrementalKriging:
    """A ``kriging`` and the runs added to it, in the units of any transforms.

    Attributes:
        draws: The size of the ensemble, if any. Its members are each result's last batch dimension.
        updated: The posterior given the ``added`` runs too; None if there are none.
        added_noise: For each of ``added``, its rows' noise variances over σ².
    """

    kriging: Kriging
    draws: int
    updated: ExactPosterior | None = None
    added: tuple[BatchedRuns, ...] = ()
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

    def posterior(self) -> ExactPosterior:
        if self.updated is not None:
            return self.updated
        if not self.draws:
            return self.kriging.solved.exact_posterior(Ability.UPDATES)
        return self.kriging.solved.cache.get(("ensemble", self.draws), self._draw_ensemble)

    def _draw_ensemble(self) -> ExactPosterior:
        solved = self.kriging.solved
        solved.exact_posterior(Ability.UPDATES)  # It refuses a model that has no values.
        count = max(_MIN_WEIGHTED_DRAWS, _WEIGHTED_DRAWS_PER_MEMBER * self.draws)
        tau = solved.laplace().draws(count).resampled(self.draws)
        return ExactPosterior.of(solved.problem, solved.problem.snapshot(tau))

    def rows(self, X: Tensor, dims: Columns = (), per_member: bool = False) -> ValuesAndPartials:
        """Values and partials at ``X``, which has the ensemble's dimension if ``per_member``."""
        like = self.kriging.data.x
        if X.ndim < 2 or X.shape[-1] != like.shape[1]:
            raise ValueError(f"X must have shape (..., q, {like.shape[1]}); got {tuple(X.shape)}.")
        refuse("X", ~X.isfinite(), "NaN or infinite")
        if self.draws and not per_member:
            X = X.unsqueeze(-3)
        return ValuesAndPartials(X.to(like), dims)

    def table(self, X: Tensor, value: Tensor | None, partials: Tensor | None, dims: Columns) -> Any:
        """``(..., q, 1 + len(dims))``, with NaN for a part that is None; None if both are."""
        if value is None and partials is None:
            return None
        like = self.kriging.data.x

        def aligned(part: Tensor | None) -> Tensor:
            part = like[:1] * torch.nan if part is None else torch.atleast_2d(part.to(like))
            if self.draws and not has_ensemble_dim(part, X, self.draws):
                return part.unsqueeze(-3)
            return part

        value, partials, _ = torch.broadcast_tensors(aligned(value), aligned(partials), like[0])
        return torch.cat([value[..., :1], partials[..., list(dims)]], -1)

    def _noise(
        self, posterior: ExactPosterior, rows: ValuesAndPartials, known: Tensor | None = None
    ) -> Tensor:
        """``(..., q width)`` noise variances over σ². ``known`` defaults to the training mean."""
        mean_known = self.kriging.data.mean_known_noise
        columns = [0, *(1 + dim for dim in rows.dims)]
        noise = (posterior.process.noise + mean_known)[..., None, columns]
        if known is not None:
            given = known.nan_to_num() / posterior.sigma2[..., None, None]
            noise = torch.where(known.isnan(), noise, given)
        return noise.expand(*noise.shape[:-2], rows.x.shape[-2], -1).flatten(-2)

    def mean_noise_variance(self) -> float:
        """That of a value, averaged over the runs and any members."""
        posterior = self.posterior()
        noise = self._noise(posterior, Values(self.kriging.data.x[:1]))
        return float((noise * posterior.sigma2.unsqueeze(-1)).mean())

    def joint(
        self, rows: ValuesAndPartials, noisy: bool, known_noise: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """The rows' mean and covariance."""
        posterior = self.posterior()
        mean, covariance = posterior.joint(rows)
        if noisy:
            noise = self._noise(posterior, rows, known_noise) * posterior.sigma2.unsqueeze(-1)
            covariance = covariance + noise.diag_embed()
        return mean, covariance

    def with_runs(self, runs: BatchedRuns) -> "IncrementalKriging":
        """Conditioned on these runs too."""
        dims = runs.dims
        rows = self.rows(runs.X, dims)
        targets = self.table(runs.X, runs.y, runs.dy, dims).flatten(-2)
        refuse("Y or dY", targets.isinf(), "infinite")
        missing = torch.atleast_2d(targets.isnan()).flatten(0, -2)
        if (missing != missing[:1]).any():
            raise ValueError("All members of a batch must have NaN in the same places.")
        if missing.any():
            rows = ValuesAndPartials(rows.x, dims, kept=(~missing[0]).nonzero()[:, 0])
        known_noise = self.table(runs.X, runs.y_var, runs.dy_var, dims)
        return self.with_rows(rows, rows.select(targets, -1), known_noise, runs)

    def with_rows(
        self,
        rows: ValuesAndPartials,
        targets: Tensor,
        known_noise: Tensor | None,
        runs: BatchedRuns,
    ) -> "IncrementalKriging":
        """The same, for ``runs`` that are already laid out as rows."""
        posterior = self.posterior()
        noise = rows.select(self._noise(posterior, rows, known_noise), -1)
        return replace(
            self,
            updated=posterior.conditioned(rows, targets, noise),
            added=(*self.added, runs),
            added_noise=(*self.added_noise, noise),
        )
