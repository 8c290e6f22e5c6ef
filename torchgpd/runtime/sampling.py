"""Seeded draws that leave PyTorch's global generator alone."""

import torch
from torch import Tensor


def sobol(n: int, d: int, seed: int) -> Tensor:
    """``(n, d)`` scrambled Sobol points in float64 on the host, so the same for any device."""
    with torch.device("cpu"):
        engine = torch.quasirandom.SobolEngine(d, scramble=True, seed=seed)
        return engine.draw(n, dtype=torch.float64)


def standard_normal(shape: tuple[int, ...], like: Tensor, seed: int | None) -> Tensor:
    """The same for any device. Without a ``seed``, they come from its global generator."""
    if seed is None:
        return torch.randn(shape, dtype=like.dtype, device=like.device)
    generator = torch.Generator("cpu").manual_seed(seed)
    return torch.randn(shape, generator=generator, dtype=like.dtype, device="cpu").to(like.device)
