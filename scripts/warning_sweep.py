"""How often a fit warns: on hard data whose intervals fail, and on sound fits.

A fit fails if its 95% intervals cover under half of the held-out truth. It is sound if the data
are smooth or real, that coverage is at least 0.8, and its normalised error is under 0.75.
With --gradients it fits nothing, and counts how often the check of the gradients speaks.
"""

import argparse
import os
import warnings
from dataclasses import dataclass

import numpy as np
import torch
from support import problems, report, troubles

from torchgpd import Kriging
from torchgpd.analysis.check_gradients import suspect_gradients
from torchgpd.gp import Observations
from torchgpd.models import KrigingWarning


@dataclass
class Outcome:
    error: float
    coverage: float
    warned: bool


def outcome(split: troubles.Split, gradients: bool, verbose: str) -> Outcome:
    train, test = split
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = Kriging(train.x, train.y, train.dy if gradients else None).fit()
    said = [str(warning.message) for warning in caught if warning.category is KrigingWarning]
    found = model.predict(test.x)
    lower, upper = found.interval()
    coverage = float(((lower <= test.y) & (test.y <= upper)).double().mean())
    error = problems.normalised_rmse(found.mean, test.y)
    if verbose:
        print(f"{verbose} {tuple(train.x.shape)}: error {error:.2f}, coverage {coverage:.2f}", said)
    return Outcome(error, coverage, bool(said))


def share(outcomes: list[Outcome]) -> str:
    return f"{sum(each.warned for each in outcomes)} of {len(outcomes)}" if outcomes else ""


def sweep_gradients(seeds: range) -> None:
    def flagged(designs: list[problems.Runs]) -> str:
        count = sum(suspect_gradients(Observations.of(*runs)) is not None for runs in designs)
        return f"{count} of {len(designs)}"

    report.header("Data", "Faulty, and warned", "Right, but warned")
    for name, make_runs in troubles.FAULTY_GRADIENTS.items():
        report.row([name, flagged([make_runs(np.random.default_rng(seed)) for seed in seeds]), ""])
    for name, make in troubles.RIGHT_GRADIENTS.items():
        report.row([name, "", flagged([make(np.random.default_rng(seed))[0] for seed in seeds])])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=60)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--verbose", action="store_true")
    parser.add_argument("--gradients", action="store_true")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    if arguments.gradients:
        sweep_gradients(range(arguments.first_seed, arguments.first_seed + arguments.repeats))
        return
    report.header(
        "Data", "Fits", "Failed, and warned", "Worse than the mean, and warned", "Sound, but warned"
    )
    totals: list[list[Outcome]] = [[], [], []]
    for name, make in (troubles.HARD | troubles.SMOOTH | troubles.REAL).items():
        if make is troubles.onera and "TORCHGPD_DATA" not in os.environ:
            continue
        repeats = arguments.repeats // (6 if make is troubles.onera else 1)
        fits = []
        for seed in range(arguments.first_seed, arguments.first_seed + repeats):
            label = f"{name}, seed {seed}" * arguments.verbose
            fits.append(outcome(make(np.random.default_rng(seed)), seed % 3 > 0, label))
        sound = [fit for fit in fits if fit.coverage >= 0.8 and fit.error < 0.75]
        groups = (
            [fit for fit in fits if fit.coverage < 0.5],
            [fit for fit in fits if fit.error > 1],
            [] if name in troubles.HARD else sound,
        )
        report.row([name, repeats, *map(share, groups)])
        for total, group in zip(totals, groups):
            total += group
    report.row(["All", "", *map(share, totals)])


if __name__ == "__main__":
    main()
