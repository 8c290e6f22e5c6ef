"""Seeded data that a stationary model suits, and data that it does not."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from support import problems
from support.mixed import smooth_function
from support.problems import Runs, evaluate

Random = np.random.Generator
Split = tuple[Runs, Runs]
TEST_POINTS = 300


def _uniform(random: Random, n: int, d: int) -> Tensor:
    return torch.tensor(random.random((n, d)))


def _size(random: Random) -> tuple[int, int]:
    return int(random.choice([15, 30, 60])), int(random.choice([1, 2, 2, 3, 5]))


def _split(random: Random, function: Callable[[Tensor], Tensor], x: Tensor) -> Split:
    return evaluate(function, x), evaluate(function, _uniform(random, TEST_POINTS, x.shape[1]))


def smooth(random: Random, noise: float = 0.0) -> Split:
    n, d = _size(random)
    (x, y, dy), test = _split(random, smooth_function(random, d), _uniform(random, n, d))
    y = y + noise * y.std() * torch.tensor(random.normal(size=n))
    dy = dy + noise * dy.std() * torch.tensor(random.normal(size=(n, d)))
    return Runs(x, y, dy), test


def _broken(random: Random, shape: Callable[[Tensor], Tensor]) -> Split:
    """A smooth function plus ``shape`` of the distance from a plane."""
    n, d = _size(random)
    base, x = smooth_function(random, d), _uniform(random, n, d)
    normal = torch.tensor(random.normal(size=d) if random.random() < 0.5 else np.eye(d)[0])
    height, centre = random.uniform(0.5, 3) * base(x).std(), random.uniform(0.35, 0.65)
    normal = normal / normal.norm()
    return _split(random, lambda p: base(p) + height * shape((p - centre) @ normal), x)


def step(random: Random) -> Split:
    return _broken(random, lambda distance: (distance > 0).double())


def kink(random: Random) -> Split:
    return _broken(random, lambda distance: 4 * distance.abs())


def outliers(random: Random) -> Split:
    (x, y, dy), test = smooth(random)
    for row in random.choice(len(x), random.integers(1, 3), replace=False):
        if random.random() < 0.6:
            y[row] += random.choice([-1, 1]) * random.uniform(2, 10) * test.y.std()
        else:
            dy[row] *= random.choice([-10, 30, 100])
    return Runs(x, y, dy), test


def clusters(random: Random) -> Split:
    n, d = _size(random)
    centres = random.uniform(0.1, 0.9, (random.integers(2, 5), d))
    x = centres[random.integers(len(centres), size=n)]
    x = x + random.choice([0.005, 0.03]) * random.normal(size=(n, d))
    return _split(random, smooth_function(random, d), torch.tensor(x))


def few_runs(random: Random) -> Split:
    n = int(random.choice([8, 15]))
    d = n + int(random.choice([2, 8, 20]))
    slope, curve = torch.tensor(random.normal(size=d)), random.choice([0.2, 1.0])

    def bowl(x: Tensor) -> Tensor:
        return (2 * x - 1) @ slope + curve * (2 * x - 1).square().sum(1)

    function = bowl if random.random() < 0.5 else smooth_function(random, d)
    return _split(random, function, _uniform(random, n, d))


def _sampled(random: Random, runs: Runs, n: int) -> Split:
    order = torch.tensor(random.permutation(len(runs.x)))
    return runs.rows(order[:n]), runs.rows(order[n : n + 1000])


def airfoil(random: Random) -> Split:
    return _sampled(random, problems.all_airfoils(), random.choice([30, 50]))


def onera(random: Random) -> Split:
    path = Path(os.environ["TORCHGPD_DATA"], "onera_m6.csv")
    table = torch.tensor(np.loadtxt(path, delimiter=",", skiprows=1))
    output = random.integers(2)
    slopes = table[:, 52 + 50 * output : 102 + 50 * output]
    return _sampled(random, Runs(table[:, :50], table[:, 50 + output], slopes), 20)


HARD = {
    "steps": step,
    "kinks": kink,
    "outliers": outliers,
    "clusters": clusters,
    "fewer runs than inputs": few_runs,
}
SMOOTH = {
    "smooth": smooth,
    "smooth, 3% noise": partial(smooth, noise=0.03),
    "smooth, 15% noise": partial(smooth, noise=0.15),
}
REAL = {"airfoil": airfoil, "ONERA M6": onera}
