"""Reads a nest of sums, products and scales, whether torchgpd's or GPyTorch's own.

A kernel is foreign if it has a ``forward`` of its own in place of a formula, as GPyTorch's have.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import gpytorch
from gpytorch import kernels as stock
from torch import Tensor

from torchgpd.kernels.bound import BoundKernel, Builder
from torchgpd.kernels.formulas import Columns, Formula, Inputs, Orders, Sum, ValuesOnly, product
from torchgpd.kernels.host_values import on_host

COMPOSITES = stock.ScaleKernel, stock.AdditiveKernel, stock.ProductKernel
_FORMULA_FORWARDS: set[Callable[..., Any]] = {kind.forward for kind in COMPOSITES}


def follows_formula(forward: Callable[..., Any]) -> Any:
    """Marks a ``forward`` that computes the kernel's formula. An override of it may not."""
    _FORMULA_FORWARDS.add(forward)
    return forward


def is_foreign(kernel: stock.Kernel) -> bool:
    """Whether the kernel computes its matrix in a way of its own, and so has no derivatives."""
    return type(kernel).forward not in _FORMULA_FORWARDS


def active_columns(kernel: stock.Kernel, columns: Columns) -> Columns:
    """Those of ``columns`` that the kernel's ``active_dims`` select."""
    active = kernel.active_dims
    if active is None:
        return columns
    chosen = on_host(kernel, "active_dims", active, active.flatten)
    return select(columns, chosen, f"{type(kernel).__name__}'s active_dims")


def select(columns: Columns, chosen: Sequence[int], what: str) -> Columns:
    """``columns`` at the ``chosen`` positions, which an error calls ``what``."""
    distinct_and_valid = set(chosen) & set(range(len(columns)))
    if len(distinct_and_valid) < len(chosen):
        need = f"must be distinct columns among {len(columns)} inputs"
        raise ValueError(f"{what} {list(chosen)} {need}.")
    return tuple(columns[i] for i in chosen)


def children(kernel: stock.Kernel, columns: Columns) -> list[tuple[stock.Kernel, Columns]]:
    """The kernels directly inside ``kernel``, each with the columns that it works on."""
    if isinstance(kernel, stock.ScaleKernel):  # It has taken over its child's active_dims.
        return [(kernel.base_kernel, columns)]
    if isinstance(kernel, stock.AdditiveKernel | stock.ProductKernel):
        return [(part, active_columns(part, columns)) for part in kernel.kernels]
    if getattr(kernel, "wraps_base_kernel", False):
        return [(kernel.base_kernel, active_columns(kernel.base_kernel, columns))]
    return []


def walk(kernel: stock.Kernel, columns: Columns) -> Iterator[tuple[stock.Kernel, Columns]]:
    """The kernel and all those inside it, each with the columns that it works on."""
    yield kernel, columns
    for part, seen in children(kernel, columns):
        yield from walk(part, seen)


def amplitudes(kernel: stock.Kernel) -> list[tuple[stock.Kernel, str]]:
    """Free parameters that together scale the whole kernel, if there are such."""
    for key in ("raw_outputscale", "raw_constant", "raw_variance"):
        if hasattr(kernel, key) and getattr(kernel, key).requires_grad:
            return [(kernel, key)]
    if isinstance(kernel, stock.AdditiveKernel):
        by_term = [amplitudes(term) for term in kernel.kernels]  # Every term must have its own.
        return [key for keys in by_term for key in keys] if all(by_term) else []
    if isinstance(kernel, stock.ProductKernel):
        for factor in kernel.kernels:  # One factor's will do.
            keys = amplitudes(factor)
            if keys:
                return keys
        return []
    wraps = isinstance(kernel, stock.ScaleKernel) or getattr(kernel, "wraps_base_kernel", False)
    is_mapped = hasattr(kernel, "feature_map")
    return amplitudes(kernel.base_kernel) if wraps or is_mapped else []


def describe(
    kernel: stock.Kernel, builder: Builder, columns: Columns, own: bool = False
) -> Formula:
    """The formula of the scalar process behind ``kernel``, on its active ``columns``.

    ``own`` is for a kernel asking about itself from inside ``forward``.
    """
    if is_foreign(kernel) and not own:
        return Foreign(builder.keep(kernel), columns)
    parts = tuple(describe(part, builder, seen) for part, seen in children(kernel, columns))
    if isinstance(kernel, stock.ScaleKernel):
        return parts[0].scaled(builder.slot(kernel.outputscale[..., None, None]))
    if isinstance(kernel, stock.AdditiveKernel):
        return Sum(parts)
    if isinstance(kernel, stock.ProductKernel):
        return product(parts)
    if parts:  # A gradient kernel has the process of its base.
        return parts[0]
    return kernel.build_formula(builder, columns)


def partial_columns(kernel: stock.Kernel, columns: Columns) -> Columns:
    """The columns whose partials follow each value in the kernel's output."""
    if hasattr(kernel, "gradient_columns"):
        return kernel.gradient_columns(columns)
    found = {partial_columns(part, seen) for part, seen in children(kernel, columns)}
    if len(found) > 1:
        listed = " and ".join(str(list(dims)) for dims in sorted(found))
        raise ValueError(
            "Cannot combine kernels whose outputs hold partials in different inputs "
            f"({listed}). Combine the plain "
            "kernels first, as in GradientKernel(k1 * k2)."
        )
    return found.pop() if found else ()


def bind(
    kernel: stock.Kernel, x: Tensor, derivatives: bool = True, snapshot: bool = False
) -> BoundKernel:
    """The kernel at its current hyperparameters, for inputs like ``x``.

    A ``snapshot`` is cut off from autograd and from later changes to the kernel.
    """
    builder = Builder(x, derivatives=derivatives, snapshot=snapshot)
    columns = active_columns(kernel, tuple(range(x.shape[-1])))
    return builder.finish(describe(kernel, builder, columns))


@dataclass(frozen=True)
class Foreign(ValuesOnly):
    """Any other GPyTorch kernel. It gives values alone."""

    kernel: stock.Kernel
    columns: Columns
    self_contained = False

    def check_orders(self, orders: Orders) -> None:
        if any(orders[column] for column in self.columns):
            kind = type(self.kernel)
            raise TypeError(
                f"{kind.__module__}.{kind.__name__} has no derivative rule. Use the kernels of "
                "torchgpd.kernels, or subclass RadialKernel without overriding forward."
            )

    def values(self, inputs: Inputs) -> Tensor:
        # trace_mode avoids GPyTorch's hand-written backward, whose second derivatives are wrong.
        with gpytorch.settings.trace_mode(True):
            matrix = self.kernel.forward(*inputs.points(self.columns))
            return matrix.to_dense() + inputs.zeros()
