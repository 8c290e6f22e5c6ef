"""One output's runs as blocks of observations, laid out as the rows of a covariance matrix."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgpd.data.dataset import Dataset
from torchgpd.data.other_derivatives import OtherDerivatives
from torchgpd.data.repeats import first_copies
from torchgpd.gp.functionals import (
    Axes,
    Functional,
    Partials,
    SecondPartials,
    Slopes,
    Values,
    ValuesAndPartials,
    joined,
)
from torchgpd.kernels.formulas import Columns
from torchgpd.runtime import has_values, input_ranges

# The noise groups, by the names of their hyperparameters.
VALUE_NOISE = "noise_ratio"
GRADIENT_NOISE = "gradient_noise_ratio"
SLOPE_NOISE = "slope_noise_ratio"
HESSIAN_NOISE = "hessian_noise_ratio"

# Building this many rows in vain costs less than a second group's three extra kernel calls.
_MAX_WASTED_ROWS = 100
# Loops over every run's value and partials may build this many rows for each that was observed.
_MAX_ROWS_PER_OBSERVATION = 1.5
# Two exact observations of one quantity may differ by this many roundings.
_ROUNDINGS = 100


@dataclass(frozen=True)
class Block:
    """One kind of observation, at every run.

    Attributes:
        functional: What was observed, at the runs' ``n`` points.
        targets: ``(n, functional.width)``, with NaN for what was not observed.
        noise_group: The name of the hyperparameter that holds the estimated noise level.
        known_noise: Variances in the shape of ``targets``, which take the place of that estimate.
    """

    functional: Functional
    targets: Tensor
    noise_group: str
    known_noise: Tensor | None = None

    def subset(self, runs: Tensor) -> "Block":
        known_noise = None if self.known_noise is None else self.known_noise[runs]
        return Block(self.functional.at(runs), self.targets[runs], self.noise_group, known_noise)

    @property
    def name(self) -> str:
        """What messages call it."""
        names = {Slopes: "slopes along directions", SecondPartials: "second derivatives"}
        return names.get(type(self.functional), type(self.functional).__name__)

    @property
    def known_or_zero(self) -> Tensor:
        return torch.zeros_like(self.targets) if self.known_noise is None else self.known_noise


class _Group(NamedTuple):
    """Rows that one kernel call builds, with each one's run and column on the host."""

    functional: Functional
    runs: Tensor
    columns: Tensor


@dataclass(frozen=True)
class Observations:
    """One output's checked runs; make them with :meth:`of`. Their length counts all observations.

    They are ``blocks``: the values, the partials, and then any others. The blocks' targets, side by
    side, make a table with a row for each run. Each entry that was observed is a row of the
    covariance matrix, and ``points`` and ``kinds`` give that row's place in the table.

    Attributes:
        x: ``(n, d)`` points.
        table: ``(n, 1 + d)``: each value and its partials, with NaN where not observed.
        y_var, dy_var: ``(n, 1)`` and ``(n, d)`` known noise variances, or None.
        axes: Those along which a model reads the partials, if its kernel is blind to others.
        other_blocks: Observations of other functionals at the same runs.
        copies_count_once: Whether a run that is listed again adds no rows; see ``originals``.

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
    other_blocks: tuple[Block, ...] = ()
    copies_count_once: bool = False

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
        """From what ``Kriging`` takes; with the inputs, dtype and device of ``like``, if given.

        ``X`` may also be a ``Dataset`` of one output, or observations, which need no checks.
        """
        if not isinstance(X, Dataset | Observations):
            X = Dataset.from_arrays(X, y, dy, y_var, dy_var, like=like, dtype=None)
        else:
            refuse_arrays_beside(X, y, dy, y_var, dy_var)
        if isinstance(X, Observations):  # A copy, without the axes of another model.
            return X.subset(torch.arange(len(X.x), device=X.x.device))
        return cls(X.x, *X.only_output).with_others(X.only_others)

    def with_others(self, others: OtherDerivatives) -> "Observations":
        """With these as the ``other_blocks``."""
        blocks = []
        if others.slopes is not None and others.directions is not None:
            slopes = Slopes(self.x, directions=others.directions)
            blocks.append(Block(slopes, others.slopes, SLOPE_NOISE, others.slope_var))
        if others.second_partials is not None:
            blocks.append(Block(SecondPartials(self.x), others.second_partials, HESSIAN_NOISE))
        return replace(self, other_blocks=tuple(blocks))

    @property
    def others(self) -> OtherDerivatives:
        """What :meth:`with_others` would be given for these. It drops no block in silence."""
        parts: dict[str, Any] = {}
        for block in self.other_blocks:
            rows = block.functional
            if type(rows) is Slopes and "slopes" not in parts:
                parts["slopes"] = block.targets
                parts["slope_var"] = block.known_noise
                parts["directions"] = rows.directions
            elif type(rows) is SecondPartials and block.known_noise is None:
                parts["second_partials"] = block.targets
            else:
                raise ValueError(
                    f"A Dataset, and so a file or added runs, cannot hold {block.name}."
                )
        return OtherDerivatives(**parts)

    def __len__(self) -> int:
        return len(self.points)

    @property
    def y(self) -> Tensor:
        return self.table[:, 0]

    def arguments(self) -> dict[str, Any]:
        """What :meth:`of` would be given for these."""
        self.refuse_other_blocks("These arguments")
        return self.table_arguments()

    def table_arguments(self) -> dict[str, Any]:
        """The same for the values and partials alone, which leaves out :attr:`others`."""
        dy = self.table[:, 1:] if self.has_dy else None
        return {"X": self.x, "y": self.y, "dy": dy, "y_var": self.y_var, "dy_var": self.dy_var}

    def subset(self, index: Tensor) -> "Observations":
        """Some of the runs."""
        return Observations(
            self.x[index],
            self.table[index],
            None if self.y_var is None else self.y_var[index],
            None if self.dy_var is None else self.dy_var[index],
            self.has_dy,
            other_blocks=tuple(block.subset(index) for block in self.other_blocks),
            copies_count_once=self.copies_count_once,
        )

    def extended(self, new: "Observations") -> "Observations":
        """These runs, and then the new ones."""
        others = self.others.extended(len(self.x), new.others, len(new.x))
        return Observations(
            torch.cat([self.x, new.x]),
            torch.cat([self.table, new.table]),
            _joined_noise("y_var", self.blocks[0], new.blocks[0]),
            _joined_noise("dy_var", self.blocks[1], new.blocks[1]),
            self.has_dy or new.has_dy,
        ).with_others(others)

    def other_counts(self) -> list[str]:
        """Such as ``"30 second derivatives"``, for each of the other blocks."""
        pairs = zip(self.other_blocks, self.observed_by_block[2:])
        return [f"{int(observed.sum())} {block.name}" for block, observed in pairs]

    def refuse_other_blocks(self, subject: str, advice: str = "") -> None:
        """For work that would otherwise drop them in silence."""
        if self.other_blocks:
            kinds = " or ".join(block.name for block in self.other_blocks)
            raise ValueError(f"{subject} can take values and partials alone, not {kinds}.{advice}")

    # The blocks.

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        values = Block(Values(self.x), self.table[:, :1], VALUE_NOISE, self.y_var)
        partials = Block(Partials(self.x), self.table[:, 1:], GRADIENT_NOISE, self.dy_var)
        return values, partials, *self.other_blocks

    @cached_property
    def observed_by_block(self) -> tuple[Tensor, ...]:
        """Which of each block's targets were observed, on the host."""
        others = (~block.targets.isnan().cpu() for block in self.other_blocks)
        return self.observed[:, :1], self.observed[:, 1:], *others

    @property
    def block_columns(self) -> list[slice]:
        """Each block's place among the columns of them all."""
        ends = itertools.accumulate((block.targets.shape[1] for block in self.blocks), initial=0)
        return [slice(*pair) for pair in itertools.pairwise(ends)]

    @cached_property
    def column_scales(self) -> Tensor:
        """Factors that bring each column of the blocks to the units of the values."""
        ranges = input_ranges(self.x)
        return torch.cat([block.functional.scales(ranges) for block in self.blocks])

    @property
    def has_known_noise(self) -> bool:
        return any(block.known_noise is not None for block in self.blocks)

    @property
    def has_any_value(self) -> bool:
        return bool(self.observed[:, 0].any())

    @property
    def has_lone_partials(self) -> bool:
        """Whether some run has a partial but no value."""
        return bool((self.observed.any(1) & ~self.observed[:, 0]).any())

    @property
    def has_derivatives(self) -> bool:
        return bool(self.dims or self.other_blocks)

    # The values and partials, laid out as ``table``.

    @cached_property
    def observed(self) -> Tensor:
        """On the host, as it decides shapes. A tensor without values is taken to be complete."""
        if has_values(self.table):
            return ~self.table.isnan().cpu()
        observed = torch.full(self.table.shape, self.has_dy, device="cpu")
        value_column = torch.zeros(1, dtype=torch.long, device="cpu")
        return observed.index_fill(1, value_column, True)

    @cached_property
    def used(self) -> Tensor:
        """As ``observed``, less any copies, and the axes that are left out."""
        used = self.observed
        if self.axes is not None:
            used = torch.cat([used[:, :1], self.axes.rows.any(-1).cpu()], 1)
        return used & self.is_original.unsqueeze(-1)

    @cached_property
    def originals(self) -> Tensor:
        """For each run, the one that stands for it: itself, or the one of which it is a copy.

        Runs with error bars are no copies. Nor are any if others at one point differ, as the data
        are then noisy replicates, of which some may agree by chance.
        """
        runs = torch.arange(len(self.x), device="cpu")
        if not self.copies_count_once or self.has_known_noise:
            return runs
        where = joined([self.x, *(block.functional.where for block in self.other_blocks)], 1)
        table = joined([self.table, *(block.targets for block in self.other_blocks)], 1)
        originals = torch.from_numpy(first_copies(where, table))
        if torch.equal(originals, runs):
            return runs
        at_one_point = torch.from_numpy(first_copies(where, table.isnan().to(self.x)))
        return originals if torch.equal(originals[at_one_point], originals) else runs

    @cached_property
    def is_original(self) -> Tensor:
        return self.originals == torch.arange(len(self.x), device="cpu")

    @cached_property
    def dims(self) -> Columns:
        """The inputs in which any partial was observed."""
        return tuple(self.observed[:, 1:].any(0).nonzero().flatten().tolist())

    @cached_property
    def known_table(self) -> Tensor:
        """The known noise variances; 0 where none was given."""
        return torch.cat([block.known_or_zero for block in self.blocks[:2]], 1)

    @property
    def mean_known_noise(self) -> Tensor:
        """``(1 + d,)``: each column's known variance, over the runs at which it was observed."""
        observed = ~self.table.isnan()
        return (self.known_table * observed).sum(0) / observed.sum(0).clamp_min(1)

    @property
    def spans(self) -> Tensor:
        """1, and then each input's range: the ``column_scales`` of ``table``."""
        return self.column_scales[: self.table.shape[1]]

    @property
    def sites(self) -> ValuesAndPartials:
        """Every run's value and its partials in ``dims``, observed or not."""
        return ValuesAndPartials(self.x, self.dims, self.axes)

    @cached_property
    def places_in_sites(self) -> Tensor:
        """For each row of the covariance matrix, its place among the rows of ``sites``."""
        self.refuse_other_blocks("This solver's data")
        places_at_a_point = [0, *self.observed[:, 1:].any(0).cumsum(0).tolist()]
        return self.points * self.sites.width + self.kinds.new_tensor(places_at_a_point)[self.kinds]

    @property
    def fills_its_sites(self) -> bool:
        """Whether the plain joint covariance at ``sites`` holds all the rows, and few others."""
        is_plain = self.axes is None and not self.other_blocks
        return is_plain and self.sites.size <= _MAX_ROWS_PER_OBSERVATION * len(self)

    # The rows of the covariance matrix.

    @property
    def groups(self) -> tuple[Functional, ...]:
        """The rows in order, as parts that each take one kernel call."""
        return self._layout[0]

    @property
    def points(self) -> Tensor:
        """Each row's run."""
        return self._layout[1]

    @property
    def kinds(self) -> Tensor:
        """Each row's column among those of the blocks: 0 for a value, ``1 + j`` for a partial."""
        return self._layout[2]

    @cached_property
    def targets(self) -> Tensor:
        """Each row's observed number."""
        tables = [block.targets for block in self.blocks]
        if self.axes:
            tables[1] = (self.axes.forward @ tables[1].unsqueeze(-1).nan_to_num()).squeeze(-1)
        return torch.cat(tables, 1)[self.points, self.kinds]

    def row_lengths(self, ranges: Tensor) -> Tensor:
        """Each row's entry in its functional's ``lengths``."""
        lengths = [block.functional.lengths(ranges) for block in self.blocks]
        return torch.cat(lengths, 1)[self.points, self.kinds]

    @cached_property
    def row_scales(self) -> Tensor:
        """Factors that bring each row to the units of the values."""
        scales = self.column_scales[self.kinds]
        return scales / self.row_lengths(self.spans[1:]) if self.other_blocks else scales

    @cached_property
    def known_noise(self) -> Tensor:
        """Each row's known noise variance."""
        tables = [block.known_or_zero for block in self.blocks]
        return torch.cat(tables, 1)[self.points, self.kinds]

    @cached_property
    def _layout(self) -> tuple[tuple[Functional, ...], Tensor, Tensor]:
        groups = self._joint_groups()
        first_column = self.table.shape[1]
        for block, observed in zip(self.other_blocks, self.observed_by_block[2:]):
            columns = first_column + torch.arange(observed.shape[1], device="cpu")
            chosen = observed.any(1) & self.is_original
            groups += _grouped(block.functional, chosen, observed, columns)
            first_column += len(columns)
        functionals, runs, columns_of_rows = zip(*groups)
        points, kinds = torch.stack([torch.cat(runs), torch.cat(columns_of_rows)]).to(self.x.device)
        return functionals, points, kinds

    def _joint_groups(self) -> list[_Group]:
        """The first two blocks, interleaved so that the fused loops build them together."""
        observed = self.observed & self.is_original.unsqueeze(-1)
        columns = torch.tensor([0, *(1 + dim for dim in self.dims)], device="cpu")
        if not self.dims:
            return _grouped(Values(self.x), observed[:, 0], observed[:, :1], columns)
        with_partials = observed[:, 1:].any(1)
        if (self.is_original & ~with_partials).sum() * len(self.dims) < _MAX_WASTED_ROWS:
            with_partials = observed.any(1)
        joint = _grouped(self.sites, with_partials, self.used[:, columns], columns)
        value_alone = observed[:, 0] & ~with_partials
        return joint + _grouped(Values(self.x), value_alone, self.observed[:, :1], columns[:1])

    def refuse_contradictions(self, noisy_values: bool, noisy_partials: bool) -> None:
        """Raise if two exact values, or two exact partials, at one point differ."""
        all_are_noisy = noisy_values and (noisy_partials or not self.dims)
        if all_are_noisy or not has_values(self.x):
            return
        if len(self.x[:, 0].unique()) == len(self.x):  # Comparing whole rows is far slower.
            return
        distinct, location = self.x.unique(dim=0, return_inverse=True)
        if len(distinct) == len(self.x):
            return
        width = self.table.shape[1]
        noisy = torch.where(self.kinds == 0, noisy_values, noisy_partials) | (self.known_noise > 0)
        exact = ~noisy & (self.kinds < width)
        points = self.points[exact]
        kinds = self.kinds[exact]
        quantities, order = (location[points] * width + kinds).sort(stable=True)
        targets = self.targets[exact][order]
        rounding = _ROUNDINGS * torch.finfo(targets.dtype).eps * targets[1:].abs()
        clashes = (quantities.diff() == 0) & (targets.diff().abs() > rounding)
        if clashes.any():
            first = int(clashes.nonzero()[0])
            pair = order[first : first + 2]
            raise ContradictionError(sorted(points[pair].tolist()), int(kinds[pair[0]]))


def refuse_arrays_beside(runs: Dataset | Observations, *arrays: Any) -> None:
    if any(array is not None for array in arrays):
        raise ValueError(
            f"X holds the whole {type(runs).__name__}, so y and the rest must be None."
        )


def _grouped(
    functional: Functional, chosen: Tensor, observed: Tensor, columns: Tensor
) -> list[_Group]:
    """The ``observed`` rows at the ``chosen`` runs, as one group; none if no run is chosen."""
    if not chosen.any():
        return []
    device = functional.x.device
    runs = chosen.nonzero().flatten()
    observed = observed[runs]
    rows = functional if len(runs) == len(chosen) else functional.at(runs.to(device))
    if not observed.all():
        rows = replace(rows, kept=observed.flatten().nonzero()[:, 0].to(device))
    places = observed.nonzero()
    return [_Group(rows, runs[places[:, 0]], columns[places[:, 1]])]


def _joined_noise(name: str, *blocks: Block) -> Tensor | None:
    """The known variances of one block's runs and then the next's."""
    if all(block.known_noise is None for block in blocks):
        return None
    with_targets = [block for block in blocks if not block.targets.isnan().all()]
    is_known = {block.known_noise is not None for block in with_targets}
    if len(is_known) > 1:
        raise ValueError(f"{name} must be given for both the old and the new runs, or neither.")
    if is_known == {False}:
        return None
    return torch.cat([block.known_or_zero for block in blocks])


class ContradictionError(ValueError):
    """Two ``rows`` of the table share their inputs, but differ in ``column`` without noise."""

    def __init__(self, rows: list[int], column: int) -> None:
        super().__init__(rows, column)
        self.rows = rows
        self.column = column

    def __str__(self) -> str:
        what = f"dy[:, {self.column - 1}]" if self.column else "y"
        return (
            f"Rows {self.rows[0]} and {self.rows[1]} have equal inputs but unequal {what}, which "
            'needs noise. Use noise="estimate" or error bars, or drop one of them.'
        )
