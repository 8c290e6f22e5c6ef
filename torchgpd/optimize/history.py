"""The record of an optimisation."""

import copy
import io
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgpd.runtime import write_atomically

FORMAT = 2  # It adds constraints and pending points. A history without either stays in format 1.
_FORMAT_LINE = "# torchgpd history, format "
_PENDING = "# pending: "
# Comments that any reader of either format may skip, as they change no run.
_BATCH_SIZE = "# batch size: "
_DESIGN_SIZE = "# design size: "


def _empty(*shape: int) -> Tensor:
    return torch.empty(shape, dtype=torch.float64, device="cpu")


def _copied(values: Any) -> Any:
    return values.detach().clone() if isinstance(values, Tensor) else copy.deepcopy(values)


@dataclass
class History:
    """Every evaluation in order: ``(n, d)`` points, ``(n,)`` values and ``(n, d)`` gradients.

    Of any constraints, ``c`` has the ``(n, m)`` values and ``dc`` the ``(n, m, d)`` gradients.

    >>> History(torch.rand(3, 2), torch.rand(3), torch.rand(3, 2)).save("history.csv")
    >>> len(History.load("history.csv"))
    3
    """

    X: Tensor = field(default_factory=lambda: _empty(0, 0))
    y: Tensor = field(default_factory=lambda: _empty(0))
    dy: Tensor = field(default_factory=lambda: _empty(0, 0))
    c: Tensor | None = None
    dc: Tensor | None = None

    def __post_init__(self) -> None:
        self.X, self.y, self.dy = map(_copied, (self.X, self.y, self.dy))
        if not self.constraint_count:
            self.c = self.dc = None
        self.c, self.dc = map(_copied, (self.c, self.dc))

    def __len__(self) -> int:
        return len(self.y)

    @property
    def constraint_count(self) -> int:
        return 0 if self.c is None else np.shape(self.c)[1]

    def outputs(self) -> tuple[Tensor, Tensor]:
        """``(n, 1 + m)`` values and their ``(n, 1 + m, d)`` Jacobians, the objective's first."""
        values = self.y.reshape(-1, 1)
        gradients = self.dy.unsqueeze(1)
        if self.c is None:
            return values, gradients
        dc = self.dc
        if dc is None:
            dc = torch.full_like(gradients, torch.nan).expand(-1, self.constraint_count, -1)
        return torch.cat([values, self.c], 1), torch.cat([gradients, dc], 1)

    def append(self, x: Tensor, value: Tensor, gradient: Tensor) -> None:
        """With constraints, ``value`` is ``(1 + m,)`` and ``gradient`` is ``(1 + m, d)``."""
        X = x[None]
        values = value.reshape(1, -1)
        jacobians = gradient.reshape(1, -1, len(x))
        if len(self):
            old_values, old_jacobians = self.outputs()
            X = torch.cat([self.X.to(X), X])
            values = torch.cat([old_values.to(values), values])
            jacobians = torch.cat([old_jacobians.to(jacobians), jacobians])
        # One update, so that an interrupt cannot leave the parts at different lengths.
        vars(self).update(vars(_from_outputs(X, values, jacobians)))

    def save(self, path: str | os.PathLike[str], pending: Any = ()) -> None:
        """Write a CSV, atomically, that ``torchgpd fit --target y`` can read too.

        ``pending`` points go into comments, from which an :class:`Optimizer` resumes.
        """
        Checkpoint(self, pending).save(path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "History":
        return Checkpoint.load(path).history


@dataclass(frozen=True)
class Checkpoint:
    """A history, and all else that a search has learnt on its way.

    Attributes:
        pending: The ``(q, d)`` points that are still running.
        batch_size: The most runs that were made at a time.
        design_size: This many first runs are in no meaningful order.
    """

    history: History
    pending: Tensor = field(default_factory=lambda: _empty(0, 0))
    batch_size: int = 1
    design_size: int = 0

    def save(self, path: str | os.PathLike[str]) -> None:
        history = self.history
        values, jacobians = history.outputs()
        outputs = torch.cat([values.unsqueeze(-1), jacobians], -1)
        table = torch.cat([history.X, outputs.flatten(1)], 1)
        header = ",".join(_column_names(history.X.shape[1], history.constraint_count))
        if history.constraint_count or len(self.pending):
            header = f"{_FORMAT_LINE}{FORMAT}\n{header}"
        comments = [f"{_PENDING}{','.join(map(repr, point.tolist()))}" for point in self.pending]
        if self.batch_size > 1:
            comments.append(f"{_BATCH_SIZE}{self.batch_size}")
        if self.design_size:
            comments.append(f"{_DESIGN_SIZE}{self.design_size}")
        text = io.BytesIO()
        footer = "\n".join(comments)
        np.savetxt(
            text, table.cpu().numpy(), "%.17g", ",", header=header, footer=footer, comments=""
        )
        write_atomically({Path(path): text.getvalue()})

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Checkpoint":
        try:
            return _parsed(*Path(path).read_text().splitlines() or [""])
        except ValueError as error:
            raise ValueError(f"{path} is not a saved history: {error}") from error


def _from_outputs(x: Tensor, values: Tensor, jacobians: Tensor) -> History:
    return History(x, values[:, 0], jacobians[:, 0], values[:, 1:], jacobians[:, 1:])


def _column_names(d: int, m: int) -> list[str]:
    inputs = [f"x{j}" for j in range(d)]
    names = list(inputs)
    for output in ["y"] + [f"c{k}" for k in range(m)]:
        names += [output] + [f"d{output}_d{name}" for name in inputs]
    return names


def _parsed(header: str, *lines: str) -> Checkpoint:
    if header.startswith(_FORMAT_LINE):
        number = int(header.removeprefix(_FORMAT_LINE))
        if number > FORMAT:
            raise ValueError(f"its format is {number}, so it needs a newer torchgpd")
        header = lines[0] if lines else ""
        lines = lines[1:]
    names = header.split(",")
    d = names.index("y") if "y" in names else None
    if d is None or (len(names) - d) % (1 + d):
        raise ValueError("its header is not x0, ..., y, dy_dx0, ...")

    def after(prefix: str) -> list[str]:
        return [line.removeprefix(prefix) for line in lines if line.startswith(prefix)]

    table = _table([line for line in lines if not line.startswith("#")], len(names))
    outputs = table[:, d:].unflatten(1, (-1, 1 + d))
    return Checkpoint(
        _from_outputs(table[:, :d], outputs[..., 0], outputs[..., 1:]),
        pending=_table(after(_PENDING), d),
        batch_size=max([1, *map(int, after(_BATCH_SIZE))]),
        design_size=min(len(table), max([0, *map(int, after(_DESIGN_SIZE))])),
    )


def _table(lines: list[str], width: int) -> Tensor:
    rows = np.loadtxt(lines, delimiter=",", ndmin=2) if lines else np.empty((0, width))
    return torch.from_numpy(rows.reshape(len(rows), width))
