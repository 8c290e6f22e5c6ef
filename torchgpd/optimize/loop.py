"""The loop that drives an optimiser with a Python function."""

import inspect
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
    f: Callable[[Any], Any],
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
    x0: Any = None,
    jac: bool | Callable[[Any], Any] | None = True,
    callback: Callable[..., Any] | None = None,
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

    As in SciPy, ``x0`` is one start; ``jac`` is True, or the gradient's own function, or False if
    ``f`` gives values alone; and ``callback(x)`` or ``callback(intermediate_result)`` gets the best
    point or :class:`Result` after each evaluation, and may end the search by ``StopIteration``.

    The other keywords are :class:`Optimizer`'s. Evaluations that it resumes from count towards
    the budget, and only ``strategy="local"`` stops before that is spent.

    >>> result = minimize(lambda x: (x @ x, 2 * x), [[-1, -1], [2, 2]], budget=6)
    >>> result.fun < 0.01, len(result.history)
    (True, 6)
    """
    if not isinstance(budget, int | np.integer) or budget < 1:
        raise ValueError(f"budget must be a positive number of evaluations, not {budget!r}.")
    if isinstance(jac, str):
        raise ValueError(f"jac={jac!r} is not taken here. For values alone, pass jac=False.")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function, not {callback!r}.")
    if x0 is not None:
        initial = _only_start(x0, initial)
    resumed = {"initial": initial, "history": history, "checkpoint": checkpoint}
    optimizer = Optimizer(
        bounds, seed, strategy=strategy, constraints=constraints, **resumed, **options
    )
    history = optimizer.history
    reason = f"The budget of {budget} is spent."
    try:
        with progress_bar("Minimising", progress, budget) as bar:
            bar.update(len(history))
            while len(history) < budget:
                if not len(optimizer.pending) and not len(optimizer.ask()):
                    break
                _evaluate(f, jac, optimizer)
                bar.set_postfix(latest=float(history.y[-1]), refresh=False)
                bar.update()
                if callback is not None and _asks_to_stop(callback, optimizer):
                    reason = "The callback raised StopIteration."
                    break
        result = optimizer.result
    except BaseException as error:
        error.history = history  # type: ignore[attr-defined]
        error.add_note(f"Its .history holds the {len(history)} evaluations; pass it to resume.")
        optimizer.cancel(optimizer.pending)
        raise
    message = result.message or reason
    if result.stand_ins:
        runs = ", ".join(map(str, result.stand_ins))
        message += f" The values of the runs {runs} look like penalties, and counted as failures."
    return replace(result, message=message)


def _only_start(x0: Any, initial: Any) -> Tensor:
    if initial is not None:
        raise ValueError("x0 is short for initial=[x0], so pass only one of them.")
    start = as_tensor("x0", x0)
    if start.ndim > 1:
        raise ValueError(f"x0 is one point, not {tuple(start.shape)}. For several, use initial.")
    return start.reshape(1, -1)


def _evaluate(f: Callable[[Any], Any], jac: Any, optimizer: Optimizer) -> None:
    """Run the first pending point. Each use of it is a new copy, so ``f`` may change its own."""
    value = f(optimizer.pending[0])
    gradient = None
    if callable(jac):
        gradient = jac(optimizer.pending[0])
    elif jac:
        value, gradient = _value_and_gradient(value)
    optimizer.tell(optimizer.pending[0], value, gradient)


def _value_and_gradient(returned: Any) -> tuple[Any, Any]:
    if isinstance(returned, tuple | list) and len(returned) == 2:
        return returned[0], returned[1]
    if isinstance(returned, float | Tensor) and as_tensor("f(x)", returned).isnan().all():
        return np.nan, None
    raise TypeError(f"f must return (value, gradient), not {returned!r}; or pass jac=False.")


def _asks_to_stop(callback: Callable[..., Any], optimizer: Optimizer) -> bool:
    """As in SciPy, the name of its argument says what the callback wants."""
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # Some built-in functions have no signature.
        wants_result = False
    result = optimizer.result
    try:
        if wants_result:
            callback(intermediate_result=result)
        else:
            uses_numpy = isinstance(optimizer.pending, np.ndarray)
            callback(result.x.cpu().numpy() if uses_numpy else result.x)
    except StopIteration:
        return True
    return False
