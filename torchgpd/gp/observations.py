"""A table of runs, checked, and laid out as the rows of a covariance matrix."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchgpd.gp.conversion import as_numbers
from torchgpd.gp.functionals import Axes, Sites
from torchgpd.kernels.formulas import Columns
from torchgpd.runtime import has_values, input_ranges, refuse

_FEW_ROWS = 100


def as_points(name: str, values: Any, like: Tensor | None = None) -> Tensor:
    """Finite ``(n, d)`` points, with as many inputs as ``like``. A vector is one input."""
    x = as_numbers(name, values)  # Checked where they are, which may spare a wait for a GPU.
    x = x if like is None else x.to(like.dtype)
    given = tuple(x.shape)
    x = x.unsqueeze(-1) if x.ndim == 1 else x
    if x.ndim != 2 or not x.shape[1] or (like is not None and x.shape[1] != like.shape[1]):
        width = "d" if like is None else like.shape[1]
        raise ValueError(f"{name} must have shape (n, {width}), a row for each point; got {given}.")
    if has_values(x) and not x.isfinite().all():
        refuse(name, x.isnan(), "NaN (or NaT), and an input cannot be missing")
        refuse(name, x.isinf(), "infinite")
    return x if like is None else x.to(like.device)


def _column_block(name: str, values: Any, x: Tensor, width: int, spread: bool = False) -> Tensor:
    """``(n, width)`` entries. With ``spread``, one number may stand for a column or for all."""
    block, n = as_numbers(name, values, x).detach(), len(x)
    refuse(name, block.isinf(), "infinite; use NaN for what was not observed")
    if block.shape == (n, width) or (width == 1 and block.shape == (n,)):
        return block.reshape(n, width)
    if spread and block.shape in ((), (width,)):
        return block.expand(n, width)
    wanted = f"({n}, {width})" if name.startswith("d") else f"({n},)"
    raise ValueError(f"{name} must have shape {wanted} to match X; got {tuple(block.shape)}.")


def _variances(name: str, values: Any, x: Tensor, observed: Tensor) -> Tensor | None:
    if values is None:
        return None
    block = _column_block(name, values, x, observed.shape[1], spread=True)
    refuse(name, (block < 0).squeeze(1), "negative, but is a variance")
    refuse(name, (block.isnan() & ~observed.isnan()).squeeze(1), "NaN for an observed entry")
    return block.nan_to_num()


@dataclass(frozen=True)
class Observations:
    """Checked runs; make them with :meth:`of`. Their length counts values and partials.

    Attributes:
        x: ``(n, d)`` points.
        table: ``(n, 1 + d)``: each value and its partials, with NaN where not observed.
        y_var, dy_var: ``(n, 1)`` and ``(n, d)`` known noise variances, or None.
        axes: Those along which a model reads the partials, if its kernel is blind to others.

    >>> data = Observations.of([[0.0], [1.0]], [1.0, 2.0], dy=[[0.5], [torch.nan]])
    >>> len(data), data.dims
    (3, (0,))
    """

    x: Tensor
    table: Tensor
    y_var: Tensor | None = None
    dy_var: Tensor | None = None
    has_dy: bool = False
    axes: Axes | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.table, Tensor) or self.table.ndim != 2:
            raise TypeError("Make observations with Observations.of(X, y, dy).")

    @classmethod
    def of(
        cls,
        X: Any,
        y: Any,
        dy: Any = None,
        y_var: Any = None,
        dy_var: Any = None,
        like: Tensor | None = None,
    ) -> "Observations":
        x = as_points("X", X, like).detach().clone()
        if dy is None and dy_var is not None:
            raise ValueError("dy_var was given without dy.")
        values = _column_block("y", y, x, 1)
        partials = x * torch.nan if dy is None else _column_block("dy", dy, x, x.shape[1])
        table = torch.cat([values, partials], 1)
        huge = torch.finfo(x.dtype).max ** 0.4  # Squares of these must not overflow.
        for name, block in (("X", x), ("y", values[:, 0]), ("dy", partials)):
            refuse(name, block.abs() > huge, f"too large for {x.dtype}; change its units")
        sizes = table.abs().nan_to_num()
        vanishing = (sizes < torch.finfo(x.dtype).tiny ** 0.3).all() & (sizes > 0).any()
        refuse("y", vanishing & (like is None), f"too small for {x.dtype}; change its units")
        if not len(x) or (has_values(table) and table.isnan().all()):
            raise ValueError("There are no observations: the data are empty or all NaN.")
        y_var = _variances("y_var", y_var, x, values)
        dy_var = _variances("dy_var", dy_var, x, partials)
        return cls(x, table, y_var, dy_var, has_dy=dy is not None)

    def __len__(self) -> int:
        return len(self.points)

    @property
    def y(self) -> Tensor:
        return self.table[:, 0]

    def arguments(self) -> dict[str, Any]:
        """What :meth:`of` would be given for these."""
        dy = self.table[:, 1:] if self.has_dy else None
        return {"X": self.x, "y": self.y, "dy": dy, "y_var": self.y_var, "dy_var": self.dy_var}

    def extended(self, new: "Observations") -> "Observations":
        known: list[Tensor | None] = []
        for name, columns in (("y_var", slice(1)), ("dy_var", slice(1, None))):
            parts = (self, new)
            given = {getattr(p, name) is not None for p in parts if p.observed[:, columns].any()}
            if len(given) > 1:
                need = "must be given for both the old and the new runs, or neither"
                raise ValueError(f"{name} {need}.")
            absent = all(getattr(part, name) is None for part in parts)
            variances = torch.cat([part.known_table[:, columns] for part in parts])
            known.append(None if absent or given == {False} else variances)
        x, table = torch.cat([self.x, new.x]), torch.cat([self.table, new.table])
        return Observations(x, table, known[0], known[1], self.has_dy or new.has_dy)

    def subset(self, index: Tensor) -> "Observations":
        y_var = None if self.y_var is None else self.y_var[index]
        dy_var = None if self.dy_var is None else self.dy_var[index]
        return Observations(self.x[index], self.table[index], y_var, dy_var, self.has_dy)

    @cached_property
    def observed(self) -> Tensor:
        """On the host, as it decides shapes. A tensor without values is taken to be complete."""
        if has_values(self.table):
            return ~self.table.isnan().cpu()
        observed = torch.full(self.table.shape, self.has_dy, device="cpu")
        return observed.index_fill(1, torch.zeros(1, dtype=torch.long, device="cpu"), True)

    @cached_property
    def dims(self) -> Columns:
        """The inputs in which any partial was observed."""
        return tuple(self.observed[:, 1:].any(0).nonzero().flatten().tolist())

    @cached_property
    def used(self) -> Tensor:
        """As ``observed``, less the axes that are left out."""
        if self.axes is None:
            return self.observed
        return torch.cat([self.observed[:, :1], self.axes.rows.any(-1).cpu()], 1)

    @property
    def sites(self) -> Sites:
        """Every point's value and its partials in ``dims``, observed or not."""
        return Sites(self.x, self.dims, axes=self.axes)

    @cached_property
    def _layout(self) -> tuple[tuple[Sites, ...], Tensor, Tensor]:
        # Points without partials form a group of their own, if that spares building many rows.
        sloped = self.observed[:, 1:].any(1)
        if self.dims and (~sloped).sum() * len(self.dims) < _FEW_ROWS:
            sloped = self.observed.any(1)
        device = self.x.device
        groups, points, kinds = [], [], []
        for members, dims in ((sloped, self.dims), (self.observed[:, 0] & ~sloped, ())):
            if members.any():
                index = members.nonzero().flatten()
                columns = torch.tensor([0, *(1 + dim for dim in dims)], device="cpu")
                seen = self.used[index][:, columns]
                kept = None if seen.all() else seen.flatten().nonzero()[:, 0].to(device)
                groups.append(replace(self.sites.at(index.to(device)), dims=dims, kept=kept))
                points.append(index[seen.nonzero()[:, 0]])
                kinds.append(columns[seen.nonzero()[:, 1]])
        return tuple(groups), torch.cat(points).to(device), torch.cat(kinds).to(device)

    @property
    def groups(self) -> tuple[Sites, ...]:
        return self._layout[0]

    @property
    def points(self) -> Tensor:
        """For each row of the covariance matrix, its row in the table."""
        return self._layout[1]

    @property
    def kinds(self) -> Tensor:
        """For each row of the covariance matrix, its column in the table."""
        return self._layout[2]

    @cached_property
    def places_in_sites(self) -> Tensor:
        """For each row of the covariance matrix, its place among the rows of ``sites``."""
        slots = self.kinds.new_tensor([0, *self.observed[:, 1:].any(0).cumsum(0).tolist()])
        return self.points * (1 + len(self.dims)) + slots[self.kinds]

    @property
    def fills_its_sites(self) -> bool:
        """Whether work on all the rows of ``sites``, along the inputs' own axes, wastes little."""
        return self.axes is None and len(self.x) * (1 + len(self.dims)) <= 1.5 * len(self)

    @cached_property
    def targets(self) -> Tensor:
        table = self.table
        if self.axes:
            turned = self.axes.forward @ table[:, 1:, None].nan_to_num()
            table = torch.cat([table[:, :1], turned.squeeze(-1)], 1)
        return table[self.points, self.kinds]

    @cached_property
    def known_table(self) -> Tensor:
        """The known noise variances, laid out as ``table``; 0 where none was given."""
        y_var = torch.zeros_like(self.x[:, :1]) if self.y_var is None else self.y_var
        dy_var = torch.zeros_like(self.x) if self.dy_var is None else self.dy_var
        return torch.cat([y_var, dy_var], 1)

    @cached_property
    def known_noise(self) -> Tensor:
        return self.known_table[self.points, self.kinds]

    @cached_property
    def spans(self) -> Tensor:
        """Factors that bring each column of the table to the units of the values."""
        return torch.cat([self.x.new_ones(1), input_ranges(self.x)])

    def refuse_contradictions(self, noisy_values: bool, noisy_partials: bool) -> None:
        """Raise if two exact observations of one quantity at one point differ."""
        if not has_values(self.x):
            return
        distinct, place = self.x.unique(dim=0, return_inverse=True)
        if len(distinct) == len(self.x):
            return
        noisy = torch.where(self.kinds == 0, noisy_values, noisy_partials) | (self.known_noise > 0)
        points, kinds, targets = (part[~noisy] for part in (self.points, self.kinds, self.targets))
        keys, order = (place[points] * self.table.shape[1] + kinds).sort(stable=True)
        points, kinds, targets = points[order], kinds[order], targets[order]
        rounding = 100 * torch.finfo(targets.dtype).eps * targets[1:].abs()
        for i in ((keys.diff() == 0) & (targets.diff().abs() > rounding)).nonzero()[:1, 0].tolist():
            raise ContradictionError(sorted(points[i : i + 2].tolist()), int(kinds[i]))


class ContradictionError(ValueError):
    """Two ``rows`` of the table share their inputs, but differ in ``column`` without noise."""

    def __init__(self, rows: list[int], column: int) -> None:
        super().__init__(rows, column)
        self.rows, self.column = rows, column

    def __str__(self) -> str:
        what = f"dy[:, {self.column - 1}]" if self.column else "y"
        return (
            f"Rows {self.rows[0]} and {self.rows[1]} have equal inputs but unequal {what}, which "
            'needs noise. Use noise="estimate" or error bars, or drop one of them.'
        )
