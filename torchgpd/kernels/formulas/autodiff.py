"""Where closed forms meet autograd.

:func:`closed_form` and :class:`Profile` give autograd the derivatives of elementwise functions, to
any order. :func:`directional` and :class:`Tangents` take from it derivatives in a single variable.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.autograd import forward_ad, grad

from torchgpd.runtime import is_tracked, torch_private, transforms_active


class Elementwise(Protocol):
    """An elementwise function of broadcastable tensors, with its partial derivatives."""

    def value(self, *args: Any, **kwargs: Any) -> Tensor: ...

    def partial(self, index: int, *args: Any, **kwargs: Any) -> Tensor:
        """The derivative in ``args[index]``, itself built from differentiable operations."""

    def traceable(self, *args: Any, **kwargs: Any) -> Tensor:
        """The value, from operations whose own derivatives stay finite."""


def closed_form(function: Elementwise, *args: Tensor) -> Tensor:
    """``function.value(*args)``, differentiable through ``function.partial``."""
    if torch.jit.is_tracing():  # A trace that calls back into Python cannot be saved.
        return function.traceable(*args)
    if transforms_active():
        return _TransformableClosedForm.apply(function, *args)
    if is_tracked(*args):
        return _ClosedForm.apply(function, *args)
    return function.value(*args)


class _ClosedForm(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: Elementwise, *args: Tensor) -> Tensor:
        ctx.function = function
        ctx.partials = {}
        ctx.save_for_backward(*args)
        return function.value(*args)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        args = ctx.saved_tensors
        wanted = [i for i, needed in enumerate(ctx.needs_input_grad[1:]) if needed]
        # A Hessian's rows share the partials. But a pass that is itself being differentiated needs
        # new ones: stored ones would be constants to it, and its results silently wrong.
        is_differentiated = torch.is_grad_enabled() or transforms_active()
        partials = {} if is_differentiated else ctx.partials
        for i in wanted:
            if i not in partials:
                partials[i] = ctx.function.partial(i, *args)
        grads: list[Tensor | None] = [None] * len(args)
        for i in wanted:
            grads[i] = (gradient * partials[i]).sum_to_size(args[i].shape)
        return None, *grads


class _TransformableClosedForm(_ClosedForm):
    """The same in the form that ``torch.func`` needs, which is slower to call."""

    generate_vmap_rule = True

    @staticmethod
    def forward(function: Elementwise, *args: Tensor) -> Tensor:  # type: ignore[override]
        return function.value(*args)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        function, *args = inputs
        ctx.function = function
        ctx.partials = {}
        ctx.save_for_backward(*args)
        ctx.save_for_forward(*args)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor) -> Tensor:
        # PyTorch turns forward mode off in here, which would zero any forward-over-forward
        # derivative. Turn it back on for the outer levels alone, by dropping this level's tangents.
        with torch_private.forward_mode_enabled():
            args = [forward_ad.unpack_dual(arg).primal for arg in ctx.saved_tensors]
            terms = [tangent * ctx.function.partial(i, *args) for i, tangent in enumerate(tangents)]
            return sum(terms[1:], terms[0])


@dataclass(frozen=True)
class Profile:
    """The ``order``-th derivative of a kernel's scalar profile ``f(s, *shape)``.

    Above order ``smoothness`` it is infinite at ``s = 0``. Wherever a kernel's derivative exists,
    that factor meets a higher power of the distance and their limit is 0, so 0 is returned there.
    """

    function: Callable[..., Tensor]  # (s, order, *shape) gives that derivative in s.
    shape_partials: Any = None  # The same arguments give its derivatives in the shape parameters.
    smoothness: float = math.inf
    order: int = 0

    def __call__(self, s: Tensor, order: int, *shape: Tensor) -> Tensor:
        """A further ``order`` derivatives in ``s``, differentiable to any order."""
        further = Profile(self.function, self.shape_partials, self.smoothness, self.order + order)
        return closed_form(further, s, *shape)

    def value(self, s: Tensor, *shape: Tensor) -> Tensor:
        values = self.function(s, self.order, *shape)
        if self.order <= self.smoothness:
            return values
        return values.masked_fill(_at_origin(s), 0)

    def partial(self, index: int, s: Tensor, *shape: Tensor) -> Tensor:
        if index == 0:
            return self(s, 1, *shape)
        return self.shape_derivatives(s, 0, *shape)[index - 1]

    def traceable(self, s: Tensor, *shape: Tensor) -> Tensor:
        if math.isinf(self.smoothness):
            return self.value(s, *shape)
        # Autograd fails on a root of 0, so a Taylor series stands in there.
        origin = _at_origin(s)
        zero = s.new_zeros(())
        small = s.masked_fill(~origin, 0)
        series = zero
        for k in reversed(range(int(self.smoothness) - self.order + 1)):
            series = self.function(zero, self.order + k, *shape) + series * small / (k + 1)
        elsewhere = self.function(s.masked_fill(origin, 1), self.order, *shape)
        return torch.where(origin, series, elsewhere)

    def shape_derivatives(self, s: Tensor, order: int, *shape: Tensor) -> tuple[Tensor, ...]:
        """The derivatives of ``self(s, order, *shape)`` in each shape parameter."""
        order += self.order
        if order <= self.smoothness:
            return self.shape_partials(s, order, *shape)
        origin = _at_origin(s)
        partials = self.shape_partials(s.masked_fill(origin, 1), order, *shape)
        return tuple(partial.masked_fill(origin, 0) for partial in partials)

    def shape_derivative(self, index: int) -> "Profile":
        """The derivative in one shape parameter, as a profile of its own."""

        def function(s: Tensor, order: int, *shape: Tensor) -> Tensor:
            return self.shape_derivatives(s, order, *shape)[index]

        return Profile(function, smoothness=self.smoothness)


def _at_origin(s: Tensor) -> Tensor:
    return s <= torch.finfo(s.dtype).eps ** 2


def directional(function: Callable[[Tensor], Tensor], column: int) -> Callable[[Tensor], Tensor]:
    """The derivative in one input of a function that treats each row of ``x`` separately."""

    def derivative(x: Tensor) -> Tensor:
        if torch.jit.is_tracing():
            raise TypeError(
                "torch.jit.trace cannot record the derivatives of a custom warping or trend."
            )
        x = x.contiguous()
        direction = _unit_vector(x, column) + torch.zeros_like(x)
        return torch.func.jvp(function, (x,), (direction,))[1]

    return derivative


class Tangents:
    """Derivatives of whole matrices in one parameter at a time, from their backward passes.

    It differentiates ``g = ∂⟨cotangents, outputs⟩/∂τ`` once more. ``g[i]`` is linear in the
    cotangents, with ``∂outputs/∂τ[i]`` as its coefficients. So one pass gives both those and row
    ``i`` of ``⟨cotangents, ∂²outputs/∂τ∂τ⟩``.
    """

    def __init__(
        self, outputs: Sequence[Tensor], tau: Tensor, cotangents: Sequence[Tensor]
    ) -> None:
        self.tau = tau
        self.cotangents = [cotangent.detach().requires_grad_() for cotangent in cotangents]
        self.gradient = torch.zeros_like(tau)
        tracked = [i for i, output in enumerate(outputs) if output.requires_grad]
        if tracked:
            (self.gradient,) = grad(
                [outputs[i] for i in tracked],
                tau,
                [self.cotangents[i] for i in tracked],
                create_graph=True,
                materialize_grads=True,
            )

    def __getitem__(self, i: int) -> tuple[list[Tensor], Tensor]:
        """``∂outputs/∂τ[i]``, and the row of second derivatives."""
        inputs = [*self.cotangents, self.tau]
        grads: Sequence[Tensor | None] = [None] * len(inputs)
        if self.gradient.requires_grad:
            unit = _unit_vector(self.tau, i)
            grads = grad(self.gradient, inputs, unit, retain_graph=True, allow_unused=True)
        filled = [torch.zeros_like(x) if g is None else g for g, x in zip(grads, inputs)]
        return filled[:-1], filled[-1]


def _unit_vector(like: Tensor, index: int) -> Tensor:
    """As long as the last axis of ``like``. It is made on the device, with no copy to wait for."""
    return (torch.arange(like.shape[-1], device=like.device) == index).to(like.dtype)
