"""A user's feature map: checking it, and taking its Jacobians."""

import contextlib
import copy
import warnings
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchgpd.kernels.bound import is_learnt
from torchgpd.runtime import has_values, input_ranges, messages, transforms_active

Map = Callable[[Tensor], Tensor]
# From a map and (n, d) points to the (n, p) features and their (n, p, d) Jacobians.
Method = Callable[[Map, Tensor], tuple[Tensor, Tensor]]

_PROBE_COUNT = 6  # A map is checked on a few points only, as it may be costly.
_PROBE_SHIFT = 1e-3  # A lone point gets a neighbour this near, likely still in the map's domain.
_MIXTURE_COUNT = 3  # A few mixtures of the features stand for them all, which may be thousands.
_FLOAT32_EPS = torch.finfo(torch.float32).eps  # A map may work in float32 inside.
_TOLERANCE = _FLOAT32_EPS**0.5  # Two ways to one result must share half of float32's digits.

# Finite differences. Steps are shares of each input's range.
_FLOAT64_STEPS = (1e-6, 1e-4, 3e-3)  # Rounding may spoil the short ones, and curvature the long.
_FLOAT32_STEPS = (5e-4, 3e-3)  # A shorter one would be lost in the points' rounding.
_DIFFERENCE_TOLERANCE = 0.01  # Relative; it leaves room for the truncation error.
_ROUNDING_ALLOWANCE = 30  # In eps of the largest feature, for rounding that builds up in the map.


def evaluate(feature_map: Map, x: Tensor) -> Tensor:
    """``(n, p)`` features of ``(n, d)`` points."""
    features = feature_map(x.clone())  # It may work in place.
    if not isinstance(features, Tensor):
        given = type(features).__name__
        raise TypeError(f"The feature map must return a torch tensor, not {given}.")
    if features.is_complex():
        raise TypeError("The feature map must be real: stack the real and imaginary parts.")
    if features.ndim != 2 or features.shape[0] != x.shape[0] or not features.shape[1]:
        raise ValueError(
            f"The feature map turned points of shape {tuple(x.shape)} into shape "
            f"{tuple(features.shape)}. It must give (..., p) features for (..., d) points, with "
            "that last axis even if p is 1."
        )
    return features.to(x.dtype)


def closed_form(feature_map: Any, x: Tensor) -> tuple[Tensor, Tensor]:
    """The Jacobian that the map states itself."""
    return evaluate(feature_map, x), feature_map.jacobian(x).to(x.dtype)


def forward_mode(feature_map: Map, x: Tensor) -> tuple[Tensor, Tensor]:
    """A tangent for each input."""
    x = x.contiguous()

    def along(direction: Tensor) -> Any:
        return torch.func.jvp(partial(evaluate, feature_map), (x,), (direction.expand_as(x),))

    directions = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
    features, columns = torch.func.vmap(along)(directions)
    return features[0], columns.movedim(0, -1)


def reverse_mode(feature_map: Map, x: Tensor) -> tuple[Tensor, Tensor]:
    """A pullback for each feature."""
    features, pullback = torch.func.vjp(partial(evaluate, feature_map), x)[:2]
    unit_rows = torch.eye(features.shape[-1], dtype=x.dtype, device=x.device)
    rows = torch.func.vmap(lambda row: pullback(row.expand_as(features))[0])(unit_rows)
    return features, rows.movedim(0, -2)


def plain_autograd(feature_map: Map, x: Tensor) -> tuple[Tensor, Tensor]:
    """A backward pass for each feature, for operations that ``torch.func`` does not know."""
    tracked = torch.is_grad_enabled() and (x.requires_grad or is_learnt(feature_map))
    with torch.inference_mode(False), torch.enable_grad():
        x = x.view_as(x) if x.requires_grad else x.clone().requires_grad_()
        features = evaluate(feature_map, x) + 0 * x[:, :1]  # In the graph, even if constant.
        backward = partial(torch.autograd.grad, retain_graph=True, create_graph=tracked)
        rows = torch.stack([backward(column.sum(), x)[0] for column in features.mT], -2)
    return (features, rows) if tracked else (features.detach(), rows.detach())


def _probes(x: Tensor) -> Tensor:
    """A few of the points, evenly spaced among them, and never just one."""
    points = x.detach().flatten(0, -2)
    stride = max(1, len(points) // _PROBE_COUNT)
    points = points[::stride][:_PROBE_COUNT]
    if len(points) == 1:
        return torch.cat([points, points + _PROBE_SHIFT * (1 + points.abs())])
    return points


@torch.no_grad()
def count_features(feature_map: Map, x: Tensor) -> int:
    """``p``, once the map is seen to treat each of some points of ``x`` on its own."""
    points = _probes(x)
    modules = feature_map.modules() if isinstance(feature_map, nn.Module) else ()
    if any(part.training and getattr(part, "track_running_stats", False) for part in modules):
        feature_map = copy.deepcopy(feature_map)  # Keeps the probes out of running statistics.
    try:
        together = evaluate(feature_map, points)
    except RuntimeError as error:
        given = f"{points.dtype} points of shape {tuple(points.shape)}"
        raise ValueError(f"The feature map failed on {given}: {error}") from error
    if not has_values(together) or not len(points):
        return together.shape[-1]
    require_finite(together, "a feature")
    allowed = _TOLERANCE * together.abs().amax(0)
    rows = torch.arange(len(points), device=x.device)
    # Each point's features must survive another order, and other company.
    for chosen in (rows.flip(0), rows[:1].repeat(2), rows[-1:].repeat(3)):
        apart = evaluate(feature_map, points[chosen])
        same_width = apart.shape[1] == together.shape[1]
        if not same_width or not ((apart - together[chosen]).abs() <= allowed).all():
            raise ValueError(
                "The feature map is not point by point: a point's features change with the other "
                "points, or from call to call. Put batch normalisation and dropout in eval mode, "
                "and take any mean or scale from fixed numbers."
            )
    return together.shape[-1]


@torch.inference_mode(False)  # The checks need autograd, which cannot save inference tensors.
@torch.no_grad()
def choose_method(feature_map: Map, x: Tensor, count: int) -> Method:
    """The cheapest method that works on this map, once its Jacobian is seen to be right."""
    points = _probes(x)
    if _has_inference_weights(feature_map):
        feature_map = copy.deepcopy(feature_map)
    methods: list[Method]
    if callable(getattr(feature_map, "jacobian", None)):
        methods = [closed_form]
    elif count < x.shape[-1]:
        methods = [reverse_mode, forward_mode, plain_autograd]
    else:
        methods = [forward_mode, reverse_mode, plain_autograd]
    if not has_values(points) or not len(points) or transforms_active():
        return methods[0]
    # Sines of whole numbers are irregular weights that draw on no random generator.
    numbers = torch.arange(1, _MIXTURE_COUNT * count + 1, dtype=x.dtype, device=x.device)
    mixtures = numbers.view(_MIXTURE_COUNT, -1).sin()
    try:
        expected = plain_autograd(lambda x: evaluate(feature_map, x) @ mixtures.mT, points)[1]
    except RuntimeError as error:
        need = "The feature map must be made of differentiable torch operations"
        raise TypeError(f"{need}: {error}") from error
    require_finite(expected, "a derivative")
    for method in methods:
        with contextlib.suppress(RuntimeError), warnings.catch_warnings(action="ignore"):
            found = method(feature_map, points)[1]
            allowed = _TOLERANCE * found.norm()
            right_shape = found.shape == (len(points), count, x.shape[-1])
            if right_shape and (mixtures @ found - expected).norm() <= allowed:
                _check_against_differences(feature_map, points, found)
                break
    else:
        raise ValueError("The feature map's jacobian(x) is not its (n, p, d) Jacobian.")
    if method is closed_form:
        _check_differentiable(feature_map, points, mixtures[0])
    return method


def _has_inference_weights(feature_map: Map) -> bool:
    """Whether it is a module that was made under inference mode. A copy made outside is not."""
    if not isinstance(feature_map, nn.Module):
        return False
    return any(map(torch.is_inference, [*feature_map.parameters(), *feature_map.buffers()]))


def _check_differentiable(feature_map: Any, points: Tensor, mixture: Tensor) -> None:
    """A stated Jacobian is differentiated in turn, in the points and in the map's weights."""
    weights = feature_map.parameters() if isinstance(feature_map, nn.Module) else ()
    with torch.inference_mode(False), torch.enable_grad():
        x = points.clone().requires_grad_()
        mixture = mixture.clone()
        leaves = [x, *(raw for raw in weights if raw.requires_grad)]
        grad = partial(torch.autograd.grad, materialize_grads=True)

        def second_derivatives(slopes: Tensor) -> Tensor:
            """The gradient of an arbitrary function of the mixture's ``(n, d)`` slopes."""
            total = (slopes * (1 + x)).square().sum()
            return torch.cat([part.flatten() for part in grad(total, leaves)])

        (from_autograd,) = grad((evaluate(feature_map, x) @ mixture).sum(), x, create_graph=True)
        stated = mixture @ feature_map.jacobian(x).to(x)
        expected = second_derivatives(from_autograd)
        found = second_derivatives(stated)
    if (found - expected).norm() > _TOLERANCE * expected.norm():
        raise ValueError(
            "The feature map's jacobian(x) must itself be differentiable, in x and in the map's "
            "parameters. Is it detached?"
        )


def _check_against_differences(feature_map: Map, points: Tensor, jacobians: Tensor) -> None:
    """A detached step gives a Jacobian that is wrong without any error."""
    inputs = torch.arange(points.shape[1], dtype=points.dtype, device=points.device)
    direction = input_ranges(points) * (1.5 + inputs.sin())  # Irregular, and never near 0.
    wrong_by_step = []
    for step in _FLOAT64_STEPS if points.dtype == torch.float64 else _FLOAT32_STEPS:
        above = points + step * direction
        below = points - step * direction
        high = evaluate(feature_map, above)
        low = evaluate(feature_map, below)
        terms = jacobians * (above - below).unsqueeze(-2)
        error = (high - low - terms.sum(-1)).abs()

        works_in_float32 = torch.equal(high, high.float().to(high))
        eps = _FLOAT32_EPS if works_in_float32 else torch.finfo(high.dtype).eps
        from_points = (jacobians * above.unsqueeze(-2)).abs().sum(-1)
        rounding = eps * (_ROUNDING_ALLOWANCE * high.abs().amax() + from_points)
        wrong = error > _DIFFERENCE_TOLERANCE * terms.abs().sum(-1) + rounding
        wrong_by_step.append(wrong.all(0))  # At all the points, as one may lie on a kink.
    # One step at which a feature is right clears it.
    if torch.stack(wrong_by_step).all(0).any():
        raise ValueError(
            "The feature map's derivatives from autograd are not those of its values. Is part of "
            "it detached, or computed outside torch?"
        )


def require_finite(values: Tensor, what: str) -> None:
    messages.require(values.isfinite(), f"The feature map gave {what} that is NaN or infinite.")


_REMEMBERED: ContextVar[dict[Any, Any] | None] = ContextVar("remembered", default=None)


@contextmanager
def caching() -> Iterator[None]:
    """Inside, a fixed map's result for one tensor of points is computed once."""
    outer = _REMEMBERED.get()
    token = _REMEMBERED.set({} if outer is None else outer)
    try:
        yield
    finally:
        _REMEMBERED.reset(token)


def cached(key: Hashable, x: Tensor, compute: Callable[[], Tensor]) -> Tensor:
    """``compute()``, or inside :func:`remembering` its earlier result for this key and ``x``."""
    results = _REMEMBERED.get()
    if results is None or x.requires_grad or not has_values(x):
        return compute()
    key = key, x.data_ptr(), x.shape, x.stride()
    if key not in results:
        results[key] = x, compute()  # Holding x keeps its address from being used again.
    return results[key][1]
