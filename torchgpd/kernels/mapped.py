"""A kernel on features of the inputs, and the feature maps that files and configs can name."""

import functools
import numbers
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any, Unpack

import numpy as np
import scipy
import torch
from gpytorch import kernels as stock
from torch import Tensor, nn

from torchgpd.kernels import jacobians, symmetry, tree
from torchgpd.kernels.base import Kernel, ProductKernel
from torchgpd.kernels.bound import Builder, Feature, append_features, is_learnt
from torchgpd.kernels.dot_product import LinearKernel
from torchgpd.kernels.drop_in import BatchOptions, lists_keywords
from torchgpd.kernels.formulas import Columns, Formula, Mapped, rearrange, take
from torchgpd.kernels.parameters import SearchRange
from torchgpd.runtime import (
    as_tensor,
    expand_batch,
    has_values,
    input_ranges,
    refuse,
    torch_private,
    transforms_active,
)

_GROWTH_SPREAD = 0.5  # One such step changes an amplitude by a factor of e across an input's range.
_CACHED_GROUPS = 16  # Their index tensors stay on the device, to spare a copy at each call.


class MappedKernel(Kernel):
    r""":math:`k(\phi(x), \phi(x'))`, with derivatives in :math:`x`.

    It is a plain kernel: give it to ``Kriging``, or wrap it in a :class:`GradientKernel`.

    Args:
        base: The kernel on the ``p`` features; it becomes ``base_kernel``.
        feature_map: A torch function or ``nn.Module`` from ``(..., d)`` to ``(..., p)`` that treats
            each point on its own. A module's parameters are learnt unless they are frozen. Autograd
            supplies the Jacobians, unless a method ``jacobian(x)`` gives them as ``(n, p, d)``.
        permutations: An ``(s, p)`` group of reorderings of the features, over which the kernel is
            averaged. The base's lengthscales are then tied among the features that it exchanges.
        **kwargs: ``batch_shape`` and ``active_dims``, as for :class:`RBFKernel`. The map sees the
            active inputs alone, and all members of a batch share it.

    Example:
        >>> kernel = MappedKernel(MaternKernel(ard_num_dims=2), torch.sin, [[0, 1], [1, 0]])
        >>> x = torch.rand(4, 2)
        >>> torch.allclose(kernel(x, x.flip(-1)).to_dense(), kernel(x).to_dense())
        True
        >>> GradientKernel(kernel)(x).shape, kernel.base_kernel.lengthscale.shape
        (torch.Size([12, 12]), torch.Size([1, 1]))
    """

    is_stationary = False

    @lists_keywords()
    def __init__(
        self,
        base: stock.Kernel,
        feature_map: Callable[[Tensor], Tensor],
        permutations: Any = None,
        **kwargs: Unpack[BatchOptions],
    ) -> None:
        super().__init__(**kwargs)
        if not isinstance(base, stock.Kernel):
            raise TypeError(f"base must be a kernel such as MaternKernel(), not {base!r}.")
        if isinstance(feature_map, stock.Kernel | type) or not callable(feature_map):
            raise TypeError(f"feature_map must be a function or a module, not {feature_map!r}.")
        for part in base.modules():
            if hasattr(part, "gradient_columns") or type(part).__name__.endswith("KernelGrad"):
                raise TypeError("The base must be plain: write GradientKernel(MappedKernel(...)).")
        self.base_kernel = base
        self.feature_map = feature_map
        self.permutations = None if permutations is None else symmetry.as_group(permutations)
        if self.permutations:
            symmetry.make_invariant(base, self.permutations)
        self._check_results: dict[Hashable, Any] = {}

    def _check_once(self, name: str, x: Tensor, check: Callable[[], Any]) -> Any:
        """The cached result of a check of the map. A new map, or a new mode, is checked afresh."""
        if self._check_results.get("map") is not self.feature_map:
            self._check_results = {"map": self.feature_map}
        modules = self.feature_map.modules() if isinstance(self.feature_map, nn.Module) else ()
        key = name, x.shape[-1], tuple(module.training for module in modules)
        if key in self._check_results:
            return self._check_results[key]
        with torch_private.untraced():
            result = check()
        if has_values(x) and x.numel() and not transforms_active():
            self._check_results[key] = result
        return result

    def count(self, x: Tensor) -> int:
        """The number of features, ``p``, for active inputs like ``x``."""
        count = self._check_once("count", x, partial(jacobians.count_features, self.feature_map, x))
        if self.permutations and len(self.permutations[0]) != count:
            given = len(self.permutations[0])
            raise ValueError(
                f"The permutations are of {given} features, but the map gives {count}."
            )
        return int(count)

    def method(self, x: Tensor) -> jacobians.Method:
        """How the Jacobians are taken, for active inputs like ``x``."""
        choose = partial(jacobians.choose_method, self.feature_map, x, self.count(x))
        return self._check_once("method", x, choose)

    @torch.no_grad()
    def features(self, x: Tensor) -> Tensor:
        """The features of ``(n, d)`` active inputs, in each of their orders: ``(n s, p)``."""
        self.count(x)
        features = jacobians.evaluate(self.feature_map, x)
        jacobians.require_finite(features, "a feature")
        if not self.permutations:
            return features
        return _reordered(self.permutations, features, -1).flatten(0, 1)

    def build_formula(self, builder: Builder, columns: Columns) -> Formula:
        if builder.single_input:
            raise ValueError("A MappedKernel does not support last_dim_is_batch.")
        builder.slot(builder.x.new_zeros(*self.batch_shape, 1, 1))  # Carries the batch shape.
        x = take(builder.points(), columns)
        count = self.count(x)
        feature_map = builder.keep(self.feature_map)

        def mapped_points() -> Tensor:
            return jacobians.evaluate(self.feature_map, x.flatten(0, -2))

        inner = builder.nested(count, mapped_points)
        base_columns = tree.active_columns(self.base_kernel, tuple(range(count)))
        base = tree.describe(self.base_kernel, inner, base_columns)

        method = self.method(x) if builder.derivatives else None
        jacobian_size = count * len(columns) if builder.derivatives else 0
        cache_key = None if is_learnt(self.feature_map) else (id(self), columns, method)
        appended = _Features(feature_map, columns, count, method, tuple(inner.features), cache_key)
        new_columns = builder.feature(appended, inner.width + jacobian_size)
        feature_columns = new_columns[: inner.width]
        jacobian_columns = new_columns[inner.width :]
        reorder = partial(_reordered, self.permutations) if self.permutations else None
        return Mapped(base, columns, count, feature_columns, jacobian_columns, reorder)


@dataclass(frozen=True)
class _Features:
    """A point's ``count`` features, then any that the base adds, then the Jacobian's rows."""

    feature_map: jacobians.Map
    columns: Columns
    count: int
    method: jacobians.Method | None  # None if no Jacobian is needed.
    base_features: tuple[Feature, ...]
    cache_key: Hashable | None  # None for a learnt map, whose results change.

    def __call__(self, x: Tensor) -> Tensor:
        compute = partial(self._mapped, take(x, self.columns).flatten(0, -2))
        both = compute() if self.cache_key is None else jacobians.cached(self.cache_key, x, compute)
        both = both.unflatten(0, x.shape[:-1])
        if not self.base_features:
            return both
        features = append_features(both[..., : self.count], self.base_features)
        return torch.cat(expand_batch(features, both[..., self.count :]), -1)

    def as_matrix(self, d: int) -> Tensor | None:
        """``(columns, d)`` if the map is linear, with rows of zeros for the Jacobian; or None."""
        if type(self.feature_map) is not LinearMap or self.base_features:
            return None
        matrix = rearrange(self.feature_map.matrix, self.columns, tuple(range(d)))
        jacobian_size = 0 if self.method is None else self.count * len(self.columns)
        return nn.functional.pad(matrix, (0, 0, 0, jacobian_size))

    def _mapped(self, points: Tensor) -> Tensor:
        """The features of ``(n, d)`` points, and after them any Jacobian, flattened."""
        if self.method is None:
            both = jacobians.evaluate(self.feature_map, points)
        elif torch.jit.is_tracing() and self.method is not jacobians.closed_form:
            raise TypeError(
                "torch.jit.trace cannot record the derivatives of a custom feature map, unless it "
                "states them in a method jacobian(x)."
            )
        else:
            features, rows = self.method(self.feature_map, points)
            both = torch.cat([features, rows.flatten(-2)], -1)
        jacobians.require_finite(both, "a feature or a derivative")
        return both


def _reordered(group: symmetry.Group, tensor: Tensor, axis: int) -> Tensor:
    """Each reordering of ``axis``, which is negative, along a new axis before it."""
    index = _flat_index(group, tensor.device)
    return tensor.index_select(axis, index).unflatten(axis, (len(group), -1))


@functools.lru_cache(maxsize=_CACHED_GROUPS)
@torch_private.untraced()  # Or a trace would differ with what is in the cache.
def _flat_index(group: symmetry.Group, device: torch.device) -> Tensor:
    with torch.inference_mode(False), torch_private.outside_transforms():
        return torch.tensor(group, device=device).flatten()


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
        x = _checked_points(X)
        d = x.shape[1]
        ranges = input_ranges(x)
        is_whole = isinstance(rank, numbers.Integral) and not isinstance(rank, bool)
        if rank is not None and not (is_whole and 1 <= rank <= d):
            raise ValueError(f"rank must be a whole number from 1 to the {d} inputs, not {rank!r}.")
        if dy is not None:
            slopes = as_tensor("dy", dy, like=x).reshape(-1, d).nan_to_num() * ranges
            axes = torch.linalg.eigh(slopes.mT @ slopes).eigenvectors.mT.flip(0)
        elif rank in (None, d):
            axes = torch.eye(d, dtype=x.dtype, device=x.device)
        else:  # The cosine basis, smoothest first.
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
        x = _checked_points(X)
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
        return {"growth": SearchRange(0.0, spread=torch.full_like(x[0], _GROWTH_SPREAD))}

    def reset_parameters(self) -> None:
        nn.init.zeros_(self.growth)


def _checked_points(X: Any) -> Tensor:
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
