"""The optimiser that is asked for points and told their results, and the loop that drives it."""

import numbers
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgpd.optimize.history import History, read_history
from torchgpd.optimize.result import Result
from torchgpd.optimize.runs import Limits, UnitRuns
from torchgpd.optimize.space import Space
from torchgpd.optimize.strategy import Strategy
from torchgpd.runtime import as_array, as_tensor, differentiating, progress_bar, refuse, sobol

_SAME_POINT = 1e-3  # Of the box. A solver's input file may hold few digits.
_SEED_STRIDE = 100_003  # More than any budget, so that no two proposals share a seed.


class Optimizer:
    """Proposes runs that lower an objective within a box, subject to any constraints.

    Points come as NumPy arrays if ``bounds`` is one or a SciPy ``Bounds``, and else as tensors.

    Args:
        bounds: ``(2, d)``: the lower limits, then the upper ones.
        strategy: ``"local"`` is a trust-region search near the best run, ``"global"`` looks
            everywhere, and ``"auto"`` lets them compete. ``"explore"`` goes where the model is
            least sure.
        constraints: A ``(lower, upper)`` pair for each output after the objective. None is no
            limit, and equal ends make an equality.
        feasibility: By how much a constraint may be missed, in its own units.
        initial: The first points to evaluate, or how many quasi-random ones; by default d + 1.
        history: Evaluations to resume from.
        ordered: False if ``history`` is a design, whose order is to change nothing.
        noise_variance: ``(n, 1 + m, 1 + d)`` for the runs of ``history``: the known variance of
            each output's value and then of its partials, with NaN where it is not known.
        checkpoint: A CSV that is rewritten at each change, and resumed from if it exists.
        options: For the global search's :class:`Kriging` models, which see the unit cube; and
            ``draws``, the number of draws of their hyperparameters to average over.

    >>> optimizer = Optimizer([[-1, -1], [2, 2]], strategy="local", initial=[[1, 1]])
    >>> while len(X := optimizer.ask()):
    ...     optimizer.tell(X[0], X[0] @ X[0], 2 * X[0])
    >>> optimizer.result.fun < 1e-12, optimizer.result.converged
    (True, True)
    """

    def __init__(
        self,
        bounds: Any,
        seed: int = 0,
        *,
        strategy: str = "auto",
        constraints: Sequence[Any] | None = None,
        feasibility: float = 1e-6,
        initial: Any = None,
        history: History | None = None,
        ordered: bool = True,
        noise_variance: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
        **options: Any,
    ) -> None:
        self._space = space = Space(bounds)
        self._limits = Limits.of(constraints, feasibility)
        self._seed = seed
        self._checkpoint = checkpoint
        self._initial = _initial_points(initial, space, seed)
        self._strategy = Strategy(strategy, options, space, initial_count=len(self._initial))
        history, self._pending = _resumed(history, checkpoint, space)
        self.history = _own_history(history, space, len(self._limits))
        self._batch_size = 1
        self._design_size = 0 if ordered else len(self.history)
        self._variances = _known_variances(noise_variance, self.history)
        self._save()  # To fail now, if it cannot be written.

    def _runs(self) -> UnitRuns:
        runs = UnitRuns.of(self.history, self._space, self._limits, self._variances)
        pending = self._space.to_unit_cube(self._pending)
        runs = replace(runs, pending=pending, batch_size=self._batch_size)
        return runs.with_design(self._design_size)

    def _save(self) -> None:
        if self._checkpoint is not None:
            self.history.save(self._checkpoint, self._pending)

    @property
    def pending(self) -> Any:
        """The ``(q, d)`` points that were asked for, and whose results have not been told."""
        return self._space.for_caller(self._pending)

    def ask(self, count: int = 1) -> Any:
        """``(count, d)`` new points, which allow for those pending.

        There are none once a ``"local"`` search has ended; ``result.message`` says why.
        """
        if not isinstance(count, numbers.Integral) or count < 1:
            raise ValueError(f"count must be a positive number of points, not {count!r}.")
        before = self._pending
        self._batch_size = max(self._batch_size, count + len(before))
        try:
            for _ in range(count):
                x = self._next()
                if x is None:
                    break
                self._pending = torch.cat([self._pending, x[None]])
            self._save()
        except BaseException:  # Points that the caller never saw must not be waited for.
            self._pending = before
            raise
        return self._space.for_caller(self._pending[len(before) :])

    @differentiating
    def _next(self) -> Tensor | None:
        taken = torch.cat([self.history.X, self._pending])
        n = len(taken)
        if n < len(self._initial):  # The first that is not taken, counting on from the nth.
            in_turn = self._initial.roll(-n, 0)
            is_taken = (in_turn.unsqueeze(1) == taken).all(-1).any(1)
            return in_turn[is_taken.int().argmin()]
        point = self._strategy.propose(self._runs(), seed=self._seed * _SEED_STRIDE + n + 1)
        return None if point is None else self._space.from_unit_cube(point)

    def tell(self, x: Any, value: Any, gradient: Any = None) -> None:
        """Record one run, or a batch along a first axis. It need not have been asked for.

        With m constraints, ``value`` is ``(1 + m,)`` and ``gradient`` is ``(1 + m, d)``, the
        objective's first. A NaN or infinite value is a failure. NaN in a gradient is "not known".
        """
        x = self._points(x)
        values, jacobians = _as_outputs(x, value, gradient, 1 + len(self._limits))
        for run in zip(x, values, jacobians):
            self.history.append(*run)
        self._pending = _still_pending(self._pending, x, self._space)
        self._save()

    def cancel(self, x: Any) -> None:
        """Stop waiting for one pending point, or for several."""
        self._pending = _still_pending(self._pending, self._points(x), self._space)
        self._save()

    def expect(self, x: Any) -> None:
        """Count these points as pending, although they were not asked for."""
        self._pending = torch.cat([self._pending, self._points(x)])
        self._save()

    def _points(self, x: Any) -> Tensor:
        x = as_tensor("x", x, self._space.lower).detach()
        is_single = x.ndim < 2 and x.numel() == self._space.d
        return self._space.points("x", x.reshape(1, -1) if is_single else x)

    @differentiating
    def predict(self, X: Any) -> tuple[Any, Any]:
        """``(q, 1 + m)`` means and standard deviations; NaN if there is no model yet."""
        space = self._space
        mean, std = self._strategy.predict(self._runs(), space.to_unit_cube(self._points(X)))
        return space.for_caller(space.tensor(mean)), space.for_caller(space.tensor(std))

    @property
    @differentiating
    def result(self) -> Result:
        """The best run so far, and whether the search has converged there."""
        runs = self._runs()
        result = Result.of(replace(self.history), self._limits, runs.eligible_in_history)
        local = self._strategy.local_search(runs) if len(runs.x) >= len(self._initial) else None
        if local is None or local.termination is None:
            return result
        converged, message = local.termination
        return replace(result, converged=converged and result.feasible, message=message)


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
    history = optimizer.history
    try:
        with progress_bar("Minimising", progress, budget) as bar:
            bar.update(len(history))
            while len(history) < budget:
                if not len(optimizer.pending) and not len(optimizer.ask()):
                    break
                # Each use of pending is a new copy, so f may change its argument.
                value, gradient = _value_and_gradient(f(optimizer.pending[0]))
                optimizer.tell(optimizer.pending[0], value, gradient)
                bar.set_postfix(latest=float(history.y[-1]), refresh=False)
                bar.update()
        result = optimizer.result
    except BaseException as error:
        error.history = history  # type: ignore[attr-defined]
        error.add_note(f"Its .history holds the {len(history)} evaluations; pass it to resume.")
        optimizer.cancel(optimizer.pending)
        raise
    return replace(result, message=result.message or f"The budget of {budget} is spent.")


def _still_pending(pending: Tensor, finished: Tensor, space: Space) -> Tensor:
    for point in finished:
        gaps = ((pending - point) / space.widths).abs().amax(1)
        if len(gaps) and gaps.min() <= _SAME_POINT:
            pending = pending[torch.arange(len(gaps), device=gaps.device) != gaps.argmin()]
    return pending


def _initial_points(initial: Any, space: Space, seed: int) -> Tensor:
    if initial is None or isinstance(initial, numbers.Integral):
        count = max(1, int(initial or space.d + 1))
        return space.from_unit_cube(as_array(sobol(count, space.d, seed)))
    points = space.points("initial", initial).detach().clone()
    refuse("initial", (points < space.lower) | (points > space.upper), "outside the bounds")
    if not len(points):
        raise ValueError("initial holds no points.")
    return points


def _resumed(
    history: History | None, checkpoint: str | os.PathLike[str] | None, space: Space
) -> tuple[History | None, Tensor]:
    """The history to go on from, and the pending points."""
    none_pending = space.lower.new_zeros(0, space.d)
    if checkpoint is None or not Path(checkpoint).exists():
        return history, none_pending
    saved, pending = read_history(checkpoint)
    if history is None:
        history = saved
    elif len(saved) and not torch.equal(saved.X, history.X[: len(saved)].cpu()):
        raise ValueError(f"{checkpoint} holds evaluations that history lacks; pass only one.")
    if not len(pending):
        return history, none_pending
    pending = space.points("The checkpoint's points", pending)
    finished_since = history.X[len(saved) :]
    if len(finished_since):
        pending = _still_pending(pending, space.points("history.X", finished_since), space)
    return history, pending


def _own_history(history: History | None, space: Space, m: int) -> History:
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


def _known_variances(noise_variance: Any, history: History) -> np.ndarray:
    shape = len(history), 1 + history.constraint_count, 1 + history.X.shape[1]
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


def _value_and_gradient(returned: Any) -> tuple[Any, Any]:
    if isinstance(returned, tuple | list) and len(returned) == 2:
        return returned[0], returned[1]
    if isinstance(returned, float | Tensor) and as_tensor("f(x)", returned).isnan().all():
        return np.nan, None
    raise TypeError(f"f must return (value, gradient), not {returned!r}.")


def _as_outputs(x: Tensor, value: Any, gradient: Any, k: int) -> tuple[Tensor, Tensor]:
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
