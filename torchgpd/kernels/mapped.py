"""A kernel on features of the inputs."""

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any, Unpack

import torch
from gpytorch import kernels as stock
from torch import Tensor, nn

from torchgpd.kernels import jacobians, symmetry, tree
from torchgpd.kernels.base import Kernel
from torchgpd.kernels.bound import Builder, Feature, is_learnt, lift
from torchgpd.kernels.formulas import Columns, Formula, Mapped, take
from torchgpd.kernels.keywords import BatchOptions, spelled_out
from torchgpd.runtime import expand_batch, has_values, torch_private, transforms_active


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

    @spelled_out()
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
        self.base_kernel, self.feature_map = base, feature_map
        self.permutations = None if permutations is None else symmetry.as_group(permutations)
        if self.permutations:
            symmetry.make_invariant(base, self.permutations)
        self._findings: dict[Hashable, Any] = {}

    def _found(self, what: str, x: Tensor, find: Callable[[], Any]) -> Any:
        """What a check of the map found. A new map, or a change of mode, is checked afresh."""
        if self._findings.get("map") is not self.feature_map:
            self._findings = {"map": self.feature_map}
        modules = self.feature_map.modules() if isinstance(self.feature_map, nn.Module) else ()
        key = what, x.shape[-1], tuple(module.training for module in modules)
        if key in self._findings:
            return self._findings[key]
        with torch_private.untraced():
            found = find()
        if has_values(x) and x.numel() and not transforms_active():
            self._findings[key] = found
        return found

    def count(self, x: Tensor) -> int:
        """The number of features, ``p``, for active inputs like ``x``."""
        count = self._found("count", x, lambda: jacobians.count_features(self.feature_map, x))
        if self.permutations and len(self.permutations[0]) != count:
            given = len(self.permutations[0])
            raise ValueError(
                f"The permutations are of {given} features, but the map gives {count}."
            )
        return int(count)

    def method(self, x: Tensor) -> jacobians.Method:
        """How the Jacobians are taken, for active inputs like ``x``."""
        choose = partial(jacobians.choose_method, self.feature_map, x, self.count(x))
        return self._found("method", x, choose)

    @torch.no_grad()
    def features(self, x: Tensor) -> Tensor:
        """The features of ``(n, d)`` active inputs, in each of their orders: ``(n s, p)``."""
        self.count(x)
        features = jacobians.evaluate(self.feature_map, x)
        jacobians.require_finite(features, "a feature")
        return (
            _reordered(self.permutations, features, -1).flatten(0, 1)
            if self.permutations
            else features
        )

    def build_formula(self, builder: Builder, columns: Columns) -> Formula:
        if builder.single_input:
            raise ValueError("A MappedKernel does not support last_dim_is_batch.")
        builder.slot(builder.x.new_zeros(*self.batch_shape, 1, 1))  # Carries the batch shape.
        x = take(builder.points(), columns)
        count, d = self.count(x), len(columns)
        feature_map = builder.keep(self.feature_map)
        inner = builder.nested(
            count, lambda: jacobians.evaluate(self.feature_map, x.flatten(0, -2))
        )
        seen = tree.active_columns(self.base_kernel, tuple(range(count)))
        base = tree.describe(self.base_kernel, inner, seen)
        method = self.method(x) if builder.derivatives else None
        key = None if is_learnt(self.feature_map) else (id(self), columns, method)
        appended = _Features(feature_map, columns, method, tuple(inner.features), key)
        places = builder.feature(appended, inner.width + count * d * builder.derivatives)
        reorder = partial(_reordered, self.permutations) if self.permutations else None
        return Mapped(base, columns, count, places[: inner.width], places[inner.width :], reorder)


@dataclass(frozen=True)
class _Features:
    """A point's features, then any that the base adds to them, then the Jacobian's rows."""

    feature_map: jacobians.Map
    columns: Columns
    method: jacobians.Method | None
    inner: tuple[Feature, ...]
    key: Hashable | None  # By which a fixed map's results are remembered.

    def __call__(self, x: Tensor) -> Tensor:
        compute = partial(self._mapped, take(x, self.columns).flatten(0, -2))
        both = compute() if self.key is None else jacobians.remembered(self.key, x, compute)
        both = both.unflatten(0, x.shape[:-1])
        if not self.inner:
            return both
        count = both.shape[-1] // (1 + len(self.columns) * (self.method is not None))
        return torch.cat(expand_batch(lift(both[..., :count], self.inner), both[..., count:]), -1)

    def _mapped(self, points: Tensor) -> Tensor:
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
    index = _index(group, tensor.device)
    return tensor.index_select(axis, index).unflatten(axis, (len(group), -1))


@functools.lru_cache(maxsize=16)
def _index(group: symmetry.Group, device: torch.device) -> Tensor:
    with torch.inference_mode(False), torch_private.outside_transforms():
        return torch.tensor(group, device=device).flatten()
