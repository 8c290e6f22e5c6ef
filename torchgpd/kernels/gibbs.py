"""The non-stationary Gibbs kernel."""

from dataclasses import dataclass
from typing import Unpack

import torch
from torch import Tensor, nn

from torchgpd.kernels.base import Kernel
from torchgpd.kernels.bound import Builder
from torchgpd.kernels.formulas import Columns, Formula, Gibbs, directional, take
from torchgpd.kernels.keywords import KernelOptions, spelled_out, warn_ignored
from torchgpd.kernels.warpings import TanhWarping, Warping
from torchgpd.runtime import messages


class GibbsKernel(Kernel):
    r"""A squared exponential whose lengthscale varies: per input, with :math:`S = l^2 + l'^2`,

    .. math:: k = \prod_i \sqrt{2 l_i l'_i / S_i} \exp(-(x_i - x'_i)^2 / S_i).

    Args:
        warping: Any module that maps points ``(..., n, d)``, row by row, to positive lengthscales
            ``(..., n, d)`` or ``(..., n, 1)``; by default a :class:`TanhWarping`. All members of a
            batch share it.
        **kwargs: ``ard_num_dims``, ``batch_shape`` and ``active_dims``, as for :class:`RBFKernel`.

    Example:
        >>> kernel = GibbsKernel(TanhWarping(left=1.0, right=0.1, location=0.5))
        >>> kernel(torch.rand(4, 2), torch.rand(3, 2)).to_dense().shape
        torch.Size([4, 3])
    """

    @spelled_out()
    def __init__(self, warping: nn.Module | None = None, **kwargs: Unpack[KernelOptions]) -> None:
        super().__init__(**kwargs)
        if not isinstance(warping, nn.Module | None):
            raise TypeError(f"warping must be a torch.nn.Module, not {type(warping).__name__}")
        self.warping = TanhWarping() if warping is None else warping
        if warping is None and (self.ard_num_dims or 1) > 1:
            advice = "Give a warping with a value for each input, as in TanhWarping(left=[1, 1])."
            warn_ignored(self, "ard_num_dims", advice)

    def build_formula(self, builder: Builder, columns: Columns) -> Formula:
        builder.slot(builder.x.new_zeros(*self.batch_shape, 1, 1))  # Carries the batch shape.
        field, d = _LengthField(builder.keep(self.warping), columns), len(columns)
        lengths = builder.feature(field.lengths, d)
        count = d if isinstance(self.warping, Warping) else d * d
        slopes = builder.feature(field.slopes, count) if builder.derivatives else ()
        return Gibbs(columns, lengths, slopes)


@dataclass(frozen=True)
class _LengthField:
    warping: nn.Module
    columns: Columns

    def warp(self, x: Tensor) -> Tensor:
        lengths = self.warping(x)
        if lengths.shape == x.shape[:-1]:
            lengths = lengths.unsqueeze(-1)
        if lengths.shape not in (x.shape, (*x.shape[:-1], 1)):
            raise ValueError(
                f"The warping turned points of shape {tuple(x.shape)} into {tuple(lengths.shape)}; "
                "it must give one lengthscale for each point, or for each of its inputs."
            )
        return lengths.expand_as(x)

    def lengths(self, x: Tensor) -> Tensor:
        lengths = self.warp(take(x, self.columns))
        if not isinstance(self.warping, Warping):
            fault = "The warping gave a lengthscale <= 0; end it with a Softplus."
            messages.require(lengths > 0, fault)
        return lengths

    def slopes(self, x: Tensor) -> Tensor:
        x = take(x, self.columns)
        if isinstance(self.warping, Warping):
            return self.warping.derivative(x, 1)
        jacobian = [directional(self.warp, column)(x) for column in range(x.shape[-1])]
        return torch.stack(jacobian, -1).flatten(-2)
