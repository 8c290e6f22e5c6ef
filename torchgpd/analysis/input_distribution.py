"""The user's distributions of the inputs, checked, as one map from the unit cube."""

import datetime
import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from torch import Tensor

from torchgpd.data.conversion import as_numbers
from torchgpd.data.schema import Schema
from torchgpd.data.tables import check_keys

QuantileFunction = Callable[[np.ndarray], np.ndarray]

_SOBOL_BITS = 30  # SciPy's default: its points are multiples of 2 to minus this power.
_SUM_TOLERANCE = 2e-3  # Lets three thirds be written as 0.333.
_EXAMPLE = "scipy.stats.norm(0.5, 0.02)"


@dataclass(frozen=True)
class InputDistribution:
    """Independent inputs. Each is a fixed code, or a quantile function that gives codes."""

    names: list[str]
    marginals: list[float | QuantileFunction]

    @classmethod
    def of(cls, inputs: Any, schema: Schema) -> "InputDistribution":
        """From an entry for each input, in their order or by their names."""
        marginals = []
        columns = zip(schema.inputs, schema.levels, schema.time_units)
        for entry, (name, levels, unit) in zip(_in_order(inputs, schema.inputs), columns):
            if isinstance(entry, Tensor | np.ndarray) and entry.ndim == 0:
                entry = entry.item()
            if name in schema.dates and isinstance(entry, str):
                entry = _date(name, entry)
            marginal = _category(name, entry, levels) if levels else _number(name, entry, unit)
            marginals.append(marginal)
        return cls(schema.inputs, marginals)

    @property
    def varying(self) -> list[int]:
        """The places of the inputs that are not fixed."""
        return [j for j, marginal in enumerate(self.marginals) if callable(marginal)]

    def codes(self, unit: np.ndarray) -> np.ndarray:
        """``(..., d)`` codes, from ``(..., varying inputs)`` points of the unit cube."""
        codes = np.empty((*unit.shape[:-1], len(self.names)))
        ranks = iter(np.moveaxis(unit, -1, 0))
        for j, marginal in enumerate(self.marginals):
            codes[..., j] = marginal(next(ranks)) if callable(marginal) else marginal
            if not np.isfinite(codes[..., j]).all():
                raise ValueError(f"The distribution of {self.names[j]} gives NaN or infinity.")
        return codes


def scrambled_points(replicates: int, n: int, d: int, rng: np.random.Generator) -> np.ndarray:
    """``(replicates, n, d)`` independent Sobol sets, strictly inside the unit cube."""
    engines = (scipy.stats.qmc.Sobol(d, bits=_SOBOL_BITS, rng=rng) for _ in range(replicates))
    return np.stack([engine.random(n) for engine in engines]) + 0.5 ** (_SOBOL_BITS + 1)


def _in_order(inputs: Any, names: list[str]) -> list[Any]:
    if hasattr(inputs, "keys"):  # A dict, or a row of a frame.
        by_name = {str(key): entry for key, entry in inputs.items()}
        check_keys(by_name, names, "the inputs")
        if missing := [name for name in names if name not in by_name]:
            raise ValueError(f"There is no distribution or value for {', '.join(missing)}.")
        return [by_name[name] for name in names]
    is_list = isinstance(inputs, Sequence) and not isinstance(inputs, str)
    if is_list or (isinstance(inputs, Tensor | np.ndarray) and inputs.ndim):
        if len(inputs) != len(names):
            raise ValueError(
                f"There must be a distribution or a value for each of the {len(names)} inputs "
                f"({', '.join(names)}); got {len(inputs)}."
            )
        return list(inputs)
    if len(names) == 1:
        return [inputs]
    raise TypeError(
        f"inputs must be a list or a dict, with an entry for each of {', '.join(names)}; got a "
        f"{type(inputs).__name__}. The inputs are independent, so a joint distribution is refused."
    )


def _number(name: str, entry: Any, time_unit: str | None) -> float | QuantileFunction:
    if hasattr(entry, "ppf") or hasattr(entry, "icdf"):
        return _quantile_function(name, entry)
    if time_unit and (isinstance(entry, np.datetime64 | np.timedelta64) or _is_time(entry)):
        entry = as_numbers(name, np.array([entry]), units=[time_unit]).item()
    if not isinstance(entry, numbers.Real | np.bool_):
        raise TypeError(
            f"{name} needs a number, or a SciPy distribution of one variable such as {_EXAMPLE}; "
            f"got a {type(entry).__name__}."
        )
    if not math.isfinite(entry):
        raise ValueError(f"{name} is {entry}, but a fixed input must be a finite number.")
    return float(entry)


def _date(name: str, text: str) -> datetime.datetime:
    try:
        date = datetime.datetime.fromisoformat(text)
    except ValueError:
        raise ValueError(
            f"{name} must be a date such as 2024-03-01 or 2024-03-01T12:30, not {text!r}."
        ) from None
    if date.tzinfo is None:
        return date
    return date.astimezone(datetime.UTC).replace(tzinfo=None)  # NumPy's dates have no zone.


def _is_time(entry: Any) -> bool:
    return isinstance(entry, datetime.date | datetime.timedelta)


def _quantile_function(name: str, distribution: Any) -> QuantileFunction:
    if isinstance(distribution, type):
        raise TypeError(f"{name} is the class {distribution.__name__}; call it with parameters.")
    if getattr(distribution, "numargs", 0):
        raise TypeError(
            f"The distribution of {name} lacks its parameters: call it, as "
            f"{distribution.name}({distribution.shapes})."
        )
    quantile = distribution.ppf if hasattr(distribution, "ppf") else distribution.icdf
    try:
        with np.errstate(invalid="ignore"):
            median = np.asarray(quantile(np.array(0.5)), dtype=float)
    except (TypeError, AttributeError) as error:
        kind = type(distribution).__name__
        raise TypeError(
            f"{name} needs a SciPy distribution such as {_EXAMPLE}, not a {kind}."
        ) from error
    if median.size != 1:
        raise ValueError(
            f"The distribution of {name} has parameters of shape {median.shape}, but must be of "
            "one variable. Give each input its own."
        )
    if not np.isfinite(median).all():
        raise ValueError(
            f"The distribution of {name} has invalid parameters, such as NaN or a scale that is "
            "not positive. To fix an input, give a number."
        )
    return quantile


@dataclass(frozen=True)
class _Levels:
    """The quantile function of a category's code."""

    cumulative: np.ndarray

    def __call__(self, ranks: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.cumulative, ranks)


def _category(name: str, entry: Any, levels: list[str]) -> float | QuantileFunction:
    if isinstance(entry, str | numbers.Real | np.bool_):
        return float(_place(name, entry, levels))
    if not hasattr(entry, "items"):
        raise TypeError(
            f"{name} is a category, and needs one of {levels}, or a dict of their probabilities; "
            f"got a {type(entry).__name__}."
        )
    probabilities = np.zeros(len(levels))
    for label, probability in entry.items():
        if not (isinstance(probability, numbers.Real) and 0 <= float(probability) <= 1):
            raise ValueError(f"{name} = {label} has {probability!r}, which is not a probability.")
        probabilities[_place(name, label, levels)] += float(probability)
    cumulative = probabilities.cumsum()
    if abs(cumulative[-1] - 1) > _SUM_TOLERANCE:
        raise ValueError(f"The probabilities of {name} sum to {cumulative[-1]:.6g}, not to 1.")
    return _Levels(cumulative / cumulative[-1])


def _place(name: str, label: Any, levels: list[str]) -> int:
    """By the rules of any other point's labels."""
    if str(label) in levels:
        return levels.index(str(label))
    return int(Schema([name], [levels], [None]).points(name, [[str(label)]]).argmax())
