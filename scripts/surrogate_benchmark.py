"""Surrogate beside scikit-learn's GP, SMT and gradient boosting, on support/suite.py's problems.

It needs the extra "bench", and the real tables in TORCHGPD_DATA. Tune on any seed but 0.
"""

import argparse
import json
import statistics
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import torch
from support import problems, regressors, report, suite
from support.problems import Runs

from torchgpd import Surrogate

MORE_SPLITS = 3  # One fit's coverage is uncertain by about 0.04, so it takes many to measure.
ON_VALUES = {
    "scikit-learn": regressors.scikit_learn,
    "SMT": regressors.smt_kriging,
    "Boosting": regressors.boosting,
}
WITH_GRADIENTS = ON_VALUES | {"SMT": regressors.gekpls}


def ours(case: suite.Case, gradients: bool, seed: int) -> tuple[float, float, float]:
    """The median error on the peers' splits; the pooled coverage and a fit's seconds, on more."""
    errors, covered, seconds = [], [], []
    for train, test in replace(case, repeats=MORE_SPLITS * case.repeats).splits(gradients, seed):
        began = time.process_time()
        model = Surrogate().fit(train.x, train.y, train.dy if gradients else None)
        seconds.append(time.process_time() - began)
        found = model.posterior(test.x)
        lower, upper = found.interval()
        errors.append(problems.normalised_rmse(found.mean, test.y))
        covered.append((lower <= test.y) & (test.y <= upper))
    coverage = float(torch.cat(covered).double().mean())
    return statistics.median(errors[: case.repeats]), coverage, statistics.median(seconds)


def peer_error(
    fit: Callable[[Runs], regressors.Predictor], case: suite.Case, gradients: bool, seed: int
) -> float:
    splits = case.splits(gradients, seed)
    errors = (problems.normalised_rmse(fit(train)(test.x)[0], test.y) for train, test in splits)
    return statistics.median(errors)


def run(names: list[str], gradients: bool, seed: int, cache: Path | None) -> None:
    peers = WITH_GRADIENTS if gradients else ON_VALUES
    known = json.loads(cache.read_text()) if cache and cache.exists() else {}
    title = "With gradients" if gradients else "On values"
    report.header(title, "Runs", "`Surrogate`", *peers, "Ratio", "Coverage", "Fit, s")
    ratios = []
    for name in names:
        case = suite.CASES[name]
        size = case.with_gradients if gradients else case.on_values
        if not size:
            continue
        key = f"{name}, {title}, seed {seed}"
        if key not in known:
            known[key] = [peer_error(fit, case, gradients, seed) for fit in peers.values()]
            if cache:
                cache.write_text(json.dumps(known))
        error, coverage, seconds = ours(case, gradients, seed)
        ratios.append(error / min(known[key]))
        report.row([name, size, error, *known[key], ratios[-1], coverage, seconds])
    if ratios:
        print(f"\nThe ratios' geometric mean is {statistics.geometric_mean(ratios):.2f}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=suite.CASES, default=list(suite.CASES))
    parser.add_argument("--data", nargs="+", choices=["gradients", "values"])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cache", type=Path, help="a JSON file that keeps the peers' errors")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for kind in arguments.data or ["gradients", "values"]:
        run(arguments.only, kind == "gradients", arguments.seed, arguments.cache)


if __name__ == "__main__":
    main()
