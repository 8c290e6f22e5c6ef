"""Scales as the user sees them: by the names of the table's columns."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchgpd.data.schema import Schema
from torchgpd.data.tables import choice
from torchgpd.gp import Observations
from torchgpd.models.ensemble.scale_search import can_take_log
from torchgpd.models.ensemble.scales import ASINH, LINEAR, LOG, OUTPUT, Scales
from torchgpd.runtime import has_values


def _numeric_columns(schema: Schema) -> dict[str, int]:
    """Each numeric input's place among the expanded columns."""
    columns = {}
    place = 0
    for name, levels in zip(schema.inputs, schema.levels):
        if not levels:
            columns[name] = place
        place += len(levels) if levels else 1
    return columns


def fixed_scales(given: Any, schema: Schema, target: str, data: Observations) -> dict[int, str]:
    """The scales that are not to be learnt, by column, for one output."""
    columns = _numeric_columns(schema)
    fixed = {columns[name]: LINEAR for name in schema.dates}  # A date's zero is arbitrary.
    if given is None:
        return fixed
    if not isinstance(given, Mapping):
        raise TypeError(f'scales must be a dict such as {{"{target}": "log"}}, not {given!r}.')
    columns[target] = OUTPUT
    for name, scale in given.items():
        if name in schema.categories:
            raise ValueError(f"{name} is a category, which has no scale.")
        if name not in [*columns, *schema.targets]:
            known = ", ".join(dict.fromkeys([*columns, *schema.targets]))
            raise ValueError(f"scales names {name!r}, but the columns are {known}.")
        scale = choice(scale, (LINEAR, LOG, ASINH), "scale")
        is_log = scale == LOG
        if scale == ASINH and name in schema.targets:
            raise ValueError(f'{name} is an output, whose scale is "linear" or "log".')
        if name not in columns:
            continue
        if scale == ASINH and len(data.x[:, columns[name]].unique()) < 2:
            raise ValueError(f'{name} is the same in every run, so nothing sizes its "asinh".')
        if is_log and columns[name] not in can_take_log(data):
            need = "keep one sign" if name == target else "be positive"
            raise ValueError(f"{name} has no logarithm: it would have to {need} in every run.")
        if is_log and name == target and data.has_lone_partials:
            raise ValueError(
                f"{name} has no logarithm at the runs that have partials but no value."
            )
        fixed[columns[name]] = scale
    return fixed


def named_scales(scales: Scales, schema: Schema) -> dict[str, str]:
    """Of one output, and of the numeric inputs."""
    columns = _numeric_columns(schema) | {schema.targets[0]: OUTPUT}
    return {name: scales.name(column) for name, column in columns.items()}


def outside_domain(by_output: list[Scales], schema: Schema, x: Tensor) -> str | None:
    """A warning of points at which an input that is taken by its logarithm has none."""
    columns = sorted({column for scales in by_output for column in scales.log_inputs})
    if not columns or not len(x) or not has_values(x):
        return None
    least = x.amin(0).tolist()
    names = [schema.columns[column] for column in columns if least[column] <= 0]
    if not names:
        return None
    return (
        f"{', '.join(names)} must be positive, as the model takes its logarithm, but at some point "
        "is not. The prediction there is only a guess; to model such points, pass "
        f'scales={{"{names[0]}": "linear"}}.'
    )
