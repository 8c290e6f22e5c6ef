"""The base class of kernels that depend on the scaled distance alone."""

from typing import Any, Self

import torch
from torch import Tensor

from torchgpd.kernels.backends.compiled import Family
from torchgpd.kernels.base import Kernel
from torchgpd.kernels.bound import Builder
from torchgpd.kernels.formulas import Columns, CompiledProfile, Formula, Profile, Radial


class RadialKernel(Kernel):
    r"""A kernel :math:`k = f(s)` with :math:`s = \sum_i (x_i - x'_i)^2 / \ell_i^2`.

    A subclass gives :meth:`profile` and ``smoothness``, the number of derivatives that the process
    has. Derivatives of :math:`f` above that order may be infinite at 0. Hyperparameters of
    :math:`f` itself are named in ``shape_parameters``, and have shape ``(*batch_shape, 1)``.
    The arguments are those of :class:`RBFKernel`.

    Example:
        >>> import math
        >>> class CauchyKernel(RadialKernel):
        ...     smoothness = math.inf
        ...
        ...     def profile(self, s, order):
        ...         return (-1) ** order * math.factorial(order) * (1 + s) ** -(order + 1)
        >>> GradientKernel(CauchyKernel())(torch.rand(4, 2)).to_dense().shape
        torch.Size([12, 12])
    """

    has_lengthscale = True
    per_input = ("lengthscale",)
    smoothness: Any = 0
    shape_parameters: tuple[str, ...] = ()
    _profile_is_compiled = False

    def profile(self, s: Tensor, order: int, *shape: Tensor) -> Tensor:
        """The ``order``-th derivative of :math:`f` at each entry of ``s``, as a new tensor.

        ``shape`` holds the values of ``shape_parameters``, which broadcast against ``s``.
        """
        raise NotImplementedError(f"{type(self).__name__} must define profile(s, order)")

    def shape_partials(self, s: Tensor, order: int, *shape: Tensor) -> tuple[Tensor, ...]:
        """The derivatives of :meth:`profile` in the shape parameters; by default from autograd."""
        spread = [parameter + torch.zeros_like(s) for parameter in shape]
        values, pullback = torch.func.vjp(lambda *p: self.profile(s, order, *p), *spread)[:2]
        return pullback(torch.ones_like(values))

    def compile_profile(self) -> Self:
        """Run :meth:`profile` under ``torch.compile`` on large matrices, and return the kernel.

        It needs a C++ compiler, and the first use of each order of derivative takes seconds.
        """
        self._profile_is_compiled = True
        return self

    def build_formula(self, builder: Builder, columns: Columns) -> Formula:
        weights = builder.slot(builder.per_input(self.lengthscale, columns, self).pow(-2))
        shape = (builder.slot(getattr(self, name).unsqueeze(-1)) for name in self.shape_parameters)
        function = CompiledProfile(self.profile) if self._profile_is_compiled else self.profile
        profile = Profile(function, self.shape_partials, self.smoothness)
        return Radial(self._title(), profile, columns, weights, tuple(shape), family=self._family())

    def _family(self) -> Family | None:
        """The profile as the compiled loops know it, if they do."""
        return None

    def _has_profile_of(self, kind: type["RadialKernel"]) -> bool:
        """Whether neither a subclass nor this kernel has put another in its place."""
        methods = (getattr(self, name) for name in ("profile", "shape_partials"))
        functions = [getattr(method, "__func__", method) for method in methods]
        return functions == [kind.profile, kind.shape_partials]

    def _title(self) -> str:
        return type(self).__name__
