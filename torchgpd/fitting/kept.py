"""An objective that is set up once, for as long as its problem stays the same."""

from functools import cache
from typing import Any

import gpytorch
from gpytorch.priors import Prior
from torch import nn

from torchgpd.fitting.objective import Objective
from torchgpd.gp import Problem
from torchgpd.kernels import MappedKernel
from torchgpd.kernels.backends import compiled
from torchgpd.runtime import torch_private


class KeptObjective:
    """A copy starts empty."""

    def __init__(self) -> None:
        self._kept: tuple[list[Any], Objective] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return KeptObjective, ()

    def current(self, problem: Problem) -> Objective:
        state = _describe(problem, [id(problem.data), compiled.is_switched_off()])
        if self._kept is None or self._kept[0] != state:
            self._kept = state, Objective.of(problem)
        return self._kept[1]


@cache  # Asking an abstract class takes a fair part of a small step.
def _is_prior(kind: type) -> bool:
    return issubclass(kind, Prior)


def _describe(module: nn.Module, state: list[Any]) -> list[Any]:
    """Adds all that the objective depends on. Most free parameters' values are not among it."""
    parameters, buffers, children = torch_private.registries(module)
    state += module, vars(module).get("nu"), vars(module).get("classes")
    for raw in parameters.values():
        state.append(id(raw) if raw is None or raw.requires_grad else raw.tolist())
    if isinstance(module, MappedKernel):  # The weak prior is centred on the features' extent.
        state.append(feature_map := module.feature_map)
        if isinstance(feature_map, nn.Module):
            state += (raw.tolist() for raw in feature_map.parameters())
    for buffer in buffers.values():
        state.append(buffer if buffer is None else buffer.tolist())
    for child in children.values():
        if child is not None:
            _describe(child, state)
            kind: type = type(child)
            if _is_prior(kind):  # What it is a prior on can change without it.
                state += (closure for _, _, _, closure, _ in gpytorch.Module.named_priors(module))
    return state
