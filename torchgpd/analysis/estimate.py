"""A statistic with its uncertainty."""

import math
import numbers
from typing import Any, Self

import numpy as np
from scipy import special

_LEVEL = 0.95  # Of the interval that gives the standard error,
_SIGMAS = 1.96  # and the standard errors that it reaches.
_MAX_DIGITS = 12  # Further ones are rounding.


class Estimate(float):
    """A number that also holds ``draws`` of what the truth may be. Arithmetic gives plain floats.

    >>> estimate = Estimate(2.0, torch.linspace(1.9, 2.1, 101))
    >>> estimate, 3 * estimate, [round(end, 2) for end in estimate.interval(0.8)]
    (2.000 ± 0.048, 6.0, [1.92, 2.08])
    """

    draws: np.ndarray

    def __new__(cls, value: float, draws: Any) -> Self:
        estimate = super().__new__(cls, value)
        estimate.draws = np.asarray(draws, dtype=float)
        return estimate

    def __getnewargs__(self) -> tuple[Any, ...]:
        return float(self), self.draws

    def interval(self, level: float = _LEVEL) -> tuple[float, float]:
        """The draws' central interval, widened if need be to hold the number itself."""
        if not (isinstance(level, numbers.Real) and 0 < level < 1):
            raise ValueError(f"level must lie between 0 and 1, not {level!r}.")
        lower, upper = np.quantile(self.draws, [(1 - level) / 2, (1 + level) / 2]).tolist()
        return min(lower, float(self)), max(upper, float(self))

    @property
    def std(self) -> float:
        """The standard error: 1.96 of them reach the farther end of the 95% interval.

        The draws' own standard deviation would not do, as under Student-t errors it may not exist.
        """
        lower, upper = self.interval()
        return max(self - lower, upper - self) / _SIGMAS

    def formatted(self, number: float) -> str:
        """A number, to the second digit of this one's standard error."""
        std = self.std
        if not (number and std and math.isfinite(number + std)):
            return f"{number:.6g}"
        digits = 2 + math.floor(math.log10(abs(number))) - math.floor(math.log10(std))
        return _with_digits(number, min(max(digits, 1), _MAX_DIGITS))

    def __repr__(self) -> str:
        return f"{self.formatted(float(self))} ± {_with_digits(self.std, 2) if self.std else 0}"


def _with_digits(number: float, digits: int) -> str:
    return f"{number:#.{digits}g}".replace(".e", "e").removesuffix(".")


def replicate_errors(replicates: np.ndarray, ranks: np.ndarray, floor: float = 0) -> np.ndarray:
    """Draws of the error in the mean of independent ``replicates``, at these cumulative ``ranks``.

    ``floor`` is the least standard error.
    """
    count = len(replicates)
    standard_error = max(replicates.std(ddof=1) / math.sqrt(count), floor)
    return standard_error * special.stdtrit(count - 1, ranks)


def shuffled_ranks(count: int, rng: np.random.Generator) -> np.ndarray:
    """Evenly spaced probabilities in a random order, which add no noise to an interval's ends."""
    return (rng.permutation(count) + 0.5) / count
