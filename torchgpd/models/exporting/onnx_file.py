"""The ONNX file: a loop over tiles of the points, whose body is the module's trace."""

import json

import onnx
import onnxruntime
import torch
from onnx import ValueInfoProto, helper
from torch import Tensor

from torchgpd.data.schema import Schema
from torchgpd.models.exporting.module import MeanModule
from torchgpd.models.exporting.onnx_graph import REAL, Graph
from torchgpd.models.exporting.onnx_trace import translate

INPUT = "x"
OUTPUTS = "mean", "gradient"
_OPSET = 18  # The first whose reductions all take their axes alike.
_MAX_BYTES = onnx.checker.MAXIMUM_PROTOBUF
_EXAMPLE_POINTS = 2  # A trace takes a size of 0 or 1 to be fixed.


def encode(module: MeanModule) -> bytes:
    """The file's contents."""
    d = len(module.run)
    per_point = [] if module.is_vector else [len(module.means)]
    shapes = [per_point, [*per_point, d]]
    graph = Graph()
    body = _body(graph, module, shapes)

    count = graph.add("Shape", INPUT, end=1)
    padding = graph.real(module.run)
    _hide_scalars(graph, count)
    tiles = _tiles(graph, count, padding, module)
    by_tile = [graph.new_name(name) for name in OUTPUTS]
    graph.nodes.append(helper.make_node("Scan", [tiles], by_tile, body=body, num_scan_inputs=1))
    for name, tiled, shape in zip(OUTPUTS, by_tile, shapes):
        padded = graph.add("Reshape", tiled, graph.integers([-1, *shape]))
        graph.nodes.append(helper.make_node("Slice", [padded, graph.integers([0]), count], [name]))

    size = sum(len(constant.raw_data) for constant in graph.constants)
    if size > _MAX_BYTES:
        raise ValueError(f"The model needs {size / 1e9:.1f} GB, and an ONNX file holds 2 GB.")
    inputs = [_declared(INPUT, ["m", d])]
    outputs = [_declared(name, ["m", *shape]) for name, shape in zip(OUTPUTS, shapes)]
    whole = helper.make_graph(graph.nodes, "torchgpd", inputs, outputs, graph.constants)
    opsets = [helper.make_opsetid("", _OPSET)]
    model = helper.make_model_gen_version(whole, opset_imports=opsets, producer_name="torchgpd")
    helper.set_model_props(model, _metadata(module.schema))
    return model.SerializeToString()


def run(contents: bytes, x: Tensor) -> tuple[Tensor, Tensor]:
    """What onnxruntime makes of the file, with the optimisations that it applies by default."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1  # A few points are not worth a pool of threads.
    session = onnxruntime.InferenceSession(contents, options, providers=["CPUExecutionProvider"])
    mean, gradient = session.run(None, {INPUT: x.double().cpu().numpy()})
    return torch.from_numpy(mean), torch.from_numpy(gradient)


def _body(graph: Graph, module: MeanModule, shapes: list[list[int]]) -> onnx.GraphProto:
    """The work on one tile."""
    tile = _declared("tile", [None, len(module.run)])
    results = translate(module, module.run.repeat(_EXAMPLE_POINTS, 1), graph, tile.name)
    outputs = [_declared(name, [None, *shape]) for name, shape in zip(results, shapes)]
    return helper.make_graph(graph.take_nodes(), "tile", [tile], outputs)


def _tiles(graph: Graph, count: str, run: str, module: MeanModule) -> str:
    """The ``count`` points as ``(tiles, size, d)``, padded with the ``run``. No axis is empty."""
    one = graph.integers([1])

    def divided_up(a: str, b: str) -> str:
        return graph.add("Add", graph.add("Div", graph.add("Sub", a, one), b), one)

    at_least_one = graph.add("Max", count, one)
    tiles = divided_up(at_least_one, graph.integers([module.tile_points]))
    size = divided_up(at_least_one, tiles)
    missing = graph.add("Sub", graph.add("Mul", tiles, size), count)
    d = graph.integers([len(module.run)])
    padding = graph.add("Expand", run, graph.add("Concat", missing, d, axis=0))
    padded = graph.add("Concat", INPUT, padding, axis=0)
    return graph.add("Reshape", padded, graph.add("Concat", tiles, size, d, axis=0))


def _hide_scalars(graph: Graph, count: str) -> None:
    """Make each scalar seem to depend on the input.

    onnxruntime rounds a constant factor to float32 when it fuses it into a matrix product, and
    drops one that then equals 1.
    """
    always = graph.add("Squeeze", graph.add("GreaterOrEqual", count, graph.integers([0])))
    choices = [
        helper.make_node("Where", [always, constant, constant], [name])
        for name, constant in graph.scalars.items()
    ]
    graph.nodes += choices


def _declared(name: str, shape: list) -> ValueInfoProto:
    return helper.make_tensor_value_info(name, REAL, shape)


def _metadata(schema: Schema) -> dict[str, str]:
    """JSON, as ONNX holds text alone."""
    time_units = {name: unit for name, unit in zip(schema.inputs, schema.time_units) if unit}
    entries = {
        "inputs": schema.inputs,
        "levels": schema.categories,
        "targets": schema.targets,
        "units": schema.units,
        "time_units": time_units,
    }
    return {name: json.dumps(entry) for name, entry in entries.items()}
