"""What an ensemble asks of a member, and the runs that it offers one."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Protocol, Self, TypeVar

from torch import Tensor

from torchgpd.gp import Contents, Observations
from torchgpd.gp.subsets import shuffled
from torchgpd.models.ensemble.processes import DEFAULT_NU

# A search takes about a hundred steps of N³ operations over all the folds. At this N that is 20 s
# on one core, which is what a member may cost.
MAX_GLOBAL_OBSERVATIONS = 2000
_MIN_GLOBAL_RUNS = 20  # However many partials each run has.


class Member(ABC):
    """All that an ensemble knows of one kind of model."""

    description: ClassVar[str]  # As the summary prints it.
    takes_gradients_alone: ClassVar[bool] = False  # If so, it must be 0 at the first run.

    @classmethod
    def obstacle(cls, data: Observations) -> str | None:
        """Why it cannot be fitted to these runs, if it cannot."""
        return None

    @classmethod
    def suits(cls, data: Observations) -> bool:
        """Whether it is worth trying on these runs, if nobody asked for it."""
        return True

    @classmethod
    @abstractmethod
    def fit(cls, training: "TrainingSet") -> Self:
        """Fitted to the set's runs. It may build on the set's other members."""

    @property
    def first_format(self) -> int:
        """Of the model files that can hold it."""
        return 4

    @property
    def is_slow(self) -> bool:
        """Whether predictions cost so much that reports should ask for fewer."""
        return False

    @abstractmethod
    def moments(self, x: Tensor, gradient: bool, noise: bool) -> tuple[Tensor, Tensor]:
        """``(m, 1)`` or ``(m, 1 + d)`` means and variances, and any ``noise`` that it estimated."""

    def means(self, x: Tensor, gradient: bool) -> Tensor:
        """The means alone. Override it if they cost less."""
        return self.moments(x, gradient, noise=False)[0]

    @abstractmethod
    def covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        """Of the values without noise, between ``(..., m1, p)`` and ``(..., m2, p)`` points."""

    @abstractmethod
    def conditioned(self, data: Observations, new: Observations) -> Self:
        """With the same hyperparameters, on ``data``, whose last runs are the ``new`` ones."""

    @abstractmethod
    def contents(self) -> Contents:
        """Its part of the model file."""

    @classmethod
    @abstractmethod
    def restore(cls, contents: Contents, data: Observations) -> Self:
        """The reverse of :meth:`contents`, given the ensemble's runs."""


class CheaperModel(Protocol):
    """The model of a lower fidelity, on the scales that it shares with the members."""

    @property
    def is_slow(self) -> bool: ...

    def scaled_means(self, points: Tensor, gradient: bool) -> Tensor: ...

    def scaled_moments(
        self, points: Tensor, gradient: bool, noise: bool
    ) -> tuple[Tensor, Tensor]: ...

    def scaled_covariance(self, first: Tensor, second: Tensor) -> Tensor: ...


_M = TypeVar("_M", bound=Member)


@dataclass
class TrainingSet:
    """Runs, and the members fitted to them. Each is fitted once, when it is first asked for.

    Attributes:
        starts: Of each search for hyperparameters.
        whole: For a fold, the set of all the runs.
        nu: The smoothness of the final set's exact processes.
        cheaper: The model that the final set's runs may build on.
    """

    data: Observations
    starts: int
    whole: "TrainingSet | None" = None
    nu: float = DEFAULT_NU
    cheaper: CheaperModel | None = None
    _members: dict[type[Member], Any] = field(default_factory=dict, init=False)

    def member(self, kind: type[_M]) -> _M:
        if kind not in self._members:
            self._members[kind] = kind.fit(self)
        return self._members[kind]

    def adopt(self, member: Member) -> None:
        """Take a member that was fitted to these runs by other means."""
        self._members[type(member)] = member

    @property
    def final(self) -> "TrainingSet":
        """The set whose members are kept. Rules of size read it, so that folds test those."""
        return self.whole or self

    @property
    def is_large(self) -> bool:
        """Whether the final set is too large for one Gaussian process's search."""
        return len(self.final.data) > MAX_GLOBAL_OBSERVATIONS

    @cached_property
    def subsample(self) -> Observations:
        """All the runs, or as many as that search can take."""
        return sample_of(self.data, MAX_GLOBAL_OBSERVATIONS)


def outer(first: Tensor, second: Tensor) -> Tensor:
    """``(..., m1, m2)`` products of ``(..., m1)`` and ``(..., m2)`` numbers."""
    return first.unsqueeze(-1) * second.unsqueeze(-2)


def at_both(function: Callable[[Tensor], Tensor], x1: Tensor, x2: Tensor) -> tuple[Tensor, Tensor]:
    """A function from ``(m, p)`` points to ``(m, ...)`` numbers, at two batches of points."""

    def at(x: Tensor) -> Tensor:
        return function(x.flatten(0, -2)).unflatten(0, x.shape[:-1])

    first = at(x1)
    return first, first if x2 is x1 else at(x2)


def sample_of(data: Observations, observations: int) -> Observations:
    """All the runs, or a fixed random sample with about this many observations."""
    count = max(_MIN_GLOBAL_RUNS, observations * len(data.x) // len(data))
    if count >= len(data.x):
        return data
    order = shuffled(data.x)
    # The members must share one constant: that of the values, or else the first run's 0.
    has_value = ~data.y[order].isnan()
    if not has_value[:count].any():
        fixes_it = order == 0
        if data.has_any_value:
            fixes_it = has_value & (has_value.cumsum(0) <= count // 2)
        order = order[(~fixes_it).byte().argsort(stable=True)]
    return data.subset(order[:count])


def run_tensors(data: Observations) -> dict[str, Tensor]:
    """What a model file holds of the runs, besides their points."""
    tensors = {"table": data.table, "y_var": data.y_var, "dy_var": data.dy_var}
    return {name: part for name, part in tensors.items() if part is not None}


def stored_runs(x: Tensor, tensors: dict[str, Tensor]) -> Observations:
    """Runs from a model file, which does not say whether they came with gradients."""
    table = tensors["table"]
    known = tensors.get("y_var"), tensors.get("dy_var")
    return Observations(x, table, *known, has_dy=not table[:, 1:].isnan().all())
