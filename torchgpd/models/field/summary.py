"""A field in a few lines, however many outputs it has."""

import numpy as np

from torchgpd.analysis.plots import shortened
from torchgpd.data.schema import Schema
from torchgpd.data.tables import printable
from torchgpd.models.ensemble.members import MEMBERS
from torchgpd.models.ensemble.scale_names import named_scales
from torchgpd.models.ensemble.scales import LINEAR
from torchgpd.models.field.components import MAX_COMPONENTS
from torchgpd.models.field.field import Field
from torchgpd.models.field.prediction import FieldScores
from torchgpd.models.field.sensitivity import FieldSensitivity

_MAX_NAMED = 5  # Inputs, or unused columns, that fit in a sentence.
_NEGLIGIBLE_SHARE = 0.01  # Of the variance. Such inputs are not named.


def field_summary(
    field: Field, schema: Schema, sensitivity: FieldSensitivity, passed_over: list[str]
) -> str:
    """What it was given, how good it is, what matters, and what was chosen."""
    lines = [_given(field, schema), *_accuracy(field.validation(), schema.targets)]
    shares = sensitivity.mean_total
    named = [j for j in sensitivity.ranking[:_MAX_NAMED] if shares[j] >= _NEGLIGIBLE_SHARE]
    if named:
        listed = ", ".join(f"{shortened(schema.inputs[j])} {shares[j]:.0%}" for j in named)
        lines.append(f"Mean shares of an output's variance, interactions included: {listed}.")
    lines += _made_of(field, schema)
    if passed_over:
        lines.append(f"Not used: {_first_few(passed_over)}.")
    return "\n".join(map(printable, lines))


def input_scales(field: Field, schema: Schema) -> dict[str, str]:
    """The leading component's scale of each numeric input."""
    scales = named_scales(field.components[0].scales, schema)
    return {name: scale for name, scale in scales.items() if name in schema.inputs}


def _first_few(names: list[str]) -> str:
    more = len(names) - _MAX_NAMED
    return ", ".join(names[:_MAX_NAMED]) + (f" and {more:,} more" if more > 0 else "")


def _given(field: Field, schema: Schema) -> str:
    targets = schema.targets
    d = len(schema.inputs)
    line = f"A field of {len(targets):,} outputs, {shortened(targets[0])} to "
    line += f"{shortened(targets[-1])}, from {len(field.x)} runs in {d} "
    line += "inputs" if d > 1 else "input"
    if field.components[0].data.dims:
        line += ", with gradients"
    if failed := int(field.values[:, 0].isnan().sum()):
        line += f"; {failed} of them without values"
    return line


def _accuracy(scores: FieldScores, targets: list[str]) -> list[str]:
    errors = scores.normalised_rmse_by_output
    worst = int(np.nan_to_num(errors).argmax())
    return [
        f"On {scores.runs} runs that neither its basis nor its processes saw, its RMSE is "
        f"{scores.rmse:.3g}.",
        f"That is {_percent(scores.normalised_rmse)} of an output's standard deviation on average, "
        f"and {_percent(errors[worst])} at worst, for {shortened(targets[worst])}.",
        f"Its 95% intervals, which were sized on those runs, hold {scores.coverage:.0%} of the "
        "values.",
    ]


def _percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g}%"


def _made_of(field: Field, schema: Schema) -> list[str]:
    count = len(field.components)
    scale = field.basis.scale
    left_out = float((field.error_bars.floor / scale.square())[scale > 0].mean())
    modes = "1 mode, which leaves" if count == 1 else f"{count} modes, which leave"
    lines = [f"Its basis has {modes} out {_percent(left_out)} of the runs' scaled variance."]
    if count == MAX_COMPONENTS:
        lines.append("That is the most that a field keeps; one output at a time may do better.")
    if constant := int((scale == 0).sum()):
        lines.append(f"Outputs that are the same in every run: {constant:,}.")
    curved = [
        f"{name} ({own})" for name, own in input_scales(field, schema).items() if own != LINEAR
    ]
    if curved:
        lines.append(f"Inputs on other scales, in the leading mode: {_first_few(curved)}.")
    used = dict.fromkeys(name for component in field.components for name in component.members)
    lines.append(f"The modes' processes: {'; '.join(MEMBERS[name].description for name in used)}.")
    return lines
