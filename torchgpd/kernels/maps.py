"""Feature maps that can be saved in a model file, and named in a config."""

import numbers
from typing import Any

import numpy as np
import scipy
import torch
from gpytorch import kernels as stock
from torch import Tensor, nn

from torchgpd.kernels.composites import ProductKernel
from torchgpd.kernels.dot_product import LinearKernel
from torchgpd.kernels.mapped import MappedKernel
from torchgpd.kernels.parameters import SearchRange
from torchgpd.runtime import as_tensor, input_ranges, refuse


class LinearMap(nn.Module):
    """``φ(x) = matrix x``: rotated axes, a metric, or a few directions among many inputs.

    Args:
        matrix: ``(p, d)``, a row for each feature.
        learn: Whether a fit may change it, starting from these values.

    Example:
        >>> LinearMap([[1.0, 1.0]])(torch.tensor([[2.0, 3.0]]))
        tensor([[5.]])
        >>> X = torch.rand(20, 5)
        >>> LinearMap.for_data(X, rank=2).matrix.shape
        torch.Size([2, 5])
    """

    start: Tensor

    def __init__(self, matrix: Any, learn: bool = False) -> None:
        super().__init__()
        matrix = as_tensor("matrix", matrix).detach().clone()
        if matrix.ndim != 2 or not matrix.numel():
            raise ValueError(f"matrix must have shape (p, d); got {tuple(matrix.shape)}.")
        refuse("matrix", ~matrix.isfinite(), "NaN or infinite")
        self.matrix = nn.Parameter(matrix, requires_grad=learn)
        self.register_buffer("start", matrix.clone())

    @classmethod
    def for_data(
        cls, X: Any, dy: Any = None, rank: int | None = None, learn: bool = True
    ) -> "LinearMap":
        """A start for learning ``rank`` directions, by default all, in the units of ``(n, d)`` X.

        With gradients ``dy``, they are the directions in which those are largest. Without, they
        are smooth mixtures of all the inputs, so that each has a say from the start.
        """
        x = _points(X)
        d, ranges = x.shape[1], input_ranges(x)
        is_whole = isinstance(rank, numbers.Integral) and not isinstance(rank, bool)
        if rank is not None and not (is_whole and 1 <= rank <= d):
            raise ValueError(f"rank must be a whole number from 1 to the {d} inputs, not {rank!r}.")
        if dy is not None:
            slopes = as_tensor("dy", dy, like=x).reshape(-1, d).nan_to_num() * ranges
            axes = torch.linalg.eigh(slopes.mT @ slopes).eigenvectors.mT.flip(0)
        elif rank in (None, d):
            axes = torch.eye(d, dtype=x.dtype, device=x.device)
        else:
            axes = x.new_tensor(scipy.fft.dct(np.eye(d), norm="ortho", axis=0))
        return cls(axes[:rank] / ranges, learn)

    def forward(self, x: Tensor) -> Tensor:
        _check_width(self, x, self.matrix.shape[1])
        return x @ self.matrix.to(x).mT

    def jacobian(self, x: Tensor) -> Tensor:
        """``(n, p, d)`` at ``(n, d)`` points."""
        return self.matrix.to(x).expand(x.shape[0], -1, -1)

    def search_ranges(self, x: Tensor) -> dict[str, SearchRange]:
        """An entry's natural step changes its feature by that feature's own range."""
        steps = input_ranges(self(x).detach()).unsqueeze(-1) / input_ranges(x)
        return {"matrix": SearchRange(0.0, spread=steps / x.shape[1] ** 0.5, keeps_start=True)}

    def reset_parameters(self) -> None:
        self.matrix.data.copy_(self.start)


class Amplitude(nn.Module):
    """``a(x) = exp(growth · u)``, with ``u`` running from -1 to 1 over each input's range.

    :meth:`times` gives ``a(x) k(x, x') a(x')``, whose variance can grow where a function is rough.

    Args:
        X: ``(n, d)`` points, which set the ranges.
        growth: ``(d,)`` starting values, or one for all.
        learn: Whether a fit may change them.

    Example:
        >>> X = torch.tensor([[0.0], [10.0]])
        >>> kernel = Amplitude(X, growth=0.5).times(MaternKernel())
        >>> [round(variance, 3) for variance in kernel(X, diag=True).tolist()]
        [0.368, 2.718]
    """

    centre: Tensor
    half_range: Tensor

    def __init__(self, X: Any, growth: Any = 0.0, learn: bool = True) -> None:
        super().__init__()
        x = _points(X)
        self.register_buffer("centre", (x.amin(0) + x.amax(0)) / 2)
        self.register_buffer("half_range", input_ranges(x) / 2)
        growth = as_tensor("growth", growth, like=x).detach()
        if growth.shape not in ((), x.shape[1:]):
            raise ValueError(f"growth must be one number, or one for each of {x.shape[1]} inputs.")
        self.growth = nn.Parameter(growth.expand(x.shape[1]).clone(), requires_grad=learn)

    def forward(self, x: Tensor) -> Tensor:
        _check_width(self, x, len(self.growth))
        u = (x - self.centre.to(x)) / self.half_range.to(x)
        return (u * self.growth.to(x)).sum(-1, keepdim=True).exp()

    def jacobian(self, x: Tensor) -> Tensor:
        """``(n, 1, d)`` at ``(n, d)`` points."""
        return (self(x) * (self.growth / self.half_range).to(x)).unsqueeze(-2)

    def as_kernel(self) -> MappedKernel:
        """``a(x) a(x')``."""
        product = LinearKernel().to(self.growth).requires_grad_(False)
        product.variance = 1.0
        return MappedKernel(product, self)

    def times(self, kernel: stock.Kernel) -> ProductKernel:
        """The kernel with this amplitude."""
        return ProductKernel(self.as_kernel(), kernel)

    def search_ranges(self, x: Tensor) -> dict[str, SearchRange]:
        return {"growth": SearchRange(0.0, spread=torch.full_like(x[0], 0.5))}

    def reset_parameters(self) -> None:
        nn.init.zeros_(self.growth)


def _points(X: Any) -> Tensor:
    x = as_tensor("X", X).detach()
    x = x.unsqueeze(-1) if x.ndim == 1 else x
    if x.ndim != 2 or not x.numel():
        raise ValueError(f"X must have shape (n, d); got {tuple(x.shape)}.")
    refuse("X", ~x.isfinite(), "NaN or infinite")
    return x


def _check_width(owner: nn.Module, x: Tensor, width: int) -> None:
    if x.shape[-1] != width:
        raise ValueError(
            f"{type(owner).__name__} was made for {width} inputs, but got {x.shape[-1]}."
        )
