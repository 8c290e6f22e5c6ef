"""A large sample of an output, and what it would be under each draw of the function.

Predictions are cheap, so there are many. Joint draws of their errors are not, so the predictions
are sorted into strata, and each stratum shares the errors of one of its points. Strata narrow to
single points in the tails, where small probabilities are decided.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from torchgpd.analysis.coded_function import CodedFunction
from torchgpd.analysis.estimate import Estimate, replicate_errors, shuffled_ranks

DRAWS = 1000  # Of the function. Twenty-five lie beyond each end of a 95% interval.
_STRATA = 1280  # The cost of a joint draw goes as its cube.
_FEW_POINTS = 32  # With fewer beyond a limit, the replicates' counts are far from normal.


@dataclass(frozen=True)
class OutputSample:
    """Each statistic is that of the predictions; its draws add the model's and the sample's errors.

    Attributes:
        replicates: ``(replicates, n)`` predictions, at independent sets of points.
        ranked: All of those, in rising order.
        edges: ``(strata + 1,)`` places in ``ranked``.
        errors: ``(draws, strata)``.
        ranks: ``(draws,)``, each draw's place in the distribution of the sampling error.
    """

    replicates: np.ndarray
    ranked: np.ndarray
    edges: np.ndarray
    errors: np.ndarray
    ranks: np.ndarray

    @classmethod
    def of(
        cls, function: CodedFunction, codes: np.ndarray, rng: np.random.Generator
    ) -> "OutputSample":
        """At ``(replicates, n, d)`` codes."""
        replicates = function.predictions(codes)
        order = replicates.argsort(axis=None)
        shares = (1 - np.cos(np.linspace(0, np.pi, _STRATA + 1))) / 2
        edges = np.unique((shares * len(order)).round().astype(int))
        chosen = order[rng.integers(edges[:-1], edges[1:])]
        errors = function.errors(codes.reshape(len(order), -1)[chosen], DRAWS, rng)
        return cls(replicates, replicates.ravel()[order], edges, errors, shuffled_ranks(DRAWS, rng))

    @property
    def _weights(self) -> np.ndarray:
        return np.diff(self.edges) / len(self.ranked)

    @cached_property
    def _centres(self) -> np.ndarray:
        """Each stratum's mean."""
        return np.add.reduceat(self.ranked, self.edges[:-1]) / np.diff(self.edges)

    @cached_property
    def _mean(self) -> float:
        """About the median, so that a constant is its own mean, whatever the rounding."""
        median = self.ranked[len(self.ranked) // 2]
        return float(median + (self.ranked - median).mean())

    def mean(self) -> Estimate:
        sampling = replicate_errors(self.replicates.mean(1), self.ranks)
        return Estimate(self._mean, self._mean + self.errors @ self._weights + sampling)

    def variance(self) -> Estimate:
        by_replicate = np.square(self.replicates - self._mean).mean(1)
        variance = by_replicate.mean()
        errors = self.errors - (self.errors @ self._weights)[:, None]
        changes = (errors * (errors + 2 * (self._centres - self._mean))) @ self._weights
        draws = variance + changes + replicate_errors(by_replicate, self.ranks)
        return Estimate(variance, draws.clip(0))

    def probability(self, lower: float, upper: float) -> Estimate:
        """Of lying strictly between these."""
        is_inside = (lower < self.replicates) & (self.replicates < upper)
        first, last = self.edges[:-1], self.edges[1:]
        start = self.ranked.searchsorted(lower - self.errors, "right").clip(first, last)
        stop = self.ranked.searchsorted(upper - self.errors, "left").clip(first, last)
        shares = (stop - start).clip(0).sum(1) / len(self.ranked)
        return Estimate(is_inside.mean(), (shares + self._share_errors(is_inside)).clip(0, 1))

    def _share_errors(self, is_counted: np.ndarray) -> np.ndarray:
        """Draws of the sampling error in the share of the points that are counted."""
        total = is_counted.size
        count = int(is_counted.sum())
        if min(count, total - count) < _FEW_POINTS:  # Jeffreys's posterior; not zero even for none.
            return special.betaincinv(count + 0.5, total - count + 0.5, self.ranks) - count / total
        return replicate_errors(is_counted.mean(1), self.ranks, floor=1 / total)

    def quantiles(self, probabilities: np.ndarray) -> list[Estimate]:
        """One for each of ``(k,)`` probabilities."""
        plain = _weighted_quantiles(self._centres, self._weights, probabilities)
        drawn = self._centres + self.errors
        shifts = np.stack([_weighted_quantiles(row, self._weights, probabilities) for row in drawn])
        estimates = []
        for probability, shift in zip(probabilities, (shifts - plain).T):
            value = self._ranked_at(probability)
            # An error in the share below the quantile moves it along the sorted predictions.
            moved = self._ranked_at(probability - self._share_errors(self.replicates <= value))
            estimates.append(Estimate(float(value), moved + shift))
        return estimates

    def _ranked_at(self, probabilities: np.ndarray) -> np.ndarray:
        places = (probabilities * len(self.ranked)).astype(int)
        return self.ranked.take(places, mode="clip")


def _weighted_quantiles(
    values: np.ndarray, weights: np.ndarray, probabilities: np.ndarray
) -> np.ndarray:
    """Interpolated, so that they follow even the least change in the values."""
    order = values.argsort()
    weights = weights[order]
    return np.interp(probabilities, weights.cumsum() - weights / 2, values[order])
