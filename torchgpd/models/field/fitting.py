"""From a surrogate's settings to a fitted field, with warnings of what it doubts."""

from collections.abc import Mapping
from typing import Any

from tqdm.auto import tqdm

from torchgpd.analysis.check_gradients import suspect_gradients
from torchgpd.data.schema import Schema
from torchgpd.gp import Observations
from torchgpd.models.ensemble.members import LOG_MEMBERS
from torchgpd.models.ensemble.scale_names import fixed_scales
from torchgpd.models.ensemble.scales import LINEAR, OUTPUT
from torchgpd.models.field.components import Choices
from torchgpd.models.field.field import Field
from torchgpd.models.field.runs import FieldRuns, values_alone
from torchgpd.runtime import warn

_USELESS_ERROR = 0.9  # Over the scaled field's standard deviation.


def fit_field(runs: FieldRuns, members: list[str], scales: Any, folds: int, bar: tqdm) -> Field:
    """``scales`` is the user's. Without ``members``, all that suit are tried."""
    if logs := [name for name in members if name in LOG_MEMBERS]:
        raise ValueError(
            f"A field cannot use the member {logs[0]!r}, as its coefficients change sign."
        )
    first_output = values_alone(runs.x, runs.values[:, 0])
    given = Choices(members or None, _input_scales(scales, runs.schema, first_output))
    field = Field.fit(runs, given, folds, bar)

    # A fault in the Jacobians' units, signs or order shows in any mode.
    if doubt := suspect_gradients(field.components[0].data, runs.schema.columns):
        warn(f"In the field's leading mode: {doubt}")
    error = _scaled_error(field)
    if error >= _USELESS_ERROR:
        warn(
            "The field is predicted no better than by its mean: its cross-validated "
            f"error is {error:.2f} times the outputs' standard deviation. Add runs or gradients, "
            "drop inputs that do not matter, or look for a missing one."
        )
    return field


def _scaled_error(field: Field) -> float:
    """In the basis's units, where a peak's far tails count for little."""
    basis = field.basis
    is_varying = basis.scale > 0
    values = field.values[field.held_out.rows]
    errors = ((field.held_out.means - values) / basis.scale)[:, is_varying]
    deviations = ((values - basis.offset) / basis.scale)[:, is_varying]
    return float(errors.norm() / deviations.norm())


def _input_scales(given: Any, schema: Schema, data: Observations) -> dict[int, str]:
    if isinstance(given, Mapping):
        targets = set(schema.targets)
        for name, scale in given.items():
            if name in targets and scale != LINEAR:
                raise ValueError(
                    f"{name} is an output of a field, whose scale is linear. For a logarithm, "
                    "fit the field's logarithm."
                )
        given = {name: scale for name, scale in given.items() if name not in targets}
    short = Schema(schema.names, schema.levels, schema.time_units, schema.targets[:1])
    fixed = fixed_scales(given, short, schema.targets[0], data)
    return {column: scale for column, scale in fixed.items() if column != OUTPUT}
