"""An ONNX graph under construction, in which every real number is a float64."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from onnx import NodeProto, TensorProto, helper, numpy_helper
from torch import Tensor

REAL = TensorProto.DOUBLE
INTEGER = TensorProto.INT64
BOOLEAN = TensorProto.BOOL


@dataclass(frozen=True)
class Value:
    """A result that depends on the points. ``like`` is the trace's stand-in: a tensor or a size."""

    name: str
    like: Any

    @property
    def ndim(self) -> int:
        return self.like.ndim


def kind_of(operand: Any) -> int:
    """The ONNX type of a value, a tensor, a size or a number."""
    if isinstance(operand, Value):
        return kind_of(operand.like)
    if isinstance(operand, Tensor):
        if operand.dtype == torch.bool:
            return BOOLEAN
        return REAL if operand.is_floating_point() else INTEGER
    if isinstance(operand, bool):
        return BOOLEAN
    return REAL if isinstance(operand, float) else INTEGER


class Graph:
    """Nodes in order, and the constants that they read. Results are known by their names.

    Attributes:
        scalars: For each real constant of one entry, the name that nodes read and the constant's.
            Whoever finishes the graph must join the two.
    """

    def __init__(self) -> None:
        self.nodes: list[NodeProto] = []
        self.constants: list[TensorProto] = []
        self.scalars: dict[str, str] = {}
        self._known: dict[tuple[Any, ...], str] = {}
        self._numbers = itertools.count()

    def new_name(self, stem: str) -> str:
        return f"{stem}_{next(self._numbers)}"

    def add(self, operator: str, *inputs: str, **attributes: Any) -> str:
        """Append a node with one result."""
        name = self.new_name(operator.lower())
        self.nodes.append(helper.make_node(operator, inputs, [name], **attributes))
        return name

    def take_nodes(self) -> list[NodeProto]:
        """The nodes so far, for a subgraph. Later ones start a new list."""
        nodes = self.nodes
        self.nodes = []
        return nodes

    def read(self, operand: Any, kind: int | None = None) -> str:
        """The name of a value or a constant, converted to ``kind`` if that is given."""
        kind = kind or kind_of(operand)
        if isinstance(operand, Value):
            is_right = kind == kind_of(operand)
            return operand.name if is_right else self.add("Cast", operand.name, to=kind)
        if isinstance(operand, Tensor):
            operand = operand.detach().cpu().numpy()
        return self._constant(np.asarray(operand, helper.tensor_dtype_to_np_dtype(kind)))

    def real(self, operand: Any) -> str:
        return self.read(operand, REAL)

    def integers(self, sizes: Sequence[Any]) -> str:
        """A vector of whole numbers, and of sizes, which are vectors of one entry."""
        if not any(isinstance(size, Value) for size in sizes):
            return self.read(list(sizes), INTEGER)
        parts = [size.name if isinstance(size, Value) else self.integers([size]) for size in sizes]
        return self.add("Concat", *parts, axis=0)

    def _constant(self, array: np.ndarray) -> str:
        key = array.dtype, array.shape, array.tobytes()
        if key not in self._known:
            name = self.new_name("constant")
            self.constants.append(numpy_helper.from_array(array, name))
            self._known[key] = name
            if array.size == 1 and array.dtype == np.float64:
                self._known[key] = self.new_name("scalar")
                self.scalars[self._known[key]] = name
        return self._known[key]
