"""PyTorch's core operators in ONNX's, using only those that onnxruntime has in float64.

``torch.onnx`` passes Python's numbers through float32, and its optimiser drops factors near 1.
A rule here takes the graph, the trace's stand-in for the result, and the operator's arguments.
"""

import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor

from torchgpd.models.exporting.onnx_graph import BOOLEAN, INTEGER, REAL, Graph, Value, kind_of

_END = torch.iinfo(torch.int64).max  # Of a slice that takes all the rest.
_PRODUCT_POWERS = 1, 2, 3, 4  # Multiplied out, as Pow is slow.

# Entry by entry.


def _direct(name: str, graph: Graph, out: Any, *operands: Any) -> str:
    return graph.add(name, *(graph.read(each, kind_of(out)) for each in operands))


def _with_alpha(name: str, graph: Graph, out: Any, a: Any, b: Any, alpha: float = 1) -> str:
    if alpha != 1:
        b = Value(_direct("Mul", graph, out, b, alpha), out)
    return _direct(name, graph, out, a, b)


def _multiply(graph: Graph, out: Any, a: Any, b: Any) -> str:
    return _direct("And" if kind_of(out) == BOOLEAN else "Mul", graph, out, a, b)


def _compare(name: str, graph: Graph, out: Any, a: Any, b: Any) -> str:
    kind = REAL if REAL in (kind_of(a), kind_of(b)) else INTEGER
    return graph.add(name, graph.read(a, kind), graph.read(b, kind))


def _differs(graph: Graph, out: Any, a: Any, b: Any) -> str:
    return graph.add("Not", _compare("Equal", graph, out, a, b))


def _where(graph: Graph, out: Any, condition: Any, a: Any, b: Any) -> str:
    branches = (graph.read(each, kind_of(out)) for each in (a, b))
    return graph.add("Where", graph.read(condition), *branches)


def _clamp(graph: Graph, out: Any, x: Any, min: Any = None, max: Any = None) -> str:
    name = graph.read(x, kind_of(out))
    for limiter, limit in ("Max", min), ("Min", max):
        if limit is not None:
            name = graph.add(limiter, name, graph.read(limit, kind_of(out)))
    return name


def _power(graph: Graph, out: Any, base: Any, exponent: Any) -> str:
    if isinstance(exponent, int | float) and exponent in _PRODUCT_POWERS:
        factors = [graph.read(base, kind_of(out))] * int(exponent)
        return reduce(partial(graph.add, "Mul"), factors)
    return _direct("Pow", graph, out, base, exponent)


def _sigmoid(graph: Graph, out: Any, x: Any) -> str:
    """Written out, or onnxruntime may fuse it into an operator that it has in float32 alone."""
    decay = graph.add("Exp", graph.add("Neg", graph.real(x)))
    return graph.add("Reciprocal", graph.add("Add", decay, graph.real(1)))


def _log1p(graph: Graph, out: Any, x: Any) -> str:
    """ONNX has none. The logarithm of the rounded sum is corrected for that rounding."""
    small = graph.real(x)
    total = graph.add("Add", small, graph.real(1))
    rounding = graph.add("Sub", graph.add("Sub", total, graph.real(1)), small)
    return graph.add("Sub", graph.add("Log", total), graph.add("Div", rounding, total))


def _expm1(graph: Graph, out: Any, x: Any) -> str:
    """ONNX has none. ``tanh(x / 2) (exp(x) + 1)`` is the same, and cancels nowhere."""
    tanh = graph.add("Tanh", graph.add("Mul", graph.real(x), graph.real(0.5)))
    return graph.add("Mul", tanh, graph.add("Add", graph.add("Exp", graph.real(x)), graph.real(1)))


def _same(graph: Graph, out: Any, x: Any, *_: Any, **__: Any) -> str:
    return graph.read(x, kind_of(out))


# Shapes.


def _size(graph: Graph, out: Any, x: Value, dim: int) -> str:
    dim %= x.ndim
    return graph.add("Shape", x.name, start=dim, end=dim + 1)


def _view(graph: Graph, out: Any, x: Any, shape: Sequence[Any]) -> str:
    return graph.add("Reshape", graph.read(x), graph.integers(shape), allowzero=1)


def _expand(graph: Graph, out: Any, x: Any, shape: Sequence[Any], **_: Any) -> str:
    if isinstance(x, Value) and str(x.like.shape) == str(out.shape):  # As text, to add no guard.
        return x.name
    sizes = [1 if size == -1 else size for size in shape]
    return graph.add("Expand", graph.read(x, kind_of(out)), graph.integers(sizes))


def _full(graph: Graph, out: Any, shape: Sequence[Any], fill: Any, **_: Any) -> str:
    return _expand(graph, out, fill, shape)


def _full_like(graph: Graph, out: Any, x: Value, fill: Any, **_: Any) -> str:
    return graph.add("Expand", graph.read(fill, kind_of(out)), graph.add("Shape", x.name))


def _permute(graph: Graph, out: Any, x: Value, dims: Sequence[int]) -> str:
    return graph.add("Transpose", x.name, perm=[dim % x.ndim for dim in dims])


def _unsqueeze(graph: Graph, out: Any, x: Value, dim: int) -> str:
    return graph.add("Unsqueeze", x.name, graph.integers([dim]))


def _squeeze(graph: Graph, out: Any, x: Value, dims: Sequence[int]) -> str:
    ones = [dim for dim in dims if str(x.like.shape[dim]) == "1"]  # PyTorch leaves any others.
    return graph.add("Squeeze", x.name, graph.integers(ones)) if ones else x.name


def _concatenate(graph: Graph, out: Any, parts: Sequence[Any], dim: int = 0) -> str:
    return graph.add("Concat", *(graph.read(part, kind_of(out)) for part in parts), axis=dim)


def _slice(
    graph: Graph, out: Any, x: Any, dim: int = 0, start: Any = None, end: Any = None, step: int = 1
) -> str:
    limits = start or 0, _END if end is None else end, dim, step
    return graph.add("Slice", graph.read(x), *(graph.integers([each]) for each in limits))


def _split(graph: Graph, out: Any, x: Value, sizes: Sequence[int], dim: int = 0) -> list[str]:
    starts = [sum(sizes[:place]) for place in range(len(sizes))]
    return [_slice(graph, out, x, dim, start, start + size) for start, size in zip(starts, sizes)]


def _pad(graph: Graph, out: Any, x: Value, widths: Sequence[int], fill: float = 0) -> str:
    missing = [0] * (x.ndim - len(widths) // 2)
    before = missing + list(widths[-2::-2])
    after = missing + list(widths[::-2])
    return graph.add("Pad", x.name, graph.integers(before + after), graph.read(fill, kind_of(out)))


# Indices.


def _select(graph: Graph, out: Any, x: Any, dim: int, index: Any) -> str:
    return graph.add("Gather", graph.read(x), graph.read(index), axis=dim)


def _index(graph: Graph, out: Any, x: Any, indices: Sequence[Any]) -> str:
    given = {dim: index for dim, index in enumerate(indices) if index is not None}
    if len(given) != 1 or BOOLEAN in map(kind_of, given.values()):
        raise NotImplementedError("ONNX cannot be written for an index of masks or of many axes.")
    return _select(graph, out, x, *given.popitem())


def _gather(graph: Graph, out: Any, x: Any, dim: int, index: Any) -> str:
    return graph.add("GatherElements", graph.read(x), graph.read(index), axis=dim)


def _scatter_add(graph: Graph, out: Any, x: Any, dim: int, index: Any, source: Any) -> str:
    operands = map(graph.read, (x, index, source))
    return graph.add("ScatterElements", *operands, axis=dim, reduction="add")


def _nonzero(graph: Graph, out: Any, x: Value) -> str:
    return graph.add("Transpose", graph.add("NonZero", graph.read(x, BOOLEAN)))


# Sums and products.


def _reduce(
    name: str, graph: Graph, out: Any, x: Value, dims: Any = None, keepdim: bool = False, **_: Any
) -> str:
    dims = [dims] if isinstance(dims, int) else dims or range(x.ndim)
    axes = graph.integers([dim % x.ndim for dim in dims])
    reduced = graph.add(name, graph.real(x), axes, keepdims=int(keepdim))
    return reduced if kind_of(out) == REAL else graph.add("Cast", reduced, to=kind_of(out))


def _softmax(graph: Graph, out: Any, x: Value, dim: int, half_to_float: bool) -> str:
    return graph.add("Softmax", x.name, axis=dim)


def _add_product(graph: Graph, out: Tensor, bias: Any, a: Any, b: Any) -> str:
    return graph.add("Add", _direct("MatMul", graph, out, a, b), graph.real(bias))


_DIRECT = {
    "abs": "Abs",
    "bitwise_and": "And",
    "bitwise_not": "Not",
    "bitwise_or": "Or",
    "bmm": "MatMul",
    "cos": "Cos",
    "div": "Div",
    "exp": "Exp",
    "log": "Log",
    "logical_and": "And",
    "logical_not": "Not",
    "logical_or": "Or",
    "maximum": "Max",
    "minimum": "Min",
    "mm": "MatMul",
    "neg": "Neg",
    "reciprocal": "Reciprocal",
    "round": "Round",
    "sign": "Sign",
    "sin": "Sin",
    "sqrt": "Sqrt",
    "tanh": "Tanh",
}
_COMPARISONS = {
    "eq": "Equal",
    "ge": "GreaterOrEqual",
    "gt": "Greater",
    "le": "LessOrEqual",
    "lt": "Less",
}
_REDUCTIONS = {
    "amax": "ReduceMax",
    "amin": "ReduceMin",
    "any": "ReduceMax",
    "mean": "ReduceMean",
    "prod": "ReduceProd",
    "sum": "ReduceSum",
}

# By the name of a core operator, or by a function of sizes.
RULES: dict[Any, Callable[..., Any]] = {
    **{name: partial(_direct, own) for name, own in _DIRECT.items()},
    **{name: partial(_compare, own) for name, own in _COMPARISONS.items()},
    **{name: partial(_reduce, own) for name, own in _REDUCTIONS.items()},
    operator.add: partial(_direct, "Add"),
    operator.floordiv: partial(_direct, "Div"),
    operator.mul: partial(_direct, "Mul"),
    operator.sub: partial(_direct, "Sub"),
    "_softmax": _softmax,
    "_to_copy": _same,
    "add": partial(_with_alpha, "Add"),
    "addmm": _add_product,
    "alias": _same,
    "cat": _concatenate,
    "clamp": _clamp,
    "clone": _same,
    "constant_pad_nd": _pad,
    "expand": _expand,
    "expm1": _expm1,
    "full": _full,
    "full_like": _full_like,
    "gather": _gather,
    "index": _index,
    "index_select": _select,
    "log1p": _log1p,
    "mul": _multiply,
    "ne": _differs,
    "nonzero": _nonzero,
    "permute": _permute,
    "pow": _power,
    "relu": partial(_clamp, min=0),
    "scatter_add": _scatter_add,
    "select": _select,
    "sigmoid": _sigmoid,
    "slice": _slice,
    "split_with_sizes": _split,
    "squeeze": _squeeze,
    "sub": partial(_with_alpha, "Sub"),
    "sym_size": _size,
    "unsqueeze": _unsqueeze,
    "view": _view,
    "where": _where,
}
