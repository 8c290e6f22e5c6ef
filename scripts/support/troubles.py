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


def rough(random: Random) -> Split:
    """Waves of all lengths, a cone, a narrow peak or a steep corner, often finer than the runs."""
    n, d = _size(random)
    waves = torch.tensor(random.normal(size=(d, 30)) * np.exp(random.uniform(0, 4, 30)))
    heights = waves.norm(dim=0) ** -random.uniform(0.5, 1.5)
    function = [
        lambda x: (x @ waves + torch.arange(30)).sin() @ heights,
        lambda x: (x - 0.4).abs().sum(1),
        lambda x: (-30 * (x - 0.5).square().sum(1)).exp(),
        lambda x: 1 / (0.05 + x.square().sum(1)),
    ][random.integers(4)]
    return _split(random, function, _uniform(random, n, d))


def small(random: Random) -> Split:
    n, d = random.choice([8, 10, 12, 15, 20, 30]), random.integers(2, 7)
    return _split(random, smooth_function(random, d), _uniform(random, n, d))


def _with_partials(random: Random, factors: list[float], count: int | None = 1) -> Runs:
    """A small design with ``count`` of its partials, or all, multiplied by one of ``factors``."""
    x, y, dy = small(random)[0]
    dy[:, random.permutation(x.shape[1])[:count]] *= random.choice(factors)
    return Runs(x, y, dy)


def _swapped(random: Random) -> Runs:
    x, y, dy = small(random)[0]
    first, second = random.permutation(x.shape[1])[:2].tolist()
    dy[:, [first, second]] = dy[:, [second, first]]
    return Runs(x, y, dy)


def _standardised(random: Random) -> Runs:
    """Inputs of unlike units behind a scaler, which leaves the partials as they are."""
    x, y, dy = small(random)[0]
    units = torch.tensor(10 ** random.uniform(-1, 2, x.shape[1]))
    return Runs((x - x.mean(0)) / x.std(0), y, dy / units)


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
FAULTY_GRADIENTS: dict[str, Callable[[Random], Runs]] = {
    "one sign flipped": partial(_with_partials, factors=[-1]),
    "two partials swapped": _swapped,
    "one partial scaled": partial(_with_partials, factors=[1 / 57.3, 0.1, 0.5, 2, 10, 57.3]),
    "all scaled alike": partial(_with_partials, factors=[-1, 0.1, 0.5, 2, 10], count=None),
    "inputs standardised": _standardised,
    "a step": lambda random: step(random)[0],
}
RIGHT_GRADIENTS = SMOOTH | {
    "small designs": small,
    "rough": rough,
    "kinks": kink,
    "clusters": clusters,
    "fewer runs than inputs": few_runs,
}
REAL = {"airfoil": airfoil, "ONERA M6": onera}
