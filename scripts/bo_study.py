"""Regret of minimize and of multi-start L-BFGS-B, from the same first points and with gradients.

Each evaluation returns a value and a gradient, and counts once. Finished runs are kept in
runs/bo_study, so the study can be stopped, continued, or split among processes with --only.
"""

import argparse
import contextlib
import json
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import scipy.optimize
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from botorch.test_functions import Ackley, Branin, Hartmann, Rosenbrock, SyntheticTestFunction
from botorch.utils.sampling import draw_sobol_samples
from gpytorch.mlls import ExactMarginalLogLikelihood
from support import problems, report, timing
from torch import Tensor

from torchgpd.optimize import Optimizer, minimize

PROBLEMS: dict[str, Callable[[], SyntheticTestFunction]] = {
    "Branin": Branin,
    "Hartmann-6": lambda: Hartmann(6),
    "Rosenbrock-8": lambda: Rosenbrock(8),
    "Ackley-5": lambda: Ackley(5, bounds=[(-5.0, 10.0)] * 5),
}
# BoTorch's own figures are rounded to fewer digits than the runs reach.
MINIMA = {"Branin": 5 / (4 * torch.pi), "Hartmann-6": -3.32236801141551}


def with_gradient(problem: SyntheticTestFunction, x: Tensor) -> tuple[Tensor, Tensor]:
    _, y, dy = problems.evaluate(problem, x[None])
    return y[0], dy[0]


def ours(
    strategy: str, problem: SyntheticTestFunction, first: Tensor, budget: int, seed: int
) -> Tensor:
    f = partial(with_gradient, problem)
    return minimize(f, problem.bounds, budget, seed, initial=first, strategy=strategy).history.y


def botorch_default(problem: SyntheticTestFunction, x: Tensor, budget: int) -> Tensor:
    while len(x) < budget:
        y = -problem(x).unsqueeze(-1)
        model = SingleTaskGP(x, y, input_transform=Normalize(problem.dim, bounds=problem.bounds))
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        acquisition = LogExpectedImprovement(model, y.max())
        x = torch.cat([x, optimize_acqf(acquisition, problem.bounds, 1, 10, 512)[0]])
    return problem(x)


def lbfgsb(problem: SyntheticTestFunction, first: Tensor, budget: int, seed: int) -> Tensor:
    """From each of the first points in turn, best first. Their evaluations are not paid twice."""
    seen = {tuple(x.tolist()): with_gradient(problem, x) for x in first}

    def f(x):
        if tuple(x) not in seen:
            if len(seen) == budget:
                raise StopIteration
            seen[tuple(x)] = with_gradient(problem, torch.tensor(x))
        return float(seen[tuple(x)][0]), seen[tuple(x)][1].numpy()

    spare = draw_sobol_samples(problem.bounds, budget, 1, seed=seed + 1000)[:, 0]
    box, deep = problem.bounds.T.tolist(), {"ftol": 1e-12, "gtol": 1e-7}
    with contextlib.suppress(StopIteration):
        for start in torch.cat([first[problem(first).argsort()], spare]):
            scipy.optimize.minimize(f, start.numpy(), jac=True, bounds=box, options=deep)
    return torch.stack([value for value, _ in seen.values()])


METHODS = {"auto": partial(ours, "auto"), "global": partial(ours, "global"), "L-BFGS-B": lbfgsb}


def run(name: str, method: str, seed: int, budget: int, folder: Path) -> dict:
    path = folder / f"{name} {method} {seed} {budget}.json"
    if not path.exists():
        problem = PROBLEMS[name]()
        first = draw_sobol_samples(problem.bounds, problem.dim + 1, 1, seed=seed)[:, 0]
        torch.manual_seed(seed)
        began = time.perf_counter()
        values = METHODS[method](problem, first, budget, seed)
        seconds = (time.perf_counter() - began) / (budget - len(first))
        regret = values.cummin(0).values - MINIMA.get(name, 0.0)
        path.write_text(json.dumps({"regret": regret.tolist(), "seconds": seconds}))
    return json.loads(path.read_text())


def iteration_times() -> None:
    """From one table of 60 runs in 20 inputs. BoTorch's default model takes no gradients."""
    problem = Rosenbrock(20)
    f, first = partial(with_gradient, problem), problem.bounds.mean(0, keepdim=True)
    history = minimize(f, problem.bounds, 60, initial=first, strategy="local").history
    times = timing.medians(
        lambda: Optimizer(problem.bounds, strategy="local", initial=first, history=history).ask(),
        lambda: botorch_default(problem, history.X, 61),
    )
    report.header("Work", "Against", "torchgpd", "Peer", "Speed-up")
    timing.speedup("A local iteration, 20 inputs", "BoTorch's default loop", *times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=9)
    parser.add_argument("--budget", type=int, default=60)
    parser.add_argument("--only", default="", help="run what has this text in 'problem method'")
    parser.add_argument("--out", type=Path, default=Path("runs/bo_study"))
    parser.add_argument("--times", action="store_true", help="time a local iteration instead")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", module="botorch|gpytorch|linear_operator")
    if arguments.times:
        return iteration_times()
    figure, axes = report.panels(list(PROBLEMS))
    report.header(
        "Problem", "Method", "Median final regret", "Best", "Worst", "Seconds an iteration"
    )
    for name, panel in zip(PROBLEMS, axes):
        for method, colour in zip(METHODS, report.COLOURS):
            if arguments.only not in f"{name} {method}":
                continue
            seeds = range(arguments.seeds)
            runs = [run(name, method, seed, arguments.budget, arguments.out) for seed in seeds]
            regrets = torch.tensor([r["regret"] for r in runs]).clamp_min(1e-8)
            low, median, high = regrets.quantile(torch.tensor([0, 0.5, 1]), 0)
            seconds = sum(r["seconds"] for r in runs) / len(runs)
            report.row([name, method, *(float(q[-1]) for q in (median, low, high)), seconds])
            steps = range(1, arguments.budget + 1)
            panel.semilogy(steps, median, color=colour, label=method)
            panel.fill_between(steps, low, high, color=colour, alpha=0.15, linewidth=0)
        panel.set_xlabel("evaluations")
    if not arguments.only:
        axes[0].set_ylabel("regret (median and range)")
        axes[-1].legend(frameon=False, loc="lower left")
        report.save(figure, arguments.out / "regret.png")


if __name__ == "__main__":
    main()
