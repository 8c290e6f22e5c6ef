"""GPyTorch priors, read as densities on the coordinates ``τ``."""

from collections.abc import Iterator
from typing import Any

import gpytorch
import torch
from gpytorch.priors import Prior
from gpytorch.priors.utils import BUFFERED_PREFIX
from torch import Tensor
from torch.autograd import grad
from torch.distributions import Distribution, Transform
from torch.distributions.constraints import Constraint

from torchgpd.kernels.hyperparameters import Hyperparameters
from torchgpd.runtime import InfeasibleError, has_values

SUPPORT_MARGIN = 1e-6  # In τ, so that rounding cannot take a bound outside a prior's support.


class Priors:
    """All the priors that a module holds."""

    def __init__(self, free: Hyperparameters) -> None:
        self.free = free
        distinct = {}  # GPyTorch lists a reused kernel's priors twice.
        for name, module, prior, closure, _ in gpytorch.Module.named_priors(free.module):
            distinct[id(module), id(prior), name.rpartition(".")[2]] = name, module, prior, closure
        self._named = list(distinct.values())

    def __bool__(self) -> bool:
        return bool(self._named)

    def _read(self, tau: Tensor) -> Iterator[tuple[str, Prior, Tensor, Tensor]]:
        """Each prior, its argument, and the slope in ``tau`` of the variable that it is on."""
        with self.free.at(tau, stored=True):
            values = [closure(module) for _, module, _, closure in self._named]
        for (name, _, prior, _), value in zip(self._named, values):
            _synchronise(prior, value.device)
            variable = prior.transform(value)
            slope = torch.zeros_like(tau)
            if variable.requires_grad:
                (slope,) = grad(variable.sum(), tau, create_graph=True, materialize_grads=True)
            yield name, prior, value, slope

    def log_density(self, tau: Tensor) -> Tensor:
        """The log priors, with the Jacobian of each parameter that one of them is stated on."""
        total = tau.new_zeros(())
        if not self:
            return total
        tracked = tau.requires_grad and torch.is_grad_enabled()
        with torch.enable_grad():
            tau = tau if tracked else tau.detach().clone().requires_grad_()
            slopes = torch.zeros_like(tau)
            for name, prior, value, slope in self._read(tau):
                if not _supports(prior, value):
                    raise InfeasibleError(f"The hyperparameters are outside the range of {name}.")
                total = total + prior.log_prob(value).sum()
                # A prior on a function of several parameters is a penalty, and has no Jacobian.
                one_to_one = slope.count_nonzero() == value.numel()
                slopes = torch.where((slopes == 0) & one_to_one, slope, slopes)
            total = total + torch.where(slopes == 0, 1, slopes).abs().log().sum()
        return total if tracked else total.detach()

    def coverage(self) -> tuple[Tensor, Tensor, Tensor]:
        """Which coordinates have a prior, and the bounds that the priors' supports put on them."""
        lower = self.free.like.new_full((len(self.free),), -torch.inf)
        upper = torch.full_like(lower, torch.inf)
        covered = torch.zeros_like(lower, dtype=torch.bool)
        if not self:
            return covered, lower, upper
        tau = self.free.get()
        if not has_values(tau):
            return covered, lower, upper
        with torch.enable_grad():
            found = list(self._read(tau.clone().requires_grad_()))
        for _, prior, value, slope in found:
            touched = slope != 0
            covered |= touched
            support = _support(prior)
            if touched.sum() != value.numel():
                continue
            # Exact for a power of a positive parameter, and for a linear map of any other.
            variable = prior.transform(value).detach().to(tau)
            gain = slope.detach()[touched].view_as(variable)
            power_law = self.free.positive[touched].view_as(variable) & (variable > 0)
            ends = []
            for key, unbounded in (("lower_bound", -torch.inf), ("upper_bound", torch.inf)):
                end = torch.as_tensor(getattr(support, key, unbounded), device=tau.device).to(tau)
                by_power = variable / gain * (end / variable).clamp_min(0).log()
                step = torch.where(power_law, by_power, (end - variable) / gain)
                ends.append(tau[touched] + step.flatten())
            lower[touched] = lower[touched].maximum(torch.minimum(*ends) + SUPPORT_MARGIN)
            upper[touched] = upper[touched].minimum(torch.maximum(*ends) - SUPPORT_MARGIN)
        return covered, lower, upper


@torch.inference_mode(False)
def _synchronise(prior: Prior, device: torch.device) -> None:
    """Finish what ``Module.to`` and ``load_state_dict`` began: they see only a prior's buffers."""
    for name, buffer in prior.named_buffers(recurse=False):
        if name.startswith(BUFFERED_PREFIX):
            setattr(prior.base_dist, name.removeprefix(BUFFERED_PREFIX), buffer)
    _move_attributes(prior, device, seen=set())


def _move_attributes(thing: Any, device: torch.device, seen: set[int]) -> None:
    if id(thing) in seen:
        return
    seen.add(id(thing))
    if isinstance(thing, Distribution | Transform | Constraint):
        attributes = vars(thing)
        for name, value in attributes.items():
            if isinstance(value, Tensor):
                attributes[name] = value.to(device)
            else:
                _move_attributes(value, device, seen)
    elif isinstance(thing, dict | list | tuple):
        for part in thing.values() if isinstance(thing, dict) else thing:
            _move_attributes(part, device, seen)


def _support(prior: Prior) -> Constraint | None:
    try:
        return prior.support
    except NotImplementedError:
        return None


def _supports(prior: Prior, value: Tensor) -> bool:
    support = _support(prior)
    if support is None or not has_values(value):
        return True
    return bool(support.check(prior.transform(value)).all())
