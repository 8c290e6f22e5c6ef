"""How often the default search ends within 2 of one with 32 starts, in log posterior."""

import argparse
import time
import warnings

import torch
from support import mixed, report

from torchgpd import Kriging


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=300)
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    report.header("Seed", "Problem", "Short by")
    close, evaluations, seconds = 0, 0, 0.0
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.problems):
        description, problem = mixed.problem(seed)
        began = time.perf_counter()
        default = Kriging(**problem).fit().report
        seconds += time.perf_counter() - began
        evaluations += default.evaluations
        thorough = Kriging(**problem).fit(starts=32, check=False).report
        shortfall = thorough.log_posterior - default.log_posterior
        close += shortfall <= 2
        if shortfall > 2:
            report.row([seed, description, shortfall])
    count = arguments.problems
    cost = f"{evaluations / count:.0f} evaluations and {seconds / count:.2f} s a fit"
    print(f"\nWithin 2 in {close} of {count} problems, at {cost}.")


if __name__ == "__main__":
    main()
