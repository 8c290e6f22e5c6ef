"""Surrogate beside Kriging on real CFD runs, as a Markdown table. It needs the extra "bench"."""

import argparse
import statistics
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from support import problems, report
from support.problems import Runs

from torchgpd import Kriging, Surrogate
from torchgpd.models import Prediction
from torchgpd.tables import find_roles, read_table


def blocks(runs: Runs, size: int, count: int, test_from: int) -> Iterator[tuple[Runs, Runs]]:
    for block in range(count):
        yield runs.rows(slice(block * size, (block + 1) * size)), runs.rows(slice(test_from, None))


def onera(path: Path) -> Runs:
    table = read_table(path)
    read = find_roles(table, "drag").read(table)
    x, y = (torch.tensor(part, dtype=torch.float64).mT for part in (read.x, read.y))
    order = torch.tensor(np.random.default_rng(0).permutation(len(x)))
    return Runs(x, y[:, 0], y[:, 1:]).rows(order)


def scores(found: Prediction, test: Runs) -> list[float]:
    """The normalised error, the log density in units of the spread, and the coverage."""
    lower, upper = found.interval()
    density = found.log_density(test.y).mean() + test.y.std(correction=0).log()
    covered = ((lower <= test.y) & (test.y <= upper)).double().mean()
    return [problems.normalised_rmse(found.mean, test.y), float(density), float(covered)]


def measure(train: Runs, test: Runs, plain: bool) -> list[float]:
    began = time.process_time()
    model = Kriging(*train).fit(check=False) if plain else Surrogate().fit(*train)
    seconds = time.process_time() - began
    found = model.predict(test.x, noise=True) if plain else model.posterior(test.x)
    return [*scores(found, test), seconds]


def splits(case: str, wing: Path | None) -> list[tuple[Runs, Runs]]:
    if case == "onera":
        return list(blocks(onera(wing), 20, 5, test_from=100)) if wing else []
    if case in ("30", "50", "100"):
        return list(blocks(problems.airfoils(), int(case), 10, test_from=1000))
    runs = problems.airfoils(stride=1)
    train = runs.rows(slice(5000 if case == "5000" else -3000))
    return [(train, runs.rows(slice(-3000, None)))]


def main() -> None:
    cases = ["30", "50", "100", "onera", "5000", "all"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=cases, default=cases)
    parser.add_argument("--onera", type=Path, help="the ONERA M6 table, if you have it")
    parser.add_argument("--alone", action="store_true", help="leave Kriging out")
    arguments = parser.parse_args()
    report.header("Runs", "Model", "Error", "Log density", "Coverage", "CPU s", "Worst error")
    for case in arguments.only:
        compared = not arguments.alone and case not in ("5000", "all")
        for plain in [False, True] if compared else [False]:
            if found := [measure(*split, plain) for split in splits(case, arguments.onera)]:
                medians = map(statistics.median, zip(*found))
                report.row([case, "Kriging" if plain else "Surrogate", *medians, max(found)[0]])


if __name__ == "__main__":
    main()
