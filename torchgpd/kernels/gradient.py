"""The joint covariance of a process and its gradient."""

from collections.abc import Sequence
from typing import Unpack

import torch
from gpytorch import kernels as stock

from torchgpd.kernels import tree
from torchgpd.kernels.base import Kernel
from torchgpd.kernels.bound import Builder
from torchgpd.kernels.dot_product import PolynomialKernel
from torchgpd.kernels.drop_in import KernelOptions, RadialOptions, check_wrapper_ard, lists_keywords
from torchgpd.kernels.formulas import Columns
from torchgpd.kernels.mapped import MappedKernel
from torchgpd.kernels.radial import MaternKernel, RBFKernel


class GradientKernel(Kernel):
    """The ``n(d+1) × m(d+1)`` covariance of values and partials under ``base_kernel``.

    The ordering is point-major, as in GPyTorch's ``RBFKernelGrad``: row ``i(d+1)`` is the value at
    point ``i``, and row ``i(d+1) + 1 + j`` is its ``j``-th partial. The columns go likewise. So the
    matching targets are ``torch.cat([y[:, None], dy], -1).flatten()``.

    Args:
        base_kernel: A kernel of this package, or any nest of sums, products and scales of them.
        gradient_dims: The ``d`` inputs that have partials, in that order, counted among those that
            this kernel sees; by default all of them.
        **kwargs: ``ard_num_dims``, ``batch_shape`` and ``active_dims``, as for :class:`RBFKernel`.

    Example:
        >>> x = torch.rand(4, 3)
        >>> joint = GradientKernel(RBFKernel())(x).to_dense()
        >>> joint.shape
        torch.Size([16, 16])
        >>> torch.allclose(joint[::4, ::4], RBFKernel()(x).to_dense())  # The values alone.
        True
        >>> GradientKernel(RBFKernel(), gradient_dims=[2])(x).shape
        torch.Size([8, 8])
    """

    wraps_base_kernel = True  # Tells the tree module to look inside.

    @lists_keywords()
    def __init__(
        self,
        base_kernel: stock.Kernel,
        gradient_dims: Sequence[int] | None = None,
        **kwargs: Unpack[KernelOptions],
    ) -> None:
        super().__init__(**kwargs)
        self.base_kernel = base_kernel
        check_wrapper_ard(self)
        self.gradient_dims = None if gradient_dims is None else tuple(map(int, gradient_dims))
        if self.gradient_dims == ():
            raise ValueError("gradient_dims is empty; use the plain kernel for values alone.")
        for part in base_kernel.modules():
            if hasattr(part, "gradient_columns"):
                name = type(part).__name__
                raise TypeError(f"{name} already holds gradients; pass a plain kernel.")
            if isinstance(part, stock.Kernel) and gradient_dims is None:
                _refuse_if_rough(part)

    @property
    def is_stationary(self) -> bool:
        """Whether the base kernel is."""
        return self.base_kernel.is_stationary

    def gradient_columns(self, columns: Columns) -> Columns:
        """Those of ``columns`` whose partials follow each value, in their order."""
        dims = self.gradient_dims
        return columns if dims is None else tree.select(columns, dims, "gradient_dims")


def _refuse_if_rough(kernel: stock.Kernel) -> None:
    """Fails when the kernel is made, and not only when its lazy matrix is first evaluated."""
    if isinstance(kernel, (*tree.COMPOSITES, MappedKernel)) and not tree.is_foreign(kernel):
        return  # Its parts are checked in their turn.
    columns = tuple(range(kernel.ard_num_dims or 1))
    like = next(kernel.parameters(), torch.empty(0))
    builder = Builder(like.new_empty(0, len(columns)))
    bound = builder.finish(tree.describe(kernel, builder, columns))
    bound.check_partials(columns, width=len(columns))


class _AllPartials:
    """Makes a plain kernel a gradient kernel, with a partial in every input."""

    def gradient_columns(self, columns: Columns) -> Columns:
        """All of ``columns``, as each has its partial after the value."""
        return columns


class RBFKernelGrad(_AllPartials, RBFKernel, stock.RBFKernelGrad):
    """``GradientKernel(RBFKernel(...))``, with GPyTorch's arguments and ``state_dict`` keys.

    It takes the arguments of :class:`RBFKernel`, and has the ordering of :class:`GradientKernel`.

    Example:
        >>> RBFKernelGrad(ard_num_dims=2)(torch.rand(4, 2)).shape
        torch.Size([12, 12])
    """


class Matern52KernelGrad(_AllPartials, MaternKernel, stock.Matern52KernelGrad):
    """``GradientKernel(MaternKernel(2.5, ...))``, with GPyTorch's arguments and keys.

    It has the ordering of :class:`GradientKernel`.

    Args:
        nu: Only 2.5.
        **kwargs: ``ard_num_dims``, ``batch_shape``, ``active_dims``, ``lengthscale_prior`` and
            ``lengthscale_constraint``, as for :class:`RBFKernel`.

    Example:
        >>> Matern52KernelGrad(ard_num_dims=2)(torch.rand(4, 2)).shape
        torch.Size([12, 12])
    """

    @lists_keywords()
    def __init__(self, *, nu: float = 2.5, **kwargs: Unpack[RadialOptions]) -> None:
        if nu != 2.5:
            raise ValueError("Matern52KernelGrad has nu=2.5; use GradientKernel(MaternKernel(nu)).")
        super().__init__(nu=2.5, **kwargs)


class PolynomialKernelGrad(_AllPartials, PolynomialKernel, stock.PolynomialKernelGrad):
    """``GradientKernel(PolynomialKernel(...))``, with GPyTorch's arguments and keys.

    It takes the arguments of :class:`PolynomialKernel`. Its ``n(d+1) × m(d+1)`` matrix has the
    ordering of :class:`GradientKernel`.

    Example:
        >>> PolynomialKernelGrad(power=2)(torch.rand(4, 2)).shape
        torch.Size([12, 12])
    """
