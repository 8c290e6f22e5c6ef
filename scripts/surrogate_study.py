"""Surrogate beside Kriging and other libraries, as Markdown tables. It needs the extra "bench"."""

import argparse
import math
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch
from botorch.test_functions import Hartmann
from support import problems, regressors, report, timing
from support.problems import Runs
from torch import Tensor

from torchgpd import Kriging, Surrogate
from torchgpd.kernels import GradientKernel, MaternKernel
from torchgpd.models import Prediction
from torchgpd.tables import find_roles, read_table

Split = tuple[Runs, Runs]
TEST_RUNS = 3000


def kriging(train: Runs) -> Callable[[Tensor], Prediction]:
    model = Kriging(*train).fit()
    return lambda x: model.predict(x, noise=True)


MODELS = {
    "Surrogate": lambda train: Surrogate().fit(*train).posterior,
    "Kriging": kriging,
    "scikit-learn": regressors.scikit_learn,
    "GEKPLS": regressors.gekpls,
    "network": regressors.network,
}
SCALABLE = "Surrogate", "network"


def blocks(runs: Runs, size: int, count: int, test_from: int) -> Iterator[Split]:
    for block in range(count):
        yield runs.rows(slice(block * size, (block + 1) * size)), runs.rows(slice(test_from, None))


def onera(path: Path) -> Runs:
    table = read_table(path)
    read = find_roles(table, "drag").read(table)
    x, y = (torch.tensor(part, dtype=torch.float64).mT for part in (read.x, read.y))
    order = torch.tensor(np.random.default_rng(0).permutation(len(x)))
    return Runs(x, y[:, 0], y[:, 1:]).rows(order)


def splits(case: str, wing: Path | None) -> list[Split]:
    """With thousands of runs, the test sets are disjoint, and counted from the last row."""
    if case == "onera":
        return list(blocks(onera(wing), 20, 5, test_from=100)) if wing else []
    if case in ("30", "50", "100"):
        return list(blocks(problems.airfoils(), int(case), 10, test_from=1000))
    runs = problems.airfoils(stride=1)
    tests = torch.arange(len(runs.x)).flip(0).split(TEST_RUNS)[: 5 if case == "5000" else 3]
    if case == "5000":
        train = runs.rows(slice(5000))
        return [(train, runs.rows(rows)) for rows in tests]
    others = (~torch.isin(torch.arange(len(runs.x)), rows) for rows in tests)
    return [(runs.rows(kept), runs.rows(rows)) for kept, rows in zip(others, tests)]


def scores(found: Prediction | tuple[Tensor, Tensor | None], test: Runs) -> list[float]:
    """The normalised error, the log density in units of the spread, and the coverage."""
    if isinstance(found, Prediction):
        mean, (lower, upper), density = found.mean, found.interval(), found.log_density(test.y)
    else:
        mean, std = found
        if std is None:
            return [problems.normalised_rmse(mean, test.y), math.nan, math.nan]
        lower, upper = mean - 1.96 * std, mean + 1.96 * std
        density = torch.distributions.Normal(mean, std.clamp_min(1e-300)).log_prob(test.y)
    density = density.mean() + test.y.std(correction=0).log()
    covered = ((lower <= test.y) & (test.y <= upper)).double().mean()
    return [problems.normalised_rmse(mean, test.y), float(density), float(covered)]


def real_data(case: str, name: str, wing: Path | None) -> None:
    found, trained = [], None
    for train, test in splits(case, wing):
        if train is not trained:
            began, trained = time.process_time(), train
            predict = MODELS[name](train)
            seconds = time.process_time() - began
        found.append([*scores(predict(test.x), test), seconds])
    if found:
        errors = ", ".join(f"{error:.3g}" for error, *_ in found)
        peak = timing.peak_bytes(torch.device("cpu")) / 1e9
        report.row([case, name, *map(statistics.median, zip(*found)), peak, errors])


def ard_draw(n: int, seed: int) -> Runs:
    """Values and gradients of one Matérn process in 5 inputs, with unequal lengthscales."""
    x, kernel = problems.uniform(n, 5, seed), MaternKernel(ard_num_dims=5).double()
    kernel.lengthscale = torch.tensor([0.5, 0.8, 1.3, 2.5, 5.0])
    matrix = GradientKernel(kernel)(x).to_dense().detach() + 1e-9 * torch.eye(6 * n)
    table = (
        torch.linalg.cholesky(matrix) @ x.new_tensor(np.random.default_rng(seed).normal(size=6 * n))
    ).view(n, 6)
    return Runs(x, table[:, 0], table[:, 1:])


SMOOTH = {
    "Borehole": problems.borehole,
    "Hartmann-6": lambda n, seed: problems.evaluate(Hartmann(6), problems.uniform(n, 6, seed)),
    "ARD draws": ard_draw,
}


def smooth(seeds: range) -> None:
    """Functions that suit their own axes, on which learning a geometry can only cost."""
    report.header("Function", "Runs", "Surrogate's error", "Kriging's error", "Ratio", "Coverage")
    for name, make in SMOOTH.items():
        for n, sloped in (30, True), (60, False):
            found = []
            for seed in seeds:
                runs = make(n + 400, seed)
                train, test = runs.rows(slice(n)), runs.rows(slice(n, None))
                train = train if sloped else train[:2]
                ours, plain = (
                    scores(MODELS[m](train)(test.x), test) for m in ("Surrogate", "Kriging")
                )
                found.append((ours[0], plain[0], ours[2]))
            ours, plain, coverage = map(statistics.median, zip(*found))
            report.row(
                [name, f"{n}{', with gradients' * sloped}", ours, plain, ours / plain, coverage]
            )


def against_the_iterative_solver() -> None:
    (train, test), *_ = splits("5000", None)
    x = test.x[:1000]
    rivals = (
        lambda: Surrogate().fit(*train).posterior(x),
        lambda: Kriging(*train, solver="iterative").fit().predict(x),
    )
    report.header("Work", "Against", "Surrogate", "Kriging", "Speed-up")
    times = timing.medians(*rivals, repeats=1, warm=False)
    timing.speedup("5,000 runs, and 1,000 predictions", "the iterative solver", *times)


def sobol_indices() -> None:
    def ishigami(x: Tensor) -> Tensor:
        return x[:, 0].sin() * (1 + 0.1 * x[:, 2] ** 4) + 7 * x[:, 1].sin() ** 2

    corners = torch.tensor([[0.0] * 3, [1.0] * 3])  # The indices are over the runs' box.
    x = math.pi * (2 * torch.cat([corners, problems.uniform(118, 3, 0)]) - 1)
    found = Surrogate().fit(*problems.evaluate(ishigami, x)).sensitivity()
    misses = np.r_[found.first_order, found.total] - [0.3139, 0.4424, 0, 0.5576, 0.4424, 0.2437]
    print(f"\nIshigami's Sobol indices from 120 runs are within {np.abs(misses).max():.4f}.")


def main() -> None:
    real = ["30", "50", "100", "onera", "5000", "all"]
    others = {"smooth": lambda: smooth(range(7)), "speed": against_the_iterative_solver}
    others["sobol"] = sobol_indices
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*real, *others], default=[*real, *others])
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    parser.add_argument("--onera", type=Path, help="the ONERA M6 table, if you have it")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    columns = "Error", "Log density", "Coverage", "Fit, s", "Peak so far, GB", "Each error"
    report.header("Runs", "Model", *columns)
    for case in arguments.only:
        if case in others:
            others[case]()
        for name in arguments.models if case in real else ():
            if name in SCALABLE or case not in ("5000", "all"):
                real_data(case, name, arguments.onera)


if __name__ == "__main__":
    main()
