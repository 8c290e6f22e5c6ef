"""Seeded fitting problems of mixed noise, size and kernel."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from support.problems import evaluate
from torchgpd import kernels as K

KERNELS: dict[str, Callable[[int], Any]] = {
    "Matérn 5/2": lambda d: K.MaternKernel(ard_num_dims=d),
    "Matérn 3/2": lambda d: K.MaternKernel(1.5, ard_num_dims=d),
    "RBF": lambda d: K.RBFKernel(ard_num_dims=d),
    "RQ": lambda d: K.RQKernel(ard_num_dims=d),
    "isotropic RBF": lambda d: K.RBFKernel(),
}


def smooth_function(random: np.random.Generator, d: int) -> Callable[[Tensor], Tensor]:
    """Sines, oblique waves, a bump, or a trend with ripples, on the unit cube."""
    rates = torch.tensor(np.exp(random.uniform(0, 2, d)))
    directions = torch.tensor(random.normal(size=(d, 12))) * rates[:, None] / d**0.5
    centre = torch.tensor(random.uniform(0.2, 0.8, d))
    return [
        lambda x: (rates * x).sin().sum(1),
        lambda x: (x @ directions + torch.arange(12)).sin().sum(1),
        lambda x: (-((x - centre) * rates).square().mean(1)).exp(),
        lambda x: (x - centre).square().sum(1) + 0.04 * (18 * x[:, 0]).sin(),
    ][random.integers(4)]


def problem(seed: int) -> tuple[str, dict[str, Any]]:
    """A description, and the arguments of ``Kriging``."""
    random = np.random.default_rng(seed)
    d, n = int(random.choice([1, 2, 2, 3, 4, 6])), int(random.choice([12, 20, 30, 40, 60, 100]))
    x, y, dy = evaluate(smooth_function(random, d), torch.tensor(random.random((n, d))))
    noise = random.choice([0, 0, 0.01, 0.1, 0.3])
    gradient_noise = random.choice([0, 0, 0.03, 0.3, 0.5])
    y = y + noise * y.std() * torch.tensor(random.normal(size=n))
    dy = dy + gradient_noise * dy.std() * torch.tensor(random.normal(size=(n, d)))
    has_dy, name = random.random() < 0.65, random.choice(list(KERNELS))
    text = f"{name}, n = {n}, d = {d}, noise {noise:g}" + f" and {gradient_noise:g}" * has_dy
    return text, {"X": x, "y": y, "dy": dy if has_dy else None, "kernel": KERNELS[name](d)}
