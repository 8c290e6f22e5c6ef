"""The Laplace approximation to the hyperparameters' posterior."""

import numbers
import statistics
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchgpd.fitting.importance import Draws, importance_draws
from torchgpd.fitting.objective import Objective
from torchgpd.gp import check_level
from torchgpd.runtime import full_precision, standard_normal

# In units of the search space: the widest standard deviation, one so narrow that the coordinate
# cannot be flat, and how far a probe for flatness goes.
_WIDEST, _SHARP, _PROBE = 5.0, 0.2, 3.0
_STEPS = 8
# Half the 95% point of chi-squared: a smaller fall in the log-likelihood rules nothing out.
_SIGNIFICANT = 1.92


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
        self._objective, space = objective, objective.space
        self.names, self.mode = list(objective.free.names), mode
        self.positive = objective.free.positive
        precision = -objective.hessian(mode)
        # Nothing is known of the scale of a parameter such as a mean, but for its curvature.
        deviation = precision.diagonal().rsqrt().nan_to_num(0, 0)
        unscaled = ~space.described & ~self.positive
        self._unit = torch.where(unscaled, (10 * deviation).maximum(space.unit), space.unit)
        units = torch.outer(self._unit, self._unit)
        curvatures, axes = torch.linalg.eigh(precision * units)
        self.covariance = (axes / curvatures.clamp_min(_WIDEST**-2)) @ axes.mT * units
        self._root = self._unit.unsqueeze(-1) * axes / curvatures.clamp_min(_WIDEST**-2).sqrt()

        near = 1e-3 * self._unit
        self._at_end = torch.stack([mode <= space.lower + near, mode >= space.upper - near])
        self._uncurved = axes[:, curvatures < _WIDEST**-2].square().sum(-1) > 0.1
        self.on_bound = self._at_end.any(0)

    @cached_property
    def _reach(self) -> Tensor:
        reach = self._probe()
        unexplained = self._uncurved & ~self.on_bound & (reach == 0).all(0)
        return reach.masked_fill(self._at_end | unexplained, torch.inf)

    @property
    def flat(self) -> Tensor:
        return (self._reach > 0).any(0)

    def _probe(self) -> Tensor:
        """``(2, p)``: how far down and up a flat coordinate can go; 0 for any other.

        It takes long steps, alone and with the other coordinates following, until the likelihood
        rules both out. The weak prior is left aside, or it would pass for knowledge.
        """
        space, variances = self._objective.space, self.covariance.diagonal()
        following = self.covariance / variances.unsqueeze(-1)
        paths = torch.stack([following.diag().diag(), following], 1) * self._unit[:, None, None]
        room = torch.stack([self.mode - space.lower, space.upper - self.mode]) / self._unit
        going = (variances.sqrt() > _SHARP * self._unit) & (room > 1)
        reach, lowest = torch.zeros_like(room), self._fit_to_data(self.mode[None]) - _SIGNIFICANT
        for count in range(1, _STEPS + 1):
            side, i = going.nonzero().mT
            steps = (2 * side - 1) * room[side, i].clamp_max(count * _PROBE)
            taus = (self.mode + steps[:, None, None] * paths[i]).clamp(space.floor, space.ceiling)
            allowed = (self._fit_to_data(taus.flatten(0, 1)).view(-1, 2) > lowest).any(1)
            ruled_out = steps.abs() * self._unit[i] * (count > 1)
            reach[side, i] = torch.where(allowed, torch.inf, ruled_out)
            going[side, i] = allowed & (room[side, i] > count * _PROBE)
        return reach

    def _fit_to_data(self, taus: Tensor) -> Tensor:
        objective = self._objective
        return objective.values(taus) - objective.weak * objective.space.weak_log_density(taus)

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

    def draws(self, n: int, weights: str = "importance", seed: int = 0) -> Draws:
        """``n`` draws of ``τ`` with weights that correct for the approximation, or equal ones."""
        if weights not in ("importance", "equal"):
            raise ValueError(f'weights must be "importance" or "equal", not {weights!r}.')
        if not isinstance(n, numbers.Integral) or n < 1:
            raise ValueError(f"The number of draws must be whole and at least 1, not {n}.")
        if weights == "importance" and len(self.mode):
            return importance_draws(self._objective, self.mode, self._root, int(n), seed)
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
