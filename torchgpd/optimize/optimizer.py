"""An optimisation that is driven from outside: it is asked for points, and told their results."""

import numbers
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.optimize import Bounds
from torch import Tensor

from torchgpd.data.conversion import as_points
from torchgpd.optimize.box import as_box
from torchgpd.optimize.history import History, read_history
from torchgpd.optimize.limits import Evidence, Limits
from torchgpd.optimize.result import Result
from torchgpd.optimize.strategy import Strategy
from torchgpd.runtime import as_array, as_tensor, differentiating, refuse, sobol

_SAME_POINT = 1e-3  # Of the box. A solver's input file may hold few digits.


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
        checkpoint: A CSV that is rewritten at each change, and resumed from if it exists.
        options: For the global search's :class:`KrigingModel`, which sees the unit cube.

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
        checkpoint: str | os.PathLike[str] | None = None,
        **options: Any,
    ) -> None:
        self._box, self._gives_arrays = as_box(bounds), isinstance(bounds, np.ndarray | Bounds)
        self._limits, self._seed = Limits.of(constraints, feasibility), seed
        self._first, self._checkpoint = _first_points(initial, self._box, seed), checkpoint
        self._strategy = Strategy(strategy, options, self._box, design=len(self._first))
        self.history, self._pending = _resumed(history, checkpoint, self._box, len(self._limits))
        self._batch = 1
        self._save()  # To fail now, if it cannot be written.

    def _given(self, x: Tensor) -> Any:
        return x.cpu().numpy().copy() if self._gives_arrays else x.clone()

    def _in_cube(self, x: Tensor) -> np.ndarray:
        return as_array((x - self._box[0]) / (self._box[1] - self._box[0]))

    def _evidence(self) -> Evidence:
        outputs, jacobians = map(as_array, self.history.outputs())
        slopes = jacobians * as_array(self._box[1] - self._box[0])
        slopes[~np.isfinite(slopes)] = np.nan
        x, pending = self._in_cube(self.history.X), self._in_cube(self._pending)
        return Evidence(x, outputs, slopes, pending, self._limits, self._batch)

    def _save(self) -> None:
        if self._checkpoint is not None:
            self.history.save(self._checkpoint, self._pending)

    @property
    def pending(self) -> Any:
        """The ``(q, d)`` points that were asked for, and whose results have not been told."""
        return self._given(self._pending)

    def ask(self, count: int = 1) -> Any:
        """``(count, d)`` new points, which allow for those pending.

        There are none once a ``"local"`` search has ended; ``result.message`` says why.
        """
        if not isinstance(count, numbers.Integral) or count < 1:
            raise ValueError(f"count must be a positive number of points, not {count!r}.")
        before, self._batch = self._pending, max(self._batch, count + len(self._pending))
        try:
            for _ in range(count):
                if (x := self._next()) is None:
                    break
                self._pending = torch.cat([self._pending, x[None]])
            self._save()
        except BaseException:  # Points that the caller never saw must not be waited for.
            self._pending = before
            raise
        return self._given(self._pending[len(before) :])

    @differentiating
    def _next(self) -> Tensor | None:
        known, (lower, upper) = torch.cat([self.history.X, self._pending]), self._box
        if (n := len(known)) < len(self._first):
            in_turn = self._first.roll(-n, 0)
            return in_turn[(in_turn.unsqueeze(1) == known).all(-1).any(1).int().argmin()]
        found = self._strategy.proposal(self._evidence(), seed=self._seed * 100_003 + n + 1)
        if found is None:
            return None
        return torch.lerp(lower, upper, lower.new_tensor(found)).clamp(lower, upper)

    def tell(self, x: Any, value: Any, gradient: Any = None) -> None:
        """Record one run, or a batch along a first axis. It need not have been asked for.

        With m constraints, ``value`` is ``(1 + m,)`` and ``gradient`` is ``(1 + m, d)``, the
        objective's first. A NaN or infinite value is a failure. NaN in a gradient is "not known".
        """
        x, k = self._points(x), 1 + len(self._limits)
        values, slopes = _outcomes(x, value, gradient, k)
        for run in zip(x, values, slopes):
            self.history.append(*run)
        self._pending = _still_pending(self._pending, x, self._box)
        self._save()

    def cancel(self, x: Any) -> None:
        """Stop waiting for one pending point, or for several."""
        self._pending = _still_pending(self._pending, self._points(x), self._box)
        self._save()

    def expect(self, x: Any) -> None:
        """Count these points as pending, although they were not asked for."""
        self._pending = torch.cat([self._pending, self._points(x)])
        self._save()

    def _points(self, x: Any) -> Tensor:
        x = as_tensor("x", x, self._box).detach()
        single = x.ndim < 2 and x.numel() == self._box.shape[1]
        return as_points("x", x.reshape(1, -1) if single else x, self._box)

    @differentiating
    def predict(self, X: Any) -> tuple[Any, Any]:
        """``(q, 1 + m)`` means and standard deviations; NaN if there is no model yet."""
        moments = self._strategy.moments(self._evidence(), self._in_cube(self._points(X)))
        mean, std = (self._given(self._box.new_tensor(part)) for part in moments)
        return mean, std

    @property
    @differentiating
    def result(self) -> Result:
        """The best run so far, and whether the search has converged there."""
        runs = self._evidence()
        found = Result.of(replace(self.history), self._limits, runs.eligible)
        if len(runs.x) >= len(self._first) and (verdict := self._strategy.verdict(runs)):
            return replace(
                found, converged=verdict.converged and found.feasible, message=verdict.message
            )
        return found


def _still_pending(pending: Tensor, finished: Tensor, box: Tensor) -> Tensor:
    for point in finished:
        gaps = ((pending - point) / (box[1] - box[0])).abs().amax(1)
        if len(gaps) and gaps.min() <= _SAME_POINT:
            pending = pending[torch.arange(len(gaps), device=gaps.device) != gaps.argmin()]
    return pending


def _first_points(initial: Any, box: Tensor, seed: int) -> Tensor:
    if initial is None or isinstance(initial, numbers.Integral):
        d = box.shape[1]
        return torch.lerp(box[0], box[1], sobol(max(1, int(initial or d + 1)), d, seed).to(box))
    points = as_points("initial", initial, box).detach().clone()
    refuse("initial", (points < box[0]) | (points > box[1]), "outside the bounds")
    if not len(points):
        raise ValueError("initial holds no points.")
    return points


def _resumed(
    history: History | None, checkpoint: Any, box: Tensor, m: int
) -> tuple[History, Tensor]:
    """A history of the optimiser's own, and the pending points."""
    pending = box[:0]
    if checkpoint is not None and Path(checkpoint).exists():
        saved, waiting = read_history(checkpoint)
        if history is None:
            history = saved
        elif len(saved) and not torch.equal(saved.X, history.X[: len(saved)].cpu()):
            raise ValueError(f"{checkpoint} holds evaluations that history lacks; pass only one.")
        if len(waiting):
            pending = as_points("The checkpoint's points", waiting, box)
            if len(since := history.X[len(saved) :]):
                pending = _still_pending(pending, as_points("history.X", since, box), box)
    if history is None or not len(history):
        d = box.shape[1]
        return History(
            box[:0], box[0, :0], box[:0], box.new_zeros(0, m), box.new_zeros(0, m, d)
        ), pending
    x = as_points("history.X", history.X, box)
    y, dy = as_tensor("history.y", history.y, box), as_tensor("history.dy", history.dy, box)
    c, dc = (
        None if part is None else as_tensor("history.c", part, box)
        for part in (history.c, history.dc)
    )
    if (given := 0 if c is None else c.shape[1]) != m:
        raise ValueError(f"The history holds {given} constraints, but constraints has {m} pairs.")
    return History(x, y, dy, c, dc), pending


def _outcomes(x: Tensor, value: Any, gradient: Any, k: int) -> tuple[Tensor, Tensor]:
    """``(q, k)`` values and ``(q, k, d)`` Jacobians. A lone NaN stands for all of either."""
    (q, d), values = x.shape, _numbers("The value", value, x)
    slopes = _numbers("The gradient", gradient, x)
    given = tuple(values.shape), tuple(slopes.shape)
    if values.numel() == 1 and not values.isfinite():
        values = values.reshape(()).expand(q, k)
    if slopes.numel() == 1 and slopes.isnan():
        slopes = slopes.reshape(()).expand(q, k, d)

    def fits(tensor: Tensor, *shape: int) -> bool:
        return [size for size in tensor.shape if size != 1] == [size for size in shape if size != 1]

    if not (fits(values, q, k) and fits(slopes, q, k, d)):
        need = f"one value and {d} partials" if k == 1 else f"{k} values and a ({k}, {d}) Jacobian"
        raise ValueError(f"Each run must give {need}, not shapes {given[0]} and {given[1]}.")
    return values.reshape(q, k), slopes.reshape(q, k, d)


def _numbers(name: str, values: Any, like: Tensor) -> Tensor:
    """None is NaN. A list may hold tensors, and None for a row of a Jacobian."""
    if isinstance(values, list | tuple) and any(v is None or isinstance(v, Tensor) for v in values):
        rows = [_numbers(name, row, like) for row in values]
        shape = max((row.shape for row in rows), key=len)
        if all(row.shape == shape or (not row.ndim and row.isnan()) for row in rows):
            return torch.stack([row.expand(shape) for row in rows])
        raise ValueError(f"{name} has parts of unequal shapes: {[tuple(r.shape) for r in rows]}.")
    return as_tensor(name, torch.nan if values is None else values, like).detach()
