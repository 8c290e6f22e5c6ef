"""Cheap runs beside costly ones: the figures of docs/fidelities.md, from TORCHGPD_DATA."""

import argparse
import os
import statistics
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from support import report

from torchgpd import Surrogate

CHEAP_RUNS = 120
BLOCKS = 5
FIRST_TEST_ROW = 700
FIRST_OTHER_ROW = CHEAP_RUNS * BLOCKS  # From here to the test rows, geometries are in no block.


def _runs(frame: pd.DataFrame, theory: str) -> list[np.ndarray]:
    inputs = frame.columns[:6]
    partials = [f"d{theory}_d{name}" for name in inputs]
    return [frame[columns].to_numpy() for columns in (inputs, theory, partials)]


def _fit(frame: pd.DataFrame, case: str, block: int, costly_runs: int) -> Surrogate:
    first = block * CHEAP_RUNS
    cheap = _runs(frame[first : first + CHEAP_RUNS], "mp2")
    if case == "at other geometries":
        first = FIRST_OTHER_ROW + block * costly_runs
    costly = _runs(frame[first : first + costly_runs], "ccsdt")
    if case == "alone":
        return Surrogate().fit(*costly)
    if case == "beside pure noise":
        rng = np.random.default_rng(block)
        cheap[1:] = [rng.normal(part.mean(0), part.std(0), part.shape) for part in cheap[1:]]
    fidelity = np.repeat([0, 1], [CHEAP_RUNS, costly_runs])
    return Surrogate().fit(*map(np.concatenate, zip(cheap, costly)), fidelity=fidelity)


def main() -> None:
    cases = ["alone", "among the cheap ones", "at other geometries", "beside pure noise"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=cases, default=cases)
    parser.add_argument("--costly", type=int, default=4, help="runs; at most 20")
    parser.add_argument("--shuffle", type=int, help="a seed, for rows to tune on")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    frame = pd.read_csv(Path(os.environ["TORCHGPD_DATA"], "formaldehyde.csv"))
    if arguments.shuffle is not None:
        frame = frame.sample(frac=1, random_state=arguments.shuffle)
    x, y, _ = map(torch.tensor, _runs(frame[FIRST_TEST_ROW:], "ccsdt"))

    report.header("Costly runs", "RMSE, eV", "Coverage", "Least coverage")
    for case in arguments.only:
        errors, coverages = [], []
        for block in range(BLOCKS):
            found = _fit(frame, case, block, arguments.costly).posterior(x)
            lower, upper = found.interval()
            errors.append(float((found.mean - y).square().mean().sqrt()))
            coverages.append(float(((lower <= y) & (y <= upper)).double().mean()))
        report.row([case, statistics.median(errors), statistics.mean(coverages), min(coverages)])


if __name__ == "__main__":
    main()
