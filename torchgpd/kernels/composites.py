"""Sums, products and scales of kernels."""

from typing import Any, Unpack

import torch
from gpytorch import kernels as stock
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor

from torchgpd.kernels import tree
from torchgpd.kernels.base import Kernel
from torchgpd.kernels.keywords import KernelOptions, check_wrapper_ard, spelled_out, warn_ignored
from torchgpd.kernels.parameters import natural


class _Composite(Kernel):
    """Defers to GPyTorch when a part is not torchgpd's, to keep that part's structure."""

    def _implementation(self, x: Tensor, per_input: bool = False) -> Any:
        _, *parts = (part for part, _ in tree.walk(self, tuple(range(x.shape[-1]))))
        foreign = [part for part in parts if tree.is_foreign(part)]
        if foreign and isinstance(self, ProductKernel):
            for part in parts:
                if type(part).__name__.endswith("Grad") or hasattr(part, "gradient_columns"):
                    raise TypeError(
                        f"Cannot apply the product rule: {type(foreign[0]).__name__} is not a "
                        "torchgpd kernel, and has no derivative rule."
                    )
        # GPyTorch's scale, sum or product comes after Kernel among the bases.
        return super(Kernel, self) if foreign or per_input else super()

    @tree.follows_formula
    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Any:
        """The covariance of points already cut down to ``active_dims``. Call the kernel instead."""
        # With one matrix for each input, the parts broadcast against each other by its rules.
        per_input = params.get("last_dim_is_batch", False)
        return self._implementation(x1, per_input).forward(x1, x2, diag=diag, **params)

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        return self._implementation(x1).num_outputs_per_input(x1, x2)


class ScaleKernel(_Composite, stock.ScaleKernel):
    """``k = outputscale * base_kernel``.

    Args:
        base_kernel: The kernel to scale. Its ``active_dims`` become this kernel's.
        outputscale_prior, outputscale_constraint: For ``outputscale``, of shape ``batch_shape``.
        **kwargs: ``ard_num_dims``, ``batch_shape`` and ``active_dims``, as for :class:`RBFKernel`.

    Example:
        >>> kernel = ScaleKernel(RBFKernel())
        >>> kernel.outputscale = 4.0
        >>> round(kernel(torch.rand(1, 2), diag=True).item(), 4)
        4.0
    """

    outputscale = natural("outputscale")

    @spelled_out()
    def __init__(
        self,
        base_kernel: stock.Kernel,
        outputscale_prior: Prior | None = None,
        outputscale_constraint: Interval | None = None,
        **kwargs: Unpack[KernelOptions],
    ) -> None:
        super().__init__(base_kernel, outputscale_prior, outputscale_constraint, **kwargs)
        check_wrapper_ard(self)
        given, inherited = kwargs.get("active_dims"), base_kernel.active_dims
        if given is None or inherited is None:
            return
        if torch.as_tensor(given).flatten().tolist() != inherited.flatten().tolist():
            warn_ignored(self, "active_dims", "It takes its base kernel's; give them there alone.")


class AdditiveKernel(_Composite, stock.AdditiveKernel):
    """A sum of kernels, as made by ``k1 + k2``.

    Args:
        *kernels: The terms, each with its own ``active_dims``.

    Example:
        >>> kernel = RBFKernel(active_dims=[0]) + MaternKernel(active_dims=[1])
        >>> kernel(torch.rand(3, 2), diag=True).tolist()
        [2.0, 2.0, 2.0]
    """

    __init__ = stock.AdditiveKernel.__init__


class ProductKernel(_Composite, stock.ProductKernel):
    """A product of kernels, as made by ``k1 * k2``. Gradient kernels obey the product rule.

    Args:
        *kernels: The factors, each with its own ``active_dims``.

    Example:
        >>> kernel = ProductKernel(*(MaternKernel(active_dims=[j]) for j in range(3)))
        >>> kernel(torch.rand(4, 3)).to_dense().shape
        torch.Size([4, 4])
    """

    __init__ = stock.ProductKernel.__init__
