"""The Laplace approximation to the hyperparameters' posterior, and importance draws from it."""

import math
import numbers
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import scipy.special
import torch
from torch import Tensor

from torchgpd.fitting.objective import Objective
from torchgpd.gp import check_level
from torchgpd.runtime import InfeasibleError, full_precision, sobol, standard_normal

# Lengths are in the search space's units.
DEVIATIONS_PER_UNIT = 10  # Where no unit is known: so many that the coordinate is not called flat.
MAX_STD = 5.0  # No direction is wider, so that the covariance is finite.
UNCURVED_SHARE = 0.1  # A coordinate with more than this in such directions has no curvature.
ON_BOUND = 1e-3  # A mode this close to a bound is on it.
MIN_FLAT_STD = 0.2  # A narrower coordinate cannot be flat, and is not probed.
PROBE_STEP = 3.0  # A factor of twenty.
MAX_PROBES = 8  # A side that passes this many has no end.
SIGNIFICANT_FALL = 1.92  # Half the 95% point of chi-squared: a smaller fall rules nothing out.

PROPOSAL_FREEDOM = 8.0  # A Student's t, as these posteriors have heavier tails than a normal.
MAX_ROUNDS = 4  # Each costs an evaluation for every draw.
PROPOSAL_WEIGHT = 2  # In a refit the old proposal counts as this many draws, for each dimension.
NARROWING = 3  # A proposal with no feasible draw is this many times too wide.
QUANTILE_MARGIN = 1e-9  # The quantiles at 0 and 1 are infinite.


class Laplace:
    """``τ ~ N(mode, covariance)``, with ``τ`` the logarithm of each positive hyperparameter.

    ``flat`` marks the entries of ``names`` that the data do not pin down: those ``on_bound``, and
    those that could be twenty times larger or smaller at little cost in likelihood.

    Attributes:
        mode, positive, on_bound: ``(p,)``, in the order of ``names``.
        covariance: ``(p, p)``.

    >>> X = torch.linspace(0, 1, 9)
    >>> posterior = Kriging(X, (6 * X).sin(), noise="none").fit().laplace()
    >>> posterior.names, posterior.sample(100).shape
    (['lengthscale'], torch.Size([100, 1]))
    """

    @full_precision
    def __init__(self, objective: Objective, mode: Tensor) -> None:
        space = objective.space
        self._objective = objective
        self.names = list(objective.free.names)
        self.mode = mode
        self.positive = objective.free.positive
        precision = -objective.hessian(mode)
        # Nothing is known of the scale of a parameter such as a mean, but for its curvature.
        deviation = precision.diagonal().rsqrt().nan_to_num(0, 0)
        unscaled = ~space.has_centre & ~self.positive
        own_unit = (DEVIATIONS_PER_UNIT * deviation).maximum(space.unit)
        self._unit = torch.where(unscaled, own_unit, space.unit)
        units = torch.outer(self._unit, self._unit)
        curvatures, axes = torch.linalg.eigh(precision * units)
        floored = curvatures.clamp_min(MAX_STD**-2)
        self.covariance = (axes / floored) @ axes.mT * units
        self._root = self._unit.unsqueeze(-1) * axes / floored.sqrt()

        near = ON_BOUND * self._unit
        self._at_end = torch.stack([mode <= space.lower + near, mode >= space.upper - near])
        self._uncurved = axes[:, curvatures < floored].square().sum(-1) > UNCURVED_SHARE
        self.on_bound = self._at_end.any(0)

    @cached_property
    def _reach(self) -> Tensor:
        """``(2, p)``: how far down and up a flat coordinate can go; 0 for any other."""
        reach = self._probe()
        unexplained = self._uncurved & ~self.on_bound & (reach == 0).all(0)
        return reach.masked_fill(self._at_end | unexplained, torch.inf)

    @property
    def flat(self) -> Tensor:
        return (self._reach > 0).any(0)

    def _probe(self) -> Tensor:
        """The reach, as far as the likelihood shows it.

        Each coordinate takes long steps, alone and with the others following, until the likelihood
        rules both out. If that is at the first step, the coordinate is not flat.
        """
        space = self._objective.space
        variances = self.covariance.diagonal()
        following = self.covariance / variances.unsqueeze(-1)
        alone = following.diagonal().diag_embed()
        paths = torch.stack([alone, following], 1) * self._unit[:, None, None]
        room = torch.stack([self.mode - space.lower, space.upper - self.mode]) / self._unit
        going = (variances.sqrt() > MIN_FLAT_STD * self._unit) & (room > 1)
        reach = torch.zeros_like(room)
        lowest = self._fit_to_data(self.mode[None]) - SIGNIFICANT_FALL
        for count in range(1, MAX_PROBES + 1):
            side, i = going.nonzero().mT
            sign = 2 * side - 1
            steps = sign * room[side, i].clamp_max(count * PROBE_STEP)
            taus = (self.mode + steps[:, None, None] * paths[i]).clamp(space.floor, space.ceiling)
            allowed = (self._fit_to_data(taus.flatten(0, 1)).view(-1, 2) > lowest).any(1)
            ruled_out = steps.abs() * self._unit[i] if count > 1 else torch.zeros_like(steps)
            reach[side, i] = torch.where(allowed, torch.inf, ruled_out)
            going[side, i] = allowed & (room[side, i] > count * PROBE_STEP)
        return reach

    def _fit_to_data(self, taus: Tensor) -> Tensor:
        """The objective without the weak prior, which would pass for knowledge."""
        values = self._objective.values(taus)
        if self._objective.has_weak_prior:
            return values - self._objective.space.weak_log_density(taus)
        return values

    def natural(self, tau: Tensor) -> Tensor:
        """Coordinates ``τ``, such as the mode or samples, in the hyperparameters' own units."""
        return torch.where(self.positive, tau.exp(), tau)

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """``(lower, upper)`` in natural units. A flat side runs on until the data rule it out."""
        check_level(level)
        space = self._objective.space
        half = statistics.NormalDist().inv_cdf((1 + level) / 2) * self.covariance.diagonal().sqrt()
        down, up = torch.where(self._reach > 0, self._reach, half)
        lower = (self.mode - down).maximum(space.floor)
        upper = (self.mode + up).minimum(space.ceiling)
        return self.natural(lower.minimum(self.mode)), self.natural(upper.maximum(self.mode))

    @full_precision
    def sample(self, n: int, seed: int | None = None) -> Tensor:
        """``(n, p)`` draws of ``τ`` from the normal approximation."""
        return self.mode + standard_normal((n, len(self.mode)), self.mode, seed) @ self._root.mT

    def draws(self, n: int, weights: str = "importance", seed: int = 0) -> "Draws":
        """``n`` draws of ``τ`` with weights that correct for the approximation, or equal ones."""
        if weights not in ("importance", "equal"):
            raise ValueError(f'weights must be "importance" or "equal", not {weights!r}.')
        if not isinstance(n, numbers.Integral) or n < 1:
            raise ValueError(f"The number of draws must be whole and at least 1, not {n}.")
        if weights == "importance" and len(self.mode):
            return _importance_draws(self._objective, self.mode, self._root, int(n), seed)
        tau = self._objective.space.clamp(self.sample(n, seed))
        return Draws(tau, tau.new_full((n,), 1 / n))

    def __repr__(self) -> str:
        return self.table(self.names)

    def table(self, labels: Sequence[str]) -> str:
        """The modes and 95% intervals as text, under other names."""
        width = max(map(len, labels), default=0)
        lines = [f"{'':{width}}  {'mode':>10}  95% interval"]
        columns = (self.natural(self.mode), *self.interval(), self.flat, self.on_bound)
        for name, value, low, high, flat, bound in zip(labels, *(c.tolist() for c in columns)):
            flag = "  on a bound" if bound else "  flat" if flat else ""
            lines.append(f"{name:{width}}  {value:10.4g}  [{low:.4g}, {high:.4g}]{flag}")
        return "\n".join(lines)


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
    """A proposal, with the scale matrix ``root @ root.mT``."""

    centre: Tensor
    root: Tensor

    def sample(self, n: int, seed: int) -> Tensor:
        uniform = sobol(n, len(self.centre) + 1, seed).clamp(QUANTILE_MARGIN, 1 - QUANTILE_MARGIN)
        chi2 = torch.from_numpy(scipy.special.chdtri(PROPOSAL_FREEDOM, uniform[:, :1].numpy()))
        standard = torch.special.ndtri(uniform[:, 1:]) * (PROPOSAL_FREEDOM / chi2).sqrt()
        return self.centre + standard.to(self.centre) @ self.root.mT

    def log_density(self, tau: Tensor) -> Tensor:
        squares = torch.linalg.solve(self.root, (tau - self.centre).mT).square().sum(0)
        log_volume = torch.linalg.slogdet(self.root).logabsdet
        exponent = -(PROPOSAL_FREEDOM + len(self.centre)) / 2
        return exponent * torch.log1p(squares / PROPOSAL_FREEDOM) - log_volume

    def moved_towards(self, draws: Draws) -> "_StudentT":
        """Matches the draws' moments, as far as their effective number can be trusted to."""
        size = draws.effective_size
        mean = draws.weights @ draws.tau
        spread = (draws.tau - mean) * draws.weights.sqrt().unsqueeze(-1)
        trust = size / (size + PROPOSAL_WEIGHT * len(mean))
        covariance = trust * spread.mT @ spread + (1 - trust) * self.root @ self.root.mT
        centre = torch.lerp(self.centre, mean, size / (size + PROPOSAL_WEIGHT))
        return _StudentT(centre, torch.linalg.cholesky(covariance))


def _importance_draws(objective: Objective, mode: Tensor, root: Tensor, n: int, seed: int) -> Draws:
    """Draws weighted by posterior over proposal.

    While under half of them are effective, the proposal is refitted to all the draws so far, each
    weighted against the mixture of all the proposals, and is drawn from again.
    """
    lower = objective.space.lower.minimum(mode)
    upper = objective.space.upper.maximum(mode)
    proposals = [_StudentT(mode, root)]
    taus = []
    values = []
    rounds = []
    for attempt in range(MAX_ROUNDS):
        proposal = proposals[-1]
        tau = proposal.sample(n, seed * MAX_ROUNDS + attempt)
        inside = ((tau >= lower) & (tau <= upper)).all(-1)
        value = tau.new_full((n,), -math.inf)
        value[inside] = objective.values(tau[inside])
        taus.append(tau)
        values.append(value)
        if not value.isfinite().any():
            proposals.append(_StudentT(proposal.centre, proposal.root / NARROWING))
            continue
        rounds.append(Draws(tau, (value - proposal.log_density(tau)).softmax(0)))
        if rounds[-1].effective_size >= n / 2:
            break
        pooled = torch.cat(taus)
        mixture = torch.stack([each.log_density(pooled) for each in proposals]).logsumexp(0)
        weights = (torch.cat(values) - mixture).softmax(0)
        proposals.append(proposal.moved_towards(Draws(pooled, weights)))
    if not rounds:
        raise InfeasibleError("No draw of the hyperparameters gave a valid model; ask for more.")
    return max(rounds, key=lambda draws: draws.effective_size)
