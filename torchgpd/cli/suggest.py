"""``torchgpd suggest``: a table of finished runs in, the next runs out."""

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch

from torchgpd.bo import History, Optimizer, Result
from torchgpd.cli import goals, output
from torchgpd.cli.goals import Interval
from torchgpd.cli.messages import say
from torchgpd.tables import (
    Table,
    csv_text,
    has_numbers,
    inputs_of_partials,
    read_points,
    read_table,
    shared_roles,
)

MAX_COUNT = 1000


@dataclass
class _Space:
    """The inputs' bounds. One that is held fixed is left out, unless the runs differ in it.

    Then it stays in the models, and an equality holds it.
    """

    inputs: list[str]
    bounds: np.ndarray
    ranges: np.ndarray

    def __post_init__(self) -> None:
        self.fixed = self.bounds[0] == self.bounds[1]
        spanned = np.stack(
            [np.minimum(self.ranges[0], self.bounds[0]), np.maximum(self.ranges[1], self.bounds[1])]
        )
        self.searched = spanned[0] < spanned[1]
        if self.fixed.all():
            raise ValueError(
                "No input is free to change. Give their --bounds, as NAME=LOWER:UPPER."
            )
        self.box = np.where(self.fixed, spanned, self.bounds)[:, self.searched]
        self.held = np.flatnonzero(self.fixed[self.searched])

    def points(self, searched: np.ndarray) -> np.ndarray:
        x = np.tile(self.bounds[0], (len(searched), 1))
        x[:, ~self.fixed] = searched[:, ~self.fixed[self.searched]]
        return x


def run(flags: dict[str, Any]) -> None:
    if not 1 <= flags["count"] <= MAX_COUNT:
        raise ValueError(f"--count must be from 1 to the limit of {MAX_COUNT}.")
    aim = next(name for name in ("minimize", "maximize", "explore") if flags[name] is not None)
    if aim == "explore" and flags["strategy"]:
        raise ValueError("--strategy is for --minimize and --maximize.")
    read = partial(
        read_table,
        encoding=flags["encoding"],
        decimal=flags["decimal"],
        missing=flags["missing"] or (),
    )
    table = read(flags["runs"], sheet=flags["sheet"], expected=[flags[aim]])
    objective = table.names[table.require(flags[aim])]
    limits = goals.constraints(table, flags["subject_to"] or ())
    _refuse_limits_on_inputs(table, limits, flags)
    targets = list(dict.fromkeys([objective, *limits]))
    roles = shared_roles(
        table, targets, flags["inputs"], flags["ignore"] or (), flags["gradients"], False
    )
    inputs, sign = roles[0].inputs, -1 if aim == "maximize" else 1
    table = table.without_blank_runs(inputs, targets)
    runs = [own.read(table) for own in roles]
    x: np.ndarray = np.array(runs[0].x).T
    # Each output's value and partials in each run.
    outputs = np.array(
        [[column or [math.nan] * len(x) for column in own.y] for own in runs]
    ).transpose(2, 0, 1)
    outputs = outputs[:, [0, *map(targets.index, limits)]]
    outputs[:, 0] *= sign

    given = goals.bounds(table, inputs, flags["bounds"] or ())
    ranges = np.stack([x.min(0), x.max(0)])
    space = _Space(
        inputs, np.array([given.get(name, ends) for name, ends in zip(inputs, ranges.T)]).T, ranges
    )
    strategy = "explore" if aim == "explore" else flags["strategy"] or "auto"
    optimizer = _optimizer(space, x, outputs, list(limits.values()), strategy, flags["seed"] or 0)
    if flags["pending"] and has_numbers(flags["pending"]):
        pending = read_points(read(flags["pending"], expected=inputs), inputs, units=roles[0].units)
        optimizer.expect(np.array(pending).T[:, space.searched])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="botorch|gpytorch|linear_operator")
        points, result = space.points(optimizer.ask(flags["count"])), optimizer.result
        mean, std = optimizer.predict(points[:, space.searched])

    columns: list[tuple[str, Any]] = [*zip(inputs, points.T)]
    for name in targets:
        k = [objective, *limits].index(name)
        columns += [(f"{name}_mean", mean[:, k] * (1 if k else sign)), (f"{name}_std", std[:, k])]
    output.show(csv_text(*output.as_rows(columns)))
    for line in output.not_used(roles[0].passed_over):
        say(line)
    if unbounded := [name for name in inputs if name not in given]:
        say(
            f"without --bounds, {', '.join(unbounded[:8])}{', ...' * (len(unbounded) > 8)} stay "
            "within the runs' range."
        )
    if aim != "explore":
        say(_standing(result, objective, sign, x[:, space.searched], table.lines))


def _refuse_limits_on_inputs(table: Table, limited: Iterable[str], flags: dict[str, Any]) -> None:
    """An input is known by a flag that names it, or by a partial in it."""
    bounded = (text.rpartition("=")[0].strip() for text in flags["bounds"] or ())
    inputs = {table.require(name) for name in (*(flags["inputs"] or ()), *bounded) if name}
    inputs |= inputs_of_partials(table.names)
    for name in limited:
        if table.require(name) in inputs:
            raise ValueError(
                f"{name} is an input, and --subject-to is for outputs. Limit it with --bounds "
                f"{name}=LOWER:UPPER."
            )


def _optimizer(
    space: _Space,
    x: np.ndarray,
    outputs: np.ndarray,
    limits: list[Interval],
    strategy: str,
    seed: int,
) -> Optimizer:
    x, outputs = x[:, space.searched], outputs[..., np.append(True, space.searched)]
    slopes = np.broadcast_to(np.eye(x.shape[1])[space.held], (len(x), len(space.held), x.shape[1]))
    outputs = np.concatenate([outputs, np.concatenate([x[:, space.held, None], slopes], -1)], 1)
    limits = limits + [(value, value) for value in space.bounds[0, space.searched][space.held]]
    parts = x, outputs[:, 0, 0], outputs[:, 0, 1:], outputs[:, 1:, 0], outputs[:, 1:, 1:]
    history = History(*map(torch.tensor, parts))
    return Optimizer(
        space.box, seed, strategy=strategy, constraints=limits, initial=1, history=history
    )


def _standing(result: Result, objective: str, sign: int, x: np.ndarray, lines: list[int]) -> str:
    if math.isnan(result.fun):
        return "no run within the bounds has succeeded yet."
    rows = np.flatnonzero((x == result.x.numpy()).all(1) & (result.history.y.numpy() == result.fun))
    best = f"line {lines[rows[0]]}, with {objective} = {sign * result.fun:.6g}"
    if result.feasible:
        return f"the best run so far is on {best}. {result.message}"
    nearest = f"the nearest is on {best}, and misses by {result.violation:.3g}"
    return f"no run is feasible yet; {nearest}. {result.message}"
