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

from torchgpd.backend import write_atomically


def _empty(*shape: int) -> Tensor:
    return torch.empty(shape, dtype=torch.float64, device="cpu")


def _copied(values: Any) -> Any:
    return values.detach().clone() if isinstance(values, Tensor) else copy.deepcopy(values)


@dataclass
class History:
    """Every evaluation in order: ``(n, d)`` points, ``(n,)`` values and ``(n, d)`` gradients.

    >>> History(torch.rand(3, 2), torch.rand(3), torch.rand(3, 2)).save("history.csv")
    >>> len(History.load("history.csv"))
    3
    """

    X: Tensor = field(default_factory=lambda: _empty(0, 0))
    y: Tensor = field(default_factory=lambda: _empty(0))
    dy: Tensor = field(default_factory=lambda: _empty(0, 0))

    def __post_init__(self) -> None:
        self.X, self.y, self.dy = map(_copied, (self.X, self.y, self.dy))

    def __len__(self) -> int:
        return len(self.y)

    def append(self, x: Tensor, value: Tensor, gradient: Tensor) -> None:
        x, value, gradient = map(_copied, (x, value, gradient))
        pairs = ((self.X, x[None]), (self.y, value[None]), (self.dy, gradient[None]))
        # One assignment, so that an interrupt cannot leave the three at different lengths.
        self.X, self.y, self.dy = [torch.cat([a.to(b), b]) if len(a) else b for a, b in pairs]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a CSV, atomically, that ``torchgpd fit --target y`` can read too."""
        names = [f"x{j}" for j in range(self.X.shape[1])]
        header = ",".join([*names, "y", *(f"dy_d{name}" for name in names)])
        table, text = torch.cat([self.X, self.y[:, None], self.dy], 1).cpu().numpy(), io.BytesIO()
        np.savetxt(text, table, "%.17g", ",", header=header, comments="")
        write_atomically({Path(path): text.getvalue()})

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "History":
        header, *lines = Path(path).read_text().splitlines() or [""]
        d = header.count(",") // 2
        try:
            if header.split(",")[d] != "y":
                raise ValueError("its header is not x0, ..., y, dy_dx0, ...")
            rows = np.loadtxt(lines, delimiter=",", ndmin=2) if lines else np.empty((0, 2 * d + 1))
            table = torch.from_numpy(rows.reshape(len(rows), 2 * d + 1))
        except ValueError as error:
            raise ValueError(f"{path} is not a saved history: {error}") from error
        return cls(table[:, :d], table[:, d], table[:, d + 1 :])


@dataclass(frozen=True)
class Result:
    """The best point ``x`` and its value ``fun``. They are NaN if no evaluation succeeded.

    >>> Result.of(History(torch.eye(2), torch.tensor([3.0, 1.0]), torch.zeros(2, 2))).x
    tensor([0., 1.])
    """

    x: Tensor
    fun: float
    history: History

    @classmethod
    def of(cls, history: History) -> "Result":
        if not history.y.isfinite().any():
            return cls(history.X.new_full(history.X.shape[1:], torch.nan), torch.nan, history)
        best = history.y.nan_to_num(torch.inf, torch.inf, torch.inf).argmin()
        return cls(_copied(history.X[best]), float(history.y[best]), history)
