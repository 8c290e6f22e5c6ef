"""``torchgpd suggest``: a table of finished runs in, the next runs out."""

import math
import re
from collections.abc import Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import Bounds

from torchgpd.cli import output
from torchgpd.cli.relations import find_relations
from torchgpd.cli.search_space import Interval, SearchSpace
from torchgpd.tables import (
    Table,
    has_numbers,
    inputs_of_partials,
    read_points,
    read_table,
    shared_roles,
)

if TYPE_CHECKING:
    from torchgpd.models import Dataset
    from torchgpd.optimize import Optimizer, Result

MAX_COUNT = 1000  # Each proposal is a search of its own.
_MAX_INPUTS_NAMED = 8  # Keeps a message to about a line.
_REPEAT = 0.1  # A proposal that was moved repeats a run if it ends this share of the move from it.
_ROUNDS = 3  # Of asking for others in place of those repeats.
_CANDIDATES = 256  # After that, the emptiest of so many random points is taken.

_RELATION = re.compile(r"\s*(<=|>=|==|=<|=>|≤|≥|<|>|=)\s*")
_RANGE = re.compile(r"\s*(?::|\.\.|,)\s*")


def run(flags: dict[str, Any]) -> None:
    if not 1 <= flags["count"] <= MAX_COUNT:
        raise ValueError(f"--count must be from 1 to the limit of {MAX_COUNT}.")
    aim = next(name for name in ("minimize", "maximize", "explore") if flags[name] is not None)
    if aim == "explore" and flags["strategy"]:
        raise ValueError("--strategy is for --minimize and --maximize.")
    strategy = "explore" if aim == "explore" else flags["strategy"] or "auto"
    sign = -1 if aim == "maximize" else 1  # The optimiser minimises.

    read = partial(
        read_table,
        encoding=flags["encoding"],
        decimal=flags["decimal"],
        missing=flags["missing"] or (),
    )
    table = read(flags["runs"], sheet=flags["sheet"], expected=[flags[aim]])
    objective = table.names[table.require(flags[aim])]
    limits = parse_constraints(table, flags["subject_to"] or ())
    _refuse_limits_on_inputs(table, limits, flags)
    outputs = [objective, *limits]  # The objective comes twice if it is limited too.
    targets = list(dict.fromkeys(outputs))
    ignore = flags["ignore"] or ()
    roles = shared_roles(
        table, targets, flags["inputs"], ignore, flags["gradients"], categories=False
    )
    inputs = roles[0].inputs
    bounds = parse_bounds(table, inputs, flags["bounds"] or ())

    from torchgpd.models import Dataset

    runs = Dataset.from_table(table, roles, for_fit=False)
    x = runs.x.numpy()
    relations = [] if flags["independent"] else find_relations(x)
    space = SearchSpace(x, inputs, bounds, relations)
    observed, variances = _observations(runs, outputs)
    observed[:, 0] *= sign
    seed = flags["seed"] or 0
    optimizer = _optimizer(space, observed, variances, list(limits.values()), strategy, seed)
    if flags["pending"] and has_numbers(flags["pending"]):
        pending = read(flags["pending"], expected=inputs)
        cells = read_points(pending, inputs, units=runs.schema.units)
        optimizer.expect(np.array(sorted(zip(*cells)))[:, space.modelled])
    points = space.with_all_inputs(_proposals(optimizer, space, flags["count"], seed))
    result = optimizer.result
    mean, std = optimizer.predict(points[:, space.modelled])

    columns: output.Columns = [*zip(inputs, points.T)]
    for name in targets:
        k = outputs.index(name)
        columns.append((f"{name}_mean", sign * mean[:, k] if name == objective else mean[:, k]))
        columns.append((f"{name}_std", std[:, k]))
    output.show(output.as_csv([columns]))
    if runs.passed_over:
        output.say(output.not_used(runs.passed_over))
    if relations:
        kept = " and ".join(relation.describe(inputs) for relation in relations)
        output.say(f"every run has {kept}, so the proposals do too; --independent lifts that.")
    _mention_unbounded([name for name in inputs if name not in bounds])
    if result.stand_ins and runs.run_names:
        lines = ", ".join(runs.run_names[run] for run in result.stand_ins)
        output.say(f"the values on {lines} look like penalties, and were taken for failed runs.")
    if aim != "explore":
        output.say(_best_run(result, objective, sign, space.x, runs.run_names or []))


def _observations(runs: "Dataset", outputs: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """``(n, 1 + m, 1 + d)`` values and partials, and their noise variances; NaN if not known."""
    observed = np.stack([runs.outputs[name].table.numpy() for name in outputs], 1)
    variances = np.full_like(observed, np.nan)
    for k, name in enumerate(outputs):
        own = runs.outputs[name]
        if own.y_var is not None:
            variances[:, k, :1] = own.y_var.numpy()
        if own.dy_var is not None:
            variances[:, k, 1:] = own.dy_var.numpy()
    return observed, np.where(np.isfinite(observed), variances, np.nan)


def _optimizer(
    space: SearchSpace,
    observed: np.ndarray,
    variances: np.ndarray,
    limits: list[Interval],
    strategy: str,
    seed: int,
) -> "Optimizer":
    import torch

    from torchgpd.optimize import History, Optimizer

    linear, linear_limits = space.constraints()
    table = torch.tensor(np.concatenate([space.outputs(observed), linear], 1))
    noise = np.concatenate([space.outputs(variances, power=2), np.full_like(linear, np.nan)], 1)
    history = History(
        X=torch.tensor(space.x),
        y=table[:, 0, 0],
        dy=table[:, 0, 1:],
        c=table[:, 1:, 0],
        dc=table[:, 1:, 1:],
    )
    return Optimizer(
        Bounds(*space.box),
        seed,
        strategy=strategy,
        constraints=limits + linear_limits,
        initial=1,
        history=history,
        ordered=False,
        noise_variance=noise,
    )


def _proposals(optimizer: "Optimizer", space: SearchSpace, count: int, seed: int) -> np.ndarray:
    """The optimiser may miss a constraint to learn, so its points are moved within the bounds."""
    taken = np.vstack([space.x, optimizer.pending])
    first = len(taken)
    for _ in range(_ROUNDS):
        missing = first + count - len(taken)
        asked = optimizer.ask(missing) if missing else []
        if not len(asked):
            return taken[first:]
        for point in asked:
            moved = space.nearest(point)
            if space.distances(taken, moved).min() >= _REPEAT * space.distances(point, moved):
                taken = np.vstack([taken, moved])

    generator = np.random.default_rng([abs(seed), first])
    while len(taken) < first + count:
        anywhere = generator.uniform(space.box[0], space.box[1], (_CANDIDATES, taken.shape[1]))
        candidates = map(space.nearest, anywhere)
        emptiest = max(candidates, key=lambda point: space.distances(taken, point).min())
        taken = np.vstack([taken, emptiest])
    return taken[first:]


def _mention_unbounded(inputs: list[str]) -> None:
    if len(inputs) > _MAX_INPUTS_NAMED:
        inputs = [*inputs[:_MAX_INPUTS_NAMED], "..."]
    if inputs:
        output.say(f"without --bounds, {', '.join(inputs)} stay within the runs' range.")


def _best_run(result: "Result", objective: str, sign: int, x: np.ndarray, names: list[str]) -> str:
    if math.isnan(result.fun):
        return "no run within the bounds has succeeded yet."
    is_best = (x == result.x.numpy()).all(1) & (result.history.y.numpy() == result.fun)
    best = f"{names[np.flatnonzero(is_best)[0]]}, with {objective} = {sign * result.fun:.6g}"
    if result.feasible:
        return f"the best run so far is on {best}. {result.message}"
    nearest = f"the nearest is on {best}, and misses by {result.violation:.3g}"
    return f"no run is feasible yet; {nearest}. {result.message}"


# Constraints and bounds are matched as text, and never evaluated.


def parse_constraints(table: Table, texts: Sequence[str]) -> dict[str, Interval]:
    """The limits on each column that is named, from such as ``cl >= 0.5`` and ``0 < cm < 1``."""
    limits: dict[str, Interval] = {}
    for text in texts:
        parts = _RELATION.split(text.strip())
        terms = parts[::2]
        numbers = [_number(term) for term in terms]
        form = ["name" if number is None else "number" for number in numbers]
        if form not in (["name", "number"], ["number", "name"], ["number", "name", "number"]):
            raise ValueError(
                f"Cannot read the constraint {text!r}. Compare one column with numbers, in quotes, "
                'as in "cl >= 0.5", "cm = 0" or "0.4 <= cl <= 0.6".'
            )
        name = table.names[table.require(terms[form.index("name")])]
        lower, upper = limits.get(name, (-math.inf, math.inf))
        for left, relation, right in zip(numbers, parts[1::2], numbers[1:]):
            number = right if left is None else left
            assert number is not None
            is_less = "<" in relation or "≤" in relation
            is_greater = ">" in relation or "≥" in relation
            if right is None:  # As read from the name's side.
                is_less, is_greater = is_greater, is_less
            if not is_less:
                lower = max(lower, number)
            if not is_greater:
                upper = min(upper, number)
        if lower > upper:
            raise ValueError(f"No value of {name} can meet {text!r} and its other constraints.")
        limits[name] = lower, upper
    return limits


def parse_bounds(table: Table, inputs: list[str], texts: Sequence[str]) -> dict[str, Interval]:
    """From ``mach=0.3:0.6``; ``mach=0.5``, which holds it fixed; or ``0:1``, for all not named."""
    named: dict[str, Interval] = {}
    others: dict[str, Interval] = {}
    for text in texts:
        name, _, interval = text.strip().rpartition("=")
        ends = [_number(end) for end in _RANGE.split(interval)]
        lower = ends[0]
        upper = ends[-1]
        is_well_formed = len(ends) == 2 or (len(ends) == 1 and name)
        if not is_well_formed or lower is None or upper is None or lower > upper:
            raise ValueError(
                f"Cannot read the bounds {text!r}. Write them as {inputs[0]}=LOWER:UPPER."
            )
        if not name:
            others = dict.fromkeys(inputs, (lower, upper))
            continue
        name = table.names[table.require(name.strip())]
        if name not in inputs:
            raise ValueError(
                f"{name} is not among the inputs, {', '.join(inputs)}; limit an output with "
                "--subject-to."
            )
        named[name] = lower, upper
    return others | named


def _number(text: str) -> float | None:
    """None unless it is a finite one."""
    try:
        value = float(text.replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def _refuse_limits_on_inputs(table: Table, limited: Iterable[str], flags: dict[str, Any]) -> None:
    """An input is known by a flag that names it, or by a partial in it."""
    listed = flags["inputs"] or []
    bounded = [text.rpartition("=")[0].strip() for text in flags["bounds"] or ()]
    inputs = {table.require(name) for name in listed + bounded if name}
    inputs |= inputs_of_partials(table.names)
    for name in limited:
        if table.require(name) in inputs:
            raise ValueError(
                f"{name} is an input, and --subject-to is for outputs. Limit it with --bounds "
                f"{name}=LOWER:UPPER."
            )
