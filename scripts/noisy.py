"""Many noisy runs: the figures of docs/noisy.md. The real data come from TORCHGPD_DATA."""

import argparse
import os
import time
from pathlib import Path

import numpy as np
import torch
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.model_selection import GridSearchCV
from support import report, timing

from torchgpd import Kriging, Surrogate

INPUTS = 10
TEST_RUNS = 5000


def _rmse(predicted: object, actual: object) -> float:
    return float(np.sqrt(np.mean((np.asarray(predicted) - np.asarray(actual)) ** 2)))


def _coverage(model: Kriging | Surrogate, x: object, y: object, noise: bool = True) -> float:
    lower, upper = (end.numpy() for end in model.posterior(x, noise=noise).interval())
    return float(np.mean((lower <= np.asarray(y)) & (np.asarray(y) <= upper)))


def _timed_surrogate(*runs: np.ndarray) -> tuple[Surrogate, float]:
    began = time.perf_counter()
    return Surrogate().fit(*runs), time.perf_counter() - began


def bermudan(folder: Path) -> None:
    data = {key: part.squeeze() for key, part in np.load(folder / "bermudan.npz").items()}
    report.header("Paths", "RMSE", "Fit, s", "Coverage of the other paths", "Of the prices")
    for count in 1024, 8192:
        model, seconds = _timed_surrogate(*(data[key][:count] for key in ("x", "y", "dy")))
        others = data["x"][count:], data["y"][count:]
        prices = data["x_test"], data["y_test"]
        coverages = [_coverage(model, *others) if len(others[0]) else ""]
        coverages.append(_coverage(model, *prices, noise=False))
        report.row([count, _rmse(model.predict(prices[0]), prices[1]), seconds, *coverages])


def power_plant(folder: Path) -> None:
    table = np.loadtxt(folder / "power_plant.csv", delimiter=",", skiprows=1)
    table = table[np.random.default_rng(0).permutation(len(table))]
    (x, y), (new, actual) = ((part[:, :-1], part[:, -1]) for part in np.split(table, [8000]))
    report.header("Model", "Error", "Fit, s", "Coverage")
    model, seconds = _timed_surrogate(x, y)
    error = _rmse(model.predict(new), actual) / actual.std()
    report.row(["`Surrogate`", error, seconds, _coverage(model, new, actual)])
    grid = {"max_iter": [300, 1000], "max_leaf_nodes": [31, 63], "learning_rate": [0.05, 0.1]}
    began = time.perf_counter()
    boosting = GridSearchCV(HistGradientBoostingRegressor(random_state=0), grid, cv=3).fit(x, y)
    seconds = time.perf_counter() - began
    report.row(
        ["Gradient boosting", _rmse(boosting.predict(new), actual) / actual.std(), seconds, ""]
    )


def _noisy_runs(n: int, seed: int) -> tuple[np.ndarray, ...]:
    """Points, noisy values and gradients, and the true values of a sum of three waves."""
    waves = np.random.default_rng(0).normal(size=(3, INPUTS)) * 2 / np.arange(1, INPUTS + 1)
    rng = np.random.default_rng(seed)
    x = rng.random((n, INPUTS))
    phases = x @ waves.T
    truth = np.sin(phases).sum(1)
    dy = rng.normal(size=x.shape)
    dy *= np.linspace(0.5, 3, INPUTS)
    dy += np.cos(phases) @ waves
    return x, truth + 0.5 * rng.normal(size=n), dy, truth


def _one_size(n: int) -> None:
    """In a process of its own, whose peak memory is then this fit's."""
    x, y, dy, _ = _noisy_runs(n, seed=1)
    before = timing.peak_bytes(torch.device("cpu"))
    began = time.perf_counter()
    model = Kriging(x, y, dy, solver="sparse").fit()
    seconds = time.perf_counter() - began
    gigabytes = (timing.peak_bytes(torch.device("cpu")) - before) / 1e9
    new, actual, _, truth = _noisy_runs(TEST_RUNS, seed=2)
    error = _rmse(model.predict(new).mean, truth) / truth.std()
    coverages = _coverage(model, new, actual), _coverage(model, new, truth, noise=False)
    report.row([f"{n:,}", len(model.inducing_points), seconds, gigabytes, error, *coverages])


def million(folder: Path) -> None:
    names = "Inducing points", "Fit, s", "GB beyond the data", "Error", "Coverage of new runs"
    report.header("Runs", *names, "Of the function")
    for n in 10**5, 10**6:
        print(timing.in_fresh_process("--size", n), end="", flush=True)


def main() -> None:
    studies = {study.__name__: study for study in (bermudan, power_plant, million)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=studies, default=list(studies))
    parser.add_argument("--size", type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.size:
        _one_size(arguments.size)
        return
    for name in arguments.only:
        studies[name](Path(os.environ.get("TORCHGPD_DATA", ".")))


if __name__ == "__main__":
    main()
