"""How large the local experts are, and how they hand over to each other."""

from dataclasses import dataclass

from torchgpd.gp import Observations
from torchgpd.runtime import safe_nugget

# One expert.
_NEIGHBOURS = 50  # The nearest runs screen off the rest: in 3 to 16 inputs, errors level off here.
_MIN_OBSERVATIONS = 200  # So that values alone can average their noise out.
_QUICK_OBSERVATIONS = 512  # A point asks several experts, and each of these takes milliseconds.
_MIN_NEIGHBOURS = 20  # Fewer cannot show a metric. They may have more observations,
_MAX_OBSERVATIONS = 1024  # up to eight times that cost;
_FEWEST_NEIGHBOURS = 5  # and there are this many in any case.
_MIN_NUGGET = 1e-9  # A lengthscale far beyond the neighbourhood leaves the matrix nearly singular.
_METRIC_FLOOR = 0.1  # A few neighbours say little about which directions matter.

# The weights. Distances are in units of the runs' spacing.
_SPACING_NEIGHBOURS = 8  # The spacing is the median distance to the last of this many.
_SPACING_SAMPLE = 200  # About this many runs measure it, which bounds the cost.
_MIN_DIMENSION = 2  # So that a share falls at least as the fourth power of the distance.
_SOFTENING = 0.01  # Added to a squared distance, so that a run's share is finite at the run.
_DECAY_LENGTH = 2  # Of a Gaussian factor, which leaves few experts to a point far outside the runs.
_CUTOFF = 0.3  # An expert is not asked if its share is below this, relative to the mean share.
_CUTOFF_FOR_MANY_RUNS = 0.7  # Fewer experts to solve, for a more abrupt change between them.
_MANY_RUNS = 1000  # With more, few points ask the same expert, so solving them is the main cost.
_SHARPNESS = 3  # The power of a share's excess over the cutoff: the least that is twice smooth.


@dataclass(frozen=True)
class ExpertLayout:
    """The constants above, as a fit finds them. The model file holds them, so they may change."""

    neighbours: int
    nugget: float
    metric_floor: float
    spacing_neighbours: int
    spacing_sample: int
    min_dimension: float
    softening: float
    decay_length: float
    cutoff: float
    sharpness: float

    @classmethod
    def of(cls, data: Observations) -> "ExpertLayout":
        """For experts on these runs, and on the folds that stand in for them."""
        runs = len(data.x)
        per_run = max(1.0, len(data) / runs)
        least = min(_MIN_NEIGHBOURS, max(_FEWEST_NEIGHBOURS, int(_MAX_OBSERVATIONS / per_run)))
        observations = min(max(_NEIGHBOURS * per_run, _MIN_OBSERVATIONS), _QUICK_OBSERVATIONS)
        neighbours = min(max(least, round(observations / per_run)), runs)
        return cls(
            neighbours=neighbours,
            nugget=max(safe_nugget(round(neighbours * per_run), data.x.dtype), _MIN_NUGGET),
            metric_floor=_METRIC_FLOOR,
            spacing_neighbours=_SPACING_NEIGHBOURS,
            spacing_sample=_SPACING_SAMPLE,
            min_dimension=_MIN_DIMENSION,
            softening=_SOFTENING,
            decay_length=_DECAY_LENGTH,
            cutoff=_CUTOFF if runs <= _MANY_RUNS else _CUTOFF_FOR_MANY_RUNS,
            sharpness=_SHARPNESS,
        )
