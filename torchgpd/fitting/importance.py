"""Importance sampling of hyperparameters, from a proposal that adapts until it fits."""

import math
from dataclasses import dataclass

import scipy.special
import torch
from torch import Tensor

from torchgpd.fitting.objective import Objective
from torchgpd.runtime import InfeasibleError, sobol

_TAIL = 8.0  # The proposal's degrees of freedom: these posteriors have heavier tails than a normal.
_ROUNDS = 4


@dataclass(frozen=True)
class Draws:
    """``(n, p)`` values of ``τ``, and weights that sum to 1."""

    tau: Tensor
    weights: Tensor

    @property
    def effective_size(self) -> float:
        return float(1 / self.weights.square().sum())

    def resampled(self, n: int) -> Tensor:
        """``n`` equally weighted values, by systematic resampling."""
        steps = (torch.arange(n, device=self.tau.device).to(self.tau) + 0.5) / n
        chosen = torch.searchsorted(self.weights.cumsum(0), steps)
        return self.tau[chosen.clamp_max(len(self.tau) - 1)]


@dataclass(frozen=True)
class _StudentT:
    centre: Tensor
    root: Tensor

    def sample(self, n: int, seed: int) -> Tensor:
        uniform = sobol(n, len(self.centre) + 1, seed).clamp(1e-9, 1 - 1e-9)
        chi2 = torch.from_numpy(scipy.special.chdtri(_TAIL, uniform[:, :1].numpy()))
        standard = torch.special.ndtri(uniform[:, 1:]) * (_TAIL / chi2).sqrt()
        return self.centre + standard.to(self.centre) @ self.root.mT

    def log_density(self, tau: Tensor) -> Tensor:
        squares = torch.linalg.solve(self.root, (tau - self.centre).mT).square().sum(0)
        log_volume = torch.linalg.slogdet(self.root).logabsdet
        return -(_TAIL + len(self.centre)) / 2 * torch.log1p(squares / _TAIL) - log_volume

    def moved_towards(self, draws: Draws) -> "_StudentT":
        """Matches the draws' moments, as far as their effective number can be trusted to."""
        size = draws.effective_size
        mean = draws.weights @ draws.tau
        spread = (draws.tau - mean) * draws.weights.sqrt().unsqueeze(-1)
        trust = size / (size + 2 * len(mean))
        covariance = trust * spread.mT @ spread + (1 - trust) * self.root @ self.root.mT
        centre = torch.lerp(self.centre, mean, size / (size + 2))
        return _StudentT(centre, torch.linalg.cholesky(covariance))


def importance_draws(objective: Objective, mode: Tensor, root: Tensor, n: int, seed: int) -> Draws:
    """Draws weighted by posterior over proposal.

    While under half of them are effective, the proposal is refitted to all the draws so far, each
    weighted against the mixture of all the proposals, and is drawn from again.
    """
    space, proposals = objective.space, [_StudentT(mode, root)]
    lower, upper = space.lower.minimum(mode), space.upper.maximum(mode)
    taus, values, rounds = [], [], []
    for attempt in range(_ROUNDS):
        tau = proposals[-1].sample(n, seed * _ROUNDS + attempt)
        inside = ((tau >= lower) & (tau <= upper)).all(-1)
        value = tau.new_full((n,), -math.inf)
        value[inside] = objective.values(tau[inside])
        taus.append(tau)
        values.append(value)
        if not value.isfinite().any():
            proposals.append(_StudentT(proposals[-1].centre, proposals[-1].root / 3))
            continue
        rounds.append(Draws(tau, (value - proposals[-1].log_density(tau)).softmax(0)))
        if rounds[-1].effective_size >= n / 2:
            break
        pooled = torch.cat(taus)
        mixture = torch.stack([proposal.log_density(pooled) for proposal in proposals]).logsumexp(0)
        weights = (torch.cat(values) - mixture).softmax(0)
        proposals.append(proposals[-1].moved_towards(Draws(pooled, weights)))
    if not rounds:
        raise InfeasibleError("No draw of the hyperparameters gave a valid model; ask for more.")
    return max(rounds, key=lambda draws: draws.effective_size)
