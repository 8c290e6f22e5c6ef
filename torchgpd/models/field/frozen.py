"""A field's mean, frozen for export."""

from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgpd.data.schema import Schema
from torchgpd.gp import Model
from torchgpd.models.ensemble.frozen_members import frozen_mean
from torchgpd.models.exporting import FrozenMean
from torchgpd.models.exporting.check import Reference
from torchgpd.models.exporting.module import MeanModule
from torchgpd.models.field.field import ALL, Field
from torchgpd.models.field.outputs import FieldOutput
from torchgpd.runtime.torch_private import outside_export

_CHECKED_OUTPUTS = 4  # Each is a sum over all the components, so a few show any fault.


@dataclass(frozen=True)
class _OutputMean:
    """Of the output in ``place``, given the ``(q, k)`` shapes and the ``(k,)`` offset."""

    components: list[FrozenMean]
    shapes: Tensor
    offset: Tensor
    place: int

    @property
    def cost(self) -> int:
        return max(component.cost for component in self.components)

    def __call__(self, x: Tensor) -> Tensor:
        tables = torch.stack([component(x) for component in self.components], -1)
        table = (tables * self.shapes[:, self.place]).sum(-1)
        return torch.cat([table[:, :1] + self.offset[self.place], table[:, 1:]], 1)


def frozen_output(output: FieldOutput) -> FrozenMean:
    """What ``output.means`` gives."""
    basis = output.field.basis
    components = [frozen_mean(component) for component in output.field.components]
    return _OutputMean(
        components, basis.shapes(output.place), basis.offset[output.place].clone(), 0
    )


class FieldModule(MeanModule):
    """It evaluates each component once, for all the outputs."""

    def __init__(self, field: Field, schema: Schema, run: Tensor) -> None:
        components = [frozen_mean(component) for component in field.components]
        shapes = field.basis.shapes(ALL)
        offset = field.basis.offset
        means = [_OutputMean(components, shapes, offset, place) for place in range(len(offset))]
        super().__init__(means, schema, run, is_vector=False)
        self.of_components = MeanModule(components, schema, run, is_vector=False)
        self.shapes = shapes
        self.offsets = pad(offset.unsqueeze(-1), (0, len(run)))

    @property
    def tile_points(self) -> int:
        return self.of_components.tile_points

    def tables(self, x: Tensor) -> Tensor:
        return (self.of_components.tables(x).mT @ self.shapes).mT + self.offsets


@dataclass(frozen=True)
class _SomeOutputs:
    """As much of a ``Model`` as a ``Reference`` asks for."""

    schema: Schema
    outputs: dict[str, Model]

    def by_output(self) -> dict[str, Model]:
        return self.outputs


@dataclass(frozen=True)
class _PartialReference(Reference):
    """Of every ``step``-th output."""

    step: int

    def require(self, exported: Any) -> float:
        def of_some(codes: Tensor) -> tuple[Tensor, Tensor]:
            mean, gradient = exported(codes)
            return mean[:, :: self.step], gradient[:, :: self.step]

        return super().require(of_some)


def checked_module(model: Any, field: Field) -> tuple[MeanModule, Reference]:
    """The module of a surrogate's ``field``, and what it was found to match."""
    with outside_export():
        schema = model.schema
        runs = schema.codes(field.x).detach()
        module = FieldModule(field, schema, runs[0].clone())
        step = max(1, len(schema.targets) // _CHECKED_OUTPUTS)
        some = _SomeOutputs(schema, {target: model[target] for target in schema.targets[::step]})
        reference = _PartialReference(**vars(Reference.of(cast(Model, some), runs)), step=step)
        reference.require(module)  # This also fills each cache that a trace will read.
    return module, reference
