"""Fields: the figures of docs/fields.md. The real data come from TORCHGPD_DATA."""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

from torchgpd import Surrogate

LARGE_OUTPUTS = 100_000
LARGE_RUNS = 200
LARGE_TEST_RUNS = 100
REACTOR_INPUTS = 6


def _airfoil(folder: Path) -> tuple[np.ndarray, np.ndarray, int]:
    arrays = np.load(folder / "airfoil_pressure.npz")
    return arrays["x"].reshape(-1, 1), arrays["y"], 30


def _reactor(folder: Path) -> tuple[np.ndarray, np.ndarray, int]:
    table = np.loadtxt(folder / "reactor_power.csv", delimiter=",", skiprows=1)
    return table[:, :REACTOR_INPUTS], table[:, REACTOR_INPUTS:], 100


def _timed(model: Surrogate, X: np.ndarray, Y: np.ndarray) -> float:
    began = time.process_time()
    model.fit(X, Y)
    return time.process_time() - began


def _scores(mean: np.ndarray, std: np.ndarray, actual: np.ndarray) -> str:
    squares = ((mean - actual) ** 2).mean(0)
    normalised = (np.sqrt(squares) / actual.std(0)).mean()
    coverage = (np.abs(mean - actual) <= 1.96 * std).mean()
    errors = f"RMSE {np.sqrt(squares.mean()):.4g}, mean normalised RMSE {normalised:.4f}"
    return f"{errors}, coverage {coverage:.3f}"


def beside_one_by_one(name: str, seed: int, stride: int) -> None:
    """With a ``stride``, only some outputs are fitted one by one, and their time is scaled up."""
    X, Y, n = {"airfoil": _airfoil, "reactor": _reactor}[name](Path(os.environ["TORCHGPD_DATA"]))
    order = np.random.default_rng(seed).permutation(len(X))
    X = X[order]
    Y = Y[order]
    Surrogate().fit(X[:n], Y[:n, 0])  # The first fit loads the compiled loops.

    field = Surrogate(field=True)
    seconds = _timed(field, X[:n], Y[:n])
    mean, std = field.predict(X[n:], return_std=True)
    print(f"{name}, field: {_scores(mean, std, Y[n:])}, {seconds:.2f} s", flush=True)

    some = Y[:, ::stride]
    if stride > 1:
        print(f"  on the sample: {_scores(mean[:, ::stride], std[:, ::stride], some[n:])}")
    separate = Surrogate()
    with warnings.catch_warnings(action="ignore"):
        slow = _timed(separate, X[:n], some[:n]) * Y.shape[1] / some.shape[1]
    scores = _scores(*separate.predict(X[n:], return_std=True), some[n:])
    print(f"  one by one: {scores}, {slow:.1f} s, or {slow / seconds:.1f} times as long")


def _plume(X: np.ndarray) -> np.ndarray:
    """A bump that moves and widens over a slope, on a grid of 400 by 250."""
    u, v = (part.ravel() for part in np.meshgrid(np.linspace(0, 1, 400), np.linspace(0, 1, 250)))
    Y = np.empty((len(X), LARGE_OUTPUTS))
    for row, (a, b, c, d) in zip(Y, X):
        squares = (u - 0.3 - 0.4 * a) ** 2 + (v - 0.4 - 0.2 * b) ** 2
        row[:] = np.exp(-squares / (0.05 + 0.05 * c)) + d * u + 0.3 * np.sin(3 * a * v)
    return Y


def large(seed: int) -> None:
    """Fit, predict and save, with the peak memory of this whole process."""
    X = np.random.default_rng(seed).random((LARGE_RUNS + LARGE_TEST_RUNS, 4))
    Y = _plume(X)
    model = Surrogate(field=True)
    seconds = _timed(model, X[:LARGE_RUNS], Y[:LARGE_RUNS])
    scores = _scores(*model.predict(X[LARGE_RUNS:], return_std=True), Y[LARGE_RUNS:])
    with tempfile.TemporaryDirectory() as folder:
        model.save(folder)
        size = sum(path.stat().st_size for path in Path(folder).iterdir())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024  # Linux counts in KiB.
    costs = f"{seconds:.1f} s, a file of {size / 1e6:.0f} MB, {peak / 1e9:.2f} GB at the peak"
    print(f"{LARGE_OUTPUTS:,} outputs: {scores}, {costs}")


def main() -> None:
    cases = ["airfoil", "reactor", "large"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=cases, default=cases)
    parser.add_argument("--seed", type=int, default=0)
    sample = "fit every N-th of the airfoil's outputs one by one; 1 takes minutes"
    parser.add_argument("--stride", type=int, default=3, metavar="N", help=sample)
    flags = parser.parse_args()
    for case in flags.cases:
        if case != "large":
            beside_one_by_one(case, flags.seed, flags.stride if case == "airfoil" else 1)
        elif flags.cases == ["large"]:
            large(flags.seed)
        else:  # In a process of its own, whose peak memory is its own.
            words = ["--cases", "large", "--seed", str(flags.seed)]
            sys.stdout.flush()
            subprocess.run([sys.executable, __file__, *words], check=True)


if __name__ == "__main__":
    main()
