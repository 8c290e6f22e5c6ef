"""The layout of a surrogate's file."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgpd.data.schema import Schema
from torchgpd.gp import Contents
from torchgpd.models.ensemble.ensemble import SCALES_FORMAT, Ensemble
from torchgpd.models.ensemble.migration import from_format_3
from torchgpd.models.field.field import Field
from torchgpd.models.field.outputs import FieldOutput, FieldOutputs
from torchgpd.storage.file import PathLike, prefixed, read_file, tensors_under

FIELD_FORMAT = 6  # The first that holds a field.


class StoredFit(NamedTuple):
    """All that a fit leaves on a surrogate."""

    schema: Schema
    ensembles: Sequence[Ensemble | FieldOutput]
    is_vector: bool
    passed_over: list[str]


def surrogate_contents(options: dict[str, Any], fit: StoredFit) -> Contents:
    """In the earliest format that holds it. ``options`` are the constructor's."""
    schema = fit.schema
    options = dict(options)
    del options["field"]  # Earlier releases have no such argument.
    if isinstance(fit.ensembles, FieldOutputs):
        stored, tensors = fit.ensembles.field.contents()
        outputs = {"outputs": schema.targets, "field": stored}
        options["field"] = True
        formats = [FIELD_FORMAT, *(each.first_format for each in fit.ensembles.field.components)]
    else:
        outputs, tensors = _one_by_one(schema.targets, fit.ensembles)
        formats = [each.first_format for each in fit.ensembles if isinstance(each, Ensemble)]

    if scales := options.pop("scales"):
        options["scales"] = dict(scales)
        formats.append(SCALES_FORMAT)
    description = {
        "format": max(formats),
        "model": "Surrogate",
        "encoding": {"names": schema.names, "levels": schema.levels, "units": schema.time_units},
        "units": schema.units,
        **outputs,
        "options": options,
        "is_vector": fit.is_vector,
        "passed_over": fit.passed_over,
    }
    return Contents(description, tensors)


def _one_by_one(targets: list[str], ensembles: Sequence[Ensemble | FieldOutput]) -> Contents:
    x = ensembles[0].data.x
    tensors = {"X": x}
    outputs = {}
    for place, (target, ensemble) in enumerate(zip(targets, ensembles)):
        contents = ensemble.contents()
        outputs[target] = contents.description
        tensors |= prefixed(str(place), contents.tensors)
        if not torch.equal(ensemble.data.x, x):  # Repeated runs are dropped for each output.
            tensors[f"{place}.x"] = ensemble.data.x
    return Contents({"outputs": outputs}, tensors)


def _restored(
    description: dict[str, Any], tensors: dict[str, Tensor]
) -> Sequence[Ensemble | FieldOutput]:
    if "field" in description:
        return FieldOutputs(Field.restore(description["field"], tensors))
    ensembles = []
    for place, stored in enumerate(description["outputs"].values()):
        own = tensors_under(str(place), tensors)
        contents = Contents(stored, own)
        if description["format"] == 3:
            contents = from_format_3(contents)
        ensembles.append(Ensemble.restore(contents, own.get("x", tensors["X"])))
    return ensembles


@torch.inference_mode(False)  # Predictions may need autograd.
def read_surrogate(path: PathLike, device: torch.device | str) -> tuple[dict[str, Any], StoredFit]:
    """The reverse of :func:`surrogate_contents`."""
    description, tensors = read_file(path, model="Surrogate")
    tensors = {name: tensor.to(device, copy=True) for name, tensor in tensors.items()}
    ensembles = _restored(description, tensors)

    encoding = description["encoding"]
    targets = list(description["outputs"])
    units = description.get("units", {})
    schema = Schema(encoding["names"], encoding["levels"], encoding["units"], targets, units)
    fit = StoredFit(schema, ensembles, description["is_vector"], description.get("passed_over", []))
    return description["options"], fit
