"""Elementwise functions that autograd differentiates by their closed forms, to any order."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchgpd.runtime import is_tracked, torch_private, transforms_active


class Rule(Protocol):
    """An elementwise function of broadcastable tensors, with its partial derivatives."""

    def value(self, *args: Any, **kwargs: Any) -> Tensor: ...

    def partial(self, index: int, *args: Any, **kwargs: Any) -> Tensor:
        """The derivative in ``args[index]``, itself built from differentiable operations."""

    def traceable(self, *args: Any, **kwargs: Any) -> Tensor:
        """The value, from operations whose own derivatives stay finite."""


class ClosedForm(torch.autograd.Function):
    """Applies a :class:`Rule`.

    A backward pass that is being differentiated computes the partials anew from the inputs. Saved
    ones would be constants to it, and so make Hessians silently wrong.
    """

    @staticmethod
    def forward(ctx: Any, rule: Rule, *args: Tensor) -> Tensor:
        ctx.rule = rule
        ctx.save_for_backward(*args)
        return rule.value(*args)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        args = ctx.saved_tensors
        wanted = [i for i, needed in enumerate(ctx.needs_input_grad[1:]) if needed]
        reusable = not (torch.is_grad_enabled() or transforms_active())
        partials = vars(ctx).setdefault("partials", {}) if reusable else {}  # For a Hessian's rows.
        partials |= {i: ctx.rule.partial(i, *args) for i in wanted if i not in partials}
        found = {i: (gradient * partials[i]).sum_to_size(args[i].shape) for i in wanted}
        return None, *map(found.get, range(len(args)))


class _TransformableClosedForm(ClosedForm):
    """The same in the form that ``torch.func`` needs, which is slower to call."""

    generate_vmap_rule = True

    @staticmethod
    def forward(rule: Rule, *args: Tensor) -> Tensor:  # type: ignore[override]
        return rule.value(*args)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.rule = inputs[0]
        ctx.save_for_backward(*inputs[1:])
        ctx.save_for_forward(*inputs[1:])

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor) -> Tensor:
        # PyTorch turns forward mode off in here, which would zero any forward-over-forward
        # derivative. Turn it back on for the outer levels alone, by dropping this level's tangents.
        with torch_private.forward_mode_enabled():
            args = [forward_ad.unpack_dual(arg).primal for arg in ctx.saved_tensors]
            terms = [t * ctx.rule.partial(i, *args) for i, t in enumerate(tangents)]
            return sum(terms[1:], terms[0])


def closed_form(rule: Rule, *args: Tensor) -> Tensor:
    """``rule.value(*args)``, differentiable through ``rule.partial``."""
    if torch.jit.is_tracing():  # A trace that calls back into Python cannot be saved.
        return rule.traceable(*args)
    if transforms_active():
        return _TransformableClosedForm.apply(rule, *args)
    return ClosedForm.apply(rule, *args) if is_tracked(*args) else rule.value(*args)


@dataclass(frozen=True)
class Profile:
    """The ``order``-th derivative of a kernel's scalar profile ``f(s, *shape)``.

    Above order ``smoothness`` it is infinite at ``s = 0``. Wherever a kernel's derivative exists,
    that factor meets a higher power of the distance and their limit is 0, so 0 is returned there.
    """

    function: Callable[..., Tensor]
    shape_partials: Any = None
    smoothness: float = math.inf
    order: int = 0

    def __call__(self, s: Tensor, order: int, *shape: Tensor) -> Tensor:
        rule = Profile(self.function, self.shape_partials, self.smoothness, self.order + order)
        return closed_form(rule, s, *shape)

    def value(self, s: Tensor, *shape: Tensor) -> Tensor:
        values = self.function(s, self.order, *shape)
        return values if self.order <= self.smoothness else values.masked_fill(_at_origin(s), 0)

    def partial(self, index: int, s: Tensor, *shape: Tensor) -> Tensor:
        return self(s, 1, *shape) if index == 0 else self.in_shape(s, 0, *shape)[index - 1]

    def traceable(self, s: Tensor, *shape: Tensor) -> Tensor:
        if math.isinf(self.smoothness):
            return self.value(s, *shape)
        # Autograd fails on a root of 0, so a Taylor series stands in there.
        origin, zero = _at_origin(s), s.new_zeros(())
        small, near = s.masked_fill(~origin, 0), zero
        for k in reversed(range(int(self.smoothness) - self.order + 1)):
            near = self.function(zero, self.order + k, *shape) + near * small / (k + 1)
        away = self.function(s.masked_fill(origin, 1), self.order, *shape)
        return torch.where(origin, near, away)

    def of_shape(self, index: int) -> "Profile":
        """The derivative in one shape parameter, as a profile of its own."""
        return Profile(lambda *arguments: self.in_shape(*arguments)[index], None, self.smoothness)

    def in_shape(self, s: Tensor, order: int, *shape: Tensor) -> tuple[Tensor, ...]:
        """The derivatives of ``self(s, order, *shape)`` in each shape parameter."""
        order += self.order
        if order <= self.smoothness:
            return self.shape_partials(s, order, *shape)
        origin = _at_origin(s)
        partials = self.shape_partials(s.masked_fill(origin, 1), order, *shape)
        return tuple(partial.masked_fill(origin, 0) for partial in partials)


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
        direction = (torch.arange(x.shape[-1], device=x.device) == column) + torch.zeros_like(x)
        return torch.func.jvp(function, (x,), (direction,))[1]

    return derivative
