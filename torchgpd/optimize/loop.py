"""The whole optimisation loop in one call."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from torchgpd.optimize.history import History
from torchgpd.optimize.optimizer import Optimizer
from torchgpd.optimize.result import Result
from torchgpd.runtime import as_tensor, progress_bar


def minimize(
    f: Callable[[Any], tuple[Any, Any]],
    bounds: Any,
    budget: int,
    seed: int = 0,
    *,
    strategy: str = "auto",
    constraints: Sequence[Any] | None = None,
    initial: Any = None,
    history: History | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Result:
    """Minimise ``f(x) -> (value, gradient)`` in the ``(2, d)`` box, in ``budget`` evaluations.

    ``bounds`` holds the lower limits and then the upper ones, or is SciPy's ``Bounds``. ``f`` gets
    a float64 ``x`` of shape ``(d,)``: a NumPy array if ``bounds`` is a NumPy array or ``Bounds``,
    and a tensor if it is a list, a tuple or a tensor. It may return either kind. With m
    ``constraints``, it returns ``(1 + m,)`` values and their ``(1 + m, d)`` Jacobian.

    A value that is NaN or infinite is a failure: it is recorded, and its neighbourhood avoided. A
    gradient may be None or hold NaN. Whatever is raised, Ctrl-C included, carries the evaluations
    so far as ``error.history``.

    The keywords are :class:`Optimizer`'s. Evaluations that it resumes from count towards the
    budget, and only ``strategy="local"`` stops before that is spent.

    >>> result = minimize(lambda x: (x @ x, 2 * x), [[-1, -1], [2, 2]], budget=6)
    >>> result.fun < 0.01, len(result.history)
    (True, 6)
    """
    if not isinstance(budget, int | np.integer) or budget < 1:
        raise ValueError(f"budget must be a positive number of evaluations, not {budget!r}.")
    resumed = {"initial": initial, "history": history, "checkpoint": checkpoint}
    optimizer = Optimizer(
        bounds, seed, strategy=strategy, constraints=constraints, **resumed, **options
    )
    record = optimizer.history
    try:
        with progress_bar("Minimising", progress, budget) as bar:
            bar.update(len(record))
            while len(record) < budget and (len(optimizer.pending) or len(optimizer.ask())):
                outcome = _outcome(f(optimizer.pending[0]))
                optimizer.tell(optimizer.pending[0], *outcome)
                bar.set_postfix(latest=float(record.y[-1]), refresh=False)
                bar.update()
        result = optimizer.result
    except BaseException as error:
        error.history = record  # type: ignore[attr-defined]
        error.add_note(f"Its .history holds the {len(record)} evaluations; pass it to resume.")
        optimizer.cancel(optimizer.pending)
        raise
    return (
        result if result.message else replace(result, message=f"The budget of {budget} is spent.")
    )


def _outcome(outcome: Any) -> tuple[Any, Any]:
    if isinstance(outcome, tuple | list) and len(outcome) == 2:
        return outcome[0], outcome[1]
    if isinstance(outcome, float | Tensor) and as_tensor("f(x)", outcome).isnan().all():
        return np.nan, None
    raise TypeError(f"f must return (value, gradient), not {outcome!r}.")
