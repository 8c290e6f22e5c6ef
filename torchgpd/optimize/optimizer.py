"""The optimiser that is asked for points, and told their results."""

import inspect
import numbers
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgpd.optimize import arguments
from torchgpd.optimize.history import Checkpoint, History
from torchgpd.optimize.pending import has_rounding_of, still_pending
from torchgpd.optimize.result import Result
from torchgpd.optimize.runs import FEASIBILITY, Limits, Relative, UnitRuns
from torchgpd.optimize.space import Space
from torchgpd.optimize.stand_ins import stand_ins
from torchgpd.optimize.strategy import Strategy
from torchgpd.optimize.tolerances import scaled_tolerances
from torchgpd.runtime import differentiating, warn

_MAX_COUNT = 1000  # Each proposal is a search of its own, which allows for all those before it.
_MAX_UNANSWERED = 2  # So many asks in a row, each followed by some other run, are a habit.
_SEED_STRIDE = 100_003  # More than any budget, so that no two proposals share a seed.


class Optimizer:
    """Proposes runs that lower an objective within a box, subject to any constraints.

    Points come as NumPy arrays if ``bounds`` is one or a SciPy ``Bounds``, and else as tensors.

    Args:
        bounds: ``(2, d)``: the lower limits, then the upper ones. Equal ones fix an input.
        strategy: ``"local"`` is a trust-region search near the best run, ``"global"`` looks
            everywhere, and ``"auto"`` lets them compete. ``"explore"`` lowers the model's variance
            over the box.
        constraints: A ``(lower, upper)`` pair for each output after the objective. None is no
            limit, and equal ends make an equality.
        feasibility: By how much a constraint may be missed, in its own units. If it is not given,
            it is a millionth of each output's scale.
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
        feasibility: float = FEASIBILITY,
        initial: Any = None,
        history: History | None = None,
        ordered: bool = True,
        noise_variance: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
        **options: Any,
    ) -> None:
        arguments.refuse_unknown_keywords(options, inspect.signature(Optimizer).parameters)
        saved = _read_checkpoint(checkpoint, history)
        given = saved.history if history is None else history
        self._space = space = Space(bounds, arguments.given_points(initial, given, saved.pending))
        self._limits = Limits.of(constraints, feasibility)
        self._seed = seed
        self._checkpoint = checkpoint
        self._initial = arguments.initial_points(initial, space, seed)
        self._strategy = Strategy(strategy, options, space, initial_count=len(self._initial))

        self.history = arguments.own_history(given, space, len(self._limits))
        self._pending = self.history.X[:0]
        if len(saved.pending):
            pending = space.points("The checkpoint's points", saved.pending)
            self._pending = still_pending(pending, self.history.X[len(saved.history) :], space)
        self._batch_size = saved.batch_size
        self._design_size = saved.design_size
        if not ordered and (history is not None or not saved.design_size):
            self._design_size = len(self.history)
        # A checkpoint has the runs that the variances were given for, and then later ones.
        count = len(self.history)
        if history is None and np.ndim(noise_variance):
            count = min(count, len(noise_variance))
        self._variances = arguments.known_variances(noise_variance, self.history, count)

        self._finished: tuple[Tensor, UnitRuns] | None = None
        self._has_asked = False
        self._unanswered = 0
        self._save()  # To fail now, if it cannot be written.
        self._mention_moved_inputs(self.history.X)

    def _runs(self) -> UnitRuns:
        if self._finished is None or self._finished[0] is not self.history.X:
            self._finished = self.history.X, self._finished_runs()
        pending = self._space.to_unit_cube(self._pending)
        return replace(self._finished[1], pending=pending, batch_size=self._batch_size)

    def _finished_runs(self) -> UnitRuns:
        space = self._space
        runs = UnitRuns.of(self.history, space, self._limits, self._variances)
        runs = runs.rows(space.keeps_fixed_inputs(self.history.X))
        runs = runs.sorted_design(self._design_size)
        runs = runs.with_failures(stand_ins(runs)).design_towards_best()
        share = self._limits.tolerance
        if not isinstance(share, Relative) or not len(self._limits):
            return runs
        origin = space.to_unit_cube(torch.zeros_like(space.lower))
        limits = replace(self._limits, tolerance=scaled_tolerances(runs, origin, share))
        return replace(runs, limits=limits)

    def _save(self) -> None:
        if self._checkpoint is not None:
            state = Checkpoint(self.history, self._pending, self._batch_size, self._design_size)
            state.save(self._checkpoint)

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
        limit = max(_MAX_COUNT, len(self._initial))
        if count > limit:
            raise ValueError(f"count is {count:,}, over the limit of {limit:,} points at a time.")
        before = self._pending
        batch_size = self._batch_size
        self._batch_size = max(batch_size, int(count) + len(before))
        try:
            for _ in range(count):
                x = self._next()
                if x is None:
                    break
                self._pending = torch.cat([self._pending, x[None]])
            self._save()
        except BaseException:  # Points that the caller never saw must not be waited for.
            self._pending = before
            self._batch_size = batch_size
            raise
        self._has_asked = True
        return self._space.for_caller(self._pending[len(before) :])

    @differentiating
    def _next(self) -> Tensor | None:
        taken = torch.cat([self.history.X, self._pending])
        n = len(taken)
        if n < len(self._initial):  # The first that is not taken, counting on from the nth.
            in_turn = self._initial.roll(-n, 0)
            return next((x for x in in_turn if not (x == taken).all(1).any()), in_turn[0])
        point = self._strategy.propose(self._runs(), seed=self._seed * _SEED_STRIDE + n + 1)
        return None if point is None else self._space.from_unit_cube(point)

    def tell(self, x: Any, value: Any, gradient: Any = None) -> None:
        """Record one run, or a batch along a first axis. It need not have been asked for.

        With m constraints, ``value`` is ``(1 + m,)`` and ``gradient`` is ``(1 + m, d)``, the
        objective's first. A NaN or infinite value is a failure. NaN in a gradient is "not known".
        """
        x = self._points(x)
        values, jacobians = arguments.as_outputs(x, value, gradient, 1 + len(self._limits))
        for run in zip(x, values, jacobians):
            self.history.append(*run)
        waited_for = len(self._pending)
        self._pending = still_pending(self._pending, x, self._space)
        self._save()
        self._mention_stale_points(x, answered=waited_for - len(self._pending))
        self._mention_moved_inputs(x)

    def _mention_stale_points(self, told: Tensor, answered: int) -> None:
        has_asked = self._has_asked
        self._has_asked = False
        if answered == len(told) or not len(self._pending):
            self._unanswered = 0
            return
        self._unanswered += has_asked
        is_habit = has_asked and self._unanswered >= _MAX_UNANSWERED
        if is_habit or has_rounding_of(told, self._pending, self._space):
            warn(
                "A run was told at a point that was not asked for, so the points asked for stay "
                "pending, and later ones keep away from them. If you round or move a proposal, "
                "cancel(proposal) too. The search takes every input as continuous."
            )

    def _mention_moved_inputs(self, x: Tensor) -> None:
        if count := int((~self._space.keeps_fixed_inputs(x)).sum()):
            warn(
                f"An input that the bounds fix has another value in {count} of these runs. They "
                "stay in the history, but the search does not use them."
            )

    def cancel(self, x: Any) -> None:
        """Stop waiting for one pending point, or for several."""
        self._pending = still_pending(self._pending, self._points(x), self._space)
        self._save()

    def expect(self, x: Any) -> None:
        """Count these points as pending, although they were not asked for."""
        self._pending = torch.cat([self._pending, self._points(x)])
        self._save()

    def _points(self, x: Any) -> Tensor:
        return arguments.one_or_more_points("x", x, self._space)

    @differentiating
    def predict(self, X: Any) -> tuple[Any, Any]:
        """``(q, 1 + m)`` means and standard deviations; NaN if there is no model yet."""
        space = self._space
        X = self._points(X)
        if not space.keeps_fixed_inputs(X).all():
            raise ValueError("X changes an input that the bounds fix, which no model follows.")
        mean, std = self._strategy.predict(self._runs(), space.to_unit_cube(X))
        return space.for_caller(space.tensor(mean)), space.for_caller(space.tensor(std))

    @property
    @differentiating
    def result(self) -> Result:
        """The best run so far, and whether the search has converged there."""
        runs = self._runs()
        has_begun = len(self.history) >= len(self._initial)
        local = self._strategy.local_search(runs) if has_begun else None
        termination = local.termination if local else None
        candidates = runs.places[runs.eligible]
        if local and termination and termination.converged and self._ends_at_the_centre(runs):
            candidates = runs.places[[local.region.best]]
        result = Result.among(replace(self.history), runs.limits, candidates)
        told = self.history.outputs()[0].isfinite().all(1).cpu().numpy()[runs.places]
        result = replace(
            result, stand_ins=tuple(sorted(runs.places[told & ~runs.succeeded].tolist()))
        )
        if termination is None:
            return result
        converged, message = termination
        return replace(result, converged=converged and result.feasible, message=message)

    def _ends_at_the_centre(self, runs: UnitRuns) -> bool:
        """Whether a lower run than the converged one may owe that to slack, or to its noise."""
        return isinstance(self._limits.tolerance, Relative) or runs.has_known_noise


def _read_checkpoint(path: str | os.PathLike[str] | None, history: History | None) -> Checkpoint:
    """What it holds, which must be how any ``history`` begins; nothing if there is no file."""
    if path is None or not Path(path).exists():
        return Checkpoint(History())
    saved = Checkpoint.load(path)
    count = len(saved.history)
    if history is not None and count and not torch.equal(saved.history.X, history.X[:count].cpu()):
        raise ValueError(f"{path} holds evaluations that history lacks; pass only one.")
    return saved
