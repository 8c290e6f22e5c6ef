"""The parameters that a model has beside its kernel's, and a snapshot of them all."""

from collections.abc import Sequence
from dataclasses import dataclass

import gpytorch
import torch
from gpytorch.constraints import Positive
from torch import Tensor

from torchgpd.gp.functionals import covariance_with, joined
from torchgpd.gp.observations import Observations
from torchgpd.kernels.bound import BoundKernel
from torchgpd.kernels.parameters import declare, natural


class Variances(gpytorch.Module):
    """The noise levels as ratios to the process variance, and that variance unless it is profiled.

    A partial's noise is ``gradient_noise_ratio`` over the squared range of its input, so that one
    level serves inputs in any units.
    """

    noise_ratio = natural("noise_ratio")
    gradient_noise_ratio = natural("gradient_noise_ratio")
    process_variance = natural("process_variance")

    def __init__(self, data: Observations, estimate: bool) -> None:
        super().__init__()
        self.register_buffer("spans", data.spans.clone())
        if estimate and data.y_var is None and data.observed[:, 0].any():
            self.add("noise_ratio", 1e-6)
        if estimate and data.dy_var is None and data.dims:
            self.add("gradient_noise_ratio", 1e-6)

    def add(self, name: str, value: Tensor | float, free: bool = True) -> None:
        with torch.device("cpu"):
            declare(self, name, (), Positive(torch.exp, torch.log), free=free)
        self.to(self.spans)
        with torch.no_grad():
            getattr(self, f"raw_{name}").copy_((torch.zeros_like(self.spans[0]) + value).log())

    def has(self, name: str) -> bool:
        return hasattr(self, f"raw_{name}")

    def apply_to(self, kernel: BoundKernel) -> "Process":
        zero = torch.zeros_like(self.spans[0])
        value = self.noise_ratio if self.has("noise_ratio") else zero
        partial = self.gradient_noise_ratio if self.has("gradient_noise_ratio") else zero
        noise = torch.cat([value.unsqueeze(0), partial / self.spans[1:].square()])
        if not self.has("process_variance"):
            return Process(kernel, noise)
        variance = self.process_variance
        return Process(kernel.scaled(variance), noise * variance)


@dataclass(frozen=True)
class Process:
    """A kernel, and ``(..., 1 + d)`` estimated noise variances for a value and each partial."""

    kernel: BoundKernel
    noise: Tensor

    @staticmethod
    def stack(members: Sequence["Process"]) -> "Process":
        kernel = BoundKernel.stack([member.kernel for member in members])
        return Process(kernel, torch.stack([member.noise for member in members]))

    def matrix(self, data: Observations) -> Tensor:
        return joined([covariance_with(g, self.kernel, data.groups) for g in data.groups], -2)

    def noise_on(self, data: Observations) -> Tensor:
        return self.noise[..., data.kinds] + data.known_noise
