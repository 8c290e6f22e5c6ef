"""The joint covariance of a process and its gradient."""

from collections.abc import Sequence
from typing import Any

import torch
from gpytorch import kernels as stock

from torchgpd.functions.columns import Columns
from torchgpd.kernels import tree
from torchgpd.kernels.base import Kernel
from torchgpd.kernels.bound import Builder
from torchgpd.kernels.matern import MaternKernel
from torchgpd.kernels.rbf import RBFKernel


class GradientKernel(Kernel):
    """The ``n(d+1) × m(d+1)`` covariance of values and partials under ``base_kernel``.

    Row ``i(d+1)`` is the value at point ``i``, and its partials follow. They are taken in all the
    inputs that this kernel sees, or in ``gradient_dims`` among them, in that order. The base kernel
    may be any nest of sums, products and scales.
    """

    _wraps_base_kernel = True

    def __init__(
        self, base_kernel: stock.Kernel, gradient_dims: Sequence[int] | None = None, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.base_kernel = base_kernel
        self.gradient_dims = None if gradient_dims is None else tuple(map(int, gradient_dims))
        for part in base_kernel.modules():
            if hasattr(part, "_partial_columns"):
                raise TypeError(
                    f"{type(part).__name__} already holds gradients; pass a plain kernel."
                )
            if isinstance(part, stock.Kernel) and gradient_dims is None:
                _refuse_if_rough(part)

    @property
    def is_stationary(self) -> bool:
        return self.base_kernel.is_stationary

    def _partial_columns(self, columns: Columns) -> Columns:
        dims = self.gradient_dims
        if dims is None:
            return columns
        if not dims or len(set(dims)) < len(dims) or not all(0 <= i < len(columns) for i in dims):
            raise ValueError(
                f"gradient_dims {list(dims)} must be distinct columns among {len(columns)} inputs."
            )
        return tuple(columns[i] for i in dims)


def _refuse_if_rough(kernel: stock.Kernel) -> None:
    """Fails when the kernel is made, and not only when its lazy matrix is first evaluated."""
    combines = isinstance(kernel, stock.ScaleKernel | stock.AdditiveKernel | stock.ProductKernel)
    if tree.is_foreign(kernel) or not combines:
        columns = tuple(range(kernel.ard_num_dims or 1))
        like = next(kernel.parameters(), torch.empty(0))
        builder = Builder(like.new_empty(0, len(columns)), False, False)
        builder.finish(tree.describe(kernel, builder, columns)).check_partials(
            columns, len(columns)
        )


class _AllPartials:
    def _partial_columns(self, columns: Columns) -> Columns:
        return columns


class RBFKernelGrad(_AllPartials, RBFKernel):
    """``GradientKernel(RBFKernel(...))``, with GPyTorch's arguments and ``state_dict`` keys."""


class Matern52KernelGrad(_AllPartials, MaternKernel):
    """``GradientKernel(MaternKernel(2.5, ...))``, with GPyTorch's arguments and keys."""

    def __init__(self, **kwargs: Any) -> None:
        if kwargs.pop("nu", 2.5) != 2.5:
            raise ValueError("Matern52KernelGrad has nu=2.5; use GradientKernel(MaternKernel(nu)).")
        super().__init__(nu=2.5, **kwargs)
