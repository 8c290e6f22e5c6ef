"""The local search beside SciPy's L-BFGS-B and SLSQP, from the same starts and with gradients.

A call returns every value and gradient, and counts once.
"""

import argparse
import contextlib
import math
import statistics
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.optimize
import torch
from support import constrained, report

from torchgpd.optimize import minimize

Function = Callable[[np.ndarray], tuple]


class Counted:
    """Remembers each distinct call, and stops the search at the first that meets the goal."""

    def __init__(self, f: Function, budget: int, goal: Callable = lambda values: False) -> None:
        self.f, self.budget, self.goal = f, budget, goal
        self.seen: dict[bytes, tuple] = {}
        self.calls = math.inf

    def __call__(self, x: np.ndarray) -> tuple:
        if x.tobytes() not in self.seen:
            if len(self.seen) == self.budget:
                raise InterruptedError
            self.seen[x.tobytes()] = values, _ = self.f(x)
            if self.goal(values):
                self.calls = len(self.seen)
                raise InterruptedError
        return self.seen[x.tobytes()]

    def run(self, method: Callable, *arguments: object) -> "Counted":
        with contextlib.suppress(InterruptedError):
            method(self, *arguments)
        return self


def ours(f: Counted, start: np.ndarray, box: np.ndarray, limits: list | None = None) -> None:
    minimize(f, box, f.budget, strategy="local", initial=[start], constraints=limits)


def lbfgsb(f: Counted, start: np.ndarray, box: np.ndarray) -> None:
    """With no tolerance to stop at. If its line search fails, it starts again where it is."""
    for _ in range(f.budget):
        options = {"ftol": 0, "gtol": 0}
        start = scipy.optimize.minimize(f, start, jac=True, bounds=box.T, options=options).x


def slsqp(f: Counted, start: np.ndarray, box: np.ndarray, limits: list) -> None:
    def constraint(k: int, lower: float | None, upper: float | None) -> object:
        ends = -np.inf if lower is None else lower, np.inf if upper is None else upper
        return scipy.optimize.NonlinearConstraint(lambda x: f(x)[0][k], *ends, lambda x: f(x)[1][k])

    scipy.optimize.minimize(
        lambda x: (f(x)[0][0], f(x)[1][0]),
        start,
        jac=True,
        method="SLSQP",
        bounds=box.T,
        constraints=[constraint(k, *pair) for k, pair in enumerate(limits, 1)],
        options={"ftol": 1e-14, "maxiter": 300},
    )


def rosenbrock(x: np.ndarray, steepness: float = 100) -> tuple[float, np.ndarray]:
    rise, gap = x[1:] - x[:-1] ** 2, 1 - x[:-1]
    gradient = np.append(-4 * steepness * rise * x[:-1] - 2 * gap, 0) + np.append(
        0, 2 * steepness * rise
    )
    return steepness * rise @ rise + gap @ gap, gradient


def _start_and_box(d: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    return np.random.default_rng(seed).uniform(-2, 2, d), np.outer([-5.0, 10.0], np.ones(d))


def _solved(calls: list[float]) -> str:
    return f"{statistics.median(calls):g} ({sum(map(math.isfinite, calls))} of {len(calls)} solved)"


def valleys(seeds: range, sizes: tuple[int, ...] = (8, 20, 40)) -> None:
    report.header("Calls to 1e-10", "torchgpd", "L-BFGS-B", "Ratio", "Seconds an iteration")
    for d in sizes:
        began, each = time.perf_counter(), []
        for method in ours, lbfgsb:
            counters = (
                Counted(rosenbrock, 10 * d + 50, lambda value: value <= 1e-10) for _ in seeds
            )
            each.append([f.run(method, *_start_and_box(d, s)) for f, s in zip(counters, seeds)])
        seconds = (time.perf_counter() - began) / sum(len(f.seen) for f in each[0])
        calls = [[f.calls for f in counters] for counters in each]
        ratio = statistics.median(calls[0]) / statistics.median(calls[1])
        report.row([f"Rosenbrock-{d}", *map(_solved, calls), ratio, seconds])


def noisy(seeds: range) -> None:
    def least(method: Callable, seed: int) -> float:
        noise = np.random.default_rng(seed)

        def f(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = rosenbrock(x, steepness=10)
            return value, gradient + 0.01 * noise.normal(size=5)

        seen = Counted(f, 100).run(method, *_start_and_box(5, seed)).seen
        return min(value for value, _ in seen.values())

    found = [statistics.median(least(method, seed) for seed in seeds) for method in (ours, lbfgsb)]
    report.header("Value after 100 calls", "torchgpd", "L-BFGS-B", "Times lower")
    report.row(["Rosenbrock-5, gradient noise 0.01", *found, found[1] / found[0]])


def with_constraints(seeds: range, problems: dict = constrained.REPORTED) -> None:
    report.header("Calls to 1e-6", "torchgpd", "SLSQP", "Ratio", "Solved by SLSQP alone")
    ratios = []
    for name, problem in problems.items():
        box, calls = np.array([problem.lower, problem.upper], dtype=float), []
        for method in ours, slsqp:
            runs = (
                Counted(problem, 200, problem.is_solved).run(
                    method, problem.start_for(s), box, problem.limits
                )
                for s in seeds
            )
            calls.append([run.calls for run in runs])
        ratios.append(statistics.median(calls[0]) / statistics.median(calls[1]))
        lost = sum(math.isinf(a) and math.isfinite(b) for a, b in zip(*calls))
        report.row([name, *map(_solved, calls), ratios[-1], lost])
    print(f"\nThe ratios' geometric mean is {statistics.geometric_mean(ratios):.2f}.")


def main() -> None:
    studies = {"valleys": valleys, "noisy": noisy, "constraints": with_constraints}
    parser = argparse.ArgumentParser(description=__doc__)
    reported = list(studies)
    studies["tuning"] = partial(with_constraints, problems=constrained.TUNING)
    parser.add_argument("--only", nargs="+", choices=studies, default=reported)
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    for name in arguments.only:
        studies[name](range(arguments.seeds))


if __name__ == "__main__":
    main()
