"""Data sets for the benchmarks and studies."""

import importlib.metadata
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


class Runs(NamedTuple):
    x: Tensor
    y: Tensor
    dy: Tensor

    def rows(self, index: slice | Tensor) -> "Runs":
        return Runs(*(part[index] for part in self))


def evaluate(function: Callable[[Tensor], Tensor], x: Tensor) -> Runs:
    x = x.clone().requires_grad_()
    y = function(x)
    return Runs(x.detach(), y.detach(), torch.autograd.grad(y.sum(), x)[0])


def uniform(n: int, d: int, seed: int) -> Tensor:
    return torch.rand(n, d, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def borehole(n: int, seed: int) -> Runs:
    """Water flow through a borehole, on the unit cube of its eight inputs."""

    def flow(u: Tensor) -> Tensor:
        low = u.new_tensor([0.05, 100, 63070, 990, 63.1, 700, 1120, 9855])
        high = u.new_tensor([0.15, 50000, 115600, 1110, 116, 820, 1680, 12045])
        rw, r, tu, hu, tl, hl, length, kw = torch.lerp(low, high, u).unbind(-1)
        log = (r / rw).log()
        return (
            2 * torch.pi * tu * (hu - hl) / (log * (1 + tu / tl) + 2 * length * tu / (rw**2 * kw))
        )

    return evaluate(flow, uniform(n, 8, seed))


def ridges(n: int, d: int, seed: int) -> Runs:
    """A smooth function of any number of inputs: a sum of twenty waves in random directions."""
    generator = torch.Generator().manual_seed(0)
    directions = torch.randn(d, 20, dtype=torch.float64, generator=generator) * 2 / d**0.5
    return evaluate(
        lambda x: (x @ directions + torch.arange(20)).sin().sum(-1), uniform(n, d, seed)
    )


def smt_file(name: str) -> Path:
    return Path(str(importlib.metadata.distribution("smt").locate_file(name)))


@cache
def all_airfoils() -> Runs:
    """The 42,039 runs in the smt package, in its order."""
    folder = smt_file("smt/examples/airfoil_parameters")
    xy, dy = (np.loadtxt(folder / name, delimiter=";") for name in ("cd_x_y.csv", "cd_dy.csv"))
    return Runs(torch.tensor(xy[:, :-1]), torch.tensor(xy[:, -1]), torch.tensor(dy))


def airfoils(seed: int = 0, stride: int = 28) -> Runs:
    """Every ``stride``-th run, shuffled. By default, train on rows 0-99 and test from row 1000."""
    runs = all_airfoils().rows(slice(None, None, stride))
    return runs.rows(torch.tensor(np.random.default_rng(seed).permutation(len(runs.x))))


def normalised_rmse(mean: Tensor, y: Tensor) -> float:
    return float((mean.cpu() - y).square().mean().sqrt() / y.std(correction=0))
