"""Reading and checking what the optimiser is given."""

import inspect
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgpd.data.tables.text import suggestion
from torchgpd.models import Kriging
from torchgpd.optimize.history import History
from torchgpd.optimize.space import Space
from torchgpd.runtime import as_array, as_tensor, refuse, sobol

_MAX_INITIAL = 100_000  # Far more runs than any of the models holds.

_NO_TOLERANCE = (
    'strategy="local" goes on until no gain is left, budget limits the calls, and feasibility is '
    "the constraints' tolerance"
)
# What stands for each keyword of SciPy's optimisers.
_SCIPY_KEYWORDS = {
    **dict.fromkeys(["tol", "ftol", "xtol", "gtol", "atol", "xatol", "fatol"], _NO_TOLERANCE),
    **dict.fromkeys(["maxiter", "maxfev", "maxfun"], "budget limits the calls"),
    **dict.fromkeys(["hess", "hessp"], "the models learn the curvature from the runs"),
    **dict.fromkeys(["rng", "random_state"], "use seed"),
    "options": "use the keywords budget, feasibility and progress",
    "disp": "use progress",
    "args": "bind them to f, as in lambda x: f(x, *args)",
    "workers": "Optimizer.ask(count) gives points to run at once",
    "x0": "use initial=[x0]",
    "jac": "tell takes the gradient",
    "callback": "that is for minimize",
}
_REFUSED_BY_THE_SEARCH = "train_Yvar", "train_dYvar", "input_transform", "outcome_transform"


def refuse_unknown_keywords(options: dict[str, Any], own: Iterable[str]) -> None:
    """``options`` are for the global search. A message may point to the caller's ``own`` too."""
    data = "X", "y", "dy"
    known = [name for name in inspect.signature(Kriging).parameters if name not in data]
    known += ["draws", *_REFUSED_BY_THE_SEARCH]
    for name in options:
        if name in _SCIPY_KEYWORDS:
            raise TypeError(f"SciPy's {name}= is not taken here: {_SCIPY_KEYWORDS[name]}.")
        if name not in known:
            raise TypeError(f"Unknown keyword {name!r}. {suggestion(name, [*own, *known])}")
    if options.get("method", "reml") not in ("reml", "ml"):
        raise ValueError(
            f'method is the models\' "reml" or "ml", not {options["method"]!r}. For a search like '
            'SciPy\'s, use strategy="local".'
        )


def given_points(initial: Any, history: History | None, pending: Tensor | None) -> Tensor | None:
    """The first of these that holds any points, as ``(n, d)``, before the box is known."""
    initial = None if isinstance(initial, numbers.Integral) else initial
    sources = {"history.X": history.X if history else None, "initial": initial, "pending": pending}
    for name, points in sources.items():
        if points is not None and (x := as_tensor(name, points)).numel():
            return torch.atleast_2d(x.detach())
    return None


def one_or_more_points(name: str, x: Any, space: Space) -> Tensor:
    """``(n, d)``, from that or from one ``(d,)`` point."""
    x = as_tensor(name, x, space.lower).detach()
    is_single = x.ndim < 2 and x.numel() == space.d
    return space.points(name, x.reshape(1, -1) if is_single else x)


def initial_points(initial: Any, space: Space, seed: int) -> Tensor:
    if initial is None or isinstance(initial, numbers.Integral):
        count = max(1, int(initial or space.free_count + 1))
        if count > _MAX_INITIAL:
            raise ValueError(f"initial is {count:,} points, over the limit of {_MAX_INITIAL:,}.")
        return space.from_unit_cube(as_array(sobol(count, space.free_count, seed)))
    points = one_or_more_points("initial", initial, space).clone()
    refuse("initial", (points < space.lower) | (points > space.upper), "outside the bounds")
    if not len(points):
        raise ValueError("initial holds no points.")
    return points


def own_history(history: History | None, space: Space, m: int) -> History:
    """A checked copy with ``m`` constraints, on the space's device."""
    like = space.lower
    if history is None or not len(history):
        d = space.d
        zeros = like.new_zeros
        return History(zeros(0, d), zeros(0), zeros(0, d), zeros(0, m), zeros(0, m, d))
    x = space.points("history.X", history.X)
    y = as_tensor("history.y", history.y, like)
    dy = as_tensor("history.dy", history.dy, like)
    c = None if history.c is None else as_tensor("history.c", history.c, like)
    dc = None if history.dc is None else as_tensor("history.c", history.dc, like)
    given = history.constraint_count
    if given != m:
        raise ValueError(f"The history holds {given} constraints, but constraints has {m} pairs.")
    return History(x, y, dy, c, dc)


def known_variances(noise_variance: Any, history: History, count: int) -> np.ndarray:
    """Checked, for the history's first ``count`` runs."""
    shape = count, 1 + history.constraint_count, 1 + history.X.shape[1]
    if noise_variance is None:
        return np.empty((0, *shape[1:]))
    variances = as_tensor("noise_variance", noise_variance, history.X)
    if variances.shape != shape:
        raise ValueError(
            f"noise_variance must be {shape}: for each run of history and each output, the "
            f"variance of the value and then of each partial; got {tuple(variances.shape)}."
        )
    refuse("noise_variance", (variances < 0) | variances.isinf(), "negative or infinite")
    return as_array(variances).copy()


def as_outputs(x: Tensor, value: Any, gradient: Any, k: int) -> tuple[Tensor, Tensor]:
    """``(q, k)`` values and ``(q, k, d)`` Jacobians. A lone NaN stands for all of either."""
    q, d = x.shape
    values = _numbers("The value", value, x)
    jacobians = _numbers("The gradient", gradient, x)
    given = f"{tuple(values.shape)} and {tuple(jacobians.shape)}"
    if values.numel() == 1 and not values.isfinite():
        values = values.reshape(()).expand(q, k)
    if jacobians.numel() == 1 and jacobians.isnan():
        jacobians = jacobians.reshape(()).expand(q, k, d)

    def fits(tensor: Tensor, *shape: int) -> bool:
        return list(tensor.squeeze().shape) == [size for size in shape if size != 1]

    if not (fits(values, q, k) and fits(jacobians, q, k, d)):
        need = f"one value and {d} partials" if k == 1 else f"{k} values and a ({k}, {d}) Jacobian"
        raise ValueError(f"Each run must give {need}, not shapes {given}.")
    return values.reshape(q, k), jacobians.reshape(q, k, d)


def _numbers(name: str, values: Any, like: Tensor) -> Tensor:
    """None is NaN. A list may hold tensors, and None for a row of a Jacobian."""
    if isinstance(values, list | tuple) and any(v is None or isinstance(v, Tensor) for v in values):
        rows = [_numbers(name, row, like) for row in values]
        shape = max((row.shape for row in rows), key=len)
        if all(row.shape == shape or (not row.ndim and row.isnan()) for row in rows):
            return torch.stack([row.expand(shape) for row in rows])
        raise ValueError(f"{name} has parts of unequal shapes: {[tuple(r.shape) for r in rows]}.")
    return as_tensor(name, torch.nan if values is None else values, like).detach()
