"""From a module's trace to ONNX nodes. What does not depend on the points is worked out now."""

import operator
import warnings
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.export import Dim, ExportedProgram

from torchgpd.models.exporting.onnx_graph import Graph, Value
from torchgpd.models.exporting.onnx_operators import RULES


def translate(module: nn.Module, example: Tensor, graph: Graph, points: str) -> list[str]:
    """Add the module's work on any number of ``points`` to the graph, and name its results."""
    with torch.inference_mode(False), torch.no_grad(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*LeafSpec", FutureWarning)  # PyTorch's, to itself.
        shapes = ({0: Dim("m")},)
        program = torch.export.export(module, (example,), dynamic_shapes=shapes, strict=False)
        program = program.run_decompositions()
        known = _inputs(program, points)
        (results,) = program.graph.output_node().args
        for node in _needed(program.graph, results):
            if node not in known:
                known[node] = _result(node, known, graph)
    return [graph.real(known[result]) for result in results]


def _inputs(program: ExportedProgram, points: str) -> dict[fx.Node, Any]:
    stored = program.constants | program.state_dict
    nodes = program.graph.find_nodes(op="placeholder")
    return {
        node: Value(points, node.meta["val"]) if spec.target is None else stored[spec.target]
        for node, spec in zip(nodes, program.graph_signature.input_specs)
    }


def _needed(graph: fx.Graph, results: Any) -> list[fx.Node]:
    """In order, without the trace's assertions."""
    needed = set(results)
    for node in reversed(graph.nodes):
        if node in needed:
            needed.update(node.all_input_nodes)
    return [node for node in graph.nodes if node in needed]


def _result(node: fx.Node, known: dict[fx.Node, Any], graph: Graph) -> Any:
    """A constant, a :class:`Value`, or a list of either."""
    target: Any = node.target
    args: Any = fx.node.map_arg(node.args, known.__getitem__)
    kwargs: Any = fx.node.map_arg(node.kwargs, known.__getitem__)
    is_constant = not any(isinstance(known[each], Value) for each in node.all_input_nodes)
    if is_constant or target is operator.getitem:
        return target(*args, **kwargs)

    key = target.overloadpacket.__name__ if hasattr(target, "overloadpacket") else target
    if key not in RULES:
        raise NotImplementedError(
            f"The model uses {target}, which cannot be written as float64 ONNX. as_module() may "
            "still pass torch.export."
        )
    like = node.meta["val"]
    names = RULES[key](graph, like, *args, **kwargs)
    return list(map(Value, names, like)) if isinstance(names, list) else Value(names, like)
