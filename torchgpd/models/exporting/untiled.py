"""A kernel without tiles or back ends, whose choice would tie a trace to its number of points."""

from dataclasses import dataclass, replace
from typing import Any, cast

import torch
from torch import Tensor

from torchgpd.kernels import jacobians
from torchgpd.kernels.bound import BoundKernel, Feature
from torchgpd.kernels.formulas import Columns, Formula, Inputs, Layout, Mapped, Orders, Sum
from torchgpd.kernels.formulas.formula import Combination
from torchgpd.kernels.formulas.jet import Jet
from torchgpd.kernels.gibbs import Warping
from torchgpd.kernels.tree import Foreign


class UntiledKernel(BoundKernel):
    """The same covariances, from the formula's jets at all pairs of points at once."""

    @classmethod
    def of(cls, kernel: BoundKernel) -> "UntiledKernel":
        for feature in kernel.features:
            _require_closed_form(feature)
        return cls(_untiled(kernel.formula), kernel.theta, kernel.features)

    def matrix(self, x1: Tensor, x2: Tensor, rows: Columns = (), columns: Columns = ()) -> Tensor:
        layout = Layout.of(rows, columns)
        blocks = self.formula.blocks(self._inputs(x1, x2, layout.dims), layout)
        return blocks.flatten(-2).flatten(-3, -2)

    def times(
        self, x1: Tensor, x2: Tensor, rows: Columns, columns: Columns, vector: Tensor
    ) -> Tensor:
        """Any batch is left to broadcasting, so its size may be unknown to a trace."""
        layout = Layout.of(rows, columns)
        inputs = self._inputs(x1, x2, layout.dims)
        by_point = vector.unflatten(-2, (-1, layout.width))
        return self.formula.matmul(inputs, layout, by_point).flatten(-3, -2)


def _untiled(formula: Formula) -> Formula:
    """With each node of its tree wrapped."""
    if isinstance(formula, Foreign):
        kind = type(formula.kernel)
        raise TypeError(
            f"{kind.__module__}.{kind.__name__} cannot be exported, as it states no formula. Use "
            "the kernels of torchgpd.kernels."
        )
    if isinstance(formula, Combination):
        formula = replace(formula, parts=tuple(map(_untiled, formula.parts)))
    elif isinstance(formula, Mapped):
        formula = replace(formula, base=_untiled(formula.base))
    return _Untiled(formula)


class _BroadcastInputs(Inputs):
    """Their batch may have a size that a trace does not know."""

    def zeros(self) -> Tensor:
        return torch.zeros_like(self.z1[..., :1] + self.z2[..., :1].mT)


@dataclass(frozen=True)
class _Untiled(Formula):
    """``formula``, with a product that takes every row in one step."""

    formula: Formula

    def values(self, inputs: Inputs) -> Tensor:
        return self.formula.values(_BroadcastInputs(*inputs))

    def jet(self, inputs: Inputs, layout: Layout) -> Jet:
        return self.formula.jet(_BroadcastInputs(*inputs), layout)

    def derivative(self, inputs: Inputs, a: Orders, b: Orders) -> Tensor:
        return self.formula.derivative(_BroadcastInputs(*inputs), a, b)

    @property
    def smoothness(self) -> float:
        return self.formula.smoothness

    def check_orders(self, orders: Orders) -> None:
        self.formula.check_orders(orders)

    def matmul(self, inputs: Inputs, layout: Layout, vectors: Tensor) -> Tensor:
        formula = self.formula
        # A map's own product meets the Jacobians at each point, where its jet would at each pair.
        is_mapped = isinstance(formula, Mapped) and not set(formula.columns).isdisjoint(layout.dims)
        if is_mapped or isinstance(formula, Sum):
            return formula.matmul(inputs, layout, vectors)
        return self._jet(inputs, layout).matmul(vectors, layout)


def _require_closed_form(feature: Feature) -> None:
    """A trace of autograd fails, and leaves PyTorch unusable in that process."""
    if getattr(feature, "method", None) not in (None, jacobians.closed_form):
        feature_map = cast(Any, feature).feature_map
        name = getattr(feature_map, "__name__", type(feature_map).__name__)
        raise TypeError(
            f"The feature map {name} cannot be exported, unless it states its derivatives in a "
            "method jacobian(x)."
        )
    warping = getattr(getattr(feature, "__self__", None), "warping", None)
    if warping is not None and not isinstance(warping, Warping):
        raise TypeError(
            f"The warping {type(warping).__name__} cannot be exported, unless it is a Warping, "
            "which states its derivatives."
        )
    for inner in getattr(feature, "base_features", ()):
        _require_closed_form(inner)
