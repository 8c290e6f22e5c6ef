"""The whole optimisation loop in one call."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.optimize import Bounds
from torch import Tensor

from torchgpd.backend import as_tensor, progress_bar, refuse, sobol
from torchgpd.bo.box import as_box
from torchgpd.bo.history import History, Result
from torchgpd.bo.proposal import Proposer
from torchgpd.process import as_points


def minimize(
    f: Callable[[Any], tuple[Any, Any]],
    bounds: Any,
    budget: int,
    seed: int = 0,
    *,
    initial: Any = None,
    history: History | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Result:
    """Minimise ``f(x) -> (value, gradient)`` in the ``(2, d)`` box, in ``budget`` evaluations.

    ``bounds`` holds the lower limits and then the upper ones, or is SciPy's ``Bounds``. ``f`` gets
    a float64 ``x`` of shape ``(d,)``: a NumPy array if ``bounds`` is a NumPy array or ``Bounds``,
    and a tensor if it is a list, a tuple or a tensor. It may return either kind.

    A value that is NaN or infinite is a failure: it is recorded, and its neighbourhood avoided. A
    gradient may be None or hold NaN. Whatever is raised, Ctrl-C included, carries the evaluations
    so far as ``error.history``.

    :param initial: The first points to evaluate, or how many quasi-random ones; by default d + 1.
    :param history: Evaluations to resume from. They count towards the budget.
    :param checkpoint: A CSV that is rewritten after each evaluation, and resumed from if it exists.
    :param options: For :class:`KrigingModel`, which sees the box as the unit cube.

    >>> result = minimize(lambda x: (x @ x, 2 * x), [[-1, -1], [2, 2]], budget=6)
    >>> result.fun < 0.01, len(result.history)
    (True, 6)
    """
    box, as_array = as_box(bounds), isinstance(bounds, np.ndarray | Bounds)
    if not isinstance(budget, int | np.integer) or budget < 1:
        raise ValueError(f"budget must be a positive number of evaluations, not {budget!r}.")
    first, record = _first_points(initial, box, seed), _resumed(history, checkpoint, box)
    propose, width = Proposer(options, box), box[1] - box[0]
    try:
        with progress_bar("Minimising", progress, budget) as bar:
            bar.update(len(record))
            while (n := len(record)) < budget:
                if checkpoint is not None:  # Also before the first evaluation, to fail early.
                    record.save(checkpoint)
                if n < len(first):
                    x = first[n]
                else:
                    unit, slopes = (record.X - box[0]) / width, record.dy * width
                    proposal = propose(unit, record.y, slopes, seed=seed * 100_003 + n + 1)
                    x = (box[0] + width * proposal).clamp(box[0], box[1])
                outcome = f(x.cpu().numpy().copy() if as_array else x.clone())
                record.append(x, *_outcome(outcome, x))
                bar.set_postfix(best=Result.of(record).fun, refresh=False)
                bar.update()
    except BaseException as error:
        error.history = record  # type: ignore[attr-defined]
        error.add_note(f"Its .history holds the {len(record)} evaluations; pass it to resume.")
        raise
    finally:
        if checkpoint is not None and len(record):
            record.save(checkpoint)
    return Result.of(record)


def _first_points(initial: Any, box: Tensor, seed: int) -> Tensor:
    if initial is None or isinstance(initial, int):
        d = box.shape[1]
        return torch.lerp(box[0], box[1], sobol(max(1, initial or d + 1), d, seed).to(box))
    points = as_points("initial", initial, box).detach().clone()
    refuse("initial", (points < box[0]) | (points > box[1]), "outside the bounds")
    if not len(points):
        raise ValueError("initial holds no points.")
    return points


def _resumed(history: History | None, checkpoint: Any, box: Tensor) -> History:
    if checkpoint is not None and Path(checkpoint).exists():
        saved = History.load(checkpoint)
        if history is None:
            history = saved
        elif len(saved) and not torch.equal(saved.X, history.X[: len(saved)].cpu()):
            raise ValueError(f"{checkpoint} holds evaluations that history lacks; pass only one.")
    if history is None or not len(history):
        return History(box[:0], box[0, :0], box[:0])
    x = as_points("history.X", history.X, box)
    y, dy = as_tensor("history.y", history.y, box), as_tensor("history.dy", history.dy, box)
    return History(x, y, dy)


def _outcome(outcome: Any, x: Tensor) -> tuple[Tensor, Tensor]:
    if not isinstance(outcome, tuple | list) or len(outcome) != 2:
        if isinstance(outcome, float | Tensor) and as_tensor("f(x)", outcome).isnan().all():
            return x[0] * torch.nan, x * torch.nan
        raise TypeError(f"f must return (value, gradient), not {outcome!r}.")
    value = as_tensor("The value", outcome[0], x).detach()
    gradient = x * torch.nan if outcome[1] is None else as_tensor("The gradient", outcome[1], x)
    if value.numel() == 1 and gradient.numel() == 1 and gradient.isnan():
        gradient = x * torch.nan
    if value.numel() != 1 or gradient.numel() != len(x):
        shapes = f"{tuple(value.shape)} and {tuple(gradient.shape)}"
        raise ValueError(f"f must return one value and {len(x)} partials, not shapes {shapes}.")
    return value.reshape(()).clone(), gradient.detach().flatten().clone()
