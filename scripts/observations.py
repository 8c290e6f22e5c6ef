"""What each kind of observation is worth, on the borehole function: docs/observations.md.

python scripts/observations.py [--seeds 10] [--first-seed 0] [--runs 10] [--kinds hessians ...]
"""

import argparse
import time
import warnings
from typing import Any

import numpy as np
import torch
from support.suite import BOXES, borehole
from torch import Tensor
from torch.func import grad, hessian, vmap

from torchgpd import Kriging

TEST_POINTS = 1000
DIRECTIONS = 3  # At each run, drawn at random.
KINDS = "values", "directions", "gradients alone", "gradients", "hessians"


def function(x: Tensor) -> Tensor:
    return borehole(*x.unbind(-1))


def observed(kind: str, x: Tensor, directions: Tensor) -> dict[str, Any]:
    """The arguments of ``Kriging`` after ``X``."""
    y = function(x)
    dy = vmap(grad(function))(x)
    slopes = (directions @ dy.unsqueeze(-1)).squeeze(-1)
    return {
        "values": {"y": y},
        "directions": {"y": y, "dy": slopes, "directions": directions},
        "gradients alone": {"y": None, "dy": dy},
        "gradients": {"y": y, "dy": dy},
        "hessians": {"y": y, "dy": dy, "d2y": vmap(hessian(function))(x)},
    }[kind]


def trial(kind: str, runs: int, seed: int, **options: Any) -> tuple[float, float, float, int]:
    """The normalised RMSE, the 95% intervals' coverage, the fit's seconds, and its rows."""
    random = np.random.default_rng(seed)
    lower, upper = np.array(BOXES[borehole]).T
    points = torch.tensor(random.uniform(lower, upper, (runs + TEST_POINTS, len(lower))))
    x, test = points[:runs], points[runs:]
    directions = torch.tensor(random.normal(size=(runs, DIRECTIONS, len(lower))) * (upper - lower))
    model = Kriging(x, **observed(kind, x, directions), **options)
    began = time.perf_counter()
    model.fit(progress=False)
    seconds = time.perf_counter() - began

    truth = function(test) - (0 if model.anchor is None else function(model.anchor))
    prediction = model.predict(test)
    low, high = prediction.interval()
    error = (prediction.mean - truth).square().mean().sqrt() / truth.std()
    coverage = ((low <= truth) & (truth <= high)).double().mean()
    return float(error), float(coverage), seconds, len(model.data)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    flags = parser.parse_args()
    warnings.simplefilter("ignore")
    seeds = range(flags.first_seed, flags.first_seed + flags.seeds)
    print("| Observed | Rows | Median error | Mean coverage | Median coverage | Seconds |")
    print("|---|---|---|---|---|---|")
    for kind in flags.kinds:
        trials = np.array([trial(kind, flags.runs, seed) for seed in seeds])
        error, coverage, seconds, rows = np.median(trials, 0)
        covered = f"{trials[:, 1].mean():.3f} | {coverage:.3f}"
        print(f"| {kind} | {rows:.0f} | {error:.4f} | {covered} | {seconds:.1f} |", flush=True)


if __name__ == "__main__":
    main()
